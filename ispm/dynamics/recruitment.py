"""Young animals join the stock."""

from dataclasses import dataclass

import jax

from ispm.dynamics.event import EventMap, Value, unchanged
from ispm.dynamics.shapes import Edges, ForAllBins, LengthShares
from ispm.fields.field import Field
from ispm.fields.graph import Node
from ispm.numerics.arrays import Values, namespace, special


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Recruitment:
    """Adds `recruits`, spread over sex, age and length by `shares`."""

    recruits: Node
    shares: Node

    def linearise(self, value: Value, numbers: Field) -> EventMap:
        added = value(self.recruits) * value(self.shares)
        return EventMap(unchanged, unchanged, added, {"recruited": lambda _: added})


def normal_lengths(edges: Edges, mean: ForAllBins, sd: ForAllBins) -> LengthShares:
    """Share of a normal distribution of lengths in each bin, with its tails in the end bins.

    Args:
        edges: Increasing bin edges.
        mean: Mean length, in the unit of the edges; any last dimension has size one.
        sd: Standard deviation of length, likewise.
    """
    xp = namespace(edges, mean, sd)
    below = special(edges, mean, sd).ndtr((_inner_edges(edges, mean, sd) - mean) / sd)
    return xp.diff(below, axis=-1, prepend=0.0, append=1.0)


def _inner_edges(edges: Values, *arrays: Values) -> Values:
    """The edges between bins, with as many dimensions as these arrays."""
    xp = namespace(edges, *arrays)
    rank = max(1, *(xp.ndim(array) for array in arrays))
    return xp.reshape(edges[1:-1], (1,) * (rank - 1) + (-1,))


def beverton_holt(depletion: Values, steepness: Values) -> Values:
    """Recruits as a share of the unfished: `4 h d / (1 - h + (5 h - 1) d)`.

    Args:
        depletion: d, spawners as a share of the unfished.
        steepness: h, the result at d = 0.2; between 0.2 and 1 (Mace and Doonan 1988).
    """
    return 4 * steepness * depletion / (1 - steepness + (5 * steepness - 1) * depletion)


def ricker(depletion: Values, steepness: Values) -> Values:
    """Recruits as a share of the unfished: `d (5 h)^(1.25 (1 - d))` (Ricker 1954).

    The arguments are those of `beverton_holt`, but the curve has a peak, and h may be over 1.
    """
    xp = namespace(depletion, steepness)
    return depletion * xp.exp(1.25 * xp.log(5 * steepness) * (1 - depletion))
