"""The operating model: its history, its future under one scenario, and what is recorded."""

import hashlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import numpy as np

from ispm.advice.operating_model import management_measures
from ispm.advice.operating_model.changes import Change, ScenarioScope
from ispm.advice.operating_model.extended_model import ExtendedModel
from ispm.advice.operating_model.fishing_controls import (
    CONTROL,
    fishing_controls_of,
    future_schedule,
)
from ispm.advice.operating_model.fleet_accounts import FleetAccounts
from ispm.advice.operating_model.indices import RegionalIndex
from ispm.advice.operating_model.kernels import (
    Fields,
    InitialStateKernel,
    Kernel,
    MultiYearKernel,
    YearKernel,
    is_by_row,
)
from ispm.advice.operating_model.projected_outputs import ProjectableOutputs, status_indicator
from ispm.advice.plan import schema
from ispm.advice.plan.plan import Plan
from ispm.advice.plan.regions import Geography
from ispm.advice.shapes import ParameterDraws
from ispm.advice.uncertainty.future_deviations import deviations_of, draw_future_deviations
from ispm.advice.uncertainty.parameter_draws import RandomStreams
from ispm.dynamics.recruitment import Recruitment
from ispm.dynamics.year import remembered
from ispm.errors import InputError, listing
from ispm.fields.graph import Constant, Evaluator, Input, Node, Reads, walk
from ispm.fields.precompute import prepare
from ispm.numerics.arrays import Flags, Floats, Values
from ispm.observations.parameters import VALUES
from ispm.observations.values import ValueTerm
from ispm.spec import row_accounting
from ispm.spec.likelihood.observations import build_observation
from ispm.spec.model import violations
from ispm.spec.resolve import ranges

_CELLS_AT_ONCE = 60_000  # Of stock, in a block of replicates: about what a core's cache holds.
_MOST_AT_ONCE = 64


@dataclass(frozen=True)
class ProjectionPeriod:
    """The years that are projected, and how the stock varies and is sampled in them.

    Attributes:
        start, end: The positions of the first year that is projected, and the one after the last.
        key: What the scenario's keys begin with, for messages.
        om_changes: The operating model's own changes, with the prefix of their keys.
        sampled: The data sets that go on being collected.
    """

    start: int
    end: int
    key: str = ""
    recruitment: schema.FutureRecruitment = field(default_factory=schema.FutureRecruitment)
    variation: Mapping[str, schema.Variation] = field(default_factory=dict)
    om_changes: tuple[schema.Changes, str] | None = None
    sampled: Collection[str] = ()


