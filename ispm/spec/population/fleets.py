"""Build the fleets that fish in an event."""

from collections.abc import Collection, Mapping, Sequence

import jax
import numpy as np

from ispm.dynamics.fishing import Fleet
from ispm.errors import InputError
from ispm.fields.graph import Evaluator, Node, number
from ispm.fields.operations import product
from ispm.fields.precompute import support
from ispm.fields.specialise import at
from ispm.spec.document import schema
from ispm.spec.population.event_inputs import EventInputs
from ispm.spec.resolve import ranges
from ispm.spec.resolve.inputs import as_slice
from ispm.spec.resolve.scope import BuildContext, Scope

_CURVES = {
    "selectivity": ranges.NOT_NEGATIVE,
    "retention": ranges.SHARE,
    "high_grading": ranges.SHARE,
    "discard_mortality": ranges.SHARE,
}
_RATES = {"mortality": "F", "harvest": "harvest_rate"}
_BY_AREA = ("year", "step", "area")


def build_fleets(
    rates: EventInputs,
    event: str,
    steps: Sequence[int],
    axes: Collection[str],
    driving: Mapping[str, tuple[str, schema.Driving]],
) -> dict[int, tuple[Fleet, ...]]:
    """The fleets that fish in each step. One is left out of the steps where it never does."""
    context = rates.context
    by_step: dict[int, tuple[Fleet, ...]] = dict.fromkeys(steps, ())
    drivers: dict[Node, str] = {}
    for position, name in enumerate(context.spec.fleets):
        if context.event_of(name) != event:
            continue
        builder = _FleetBuilder(rates, name, position, steps)
        builder.check_curves(axes)
        if name not in driving:
            continue
        key, how = driving[name]
        driver = builder.driver(key, how)
        is_amount = how.driven_by not in _RATES.values()
        if is_amount and driver.shape and drivers.setdefault(driver, name) != name:
            raise context.error(
                key,
                f"it has the very same {how.driven_by} as '{drivers[driver]}', which would count "
                "it twice.",
                "Give the table a 'fleet' column, or give each fleet its own 'driver'.",
                code="duplicate",
            )
        fleet = builder.fleet(driver, how, axes)
        for step in builder.active_steps(driver):
            by_step[step] += (jax.tree.map(lambda node, s=step: at(node, "step", s), fleet),)
    return by_step


def capture_rate(scope: Scope, fleet: str) -> Node:
    """A fleet's rate of capture per unit of its F: its selectivity, times any `relative_F`."""
    selectivity, relative = (scope.fleet_curve(fleet, x) for x in ("selectivity", "relative_F"))
    return selectivity if relative == number(1) else product(selectivity, relative)


def landable_bins(rates: EventInputs, fleets: Sequence[Fleet]) -> tuple[int, int]:
    """The stretch of bins outside which the data show that no fleet driven by catch lands any."""
    bins = rates.axes.size("length")
    arrays = rates.context.inputs.arrays
    landable = np.zeros(bins, bool)
    for fleet in fleets:
        if fleet.weight is not None:
            landable |= support(product(fleet.selectivity, fleet.retention), arrays, "length", bins)
    positions = np.flatnonzero(landable)
    return (int(positions[0]), int(positions[-1]) + 1) if positions.size else (0, bins)


