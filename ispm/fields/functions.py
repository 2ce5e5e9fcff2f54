"""The functions of formulas that know nothing of stocks."""

import ast
import inspect
import math
from collections.abc import Callable
from functools import reduce

import numpy as np

from ispm.errors import choices
from ispm.fields import operations
from ispm.fields.axes import DESTINATIONS
from ispm.fields.field import Field
from ispm.fields.formula import Formula, Function
from ispm.fields.graph import Applied, Constant, Node, Operation, number
from ispm.fields.operations import calculate, product, sum_over
from ispm.fields.syntax import FormulaError
from ispm.numerics.arrays import Values

YEAR = ast.Name("year")
ONE = ast.Constant(1)


def _unary(name: str) -> Function:
    return lambda formula, x: calculate(name, formula.node(x))


def _where(formula: Formula, test: ast.expr, yes: ast.expr, no: ast.expr) -> Node:
    return calculate("where", formula.node(test), formula.node(yes), formula.node(no))


def _reduced(formula: Formula, x: ast.expr, over: ast.expr) -> tuple[Node, list[str]]:
    """A field and the axes to reduce it along. Years after the history are left out."""
    node = formula.node(x)
    axes = formula.axes_of(node, over)
    return _in_history(formula, node) if "year" in axes else node, axes


def _in_history(formula: Formula, node: Node) -> Node:
    """A node without the years after the history."""
    return operations.window(node, "year", 0, min(node.shape["year"], formula.axes.history))


def _sum(
    formula: Formula, x: ast.expr, over: ast.expr | None = None, within: ast.expr | None = None
) -> Node:
    """The sum along the axes `over`; with `within`, each cell's group's sum."""
    if over is not None:
        node = sum_over(*_reduced(formula, x, over))
    elif within is not None:
        node = formula.node(x)
    else:
        raise FormulaError(
            "sum() needs the axes to add along, as in sum(x, over = length).", code="missing"
        )
    if within is None:
        return node
    grouping = formula.axis(within)
    formula.axes_of(node, ast.Name(grouping.base))
    later = formula.axes.future * (grouping.base == "year")
    if grouping.base == "year":
        node = _in_history(formula, node)
    size = node.shape[grouping.base]
    group = grouping.membership[:size]
    together = (grouping.membership[: size + later, None] == group) & (group >= 0)
    return operations.mix(node, grouping.base, together.astype(float))


def _mean(formula: Formula, x: ast.expr, over: ast.expr) -> Node:
    node, axes = _reduced(formula, x, over)
    cells = math.prod(node.shape[axis] for axis in axes)
    return calculate("/", sum_over(node, axes), number(cells))


def _normalise(formula: Formula, x: ast.expr, over: ast.expr) -> Node:
    return calculate("/", formula.node(x), sum_over(*_reduced(formula, x, over)))


def _extreme(name: str) -> Function:
    """The function `min` or `max`: of several fields, or along axes."""

    def function(formula: Formula, *x: ast.expr, over: ast.expr | None = None) -> Node:
        if over is None and len(x) > 1:
            return reduce(lambda a, b: calculate(name, a, b), map(formula.node, x))
        if over is None or len(x) != 1:
            raise FormulaError(f"write either {name}(a, b) or {name}(x, over = length).")
        node, axes = _reduced(formula, x[0], over)
        for axis in axes:
            node = operations.by_name(name, node, axis, keeps_axis=False)
        return node

    return function


def _along(formula: Formula, x: ast.expr, over: ast.expr) -> tuple[Node, str]:
    """A field, and the one axis that a function works along."""
    node = formula.node(x)
    axes = formula.axes_of(node, over)
    if len(axes) > 1:
        raise FormulaError("it works along one axis at a time.", "Name just one in 'over'.")
    return node, axes[0]


def _running(name: str) -> Function:
    """The function `cumsum` or `cumprod`."""

    def function(formula: Formula, x: ast.expr, over: ast.expr) -> Node:
        return operations.by_name(name, *_along(formula, x, over), keeps_axis=True)

    return function


def _lead(formula: Formula, x: ast.expr, by: ast.expr = ONE) -> Node:
    """Each year's value from some years later."""
    node = _along(formula, x, YEAR)[0]
    years = formula.count(by)
    if years >= node.shape["year"]:
        raise FormulaError(f"lead() looks {years} years ahead, past the field's last year.")
    return operations.window(node, "year", years, node.shape["year"] - years)


def _lag(
    formula: Formula, x: ast.expr, by: ast.expr = ONE, *, start: ast.expr, over: ast.expr = YEAR
) -> Node:
    node, axis = _along(formula, x, over)
    return operations.lag(node, formula.node(start), axis, formula.count(by))


