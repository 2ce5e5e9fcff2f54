"""The estimation model of an MSE. It is built to the horizon, and compiled once.

A refit masks the rows and penalties of years to come, and holds those years' parameters.
"""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ispm.advice.operating_model.builder import build_operating_model
from ispm.advice.operating_model.delta_history import DeltaMethodHistory
from ispm.advice.operating_model.extended_model import ExtendedModel, extend_model
from ispm.advice.operating_model.management_measures import changes_of
from ispm.advice.operating_model.model import OperatingModel, ProjectionPeriod
from ispm.advice.operating_model.trajectories import Trajectories
from ispm.advice.operating_model.year_starts import held_parameters
from ispm.advice.plan import schema
from ispm.advice.plan.plan import Plan
from ispm.advice.procedures import refit_doubts
from ispm.advice.procedures.assessed_data import AssessedData
from ispm.advice.procedures.control_rules import sources_of
from ispm.advice.procedures.egg_draws import EggDraws
from ispm.advice.procedures.egg_production_rule import EggRule
from ispm.advice.procedures.reported_catch import ReportedFishing
from ispm.advice.shapes import RegionCatches
from ispm.advice.uncertainty.future_deviations import check_recruitment
from ispm.advice.uncertainty.parameter_draws import RandomStreams, TruncatedNormal
from ispm.errors import listing
from ispm.inference.estimate import Estimate
from ispm.inference.optimise import Progress
from ispm.numerics.arrays import Floats
from ispm.numerics.seats import seated
from ispm.numerics.stopwatch import Stopwatch
from ispm.observations.objective import evaluate
from ispm.observations.values import ValueTerm
from ispm.runs.fitting import estimate_model
from ispm.runs.parallel.jobs import Worker
from ispm.runs.result import Fit
from ispm.runs.warm_start import warm_start
from ispm.spec.document.document import ResolvedSpec
from ispm.spec.likelihood.penalties import SHORTFALL
from ispm.spec.model import Model

_FEW = 100  # Parameters, whose information is quicker to work out afresh than to correct.


@dataclass(frozen=True, eq=False)
class Refit:
    """One fit of the estimation model.

    Attributes:
        values: Its parameters, on their natural scale.
        reported: The inputs that hold the fleets' reports.
        outputs: None if it failed.
        failure: Why it did.
        doubts: If it did not, an instance of each lesser fault, by its code in `refit_doubts`.
    """

    values: Floats
    estimate: Estimate
    reported: dict[str, Floats]
    outputs: list[Floats] | None
    failure: str = ""
    doubts: Mapping[str, str] = field(default_factory=dict)


