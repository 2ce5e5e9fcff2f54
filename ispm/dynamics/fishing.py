"""A fleet, and what becomes of the animals that it meets."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import jax

from ispm.dynamics.event import STATIC, Value
from ispm.fields.field import ZERO, Field, combine
from ispm.fields.graph import Node


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Fleet:
    """A fleet that fishes in this step.

    Attributes:
        driver: The catch to take if `weight` is given, otherwise the rate of fishing.
        weight: What each landed animal counts towards the catch.
        selectivity: Rate of capture, per unit of the rate of fishing; it includes `relative_F`.
        retention: Share of captured animals that is landed.
        discard_mortality: Share of the others that dies.
    """

    position: int = field(metadata=STATIC)
    driver: Node
    weight: Node | None
    selectivity: Node
    retention: Node
    discard_mortality: Node

    def landed(self, value: Value) -> Field:
        """The rate of landing, per unit of the rate of fishing."""
        return value(self.selectivity) * value(self.retention)

    def discarded(self, value: Value) -> Field:
        """The rate of discarding, whether or not the animals survive it, per unit of fishing."""
        return value(self.selectivity) * (1 - value(self.retention))

    def discard_deaths(self, value: Value) -> Field:
        """The rate of death among discards, per unit of the rate of fishing."""
        return self.discarded(value) * value(self.discard_mortality)

    def dead(self, value: Value) -> Field:
        """The rate of all deaths from fishing, landed or discarded, per unit of fishing."""
        retained = value(self.retention)
        return value(self.selectivity) * (retained + (1 - retained) * value(self.discard_mortality))


def fleet_results(
    value: Value,
    fleets: Sequence[Fleet],
    rates: Mapping[int, Field],
    shortfalls: Mapping[int, Field],
    exposed: Field,
) -> dict[str, Callable[[int], Field]]:
    """What each fleet takes, given its rate and the numbers exposed to it on average."""
    by_position = {fleet.position: fleet for fleet in fleets}

    def taken(share: Callable[[Fleet, Value], Field]) -> Callable[[int], Field]:
        return lambda f: exposed * (rates[f] * share(by_position[f], value)) if f in rates else ZERO

    def where_fishing(f: int) -> Field:
        return exposed * combine(lambda x: 1.0 * (x > 0), rates[f]) if f in rates else ZERO

    return {
        "exposed": where_fishing,
        "F": lambda f: rates.get(f, ZERO),
        "shortfall": lambda f: shortfalls.get(f, ZERO),
        "landed": taken(Fleet.landed),
        "discarded": taken(Fleet.discarded),
        "discard_deaths": taken(Fleet.discard_deaths),
    }
