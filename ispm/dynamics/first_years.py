"""The first year of a history that a change in some parameters reaches."""

from collections.abc import Iterable, Iterator
from functools import cache

import numpy as np

from ispm.dynamics.history import History
from ispm.fields.field import Field
from ispm.fields.graph import Applied, Evaluator, Node, Reads, is_equilibrium, walk


def first_years(history: History, base: Evaluator, others: Iterable[Evaluator]) -> Iterator[int]:
    """For each of some evaluators, the first year in which an input differs from the base's.

    They work in NumPy, and solve no equilibrium: one differs if its own inputs do.
    """
    start = history.dynamics.start
    equilibria = list(filter(is_equilibrium, walk([start, *history.inputs], lambda x: not x.reads)))
    base.known |= {x: Field(np.ones(tuple(x.shape.values())), tuple(x.shape)) for x in equilibria}
    at_start = [start, *(argument for node in equilibria for argument in node.arguments)]

    def first_year(other: Evaluator) -> int:
        @cache
        def changed(node: Node) -> Field:
            """The node's value, which is the very same object as the base's if they are equal."""
            if not node.reads or node in equilibria:
                return base(node)
            if isinstance(node, Applied):
                if all(changed(x) is base(x) for x in node.arguments):
                    return base(node)
                new = node.operation.function(*map(changed, node.arguments))
                if Reads.EQUILIBRIUM in node.reads:
                    # The equilibrium's stand-in could hide a change, as in 1 ^ b or a comparison.
                    for argument in node.arguments:
                        new = _spoilt(new, changed(argument), base(argument))
            else:
                new = other(node)
            return base(node) if np.array_equal(new.values, base(node).values) else new

        def first_change(node: Node) -> int:
            if not node.reads or changed(node) is base(node):
                return history.years
            differs = changed(node).values != base(node).values
            return int(np.argwhere(differs)[0, 0]) if "year" in base(node).axes else 0

        with np.errstate(all="ignore"):
            if 0 in map(first_change, at_start):
                return 0
            return min([history.years, *map(first_change, history.inputs)])

    return map(first_year, others)


def _spoilt(result: Field, argument: Field, before: Field) -> Field:
    """An operation's result, as NaN in the years in which one of its arguments has changed."""
    if argument is before:
        return result
    if "year" not in argument.axes:
        return result * np.nan
    if argument.sizes["year"] != result.sizes.get("year"):
        return result  # Selecting years, or summing over them, hides nothing.
    differs = np.asarray(argument.values != before.values).reshape(argument.sizes["year"], -1)
    return result * Field(np.where(differs.any(axis=1), np.nan, 1.0), ("year",))
