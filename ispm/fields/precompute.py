"""Work out, once and before compiling, the parts of formulas that read only data."""

from collections.abc import Collection, Iterable, Mapping

import numpy as np

from ispm.fields.field import Field
from ispm.fields.graph import Applied, Constant, Evaluator, Node, frontier
from ispm.numerics.arrays import Flags, Values


def prepare(
    roots: Iterable[Node], inputs: Mapping[str, Values], stock: Collection[str]
) -> dict[str, Field]:
    """The values of the outermost parts that read only data, by digest, given the stock's axes."""
    value = Evaluator.of(inputs)
    parts = frontier(roots, lambda node: not node.reads and node.is_hoisted)
    with np.errstate(all="ignore"):
        return {x.digest: _thinned(value(x), stock) for x in parts if not isinstance(x, Constant)}


def _thinned(field: Field, stock: Collection[str]) -> Field:
    """A field without the stock's axes along which it does not vary, so that rates stay small."""
    field = Field(np.asarray(field.values), field.axes)
    for axis in stock:
        first = field.take(axis, 0)
        if axis in field.axes and (field.values == first.lined_up(field.axes)).all():
            field = first
    return field


def support(node: Node, inputs: Mapping[str, Values], axis: str, size: int) -> Flags:
    """For each label of an axis, whether a product can be other than zero, given its data."""
    if isinstance(node, Applied) and node.operation.key == ("*",):
        left, right = (support(factor, inputs, axis, size) for factor in node.arguments)
        return left & right
    if node.reads:
        return np.ones(size, bool)
    with np.errstate(all="ignore"):
        field = Evaluator.of(inputs)(node).expand({axis: size})
    others = tuple(i for i, name in enumerate(field.axes) if name != axis)
    return np.asarray(np.any(field.values != 0, axis=others))
