"""Tell what is known as a year starts from what needs the rest of that year."""

from collections.abc import Iterable
from itertools import takewhile

import numpy as np

from ispm.dynamics.year import Schedule
from ispm.fields.field import ZERO, Field, combine, total
from ispm.fields.graph import Applied, Earlier, Evaluator, Node, Reads, State, walk
from ispm.numerics.arrays import Flags
from ispm.spec.resolve.inputs import HOLD, Inputs

# These only move cells about or add them up, so can do the same with marks.
_REARRANGING = ("take", "stack", "window", "lag", "sum", "cumsum", "rename", HOLD)


class YearStart:
    """Marks the cells of nodes that need more of one year than its first instant.

    They read the stock after an event has acted on it, the results of an event, or a held value of
    what drives a fleet. A factor that the data make 0, such as a `timing`, clears the mark.

    Args:
        year: The position of the year.
        alone: Whether nodes are read in that year alone, as a projection reads its samples.
    """

    def __init__(
        self, schedule: Schedule, inputs: Inputs, year: int, *, alone: bool = False
    ) -> None:
        self.year = year
        self.alone = alone
        self._value = Evaluator.of(inputs.arrays)
        idle = list(takewhile(lambda x: x.event is None, schedule))
        self._first = {(x.step, x.name, "after") for x in idle}
        self._first |= {(x.step, x.name, "before") for x in schedule[: len(idle) + 1]}
        drivers = (x.driver for at in schedule for x in getattr(at.event, "fleets", ()))
        self._driving = set(walk(drivers, lambda x: "year" not in x.shape))
        self._marks: dict[Node, Field] = {}

    def is_first(self, node: Node) -> bool:
        """Whether a node is the stock as a year starts."""
        if not isinstance(node, State) or "step" in node.shape:
            return False
        return node.step == 0 and (0, node.event, node.result) in self._first

    def is_of_start(self, node: Node) -> bool:
        """Whether a node reads the stock as the year starts, and nothing later."""
        parts = walk([node], lambda x: not x.reads_stock or isinstance(x, Earlier))
        return any(map(self.is_first, parts)) and not self._marked(node).values.any()

    def later_rows(self, nodes: Iterable[Node], rows: int) -> Flags:
        """Which records of a data set need more of the year, given the nodes that they read."""
        marks = [x.sum(set(x.axes) - {"row"}) for x in map(self._marked, nodes)]
        return np.asarray(total(marks).expand({"row": rows}).values > 0)

    def _marked(self, node: Node) -> Field:
        if node not in self._marks:
            marks = self._mark(node)
            self._marks[node] = marks if marks.values.any() else ZERO
        return self._marks[node]

    def _mark(self, node: Node) -> Field:
        if isinstance(node, State):
            return ZERO if self.is_first(node) else self._whole_year(node)
        if not isinstance(node, Applied) or (
            Reads.EQUILIBRIUM in node.operation.reads or (self.alone and not node.reads_stock)
        ):
            return ZERO
        operation = node.operation
        name = operation.key[0]
        if name == HOLD and node.arguments[0] in self._driving:
            return self._whole_year(node)
        marks = [self._marked(x) for x in node.arguments]
        if all(x is ZERO for x in marks):
            return ZERO
        if name == "gather":
            return operation.function(marks[0], *map(self._value, node.arguments[1:]))
        if name in _REARRANGING:
            return operation.function(*marks)
        if name == "*":
            left, right = node.arguments
            return marks[0] * self._may_be(right) + marks[1] * self._may_be(left)
        if name == "where":
            test = node.arguments[0]
            yes, no = self._may_be(test), self._may_be(test, is_zero=True)
            return marks[0] + marks[1] * yes + marks[2] * no
        return total(marks).sum(operation.along | operation.drops)

    def _may_be(self, node: Node, *, is_zero: bool = False) -> Field | float:
        """1 where a node could be other than 0, or with `is_zero` where it could be 0."""
        if node.reads:
            return 1.0
        with np.errstate(all="ignore"):
            values = self._value(node)
        return combine(
            lambda x, mark: 1.0 * (((x == 0) == is_zero) | (mark > 0)),
            values.take("year", self.year) if self.alone else values,
            self._marked(node),
        )

    def _whole_year(self, node: Node) -> Field:
        if self.alone:
            return Field(np.float64(1))
        return Field(1.0 * (np.arange(node.shape["year"]) >= self.year), ("year",))
