"""A change between pounds and kilograms in a fleet's catch, which is too small to be a break."""

from collections.abc import Iterator, Sequence

import numpy as np

from ispm.numerics.arrays import Floats
from ispm.spec.plausibility.removals import Removals
from ispm.spec.plausibility.slips import Slip

_POUNDS = np.log(2.20462)
_TOLERANCE = 0.15  # On the log scale, so from 1.9 to 2.6.
_TURN = 0.4  # The most by which the changes on its two sides may differ.
_SDS = 5  # Of the series' own departures from its trend, so only a steady catch can show it.
_MAD_TO_SD = 1.4826
_FEWEST_CHANGES = 8


def changes_of_pounds(removals: Sequence[Removals]) -> Iterator[Slip]:
    """The steps of 2.2 against the trend of a steady landed catch."""
    for one in removals:
        if not one.is_landed:
            continue
        series = one.series
        totals = series.values.sum(axis=1)
        is_usually_open = one.closed.mean(axis=0) < 0.5
        totals[(one.closed & is_usually_open).any(axis=1)] = 0
        for year in pound_steps(totals):
            yield series.origin.slip(
                "unit_change",
                f"{series.subject} goes from {totals[year - 1]:.6g} in {series.years[year - 1]} to "
                f"{totals[year]:.6g} in {series.years[year]}. Against its steady trend that is a "
                "factor of about 2.2, as between pounds and kilograms.",
                "Check that all years are in the same unit, and complete.",
                series.rows[year],
            )


def pound_steps(totals: Floats) -> list[int]:
    """The positions of the years whose change is 2.2 times, or 1/2.2 of, the changes beside it."""
    changes = np.diff(np.log(np.where(totals > 0, totals, np.nan)))
    if np.isfinite(changes).sum() < _FEWEST_CHANGES:
        return []
    # The last change is compared with the two before it. The first may be a fishery's start.
    before = np.r_[np.nan, changes[:-1]]
    after = np.r_[changes[1:], changes[-3]]
    departures = np.abs(changes - (before + after) / 2)
    if not np.isfinite(departures).any():
        return []
    is_steady = _SDS * _MAD_TO_SD * np.nanmedian(departures) < departures
    is_pounds = np.abs(departures - _POUNDS) < _TOLERANCE
    has_one_trend = np.abs(before - after) < _TURN  # Unlike the sides of a spike.
    return [int(k) + 1 for k in np.flatnonzero(is_steady & is_pounds & has_one_trend)]
