"""The catch advice zone by zone, since a healthy total can hide a zone that is not."""

from collections.abc import Iterator

import pandas as pd

from ispm.advice.simulation.wording import probability
from ispm.charts import Display, PageTable
from ispm.reporting.document.amounts import Amounts
from ispm.reporting.document.catches import RETAINED
from ispm.reporting.document.content import Table, in_sentence
from ispm.reporting.document.sources import Sources
from ispm.spec.population.outputs import ALL

NAME = "tbl-zones"


def zone_tables(sources: Sources) -> Iterator[Table]:
    """The table of each zone's catch, status, limit and risks, if there is advice by zone."""
    advice = sources.leading("advise")
    if advice is None or len(advice.tables["advice"]) < 2:
        return
    summary = advice.summary
    last_year = sources.model.axes.last_year

    def by_zone(rows: pd.DataFrame, column: str) -> "pd.Series[float]":
        totals = rows.groupby(rows["area"].astype(str))[column].sum(min_count=1)
        return totals.reindex(zones).astype(float)

    def written(display: Display, values: "pd.Series[float]", decimals: int | None = None) -> None:
        amounts = Amounts.of(display, values, decimals)
        columns[amounts.heading] = [amounts.text(x) for x in values]

    limits, catches, history = advice.tables["advice"], sources.catches, advice.tables["history"]
    zones = list(limits["area"].astype(str))
    columns = {"Zone": ["Whole stock" if x == ALL else x for x in zones]}
    catches = catches[(catches["year"] == last_year) & catches["fleet"].isin(summary["fleets"])]
    status = history[(history["year"] == last_year) & (history["quantity"] == "status")]
    written(sources.catch_display(f"Retained in {last_year}"), by_zone(catches, RETAINED))
    written(Display(f"Status in {last_year}"), by_zone(status, "q50"), 2)
    written(sources.catch_display(f"Limit for {summary['year']}"), by_zone(limits, "catch_limit"))
    events = {
        "p_above_threshold": f"P(above the threshold in {summary['final_year']})",
        "p_catch_taken": "P(the limit can be taken every year)",
    }
    for name, heading in events.items():
        if name in limits:
            columns[heading] = ["" if pd.isna(x) else probability(x) for x in limits[name]]
    fleets = sources.fleet_labels(summary["fleets"])
    caption = (
        f"{sources.caution}Advice by zone, for fishing by {fleets}. "
        f"Status is the median of {in_sentence(sources.indicator(advice))} over its threshold. "
        "The probabilities assume that the limits are kept."
    )
    rows = list(zip(*columns.values(), strict=True))
    yield Table(NAME, PageTable(list(columns), rows, list(columns)[1:], caption))
