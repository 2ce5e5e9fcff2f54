"""The stock at equilibrium under any level of fishing, at the estimates and just beside them."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TypeAlias

import jax
import numpy as np

from ispm.advice.operating_model import kernels, management_measures
from ispm.advice.operating_model.allocation import Fishery, mean_rate
from ispm.advice.operating_model.changes import Change
from ispm.advice.operating_model.conditioning import Basis
from ispm.advice.operating_model.fishing_controls import future_schedule
from ispm.advice.operating_model.fleet_accounts import Accounts, chosen_fleets
from ispm.advice.operating_model.kernels import Steady
from ispm.advice.operating_model.model import Conditions, World
from ispm.advice.operating_model.projected_outputs import judged_output
from ispm.advice.operating_model.stock_status import Status
from ispm.advice.operating_model.trajectories import Course
from ispm.advice.plan import schema
from ispm.advice.plan.plan import Plan
from ispm.advice.simulation.performance import catch_rate_scale
from ispm.dynamics.recruitment import Recruitment
from ispm.fields.axes import STOCK_AXES
from ispm.fields.graph import Evaluator, Input, Node, Reads, frontier, walk
from ispm.fields.operations import product, sum_over
from ispm.fields.specialise import at
from ispm.numerics.arrays import Floats, ratio
from ispm.numerics.threads import in_parallel
from ispm.spec.population.outputs import ALL, build_outputs

Measures: TypeAlias = dict[str, Floats]
"""Each by member, and then by the zones and the total."""

STEP = 1e-4
"""In standard errors: how far each member but the first lies from the estimates."""

INDICATOR = "<indicator>"
"""The measure by which the stock is judged."""

_SIZES = 9
_SIZE = "_minimum_size"
_OURS = (
    *("F", "relative_effort", "spr", "depletion", "indicator", "relative_to_target", "dead_catch"),
    *("yield_per_recruit", "eggs_per_recruit", "value_per_recruit", "pot_lifts", "revenue"),
    *("profit", "area", "minimum_size"),
)


def shown_as(output: str) -> str:
    """An output's name among the measures, none of which it may replace."""
    return f"{output}_output" if output in _OURS else output


