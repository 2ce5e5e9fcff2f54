"""Animals move between length bins."""

from dataclasses import dataclass
from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Float

from ispm.dynamics.event import Outcome, Value
from ispm.fields.field import Field
from ispm.fields.graph import Node
from ispm.numerics.arrays import Values, namespace, special


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Growth:
    """Applies a transition `matrix` from `length` to `to_length`."""

    matrix: Node

    def happen(self, value: Value, numbers: Field) -> Outcome:
        matrix = value(self.matrix)
        return Outcome(lambda x: grow(x, matrix), lambda x: grow(x, matrix))


def grow(numbers: Field, matrix: Field) -> Field:
    """Move animals between length bins; none die or change area."""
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


def growth_matrix(
    edges: Float[ArrayLike, " edge"],
    increment: Values,
    sd: Values,
    moult: Values = 1.0,
    *,
    distribution: Literal["normal", "gamma"] = "normal",
    shrink: bool = False,
) -> Float[ArrayLike, "*batch bin bin"]:
    """Probability of going from each length bin (row) to each bin (column).

    An animal at the midpoint of its bin moults with probability `moult`, and then grows by a
    random increment (Punt, Huang and Maunder 2013). The last bin is a plus group, and rows sum
    to one by construction.

    Args:
        edges: Increasing bin edges.
        increment: Mean increment, in the unit of the edges; the last dimension is the bin.
        sd: Standard deviation of the increment, likewise; positive.
        moult: Probability of moulting, likewise.
        distribution: Of the increment. Under a gamma, a mean of zero or less is no growth.
        shrink: Whether animals may go to a lower bin. If not, those that would stay put.
    """
    xp, functions = namespace(edges, increment, sd, moult), special(edges, increment, sd, moult)
    bounds: Values = xp.asarray(edges)
    bins = len(bounds) - 1
    shape = xp.broadcast_shapes(xp.shape(increment), xp.shape(sd), xp.shape(moult), (bins,))
    mean, spread, share = (xp.broadcast_to(x, shape)[..., None] for x in (increment, sd, moult))
    # Outer edges are left out so that no tail is lost.
    reach = bounds[None, 1:-1] - (bounds[:-1, None] + bounds[1:, None]) / 2
    reach = xp.reshape(reach, (1,) * (len(shape) - 1) + reach.shape)
    if distribution == "gamma":
        rate = xp.where(mean > 0, mean, 1.0) / spread**2
        below = functions.gammainc((rate * spread) ** 2, rate * xp.abs(reach))
        below = xp.where(reach > 0, xp.where(mean > 0, below, 1.0), 0.0)
    else:
        below = functions.ndtr((reach - mean) / spread)
        below = below if shrink else xp.where(reach > 0, below, 0.0)
    below = share * below + (1 - share) * xp.where(reach > 0, 1.0, 0.0)
    return xp.diff(below, axis=-1, prepend=0.0, append=1.0)  # type: ignore[no-any-return]


def von_bertalanffy(length: Values, l_inf: Values, k: Values) -> Values:
    """Mean increment `(l_inf - length) * (1 - exp(-k))` (Fabens 1965); k is per growth event."""
    return (length - l_inf) * namespace(k).expm1(-k)
