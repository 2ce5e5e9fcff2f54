"""Show which years each data set covers."""

import numpy as np
import pandas as pd

from ispm.charts import Chart, Panel, Trace
from ispm.reporting import labels
from ispm.reporting.display import Displays
from ispm.runs.labels import YEARS, axes_of, floats, really_observed


def coverage_chart(observations: pd.DataFrame, displays: Displays) -> Chart | None:
    """A chart of how many records each data set has in each year; None if none has years."""
    names: list[str] = []
    wording = {}
    traces = []
    for name, rows in really_observed(observations).groupby("observation", sort=False):
        axes = axes_of(rows, "row", "observed")
        if (year := next((axis for axis in YEARS if axis in axes), None)) is None:
            continue
        records = rows.drop_duplicates("sample") if rows["sample"].notna().any() else rows
        by = ["fleet"] if "fleet" in axes else []
        fleets = labels.wording(records, by, displays)
        label = displays.data_set(str(name)).label
        for fleet, part in labels.groups(records, by):
            x, counts = np.unique(floats(part[year]), return_counts=True)
            y = np.full(len(x), float(len(names)))
            traces.append(Trace(x, y, "bubbles", size=counts.astype(float)))
            names.append(labels.with_unit(str(name), fleet))
            is_said = len(fleets) == 1 and fleets[fleet].casefold() in label.casefold()
            wording[names[-1]] = label if is_said else labels.with_unit(label, fleets.get(fleet))
    if not traces:
        return None
    most = max(trace.size.max() for trace in traces if trace.size is not None)
    caption = (
        "The years in which there are data. A circle's area is the number of values or samples; "
        f"the largest is {most:,.0f}."
    )
    panel = Panel("", traces, y_names=names)
    return Chart([panel], "year", "data set", caption, name="data/coverage", wording=wording)
