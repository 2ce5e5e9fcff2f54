"""Summarise each length sample of a fit by a few numbers."""

import numpy as np
import pandas as pd

from ispm.numerics.arrays import Floats
from ispm.runs.labels import axes_of, floats


def is_lengths(rows: pd.DataFrame) -> bool:
    """Whether a data set's rows are samples sorted by length."""
    axes = axes_of(rows, "row", "observed")
    return (
        bool(rows["sample"].notna().all())
        and "length" in axes
        and "length" not in sample_labels(rows)
        and not any(x.startswith("to_") or x == "steps_at_liberty" for x in axes)
    )


def sample_labels(rows: pd.DataFrame) -> list[str]:
    """The axes that tell samples apart, and not the bins within one."""
    axes = axes_of(rows, "row", "observed")
    labels = rows.groupby("sample")[axes].nunique().max()
    return [axis for axis in axes if labels[axis] == 1]


def middles(edges: Floats) -> Floats:
    """The midpoints of bins, from their lower edges. The last is as wide as the one before it."""
    return edges + np.append(np.diff(edges), np.diff(edges)[-1:]) / 2 if len(edges) > 1 else edges


def by_sample(rows: pd.DataFrame) -> pd.DataFrame:
    """The labels, size and weight of each sample, and how well it fits.

    `gap` is the observed less the expected mean length, and `variance` that of one animal's
    length. `effective_size` is the size at which the squared errors would be as expected.
    """
    edges, in_bin = np.unique(floats(rows["length"]), return_inverse=True)
    _, first, of_sample = np.unique(floats(rows["sample"]), return_index=True, return_inverse=True)
    lengths = middles(edges)[in_bin]
    observed, predicted = floats(rows["observed"]), floats(rows["predicted"])

    def total(values: Floats) -> Floats:
        """Over each sample's bins, of which pooling may have left it fewer than another."""
        return np.asarray(np.bincount(of_sample, values), float)

    expected = total(predicted * lengths)
    labels = [axis for axis in sample_labels(rows) if axis != "length"]
    with np.errstate(all="ignore"):
        size = total(predicted * (1 - predicted)) / total((observed - predicted) ** 2)
    return rows.iloc[first][[*labels, "sample_size", "weight"]].assign(
        gap=total(observed * lengths) - expected,
        variance=total(predicted * (lengths - expected[of_sample]) ** 2),
        effective_size=size,
    )
