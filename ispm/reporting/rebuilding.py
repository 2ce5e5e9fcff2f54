"""Show the probability of being above the threshold, and the year of rebuilding."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ispm.advice.simulation.wording import share_of_draws
from ispm.charts import Chart, PageTable, Panel, Section, Trace
from ispm.reporting import labels
from ispm.reporting.display import Displays
from ispm.runs.labels import floats
from ispm.runs.study import Study
from ispm.spec.population.outputs import ALL

_MOST_PANELS = 12
_OWN_YEARS = {"q05": "own year, 5%", "q50": "own year, median", "q95": "own year, 95%"}


def rebuilding_sections(
    study: Study, displays: Displays, by: str, within: Sequence[str] = ()
) -> list[Section]:
    """The section of a rebuilding analysis; without one, of the yearly risks, if there are any.

    Args:
        by: The column that has a line for each label.
        within: Any that have a panel for each, as zones do.
    """
    if (risks := study.tables.get("risk")) is None:
        return []
    stock = displays.output(study.summary["quantity"]).label
    caption = f"{stock}: the probability of being above the threshold."
    if (settings := study.summary.get("rebuilding")) is None:
        chart = _chart(risks, "p_above_threshold", by, within, caption)
        return [Section("Risk by year", charts=[chart])]
    cumulative = (
        "The share of draws that have been above the threshold in some year so far: the "
        "cumulative distribution of each draw's own year of rebuilding."
    )
    charts = [
        _chart(risks, "p_above_threshold", by, within, caption, settings["probability"]),
        _chart(risks, "p_rebuilt", by, within, cumulative),
    ]
    table = _table(study.tables["rebuilding"], risks["year"].max())
    return [Section("Rebuilding", settings["notes"], charts, [table])]


def _chart(
    risks: pd.DataFrame,
    column: str,
    by: str,
    within: Sequence[str],
    caption: str,
    level: float | None = None,
) -> Chart:
    panels = []
    for (*others, area), rows in risks.groupby([*within, "area"], sort=False):
        traces = [
            Trace(floats(x["year"]), floats(x[column]), name=str(name))
            for name, x in rows.groupby(by, sort=False)
        ]
        if level is not None:
            ends = floats(rows["year"].agg(["min", "max"]))
            traces.append(Trace(ends, np.full(2, level), name=f"target probability, {level:g}"))
        zone = "whole stock" if area == ALL else f"zone {area}"
        panels.append(Panel(", ".join([*map(str, others), zone]), traces))
    caption += labels.left_out(_MOST_PANELS, len(panels), "risk.csv")
    # A projection's other charts give their first colour to the fitted years.
    first_colour = int(by == "scenario")
    return Chart(
        panels[:_MOST_PANELS],
        "year",
        "probability",
        caption,
        first_colour=first_colour,
        name="rebuilt" if column == "p_rebuilt" else "risk",
    )


def _table(rows: pd.DataFrame, last_year: int) -> PageTable:
    own_years = {
        title: [str(x) if pd.notna(x) else f"after {last_year}" for x in rows[column]]
        for column, title in _OWN_YEARS.items()
    }
    shown = rows.iloc[:, : list(rows).index("p_rebuilt")]
    return labels.as_table(
        shown.assign(p_rebuilt=rows["p_rebuilt"].map(share_of_draws), **own_years),
        "The year of rebuilding, and any in which the probability falls back below its target. "
        "p rebuilt is the share of draws that are above the threshold in some year up to "
        f"{last_year}, and a draw's own year is the first in which it is",
    )
