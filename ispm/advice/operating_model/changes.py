"""Give names of a model other meanings from some year on."""

import ast
import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ispm.advice.operating_model.averages import curve_weight, mean_over_years
from ispm.fields.field import Field
from ispm.fields.formula import Formula, Function
from ispm.fields.graph import Node, walk
from ispm.fields.operations import calculate, product
from ispm.fields.syntax import parse
from ispm.spec.resolve.scope import BuildContext, Scope

_UNSET = {"minimum": "0", "maximum": "1e299"}


@dataclass(frozen=True)
class Change:
    """A new meaning for a name, a table's column, a fleet's curve or a function's argument.

    Attributes:
        target: As `M`, `rules.gap`, `fleets.pots.retention` or `legal_share(minimum)`.
        key: Where it was asked for, for messages.
        first: The position of the first year in which it holds.
        scales: Whether the value multiplies the old meaning, rather than replaces it.
        when: A formula for where it holds, if not everywhere.
        is_random: Whether it is a variation, whose factors each replicate draws.
        mean_of: The positions of some years, if the new meaning is the old one's mean in them.
    """

    target: str
    key: str
    value: float | str
    first: int
    scales: bool = False
    when: str | None = None
    is_random: bool = False
    mean_of: range | None = None

    @property
    def is_of_argument(self) -> bool:
        return "(" in self.target


class _Call(NamedTuple):
    function: str
    arguments: tuple[tuple[str, str], ...]


