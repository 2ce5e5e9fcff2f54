"""Build an operating model from an extended model and a scenario, and refuse what is wrong."""

from collections.abc import Collection, Iterator, Sequence

import jax
import numpy as np

from ispm.advice.operating_model import management_measures
from ispm.advice.operating_model.changes import Change
from ispm.advice.operating_model.extended_model import ExtendedModel
from ispm.advice.operating_model.fishing_controls import (
    CONTROL,
    fishing_controls_of,
    future_schedule,
)
from ispm.advice.operating_model.fleet_accounts import FleetAccounts
from ispm.advice.operating_model.kernels import MultiYearKernel, YearKernel, is_by_row
from ispm.advice.operating_model.model import OperatingModel, ProjectionPeriod
from ispm.advice.operating_model.projected_outputs import ProjectableOutputs, status_indicator
from ispm.advice.operating_model.sampling_design import SamplingDesign
from ispm.advice.operating_model.year_starts import YearStarts, as_fitted
from ispm.advice.plan import schema
from ispm.advice.plan.plan import Plan
from ispm.advice.plan.regions import Geography
from ispm.advice.uncertainty.future_deviations import deviations_of
from ispm.dynamics.recruitment import Recruitment
from ispm.dynamics.year import Schedule, remembered
from ispm.errors import InputError, listing
from ispm.fields.graph import Evaluator, Input, Node, Reads, walk
from ispm.numerics.arrays import Flags, Floats
from ispm.observations.term import Term
from ispm.observations.values import ValueTerm
from ispm.spec.likelihood.observations import build_observation
from ispm.spec.model import violations
from ispm.spec.resolve import ranges


def build_operating_model(
    extended: ExtendedModel,
    plan: Plan[schema.Common],
    scenario: schema.ScenarioSettings,
    period: ProjectionPeriod,
    *,
    deaths: bool = False,
) -> OperatingModel:
    """The operating model of one scenario.

    Args:
        deaths: Whether to record the weight of the discards that die.
    """
    return _Builder(extended, plan, scenario, period, deaths).build()


