"""Fishery indicators from logbooks, as ratios of totals (Linnane et al. 2015, section 2)."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import scipy.stats
from pydantic import Field

from ispm.analyses.framework.method import Method, MethodResult, estimates, series_trace
from ispm.analyses.framework.records import Records
from ispm.analyses.framework.seasons import Months, SeasonSettings, months_of, source_of
from ispm.analyses.indices._cpue_glm import index_table
from ispm.analyses.indices._days_fished import days_by_row, has_days
from ispm.charts import Chart, Panel
from ispm.errors import InputError, Message, listing
from ispm.numerics.arrays import Floats

_RATIOS = {
    "catch_rate": ("catch", ["effort"]),
    "catch_rate_numbers": ("catch_numbers", ["effort"]),
    "pre_recruit": ("undersize", ["effort"]),
    "mean_weight": ("catch", ["catch_numbers"]),
    "high_grading": ("high_graded", ["catch", "high_graded"]),
    "high_grading_rate": ("high_graded", ["effort"]),
    "spawner_rate": ("spawners", ["effort"]),
    "dead_rate": ("dead", ["effort"]),
    "octopus_rate": ("octopus", ["effort"]),
}
_AMOUNTS = ("effort", "catch", "catch_numbers", "undersize", "high_graded")
# A fault in one of these loses only its own indicator, since a logbook may use them for remarks.
_TALLIES = {"spawners": "ovigerous females", "dead": "dead lobsters", "octopus": "octopus"}


class IndicatorSettings(SeasonSettings):
    """The settings of `indicators`."""

    pre_recruit_months: Months = Field(
        [11, 12, 1, 2, 3], description="The months that the pre-recruit index covers; [] for all."
    )
    cluster: str | None = Field(
        None, description="A column, such as vessel, whose rows are not independent."
    )


def indicators(settings: IndicatorSettings, logbooks: Records) -> MethodResult:
    """Estimate each indicator that the logbooks allow, by year, as a ratio of totals."""
    rows = logbooks.complete(source_of(logbooks, "year"))
    frame = pd.DataFrame({"year": settings.years_of(rows)})
    frame["unit"] = rows.labels(settings.cluster) if settings.cluster else frame.index
    for column in (x for x in _AMOUNTS if x in rows):
        frame[column] = _amounts(rows, column)
    warnings = []
    for column in (x for x in _TALLIES if x in rows and "effort" in rows):
        try:
            frame[column] = _amounts(rows, column)
            warnings += _blank_warnings(rows, column, frame[column])
        except InputError as error:
            warnings.append(_skipped(f"rate of '{column}'", error))
    if not {"undersize", "effort"} <= set(frame.columns):
        settings.refuse_given("pre_recruit_months", when="without 'undersize' and 'effort'")
    by_indicator = {}
    used = np.zeros(len(rows), bool)
    for name, (numerator, denominator) in _RATIOS.items():
        if not {numerator, *denominator} <= set(frame.columns):
            continue
        pairs = frame[["year", "unit"]].assign(y=frame[numerator], x=frame[denominator].sum(axis=1))
        chosen = (
            frame[[numerator, *denominator]].notna().all(axis=1).to_numpy()
            & (pairs["x"] > 0).to_numpy()
        )
        if is_seasonal := name == "pre_recruit" and bool(settings.pre_recruit_months):
            chosen = chosen & np.isin(months_of(rows), settings.pre_recruit_months)
        if chosen.any():
            by_indicator[name] = _ratios(name, pairs[chosen])
            used = used | chosen
        if lacking := sorted(set(frame["year"]) - set(pairs["year"][chosen])):
            months = " in pre_recruit_months" if is_seasonal else ""
            problem = f"There is no {name} in {listing(lacking)}: no row{months} gives one."
            warnings.append(Message("left_out", problem))
    lone = sorted({year for x in by_indicator.values() for year in x["year"][x["se"].isna()]})
    if has_days(rows):
        try:
            days = days_by_row(rows, frame)
        except InputError as error:
            warnings.append(_skipped("days_fished", error))
        else:
            if len(days):
                by_indicator["days_fished"] = _days_per_licence(days)
                used = used | frame.index.isin(days.index)
            warnings += _uncounted_warnings(rows)
    if not by_indicator:
        raise InputError(
            f"{rows.name} has too few rows: none gives an indicator, which needs two of the "
            f"columns {listing([*_AMOUNTS, *_TALLIES])}.",
            " ".join(warnings),
            code="insufficient_data",
            place=rows.name,
        )
    rows.without(~used, "no indicator can use them")
    if lone:
        problem = f"One {settings.cluster or 'record'} gives no standard error, in {listing(lone)}."
        warnings.append(Message("no_standard_error", problem))
    return MethodResult(
        pd.concat(by_indicator.values()),
        _charts(by_indicator),
        warnings=warnings,
        tables={name: index_table(x) for name, x in by_indicator.items()},
        statistics={"n": int(used.sum())},
    )


def _amounts(rows: Records, column: str) -> Floats:
    """A column of amounts, with NaN for a blank."""
    has_value = ~rows.blank(column)
    amounts = np.full(len(rows), np.nan)
    amounts[has_value] = rows.where(has_value).not_negative(column)
    return amounts


def _skipped(indicator: str, error: InputError) -> Message:
    """The warning that an indicator is not given, because of a fault in its columns."""
    problem = f"{error.problem} So there is no {indicator}."
    return Message("left_out", problem, error.fix, place=error.place)


def _blank_warnings(rows: Records, column: str, amounts: "pd.Series[float]") -> list[Message]:
    """A warning, if a tally has more blanks than zeros, as when none seen is left blank."""
    n_blank = amounts.isna().sum()
    n_zero = (amounts == 0).sum()
    if n_blank <= n_zero or n_blank == len(amounts):
        return []
    problem = f"{n_blank:,} rows are blank and were left out, while {n_zero:,} are 0."
    fix = "If a blank means none, write 0: without those rows, the rate is too high."
    return [Message("blank_counts", problem, fix, place=rows.sheet.place(None, column))]


def _uncounted_warnings(rows: Records) -> list[Message]:
    """A warning of the rows that `days_fished` misses, which makes it too low."""
    source = rows.first_of("days_fished", "date")
    is_blank = rows.blank("licence") | rows.blank(source)
    if not is_blank.any():
        return []
    problem = (
        f"Row {rows.rows_among(is_blank)} has no licence or no {source}, so days_fished may be "
        "too low."
    )
    return [Message("left_out", problem, place=rows.name)]


def _days_per_licence(days: pd.DataFrame) -> pd.DataFrame:
    """Each year's mean days fished, over the licences that fished."""
    totals = days.groupby(["year", "licence"], sort=False)["days"].sum().reset_index()
    return _ratios("days_fished", totals.assign(unit=totals["licence"], y=totals["days"], x=1.0))