class Equilibria:
    """Fishing keeps its recent pattern, and a level multiplies the rates of some fleets.

    Attributes:
        count: How many members there are: the estimates, and one for each free parameter.
        has_curve: Whether recruits depend on the stock.
        has_size: Whether the minimum size can be changed.
    """

    def __init__(self, basis: Basis, plan: Plan[schema.ReferencePoints]) -> None:
        settings, history = plan.settings, basis.model.axes.years
        own = {key: getattr(settings, key) for key in schema.Measures.model_fields}
        by_rate = {
            name: schema.FleetOrder(F={ALL: [0.0]})
            for name, x in basis.model.spec.fleets.items()
            if x.driven_by
        }
        held = schema.FutureRecruitment(method="hold", years=settings.recruitment_years)
        self.world = world = World(
            basis.extended,
            plan,
            schema.ScenarioSettings(**own, fleets=by_rate),
            Conditions(history, history + 1, "", held),
            deaths=True,
        )
        self.plan, self.regions, self.status = plan, world.geography.reported, Status(world)
        fleets = world.accounts.fleets
        self.scaled = chosen_fleets(
            plan,
            fleets,
            settings.fleets
            or [x for x, does in zip(fleets, world.lands, strict=True) if does]
            or fleets,
            "fleets",
        )
        self.years = world.recruitment_years(history)
        if self.years.stop > history:
            raise plan.error("recruitment_years", f"give years up to {world.year(history - 1)}.")
        self._build()
        self._run_history(basis)

    def _build(self) -> None:
        world, context = self.world, self.world.context
        self.size = context.supplied[_SIZE] = Input(_SIZE, {}, Reads.CONTROL)
        plain = management_measures.changed_scope(
            self.plan, context, world.scope.changes, is_steady=True
        )
        self.has_size = "legal_share" in plain.note_fleets()
        resized = Change("legal_share(minimum)", "minimum_sizes", _SIZE, 0, when=f"{_SIZE} >= 0")
        scope = management_measures.changed_scope(
            self.plan, context, [*plain.changes, *[resized] * self.has_size], is_steady=True
        )
        self.accounts = Accounts(scope, self.plan, world.index)
        self.warnings = list(world.unbound(scope))
        self._limited = scope.fleets_under(resized, world.accounts.fleets) if self.has_size else []
        self.outputs = {
            x.name: x
            for x in build_outputs(scope)
            if x.name in world.outputs
            and x.node.reads_stock
            and Reads.WHOLE_HISTORY not in x.node.reads
            and x.labels.keys() <= {"year", "area"}
        }
        if self.status.quantity not in self.outputs:
            raise self.plan.error(
                "reference.quantity",
                f"'{self.status.quantity}' has no equilibrium by area. Name an output of the "
                "stock in one year.",
            )
        schedule = future_schedule(world.orders, self.accounts, world.dynamics.schedule)[0]
        self.judged = judged_output(
            self.plan, scope, {world.judged.name: self.outputs[world.judged.name]}
        )
        nodes = [x.node for x in (*self.outputs.values(), self.judged)]
        kept = tuple(dict.fromkeys([*nodes, *self.accounts.nodes]))
        self.recruited: dict[Input, Node] = {}
        steady = []
        for moment in schedule:
            if isinstance(moment.event, Recruitment):
                recruits = Input(
                    f"_recruits {len(self.recruited)}", world.axes.shape(["area"]), Reads.CONTROL
                )
                added = at(world.scope.state(moment.name, "recruited"), "step", moment.step)
                self.recruited[recruits] = sum_over(added, STOCK_AXES[1:])
                moment = replace(moment, event=replace(moment.event, recruits=recruits))
            steady.append(moment)
        if not self.recruited:
            raise self.plan.error(
                "recruitment_years", "the model has no recruitment, so it has no equilibrium."
            )
        controls = (world.control, self.size)
        self.per_recruit = Steady(
            tuple(steady), world.dynamics.stock, kept, (*controls, *self.recruited)
        )
        world.refuse_idle(plain, set(walk(self.per_recruit.given)))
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
        for change in (x for x, switch in scope.switches.items() if switch in past):
            raise self.plan.error(
                change.key, "it alters recruitment, which is the mean of the past here. Remove it."
            )
        self.with_curve = Steady(schedule, world.dynamics.stock, kept, controls, tuple(averaged))
        world.past = replace(world.past, kept=(*world.past.kept, *self.recruited.values()))
        world.more += [self.per_recruit, *[self.with_curve] * self.has_curve]

    def _run_history(self, basis: Basis) -> None:
        world, values = self.world, basis.estimates[None]
        if basis.normal is not None:
            values = np.concatenate(
                [values, basis.normal.moved(STEP * np.eye(len(basis.normal.free)))]
            )
        self.count, values = len(values), basis.lengthened(values)
        world.check(values[0])
        self.block = min(world.block_size, self.count)

        def run(first: int) -> Course:
            own = values[np.arange(first, first + self.block).clip(max=self.count - 1)]
            return Course(world, world.inputs(own, None, world.axes.history)).run_history(
                world.axes.history
            )

        self.courses = [run(0), *in_parallel(run, range(self.block, self.count, self.block))]
        fisheries = [Fishery(course) for course in self.courses]
        self.rate = self.joined(x.rate for x in fisheries)
        self.weights = self.joined(x.area_weights(self.scaled) for x in fisheries)
        self.is_scaled = np.isin(np.arange(self.rate.shape[2]), self.scaled)[:, None]
        self.recent_rate = self.fishing(self.rate)
        if not self.recent_rate[0, -1] > 0:
            raise self.plan.error(
                "recent_years",
                "there was no fishing in those years to take the pattern from. Give more.",
            )
        years = [x.between(self.years.start, self.years.stop) for x in self.courses]
        self.recruits = [
            self.joined(x(node).mean(axis=1) for x in years) for node in self.recruited.values()
        ]
        self.scale = self.joined(map(catch_rate_scale, self.courses))

    def joined(self, blocks: Iterable[Floats]) -> Floats:
        return np.concatenate(list(blocks))[: self.count]

    def fishing(self, rate: Floats) -> Floats:
        """The F of the scaled fleets, by member and region, with any years between the two."""
        weights = self.weights[: len(rate)].reshape(len(rate), *[1] * (rate.ndim - 4), -1)
        return mean_rate(rate * self.is_scaled, weights, self.regions)

    def rates(self, level: float, members: int) -> Floats:
        """At a level below zero, no fleet fishes at all."""
        return self.rate[:members] * np.where(self.is_scaled, max(level, 0.0), float(level >= 0))

    def at(self, level: float, members: int = 1, size: float = -1.0) -> Measures:
        """The equilibrium of the first members."""
        rates = self.rates(level, members)
        per_recruit = self._measured(self.per_recruit, rates, size)
        found = (
            self._measured(self.with_curve, rates, size) if self.has_curve else dict(per_recruit)
        )
        recruits = self.regions.total(
            np.sum([x[:members].reshape(members, -1) for x in self.recruits], axis=0)
        )
        names = {"yield": "catch", "eggs": INDICATOR, "value": "revenue"}
        found |= {
            f"{name}_per_recruit": ratio(per_recruit[x], recruits, np.nan)
            for name, x in names.items()
            if x in per_recruit
        }
        return {
            "F": self.fishing(rates),
            "relative_effort": np.full_like(recruits, max(level, 0.0)),
            **found,
        }

    def usual_sizes(self, basis: Basis) -> list[float]:
        """From a little below the smallest that may be landed to a third above it."""
        world = self.world
        inputs: dict[str, Floats] = world.inputs(basis.centre, None, world.axes.history)
        curves = (
            world.scope.fleet_curve(self._limited[0], x) for x in ("selectivity", "retention")
        )
        node, edges = product(*curves), world.axes.edges
        smallest = edges[0]
        if not node.reads_stock and "length" in node.shape:
            value = Evaluator.of(
                {**world.context.inputs.arrays, **{name: x[0] for name, x in inputs.items()}}
            )
            kept = value(node).take("year", world.axes.history).expand({"length": len(edges) - 1})
            smallest = edges[np.argmax(kept.sum(set(kept.axes) - {"length"}).values > 0)]
        step = float(f"{0.05 * smallest:.1g}") or float(np.diff(edges).min())
        return [x for x in smallest + step * np.arange(-2, _SIZES - 2) if edges[0] <= x < edges[-1]]

    def _measured(self, static: Steady, rates: Floats, size: float) -> Measures:
        world, count = self.world, len(rates)
        weights = np.isin(np.arange(world.axes.history), self.years) / len(self.years)
        shared, controls = (
            (world.usual_data[static], np.int64(world.axes.history), weights),
            self.courses[0].laid_out(rates),
        )

        def settle(member: int) -> list[Floats]:
            recruits = [x[member] for x in self.recruits] if static is self.per_recruit else []
            point = (
                self.courses[member // self.block].varied(static),
                np.int64(member % self.block),
                [controls[member], np.float64(size), *recruits],
            )
            return list(jax.device_get(kernels.settle(static, shared, point)))

        each: Sequence[list[Floats]] = (
            [settle(0), *in_parallel(settle, range(1, count))] if count > 1 else [settle(0)]
        )
        records = dict(zip(static.kept, map(np.stack, zip(*each, strict=True)), strict=True))
        found = {}
        for name, output in self.outputs.items():
            labels, values = (
                output.labels.get("area", (ALL,)),
                records[output.node].reshape(count, -1),
            )
            found[shown_as(name)] = np.stack(
                [
                    values[:, labels.index(x)] if x in labels else np.full(count, np.nan)
                    for x in self.regions.labels
                ],
                axis=1,
            )
        found[INDICATOR] = self.status.indicator(
            self.courses[0], {world.judged.node: records[self.judged.node]}.__getitem__
        )
        found["catch"] = self.regions.total(
            self.accounts.read("landed", records.__getitem__).sum(axis=(1, 2))
        )
        if self.accounts.economics is not None:
            money = self.accounts.money(records.__getitem__, self.scale[:count])
            found |= {name: self.regions.total(x) for name, x in money.items() if name != "landed"}
        return found
