"""Warn of a step in the residuals of a series, as a change of unit, gear or method makes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ispm.errors import Message
from ispm.numerics.arrays import Floats
from ispm.runs.credibility import thresholds
from ispm.runs.credibility.scored_data import ScoredData, downweighted, labelled, log_ratios
from ispm.runs.labels import floats

# Recruitment bends the fit towards a step, so its residuals are largest in the years beside it.
_WINDOWS = (2, 3, 5, 100)
_NEAREST = 2  # The years on each side that must all show it, which a single slip cannot do.
_SHORTEST = 6
_LEAST_STEP = np.log(1.4)
_MOST_DESCRIBED = 3


@dataclass(frozen=True)
class _Step:
    """A step in one series.

    Attributes:
        year, row: The first after it.
        size: The change in ln(observed / predicted).
        z: Its size in standard errors.
    """

    series: str
    year: int
    row: int
    size: float
    z: float


def step_changes(data_sets: Sequence[ScoredData]) -> Iterator[Message]:
    """For each data set of single values by year, the series whose residuals step up or down."""
    yearly = [data for data in data_sets if not data.is_binned and "year" in data.axes]
    limit = thresholds.critical_z(sum(len(data.rows) for data in yearly) * len(_WINDOWS))
    for data in yearly:
        axes = [axis for axis in data.axes if axis not in ("year", "step")]
        largest = (_largest_step(rows, labelled(rows.iloc[0], axes)) for rows in data.groups(axes))
        steps = sorted((x for x in largest if x and x.z > limit), key=lambda x: -x.z)
        if not steps:
            continue
        described = "; ".join(
            f"by a factor of {np.exp(abs(x.size)):.2g} {'up' if x.size > 0 else 'down'} in "
            f"{x.year}{f' ({x.series})' if x.series else ''}"
            for x in steps[:_MOST_DESCRIBED]
        )
        more = len(steps) - _MOST_DESCRIBED
        yield Message(
            "step_change",
            f"the data of '{data.name}' step away from the fit: {described}"
            f"{f'; and in {more} more series' if more > 0 else ''}.",
            "Look for a change of unit, gear or method then. If there was one, convert the data, "
            "or give each period its own catchability.",
            place=data.place(x.row for x in steps),
        )


def _largest_step(rows: pd.DataFrame, series: str) -> _Step | None:
    """The most significant step among those that are large and abrupt."""
    rows = rows[np.isfinite(log_ratios(rows))]
    years, first, in_year = np.unique(floats(rows["year"]), return_index=True, return_inverse=True)
    if len(years) < _SHORTEST:
        return None
    counts = np.bincount(in_year)
    ratios = np.bincount(in_year, log_ratios(rows)) / counts
    z = np.bincount(in_year, downweighted(rows)) / np.sqrt(counts)
    # Differences give the scatter about a step, which an estimated sd would have taken in.
    spread = thresholds.robust_sd(np.diff(z)) / np.sqrt(2)
    scatter = max(spread, _stated_share(z, ratios))
    steps = []
    for split in range(_NEAREST, len(years) - _NEAREST + 1):
        if not _is_abrupt(ratios[split - _NEAREST : split], ratios[split : split + _NEAREST]):
            continue
        for window in _WINDOWS:
            before, after = slice(max(split - window, 0), split), slice(split, split + window)
            size = float(ratios[after].mean() - ratios[before].mean())
            error = scatter * np.sqrt(1 / len(z[before]) + 1 / len(z[after]))
            if size * np.sign(ratios[split] - ratios[split - 1]) > _LEAST_STEP:
                significance = float(abs(z[after].mean() - z[before].mean()) / error)
                row = int(rows["row"].iloc[first[split]])
                steps.append(_Step(series, int(years[split]), row, size, significance))
    return max(steps, key=lambda step: step.z, default=None)


def _stated_share(z: Floats, ratios: Floats) -> float:
    """The least scatter to assume, in stated sds: all of one, unless a step has inflated them."""
    inflated = thresholds.root_mean_square(ratios) > 2 * _LEAST_STEP
    return 0.5 if inflated and thresholds.root_mean_square(z) < thresholds.WIDE else 1.0


def _is_abrupt(before: Floats, after: Floats) -> bool:
    """Whether the two sides lie apart by at least half of the difference between their means."""
    gap = max(after.min() - before.max(), before.min() - after.max())
    return bool(gap > max(abs(after.mean() - before.mean()) / 2, _LEAST_STEP / 2))
