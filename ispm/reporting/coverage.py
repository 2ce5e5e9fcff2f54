"""Show which years each data set covers."""

import numpy as np
import pandas as pd

from ispm.charts import Chart, Panel, Trace
from ispm.reporting import labels
from ispm.runs.labels import YEARS, axes_of, floats, really_observed


def coverage_chart(observations: pd.DataFrame) -> Chart | None:
    """A chart of how many records each data set has in each year; None if none has years."""
    names: list[str] = []
    traces = []
    for name, rows in really_observed(observations).groupby("observation", sort=False):
        axes = axes_of(rows, "row", "observed")
        if (year := next((axis for axis in YEARS if axis in axes), None)) is None:
            continue
        records = rows.drop_duplicates("sample") if rows["sample"].notna().any() else rows
        for fleet, part in labels.groups(records, ["fleet"] if "fleet" in axes else []):
            x, counts = np.unique(floats(part[year]), return_counts=True)
            y = np.full(len(x), float(len(names)))
            traces.append(Trace(x, y, "bubbles", size=counts.astype(float)))
            names.append(labels.with_unit(str(name), fleet))
    if not traces:
        return None
    most = max(trace.size.max() for trace in traces if trace.size is not None)
    caption = (
        "The years in which there are data. A circle's area is the number of values or samples; "
        f"the largest is {most:,.0f}."
    )
    return Chart([Panel("", traces, y_names=names)], "year", "data set", caption)
