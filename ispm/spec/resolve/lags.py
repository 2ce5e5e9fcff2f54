"""Let formulas read the stock as it was a step or some years ago."""

import ast
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import accumulate

import numpy as np

from ispm.fields.field import Field
from ispm.fields.formula import Formula
from ispm.fields.functions import BASIC, ONE, YEAR
from ispm.fields.graph import Constant, Earlier, Node, Reads, number
from ispm.fields.operations import calculate
from ispm.fields.specialise import UNROLLED, at, stack
from ispm.fields.syntax import FormulaError


@dataclass(frozen=True)
class LagFunctions:
    """The functions `lag` and `previous`, for one period.

    Attributes:
        initial: Reads a formula in the initial equilibrium.
        is_steady: Whether the period is an equilibrium, in which every year is alike.
        in_event: Whether the formula is needed while the year is still under way.
    """

    initial: Callable[[ast.expr], Node]
    is_steady: bool
    in_event: bool

    def lag(
        self,
        formula: Formula,
        x: ast.expr,
        by: ast.expr = ONE,
        *,
        start: ast.expr | None = None,
        over: ast.expr = YEAR,
    ) -> Node:
        node = formula.node(x)
        if formula.axis(over).name != "year" or not _is_carried(node):
            if start is None:
                raise FormulaError(
                    "lag() needs a value for before the first, as in start = 0.", code="missing"
                )
            return BASIC["lag"](formula, x, by, start=start, over=over)
        return self._years_ago(formula, node, formula.count(by), self._start(formula, x, start))

    def previous(self, formula: Formula, x: ast.expr, start: ast.expr | None = None) -> Node:
        node = formula.node(x)
        last = formula.axes.size("step") - 1
        if Reads.WHOLE_HISTORY in node.reads:
            raise FormulaError(
                "previous() cannot read what is worked out along the years.", code="unsupported"
            )
        first = self._start(formula, x, start)
        parts = [
            self._years_ago(formula, at(node, "step", last), 1, lambda: at(first(), "step", last)),
            *(at(node, "step", step) for step in range(last)),
        ]
        return stack("step", parts) if "step" in formula.axes else parts[0]

    def _start(self, formula: Formula, x: ast.expr, start: ast.expr | None) -> Callable[[], Node]:
        """Put off, because an equilibrium has no start, and could not read itself for one."""
        return lambda: self.initial(x) if start is None else formula.node(start)

    def _years_ago(
        self, formula: Formula, node: Node, years: int, start: Callable[[], Node]
    ) -> Node:
        span = formula.axes.years
        if self.is_steady:
            return _earlier(node, span) if self.in_event and years else node
        for _ in range(years):
            node = _earlier(node, span)
        too_early = Constant(Field(1.0 * (np.arange(span) < years), ("year",)))
        return calculate("where", too_early, start(), node)


def so_far(formula: Formula, x: ast.expr) -> Node:
    """The sum over the earlier steps of the year, which an event can read as it goes."""
    node = formula.node(x)
    formula.axes_of(node, ast.Name("step"))
    earlier = (at(node, "step", step) for step in range(node.shape["step"] - 1))
    return stack("step", [number(0), *accumulate(earlier, partial(calculate, "+"))])


def _is_carried(node: Node) -> bool:
    return node.reads_stock and Reads.WHOLE_HISTORY not in node.reads


def _earlier(node: Node, years: int) -> Node:
    for axis in UNROLLED:
        if axis in node.shape:
            parts = [_earlier(at(node, axis, i), years) for i in range(node.shape[axis])]
            return stack(axis, parts)
    return Earlier(node, years)
