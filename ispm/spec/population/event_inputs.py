"""Read the inputs of events and fleets, noting what each must satisfy."""

from collections.abc import Callable, Collection, Mapping, Sequence

from ispm.errors import listing
from ispm.fields.graph import Node, number
from ispm.fields.operations import product, sum_over
from ispm.fields.specialise import at
from ispm.spec.resolve.ranges import WHOLE, Range, RangeCheck
from ispm.spec.resolve.scope import Scope


class EventInputs:
    """Collects the limits on one period's inputs.

    Attributes:
        drivers: Each fleet's catch or effort, in each step where it could fish.
    """

    def __init__(self, scope: Scope) -> None:
        self.scope = scope
        self.context = scope.context
        self.axes = scope.axes
        self.limits: list[RangeCheck] = []
        self.drivers: list[Node] = []

    def reader(self, event: str, steps: Sequence[int]) -> Callable[..., Node]:
        """A function that resolves one of an event's keys and notes its limits."""

        def read(
            name: str,
            value: float | str | Node,
            axes: Collection[str],
            allowed: Range,
            adds_to_one_over: str | None = None,
        ) -> Node:
            key = f"events.{event}.{name}"
            node = value if isinstance(value, Node) else self.scope.resolve(value, key, event)
            self.check_axes(key, node, ["year", "step", *axes])
            self.limit(key, f"'{name}'", node, allowed, steps)
            if axis := adds_to_one_over:
                self.limit(key, f"the sum over {axis}", self.total(node, axis), WHOLE, steps)
            return node

        return read

    def total(self, node: Node, axis: str) -> Node:
        if axis in node.shape:
            return sum_over(node, [axis])
        return product(node, number(self.axes.size(axis)))

    def check_axes(self, key: str, node: Node, axes: Collection[str]) -> None:
        if extra := [axis for axis in node.shape if axis not in axes]:
            raise self.context.error(
                key,
                f"it varies by {listing(extra)}, but may vary only by "
                f"{listing(axis for axis in axes if axis in self.axes)}.",
                f"Select a label, as in x[{extra[0]} == {self.axes[extra[0]].labels[0]!r}], or "
                "add up with sum().",
            )
        if (years := node.shape.get("year", self.axes.years)) < self.axes.years:
            raise self.context.error(
                key,
                f"it ends in {self.axes['year'].labels[years - 1]}, before the model does.",
                "Give the field inside lead() more years, with 'ahead'.",
            )

    def limit(
        self,
        key: str,
        what: str,
        node: Node,
        allowed: Range,
        steps: Sequence[int],
        fixed: Mapping[str, int] = {},
    ) -> None:
        if "step" not in node.shape:
            self.limits.append(RangeCheck(key, what, node, allowed, fixed))
            return
        for step in steps:
            self.limits.append(
                RangeCheck(key, what, at(node, "step", step), allowed, {"step": step, **fixed})
            )
