"""Work out from an output's formula which values it can take, whatever the estimates are."""

import math
from collections.abc import Iterable
from functools import cache

import numpy as np

from ispm.fields.graph import Applied, Earlier, Evaluator, Node, Reads, State
from ispm.inference.intervals import ON_SCALE, Scale, Support
from ispm.observations.parameters import VALUES, Parameters
from ispm.spec.population.outputs import Output
from ispm.spec.resolve.inputs import HOLD, Inputs

Ends = tuple[float, float]
"""The least and the greatest value of any cell."""

_ANY = (-math.inf, math.inf)
_NOT_NEGATIVE = (0.0, math.inf)
_SHARE = (0.0, 1.0)

_KNOWN: dict[object, Ends] = {
    **dict.fromkeys(("<", "<=", ">", ">=", "==", "!=", "and", "or", "not"), _SHARE),
    **dict.fromkeys(("inv_logit", "normal_cdf", "gamma_cdf", "logistic", "double_normal"), _SHARE),
    **dict.fromkeys(("escape_gap", "legal_share", "normal_lengths", "growth_matrix"), _SHARE),
    **dict.fromkeys(("sqrt", "abs", "stock at equilibrium"), _NOT_NEGATIVE),
}
# Each cell of their results is a cell of an argument.
_SELECTING = ("take", "stack", "window", "lag", "rename", "by year block", HOLD)
_ADDING = ("+", "sum", "mix", "cumsum")
_KEEPING_SIGN = ("^", "cumprod", "beverton_holt", "ricker")


def output_supports(
    outputs: Iterable[Output], inputs: Inputs, parameters: Parameters
) -> dict[str, Support]:
    """The support of each output: that of its declared scale, or else that of its formula."""
    ranges = _Ranges(inputs, parameters)
    return {x.name: ON_SCALE[x.scale] if x.scale else ranges.support(x.node) for x in outputs}


class _Ranges:
    """Interval arithmetic on the formula graph. What it does not know can take any value."""

    def __init__(self, inputs: Inputs, parameters: Parameters) -> None:
        is_fixed = parameters.phase == 0
        self._at_bounds = [
            Evaluator.of({**inputs.arrays, VALUES: np.where(is_fixed, parameters.start, bound)})
            for bound in (parameters.lower, parameters.upper)
        ]
        self.ends = cache(self._ends)
        self.greatest_ratio = cache(self._greatest_ratio)

    def support(self, node: Node) -> Support:
        with np.errstate(all="ignore"):
            low, high = self.ends(node)
        scale: Scale = "logit" if (low, high) == _SHARE else "log" if low >= 0 else "linear"
        return Support(scale, low, high)

    def _ends(self, node: Node) -> Ends:
        if isinstance(node, State):
            return _SHARE if node.result == "H" else _NOT_NEGATIVE
        if isinstance(node, Earlier):
            return _hull(0.0, *self.ends(node.source))
        if node.reads == Reads.NOTHING:
            return _hull(self._at_bounds[0](node).values)
        if not isinstance(node, Applied):
            return _ANY
        match node.operation.key:
            case ("pick",):
                return _hull(*(value(node).values for value in self._at_bounds))
            case ("at equilibrium", _, Node() as read):
                return self.ends(read)
            case (name, *_) if name in _KNOWN:
                return _KNOWN[name]
        return self._of_operation(node)

    def _of_operation(self, node: Applied) -> Ends:
        name = node.operation.key[0]
        ends = np.array([self.ends(x) for x in node.arguments])
        first, last = ends[0], ends[-1]
        is_positive = bool((ends >= 0).all())
        match name:
            case "+":
                return _hull(first + last)
            case "-":
                low, high = _hull(first - last[::-1])
                is_remainder = self.greatest_ratio(*node.arguments[::-1]) <= 1
                return max(low, 0.0) if is_remainder else low, high
            case "negative":
                return _hull(-first)
            case "*":
                return _product(first, last)
            case "/" if last[0] >= 0:
                low, high = _product(first, 1 / np.abs(last))
                return low, min(high, self.greatest_ratio(*node.arguments))
            case "exp":
                return _hull(np.exp(first))
            case "min":
                return _hull(ends.min(axis=0))
            case "max":
                return _hull(ends.max(axis=0))
            case "where":
                return _hull(ends[1:])
            case "sum":
                return _hull(first * math.prod(_summed(node).values()))
            case "^" if first[0] >= 0:
                return _NOT_NEGATIVE
        if name in _SELECTING:
            return _hull(ends)
        return _NOT_NEGATIVE if is_positive and name in (*_ADDING, *_KEEPING_SIGN) else _ANY

    def _greatest_ratio(self, part: Node, whole: Node) -> float:
        """A bound on part / whole in any cell: 1 for a catch over that catch plus survivors."""
        if min(self.ends(part)[0], self.ends(whole)[0]) < 0:
            return math.inf
        if part == whole:
            return 1.0
        bounds = [math.inf]
        if _are_alike(part, whole):
            ratios = list(map(self.greatest_ratio, part.arguments, whole.arguments))
            bounds.append(math.prod(ratios) if _name(part) == "*" else max(ratios))
        if _name(whole) in ("+", "sum") and all(self.ends(x)[0] >= 0 for x in whole.arguments):
            bounds += [self.greatest_ratio(part, term) for term in whole.arguments]
        if _name(part) == "*":
            pairs = zip(part.arguments, part.arguments[::-1], strict=True)
            bounds += [self.ends(x)[1] * self.greatest_ratio(other, whole) for x, other in pairs]
        return float(np.nanmin(bounds))


def _name(node: Node) -> object:
    return node.operation.key[0] if isinstance(node, Applied) else None


def _summed(node: Node) -> dict[str, int]:
    """The size of each axis that a sum adds along."""
    return {axis: n for axis, n in node.arguments[0].shape.items() if axis not in node.shape}


def _are_alike(part: Node, whole: Node) -> bool:
    """Whether they come of one operation, whose result rises with each of its arguments."""
    if not (isinstance(part, Applied) and isinstance(whole, Applied)):
        return False
    if _name(part) == _name(whole) == "sum":
        return _summed(part).keys() <= _summed(whole).keys()
    is_rising = _name(part) in ("*", *_ADDING, *_SELECTING)
    return is_rising and part.operation.key == whole.operation.key


def _hull(*arrays: object) -> Ends:
    """The least and the greatest of some values, less any that are missing."""
    values = np.concatenate([np.ravel(np.asarray(x, float)) for x in arrays])
    values = values[~np.isnan(values)]
    return (float(values.min()), float(values.max())) if values.size else _ANY


def _product(first: np.ndarray, second: np.ndarray) -> Ends:
    """Zero times an infinite end is zero, since no value is infinite."""
    products = np.outer(first, second)
    return _hull(np.where(np.isnan(products), 0.0, products))