class _Builder:
    """Holds the scenario's dynamics and fleets, from which the other parts are made."""

    def __init__(
        self,
        extended: ExtendedModel,
        plan: Plan[schema.Common],
        scenario: schema.ScenarioSettings,
        period: ProjectionPeriod,
        deaths: bool,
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
        self.dynamics_builder, self.scope = extended.dynamics_under(self._changes(), supplied)
        self.context = self.dynamics_builder.context
        self.dynamics = self.dynamics_builder.dynamics
        economics = plan.settings.economics
        self.index = (
            economics.catch_rate if economics and economics.catch_rate in extended.designs else None
        )
        self.accounts = FleetAccounts(self.scope, plan, self.index)
        if deaths:
            self.accounts.add_deaths()
        self.positions = [list(self.context.spec.fleets).index(x) for x in self.accounts.fleets]

    def build(self) -> OperatingModel:
        dynamics = self.dynamics
        lands = self._lands()
        controls = fishing_controls_of(
            self.scenario, self.period.key, self.accounts, self.geography, lands
        )
        schedule, rate_limits = future_schedule(
            controls, self.accounts, None if self.scenario.split else dynamics.schedule
        )

        terms = self._terms()
        sampled = self._sampled(terms)
        projectable = ProjectableOutputs(self.dynamics_builder, self.accounts, schedule)
        projectable.check({name: terms[name] for name in sampled})
        outputs, dropped = projectable.outputs(self.period.end)
        timely = {name: x for name, x in outputs.items() if Reads.WHOLE_HISTORY not in x.node.reads}
        status_output = status_indicator(self.plan, self.scope, timely)

        multi_year = MultiYearKernel(
            outputs=tuple(x.node for name, x in outputs.items() if name not in timely)
        )
        calibration = MultiYearKernel(
            terms=tuple(
                as_fitted(self.dynamics_builder, self.extended.designs[name], term)
                for name, term in terms.items()
                if isinstance(term, ValueTerm)
            )
        )
        yearly = [x.node for x in (*timely.values(), status_output)]
        kept = tuple(dict.fromkeys([*yearly, *multi_year.recorded, *self.accounts.nodes]))
        kept_of_past = tuple(dict.fromkeys([*kept, *calibration.recorded]))
        sampled_rows = tuple(
            (terms[name], tuple(x.template_rows.tolist())) for name, x in sampled.items()
        )
        roots = [*kept, *jax.tree.leaves([schedule, list(terms.values())])]
        memory = tuple(remembered(dynamics.schedule, [*roots, *calibration.recorded]))

        limits = [*rate_limits, *self.accounts.limits, *self._curve_limits()]
        read = set(walk(roots, lambda x: "year" not in x.shape and not is_by_row(x)))
        management_measures.refuse_idle(self.plan, self.scope, read)
        deviations = deviations_of(self.context, self.extended.layout, schedule, read)
        recruits = _recruits(schedule)
        self._check_recruitment(recruits)
        self._check_index()
        starts_steady = self.context.spec.initial.numbers is None
        end = Input("_end", dict(dynamics.stock), Reads.CONTROL)
        return OperatingModel(
            extended=self.extended,
            plan=self.plan,
            scenario=self.scenario,
            period=self.period,
            geography=self.geography,
            scope=self.scope,
            dynamics=dynamics,
            initial_schedule=self.dynamics_builder.schedule_of("initial") if starts_steady else (),
            accounts=self.accounts,
            positions=self.positions,
            lands=lands,
            controls=controls,
            driver_input=self.driver_input,
            closed=self._closed(),
            split=self._split(),
            index=self.index,
            terms=terms,
            sampled=sampled,
            outputs=outputs,
            dropped=dropped,
            timely_outputs=timely,
            status_output=status_output,
            recruits=recruits,
            deviations=deviations,
            roots=roots,
            read=read,
            limits=limits,
            past=YearKernel(
                dynamics.schedule, dynamics.stock, memory, kept_of_past, (end,), end=end
            ),
            future=YearKernel(
                schedule, dynamics.stock, memory, kept, (self.driver_input,), sampled_rows
            ),
            calibration=calibration,
            multi_year_outputs=multi_year,
            year_starts=YearStarts(schedule, self.context.inputs, terms, sampled, timely),
        )

    def _changes(self) -> list[Change]:
        """The scenario's changes, the operating model's own, the variations and any averages."""
        context = self.extended.context
        period = self.period
        layers: list[tuple[schema.Changes, str]] = [(self.scenario, period.key)]
        if period.om_changes:
            layers.append(period.om_changes)
        origin = int(self.axes["year"].labels[0])
        first = origin + period.start
        last = origin + period.end - 1
        changes: list[Change] = []
        for layer, key in layers:
            management_measures.check_first_year(self.plan, layer, key, first, last)
            changes += management_measures.changes_of(self.plan, context, layer, key, period.start)
        changes += management_measures.variations_of(
            self.plan, context, period.variation, period.start
        )
        return [*changes, *period.averages]

    def _lands(self) -> Flags:
        """Which fleets keep anything, in any year."""
        curves = [self.scope.fleet_curve(name, "retention") for name in self.accounts.fleets]
        value = Evaluator.of(self.context.inputs.arrays)
        with np.errstate(all="ignore"):
            return np.array([bool(x.reads) or np.any(value(x).values != 0) for x in curves])

    def _terms(self) -> dict[str, Term]:
        """The likelihood terms of the data sets that are sampled, or that count pot lifts."""
        observations = self.context.spec.observations
        return {
            name: build_observation(self.dynamics_builder, name, observations[name]).term
            for name in self.extended.designs
            if name in self.period.sampled or name == self.index
        }

    def _sampled(self, names: Collection[str]) -> dict[str, SamplingDesign]:
        """The designs of the data sets that are sampled, and have recent rows to repeat."""
        designs = self.extended.designs
        return {
            name: designs[name]
            for name in names
            if name in self.period.sampled and len(designs[name].template_rows)
        }

    def _closed(self) -> Floats:
        formula = 0.0 if self.scenario.closed is None else self.scenario.closed
        closed = self._by_cell(formula, f"{self.period.key}closed", ranges.SHARE)
        first = management_measures.first_year(self.context, self.scenario, self.period.start)
        return closed * (np.arange(len(closed)) >= first)[:, None, None, None]

    def _split(self) -> Floats | None:
        if self.scenario.split is None:
            return None
        return self._by_cell(self.scenario.split, f"{self.period.key}split", ranges.NOT_NEGATIVE)

    def _by_cell(self, formula: float | str, key: str, allowed: ranges.Range) -> Floats:
        """A formula of labels and tables, by year, step, fleet that fishes, and area."""
        node = self.scope.resolve(formula, key)
        axes = ("year", "step", "fleet", "area")
        cell = self.axes.shape(axes)
        if node.reads or not node.shape.keys() <= cell.keys():
            raise self.plan.error(key, f"it may use only tables and labels of {listing(cell)}.")
        check = ranges.RangeCheck(key, "it", node, allowed)
        if violation := next(violations([check], self.context.inputs, {}), None):
            raise InputError(violation)
        field = Evaluator.of(self.context.inputs.arrays)(node)
        values = np.asarray(field.take("year", slice(cell["year"])).expand(cell).values, float)
        return values.reshape([self.axes.size(axis) for axis in axes])[:, :, self.positions]

    def _curve_limits(self) -> Iterator[ranges.RangeCheck]:
        """The ranges of the fleets' curves that the scenario changes."""
        for change in self.scope.changes:
            if change.target.startswith("fleets."):
                _, fleet, curve = change.target.split(".")
                is_rate = curve in ("selectivity", "relative_F")
                allowed = ranges.NOT_NEGATIVE if is_rate else ranges.SHARE
                yield ranges.RangeCheck(
                    change.key, f"the {curve}", self.scope.fleet_curve(fleet, curve), allowed
                )

    def _check_recruitment(self, recruits: Sequence[Node]) -> None:
        if self.period.recruitment.method == "curve" and not any(x.reads_stock for x in recruits):
            raise self.plan.error(
                "recruitment.method",
                "the model has no stock-recruit curve.",
                "Use 'resample', or fit it with one.",
                code="missing",
            )

    def _check_index(self) -> None:
        """Refuse changes to fitted years, if an index of those years counts the pot lifts."""
        if self.index is None:
            return
        for change in self.scope.changes:
            if change.first < self.axes.history and not change.is_random:
                raise self.plan.error(
                    change.key,
                    f"it would alter the fit to '{self.index}', by which pot lifts are counted.",
                    "Give economics.catch_rate as a formula, or remove 'first_year'.",
                    code="conflict",
                )


def _recruits(schedule: Schedule) -> list[Node]:
    return [x.event.recruits for x in schedule if isinstance(x.event, Recruitment)]
