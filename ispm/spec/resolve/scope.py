"""What the names in a spec's formulas mean."""

import ast
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ispm.errors import ErrorCode, InputError, choices, listing
from ispm.fields.axes import Axes, as_label
from ispm.fields.field import Field
from ispm.fields.formula import Formula, Function
from ispm.fields.graph import Node, State, number
from ispm.fields.operations import calculate
from ispm.fields.specialise import at, stack
from ispm.fields.syntax import RESERVED_WORDS, FormulaError, parse
from ispm.input_limits import NAME_DEPTH, OPERATION_DEPTH
from ispm.spec.document import schema
from ispm.spec.document.overrides import DEFINITIONS
from ispm.spec.document.sources import Sources
from ispm.spec.resolve.functions import LIBRARY, UserFunctions, user_library
from ispm.spec.resolve.inputs import Inputs
from ispm.spec.resolve.lags import LagFunctions, so_far

_BY_FLEET = ("landed", "discarded", "discard_deaths")
RESULTS = {
    "recruitment": ("recruited",),
    "movement": ("arrivals", "departures"),
    "mortality": ("Z", "natural_deaths", "F", "shortfall", *_BY_FLEET),
    "harvest": ("H", "F", "shortfall", *_BY_FLEET),
}
_FLEET_CURVES = ("selectivity", "retention", "discard_mortality", "relative_F")
OF_THE_MODEL = ("before", "after", "previous", "so_far", "listed", "initial", "unfished")


@dataclass(eq=False)
class BuildContext:
    """What all the scopes of a model share while it is built.

    Attributes:
        parameter: Gives the node of a parameter, by name.
        equilibria: Give the value of a formula in an equilibrium, by the name of its function.
        supplied: Names that a projection adds, which stand for its own inputs.
        used: The names that some formula has read.
        read_whole: The tables whose single number has been read, but not by a formula.
    """

    spec: schema.Spec
    sources: Sources
    axes: Axes
    inputs: Inputs
    functions: dict[str, Function]
    parameter: Callable[[str], Node] = field(init=False)
    equilibria: dict[str, Callable[[ast.expr], Node]] = field(default_factory=dict)
    supplied: dict[str, Node] = field(default_factory=dict)
    used: set[str] = field(default_factory=set)
    read_whole: set[str] = field(default_factory=set)

    @staticmethod
    def of(
        spec: schema.Spec,
        sources: Sources,
        axes: Axes,
        functions: UserFunctions,
        inputs: Callable[[schema.Spec, Sources, Axes], Inputs] = Inputs,
    ) -> "BuildContext":
        taken = dict.fromkeys([*axes.by_name, *RESERVED_WORDS, "numbers", "data", "fleet"], "ispm")
        for section in DEFINITIONS:
            for name in getattr(spec, section):
                if name in taken or not name.isidentifier():
                    why = f"{taken[name]} has that name" if name in taken else "it is not one word"
                    raise sources.error(f"{section}.{name}", f"{why}.", "Call it something else.")
                taken[name] = f"an entry in [{section}]"
        builtin = {**LIBRARY, **dict.fromkeys(OF_THE_MODEL)}
        library = {**LIBRARY, **user_library(functions, builtin)}
        return BuildContext(spec, sources, axes, inputs(spec, sources, axes), library)

    def error(
        self, key: str, problem: str, fix: str = "", *, code: ErrorCode = "invalid_value"
    ) -> InputError:
        return self.sources.error(key, problem, fix, code=code)

    def defines(self, name: str) -> bool:
        return any(name in getattr(self.spec, section) for section in DEFINITIONS)

    def events(self, *kinds: str) -> list[str]:
        return [name for name, event in self.spec.events.items() if event.kind in kinds]

    def event_of(self, fleet: str) -> str:
        """The event in which a fleet fishes or surveys."""
        named = self.spec.fleets[fleet].event
        possible = self.events("mortality", "harvest")
        usual = self.events("harvest") or possible
        if named in possible or (named is None and len(usual) == 1):
            return named or usual[0]
        raise self.error(
            f"fleets.{fleet}.event",
            "it should name the mortality or harvest event in which the fleet fishes.",
            choices(named, possible),
            code="unknown_name",
        )

    def steps(self, labels: Sequence[Any], key: str) -> list[int]:
        """The positions of some steps, each given by its label or by a table that holds it."""
        known = self.axes["step"].labels if "step" in self.axes else (1,)
        in_tables = [x for x in labels if x not in known and x in self.spec.tables]
        self.read_whole.update(in_tables)
        labels = [
            as_label(self.sources.number(self.spec, x, key)) if x in in_tables else x
            for x in labels
        ]
        for label in labels:
            if label not in known:
                raise self.error(
                    key, f"'{label}' is not a step.", choices(label, known), code="unknown_name"
                )
        return sorted({known.index(label) for label in labels})


