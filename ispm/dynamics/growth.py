"""Animals move between length bins."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np

from ispm.dynamics.event import EventMap, Value
from ispm.dynamics.increments import increment_distribution
from ispm.dynamics.shapes import ByBin, Edges, TransitionMatrix
from ispm.dynamics.transition import Transition, change_states
from ispm.fields.field import Field
from ispm.fields.graph import Applied, Constant, Node, Operation, number
from ispm.fields.operations import calculate, product
from ispm.numerics.arrays import Values, namespace, special

_ROUNDING = 1e-12
_SERIES_BELOW = 1e-3


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Growth:
    """Applies a transition `matrix` from `length` to `to_length` to the animals that moult.

    Attributes:
        moult: The probability of moulting; None if the matrix applies to all.
        moulted, not_moulted: The changes of state of those that did, once grown, and did not.
    """

    matrix: Node
    moult: Node | None = None
    moulted: tuple[Transition, ...] = ()
    not_moulted: tuple[Transition, ...] = ()

    def linearise(self, value: Value, numbers: Field) -> EventMap:
        matrix = value(self.matrix)
        grown = grow if self.matrix.reads else _grow_by_data

        def apply(x: Field) -> Field:
            moulting = x if self.moult is None else x * value(self.moult)
            moulted = change_states(self.moulted, value, grown(moulting, matrix))
            if self.moult is None:
                return moulted
            return moulted + change_states(self.not_moulted, value, x - moulting)

        mixes = frozenset(change.axis for change in (*self.moulted, *self.not_moulted))
        return EventMap(apply, apply, mixes=mixes)


def _grow_by_data(numbers: Field, matrix: Field) -> Field:
    """`grow` with an adjoint of its own, which has no derivative by the matrix.

    XLA is five times slower with a matrix that it must transpose as it goes, so the adjoint is
    given a transposed copy. A linear solve is JAX's one way to say so that can also be batched.
    """
    swapped = matrix.rename(length="to_length", to_length="length")
    swapped = Field(jax.lax.optimization_barrier(swapped.values), swapped.axes)

    def by(transition: Field) -> Callable[[object, Values], Values]:
        return lambda _, x: grow(Field(x, numbers.axes), transition).values

    grown = jax.lax.custom_linear_solve(lambda x: x, numbers.values, by(matrix), by(swapped))
    return Field(grown, numbers.axes)


def grow(numbers: Field, matrix: Field) -> Field:
    """The numbers after they move between length bins; none die or change area."""
    bins = numbers.sizes["length"]
    matrix = matrix.expand({"length": bins, "to_length": bins})
    index = {axis: i for i, axis in enumerate((*numbers.axes, "to_length"))}
    grown = jnp.einsum(
        numbers.values,
        [index[axis] for axis in numbers.axes],
        matrix.values,
        [index[axis] for axis in matrix.axes],
        [index["to_length" if axis == "length" else axis] for axis in numbers.axes],
    )
    return Field(grown, numbers.axes)


def with_moult(matrix: Node, moult: Node | None, bins: int) -> Node:
    """The matrix for all animals, given that for those that moult: the rest stay in their bin."""
    if moult is None:
        return matrix
    same_bin = Constant(Field(np.eye(bins), ("length", "to_length")))
    staying = product(calculate("-", number(1), moult), same_bin)
    return calculate("+", product(moult, matrix), staying)


def after_moults(matrix: Node, most: int) -> Node:
    """A growth matrix applied once, twice and so on, along the axis `moults`."""
    bins = {axis: matrix.shape[axis] for axis in ("length", "to_length")}

    def powers(once: Field) -> Field:
        once = once.expand(bins)
        products = list(accumulate([once.values] * most, operator.matmul))
        return Field.of(namespace(once.values).stack(products), ("moults", *once.axes))

    return Applied(
        Operation(("powers", most), powers, frozenset(bins), adds={"moults": most}), matrix
    )


def growth_matrix(
    edges: Edges,
    increment: ByBin,
    sd: ByBin,
    moult: ByBin = 1.0,
    *,
    distribution: Literal["normal", "gamma"] = "normal",
    shrink: bool = False,
    within_bin: Literal["midpoint", "uniform"] = "midpoint",
) -> TransitionMatrix:
    """Probability of going from each length bin (row) to each bin (column).

    An animal moults with probability `moult`, and then grows by a random increment (Punt, Huang
    and Maunder 2013). The last bin is a plus group, and rows sum to one by construction.

    Args:
        edges: Increasing bin edges.
        increment: Mean increment, in the unit of the edges; the last dimension is the bin.
        sd: Standard deviation of the increment, likewise; positive.
        moult: Probability of moulting, likewise.
        distribution: Of the increment. Under a gamma, a mean of zero or less is no growth.
        shrink: Whether animals may go to a lower bin. If not, those that would stay put. A gamma
            has no negative values, so with `shrink` it is the distribution of the new length.
        within_bin: Where in their bin animals start. From the midpoint, an increment is in
            effect rounded to whole bins. A uniform start keeps its mean, on bins of equal width.
    """
    xp = namespace(edges, increment, sd, moult)
    bounds: Values = xp.asarray(edges)
    bins = len(bounds) - 1
    shape = xp.broadcast_shapes(xp.shape(increment), xp.shape(sd), xp.shape(moult), (bins,))
    mean, spread, moulting = (xp.broadcast_to(x, shape)[..., None] for x in (increment, sd, moult))
    by_row = (1,) * (len(shape) - 1) + (bins, 1)
    midpoint = xp.reshape((bounds[:-1] + bounds[1:]) / 2, by_row)
    # The increment that reaches each edge. Outer edges are left out so that no tail is lost.
    reach = xp.reshape(bounds[1:-1], (1,) * len(shape) + (bins - 1,)) - midpoint
    growth = increment_distribution(midpoint, mean, spread, distribution, shrink)
    if within_bin == "uniform":
        below = growth.cdf_from_uniform(reach, xp.reshape(xp.diff(bounds), by_row))
    else:
        below = growth.cdf(reach)
    if not shrink:
        below = xp.where(reach > 0, below, 0.0)
    below = moulting * below + (1 - moulting) * xp.where(reach > 0, 1.0, 0.0)
    matrix = xp.diff(below, axis=-1, prepend=0.0, append=1.0)
    if within_bin == "uniform":
        # Larger negative values come of a negative sd, and are left for the range check to find.
        matrix = xp.where((matrix < 0) & (matrix > -_ROUNDING), 0.0, matrix)
    return matrix


def von_bertalanffy(length: Values, l_inf: Values, k: Values) -> Values:
    """Mean increment `(l_inf - length) * (1 - exp(-k))` (Fabens 1965); k is per growth event."""
    return (length - l_inf) * namespace(k).expm1(-k)


def schnute(
    length: Values,
    l1: Values,
    l2: Values,
    increment1: Values,
    increment2: Values,
    shape: Values,
    time: Values = 1.0,
) -> Values:
    """Mean increment in some time, on Schnute's curve in the form of Francis (1995).

    `length^shape` follows a von Bertalanffy curve, so a shape of 1 is that curve, and 0 is
    Gompertz's. There need be no asymptote: increments may also grow with length.

    Args:
        l1: A length.
        l2: Another length.
        increment1: The mean increment from `l1` in a time of 1.
        increment2: Likewise from `l2`.
    """
    xp = namespace(length, l1, l2, increment1, increment2, shape, time)

    def power(x: Values) -> Values:
        """The Box-Cox transform of x / l1, which is 0 at l1, and a logarithm at a shape of 0."""
        log = xp.log(x / l1)
        return log * _expm1_over_x(shape * log)

    # On that scale, one unit of time takes u to gain + rho * u.
    gain = power(l1 + increment1)
    log_rho = xp.log((power(l2 + increment2) - gain) / power(l2))
    periods = time * _expm1_over_x(time * log_rho) / _expm1_over_x(log_rho)
    grown = power(length) * xp.exp(time * log_rho) + gain * periods
    return l1 * xp.exp(grown * _log1p_over_x(shape * grown)) - length


def _expm1_over_x(x: Values) -> Values:
    """`(exp(x) - 1) / x`, by its series near 0, where the quotient's derivatives are lost."""
    xp = namespace(x)
    is_small = xp.abs(x) < _SERIES_BELOW
    far = xp.where(is_small, 1.0, x)
    return xp.where(
        is_small, 1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x / 120))), xp.expm1(far) / far
    )


def _log1p_over_x(x: Values) -> Values:
    """`ln(1 + x) / x`, likewise."""
    xp = namespace(x)
    is_small = xp.abs(x) < _SERIES_BELOW
    far = xp.where(is_small, 1.0, x)
    return xp.where(
        is_small, 1 - x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x / 5))), xp.log1p(far) / far
    )


def logistic_growth(
    length: Values, maximum: Values, inflection: Values, scale: Values, *, times: int = 1
) -> Values:
    """Mean increment `maximum / (1 + exp((length - inflection) / scale))`.

    It is applied `times` times, each from the length then reached, as when monthly increments
    make up a moult (de Lestang et al. 2012, Eq 5.5.2).
    """
    expit = special(length, maximum, inflection, scale).expit
    grown = length
    for _ in range(times):
        grown = grown + maximum * expit((inflection - grown) / scale)
    return grown - length


def inverse_logistic_growth(
    length: Values, maximum: Values, l50: Values, l95: Values, *, times: int = 1
) -> Values:
    """Mean increment that is half its maximum at l50, and a twentieth at l95.

    It is `logistic_growth`, with the parameters of Haddon et al. (2008).
    """
    return logistic_growth(length, maximum, l50, (l95 - l50) / math.log(19), times=times)
