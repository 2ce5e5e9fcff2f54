"""What each fleet lands, spends and earns, in each step and area."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from ispm.advice.plan import schema
from ispm.advice.plan.plan import Plan
from ispm.advice.shapes import ByCell, CellRecords
from ispm.errors import choices, listing
from ispm.fields.graph import Node, number
from ispm.fields.operations import product, sum_over
from ispm.fields.specialise import unrolled
from ispm.numerics.arrays import Floats, ratio
from ispm.spec.document import schema as spec_schema
from ispm.spec.likelihood.data_sets import DataSet
from ispm.spec.likelihood.predictions import Prediction
from ispm.spec.population.fleets import catch_weight, is_catch_in_weight
from ispm.spec.resolve import ranges
from ispm.spec.resolve.scope import Scope

Records: TypeAlias = Callable[[Node], Floats]
"""A node's recorded values, whose own axes but `year` come last."""

_CELL = ("year", "step", "area")


def chosen_fleets(
    plan: Plan[schema.Common], fleets: Sequence[str], names: Sequence[str], key: str
) -> list[int]:
    """The positions of the named fleets; by default, of the commercial fleet or the only one."""
    for name in names:
        if name not in fleets:
            raise plan.error(
                key,
                f"'{name}' is not a fleet that fishes.",
                choices(name, fleets),
                code="unknown_name",
            )
    if not names and "commercial" not in fleets and len(fleets) > 1:
        raise plan.error(
            key, "it is missing.", f"Say which it concerns, of {listing(fleets)}.", code="missing"
        )
    usual = ["commercial" if "commercial" in fleets else fleets[0]]
    return sorted({fleets.index(name) for name in names or usual})


