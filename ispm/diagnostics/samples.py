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
        and not any(x.startswith("to_") or x == "steps_at_liberty" for x in axes)
    )


def middles(edges: Floats) -> Floats:
    """The midpoints of bins, from their lower edges. The last is as wide as the one before it."""
    return edges + np.append(np.diff(edges), np.diff(edges)[-1:]) / 2 if len(edges) > 1 else edges


def by_sample(rows: pd.DataFrame) -> pd.DataFrame:
    """The labels, size and weight of each sample, and how well it fits.

    `gap` is the observed less the expected mean length, and `variance` that of one animal's
    length. `effective_size` is the size at which the squared errors would be as expected.
    """
    edges, in_bin = np.unique(floats(rows["length"]), return_inverse=True)
    samples = rows["sample"].nunique()
    lengths, observed, predicted = (
        np.reshape(x, (samples, -1))
        for x in (middles(edges)[in_bin], floats(rows["observed"]), floats(rows["predicted"]))
    )
    expected = (predicted * lengths).sum(axis=1, keepdims=True)
    first = rows.iloc[: lengths.shape[1]]
    labels = [
        axis
        for axis in axes_of(rows, "row", "observed")
        if axis != "length" and first[axis].nunique() == 1
    ]
    with np.errstate(all="ignore"):
        size = (predicted * (1 - predicted)).sum(1) / ((observed - predicted) ** 2).sum(1)
    return rows.iloc[:: lengths.shape[1]][[*labels, "sample_size", "weight"]].assign(
        gap=(observed * lengths).sum(axis=1) - expected[:, 0],
        variance=(predicted * (lengths - expected) ** 2).sum(axis=1),
        effective_size=size,
    )
