"""The stock at equilibrium under any F multiplier, at the estimates and just beside them."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TypeAlias

import jax
import numpy as np

from ispm.advice.operating_model import kernels, management_measures
from ispm.advice.operating_model.allocation import FleetAllocator, mean_rate
from ispm.advice.operating_model.builder import build_operating_model
from ispm.advice.operating_model.changes import Change
from ispm.advice.operating_model.conditioning import ConditionedModel
from ispm.advice.operating_model.fishing_controls import future_schedule
from ispm.advice.operating_model.fleet_accounts import FleetAccounts, chosen_fleets
from ispm.advice.operating_model.kernels import EquilibriumKernel
from ispm.advice.operating_model.model import ProjectionPeriod
from ispm.advice.operating_model.projected_outputs import status_indicator
from ispm.advice.operating_model.stock_status import StockStatus
from ispm.advice.operating_model.trajectories import Trajectories
from ispm.advice.plan import schema
from ispm.advice.plan.plan import Plan
from ispm.advice.shapes import ByCell, CellRecords
from ispm.advice.simulation.performance import catch_rate_scale
from ispm.dynamics.recruitment import Recruitment
from ispm.fields.graph import Evaluator, Input, Node, Reads, frontier, walk
from ispm.fields.operations import product, sum_over
from ispm.fields.specialise import at
from ispm.numerics.arrays import Floats, ratio
from ispm.numerics.threads import in_parallel
from ispm.spec.population.outputs import ALL, build_outputs

EquilibriumValues: TypeAlias = dict[str, Floats]
"""Quantities at equilibrium, each by perturbation and then by the zones and the total."""

STEP = 1e-4
"""In standard errors: how far each perturbation but the first lies from the estimates."""

INDICATOR = "<indicator>"
"""The key of the stock-status indicator among the equilibrium values."""

_SIZES = 9
_SIZE = "_minimum_size"
_OURS = (
    *("F", "relative_effort", "spr", "depletion", "indicator", "relative_to_target", "dead_catch"),
    *("yield_per_recruit", "eggs_per_recruit", "value_per_recruit", "pot_lifts", "revenue"),
    *("profit", "area", "minimum_size"),
)


def shown_as(output: str) -> str:
    """An output's name among the equilibrium values, none of which it may replace."""
    return f"{output}_output" if output in _OURS else output


