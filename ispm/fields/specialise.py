"""Rewrite a formula for one step or one fleet, by slicing its inputs.

Products acquire every axis, so slicing first keeps them small, and lets work that a step or a
fleet does not need fall away.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ispm.fields.field import Field, align
from ispm.fields.graph import Applied, Constant, Node, Operation, State, number
from ispm.numerics.arrays import namespace

UNROLLED = ("step", "fleet")
"""Axes that compiled code has one copy for each label of; the stock is never held along them."""


def at(node: Node, axis: str, index: int) -> Node:
    """The node at one position of an axis."""
    done: dict[Node, Node] = {}

    def visit(part: Node) -> Node:
        if axis not in part.shape:
            return part
        if part not in done:
            done[part] = rewrite(part)
        return done[part]

    def rewrite(part: Node) -> Node:
        if isinstance(part, Constant):
            return Constant(part.value.take(axis, index))
        if axis not in UNROLLED:
            return Applied(_take(axis, index), part)
        if isinstance(part, State):
            shape = {name: size for name, size in part.shape.items() if name != axis}
            if axis == "step":
                return replace(part, shape=shape, step=index)
            return replace(part, shape=shape, fleet=index)
        if isinstance(part, Applied):
            if part.operation.key == ("stack", axis):
                return part.arguments[index]
            if axis not in part.operation.along:
                return _simplified(part.operation, [visit(x) for x in part.arguments])
        return Applied(_take(axis, index), part)

    return visit(node)


def stack(axis: str, parts: Sequence[Node], *, after_all_years: bool = False) -> Node:
    """A node that is each of the parts in turn along a new axis.

    Args:
        after_all_years: Join the parts outside the loop over years, where that is faster.
    """

    def function(*fields: Field) -> Field:
        axes, arrays = align(*fields)
        xp = namespace(*arrays)
        return Field.of(xp.stack(xp.broadcast_arrays(*arrays)), (axis, *axes))

    along = frozenset({axis, "year"} if after_all_years else {axis})
    operation = Operation(("stack", axis), function, along, adds={axis: len(parts)})
    return Applied(operation, *parts)


def unrolled(node: Node, axes: Sequence[str] = UNROLLED) -> Node:
    """The same field, in a form that reads the stock one step and one fleet at a time."""
    for axis in axes:
        if axis in UNROLLED and axis in node.shape and node.reads_stock:
            node = stack(axis, [at(node, axis, i) for i in range(node.shape[axis])])
    return node


def _take(axis: str, index: int) -> Operation:
    """The operation that picks one position of an axis."""
    only = frozenset({axis})
    return Operation(("take", axis, index), lambda x: x.take(axis, index), only, only)


def _simplified(operation: Operation, arguments: list[Node]) -> Node:
    """The node of an operation, without whatever known numbers make needless."""
    known = [
        float(x.value.values) if isinstance(x, Constant) and not x.shape else None
        for x in arguments
    ]
    name = operation.key[0]
    if name == "where" and known[0] is not None:
        return arguments[1] if known[0] else arguments[2]
    if name == "*" and 0 in known:
        return number(0)
    for neutral, symbol in ((1, "*"), (0, "+")):
        if name == symbol and neutral in known:
            return arguments[1 - known.index(neutral)]
    node = Applied(operation, *arguments)
    if None not in known and not node.shape:
        with np.errstate(all="ignore"):
            return Constant(operation.function(*(Field(np.float64(x)) for x in known)))
    return node
