"""The classes that lengths were recorded in, and where in its class a recorded length lies."""

from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from ispm.errors import InputError, Message, listing
from ispm.numerics.arrays import Flags, Floats
from ispm.option_names import override

LengthIs = Annotated[
    Literal["lower_edge", "midpoint"],
    Field(description="Of its class, for lengths in classes: 'lower_edge' or 'midpoint'."),
]

ROUNDING = 1e-6  # In classes.
_LEAST_ON_GRID = 0.8
_MOST_IF_SPARSE = 3
_FEWEST_IF_ROUNDED = 5  # Classes.
_FEWEST_IF_FULL = 8  # Animals in a class, whose neighbour is then hardly empty by chance.
_LEAST_IF_FULL = 0.03  # Its share of them, since counts may have been raised to a catch.


class LengthClasses(NamedTuple):
    """Even classes of length, of which one is recorded as `anchor`. Exact lengths have width 0.

    Attributes:
        slack: How far rounding may have moved a class's length, as with inches written in mm.
    """

    width: float
    anchor: float = 0.0
    slack: float = 0.0

    @staticmethod
    def of(lengths: Floats, counts: Floats) -> "LengthClasses":
        """The classes that the lengths show, alike for single animals and for their tally."""
        distinct, index = np.unique(lengths, return_inverse=True)
        totals = np.bincount(index, counts)
        steps, repeats = np.unique(np.diff(distinct).round(9), return_counts=True)
        # Lengths that no two animals share give no sign of having been grouped.
        if not steps.any() or (totals == 1).all():
            return LengthClasses(0.0)
        least = steps[steps > 0][0]
        is_dense = totals.mean() > _MOST_IF_SPARSE
        if is_dense and (rounded := _rounded_classes(distinct, least)):
            return rounded
        for step in (steps[repeats.argmax()] or least, least):
            anchor = distinct[np.abs(np.diff(distinct) - step).argmin()]
            classes = LengthClasses(float(step), float(anchor))
            if classes.fit(distinct).mean() >= _LEAST_ON_GRID:
                return classes
        return classes if is_dense else LengthClasses(0.0)

    @property
    def tolerance(self) -> float:
        """The share of a class within which two lengths are the same."""
        return max(self.slack / self.width, ROUNDING) if self.width else ROUNDING

    def unrounded(self, lengths: Floats) -> Floats:
        """The lengths as they were before any rounding."""
        if not self.slack:
            return lengths
        return self.anchor + self.width * ((lengths - self.anchor) / self.width).round()

    def offset(self, lengths: Floats | float) -> Floats:
        """How far each length is from the nearest recorded one, from 0 to half of a class."""
        position = (np.asarray(lengths) - self.anchor) / self.width
        return np.asarray(np.abs(position - position.round()))

    def fit(self, lengths: Floats | float) -> Flags:
        """Whether each length is one that a class would be recorded as."""
        return self.offset(lengths) < max(self.tolerance, ROUNDING * 100)

    def finding(self, length_is: str) -> str:
        """A sentence that says how the lengths were read."""
        place = "lower edges" if length_is == "lower_edge" else "midpoints"
        return f"Lengths are read as the {place} of classes {self.width:.4g} wide."

    def unevenness(self, lengths: Floats, counts: Floats, place: str) -> list[Message]:
        """A warning, if the spacing of the lengths is not that of these classes.

        A class with no row is empty, which is unlikely between two full ones.
        """
        if not self.width:
            return []
        distinct, index = np.unique(lengths, return_inverse=True)
        is_full = np.bincount(index, counts) >= max(_FEWEST_IF_FULL, _LEAST_IF_FULL * counts.sum())
        is_gap = (np.diff(distinct) > 1.4 * self.width) & is_full[:-1] & is_full[1:]
        if not is_gap.any():
            return []
        gaps = zip(distinct[:-1][is_gap], distinct[1:][is_gap], strict=True)
        problem = (
            f"its classes were taken to be {self.width:.4g} wide, but it has no lengths between "
            f"{listing((f'{low:g} and {high:g}' for low, high in gaps), 4)}."
        )
        fix = "Pool uneven classes into even ones, or restore any rows that are missing."
        return [Message("uneven_classes", problem, fix, place=place)]


def _rounded_classes(distinct: Floats, least_step: float) -> LengthClasses | None:
    """The even classes whose lengths would round to these, if they are not even as they stand."""
    steps = np.diff(distinct)
    single = steps[steps < 1.6 * least_step]
    if len(single) < _FEWEST_IF_ROUNDED - 1 or np.ptp(single) < ROUNDING * least_step:
        return None
    positions = np.r_[0, (steps / single.mean()).round().cumsum()]
    width, anchor = np.polyfit(positions, distinct, 1)
    units = (10.0**-n for n in range(7) if (distinct.round(n) == distinct).all())
    slack = max(0.6 * next(units, 0.0), width / 1000)
    error = np.abs(anchor + width * positions - distinct).max()
    return LengthClasses(float(width), float(anchor), slack) if error < slack < width / 4 else None


def at_midpoints(
    lengths: Floats, counts: Floats, length_is: str, place: str
) -> tuple[Floats, list[str]]:
    """The midpoint of each length's class, and a finding if the reading of them matters."""
    classes = LengthClasses.of(lengths, counts)
    if length_is == "midpoint":
        is_coarse = len(lengths) > 0 and classes.width > np.median(lengths) / 50
        other = f"If they are lower edges, give {override('length_is', 'lower_edge')}."
        return lengths, [f"{classes.finding(length_is)} {other}"] if is_coarse else []
    if not classes.width:
        raise InputError(
            "the setting 'length_is' has no effect, since the lengths are not in even classes.",
            "Leave it out.",
            code="no_effect",
            place=place,
        )
    findings = [classes.finding(length_is), *classes.unevenness(lengths, counts, place)]
    return lengths + classes.width / 2, findings