class Equilibria:
    """The stock at equilibrium, as a function of a multiplier on some fleets' recent F.

    Attributes:
        count: How many perturbations there are: none (the estimates), and one for each free
            parameter. Their finite differences give standard errors.
        has_curve: Whether recruits depend on the stock.
        has_size: Whether the minimum size can be changed.
    """

    def __init__(self, conditioned: ConditionedModel, plan: Plan[schema.ReferencePoints]) -> None:
        settings = plan.settings
        history = conditioned.model.axes.years
        measures = {key: getattr(settings, key) for key in schema.Measures.model_fields}
        by_rate = {
            name: schema.FleetControl(F={ALL: [0.0]})
            for name, x in conditioned.model.spec.fleets.items()
            if x.driven_by
        }
        held = schema.FutureRecruitment(method="hold", years=settings.recruitment_years)
        self.om = om = build_operating_model(
            conditioned.extended,
            plan,
            schema.ScenarioSettings(**measures, fleets=by_rate),
            ProjectionPeriod(history, history + 1, "", held),
            deaths=True,
        )
        self.plan = plan
        self.regions = om.geography.reported
        self.status = StockStatus(om)
        fleets = om.accounts.fleets
        self.scaled = chosen_fleets(
            plan,
            fleets,
            settings.fleets
            or [x for x, does in zip(fleets, om.lands, strict=True) if does]
            or fleets,
            "fleets",
        )
        self.years = om.recruitment_years(history)
        if self.years.stop > history:
            raise plan.error("recruitment_years", f"give years up to {om.year(history - 1)}.")
        self._build()
        self._run_history(conditioned)

    def _build(self) -> None:
        om = self.om
        context = self.om.context
        self.size = context.supplied[_SIZE] = Input(_SIZE, {}, Reads.CONTROL)
        plain = management_measures.changed_scope(
            self.plan, context, om.scope.changes, is_steady=True
        )
        self.has_size = "legal_share" in plain.note_fleets()
        resized = Change("legal_share(minimum)", "minimum_sizes", _SIZE, 0, when=f"{_SIZE} >= 0")
        changes = [*plain.changes, resized] if self.has_size else plain.changes
        scope = management_measures.changed_scope(self.plan, context, changes, is_steady=True)
        self.accounts = FleetAccounts(scope, self.plan, om.index)
        self.warnings = list(om.partial_measures(scope))
        self._limited = scope.fleets_under(resized, om.accounts.fleets) if self.has_size else []
        self.outputs = {
            x.name: x
            for x in build_outputs(scope)
            if x.name in om.outputs
            and x.node.reads_stock
            and Reads.WHOLE_HISTORY not in x.node.reads
            and x.labels.keys() <= {"year", "area"}
        }
        if self.status.quantity not in self.outputs:
            raise self.plan.error(
                "reference.quantity",
                f"'{self.status.quantity}' has no equilibrium by area.",
                "Name an output of the stock in one year.",
                code="unsupported",
            )
        schedule = future_schedule(om.controls, self.accounts, om.dynamics.schedule)[0]
        self.status_output = status_indicator(
            self.plan, scope, {om.status_output.name: self.outputs[om.status_output.name]}
        )
        nodes = [x.node for x in (*self.outputs.values(), self.status_output)]
        kept = tuple(dict.fromkeys([*nodes, *self.accounts.nodes]))
        self.recruited: dict[Input, Node] = {}
        steady = []
        for moment in schedule:
            if isinstance(moment.event, Recruitment):
                recruits = Input(
                    f"_recruits {len(self.recruited)}", om.axes.shape(["area"]), Reads.CONTROL
                )
                added = at(om.scope.state(moment.name, "recruited"), "step", moment.step)
                self.recruited[recruits] = sum_over(added, om.axes.stock[1:])
                moment = replace(moment, event=replace(moment.event, recruits=recruits))
            steady.append(moment)
        if not self.recruited:
            raise self.plan.error(
                "recruitment_years",
                "the model has no recruitment, so it has no equilibrium.",
                code="unsupported",
            )
        controls = (om.driver_input, self.size)
        self.per_recruit = EquilibriumKernel(
            tuple(steady), om.dynamics.stock, kept, (*controls, *self.recruited)
        )
        management_measures.refuse_idle(self.plan, plain, set(walk(self.per_recruit.given)))
        formulas = [x.event.recruits for x in schedule if isinstance(x.event, Recruitment)]
        self.has_curve = any(x.reads_stock for x in formulas)
        inputs = frontier(formulas, lambda x: x.is_hoisted or "length" in x.shape)
        averaged = [
            x
            for x in inputs
            if x.is_hoisted
            and "year" in x.shape
            and "length" not in x.shape
            and x not in scope.switches.values()
        ]
        past = set(walk(averaged))
        if change := next((x for x, switch in scope.switches.items() if switch in past), None):
            raise self.plan.error(
                change.key,
                "it alters recruitment, which is the mean of the past here.",
                "Remove it.",
                code="conflict",
            )
        self.with_curve = EquilibriumKernel(
            schedule, om.dynamics.stock, kept, controls, tuple(averaged)
        )
        further = [self.per_recruit, self.with_curve] if self.has_curve else [self.per_recruit]
        past_kernel = replace(om.past, kept=(*om.past.kept, *self.recruited.values()))
        self.om = replace(om, past=past_kernel, further_kernels=further)

    def _run_history(self, conditioned: ConditionedModel) -> None:
        om = self.om
        values = conditioned.estimates[None]
        if conditioned.normal is not None:
            values = np.concatenate(
                [values, conditioned.normal.moved(STEP * np.eye(len(conditioned.normal.free)))]
            )
        self.count = len(values)
        values = conditioned.lengthened(values)
        om.check(values[0])
        self.block_size = min(om.block_size, self.count)

        def run(first: int) -> Trajectories:
            block_values = values[
                np.arange(first, first + self.block_size).clip(max=self.count - 1)
            ]
            return Trajectories(om, om.inputs(block_values, None, om.axes.history)).run_history(
                om.axes.history
            )

        self.blocks = [
            run(0),
            *in_parallel(run, range(self.block_size, self.count, self.block_size)),
        ]
        allocators = [FleetAllocator(trajectories) for trajectories in self.blocks]
        self.rate = self.joined(x.rate for x in allocators)
        self.weights = self.joined(x.area_weights(self.scaled) for x in allocators)
        self.is_scaled = np.isin(np.arange(self.rate.shape[2]), self.scaled)[:, None]
        self.recent_rate = self.fishing(self.rate)
        if not self.recent_rate[0, -1] > 0:
            raise self.plan.error(
                "recent_years",
                "there was no fishing in those years to take the pattern from.",
                "Give more.",
                code="insufficient_data",
            )
        years = [x.between(self.years.start, self.years.stop) for x in self.blocks]
        self.recruits = [
            self.joined(x(node).mean(axis=1) for x in years) for node in self.recruited.values()
        ]
        self.scale = self.joined(map(catch_rate_scale, self.blocks))

    def joined(self, blocks: Iterable[Floats]) -> Floats:
        """The arrays of all blocks as one, by perturbation."""
        return np.concatenate(list(blocks))[: self.count]

    def fishing(self, rate: CellRecords) -> Floats:
        """The F of the scaled fleets, by perturbation, any years, and region."""
        weights = self.weights[: len(rate)].reshape(len(rate), *[1] * (rate.ndim - 4), -1)
        return mean_rate(rate * self.is_scaled, weights, self.regions)

    def rates(self, f_multiplier: float, n_perturbations: int) -> ByCell:
        """Each fleet's rate at an F multiplier. Below zero, no fleet fishes at all."""
        return self.rate[:n_perturbations] * np.where(
            self.is_scaled, max(f_multiplier, 0.0), float(f_multiplier >= 0)
        )

    def at(
        self, f_multiplier: float, n_perturbations: int = 1, size: float = -1.0
    ) -> EquilibriumValues:
        """The equilibrium values of the first perturbations, at an F multiplier and size limit."""
        rates = self.rates(f_multiplier, n_perturbations)
        per_recruit = self._equilibrium_values(self.per_recruit, rates, size)
        equilibrium = (
            self._equilibrium_values(self.with_curve, rates, size)
            if self.has_curve
            else dict(per_recruit)
        )
        recruits = self.regions.total(
            np.sum(
                [x[:n_perturbations].reshape(n_perturbations, -1) for x in self.recruits], axis=0
            )
        )
        names = {"yield": "catch", "eggs": INDICATOR, "value": "revenue"}
        equilibrium |= {
            f"{name}_per_recruit": ratio(per_recruit[x], recruits, np.nan)
            for name, x in names.items()
            if x in per_recruit
        }
        return {
            "F": self.fishing(rates),
            "relative_effort": np.full_like(recruits, max(f_multiplier, 0.0)),
            **equilibrium,
        }

    def usual_sizes(self, conditioned: ConditionedModel) -> list[float]:
        """Minimum sizes to try, from a little below the present one to a third above it."""
        om = self.om
        inputs: dict[str, Floats] = om.inputs(conditioned.centre, None, om.axes.history)
        curves = (om.scope.fleet_curve(self._limited[0], x) for x in ("selectivity", "retention"))
        node = product(*curves)
        edges = om.axes.edges
        smallest = edges[0]
        if not node.reads_stock and "length" in node.shape:
            value = Evaluator.of(
                {**om.context.inputs.arrays, **{name: x[0] for name, x in inputs.items()}}
            )
            kept = value(node).take("year", om.axes.history).expand({"length": len(edges) - 1})
            smallest = edges[np.argmax(kept.sum(set(kept.axes) - {"length"}).values > 0)]
        step = float(f"{0.05 * smallest:.1g}") or float(np.diff(edges).min())
        return [x for x in smallest + step * np.arange(-2, _SIZES - 2) if edges[0] <= x < edges[-1]]

    def _equilibrium_values(
        self, kernel: EquilibriumKernel, rates: Floats, size: float
    ) -> EquilibriumValues:
        om = self.om
        count = len(rates)
        weights = np.isin(np.arange(om.axes.history), self.years) / len(self.years)
        shared = (om.usual_data[kernel], np.int64(om.axes.history), weights)
        controls = self.blocks[0].laid_out(rates)

        def solve_equilibrium(perturbation: int) -> list[Floats]:
            recruits = (
                [x[perturbation] for x in self.recruits] if kernel is self.per_recruit else []
            )
            point = (
                self.blocks[perturbation // self.block_size].varied(kernel),
                np.int64(perturbation % self.block_size),
                [controls[perturbation], np.float64(size), *recruits],
            )
            return list(jax.device_get(kernels.solve_equilibrium(kernel, shared, point)))

        each: Sequence[list[Floats]] = (
            [solve_equilibrium(0), *in_parallel(solve_equilibrium, range(1, count))]
            if count > 1
            else [solve_equilibrium(0)]
        )
        records = dict(zip(kernel.kept, map(np.stack, zip(*each, strict=True)), strict=True))
        quantities = {}
        for name, output in self.outputs.items():
            labels = output.labels.get("area", (ALL,))
            values = records[output.node].reshape(count, -1)
            quantities[shown_as(name)] = np.stack(
                [
                    values[:, labels.index(x)] if x in labels else np.full(count, np.nan)
                    for x in self.regions.labels
                ],
                axis=1,
            )
        quantities[INDICATOR] = self.status.indicator(
            self.blocks[0], {om.status_output.node: records[self.status_output.node]}.__getitem__
        )
        quantities["catch"] = self.regions.total(
            self.accounts.read("landed", records.__getitem__).sum(axis=(1, 2))
        )
        if self.accounts.economics is not None:
            money = self.accounts.money(records.__getitem__, self.scale[:count])
            quantities |= {
                name: self.regions.total(x) for name, x in money.items() if name != "landed"
            }
        return quantities