class OperatingModel:
    """The fitted model, extended into the future under one scenario.

    Args:
        deaths: Whether to record the weight of the discards that die.

    Attributes:
        outputs: Those by year that mean anything in the future.
        dropped: The names of the others.
        timely_outputs: Those that are known by the end of their own year.
        status_output: The output that indicates stock status.
        lands: Which of the fleets that fish keep any of their catch.
        read: The nodes that the future depends on year by year.
        more: Further kernels, which must be listed before any is run.
    """

    def __init__(
        self,
        extended: ExtendedModel,
        plan: Plan[schema.Common],
        scenario: schema.ScenarioSettings,
        period: ProjectionPeriod,
        *,
        deaths: bool = False,
    ) -> None:
        self.extended = extended
        self.plan = plan
        self.scenario = scenario
        self.period = period
        self.axes = extended.context.axes
        self.geography = Geography(extended.context, plan)
        cell = self.axes.shape(["step", "fleet", "area"])
        self.driver_input = Input(CONTROL, cell, Reads.CONTROL)
        supplied = {
            CONTROL: self.driver_input,
            **management_measures.factor_inputs(self.axes, period.variation),
        }
        builder, self.scope = extended.dynamics_under(self._changes(), supplied)
        self.context = context = builder.context
        self.dynamics = dynamics = builder.dynamics

        economics = plan.settings.economics
        self.index = (
            economics.catch_rate if economics and economics.catch_rate in extended.designs else None
        )
        self.accounts = FleetAccounts(self.scope, plan, self.index)
        if deaths:
            self.accounts.add_deaths()
        self.lands = self._lands()
        self.controls = fishing_controls_of(
            scenario, period.key, self.accounts, self.geography, self.lands
        )
        schedule, checks = future_schedule(
            self.controls, self.accounts, None if scenario.split else dynamics.schedule
        )
        self.terms = {
            name: build_observation(builder, name, context.spec.observations[name]).term
            for name in extended.designs
            if name in period.sampled or name == self.index
        }
        self.sampled = {
            name: extended.designs[name]
            for name in self.terms
            if name in period.sampled and len(extended.designs[name].template_rows)
        }
        projectable = ProjectableOutputs(builder, self.accounts, schedule)
        projectable.check({name: self.terms[name] for name in self.sampled})
        self.outputs, self.dropped = projectable.outputs(period.end)

        along_years = tuple(
            x.node for x in self.outputs.values() if Reads.WHOLE_HISTORY in x.node.reads
        )
        self.multi_year_outputs = MultiYearKernel(outputs=along_years)
        self.calibration = MultiYearKernel(
            terms=tuple(x for x in self.terms.values() if isinstance(x, ValueTerm))
        )
        self.timely_outputs = {n: x for n, x in self.outputs.items() if x.node not in along_years}
        self.status_output = status_indicator(plan, self.scope, self.timely_outputs)
        within = [x.node for x in (*self.timely_outputs.values(), self.status_output)]
        kept = tuple(
            dict.fromkeys([*within, *self.multi_year_outputs.recorded, *self.accounts.nodes])
        )
        sampled = tuple(
            (self.terms[name], tuple(x.template_rows.tolist())) for name, x in self.sampled.items()
        )
        wanted = [*kept, *jax.tree.leaves([schedule, list(self.terms.values())])]
        memory = tuple(remembered(dynamics.schedule, wanted))
        seen = tuple(dict.fromkeys([*kept, *self.calibration.recorded]))
        self.past = YearKernel(dynamics.schedule, dynamics.stock, memory, seen)
        self.future = YearKernel(
            schedule, dynamics.stock, memory, kept, (self.driver_input,), sampled
        )
        self.regional_indices: dict[str, RegionalIndex] = {}
        self.more: list[Kernel] = []
        self.limits = [*checks, *self.accounts.limits, *self._curve_limits()]
        self._wanted = wanted
        self.read = set(walk(wanted, lambda x: "year" not in x.shape and not is_by_row(x)))
        self.refuse_idle(self.scope, self.read)
        events = [x.event for x in schedule if isinstance(x.event, Recruitment)]
        self.recruits = [event.recruits for event in events]
        self.deviations = deviations_of(context, extended.layout.cells, schedule, self.read)
        self._check_settings()

    @property
    def block_size(self) -> int:
        """How many replicates are run at once."""
        cells = int(np.prod([size for _, size in self.dynamics.stock]))
        return int(2 ** int(np.log2(np.clip(_CELLS_AT_ONCE / cells, 1, _MOST_AT_ONCE))))

    def year(self, position: int) -> int:
        """The calendar year at a position."""
        return int(self.axes["year"].labels[0]) + position

    def span(self, years: Sequence[int], key: str, stop: int) -> range:
        """The positions of some years, which must be before `stop`."""
        if years[0] < self.year(0) or years[1] >= self.year(stop):
            raise self.plan.error(key, f"give years from {self.year(0)} to {self.year(stop - 1)}.")
        return range(years[0] - self.year(0), years[1] - self.year(0) + 1)

    def recruitment_years(self, known: int) -> range:
        """The positions of the years on which future recruitment is modelled."""
        given = self.period.recruitment.years
        key = "recruitment.years"
        ahead = min((x.ahead for x in self.deviations if x.sets_recruits), default=0)
        usual = range(min(self.extended.first_observed, known - 1), known)
        return usual if given is None else self.span(given, key, known + ahead)

    def inputs(
        self, values: ParameterDraws, streams: RandomStreams | None, known: int
    ) -> dict[str, Floats]:
        """Each replicate's parameters and random factors, drawn for the years after `known`."""
        spans = (
            self.recruitment_years(known),
            range(min(self.extended.first_observed, known - 1), known),
        )
        settings = self.extended.layout.settings
        rule = self.period.recruitment
        found = {
            VALUES: draw_future_deviations(values, self.deviations, settings, rule, spans, streams)
        }
        years = len(self.axes["year"].labels)
        for k, (name, variation) in enumerate(self.period.variation.items()):
            factors = np.ones((len(values), years))
            if streams is not None:
                factors[:, known:] = streams.lognormal(
                    f"variation {name}", variation.sd, years - known
                )
            found[management_measures.factor_name(k)] = factors
        return found

    def check(self, values: Floats) -> None:
        """Refuse inputs that leave their range at these parameters, in any year."""
        inputs = self.context.inputs
        row_accounting.refuse_missing_cells(inputs, self._wanted)
        more = {
            name: x[0] for name, x in self.inputs(values[None], None, self.axes.history).items()
        }
        checked = [x for x in self.limits if not x.needs_run and Reads.CONTROL not in x.node.reads]
        if violation := next(
            violations({(x.node, x.allowed): x for x in checked}.values(), inputs, more), None
        ):
            raise InputError(
                f"{violation} That is in the projection: shorten it, or hold the input with "
                "'changes'."
            )

    def refuse_idle(self, scope: ScenarioScope, read: Collection[Node]) -> None:
        """Refuse changes that nothing reads."""
        used = {change.key for change, switch in scope.switches.items() if switch in read}
        for change in scope.changes:
            if change.key not in used:
                raise self.plan.error(
                    change.key,
                    f"nothing that is projected reads {change.target}, so it would have no effect.",
                    "Remove it.",
                    code="no_effect",
                )

    def unbound(self, scope: ScenarioScope) -> Iterable[str]:
        """A warning for each size limit or gap that passes some of the landings by."""
        landing = [x for x, does in zip(self.accounts.fleets, self.lands, strict=True) if does]
        for change in (x for x in scope.changes if x.is_of_argument):
            bound = scope.fleets_under(change, landing)
            if free := [x for x in landing if x not in bound]:
                yield (
                    f"{change.key} applies to {listing(bound)} but not to {listing(free)}, whose "
                    f"curves do not call {change.target.partition('(')[0]}(). If it should, give "
                    "them new curves in 'changes'."
                )

    def by_cell(self, value: float | str, key: str, allowed: ranges.Range) -> Floats:
        """A formula of labels and tables, by year, step, fleet that fishes, and area."""
        node = self.scope.resolve(value, key)
        cell = self.axes.shape(["year", "step", "fleet", "area"])
        if node.reads or not node.shape.keys() <= cell.keys():
            raise self.plan.error(key, f"it may use only tables and labels of {listing(cell)}.")
        if violation := next(
            violations([ranges.RangeCheck(key, "it", node, allowed)], self.context.inputs, {}), None
        ):
            raise InputError(violation)
        found = (
            Evaluator.of(self.context.inputs.arrays)(node)
            .take("year", slice(cell["year"]))
            .expand(cell)
        )
        shape = [self.axes.size(axis) for axis in ("year", "step", "fleet", "area")]
        return np.asarray(found.values, float).reshape(shape)[:, :, self.positions]

    @cached_property
    def positions(self) -> list[int]:
        """The positions of the fleets that fish, among all fleets."""
        return [list(self.context.spec.fleets).index(name) for name in self.accounts.fleets]

    @cached_property
    def closed(self) -> Floats:
        """The share that is closed, by year, step, fleet and area."""
        given = self.scenario.closed
        key = self.period.key
        closed = self.by_cell(0.0 if given is None else given, f"{key}closed", ranges.SHARE)
        first = management_measures.first_year(self.context, self.scenario, self.period.start)
        return closed * (np.arange(len(closed)) >= first)[:, None, None, None]

    @cached_property
    def split(self) -> Floats | None:
        """The scenario's own distribution of fishing, by year, step, fleet and area."""
        given = self.scenario.split
        key = f"{self.period.key}split"
        return None if given is None else self.by_cell(given, key, ranges.NOT_NEGATIVE)

    @cached_property
    def programs(self) -> list[Kernel]:
        return [self.past, self.future, self.calibration, self.multi_year_outputs, *self.more]

    @cached_property
    def initial_state(self) -> InitialStateKernel:
        varied = dict.fromkeys(x for kernel in self.programs for x in kernel.given if x.reads)
        return InitialStateKernel(
            self.dynamics.start, self.dynamics.stock, self.past.memory, tuple(varied)
        )

    def data(self, arrays: Mapping[str, Values] = {}) -> dict[Kernel, Fields]:
        """Each kernel's inputs that read no parameter, with some arrays replaced."""
        roots = {
            kernel: [x for x in kernel.given if not x.reads and not isinstance(x, Constant)]
            for kernel in self.programs
        }
        initial_state = [self.initial_state.start, *self.initial_state.varied]
        inputs = {**self.context.inputs.arrays, **arrays}
        prepared = prepare([x for nodes in roots.values() for x in nodes], inputs)
        found = {
            kernel: {x.digest: prepared[x.digest] for x in nodes} for kernel, nodes in roots.items()
        }
        every = {**found, self.initial_state: prepare(initial_state, inputs)}
        return {kernel: jax.device_put(fields) for kernel, fields in every.items()}

    @cached_property
    def usual_data(self) -> dict[Kernel, Fields]:
        return self.data()

    @cached_property
    def history_key(self) -> str:
        """A digest that is the same for operating models with the same history."""
        history_kernels = (self.initial_state, self.past, self.calibration)
        digest = hashlib.sha256(repr([x.digest for x in history_kernels[1:]]).encode())
        leaves: list[Any] = jax.tree.leaves([self.usual_data[x] for x in history_kernels])
        for array in leaves:
            digest.update(np.asarray(array).tobytes())
        return digest.hexdigest()

    def _changes(self) -> list[Change]:
        """The scenario's changes, then the operating model's own, and then the variations."""
        context = self.extended.context
        period = self.period
        layers: list[tuple[schema.Changes, str]] = [(self.scenario, period.key)]
        if period.om_changes:
            layers.append(period.om_changes)
        first = self.year(period.start)
        last = self.year(period.end - 1)
        changes: list[Change] = []
        for layer, key in layers:
            management_measures.check_first_year(self.plan, layer, key, first, last)
            changes += management_measures.changes_of(self.plan, context, layer, key, period.start)
        changes += management_measures.variations_of(
            self.plan, context, period.variation, period.start
        )
        return changes

    def _lands(self) -> Flags:
        """Which fleets keep anything, in any year."""
        curves = [self.scope.fleet_curve(name, "retention") for name in self.accounts.fleets]
        value = Evaluator.of(self.context.inputs.arrays)
        with np.errstate(all="ignore"):
            return np.array([bool(x.reads) or np.any(value(x).values != 0) for x in curves])

    def _curve_limits(self) -> Iterable[ranges.RangeCheck]:
        for change in self.scope.changes:
            if change.target.startswith("fleets."):
                _, fleet, curve = change.target.split(".")
                allowed = ranges.NOT_NEGATIVE if curve == "selectivity" else ranges.SHARE
                yield ranges.RangeCheck(
                    change.key, f"the {curve}", self.scope.fleet_curve(fleet, curve), allowed
                )

    def _check_settings(self) -> None:
        has_curve = any(x.reads_stock for x in self.recruits)
        if self.period.recruitment.method == "curve" and not has_curve:
            raise self.plan.error(
                "recruitment.method",
                "the model has no stock-recruit curve.",
                "Use 'resample', or fit it with one.",
                code="missing",
            )
        for change in self.scope.changes if self.index is not None else ():
            if change.first < self.axes.history and not change.is_random:
                raise self.plan.error(
                    change.key,
                    f"it would alter the fit to '{self.index}', by which pot lifts are counted.",
                    "Give economics.catch_rate as a formula, or remove 'first_year'.",
                )
