"""Find codes for a missing value, such as 999 or -9, and gross outliers, in a column of numbers.

A value is judged against the rest of its column, so that no unit or species is assumed.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ispm.numerics.arrays import Flags, Floats

_CODES = [
    float(code)
    for nines in ("9" * n for n in range(2, 10))
    for code in (nines, f"{nines}.9", f"{nines}.99", f"{nines[1:]}8", "8" * len(nines))
]
_MOST_NEGATIVE_CODES = 3
_MAD_TO_SD = 1.4826
LONGEST_GAP = 20
"""The years between dates, beyond which the outer ones are in doubt."""


class Suspects(NamedTuple):
    """Which values of a column are in doubt. NaN is never in doubt, and no value is of two kinds.

    Attributes:
        codes: Those that are all but certainly codes for a missing value.
        possible_codes: Those that look like codes, but could be real.
        outliers: Those that are far from the rest, as after a slipped decimal point.
    """

    codes: Flags
    possible_codes: Flags
    outliers: Flags


def suspect_lengths(lengths: Floats) -> Suspects:
    """The suspects among animals' lengths, or among the edges or midpoints of length bins."""
    is_code_like = np.isin(lengths, _CODES)
    rest = lengths[(lengths > 0) & ~is_code_like]
    codes = lengths < 0
    if len(np.unique(lengths[codes])) > _MOST_NEGATIVE_CODES:
        return suspect_numbers(lengths, is_amount=False)  # They are centred, as for a covariate.
    if not rest.size:
        return Suspects(codes, np.zeros_like(codes), np.zeros_like(codes))
    lowest, highest = _bulk(rest, gap=2, factor=3)
    # The first of a table's bins may start at 0.
    codes |= (lengths == 0) & (rest.min() > 1.5 * _spacing(rest))
    # A code of two digits could be one adult among juveniles.
    codes |= is_code_like & (lengths > max(100, 3 * highest))
    is_apart = lengths > np.where(lengths > 100, 1.5, 2) * highest
    possible_codes = is_code_like & (is_apart | _is_heaped(lengths, is_code_like)) & ~codes
    outliers = (lengths > 0) & ~is_code_like & ((lengths < lowest) | (lengths > highest))
    return Suspects(codes, possible_codes, outliers)


def suspect_numbers(values: Floats, *, is_amount: bool) -> Suspects:
    """The suspects in any other column, where no code is certain.

    Args:
        is_amount: Whether it is a catch, an effort or the like, so that outliers are sought too.
            Those are skewed, and so only the high ones are.
    """
    is_code_like = np.isin(np.abs(values), _CODES) | np.isin(values, [-1, -9])
    rest = values[np.isfinite(values) & ~is_code_like]
    none = np.zeros(len(values), bool)
    if len(rest) < 3:
        return Suspects(none, none, none)
    is_high = values > 2 * np.abs(rest).max()
    is_low = values < min(rest.min() - np.ptp(rest), 0)
    is_low &= len(np.unique(rest)) > 2  # A contrast may be coded as -1 and 1.
    is_low |= (values <= -9) & (rest.min() >= 0)
    outliers = none
    if is_amount and len(positive := rest[rest > 0]) >= 8:
        logs = np.log(positive)
        sd = max(_MAD_TO_SD * np.median(np.abs(logs - np.median(logs))), np.log(5) / 4)
        outliers = (values > _bulk(positive, gap=4, factor=np.exp(4 * sd))[1]) & ~is_code_like
        outliers &= outliers.sum() <= max(1, len(positive) / 20)  # More are a fleet or an area.
    return Suspects(none, is_code_like & (is_high | is_low), outliers)


def suspect_dates(dates: NDArray[np.datetime64]) -> Flags:
    """Whether each date is one of a few that lie far from the rest, as 1899-12-30 may."""
    if not len(dates):
        return np.zeros(0, bool)
    years = dates.astype("datetime64[Y]").astype(np.int64)
    distinct = np.unique(years)
    spell = np.searchsorted(distinct[1:][np.diff(distinct) > LONGEST_GAP], years, side="right")
    is_apart = spell != np.bincount(spell).argmax()
    is_few = len(np.unique(dates[is_apart])) <= max(3, len(dates) / 100)
    return np.asarray(is_apart & is_few)


def _bulk(values: Floats, gap: float, factor: float) -> tuple[float, float]:
    """The least and greatest of the positive values that are not cut off from their median.

    A cut is where one value is over `gap` times the next below it, and the outer of the two is
    over `factor` times the median, or under the median divided by that.
    """
    distinct = np.unique(values)
    median = np.quantile(values, 0.5, method="lower")
    below, above = distinct[:-1], distinct[1:]
    is_gap = (above > gap * below) & (above - below > 1.5 * _spacing(values))
    lowest = above[is_gap & (below < median / factor)].max(initial=distinct[0])
    highest = below[is_gap & (above > median * factor)].min(initial=distinct[-1])
    return float(lowest), float(highest)


def _spacing(values: Floats) -> float:
    """The usual step from one distinct value to the next, such as the width of a bin."""
    steps = np.diff(np.unique(values))
    return float(np.quantile(steps, 0.5, method="lower")) if steps.size else 0.0


def _is_heaped(values: Floats, is_code_like: Flags) -> Flags:
    """Whether each value is far commoner than any that is not like a code."""
    _, others = np.unique(values[np.isfinite(values) & ~is_code_like], return_counts=True)
    codes, counts = np.unique(values[is_code_like], return_counts=True)
    return np.isin(values, codes[(counts >= max(10, 3 * others.max())) & (len(others) >= 10)])
