"""Put an author's earlier limits in the management table's unit, and look for slips in them."""

from collections.abc import Iterator, Mapping

import numpy as np

from ispm.errors import InputError, Message, listing
from ispm.reporting.document.past_limits import PastColumn
from ispm.spec.document.units import conversion

_NEAR = 10
_BEYOND_CATCH = 20
_OUT_OF_SCALE = 100


def in_unit(column: PastColumn, unit: str) -> dict[int, float]:
    """A column's values in the unit that the table shows. Without both units, they are as given."""
    is_as_given = not (column.unit and unit) or column.unit == unit
    factor = 1.0 if is_as_given else conversion(column.unit.lower(), unit)
    if factor is None:
        raise InputError(
            f"its unit, '{column.unit}', cannot be converted to the table's, '{unit}'.",
            f"Give the values in {unit}.",
            place=column.place,
        )
    return {year: x * factor for year, x in column.values.items()}


def slips(
    column: PastColumn, unit: str, ours: Mapping[int, float], catches: Mapping[int, float]
) -> Iterator[Message]:
    """Warnings of a column of limits.

    Args:
        unit: The table's, in which both `ours` and `catches` are.
        ours: This assessment's own limit, if it has one.
    """
    theirs = in_unit(column, unit)
    if column.unit and not unit:
        problem = f"the spec states no unit, so '{column.unit}' cannot be checked or converted."
        fix = "Make sure that it is the model's unit."
        yield Message("unit_not_checked", problem, fix, place=column.place)
    for year, value in ours.items():
        if not np.isclose(theirs.get(year, value), value, rtol=1e-3):
            problem = (
                f"it has {theirs[year]:g} for {year}, but the table shows this assessment's "
                f"{value:.5g}."
            )
            yield Message("past_limits_differ", problem, place=column.place)
    doubtful = [year for year, x in theirs.items() if x > 0 and _is_far(x, year, ours, catches)]
    if doubtful:
        values = listing(f"{column.values[year]:,.10g} in {year}" for year in doubtful)
        problem = f"these are far from the catches, or from this assessment's limit: {values}."
        fix = (
            f"Give them in {column.unit or unit}, or name their unit in the heading."
            if unit
            else "Give them in the model's unit."
        )
        yield Message("unit_mismatch", problem, fix, place=column.place)


def _is_far(
    limit: float, year: int, ours: Mapping[int, float], catches: Mapping[int, float]
) -> bool:
    for ratio in (max(limit / x, x / limit) for x in ours.values() if x > 0):
        # A fishery may be closed or lightly fished, so its catches decide only what this does not.
        if not _NEAR < ratio < _OUT_OF_SCALE:
            return ratio > _NEAR
    if not (taken := [x for x in catches.values() if x > 0]):
        return False
    least = max(float(np.median(taken)) / _OUT_OF_SCALE, catches.get(year, 0) / _BEYOND_CATCH)
    return not least <= limit <= _BEYOND_CATCH * max(taken)


def check_order(ofl: Mapping[int, float], abc: Mapping[int, float], place: str) -> None:
    """Refuse an ABC that is above its year's OFL."""
    if years := [x for x in abc if x in ofl and abc[x] > ofl[x] and not np.isclose(abc[x], ofl[x])]:
        raise InputError(
            f"the ABC is above the OFL in {listing(years)}.",
            "Look for swapped columns, or a slip of unit.",
            place=place,
        )
