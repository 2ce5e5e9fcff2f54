"""Animals move between areas, along routes that are known when the model is compiled."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from ispm.dynamics.event import STATIC, EventMap, Value
from ispm.fields.field import ZERO, Field
from ispm.fields.graph import Node
from ispm.numerics.arrays import Integers

Route = tuple[int, int]
"""The positions of a source area and of a destination."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Movement:
    """Moves the `share` of the animals in each `area` to each `to_area`.

    Attributes:
        waves: The routes, as positions of source and destination. Those of a wave move at
            once, and an animal may move again in the next wave.
    """

    share: Node
    waves: tuple[tuple[Route, ...], ...] = field(metadata=STATIC)

    def linearise(self, value: Value, numbers: Field) -> EventMap:
        areas = numbers.sizes["area"]
        share = value(self.share).expand({"area": areas, "to_area": areas})
        waves = [_Wave(share, routes, areas) for routes in self.waves]

        def flows(x: Field) -> tuple[Field, Field, Field]:
            arrivals = departures = ZERO
            for wave in waves:
                moving = wave.moving(x)
                arrived = wave.sum_by_area(moving, wave.targets)
                left = wave.sum_by_area(moving, wave.sources)
                x = x + arrived - left
                arrivals = arrivals + arrived
                departures = departures + left
            return x, arrivals, departures

        def stay(x: Field) -> Field:
            for wave in waves:
                x = x * (1 - wave.sum_by_area(wave.share, wave.sources))
            return x

        results = {
            "arrivals": lambda _: flows(numbers)[1],
            "departures": lambda _: flows(numbers)[2],
        }
        return EventMap(lambda x: flows(x)[0], stay, results=results)


class _Wave:
    """Routes that move at once. Its fields hold routes where others hold areas."""

    def __init__(self, share: Field, routes: tuple[Route, ...], areas: int) -> None:
        self.sources, self.targets = (np.array(ends) for ends in zip(*routes, strict=True))
        self.areas = areas
        index = (slice(None),) * share.axes.index("area") + (self.sources, self.targets)
        self.share = Field(share.values[index], tuple(a for a in share.axes if a != "to_area"))

    def moving(self, numbers: Field) -> Field:
        """The animals that take each route."""
        return numbers.take("area", self.sources) * self.share

    def sum_by_area(self, by_route: Field, ends: Integers) -> Field:
        """Values by route, added up by the area at one of their ends."""
        position = by_route.axes.index("area")
        shape = {**by_route.sizes, "area": self.areas}
        cells = jnp.zeros(tuple(shape.values())).at[(slice(None),) * position + (ends,)]
        distinct = len(set(ends)) == len(ends)
        by_area = cells.add(by_route.values, unique_indices=distinct, mode="promise_in_bounds")
        return Field(by_area, by_route.axes)
