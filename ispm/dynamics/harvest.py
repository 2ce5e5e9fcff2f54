"""Fishing in an instant: each fleet takes a share of the animals (Punt and Kennedy 1997)."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from ispm.dynamics.event import EventMap, Value
from ispm.dynamics.fishing import Fleet, fleet_results
from ispm.fields.field import Field, combine, total
from ispm.fields.graph import Node


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Harvest:
    """Survival is 1 - H, where H adds up each fleet's rate times its `dead`.

    Attributes:
        limit: The H above which an area's rates are all scaled down, to keep it below 1.
    """

    fleets: tuple[Fleet, ...]
    limit: Node

    def linearise(self, value: Value, numbers: Field) -> EventMap:
        asked = {fleet.position: _rate(fleet, value, numbers) for fleet in self.fleets}
        whole = total(asked[fleet.position] * fleet.dead(value) for fleet in self.fleets)
        others = tuple(i for i, axis in enumerate(whole.axes) if axis != "area")
        highest = Field(jnp.max(whole.values, others), ("area",) if "area" in whole.axes else ())
        allowed = combine(_allowed, highest, value(self.limit))
        rates = {position: rate * allowed for position, rate in asked.items()}
        shortfalls = {
            position: combine(lambda x, a: jnp.where(x > 0, -jnp.log(a), 0.0), rate, allowed)
            for position, rate in asked.items()
        }
        harvested = whole * allowed
        survival = 1 - harvested
        results = {
            "H": lambda _: harvested,
            **fleet_results(value, self.fleets, rates, shortfalls, numbers),
        }
        return EventMap(lambda x: x * survival, lambda x: x * survival, results=results)


def _rate(fleet: Fleet, value: Value, numbers: Field) -> Field:
    if fleet.weight is None:
        return value(fleet.driver)
    landable = numbers * (value(fleet.weight) * fleet.landed(value))
    available = landable.sum(set(landable.axes) - {"area"})
    return combine(
        lambda catch, x: catch / (x + 1e-30 * jnp.where(catch > 0, catch, 1.0)),
        value(fleet.driver),
        available,
    )


def _allowed(highest: Array, limit: Array) -> Array:
    """The factor that bends H smoothly towards 1 once it passes the limit; until then, 1."""
    excess = jnp.maximum(highest - limit, 0.0)
    return (limit + (1 - limit) * excess / (1 - limit + excess)) / (limit + excess)
