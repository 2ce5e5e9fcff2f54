"""Catch rate, pre-recruits, mean weight and high-grading from logbooks (Linnane et al. 2015)."""

import numpy as np
import pandas as pd
import scipy.stats
from pydantic import Field

from ispm.analyses.framework.method import Findings, Method, estimates, series_trace
from ispm.analyses.framework.records import Records
from ispm.analyses.framework.seasons import Months, SeasonSettings, months_of, source_of
from ispm.analyses.indices._cpue_glm import index_table
from ispm.errors import InputError, listing
from ispm.layout import Chart, Panel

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
    pre_recruit_months: Months = Field(
        [11, 12, 1, 2, 3], description="The months that the pre-recruit index covers; [] for all."
    )
    cluster: str | None = Field(
        None, description="A column, such as vessel, whose rows are not independent."
    )


def indicators(settings: IndicatorSettings, logbooks: Records) -> Findings:
    rows = logbooks.complete(source_of(logbooks, "year"))
    frame = pd.DataFrame({"year": settings.years_of(rows)})
    frame["unit"] = rows.labels(settings.cluster) if settings.cluster else frame.index
    for column in (x for x in _AMOUNTS if x in rows):
        given = ~rows.blank(column)
        frame[column] = pd.Series(rows.where(given).not_negative(column), frame.index[given])
    if not {"undersize", "effort"} <= set(frame.columns):
        settings.refuse_given("pre_recruit_months", when="without 'undersize' and 'effort'")
    found, used, warnings = {}, np.zeros(len(rows), bool), []
    for name, (above, below) in _RATIOS.items():
        if not {above, *below} <= set(frame.columns):
            continue
        pairs = frame[["year", "unit"]].assign(y=frame[above], x=frame[below].sum(axis=1))
        chosen = frame[[above, *below]].notna().all(axis=1).to_numpy() & (pairs["x"] > 0).to_numpy()
        if name == "pre_recruit" and settings.pre_recruit_months:
            chosen = chosen & np.isin(months_of(rows), settings.pre_recruit_months)
        if chosen.any():
            found[name], used = _ratios(name, pairs[chosen]), used | chosen
        if lacking := sorted(set(frame["year"]) - set(pairs["year"][chosen])):
            months = " in pre_recruit_months" * (name == "pre_recruit")
            warnings.append(f"There is no {name} in {listing(lacking)}: no row{months} gives one.")
    if not found:
        raise InputError(
            f"{rows.name} has too few rows: none gives an indicator, which needs two of the "
            f"columns {listing(_AMOUNTS)}."
        )
    rows.without(~used, "no indicator can use them")
    lone = sorted({year for x in found.values() for year in x["year"][x["se"].isna()]})
    panels = [Panel(name, [series_trace(x)]) for name, x in found.items()]
    return Findings(
        pd.concat(found.values()),
        [Chart(panels, "year", "indicator", "Ratios of totals, with 95% intervals.")],
        warnings=warnings
        + [f"One record gives no standard error, in {listing(lone)}."] * bool(lone),
        tables={name: index_table(x) for name, x in found.items()},
        statistics={"n": int(used.sum())},
    )


def _ratios(name: str, pairs: pd.DataFrame) -> pd.DataFrame:
    """Each year's total of y over that of x, with the variance of a ratio estimator."""
    units = pairs.groupby(["year", "unit"], sort=False)[["y", "x"]].sum()
    years = units.groupby("year")
    totals, count = years.sum(), years.size().where(lambda n: n > 1)
    ratio = totals["y"] / totals["x"]
    misfit = units["y"] - units["x"].mul(ratio, level="year")
    squares = (misfit**2).groupby("year").sum()
    se = (np.sqrt(squares * count / (count - 1)) / totals["x"]).to_numpy()
    value, reach = ratio.to_numpy(), scipy.stats.t.ppf(0.975, count - 1) * se
    return estimates(name, value, se, (value - reach, value + reach), year=ratio.index)


METHOD = Method(
    "Logbook indicators",
    {"logbooks": f"year and month, or date; and two or more of {listing(_AMOUNTS)}"},
    IndicatorSettings,
    indicators,
)