class EstimationModel:
    """The assessment that a management procedure refits, shared by all its replicates.

    Args:
        om: The operating model, which makes the data.
        start: A fit to begin the first assessment from.
    """

    def __init__(
        self,
        om: OperatingModel,
        procedure: schema.Procedure,
        document: ResolvedSpec,
        start: Fit | None,
        worker: Worker,
    ) -> None:
        self.om = om
        self.procedure = procedure
        self.worker = worker
        self.plan = om.plan
        self.key = f"{om.period.key}assessment"
        self.is_projecting = isinstance(procedure.rule, schema.EggProduction)
        fitted = worker.build(document)
        self._check_axes(fitted)
        if self.is_projecting and fitted.spec.fit.hessian == "none":
            raise self.plan.error(
                self.key,
                "the egg-production rule needs its standard errors, and its fit.hessian is 'none'.",
                "Give it set = { 'fit.hessian' = 'differences' }.",
                code="conflict",
            )
        is_fitted = start is not None and start.summary["command"] == "fit"
        self._known_bounds = start.summary["on_bound"] if start and is_fitted else ()
        self.history = fitted.axes.years
        end = om.period.end
        self.reported_fishing = ReportedFishing(om, fitted, self.key)
        data_years = range(self.history, end)
        extended = extend_model(
            fitted,
            document,
            self.plan,
            worker.functions,
            len(data_years) + getattr(procedure.rule, "years", 0),
            spec=self.reported_fishing.spec,
            data_years=data_years,
        )
        self.designs = extended.designs
        self.reported_fishing.supply(extended.context)
        changes = changes_of(self.plan, extended.context, procedure, om.period.key, self.history)
        model = extended.model_under(list(changes))
        self.reported_fishing.require_rates(model)
        model, self.curvature = (model, None) if start is None else warm_start(model, start)
        self.model = model.with_maskable_penalties()
        declared_parameters = self.reported_fishing.spec.parameters
        self.first_known = np.array(
            [
                int(x.labels["year"]) - om.year(0) - declared_parameters[x.parameter].ahead
                if "year" in x.labels
                else -1
                for x in model.cells
            ]
        )
        self.through_start = {
            x.name for x in fitted.outputs if x.node.shape.get("year", 0) > self.history
        }
        self.data = AssessedData(om, self.model, self.designs, self.reported_fishing, procedure.lag)
        self._lock = threading.Lock()
        self._first = list[Refit]()
        if self.is_projecting:
            self.forecast_model = self._forecast_model(extended)

    def assess(
        self, trajectories: Trajectories, replicate: int, last: Refit | None, progress: Progress
    ) -> Refit:
        """Fit one replicate's data. The first fit has only real data, so all share it."""
        if trajectories.year > self.history:
            return self._refit(trajectories, replicate, last, progress)
        with self._lock, seated(None):
            self._first = self._first or [self._refit(trajectories, replicate, None, progress)]
        return self._first[0]

    def doubts(self, refit: Refit, trajectories: Trajectories, replicate: int) -> dict[str, str]:
        """A refit's own doubts, and any of what the rule reads of it, given the truth."""
        if refit.outputs is None:
            return {}
        assert self.procedure.rule is not None
        names = {*sources_of(self.procedure.rule), self.om.status_output.name}
        truth = self.om.timely_outputs
        last = trajectories.year - 1
        pairs = {
            output.name: (
                values[last],
                trajectories.records[last][truth[output.name].node][replicate],
            )
            for output, values in zip(self.model.outputs, refit.outputs, strict=True)
            if output.name in names & truth.keys() and "year" in output.labels
        }
        return {**refit.doubts, **refit_doubts.scale_doubt(pairs)}

    def estimates(self, refits: Sequence[Refit], years: int) -> dict[str, Any]:
        """The outputs by replicate and year; NaN for the replicates whose fits failed."""
        return {
            output.name: (
                output,
                np.stack(
                    [
                        np.full(tuple(output.node.shape.values()), np.nan)
                        if x.outputs is None
                        else x.outputs[k]
                        for x in refits
                    ]
                )[:, : years + (output.name in self.through_start)],
            )
            for k, output in enumerate(self.model.outputs)
            if "year" in output.labels
        }

    def largest_catch(
        self, refit: Refit, year: int, seed: tuple[int, ...], current: RegionCatches
    ) -> RegionCatches:
        """The egg-production rule's catches, from the assessment's own draws and projections.

        They are 0 where the rule fails, which the loop's limit on decreases may then raise.
        """
        om = self.forecast_model
        estimates = refit.estimate
        if refit.outputs is None or estimates.free is None or estimates.covariance is None:
            return np.full_like(current, np.nan)
        assert self.procedure.assessment is not None
        settings = self.model.holding(self.first_known >= year).arguments.parameters
        settings = settings.summing(self.first_known < year)
        normal = TruncatedNormal(settings, refit.values, estimates.free, estimates.covariance)
        data = om.data(refit.reported)
        size = om.block_size
        blocks = []
        delta_history = DeltaMethodHistory(om, refit.values, year, year, size, data)
        for first in range(0, self.procedure.assessment.draws, size):
            streams = RandomStreams(seed, range(first, first + size))
            values = normal.draw(streams)
            trajectories = Trajectories(om, om.inputs(values, streams, year), data)
            blocks.append(delta_history.run(trajectories, values))
        draws = EggDraws(blocks, self.procedure.assessment.draws)
        return EggRule([draws], [1.0], current).solve().asked

    def _refit(
        self, trajectories: Trajectories, replicate: int, last: Refit | None, progress: Progress
    ) -> Refit:
        reported = self.reported_fishing.so_far(trajectories, replicate)
        reported_inputs = self.reported_fishing.as_inputs(reported)
        masks = self.data.masks(trajectories, replicate, reported)
        held = held_parameters(self.model, trajectories.year)
        model = self.model.masked(masks, reported_inputs | held)
        settings = model.arguments.parameters
        is_later = self.first_known >= trajectories.year
        settings = settings.summing(~is_later)._replace(
            start=settings.start if last is None else last.values,
            phase=np.where(is_later, 0, settings.phase),
            prior_precision=np.where(is_later, 0.0, settings.prior_precision),
            prior_sd_from=np.where(is_later, -1, settings.prior_sd_from),
        )
        model = replace(model, arguments=model.arguments._replace(parameters=settings))
        count = len(settings.start)
        curvature = self.curvature
        if last is not None and (curvature is None or count <= _FEW):
            curvature = np.full((count, count), np.nan)
        calls = model.calls(self.worker.devices)
        problem = replace(model.problem(calls), curvature=curvature)
        estimates = estimate_model(
            model, problem, self.is_projecting, progress=progress, stopwatch=Stopwatch()
        )
        (run,) = calls.map(evaluate, [estimates.point.x])
        values = np.asarray(settings.balanced(settings.natural(estimates.point.x)))
        untaken = sum(
            float(x)
            for term, x in zip(model.structure.terms, run.values, strict=False)
            if term.name == SHORTFALL
        )
        failures = list(estimates.failures)
        if untaken > 1e-12:
            failures.append("the stock cannot supply a catch")
        failures += model.run_violations(run.watched)
        if failures:
            return Refit(
                settings.start, estimates, reported_inputs, None, failures[0].removesuffix(".")
            )
        details = {
            term.name: rows
            for term, rows in zip(model.structure.terms, run.details, strict=False)
            if isinstance(term, ValueTerm) and term.name in self.designs
        }
        on_bound = problem.named(problem.on_bound(estimates.point.x))
        doubts = refit_doubts.bound_doubt(on_bound, self._known_bounds)
        doubts |= refit_doubts.misfit_doubt(details)
        outputs = [np.asarray(x) for x in run.outputs]
        return Refit(values, estimates, reported_inputs, outputs, doubts=doubts)

    def _check_axes(self, fitted: Model) -> None:
        if fitted.axes.next_start != self.om.axes.next_start:
            raise self.plan.error(
                self.key,
                "its axes.year.next_start is not the operating model's, whose data it must read.",
                "Make them the same.",
                code="conflict",
            )

        def labels(om: OperatingModel | Model, axis: str) -> object:
            return (
                om.axes[axis].labels[: om.axes.history if axis == "year" else None]
                if axis in om.axes
                else ()
            )

        if other := [
            x for x in ("year", "step", "area") if labels(fitted, x) != labels(self.om, x)
        ]:
            raise self.plan.error(
                self.key,
                f"its labels of {listing(other)} are not the operating model's, whose data it "
                "must read.",
                "Make them the same.",
                code="conflict",
            )

    def _forecast_model(self, extended: ExtendedModel) -> OperatingModel:
        """The assessment's own projection model, which knows nothing of the operating model."""
        settings = self.plan.settings
        assert isinstance(settings, schema.MSEPlan)
        plan: Plan[schema.Common] = replace(
            self.plan, settings=settings.model_copy(update={"economics": None})
        )
        rule = self.procedure.recruitment or settings.recruitment
        if rule.method == "low":
            raise self.plan.error(
                f"{self.om.period.key}recruitment",
                "an assessment's lowest year would change with each fit.",
                "Give the procedure method = 'hold', with 'years'.",
                code="unsupported",
            )
        period = ProjectionPeriod(
            self.history,
            self.om.period.end,
            self.om.period.key,
            rule,
            settings.variation,
        )
        om = build_operating_model(
            extended.with_parameters_of(self.model), plan, self.procedure, period
        )
        check_recruitment(plan, rule, om.deviations)
        return om