def _charts(by_indicator: Mapping[str, pd.DataFrame]) -> list[Chart]:
    """The charts of the indicators: those of the catch, the other tallies, and days fished."""
    panels: dict[str, list[Panel]] = {}
    for name, rows in by_indicator.items():
        if name == "days_fished":
            y_label, title = "days fished per licence", ""
        elif (column := _RATIOS[name][0]) in _TALLIES:
            y_label, title = "number per unit of effort", _TALLIES[column]
        else:
            y_label, title = "indicator", name
        panels.setdefault(y_label, []).append(Panel(title, [series_trace(rows)]))
    caption = "Ratios of totals, with 95% intervals."
    return [Chart(x, "year", y_label, caption) for y_label, x in panels.items()]


def _ratios(name: str, pairs: pd.DataFrame) -> pd.DataFrame:
    """Each year's total of y over that of x, with the variance of a ratio estimator."""
    units = pairs.groupby(["year", "unit"], sort=False)[["y", "x"]].sum()
    years = units.groupby("year")
    totals = years.sum()
    count = years.size().where(lambda n: n > 1)
    ratio = totals["y"] / totals["x"]
    residuals = units["y"] - units["x"].mul(ratio, level="year")
    squares = (residuals**2).groupby("year").sum()
    se = (np.sqrt(squares * count / (count - 1)) / totals["x"]).to_numpy()
    value = ratio.to_numpy()
    half_width = scipy.stats.t.ppf(0.975, count - 1) * se
    return estimates(name, value, se, (value - half_width, value + half_width), year=ratio.index)


METHOD = Method(
    "Logbook indicators",
    {
        "logbooks": f"year and month, or date; two or more of {listing([*_AMOUNTS, *_TALLIES])}; "
        "and perhaps licence, with date or days_fished"
    },
    IndicatorSettings,
    indicators,
)
