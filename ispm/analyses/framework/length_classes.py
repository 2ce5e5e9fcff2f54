"""The classes that lengths were recorded in, and where in its class a recorded length lies."""

from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from ispm.errors import InputError
from ispm.numerics.arrays import Flags, Floats
from ispm.option_names import override

LengthIs = Annotated[
    Literal["lower_edge", "midpoint"],
    Field(description="Of its class, for lengths in classes: 'lower_edge' or 'midpoint'."),
]

ROUNDING = 1e-6  # In classes.
_LEAST_ON_GRID = 0.8
_MOST_IF_SPARSE = 3


class LengthClasses(NamedTuple):
    """Even classes of length, of which one is recorded as `anchor`. Exact lengths have width 0."""

    width: float
    anchor: float = 0.0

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
        for step in (steps[repeats.argmax()] or least, least):
            anchor = distinct[np.abs(np.diff(distinct) - step).argmin()]
            classes = LengthClasses(float(step), float(anchor))
            if classes.fit(distinct).mean() >= _LEAST_ON_GRID:
                return classes
        return classes if totals.mean() > _MOST_IF_SPARSE else LengthClasses(0.0)

    def offset(self, lengths: Floats | float) -> Floats:
        """How far each length is from the nearest recorded one, from 0 to half of a class."""
        position = (np.asarray(lengths) - self.anchor) / self.width
        return np.asarray(np.abs(position - position.round()))

    def fit(self, lengths: Floats | float) -> Flags:
        """Whether each length is one that a class would be recorded as."""
        return self.offset(lengths) < ROUNDING * 100

    def finding(self, length_is: str) -> str:
        """A sentence that says how the lengths were read."""
        place = "lower edges" if length_is == "lower_edge" else "midpoints"
        return f"Lengths are read as the {place} of classes {self.width:g} wide."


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
    return lengths + classes.width / 2, [classes.finding(length_is)]
