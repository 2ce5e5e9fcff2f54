"""Warn of a leap in an index that the fit follows, so that no residual shows it.

Where recruitment is free to vary, the model can make a year class to fit a slipped decimal point.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ispm.errors import Message
from ispm.runs.credibility import thresholds
from ispm.runs.credibility.scored_data import ScoredData, labelled, log_ratios
from ispm.runs.labels import floats

_LEAST_RISE = np.log(3.0)
_LEAST_FALL = np.log(4.0)  # A real stock can collapse faster than it can grow.
_STANDS_OUT = 4.0  # Robust standard deviations of the changes from year to year.
_SHARED = 0.5  # The part of a leap, on the log scale, that the fit or another series must show.
_SHORTEST = 6
_MOST_DESCRIBED = 3


@dataclass(frozen=True)
class _Change:
    """The change in a series from one year to the next.

    Attributes:
        source: The data set and fleet, whose series may all have the same slip.
        rows, values: Those of the two years, of which `year` is the second.
    """

    source: tuple[str, object]
    series: str
    year: int
    rows: tuple[int, int]
    values: tuple[float, float]
    is_followed_leap: bool

    @property
    def size(self) -> float:
        return float(np.log(self.values[1] / self.values[0]))

    def confirms(self, leap: "_Change") -> bool:
        is_independent = self.source != leap.source and self.year == leap.year
        return is_independent and self.size / leap.size > _SHARED

    def __str__(self) -> str:
        return (
            f"from {self.values[0]:.4g} to {self.values[1]:.4g} in {self.year} (row {self.rows[1]}"
            f"{f', {self.series}' if self.series else ''})"
        )


def followed_leaps(data_sets: Sequence[ScoredData]) -> Iterator[Message]:
    """For each index, the leaps that the fit follows and no other index or fleet shows."""
    indices = [data for data in data_sets if data.kind == "index" and "year" in data.axes]
    changes = [change for data in indices for change in _changes(data)]
    for data in indices:
        leaps = [
            x
            for x in changes
            if x.is_followed_leap
            and x.source[0] == data.name
            and not any(other.confirms(x) for other in changes)
        ]
        if not leaps:
            continue
        leaps.sort(key=lambda leap: -abs(leap.size))
        more = len(leaps) - _MOST_DESCRIBED
        yield Message(
            "abrupt_change",
            f"'{data.name}' goes {'; '.join(map(str, leaps[:_MOST_DESCRIBED]))}"
            f"{f'; and as far {more} more times' if more > 0 else ''}. That is far beyond its "
            "usual change in a year, and no other index shows it, but the fit follows it.",
            "Look for a slipped decimal point, or a change of unit, gear or method. If the data "
            "are right, refit without those rows to see how far they move the results.",
            place=data.place(row for leap in leaps for row in leap.rows),
        )


def _changes(data: ScoredData) -> Iterator[_Change]:
    """Every change between consecutive years, in each series of a data set."""
    axes = [axis for axis in data.axes if axis != "year"]
    for positions in data.positions(axes):
        rows = data.rows.iloc[positions]
        rows = rows[np.isfinite(log_ratios(rows))].sort_values("year")
        if len(rows) < 2:
            continue
        years, observed = floats(rows["year"]), floats(rows["observed"])
        numbers = rows["row"].tolist()
        sizes = np.diff(np.log(observed))
        fitted_sizes = np.diff(np.log(floats(rows["predicted"])))
        least = np.maximum(
            np.where(sizes > 0, _LEAST_RISE, _LEAST_FALL), _STANDS_OUT * thresholds.robust_sd(sizes)
        )
        is_leap = (np.abs(sizes) > least) & (len(rows) >= _SHORTEST)
        is_followed = fitted_sizes * sizes > _SHARED * sizes**2
        source = (data.name, rows["fleet"].iloc[0] if "fleet" in axes else None)
        series = labelled(rows.iloc[0], axes)
        for k in np.flatnonzero(np.diff(years) == 1):
            yield _Change(
                source,
                series,
                int(years[k + 1]),
                (numbers[k], numbers[k + 1]),
                (observed[k], observed[k + 1]),
                bool(is_leap[k] and is_followed[k]),
            )
