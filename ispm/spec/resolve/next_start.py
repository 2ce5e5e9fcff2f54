"""Resolve formulas through the year after the last, in which only the start is known."""

import copy
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from ispm.errors import Message
from ispm.fields.axes import Axes, Axis
from ispm.fields.field import Field
from ispm.fields.graph import Applied, Node, walk
from ispm.fields.operations import along_axis
from ispm.spec.resolve.inputs import HOLD, Column, Inputs
from ispm.spec.resolve.scope import BuildContext, Scope


def next_start_scope(context: BuildContext) -> Scope:
    """A scope of one more year. Tables and parameters with no `ahead` hold their last in it.

    Sums over the years leave that year out, as they do the years of a projection.
    """
    longer = copy.copy(context)
    longer.axes = _one_year_longer(context.axes)
    longer.inputs = _HeldInputs(context.inputs)
    longer.parameter = lambda name: _held(context.parameter(name), context.axes.years)
    return Scope(longer)


def rows_passed_over(inputs: Inputs, roots: Iterable[Node]) -> Iterator[Message]:
    """Warn of each table that is held in the year after the last, though it has rows for it."""
    axes = inputs.axes
    if not axes.next_start or axes.cut:
        return
    year = axes.last_year + 1
    held = (x for x in walk(roots) if isinstance(x, Applied) and x.operation.key[0] == HOLD)
    columns = (inputs.columns.get(x.arguments[0]) for x in held)
    for name in dict.fromkeys(column.table for column in columns if column):
        declared = inputs.spec.tables[name]
        if declared.file is None:
            labels = list(declared.values or ()) if declared.by == "year" else []
        else:
            sheet = inputs.sources.open(declared, f"tables.{name}", axes)
            labels = sheet.texts("year") if "year" in sheet.columns else list(sheet.columns)
        if any(axes["year"].find(label) == year for label in set(labels)):
            yield Message(
                "held_at_next_start",
                f"The table '{name}' has values for {year}, but those of {year - 1} are used as "
                "that year starts.",
                "To use its own, give it ahead = 1.",
                place=f"The table '{name}'",
            )


def _one_year_longer(axes: Axes) -> Axes:
    years = axes.years

    def held(axis: Axis) -> Axis:
        if axis.base != "year" or axis.membership[years] >= 0:
            return axis
        groups = axis.membership.copy()
        groups[years] = groups[years - 1]
        return replace(axis, membership=groups)

    by_name = {name: held(axis) for name, axis in axes.by_name.items()}
    return replace(axes, by_name=by_name, years=years + 1, future=1, start_only=0)


class _HeldInputs(Inputs):
    """Shares a model's arrays, and reads its tables one year further."""

    def __init__(self, inputs: Inputs) -> None:
        vars(self).update(vars(inputs))

    def _column(self, name: str, column: Column, field: Field) -> Node:
        return _held(super()._column(name, column, field), self.axes.years)


def _held(node: Node, years: int) -> Node:
    """A node of this many years, with each table or parameter in it held for one more."""
    if node.shape.get("year") != years:
        return node
    if isinstance(node, Applied) and "year" not in node.operation.along:
        return Applied(node.operation, *(_held(part, years) for part in node.arguments))
    return holding(node, years, years + 1)


def holding(node: Node, known: int, years: int) -> Node:
    """A node of so many years, which repeats the last of its first `known`."""
    kept = np.arange(years).clip(max=known - 1)
    return along_axis(
        (HOLD, known, years), lambda x, i: x[(slice(None),) * i + (kept,)], node, "year", years
    )
