"""Find the spikes and step changes in a yearly series that its own variation does not explain."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ispm.numerics.arrays import Floats

_MAD_TO_SD = 1.4826
_SDS = 4  # Of the changes from year to year, on the log scale.
_ALWAYS = np.log(100)  # A jump that no noise or gap excuses.
_WINDOW = 5  # The years compared on each side of a step, and the longest excursion.
_SEPARATION = np.log(2)  # Between the nearest values of those two sides.


class Break(NamedTuple):
    """Some years that are out of line, by their positions.

    Attributes:
        neighbour: The year beside them with which they are compared.
        is_step: Whether the series stays at the new level, so that `last` is its end.
    """

    first: int
    last: int
    neighbour: int
    is_step: bool


def find_breaks(values: Floats, least_ratio: float) -> Iterator[Break]:
    """The breaks among the positive values of a series, which jump by more than this ratio."""
    years = np.flatnonzero(values > 0)
    if len(years) < 2:
        return
    logs = np.log(values[years])
    changes = np.diff(logs)
    # One spike makes two changes, which in a short series may be most of them.
    sd = _MAD_TO_SD * np.quantile(np.abs(changes), 0.5 if len(changes) > 4 else 0, method="lower")
    limit = np.clip(_SDS * sd, np.log(least_ratio), _ALWAYS)
    jumps = np.flatnonzero(np.abs(changes) > np.where(np.diff(years) > 2, _ALWAYS, limit)).tolist()
    while jumps:
        jump = jumps.pop(0)
        signed = np.sign(changes[jump]) * logs
        if jumps and jumps[0] - jump <= _WINDOW:
            back = jumps[0]
            if signed[jump + 1 : back + 1].min() - signed[[jump, back + 1]].max() > _SEPARATION:
                jumps.pop(0)
                yield Break(years[jump + 1], years[back], years[jump], is_step=False)
                continue
        before = signed[max(jump + 1 - _WINDOW, 0) : jump + 1]
        after = signed[jump + 1 : jump + 1 + _WINDOW]
        if after.min() - before.max() <= _SEPARATION:
            continue
        if len(before) == 1 < len(after):
            yield Break(years[0], years[0], years[1], is_step=False)
        else:
            yield Break(years[jump + 1], years[-1], years[jump], is_step=len(after) > 1)
