"""Natural deaths and fishing, acting together through a step (Baranov 1918)."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp

from ispm.dynamics import catch_equation
from ispm.dynamics.catch_equation import CatchEquation, Root, by_area, survivals
from ispm.dynamics.event import STATIC, EventMap, Value
from ispm.dynamics.fishing import Fleet, fleet_results
from ispm.fields.field import Field, total
from ispm.fields.graph import Node


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Mortality:
    """A mortality event. Z is `natural` plus each fleet's F times its `dead`.

    Attributes:
        natural: Natural mortality over this step.
        shares: Splits the stock along a mixture axis, whose parts have their own rates.
        limit: The F above which a catch is no longer taken in full.
        landable: The first bin that fleets driven by catch can land, and the one after the last.
    """

    natural: Node
    fleets: tuple[Fleet, ...]
    shares: Node | None
    limit: Node
    landable: tuple[int, int] = field(metadata=STATIC)

    @property
    def catch_driven(self) -> list[Fleet]:
        return [fleet for fleet in self.fleets if fleet.weight is not None]

    def linearise(self, value: Value, numbers: Field, root: Root | None = None) -> EventMap:
        shares = None if self.shares is None else value(self.shares)
        parts = numbers if shares is None else numbers * shares
        rate_driven = [fleet for fleet in self.fleets if fleet.weight is None]
        catch_driven = self.catch_driven
        rates = {fleet.position: value(fleet.driver) for fleet in rate_driven}
        shortfalls = {}
        log_f = []
        z = total([value(self.natural), *(rates[f.position] * f.dead(value) for f in rate_driven)])
        if catch_driven:
            equation = self._equation(value, catch_driven, parts, z)
            log_f = catch_equation.solve(equation, root)
            for fleet, rate, shortfall in zip(
                catch_driven, equation.rates(log_f), equation.shortfall(log_f), strict=True
            ):
                rates[fleet.position] = rate
                shortfalls[fleet.position] = by_area(shortfall)
            z = z + total(rates[fleet.position] * fleet.dead(value) for fleet in catch_driven)

        survival, mean_survival = survivals(z)
        if shares is not None:
            survival = (survival * shares).sum(set(parts.axes) - set(numbers.axes))
        exposed = parts * mean_survival
        results = {
            "Z": lambda _: z,
            "natural_deaths": lambda _: exposed * value(self.natural),
            **fleet_results(value, self.fleets, rates, shortfalls, exposed),
        }
        return EventMap(
            lambda x: x * survival, lambda x: x * survival, results=results, log_f=log_f
        )

    def _equation(
        self, value: Value, fleets: list[Fleet], numbers: Field, base: Field
    ) -> CatchEquation:
        """The catch equation of the fleets that are driven by catch, over the bins they land."""
        areas = {axis: size for axis, size in numbers.sizes.items() if axis == "area"}
        bins = slice(*self.landable)
        numbers = numbers.take("length", bins)
        base = base.take("length", bins)

        def landable(node: Node) -> Field:
            return value(node).take("length", bins)

        dead = [fleet.dead(landable) for fleet in fleets]
        # Cells that share their rates are added up first, which shortens every iteration.
        uniform_axes = set(numbers.axes) - {"area"} - {a for x in (base, *dead) for a in x.axes}
        available = [
            (numbers * (landable(fleet.weight) * fleet.landed(landable))).sum(uniform_axes)
            for fleet in fleets
            if fleet.weight is not None
        ]
        catch = [jnp.asarray(value(fleet.driver).expand(areas).values) for fleet in fleets]
        return CatchEquation(base, dead, available, catch, jnp.asarray(value(self.limit).values))
