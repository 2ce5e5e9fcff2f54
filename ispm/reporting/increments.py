"""Show how the model fits the growth of individual animals."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ispm.charts import Chart, Panel, Trace
from ispm.numerics.arrays import Floats
from ispm.reporting import labels
from ispm.runs.labels import floats

_MOST_GROUPS = 20
_FEWEST_IN_A_GROUP = 5
_MOST_DOTS = 500


def increment_charts(rows: pd.DataFrame, by: Sequence[str], unit: str) -> Iterator[Chart]:
    """Increments by length, and residuals by length and by the increment predicted.

    Args:
        by: The axes that get panels of their own.
    """
    parts = list(labels.groups(rows, by))
    length = labels.with_unit("length before growth", unit)
    panels = []
    for title, part in parts:
        x, observed, predicted = _group_means(part, "length", ["observed", "predicted"])
        panels.append(Panel(title, [Trace(x, predicted), Trace(x, observed, "dots")]))
    caption = (
        "Observed (dots) and predicted (line) mean increment, in equal groups of animals of like "
        "length. Each is predicted for its own time at liberty, so the line need not be smooth."
    )
    yield Chart(panels, length, labels.with_unit("mean increment", unit), caption)

    caption = (
        "Quantile residuals (dots), and their mean in equal groups (line). A panel has dots for at "
        f"most {_MOST_DOTS} animals, evenly spaced through the file; the means are of all."
    )
    x_labels = {"length": length, "predicted": labels.with_unit("predicted increment", unit)}
    for column, x_label in x_labels.items():
        panels = []
        for title, part in parts:
            shown = part.iloc[:: -(-len(part) // _MOST_DOTS)]
            dots = Trace(floats(shown[column]), floats(shown["quantile_residual"]), "dots")
            x, means = _group_means(part, column, ["quantile_residual"])
            panels.append(Panel(title, [dots, Trace(x, means)]))
        name = "residuals" if column == "length" else "residuals_by_increment"
        yield Chart(panels, x_label, "residual (sd)", caption, name=name)


def _group_means(rows: pd.DataFrame, along: str, columns: Sequence[str]) -> list[Floats]:
    """The means of `along` and of the columns, in equal groups of rows sorted by `along`."""
    count = int(np.clip(len(rows) // _FEWEST_IN_A_GROUP, 1, _MOST_GROUPS))
    groups = np.array_split(np.argsort(floats(rows[along]), kind="stable"), count)
    values = (floats(rows[column]) for column in (along, *columns))
    return [np.array([x[group].mean() for group in groups]) for x in values]
