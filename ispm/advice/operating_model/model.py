"""The operating model: its history, its future under one scenario, and what is recorded."""

import hashlib
from collections.abc import Collection, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import numpy as np

from ispm.advice.operating_model import management_measures
from ispm.advice.operating_model.changes import Change, ScenarioScope
from ispm.advice.operating_model.extended_model import ExtendedModel
from ispm.advice.operating_model.fishing_controls import FishingControl
from ispm.advice.operating_model.fleet_accounts import FleetAccounts
from ispm.advice.operating_model.indices import RegionalIndex
from ispm.advice.operating_model.kernels import (
    Fields,
    InitialStateKernel,
    Kernel,
    MultiYearKernel,
    YearKernel,
)
from ispm.advice.operating_model.sampling_design import SamplingDesign
from ispm.advice.operating_model.year_starts import YearStarts
from ispm.advice.plan import schema
from ispm.advice.plan.plan import Plan
from ispm.advice.plan.regions import Geography
from ispm.advice.shapes import ParameterDraws
from ispm.advice.uncertainty.future_deviations import (
    Deviation,
    DeviationProcess,
    draw_future_deviations,
    processes_of,
)
from ispm.advice.uncertainty.parameter_draws import RandomStreams
from ispm.dynamics.history import Dynamics
from ispm.dynamics.year import Schedule
from ispm.errors import InputError, Message, listing
from ispm.fields.axes import Axes
from ispm.fields.graph import Constant, Input, Node, Reads
from ispm.fields.precompute import prepare
from ispm.numerics.arrays import Flags, Floats, Values
from ispm.observations.parameters import VALUES
from ispm.observations.term import Term
from ispm.spec import row_accounting
from ispm.spec.model import violations
from ispm.spec.population.outputs import Output
from ispm.spec.resolve.ranges import RangeCheck
from ispm.spec.resolve.scope import BuildContext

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
        averages: The inputs that are their means of some past years.
    """

    start: int
    end: int
    key: str = ""
    recruitment: schema.FutureRecruitment = field(default_factory=schema.FutureRecruitment)
    variation: Mapping[str, schema.Variation] = field(default_factory=dict)
    om_changes: tuple[schema.Changes, str] | None = None
    sampled: Collection[str] = ()
    averages: Sequence[Change] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class OperatingModel:
    """The fitted model, extended into the future under one scenario. `builder.py` makes it.

    Attributes:
        initial_schedule: The events of the equilibrium that it starts from, if it does.
        positions: Those of the fleets that fish, among all fleets.
        lands: Which of the fleets that fish keep any of their catch.
        driver_input: The input from which each fleet reads its catch, effort or F.
        closed: The share that is closed, by year, step, fleet that fishes, and area.
        split: The scenario's own distribution of fishing, if it has one, by the same axes.
        index: The data set that is in catch per pot lift, if the economics name one.
        terms: The likelihood terms of that, and of the data sets that are sampled.
        sampled: The designs of the data sets that go on being collected.
        outputs: Those by year that mean anything in the future.
        dropped: The names of the others.
        timely_outputs: Those that are known by the end of their own year.
        status_output: The output that indicates stock status.
        recruits: The formula of each recruitment event.
        roots: The nodes that are run or recorded.
        read: The nodes that those depend on year by year.
        limits: The ranges that the future's inputs must stay in.
        year_starts: What is known of each year before it is fished.
        further_kernels: Others that are run on its trajectories, such as an equilibrium's.
        regional_indices: A cache of the indices that rules have read, by their keys.
    """

    extended: ExtendedModel
    plan: Plan[schema.Common]
    scenario: schema.ScenarioSettings
    period: ProjectionPeriod
    geography: Geography
    scope: ScenarioScope
    dynamics: Dynamics
    initial_schedule: Schedule

    accounts: FleetAccounts
    positions: list[int]
    lands: Flags
    controls: Sequence[FishingControl]
    driver_input: Input
    closed: Floats
    split: Floats | None

    index: str | None
    terms: Mapping[str, Term]
    sampled: Mapping[str, SamplingDesign]
    outputs: Mapping[str, Output]
    dropped: Sequence[str]
    timely_outputs: Mapping[str, Output]
    status_output: Output
    recruits: Sequence[Node]
    deviations: Sequence[Deviation]

    roots: Sequence[Node]
    read: Set[Node]
    limits: Sequence[RangeCheck]
    past: YearKernel
    future: YearKernel
    calibration: MultiYearKernel
    multi_year_outputs: MultiYearKernel
    year_starts: YearStarts
    further_kernels: Sequence[Kernel] = ()
    regional_indices: dict[str, RegionalIndex] = field(default_factory=dict)

    @property
    def context(self) -> BuildContext:
        return self.scope.context

    @property
    def axes(self) -> Axes:
        return self.extended.context.axes

    @property
    def controls_with_error(self) -> list[FishingControl]:
        """Those with implementation error: the scenario's own, or else the recent catches."""
        in_scenario = [x for x in self.controls if x.key]
        return in_scenario or [x for x in self.controls if x.kind == "recent"]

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
        years = self.period.recruitment.years
        key = "recruitment.years"
        ahead = min((x.ahead for x in self.deviations if x.sets_recruits), default=0)
        return self.observed_years(known) if years is None else self.span(years, key, known + ahead)

    def observed_years(self, known: int) -> range:
        """The positions of the years from the first with data, on which deviations are modelled."""
        return range(min(self.extended.first_observed, known - 1), known)

    def processes(self, values: ParameterDraws) -> dict[str, DeviationProcess]:
        """What each deviation does after the history, at these parameters."""
        settings = self.extended.layout.settings
        spans = self._spans(self.axes.history)
        return processes_of(values, self.deviations, settings, self.period.recruitment, spans)

    def _spans(self, known: int) -> tuple[range, range]:
        return self.recruitment_years(known), self.observed_years(known)

    def inputs(
        self, values: ParameterDraws, streams: RandomStreams | None, known: int
    ) -> dict[str, Floats]:
        """Each replicate's parameters and random factors, drawn for the years after `known`."""
        settings = self.extended.layout.settings
        rule = self.period.recruitment
        arrays = {
            VALUES: draw_future_deviations(
                values, self.deviations, settings, rule, self._spans(known), streams
            )
        }
        years = len(self.axes["year"].labels)
        for k, (name, variation) in enumerate(self.period.variation.items()):
            factors = np.ones((len(values), years))
            if streams is not None:
                factors[:, known:] = streams.lognormal(
                    f"variation {name}", variation.sd, years - known
                )
            arrays[management_measures.factor_name(k)] = factors
        return arrays

    def check(self, values: Floats) -> None:
        """Refuse inputs that leave their range at these parameters, in any year."""
        inputs = self.context.inputs
        row_accounting.refuse_missing_cells(inputs, self.roots)
        more = {
            name: x[0] for name, x in self.inputs(values[None], None, self.axes.history).items()
        }
        checked = [x for x in self.limits if not x.needs_run and Reads.CONTROL not in x.node.reads]
        if violation := next(
            violations({(x.node, x.allowed): x for x in checked}.values(), inputs, more), None
        ):
            raise InputError(
                violation,
                "That is in the projection: shorten it, or hold the input with 'changes'.",
            )

    def partial_measures(self, scope: ScenarioScope) -> Iterator[Message]:
        """A warning for each size limit or gap that does not apply to every fleet that lands."""
        landing = [x for x, does in zip(self.accounts.fleets, self.lands, strict=True) if does]
        for change in (x for x in scope.changes if x.is_of_argument):
            bound = scope.fleets_under(change, landing)
            if free := [x for x in landing if x not in bound]:
                yield Message(
                    "measure_misses_fleet",
                    f"{change.key} applies to {listing(bound)} but not to {listing(free)}, whose "
                    f"curves do not call {change.target.partition('(')[0]}().",
                    "If it should, give them new curves in 'changes'.",
                    place=change.key,
                )

    @cached_property
    def programs(self) -> list[Kernel]:
        """Every kernel that is run, but for the initial state's."""
        usual = [self.past, self.future, self.calibration, self.multi_year_outputs]
        return [*usual, *self.further_kernels]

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
        prepared = prepare([x for nodes in roots.values() for x in nodes], inputs, self.axes.stock)
        by_kernel = {
            kernel: {x.digest: prepared[x.digest] for x in nodes} for kernel, nodes in roots.items()
        }
        every = {**by_kernel, self.initial_state: prepare(initial_state, inputs, self.axes.stock)}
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
