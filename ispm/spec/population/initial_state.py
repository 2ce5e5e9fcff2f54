"""Build the history, and the equilibria that it starts from or refers to."""

import ast
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

from ispm.dynamics.equilibrium import at_equilibrium, equilibrium
from ispm.dynamics.history import Dynamics
from ispm.dynamics.plus_groups import pooled
from ispm.dynamics.year import Schedule
from ispm.errors import choices
from ispm.fields.graph import Node, Reads
from ispm.fields.specialise import unrolled
from ispm.fields.syntax import FormulaError
from ispm.spec.document import schema
from ispm.spec.document.overrides import DEFINITIONS
from ispm.spec.population.events import build_schedule
from ispm.spec.resolve import ranges
from ispm.spec.resolve.scope import OF_THE_MODEL, BuildContext, Scope

Drivers = Mapping[str, tuple[str, schema.Driving]]


class DynamicsBuilder:
    """A model's dynamics.

    Attributes:
        scope: Resolves formulas during the history.
        limits: What the inputs of all periods must satisfy.
        drivers: The catches and efforts of the history.
        equilibria: The key and the settings of each equilibrium that formulas may read.
    """

    def __init__(
        self, context: BuildContext, scope_of: Callable[[BuildContext], Scope] = Scope
    ) -> None:
        self.context = context
        self.spec = context.spec
        self.stock = context.axes.shape(context.axes.stock)
        self.limits: list[ranges.RangeCheck] = []
        self._built: dict[str, tuple[Scope, Schedule] | None] = {}
        self.equilibria = self._declared()
        context.equilibria = {name: partial(self._read, name) for name in self.equilibria}
        self._check_fleets()
        self._check_events()
        self.scope = scope_of(context)
        schedule, rates = build_schedule(self.scope, self._drivers("fleets", self.spec.fleets))
        self.limits += rates.limits
        self.drivers = rates.drivers
        self.dynamics = Dynamics(
            context.axes.years, tuple(self.stock.items()), schedule, self._start()
        )

    @property
    def in_use(self) -> list[str]:
        """The equilibria that something has read so far."""
        return list(self._built)

    def schedule_of(self, name: str) -> Schedule:
        return self._equilibrium(name)[1]

    def at_equilibrium(self, name: str, node: Node) -> Node:
        return at_equilibrium(self.schedule_of(name), self.stock, unrolled(node))

    def _declared(self) -> dict[str, tuple[str, schema.Equilibrium]]:
        initial = self.spec.initial
        equilibria = {
            "initial": ("initial", initial),
            "unfished": ("initial", schema.Equilibrium(quantities=initial.quantities)),
        }
        for name, declared in self.spec.equilibria.items():
            key = f"equilibria.{name}"
            taken = name in (*self.context.functions, *OF_THE_MODEL) and name != "unfished"
            if taken or not name.isidentifier():
                raise self.context.error(
                    key, "its name is taken, or is not one word.", "Rename it."
                )
            if name == "unfished" and declared.fleets:
                raise self.context.error(
                    f"{key}.fleets", "nothing fishes in it.", "Remove them.", code="conflict"
                )
            equilibria[name] = key, declared
        return equilibria

    def _drivers(self, section: str, fleets: Mapping[str, schema.Driving]) -> Drivers:
        for name, fleet in fleets.items():
            if name not in self.spec.fleets:
                advice = choices(name, self.spec.fleets)
                raise self.context.error(f"{section}.{name}", "it is not a fleet.", advice)
            if fleet.driven_by is None and (fleet.driver is not None or section != "fleets"):
                raise self.context.error(
                    f"{section}.{name}.driven_by",
                    "it is missing.",
                    "Say what the driver is.",
                    code="missing",
                )
        return {n: (f"{section}.{n}", fleet) for n, fleet in fleets.items() if fleet.driven_by}

    def _check_fleets(self) -> None:
        for name, fleet in self.spec.fleets.items():
            ways = {x.fleets.get(name, fleet).driven_by for _, x in self.equilibria.values()}
            for key, needed in (("catchability", "effort"), ("catch_in", "catch")):
                if key in fleet.model_fields_set and needed not in ways:
                    raise self.context.error(
                        f"fleets.{name}.{key}",
                        f"it applies only to a fleet with driven_by = '{needed}'.",
                        "Remove it.",
                        code="conflict",
                    )

    def _check_events(self) -> None:
        for name in self.spec.events:
            if not name.isidentifier() or name in self.context.axes:
                raise self.context.error(
                    f"events.{name}.name",
                    "it should be one word that is not an axis.",
                    "Rename it.",
                )
        if self.context.axes.size("age") > 1 and not self.context.events("ageing"):
            raise self.context.error(
                "events",
                "there is an 'age' axis, but nothing ages.",
                "Add an event of kind 'ageing'.",
                code="conflict",
            )

    def _start(self) -> Node:
        initial = self.spec.initial
        if initial.numbers is None:
            if not self.context.events("recruitment") or not self.context.events("mortality"):
                raise self.context.error(
                    "initial",
                    "an equilibrium needs recruitment and mortality.",
                    "Give 'numbers'.",
                    code="missing",
                )
            return equilibrium(self.schedule_of("initial"), self.stock)
        key = "initial.numbers"
        if initial.fleets or initial.quantities:
            raise self.context.error(
                key,
                "'fleets' and 'quantities' describe an equilibrium.",
                "Remove them, or this.",
                code="conflict",
            )
        node = self.scope.unchanged.resolve(initial.numbers, key)
        if node.reads_stock or not set(node.shape) <= set(self.stock):
            raise self.context.error(
                key, f"it may vary only by {', '.join(self.stock)}.", "Select any other label."
            )
        if node.shape and (
            absent := [a for a, n in self.stock.items() if n > 1 and a not in node.shape]
        ):
            raise self.context.error(
                key,
                f"it is not by {absent[0]}, so every {absent[0]} would get all of it.",
                f"Give it a column '{absent[0]}', or multiply it by shares by {absent[0]}.",
            )
        self.limits.append(ranges.RangeCheck(key, "the number", node, ranges.NOT_NEGATIVE))
        return pooled(node, self.context.axes)

    def _equilibrium(self, name: str) -> tuple[Scope, Schedule]:
        if name not in self._built:
            self._built[name] = None
            self._built[name] = self._build_equilibrium(name)
        if (built := self._built[name]) is None:
            raise FormulaError(
                f"{name}() is needed to find the {name} equilibrium itself.",
                "Give this quantity another meaning there, in "
                f"[{(name if name == 'initial' else f'equilibria.{name}')}.quantities].",
                code="missing",
            )
        return built

    def _build_equilibrium(self, name: str) -> tuple[Scope, Schedule]:
        section, declared = self.equilibria[name]
        rebound = {n: (f"{section}.quantities.{n}", x) for n, x in declared.quantities.items()}
        for quantity, (key, _) in rebound.items():
            if not self.context.defines(quantity):
                known = [n for part in DEFINITIONS for n in getattr(self.spec, part)]
                raise self.context.error(
                    key, "it is not defined.", choices(quantity, known), code="unknown_name"
                )
        scope = Scope(self.context, rebound, is_steady=True)
        schedule, rates = build_schedule(scope, self._drivers(f"{section}.fleets", declared.fleets))
        for limit in rates.limits:
            if not limit.node.reads_stock:
                self.limits.append(limit)
            else:
                node = at_equilibrium(schedule, self.stock, limit.node)
                self.limits.append(replace(limit, node=node, what=f"at equilibrium, {limit.what}"))
        return scope, schedule

    def _read(self, name: str, tree: ast.expr) -> Node:
        if name == "initial" and self.spec.initial.numbers is not None:
            raise FormulaError(
                "it needs the initial equilibrium, but this model is given its numbers.",
                "Leave out initial(), and give lag() and previous() a 'start'.",
                code="missing",
            )
        node = self._equilibrium(name)[0].formula().node(tree)
        if Reads.WHOLE_HISTORY in node.reads:
            raise FormulaError(f"{name}() reads one year, so it cannot work along years.")
        return self.at_equilibrium(name, node)