def _autoregress(formula: Formula, x: ast.expr, rho: ast.expr, over: ast.expr = YEAR) -> Node:
    """An AR(1) series from its innovations x, with the same sd.

    e[1] = x[1], and e[i] = rho e[i - 1] + sqrt(1 - rho^2) x[i].
    """
    innovations, axis = _along(formula, x, over)
    node, factor = innovations, (correlation := formula.node(rho))
    zero = number(0)
    if axis in factor.shape:
        raise FormulaError(f"rho cannot vary by {axis}, along which it acts.")
    later = Constant(Field(1.0 * (np.arange(node.shape[axis]) > 0), (axis,)))
    damping = calculate("sqrt", calculate("-", number(1), product(factor, factor)))
    node = product(node, calculate("where", later, damping, number(1)))
    reach = 1
    while reach < node.shape[axis]:  # Each round doubles how far back the sum goes.
        node = calculate("+", node, product(factor, operations.lag(node, zero, axis, reach)))
        factor = product(factor, factor)
        reach = 2 * reach
    # Marked, so that a projection can tell the series from its innovations.
    marked = Operation(("autoregress", axis), lambda series, *_: series)
    return Applied(marked, node, innovations, correlation)


def _destination(formula: Formula, x: ast.expr) -> Node:
    """A field by area or length, as one by `to_area` or `to_length`."""
    node = formula.node(x)
    swaps = {to: axis for to, axis in DESTINATIONS.items() if axis in node.shape}
    if len(swaps) != 1 or swaps.keys() & node.shape.keys():
        raise FormulaError(
            "destination() takes a field that varies by area or by length, not both.",
            code="conflict",
        )
    ((to, axis),) = swaps.items()
    return operations.swap_for(node, axis, to)


BASIC: dict[str, Function] = {
    **{name: _unary(name) for name in ("exp", "log", "sqrt", "abs", "lgamma")},
    **{name: _extreme(name) for name in ("min", "max")},
    **{name: _running(name) for name in ("cumsum", "cumprod")},
    **{"where": _where, "sum": _sum, "mean": _mean, "normalise": _normalise},
    **{"lead": _lead, "lag": _lag, "autoregress": _autoregress, "destination": _destination},
}

Builder = Callable[[tuple[object, ...], Callable[..., Values], list[Node], Formula], Node]


def _cellwise(
    key: tuple[object, ...], function: Callable[..., Values], nodes: list[Node], _: Formula
) -> Node:
    return operations.cellwise(key, function, *nodes)


def from_arrays(
    name: str, function: Callable[..., Values], build: Builder = _cellwise, supplied: int = 0
) -> Function:
    """A function of arrays, in the form that formulas call.

    Keyword-only arguments with a word, a truth value or a whole number as their default are
    options, fixed when the formula is read; the rest are fields.

    Args:
        build: Makes the node, given a function of the supplied arguments and the fields.
        supplied: How many leading arguments `build` provides itself.
    """
    declared = list(inspect.signature(function).parameters.values())[supplied:]
    signature = inspect.Signature(declared)

    def call(formula: Formula, *arguments: ast.expr, **keywords: ast.expr) -> Node:
        trees = signature.bind(*arguments, **keywords).arguments
        options = {
            p.name: _option(formula, p, trees.pop(p.name))
            for p in declared
            if p.name in trees and p.kind is p.KEYWORD_ONLY and isinstance(p.default, str | int)
        }

        def of_arrays(*arrays: Values) -> Values:
            fields = dict(zip(trees, arrays[supplied:], strict=True))
            return function(*arrays[:supplied], **fields, **options)

        key = (name, *trees, *options.items())
        return build(key, of_arrays, [formula.node(tree) for tree in trees.values()], formula)

    first = inspect.Parameter("_formula", inspect.Parameter.POSITIONAL_ONLY)
    call.__signature__ = inspect.Signature([first, *declared])  # type: ignore[attr-defined]
    return call


def arguments_of(call: Applied) -> tuple[dict[str, Node], dict[str, object]]:
    """The fields and the options that a formula gave to a function of `from_arrays`, by name."""
    names = [part for part in call.operation.key[1:] if isinstance(part, str)]
    options: dict[str, object] = dict(
        part for part in call.operation.key if isinstance(part, tuple)
    )
    return dict(zip(names, call.arguments[-len(names) :], strict=True)), options


def _option(formula: Formula, parameter: inspect.Parameter, tree: ast.expr) -> object:
    """The value of a keyword-only argument, of the same kind as its default."""
    if isinstance(parameter.default, bool):
        if not isinstance(value := formula.option(tree), bool | np.bool_):
            raise FormulaError(f"'{parameter.name}' should be true or false.")
        return value
    if isinstance(parameter.default, int):
        return formula.count(tree)
    word = formula.option(tree)
    allowed = getattr(parameter.annotation, "__args__", (word,))
    if word not in allowed:
        raise FormulaError(
            f"'{word}' is not a {parameter.name}.", choices(word, allowed), code="unknown_name"
        )
    return word
