"""Read a field at the labels of each row of a data set."""

import itertools
from collections.abc import Callable, Sequence

import jax
import numpy as np

from ispm.fields.field import Field
from ispm.fields.graph import Applied, Node, Operation
from ispm.fields.operations import sum_over
from ispm.fields.specialise import UNROLLED, at, stack
from ispm.numerics.arrays import Integers, Values, namespace
from ispm.tables.keys import Cells

Supply = Callable[[str, Field], Node]
"""Makes an array an input of the model, under a name."""


def gather(
    node: Node, rows: Sequence[Cells], kept: Sequence[str], supply: Supply
) -> tuple[Node, Integers]:
    """For each row, add up the cells that it covers, and along the axes that it omits.

    Only the steps and fleets that have rows are worked out.

    Args:
        kept: Axes that are neither picked from nor added along, such as a sample's lengths.

    Returns:
        A node along `row` and the kept axes, and how many cells each row covers.
    """
    node = sum_over(node, [axis for axis in node.shape if axis not in (*rows[0], *kept)])
    keyed = [axis for axis in node.shape if axis not in kept]
    sizes = dict(node.shape)
    pairs = [
        (row, *cell)
        for row, cells in enumerate(rows)
        for cell in itertools.product(*(cells[axis] for axis in keyed))
    ]
    owners, *positions = np.array(pairs).T
    index = dict(zip(keyed, positions, strict=True))
    if in_turn := [axis for axis in UNROLLED if axis in keyed]:
        wanted = np.stack([index.pop(axis) for axis in in_turn], axis=1)
        slots, index["slot"] = np.unique(wanted, axis=0, return_inverse=True)
        sizes["slot"] = len(slots)
        parts = [_at_slot(node, in_turn, slot.tolist()) for slot in slots]
        node = stack("slot", parts, after_all_years=True)

    picked = {axis: sizes[axis] for axis in index}
    whole = {**picked, **{axis: sizes[axis] for axis in kept}}
    flat = (
        np.ravel_multi_index(tuple(index.values()), tuple(picked.values())) if index else 0 * owners
    )
    one_to_one = len(owners) == len(rows)

    def function(x: Field, cells: Field, owner: Field) -> Field:
        x = x.take("year", slice(whole.get("year"))).expand(whole)
        values = x.values.transpose([x.axes.index(axis) for axis in whole])
        values = namespace(values, cells.values).reshape(values, (-1, *(sizes[a] for a in kept)))
        values = values[cells.values]
        if not one_to_one:
            values = _add_by_row(values, owner.values, len(rows))
        return Field.of(values, ("row", *kept))

    gone = frozenset({*picked, "pair"})
    result = {"row": len(rows), **{axis: sizes[axis] for axis in kept}}
    key = ("gather", tuple(whole.items()), one_to_one)
    lookups = (supply(n, Field(x, ("pair",))) for n, x in (("cells", flat), ("rows", owners)))
    operation = Operation(key, function, gone | {"year"}, gone, result)
    return Applied(operation, node, *lookups), np.bincount(owners)


def _at_slot(node: Node, axes: Sequence[str], positions: Sequence[int]) -> Node:
    for axis, position in reversed(list(zip(axes, positions, strict=True))):
        node = at(node, axis, position)
    return node


def _add_by_row(values: Values, owners: Values, rows: int) -> Values:
    if namespace(values, owners) is np:
        return np.add.reduceat(values, np.searchsorted(owners, np.arange(rows)))
    return jax.ops.segment_sum(values, owners, rows, indices_are_sorted=True)
