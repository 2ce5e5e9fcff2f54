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
    """A harvest event. Survival is 1 - H, where H adds up each fleet's rate times its `dead`.

    Attributes:
        limit: The H above which an area's rates are all scaled down, to keep it below 1.
    """

    fleets: tuple[Fleet, ...]
    limit: Node

    def linearise(self, value: Value, numbers: Field) -> EventMap:
        requested = {fleet.position: _rate(fleet, value, numbers) for fleet in self.fleets}
        total_rate = total(requested[fleet.position] * fleet.dead(value) for fleet in self.fleets)
        within_area = tuple(i for i, axis in enumerate(total_rate.axes) if axis != "area")
        highest = Field(
            jnp.max(total_rate.values, within_area), ("area",) if "area" in total_rate.axes else ()
        )
        scale = combine(_limiting_factor, highest, value(self.limit))
        rates = {position: rate * scale for position, rate in requested.items()}
        shortfalls = {
            position: combine(lambda x, a: jnp.where(x > 0, -jnp.log(a), 0.0), rate, scale)
            for position, rate in requested.items()
        }
        harvested = total_rate * scale
        survival = 1 - harvested
        results = {
            "H": lambda _: harvested,
            **fleet_results(value, self.fleets, rates, shortfalls, numbers),
        }
        return EventMap(lambda x: x * survival, lambda x: x * survival, results=results)


def _rate(fleet: Fleet, value: Value, numbers: Field) -> Field:
    """A fleet's harvest rate: its driver, or its catch over the biomass that it can land."""
    if fleet.weight is None:
        return value(fleet.driver)
    landable = numbers * (value(fleet.weight) * fleet.landed(value))
    available = landable.sum(set(landable.axes) - {"area"})
    return combine(
        lambda catch, x: catch / (x + 1e-30 * jnp.where(catch > 0, catch, 1.0)),
        value(fleet.driver),
        available,
    )


def _limiting_factor(highest: Array, limit: Array) -> Array:
    """The factor that bends H smoothly towards 1 once it passes the limit; until then, 1."""
    excess = jnp.maximum(highest - limit, 0.0)
    return (limit + (1 - limit) * excess / (1 - limit + excess)) / (limit + excess)