class Scope:
    """Resolves formulas for one period, which may give some names another meaning.

    Args:
        rebound: The key and the formula of each such name.
        is_steady: Whether the period is an equilibrium.
    """

    def __init__(
        self,
        context: BuildContext,
        rebound: Mapping[str, tuple[str, float | str]] = {},
        *,
        is_steady: bool = False,
    ) -> None:
        self.context = context
        self.axes = context.axes
        self.is_steady = is_steady
        quantities = {n: (f"quantities.{n}", x) for n, x in context.spec.quantities.items()}
        self._definitions = {**quantities, **rebound}
        self._resolved: dict[tuple[str, str | None], Node] = {}
        self._open: list[str] = []

    def resolve(
        self,
        value: float | str,
        key: str,
        event: str | None = None,
        data: Callable[[str], Node] | None = None,
    ) -> Node:
        """The node for a key's number or formula.

        Args:
            event: The event whose entering stock `numbers` means.
            data: Gives the columns of a data set, if the formula may read them.
        """
        if not isinstance(value, str):
            return self.context.inputs.supply(key, Field(np.float64(value)))
        if len(self._open) > NAME_DEPTH.most:
            raise self.context.error(self._open[0], *NAME_DEPTH.violation(), code="too_large")
        if key in self._open:
            circle = [*self._open[self._open.index(key) :], key]
            raise self.context.error(
                key,
                "the formula is circular: "
                f"{' -> '.join(k.removeprefix('quantities.') for k in circle)}.",
                "Define one of these without the others. For a series that builds on itself, use "
                "cumsum(), cumprod() or autoregress().",
                code="conflict",
            )
        self._open.append(key)
        try:
            return self.formula(event, data).node(parse(value))
        except RecursionError:
            raise self.context.error(key, *OPERATION_DEPTH.violation(), code="too_large") from None
        except FormulaError as fault:
            shown = " ".join(value.split())
            shown = shown if len(shown) < 200 else shown[:200] + "..."
            raise self.context.error(
                key, f'in "{shown}", {fault.problem}', fault.fix, code=fault.code
            ) from None
        finally:
            self._open.pop()

    def formula(
        self, event: str | None = None, data: Callable[[str], Node] | None = None
    ) -> Formula:
        return Formula(_Names(self, event, data))

    def name(self, name: str, event: str | None) -> Node:
        context = self.context
        if name == "numbers":
            if event is None:
                raise FormulaError(
                    "'numbers' is the stock that enters an event, so it means nothing outside one.",
                    "Write before(EVENT) or after(EVENT), for one of "
                    f"{listing(context.spec.events)}.",
                )
            return self.state(event, "before")
        if name in context.supplied:
            return context.supplied[name]
        context.used.add(name)
        if name in self._definitions:
            if (name, event) not in self._resolved:
                key, value = self._definitions[name]
                self._resolved[name, event] = self.resolve(value, key, event)
            return self._resolved[name, event]
        if name in context.spec.parameters:
            return context.parameter(name)
        if name in context.spec.tables:
            return context.inputs.table(name)
        known = [name for section in DEFINITIONS for name in getattr(context.spec, section)]
        raise FormulaError(
            f"'{name}' is not defined.",
            f"Add it to [tables], [parameters] or [quantities]. {choices(name, known)}",
            code="unknown_name",
        )

    def quantities_read(self) -> dict[str, Node]:
        return {name: node for (name, _), node in self._resolved.items()}

    def column(self, table: str, column: str) -> Node:
        self.context.used.add(table)
        return self.context.inputs.table(table, column)

    def functions(self) -> Mapping[str, Function]:
        return self.context.functions

    def state(self, event: str, result: str) -> Node:
        axes = ["year", "step", *self.axes.stock]
        mixture = getattr(self.context.spec.events[event], "mixture", None)
        if result in ("F", "shortfall"):
            axes = ["year", "step", "fleet", "area"]
        elif result not in ("before", "after"):
            if result in _BY_FLEET:
                axes.append("fleet")
            if mixture:
                axes.append(mixture.axis)
        return State(event, result, self.axes.shape(axes))

    def shares(self, event: str) -> Node | None:
        """The shares of an event's mixture, if it has one."""
        mixture = getattr(self.context.spec.events[event], "mixture", None)
        return mixture and self.resolve(mixture.shares, f"events.{event}.mixture.shares", event)

    @property
    def unchanged(self) -> "Scope":
        """Without any changes that a plan makes for the future."""
        return self

    def fleet_key(self, fleet: str, name: str, value: float | str) -> Node:
        """A formula of one fleet's, at that fleet's label."""
        node = self.resolve(value, f"fleets.{fleet}.{name}", self.context.event_of(fleet))
        return self.at_fleet(node, fleet)

    def at_fleet(self, node: Node, fleet: str) -> Node:
        return at(node, "fleet", self.axes["fleet"].labels.index(as_label(fleet)))

    def fleet_curve(self, fleet: str, name: str) -> Node:
        declared = self.context.spec.fleets[fleet]
        if (value := getattr(declared, name)) is None:
            node: Node = number(name in ("retention", "relative_F"))
        else:
            node = self.fleet_key(fleet, name, value)
        if name == "retention" and declared.high_grading is not None:
            kept = calculate("-", number(1), self.fleet_curve(fleet, "high_grading"))
            return calculate("*", node, kept)
        return node


