"""The operations of formulas: cell by cell, and along an axis."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from ispm.fields.field import Field, align, combine
from ispm.fields.graph import Applied, Node, Operation, Shape, joint_shape
from ispm.fields.specialise import UNROLLED, at, unrolled
from ispm.numerics.arrays import Floats, Values, namespace, special


def _truth(test: Callable[..., Values]) -> Callable[..., Values]:
    """A test of arrays that gives 1 or 0."""
    return lambda *arrays: namespace(*arrays).where(test(*arrays), 1.0, 0.0)


def _from_namespace(name: str) -> Callable[..., Values]:
    """NumPy's or JAX's function of this name, whichever suits its arguments."""
    return lambda *arrays: getattr(namespace(*arrays), name)(*arrays)


_BUILT_IN: dict[str, Callable[..., Values]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "negative": operator.neg,
    "<": _truth(operator.lt),
    "<=": _truth(operator.le),
    ">": _truth(operator.gt),
    ">=": _truth(operator.ge),
    "==": _truth(operator.eq),
    "!=": _truth(operator.ne),
    "and": _truth(lambda a, b: (a != 0) & (b != 0)),
    "or": _truth(lambda a, b: (a != 0) | (b != 0)),
    "not": _truth(lambda a: a == 0),
    "where": lambda test, yes, no: namespace(test, yes, no).where(test != 0, yes, no),
    "min": _from_namespace("minimum"),
    "max": _from_namespace("maximum"),
    **{name: _from_namespace(name) for name in ("exp", "log", "sqrt", "abs")},
    "lgamma": lambda x: special(x).gammaln(x),
}


def cellwise(key: tuple[object, ...], function: Callable[..., Values], *nodes: Node) -> Node:
    """The node of a function of arrays, applied cell by cell."""
    return Applied(Operation(key, lambda *fields: combine(function, *fields)), *nodes)


def calculate(name: str, *nodes: Node) -> Node:
    """The node of an operator, or of one of the basic functions."""
    return cellwise((name,), _BUILT_IN[name], *nodes)


def product(*nodes: Node) -> Node:
    """The product of nodes."""
    return reduce(lambda a, b: calculate("*", a, b), nodes)


def along_axis(
    key: tuple[object, ...],
    function: Callable[[Values, int], Values],
    node: Node,
    axis: str,
    size: int | None,
) -> Node:
    """The node of `function(array, position of the axis)`.

    Args:
        size: The size of the axis in the result; None if the function drops it.
    """
    full = node.shape[axis]

    def apply(x: Field) -> Field:
        x = x.expand({axis: full}).take(axis, slice(full))
        kept = x.axes if size is not None else tuple(a for a in x.axes if a != axis)
        return Field(function(x.values, x.axes.index(axis)), kept)

    only = frozenset({axis})
    adds = {} if size is None else {axis: size}
    return Applied(Operation((*key, axis, full), apply, only, only, adds), unrolled(node, [axis]))


def sum_over(node: Node, axes: Sequence[str]) -> Node:
    """The sum along those of the named axes that the node has."""
    sizes = {axis: size for axis, size in node.shape.items() if axis in axes}
    in_turn = {a: n for a, n in sizes.items() if a in UNROLLED and node.reads_stock}
    years = {a: n for a, n in sizes.items() if a == "year"}
    node = _sum(node, {a: n for a, n in sizes.items() if a not in in_turn and a not in years})
    for axis, size in in_turn.items():
        node = reduce(lambda a, b: calculate("+", a, b), (at(node, axis, i) for i in range(size)))
    return _sum(node, years)


def _sum(node: Node, sizes: Shape) -> Node:
    if not sizes:
        return node

    def function(x: Field) -> Field:
        return x.take("year", slice(sizes.get("year"))).expand(sizes).sum(sizes)

    summed = frozenset(sizes)
    return Applied(Operation(("sum", *sizes.items()), function, summed, summed), node)


def by_name(name: str, node: Node, axis: str, *, keeps_axis: bool) -> Node:
    """The node of NumPy's function of this name (`cumsum`, `max`, ...) along an axis."""
    size = node.shape[axis] if keeps_axis else None
    return along_axis((name,), lambda x, i: getattr(namespace(x), name)(x, i), node, axis, size)


def window(node: Node, axis: str, first: int, size: int) -> Node:
    """A stretch of an axis, moved to its start."""
    if first == 0 and size == node.shape[axis]:
        return node

    def function(x: Values, position: int) -> Values:
        return x[(slice(None),) * position + (slice(first, first + size),)]

    return along_axis(("window", first, size), function, node, axis, size)


def lag(node: Node, start: Node, axis: str, by: int) -> Node:
    """The value `by` labels earlier, or `start` where that is before the first."""
    size = joint_shape([node, start])[axis]

    def function(x: Field, first: Field) -> Field:
        axes, arrays = align(x.expand({axis: size}), first)
        xp = namespace(*arrays)
        values, fill = xp.broadcast_arrays(*arrays)
        early = Field(np.arange(size) < by, (axis,)).lined_up(axes)
        return Field(xp.where(early, fill, xp.roll(values, by, axes.index(axis))), axes)

    operation = Operation(("lag", axis, by, size), function, frozenset({axis}), adds={axis: size})
    return Applied(operation, unrolled(node, [axis]), unrolled(start, [axis]))


def mix(node: Node, axis: str, weights: Floats) -> Node:
    """Weighted sums along an axis, one for each row of weights."""

    def function(x: Values, position: int) -> Values:
        xp = namespace(x)
        return xp.moveaxis(xp.tensordot(x, weights, ([position], [1])), -1, position)

    return along_axis(("mix", weights.tobytes()), function, node, axis, len(weights))


def swap_for(node: Node, axis: str, new: str) -> Node:
    """The same values, along another axis that has the same labels."""
    size = node.shape[axis]
    operation = Operation(
        ("rename", axis, new),
        lambda x: x.expand({axis: size}).rename(**{axis: new}),
        frozenset({axis}),
        frozenset({axis}),
        {new: size},
    )
    return Applied(operation, node)
