"""The values that each input may take: checked before compiling, and again at the estimates."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ispm.fields.axes import Axes
from ispm.fields.graph import Node, Reads
from ispm.fields.operations import by_name
from ispm.numerics.arrays import Floats

_SLACK = 1e-6


@dataclass(frozen=True)
class Range:
    """The values that an input may take, and what to say of one outside them."""

    low: float
    high: float
    advice: str
    slack: float = 0.0


NOT_NEGATIVE = Range(0.0, math.inf, "It cannot be negative")
POSITIVE = Range(1e-300, math.inf, "It should be above 0")
FREEDOM = Range(1.0, math.inf, "It is the degrees of freedom, which should be 1 or more")
SHARE = Range(0.0, 1.0, "It is a share, so it should be between 0 and 1", 1e-12)
GROWTH_SHARE = replace(
    SHARE, advice=f"{SHARE.advice}. From growth_matrix(), this comes of an sd of 0 or less"
)
WHOLE = Range(
    1.0,
    1.0,
    "It should be 1, or animals would be lost or made. If only rounding is to blame, write "
    "normalise(x, over = AXIS)",
    _SLACK,
)
AT_MOST_WHOLE = Range(0.0, 1.0, "It cannot be over 1: more would leave than are there", _SLACK)
WHOLE_YEAR = Range(1.0, 1.0, "Durations are shares of a year, so it should be 1", 2e-3)


@dataclass(frozen=True)
class RangeCheck:
    """A range that a node must keep within.

    Attributes:
        what: How a message speaks of the node.
        at: The step or fleet that it has already been sliced at.
        places: The file and row of each record, if the node is along a data set's.
    """

    key: str
    what: str
    node: Node
    allowed: Range
    at: Mapping[str, int] = field(default_factory=dict)
    places: Sequence[str] = ()

    @property
    def needs_run(self) -> bool:
        return bool(self.node.reads & (Reads.STOCK | Reads.EQUILIBRIUM))

    def extremes(self) -> Sequence[Node]:
        """The least and the greatest value in each year, which is all that a run keeps."""
        nodes = [self.node] * 2
        for axis in self.node.shape:
            if axis not in ("year", "row"):
                pairs = zip(("min", "max"), nodes, strict=True)
                nodes = [by_name(name, node, axis, keeps_axis=False) for name, node in pairs]
        return nodes

    def violation(self, values: Floats, axes: Sequence[str]) -> tuple[dict[str, int], float] | None:
        """The first cell that is out of range, and its value."""
        low = self.allowed.low - self.allowed.slack
        high = self.allowed.high + self.allowed.slack
        bad = ~((values >= low) & (values <= high) & np.isfinite(values))
        if not bad.any():
            return None
        index = np.unravel_index(np.argmax(bad), bad.shape)
        return {**self.at, **dict(zip(axes, map(int, index), strict=True))}, float(values[index])

    def describe(self, cell: Mapping[str, int], value: float, axes: Axes) -> str:
        where = axes.describe({axis: at for axis, at in cell.items() if axis in axes})
        advice = self.allowed.advice
        if self.allowed.high == 1 and 2 < value <= 100 + 1e-3:
            advice += ". If these are percentages, divide them by 100"
        if not math.isfinite(value):
            advice = "Look for a division by zero, or the logarithm or root of a negative number"
        return f"{self.what} is {value:.7g}{f' for {where}' if where else ''}. {advice}."