class FleetAccounts:
    """Each fleet's landings, rate of fishing, costs and revenue, by step and area.

    It names the nodes to record, and makes arrays of their records.

    Attributes:
        fleets: Those that fish.
        is_weighed: Whether catches are in weight, rather than in numbers.
        entries: For each entry, a node for each fleet.
        earners: The fleets that the economics concern.
    """

    def __init__(self, scope: Scope, plan: Plan[schema.Common], index: str | None) -> None:
        self.scope = scope
        self.plan = plan
        context = scope.context
        fishing_fleets = {
            name: fleet for name, fleet in context.spec.fleets.items() if fleet.driven_by
        }
        self.fleets = list(fishing_fleets)
        self.shape = (scope.axes.size("step"), scope.axes.size("area"))
        self.is_weighed = is_catch_in_weight(context)
        self.limits: list[ranges.RangeCheck] = []
        self.entries: dict[str, list[Node]] = {
            "landed": [self._taken(name, "landed") for name in fishing_fleets],
            "rate": [self._by_cell(self._result(name, "F")) for name in fishing_fleets],
            "shortfall": [
                self._by_cell(self._result(name, "shortfall")) for name in fishing_fleets
            ],
            "catchability": [self._catchability(name, x) for name, x in fishing_fleets.items()],
        }
        self.by_effort = np.array([x.driven_by == "effort" for x in fishing_fleets.values()])
        self.economics = plan.settings.economics
        self.earners = list[int]()
        if self.economics is not None:
            self._add_economics(self.economics, index)

    @property
    def nodes(self) -> list[Node]:
        return [node for nodes in self.entries.values() for node in nodes]

    def weight(self, fleet: str) -> Node:
        """What an animal adds to a fleet's catch: its weight, or 1 if catches are in numbers."""
        return catch_weight(self.scope, fleet)

    def add_deaths(self) -> None:
        """Record the discards that die as well."""
        self.entries["discard_deaths"] = [self._taken(x, "discard_deaths") for x in self.fleets]

    def read(self, entry: str, records: Records) -> CellRecords:
        """One entry's records, whose last axes are step, fleet and area."""
        parts = []
        for node in self.entries[entry]:
            values = records(node)
            sizes = [node.shape.get(axis, 1) for axis in _CELL[1:]]
            leading = values.shape[: values.ndim - len(node.shape.keys() - {"year"})]
            parts.append(np.broadcast_to(values.reshape(*leading, *sizes), (*leading, *self.shape)))
        return np.stack(parts, axis=-2)

    def effort(self, records: Records) -> CellRecords:
        """The effort of the fleets that are driven by it; 0 for the others."""
        return ratio(self.read("rate", records), self.read("catchability", records))

    def money(self, records: Records, scale: Floats | float) -> dict[str, Floats]:
        """The landings, pot lifts, revenue and profit of the earners together, by area.

        Args:
            scale: From `calibration`, in a shape that broadcasts with the records.
        """
        landed = self.read("landed", records)
        revenue = self.read("revenue", records)
        lifts = ratio(landed, scale * self.read("catch_rate", records))
        if self.economics is not None and self.economics.catch_rate is None:
            lifts = self.effort(records)
        profit = revenue - lifts * self.read("cost_per_lift", records)
        accounts = {"landed": landed, "pot_lifts": lifts, "revenue": revenue, "profit": profit}
        return {name: x[..., self.earners, :].sum(axis=(-3, -2)) for name, x in accounts.items()}

    def calibration(self, data: DataSet, predicted: Floats, records: Records) -> ByCell:
        """The factor from recorded catch rates to the index's unit, by replicate and cell.

        A cell takes the factor of its latest row, and one with no rows that of its area or fleet.
        """
        raw, landed = (self.read(name, records) for name in ("catch_rate", "landed"))
        axes = self.scope.axes
        factors = np.full(raw[:, 0].shape, np.nan)
        everywhere = {axis: range(axes.size(axis)) for axis in ("step", "area")}
        for fleet in self.earners:
            position = list(self.scope.context.spec.fleets).index(self.fleets[fleet])
            waiting = np.ones(self.shape, bool)
            for row, cells in sorted(
                enumerate(data.cells), key=lambda x: -max(x[1].get("year", [0]))
            ):
                at = np.ix_(*(cells.get(axis, every) for axis, every in everywhere.items()))
                is_whole = all(len(cells[a]) == axes.size(a) for a in axes.stock[1:] if a in cells)
                year = max(cells.get("year", [raw.shape[1]]))
                if (
                    position in cells.get("fleet", [position])
                    and is_whole
                    and year < raw.shape[1]
                    and waiting[at].any()
                ):
                    rates, catch = (
                        x[:, year, at[0], fleet, at[1]].reshape(len(x), -1) for x in (raw, landed)
                    )
                    overall = ratio(catch.sum(1), ratio(catch, rates).sum(1), rates.mean(1))
                    new = np.zeros(self.shape, bool)
                    new[at] = waiting[at]
                    factors[:, :, fleet][:, new] = ratio(predicted[:, row], overall, np.nan)[
                        :, None
                    ]
                    waiting[at] = False
            if waiting.all():
                raise self.plan.error(
                    "economics.catch_rate",
                    f"'{data.name}' has no rows for the whole catch of '{self.fleets[fleet]}'.",
                    "Name an index that has, or give a formula for the catch per pot lift.",
                    code="insufficient_data",
                )
        for others in ((1,), (1, 3)):
            is_known = np.isfinite(factors)
            total = np.where(is_known, factors, 0.0).sum(others, keepdims=True)
            factors = np.where(
                is_known, factors, ratio(total, is_known.sum(others, keepdims=True), np.nan)
            )
        return np.asarray(np.nan_to_num(factors))

    def _result(self, fleet: str, name: str) -> Node:
        return self.scope.at_fleet(
            self.scope.state(self.scope.context.event_of(fleet), name), fleet
        )

    def _by_cell(self, node: Node) -> Node:
        return unrolled(sum_over(node, [axis for axis in node.shape if axis not in _CELL]))

    def _taken(self, fleet: str, result: str, *factors: Node) -> Node:
        return self._by_cell(
            product(self._result(fleet, result), product(self.weight(fleet), *factors))
        )

    def _catchability(self, name: str, fleet: spec_schema.FleetSettings) -> Node:
        if fleet.driven_by != "effort":
            return number(0)
        value = "catchability" if fleet.catchability is None else fleet.catchability
        return unrolled(self.scope.fleet_key(name, "catchability", value))

    def _add_economics(self, economics: schema.Economics, index: str | None) -> None:
        self.earners = chosen_fleets(self.plan, self.fleets, economics.fleets, "economics.fleets")
        if economics.catch_rate is None and not self.by_effort[self.earners].all():
            raise self.plan.error(
                "economics.catch_rate",
                "it is missing, and the model has no effort to cost.",
                "Name the index that is in catch per pot lift, or give a formula for that.",
                code="missing",
            )

        def setting(name: str, fleet: str, axes: Sequence[str]) -> Node:
            key = f"economics.{name}"
            value = getattr(economics, name)
            node = self.scope.at_fleet(
                self.scope.resolve(0.0 if value is None else value, key), fleet
            )
            if extra := [axis for axis in node.shape if axis not in axes]:
                raise self.plan.error(
                    key, f"it cannot vary by {listing(extra)}.", "Select a label."
                )
            self.limits.append(ranges.RangeCheck(key, f"'{name}'", node, ranges.NOT_NEGATIVE))
            return node

        makers: Mapping[str, Callable[[str], Node]] = {
            "revenue": lambda x: self._taken(
                x, "landed", setting("price", x, list(self._result(x, "landed").shape))
            ),
            "cost_per_lift": lambda x: unrolled(setting("cost_per_lift", x, _CELL)),
            "catch_rate": lambda x: (
                self._index(index, x) if index else unrolled(setting("catch_rate", x, _CELL))
            ),
        }
        for entry, make in makers.items():
            self.entries[entry] = [
                make(x) if k in self.earners else number(0) for k, x in enumerate(self.fleets)
            ]

    def _index(self, name: str, fleet: str) -> Node:
        observation = self.scope.context.spec.observations[name]
        measure = "weight" if self.is_weighed else "numbers"
        if not isinstance(observation, spec_schema.Index) or (
            observation.predicted is None and observation.measure != measure
        ):
            raise self.plan.error(
                "economics.catch_rate",
                f"'{name}' is not an index in {measure}.",
                "Give a formula for the catch per lift.",
            )
        node = Prediction(self.scope, f"observations.{name}", observation).node
        if isinstance(observation.catchability, str):  # It may go on changing after the last row.
            key = f"observations.{name}.catchability"
            node = product(node, self.scope.resolve(observation.catchability, key))
        return self._by_cell(self.scope.at_fleet(node, fleet))
