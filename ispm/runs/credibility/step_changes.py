"""Warn of a step in the residuals of a series, as a change of unit, gear or method makes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ispm.errors import Message
from ispm.numerics.arrays import Floats, Integers
from ispm.runs.credibility import thresholds
from ispm.runs.credibility.scored_data import ScoredData, downweighted, labelled, log_ratios
from ispm.runs.labels import floats

# Recruitment bends the fit towards a step, so its residuals are largest in the years beside it.
_WINDOWS = (2, 3, 5, 100)
_NEAREST = 2  # The years on each side that must all show it, which a single slip cannot do.
_SHORTEST = 6
_LEAST_STEP = np.log(1.4)
_PLAIN_STEP = np.log(1.8)
_STANDS_OUT = 4.0  # Robust standard deviations of the changes from year to year.
_ONE_TEST = 2.33  # The upper 1% point of the normal.
_MOST_DESCRIBED = 3


@dataclass(frozen=True)
class _Step:
    """A step in one series.

    Attributes:
        year, row: The first after it.
        size: The change in the logarithm of the data, from the year before.
    """

    series: str
    year: int
    row: int
    size: float


def step_changes(data_sets: Sequence[ScoredData]) -> Iterator[Message]:
    """For each data set of single values by year, the series whose residuals step up or down."""
    yearly = [data for data in data_sets if data.has_yearly_series]
    limit = thresholds.critical_z(sum(len(data.rows) for data in yearly) * len(_WINDOWS))
    for data in yearly:
        axes = [axis for axis in data.axes if axis not in ("year", "step")]
        series = (data.rows.iloc[positions] for positions in data.positions(axes))
        largest = (_largest_step(rows, labelled(rows.iloc[0], axes), limit) for rows in series)
        steps = sorted(filter(None, largest), key=lambda step: -abs(step.size))
        if not steps:
            continue
        described = "; ".join(
            f"{'up' if x.size > 0 else 'down'} by a factor of {np.exp(abs(x.size)):.3g} in "
            f"{x.year}{f' ({x.series})' if x.series else ''}"
            for x in steps[:_MOST_DESCRIBED]
        )
        more = len(steps) - _MOST_DESCRIBED
        yield Message(
            "step_change",
            f"the data of '{data.name}' take a step that the fit does not follow: {described}"
            f"{f'; and in {more} more series' if more > 0 else ''}.",
            "Look for a change of unit, gear or method then. If there was one, convert the data, "
            "or give each period its own catchability.",
            place=data.place(x.row for x in steps),
        )


def _largest_step(rows: pd.DataFrame, series: str, limit: float) -> _Step | None:
    """The largest step in the data that is abrupt, and that their residuals share.

    Args:
        limit: How many standard errors the residuals must step by, allowing for the search.
    """
    rows = rows[np.isfinite(log_ratios(rows))]
    years, first, in_year = np.unique(floats(rows["year"]), return_index=True, return_inverse=True)
    if len(years) < _SHORTEST:
        return None
    counts = np.bincount(in_year)
    logs = _chained_logs(rows, in_year)
    z = np.bincount(in_year, downweighted(rows)) / np.sqrt(counts)
    usual_change = thresholds.robust_sd(np.diff(logs))
    # A far greater leap in the same series is the likelier cause of any misfit.
    least = max(_LEAST_STEP, np.abs(np.diff(logs)).max() / 2)
    steps = []
    for split in range(_NEAREST, len(years) - _NEAREST + 1):
        size = float(logs[split] - logs[split - 1])
        before, after = logs[split - _NEAREST : split], logs[split : split + _NEAREST]
        if abs(size) < least or not _is_abrupt(before, after):
            continue
        # A step that stands out in the data themselves was not found by searching the residuals.
        stands_out = abs(size) > max(_PLAIN_STEP, _STANDS_OUT * usual_change)
        if _step_in_residuals(np.sign(size) * z, split) > (_ONE_TEST if stands_out else limit):
            steps.append(
                _Step(series, int(years[split]), int(rows["row"].iloc[first[split]]), size)
            )
    return max(steps, key=lambda step: abs(step.size), default=None)


def _chained_logs(rows: pd.DataFrame, in_year: Integers) -> Floats:
    """The logarithm of a series by year, chained through the steps that two years share.

    A plain mean would step wherever the season that is sampled does.
    """
    in_step = (
        pd.factorize(rows["step"], use_na_sentinel=False)[0] if "step" in rows else 0 * in_year
    )
    logs = np.full((in_year.max() + 1, in_step.max() + 1), np.nan)
    logs[in_year, in_step] = np.log(floats(rows["observed"]))
    changes = np.diff(logs, axis=0)
    shared = np.maximum(np.isfinite(changes).sum(axis=1), 1)
    return np.append(0.0, np.cumsum(np.nansum(changes, axis=1) / shared))


def _step_in_residuals(z: Floats, split: int) -> float:
    """The rise in the residuals at a split, in standard errors, over the best of the windows."""
    scatter = max(1.0, thresholds.robust_sd(np.diff(z)) / np.sqrt(2))
    sides = [(z[max(split - window, 0) : split], z[split : split + window]) for window in _WINDOWS]
    return max(
        float((after.mean() - before.mean()) / np.sqrt(1 / len(before) + 1 / len(after)) / scatter)
        for before, after in sides
    )


def _is_abrupt(before: Floats, after: Floats) -> bool:
    """Whether the two sides lie apart by at least half of the difference between their means."""
    gap = max(after.min() - before.max(), before.min() - after.max())
    return bool(gap > abs(after.mean() - before.mean()) / 2)
