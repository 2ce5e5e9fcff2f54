"""Dates and months as seasons and steps. Steps are numbered from 0 until they are written."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ispm.analyses.framework.records import Records
from ispm.analyses.framework.seasons import (
    calendar_of,
    months_of,
    order_in_season,
    season_of,
    whole_years,
)
from ispm.errors import InputError, choices
from ispm.fields.labels import as_label, label_key
from ispm.numerics.arrays import Flags
from ispm.preparation.raw import Column, Raw
from ispm.preparation.settings import PrepareSettings

TIME = ["calendar_year", "month", "year", "step"]
OTHER_YEARS = "their season is outside 'year'"


def _times(dates: NDArray[np.datetime64], starts: list[str]) -> pd.DataFrame:
    calendar_year, month, day = calendar_of(dates)
    firsts = [order_in_season(start, starts[0]) for start in starts]
    step = np.searchsorted(firsts, order_in_season(day, starts[0]), side="right") - 1
    columns = (calendar_year, month, season_of(dates, starts[0]), step)
    return pd.DataFrame(dict(zip(TIME, columns, strict=True)))


def _days(first: int, last: int, starts: list[str]) -> pd.DataFrame:
    """Each part of each month of some calendar years, with its number of `days`."""
    ends = (np.array([first, last + 1]) - 1970).astype("datetime64[Y]").astype("datetime64[D]")
    return _times(np.arange(*ends), starts).groupby(TIME).size().reset_index(name="days")


def dated(raw: Raw, settings: PrepareSettings) -> pd.DataFrame:
    """The month, season and step of each row's date."""
    dates = raw.complete(raw.read("date", Records.dates).to_frame("date"), "date")["date"]
    times = _times(dates.to_numpy("datetime64[D]"), settings.starts)
    return times.set_index(dates.index).assign(days=1)


def monthly(raw: Raw, settings: PrepareSettings) -> pd.DataFrame:
    """A line for each season and step that a row's month reaches."""
    if "date" in raw:
        kind = "calendar_year"
        months = dated(raw, settings)[["calendar_year", "month"]]
    else:
        column = _year_column(raw, settings)
        kind = "year" if column == "season" else "calendar_year"
        columns = {
            kind: raw.read(column, whole_years),
            "month": raw.read("month", lambda rows, _: months_of(rows)),
        }
        months = raw.complete(raw.complete(pd.DataFrame(columns), kind, column), "month").astype(
            int
        )
    days = _days(months[kind].min(), months[kind].max() + 1, settings.starts)
    return months.reset_index().merge(days, on=[kind, "month"]).set_index("row")


def sampled(raw: Raw, settings: PrepareSettings) -> pd.DataFrame:
    """When each row was sampled: from its date, or else its month, or else its season and step."""
    if "date" in raw:
        return dated(raw, settings)
    has_steps = bool(settings.step) and "step" in raw
    if "month" in raw and not has_steps:
        lines = monthly(raw, settings)
        raw.refuse(
            lines.index[lines.index.duplicated()],
            "month",
            "a step or a season starts within this month, so the sample could be in either.",
            "Give dates, or the columns 'season' and 'step'.",
            code="ambiguous",
        )
        return lines
    column = _year_column(raw, settings)
    if column == "calendar_year" and settings.starts[0] != "01-01":
        if "season" not in raw:
            raise InputError(
                "a calendar year has parts of two seasons.",
                "Give it a column 'date' or 'season', or a 'month' with no 'step'.",
                code="ambiguous",
                place=raw.name,
            )
        column = "season"
    times = raw.complete(raw.read(column, whole_years).to_frame("year"), "year", column)
    if has_steps:
        times = raw.complete(times.assign(step=_steps(raw, settings)), "step")
    return times.astype(int)


def _steps(raw: Raw, settings: PrepareSettings) -> Column:
    """The position of each row's step among those of the settings."""
    positions = {label_key(label, "step"): k for k, label in enumerate(settings.step)}
    labels = raw.read("step").dropna()
    steps = labels.map({label: positions.get(label_key(label, "step")) for label in set(labels)})
    if len(unknown := labels[steps.isna()]):
        raw.refuse(
            unknown.index,
            "step",
            "it is not one of the settings' steps.",
            choices(unknown.iloc[0], settings.step),
            code="unknown_name",
        )
    return steps


def _year_column(raw: Raw, settings: PrepareSettings) -> str:
    known = ["calendar_year", "season", *(["year"] if settings.starts[0] == "01-01" else [])]
    if present := [column for column in known if column in raw]:
        return present[0]
    if "year" in raw:
        raise InputError(
            "its column 'year' could be the calendar's or the season's.",
            "Say which, with rename = { year = 'calendar_year' } or { year = 'season' }.",
            code="ambiguous",
            place=raw.name,
        )
    raise InputError(
        f"{raw.name} needs a column 'date', or 'month' with 'calendar_year' or 'season'.",
        code="missing",
        place=raw.name,
    )


def is_outside(frame: pd.DataFrame, settings: PrepareSettings) -> Flags:
    """Whether each line's season is outside the setting `year`."""
    if settings.year is None:
        return np.zeros(len(frame), bool)
    return ~frame["year"].between(settings.year.first, settings.year.last).to_numpy(bool)


def with_step_labels(frame: pd.DataFrame, settings: PrepareSettings) -> pd.DataFrame:
    """The frame with its steps as labels, or without them if the settings have none."""
    if not settings.step or "step" not in frame:
        return frame.drop(columns="step", errors="ignore")
    labels = np.array([as_label(label) for label in settings.step], object)
    return frame.assign(step=labels[frame["step"].to_numpy(int)])


def durations(settings: PrepareSettings) -> pd.DataFrame:
    """Each step's share of a year of 365 days."""
    days = _days(2001, 2001, settings.starts).groupby("step")["days"].sum()
    return with_step_labels((days / 365).reset_index(name="duration"), settings)