@dataclass(frozen=True)
class _Names:
    scope: Scope
    event: str | None
    data: Callable[[str], Node] | None

    @property
    def axes(self) -> Axes:
        return self.scope.axes

    @property
    def functions(self) -> Mapping[str, Function]:
        context = self.scope.context
        memory = LagFunctions(
            lambda x: context.equilibria["initial"](x), self.scope.is_steady, self.event is not None
        )
        return {
            **self.scope.functions(),
            "so_far": so_far,
            **({"lag": memory.lag, "previous": memory.previous} if context.equilibria else {}),
            **{
                n: partial(lambda read, _, x: read(x), read)
                for n, read in context.equilibria.items()
            },
            "before": lambda formula, event: self._stock(formula, event, "before"),
            "after": lambda formula, event: self._stock(formula, event, "after"),
            "listed": lambda formula, table: self._listed(str(formula.option(table))),
        }

    def lookup(self, name: str, attribute: str | None = None) -> Node:
        scope = self.scope
        spec = self.scope.context.spec
        if attribute is None:
            return scope.name(name, self.event)
        if name == "data" and self.data is not None:
            return self.data(attribute)
        if name == "fleet" and spec.fleets and attribute in _FLEET_CURVES:
            return stack("fleet", [scope.fleet_curve(fleet, attribute) for fleet in spec.fleets])
        results = RESULTS.get(spec.events[name].kind, ()) if name in spec.events else ()
        if attribute in results:
            return scope.state(name, attribute)
        if name in spec.tables:
            return scope.column(name, attribute)
        if name in spec.events or name == "fleet":
            known = _FLEET_CURVES if name == "fleet" else results
            raise FormulaError(
                f"'{name}' has no '{attribute}'.", choices(attribute, known), code="unknown_name"
            )
        if name == "data":
            raise FormulaError("a data set's columns are read only by its sd, sigma and weights.")
        raise FormulaError(
            f"'{name}' is not a table or an event.",
            choices(name, [*spec.tables, *spec.events]),
            code="unknown_name",
        )

    def _stock(self, formula: Formula, tree: ast.expr, when: str) -> Node:
        event = str(formula.option(tree))
        events = self.scope.context.spec.events
        if event not in events:
            raise FormulaError(
                f"'{event}' is not an event.", choices(event, events), code="unknown_name"
            )
        stock = self.scope.state(event, when)
        # Split like the event's rates, so that adding over the mixture counts each animal once.
        shares = self.scope.shares(event) if when == "before" else None
        return stock if shares is None else calculate("*", stock, shares)

    def _listed(self, name: str) -> Node:
        context = self.scope.context
        if name not in context.spec.tables:
            raise FormulaError(
                f"'{name}' is not a table.", choices(name, context.spec.tables), code="unknown_name"
            )
        context.used.add(name)
        return context.inputs.listed(name)
