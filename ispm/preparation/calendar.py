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
from ispm.errors import InputError
from ispm.fields.axes import as_label
from ispm.numerics.arrays import Flags
from ispm.preparation.raw import Raw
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
        given = {
            kind: raw.read(column, whole_years),
            "month": raw.read("month", lambda rows, _: months_of(rows)),
        }
        months = raw.complete(raw.complete(pd.DataFrame(given), kind, column), "month").astype(int)
    days = _days(months[kind].min(), months[kind].max() + 1, settings.starts)
    return months.reset_index().merge(days, on=[kind, "month"]).set_index("row")


def _year_column(raw: Raw, settings: PrepareSettings) -> str:
    known = ["calendar_year", "season", *(["year"] if settings.starts[0] == "01-01" else [])]
    if found := [column for column in known if column in raw]:
        return found[0]
    if "year" in raw:
        raise InputError(
            "its column 'year' could be the calendar's or the season's.",
            "Say which, with rename = { year = 'calendar_year' } or { year = 'season' }.",
            place=raw.name,
        )
    raise InputError(
        f"{raw.name} needs a column 'date', or 'month' with 'calendar_year' or 'season'.",
        code="missing",
    )


def is_outside(frame: pd.DataFrame, settings: PrepareSettings) -> Flags:
    if settings.year is None:
        return np.zeros(len(frame), bool)
    return ~frame["year"].between(settings.year.first, settings.year.last).to_numpy(bool)


def with_step_labels(frame: pd.DataFrame, settings: PrepareSettings) -> pd.DataFrame:
    if not settings.step:
        return frame.drop(columns="step")
    labels = np.array([as_label(label) for label in settings.step], object)
    return frame.assign(step=labels[frame["step"].to_numpy(int)])


def durations(settings: PrepareSettings) -> pd.DataFrame:
    """Each step's share of a year of 365 days."""
    days = _days(2001, 2001, settings.starts).groupby("step")["days"].sum()
    return with_step_labels((days / 365).reset_index(name="duration"), settings)