class _FleetBuilder:
    def __init__(self, rates: EventInputs, name: str, position: int, steps: Sequence[int]) -> None:
        self.rates = rates
        self.scope = rates.scope
        self.context = rates.context
        self.name = name
        self.position = position
        self.key = f"fleets.{name}"
        self.declared = self.context.spec.fleets[name]
        self.steps = list(steps)
        if self.declared.steps is not None:
            self.steps = self.context.steps(self.declared.steps, f"{self.key}.steps")
            if not set(self.steps) <= set(steps):
                raise self.context.error(
                    f"{self.key}.steps", "list only steps of the fleet's event."
                )

    def note(
        self, key: str, what: str, node: Node, axes: Collection[str], allowed: ranges.Range
    ) -> Node:
        self.rates.check_axes(key, node, axes)
        self.rates.limit(key, what, node, allowed, self.steps, {"fleet": self.position})
        return node

    def check_curves(self, axes: Collection[str]) -> None:
        for curve, allowed in _CURVES.items():
            if (value := getattr(self.declared, curve)) is not None:
                node = self.scope.fleet_key(self.name, curve, value)
                self.note(
                    f"{self.key}.{curve}", f"'{curve}'", node, ["year", "step", *axes], allowed
                )
        if self.declared.relative_F is not None:
            node = self.scope.fleet_key(self.name, "relative_F", self.declared.relative_F)
            by = ["year", "step", *(axis for axis in axes if axis != "length")]
            self.note(f"{self.key}.relative_F", "'relative_F'", node, by, ranges.NOT_NEGATIVE)

    def driver(self, key: str, how: schema.Driving) -> Node:
        kind = str(how.driven_by)
        event = self.context.event_of(self.name)
        rate = _RATES[self.context.spec.events[event].kind]
        if kind in _RATES.values() and kind != rate:
            raise self.context.error(
                f"{key}.driven_by",
                f"the rate of fishing in the event '{event}' is '{rate}'.",
                "Use that, or fish in an event of the other kind: 'F' goes with mortality, "
                "'harvest_rate' with harvest.",
            )
        key = f"{key}.driver"
        value = kind if how.driver is None else how.driver
        node = self.scope.resolve(value, key, event)
        node = at(node, "fleet", self.position)
        if by := [axis for axis in ("sex", *self.rates.axes.further_stock) if axis in node.shape]:
            raise self.context.error(
                key,
                f"the {kind} varies by {by[0]}, but a fleet has one in each step and area.",
                f"Add it up with sum(), or select one {by[0]}. To fish each {by[0]} at its own "
                f"rate, give {self.key}.relative_F, or make each a fleet.",
            )
        self.note(key, f"the {kind}", node, _BY_AREA, ranges.NOT_NEGATIVE)
        if kind != rate and isinstance(value, str):
            self.refuse_repeating(key, kind, node)
            self.rates.drivers += [at(node, "step", step) for step in self.steps]
        return node

    def refuse_repeating(self, key: str, kind: str, node: Node) -> None:
        """An amount that is not by area and step would be taken again in each of them."""
        for axis, count in (("area", self.rates.axes.size("area")), ("step", len(self.steps))):
            if count > 1 and axis not in node.shape:
                raise self.context.error(
                    key,
                    f"the {kind} is not by {axis}, so all of it would be taken in every {axis}.",
                    f"Give its table a column '{axis}', or multiply it by shares by {axis}.",
                )
        piece = as_slice(node)
        if column := piece and self.context.inputs.columns.get(piece[0]):
            keyed = self.context.inputs.tables[column.table].keyed
            for row, cells in keyed.cells.items():
                if spanned := [axis for axis in ("area", "step") if len(cells.get(axis, ())) > 1]:
                    raise InputError(
                        f"its {kind} spans more than one {spanned[0]}, and would be taken in each.",
                        f"Give a row for each {spanned[0]}.",
                        place=keyed.sheet.place(row),
                    )

    def fleet(self, driver: Node, how: schema.Driving, axes: Collection[str]) -> Fleet:
        declared = self.declared
        weight: Node | None = None
        if how.driven_by == "effort":
            value = "catchability" if declared.catchability is None else declared.catchability
            catchability = self.scope.fleet_key(self.name, "catchability", value)
            key = f"{self.key}.catchability"
            self.note(key, "'catchability'", catchability, _BY_AREA, ranges.NOT_NEGATIVE)
            driver = product(catchability, driver)
        elif how.driven_by == "catch" and declared.catch_in == "numbers":
            weight = number(1)
        elif how.driven_by == "catch":
            weight = self.scope.fleet_key(self.name, "catch_in", "weight")
            key = f"{self.key}.catch_in"
            self.note(key, "the weight", weight, ["year", "step", *axes], ranges.NOT_NEGATIVE)
        curves = (self.scope.fleet_curve(self.name, c) for c in ("retention", "discard_mortality"))
        return Fleet(self.position, driver, weight, capture_rate(self.scope, self.name), *curves)

    def active_steps(self, driver: Node) -> list[int]:
        if driver.reads:
            return self.steps
        value = Evaluator.of(self.context.inputs.arrays)
        with np.errstate(all="ignore"):
            return [s for s in self.steps if np.any(value(at(driver, "step", s)).values != 0)]


def is_catch_in_weight(context: BuildContext) -> bool:
    """Whether the fleets' catches are added up in weight, rather than in numbers."""
    fishing = (fleet for fleet in context.spec.fleets.values() if fleet.driven_by)
    return context.defines("weight") and any(fleet.catch_in == "weight" for fleet in fishing)


def catch_weight(scope: Scope, fleet: str) -> Node:
    """What an animal adds to a fleet's catch: its weight, or 1 if catches are in numbers."""
    if not is_catch_in_weight(scope.context):
        return number(1)
    return scope.fleet_key(fleet, "catch_in", "weight")
