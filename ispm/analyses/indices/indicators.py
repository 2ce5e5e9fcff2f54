"""Catch rate, pre-recruits, mean weight and high-grading from logbooks (Linnane et al. 2015)."""

import numpy as np
import pandas as pd
import scipy.stats
from pydantic import Field

from ispm.analyses.framework.method import Method, MethodResult, estimates, series_trace
from ispm.analyses.framework.records import Records
from ispm.analyses.framework.seasons import Months, SeasonSettings, months_of, source_of
from ispm.analyses.indices._cpue_glm import index_table
from ispm.charts import Chart, Panel
from ispm.errors import InputError, Message, listing

_RATIOS = {
    "catch_rate": ("catch", ["effort"]),
    "catch_rate_numbers": ("catch_numbers", ["effort"]),
    "pre_recruit": ("undersize", ["effort"]),
    "mean_weight": ("catch", ["catch_numbers"]),
    "high_grading": ("high_graded", ["catch", "high_graded"]),
    "high_grading_rate": ("high_graded", ["effort"]),
}
_AMOUNTS = ("effort", "catch", "catch_numbers", "undersize", "high_graded")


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
        has_value = ~rows.blank(column)
        frame[column] = pd.Series(
            rows.where(has_value).not_negative(column), frame.index[has_value]
        )
    if not {"undersize", "effort"} <= set(frame.columns):
        settings.refuse_given("pre_recruit_months", when="without 'undersize' and 'effort'")
    by_indicator = {}
    used = np.zeros(len(rows), bool)
    warnings = []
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
    if not by_indicator:
        raise InputError(
            f"{rows.name} has too few rows: none gives an indicator, which needs two of the "
            f"columns {listing(_AMOUNTS)}.",
            code="insufficient_data",
            place=rows.name,
        )
    rows.without(~used, "no indicator can use them")
    lone = sorted({year for x in by_indicator.values() for year in x["year"][x["se"].isna()]})
    if lone:
        problem = f"One {settings.cluster or 'record'} gives no standard error, in {listing(lone)}."
        warnings.append(Message("no_standard_error", problem))
    panels = [Panel(name, [series_trace(x)]) for name, x in by_indicator.items()]
    return MethodResult(
        pd.concat(by_indicator.values()),
        [Chart(panels, "year", "indicator", "Ratios of totals, with 95% intervals.")],
        warnings=warnings,
        tables={name: index_table(x) for name, x in by_indicator.items()},
        statistics={"n": int(used.sum())},
    )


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
    {"logbooks": f"year and month, or date; and two or more of {listing(_AMOUNTS)}"},
    IndicatorSettings,
    indicators,
)
