"""Work a costly field out once for each block of years, rather than in every year."""

from functools import cache

import numpy as np

from ispm.fields.field import Field
from ispm.fields.graph import Applied, Constant, Evaluator, Input, Node, Operation, Reads, walk
from ispm.numerics.arrays import Integers
from ispm.spec.resolve.inputs import Inputs

_BLOCK = "_year_block"


def by_year_block(node: Node, inputs: Inputs) -> Node:
    """The same field, with its large parts worked out once for the years that share parameters.

    A gamma growth matrix by year block is otherwise most of the cost of a gradient.
    """
    if node.is_hoisted or not isinstance(node, Applied) or node.reads == Reads.NOTHING:
        return node
    if node.reads != Reads.PARAMETERS or (blocks := _blocks(node, inputs)) is None:
        parts = tuple(by_year_block(x, inputs) for x in node.arguments)
        return node if parts == node.arguments else Applied(node.operation, *parts)
    first_years, block_of_year = blocks

    @cache
    def by_block(part: Node) -> Node:
        if "year" not in part.shape:
            return part
        if isinstance(part, Applied) and not part.is_hoisted:
            return Applied(part.operation, *map(by_block, part.arguments))
        return _in_years(part, first_years)

    def spread(field: Field, block: Field) -> Field:
        return field.take(_BLOCK, block.values).rename(**{_BLOCK: "year"})

    only = frozenset({_BLOCK})
    operation = Operation(("by year block",), spread, only, only)
    return Applied(operation, by_block(node), Constant(Field(block_of_year, ("year",))))


def _in_years(node: Node, years: Integers) -> Node:
    """A node in some years, which stand for their blocks."""

    def take(field: Field) -> Field:
        return field.take("year", years).rename(year=_BLOCK)

    only = frozenset({"year"})
    key = ("in years", *years.tolist())
    return Applied(Operation(key, take, only, only, {_BLOCK: len(years)}), node)


def _blocks(node: Node, inputs: Inputs) -> tuple[Integers, Integers] | None:
    """The first year of each block and each year's block; None unless the spec fixes a few.

    Years are in one block if they read the same parameters, and the same tests of their labels.
    """
    years = node.shape["year"]
    value = Evaluator.of(inputs.arrays)
    columns = []
    for part in walk([node], lambda x: "year" not in x.shape or _is_declared(x)):
        if "year" not in part.shape:
            continue
        if _is_declared(part):
            with np.errstate(all="ignore"):
                columns.append(np.reshape(value.array(part)[:years], (years, -1)))
        elif not isinstance(part, Applied) or (
            "year" in part.operation.along and part.operation.key != ("pick",)
        ):
            return None
    _, first, block = np.unique(np.hstack(columns), axis=0, return_index=True, return_inverse=True)
    return (first, block.ravel()) if 2 * len(first) <= years else None


def _is_declared(node: Node) -> bool:
    """Whether only labels and the layout of parameters decide it. A run may replace a table."""
    if node.reads:
        return False
    leaves = (x for x in walk([node]) if isinstance(x, Input))
    return all(x.name.startswith("parameters.") and x.name.endswith(">") for x in leaves)