class ScenarioScope(Scope):
    """Resolves formulas under a scenario's changes.

    In a change's own formula, its target keeps its earlier meaning.

    Attributes:
        switches: The input that says when each change holds. What reads it, the change affects.
        already_constant: The means that were asked of what does not vary by year.
    """

    def __init__(
        self,
        context: BuildContext,
        changes: Sequence[Change],
        *,
        is_steady: bool = False,
        of: "ScenarioScope | None" = None,
    ) -> None:
        super().__init__(context, is_steady=is_steady)
        self.changes = tuple(changes)
        self._family: dict[tuple[Change, ...], ScenarioScope] = of._family if of else {}
        self._calls: set[_Call] = of._calls if of else set()
        self._noted: list[set[_Call]] = of._noted if of else []
        self.already_constant: set[Change] = of.already_constant if of else set()
        years = np.arange(len(self.axes["year"].labels))
        self.switches: dict[Change, Node] = (
            of.switches
            if of
            else {
                x: context.inputs.supply(
                    f"<change {k}>", Field(1.0 * (years >= x.first), ("year",))
                )
                for k, x in enumerate(changes)
            }
        )

    @property
    def unchanged(self) -> Scope:
        """The scope with no changes."""
        return self._with(())

    @property
    def at_fitted_sizes(self) -> "ScenarioScope":
        """The scope without any new size limits or escape gaps."""
        kept = tuple(x for x in self.changes if not x.is_of_argument)
        return self if kept == self.changes else self._with(kept)

    def fleets_under(self, change: Change, fleets: Sequence[str]) -> list[str]:
        """The fleets whose selectivity or retention a change affects."""
        return [
            name
            for name in fleets
            if self.switches[change]
            in walk([self.fleet_curve(name, x) for x in ("selectivity", "retention")])
        ]

    def note_fleets(self) -> set[str]:
        """Find the calls that set fleets' size limits and gaps. Only their arguments are changed.

        Returns the functions that are called so.
        """
        sizes = list[set[_Call]]()
        gaps = set[_Call]()
        for name in (name for name, x in self.context.spec.fleets.items() if x.driven_by):
            kept, selected = (self._calls_in(name, x) for x in ("retention", "selectivity"))
            gaps |= {x for x in kept | selected if x.function == "escape_gap"}
            sizes.append(kept - gaps or selected - gaps)
        # With several minima, some calls mean something else, such as a slot for females.
        is_plain = all(
            len({dict(x.arguments).get("minimum") for x in limits}) <= 1 for limits in sizes
        )
        self._calls.update(gaps, *(sizes if is_plain else ()))
        return {call.function for call in self._calls}

    def _calls_in(self, fleet: str, curve: str) -> set[_Call]:
        others = [x for x in self.changes if not x.is_of_argument]
        fresh = ScenarioScope(self.context, others, is_steady=self.is_steady, of=self)
        fresh._family = {}
        fresh._noted = [set()]
        fresh.fleet_curve(fleet, curve)
        return fresh._noted[0]

    def name(self, name: str, event: str | None) -> Node:
        return self._changed(name, event, super().name(name, event))

    def column(self, table: str, column: str) -> Node:
        return self._changed(f"{table}.{column}", None, super().column(table, column))

    def fleet_curve(self, fleet: str, name: str) -> Node:
        is_aside = name == "high_grading"  # Its sizes are the fishers' choice, and not the law.
        if is_aside:
            self._noted.append(set())
        node = super().fleet_curve(fleet, name)
        event = self.context.event_of(fleet)
        node = self._changed(f"fleets.{fleet}.{name}", event, node)
        if is_aside:
            self._noted.pop()
        return self.at_fleet(node, fleet)

    def functions(self) -> Mapping[str, Function]:
        library = self.context.functions
        return {
            **library,
            **{n: self._changing(n, library[n]) for n in ("legal_share", "escape_gap")},
        }

    def _with(self, changes: Sequence[Change]) -> "ScenarioScope":
        if (kept := tuple(changes)) not in self._family:
            self._family[kept] = ScenarioScope(
                self.context, kept, is_steady=self.is_steady, of=self
            )
        return self._family[kept]

    def _changed(self, target: str, event: str | None, node: Node) -> Node:
        for k, change in enumerate(self.changes):
            if change.target == target and change.mean_of is not None:
                node = self._averaged(change, change.mean_of, node)
            elif change.target == target:
                later = [x for x in self.changes[k:] if x.target != target]
                before = self._with([*self.changes[:k], *later])
                switch = self.switches[change]
                if change.when is not None:
                    switch = product(switch, before.resolve(change.when, change.key, event))
                new = (
                    before.resolve(change.value, change.key, event)
                    if isinstance(change.value, str)
                    else before.resolve(change.value, f"{switch.digest} value")
                )
                node = calculate(
                    "where", switch, product(node, new) if change.scales else new, node
                )
        return node

    def _averaged(self, change: Change, years: range, node: Node) -> Node:
        """The node's mean over some years, as they would have been under the other changes."""
        if "year" not in node.shape:
            self.already_constant.add(change)
            return node
        weight = None
        if change.target.startswith("fleets."):
            _, fleet, curve = change.target.split(".")
            plain = self._with([x for x in self.changes if x.key != change.key])
            node = self.at_fleet(node, fleet)
            weight = curve_weight(plain, fleet, curve)
        if any(x is not None and x.reads_stock for x in (node, weight)):
            raise self.context.error(
                change.key,
                f"{change.target} depends on the stock, so its mean would not carry on.",
                "Average the quantities or parameters that it is made of.",
                code="unsupported",
            )
        mean = mean_over_years(node, weight, years, self.switches.values())
        return calculate("where", self.switches[change], mean, node)

    def _changing(self, name: str, function: Function) -> Function:
        signature = inspect.signature(function)

        def call(formula: Formula, *arguments: ast.expr, **keywords: ast.expr) -> Node:
            bound_arguments = dict(signature.bind(formula, *arguments, **keywords).arguments)
            del bound_arguments["_formula"]
            spelt = _Call(
                name, tuple((key, ast.dump(tree)) for key, tree in bound_arguments.items())
            )
            if self._noted:
                self._noted[-1].add(spelt)
            targets = {x.target for x in self.changes} if spelt in self._calls else set()
            for key in (x for x in signature.parameters if f"{name}({x})" in targets):
                old = formula.node(bound_arguments.get(key) or parse(_UNSET[key]))
                bound_arguments[key] = self._named(self._changed(f"{name}({key})", None, old))
            return function(formula, **bound_arguments)

        call.__signature__ = signature  # type: ignore[attr-defined]
        return call

    def _named(self, node: Node) -> ast.expr:
        self.context.supplied[node.digest] = node
        return ast.Name(node.digest)
