"""Animals change state along an axis of the stock: they mature, change sex or are V-notched."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import jax
import numpy as np

from ispm.dynamics.event import STATIC, EventMap, Value
from ispm.dynamics.plus_groups import pool_into_last_bins
from ispm.fields.field import Field, total
from ispm.fields.graph import Node

_TO = "_to_state"


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Transition:
    """Moves a share of the animals along each route. All routes move at once.

    Attributes:
        routes: The positions along `axis` of each source and its destination.
        shares: For each route, the share of its source that takes it.
        last_bins: Each sex's last bin, if animals that change sex may arrive beyond it.
    """

    axis: str = field(metadata=STATIC)
    routes: tuple[tuple[int, int], ...] = field(metadata=STATIC)
    shares: tuple[Node, ...]
    last_bins: tuple[int, ...] = field(default=(), metadata=STATIC)

    def linearise(self, value: Value, numbers: Field) -> EventMap:
        def apply(x: Field) -> Field:
            return change_states([self], value, x)

        return EventMap(apply, apply, mixes=frozenset({self.axis}))


def change_states(transitions: Sequence[Transition], value: Value, numbers: Field) -> Field:
    """The numbers after some transitions, taken in turn; none die."""
    for transition in transitions:
        axis = transition.axis
        states = np.eye(numbers.sizes[axis])
        flows = (
            value(share) * Field.of(np.outer(states[a], states[b] - states[a]), (axis, _TO))
            for (a, b), share in zip(transition.routes, transition.shares, strict=True)
        )
        # One product with a matrix reads the stock once. Slices of it are slow to compile.
        matrix = total([Field.of(states, (axis, _TO)), *flows])
        numbers = (numbers * matrix).sum([axis]).rename(**{_TO: axis})
        if transition.last_bins:
            numbers = pool_into_last_bins(numbers, transition.last_bins)
    return numbers
