"""Resolve formulas through the year after the last, in which only the start is known."""

import copy
from dataclasses import replace

import numpy as np

from ispm.fields.axes import Axes, Axis
from ispm.fields.field import Field
from ispm.fields.graph import Applied, Node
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


def _one_year_longer(axes: Axes) -> Axes:
    years = axes.years

    def held(axis: Axis) -> Axis:
        if axis.base != "year" or axis.membership[years:][:1].max(initial=-1) >= 0:
            return axis
        groups = axis.membership
        return replace(
            axis, membership=np.r_[groups[:years], groups[years - 1], groups[years + 1 :]]
        )

    by_name = {name: held(axis) for name, axis in axes.by_name.items()}
    return replace(axes, by_name=by_name, years=years + 1, future=1)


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
    kept = np.arange(years + 1).clip(max=years - 1)
    return along_axis(
        (HOLD,), lambda x, i: x[(slice(None),) * i + (kept,)], node, "year", years + 1
    )
