"""The estimation model of an MSE. It is built to the horizon, and compiled once.

A refit masks the rows and penalties of years to come, and holds those years' parameters.
"""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ispm.advice.operating_model import management_measures
from ispm.advice.operating_model.conditioning import (
    ExtendedModel,
    designs_of,
    first_observed,
    years_of_lead,
)
from ispm.advice.operating_model.delta_history import DeltaMethodHistory
from ispm.advice.operating_model.extend_years import FutureRows, future_context
from ispm.advice.operating_model.model import OperatingModel, ProjectionPeriod
from ispm.advice.operating_model.trajectories import Trajectories
from ispm.advice.plan import schema
from ispm.advice.plan.plan import Plan
from ispm.advice.procedures.egg_production_rule import EggRule
from ispm.advice.procedures.reported_catch import ReportedFishing
from ispm.advice.uncertainty.future_deviations import check_recruitment
from ispm.advice.uncertainty.parameter_draws import RandomStreams, TruncatedNormal
from ispm.errors import listing
from ispm.fields.graph import Input
from ispm.inference.estimate import Estimate
from ispm.inference.optimise import Progress
from ispm.numerics.arrays import Floats, Values
from ispm.numerics.seats import seated
from ispm.numerics.stopwatch import Stopwatch
from ispm.observations.objective import Arguments, evaluate
from ispm.observations.values import ValueTerm
from ispm.runs.fitting import estimate_model
from ispm.runs.parallel.jobs import Worker
from ispm.runs.result import Fit
from ispm.runs.warm_start import warm_start
from ispm.spec.build import model_in
from ispm.spec.document.document import ResolvedSpec
from ispm.spec.likelihood.penalties import SHORTFALL
from ispm.spec.model import Model
from ispm.spec.population.parameters import Layout

_NEXT_TO_NOTHING = 1e-4  # Of a mean catch.
_FEW = 100  # Parameters, whose information is quicker to work out afresh than to correct.


@dataclass(frozen=True, eq=False)
class Refit:
    """One fit of the estimation model.

    Attributes:
        values: Its parameters, on their natural scale.
        outputs: None if it failed.
        failure: Why it did.
    """

    values: Floats
    found: Estimate
    arrays: dict[str, Values]
    outputs: list[Floats] | None
    failure: str = ""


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
        self.history = fitted.axes.years
        end = om.period.end
        self.designs = designs_of(fitted, self.plan.settings.recent_years)
        self.copies = {
            name: [
                (int(k), year)
                for year in range(self.history, end)
                for k in x.template_rows[x.repeated_in(year)]
            ]
            for name, x in self.designs.items()
        }
        self.sources = {name: self._sources(name) for name in self.designs}
        rows = {
            name: FutureRows(x.data, [(k, om.year(year)) for k, year in self.copies[name]])
            for name, x in self.designs.items()
        }
        later = end - self.history + years_of_lead(fitted) + getattr(procedure.rule, "years", 0)
        self.reported_fishing = ReportedFishing(om, fitted, self.key)
        self.context = context = future_context(
            document,
            self.reported_fishing.spec,
            worker.functions,
            later,
            rows,
            self.plan.settings.tables,
        )
        self.reported_fishing.supply(context)
        model = model_in(
            context,
            worker.functions,
            None,
            lambda x: management_measures.changed_scope(
                self.plan,
                x,
                list(
                    management_measures.changes_of(
                        self.plan, x, procedure, om.period.key, self.history
                    )
                ),
            ),
        )
        self.model, self.curvature = (model, None) if start is None else warm_start(model, start)
        self.structure, self.masks = self._masked(model)
        own = self.reported_fishing.spec.parameters
        self.first_known = np.array(
            [
                int(x.labels["year"]) - om.year(0) - own[x.parameter].ahead
                if "year" in x.labels
                else -1
                for x in model.cells
            ]
        )
        self._lock = threading.Lock()
        self._first = list[Refit]()
        if self.is_projecting:
            self.forecast_model = self._forecast_model()

    def assess(
        self, trajectories: Trajectories, replicate: int, last: Refit | None, progress: Progress
    ) -> Refit:
        """Fit one replicate's data. The first fit has only real data, so all share it."""
        if trajectories.year > self.history:
            return self._refit(trajectories, replicate, last, progress)
        with self._lock, seated(None):
            self._first = self._first or [self._refit(trajectories, replicate, None, progress)]
        return self._first[0]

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
                )[:, :years],
            )
            for k, output in enumerate(self.model.outputs)
            if "year" in output.labels
        }

    def largest_catch(
        self, refit: Refit, year: int, seed: tuple[int, ...], current: Floats
    ) -> Floats:
        """The egg-production rule's catches, from the assessment's own draws and projections."""
        om = self.forecast_model
        found = refit.found
        if refit.outputs is None or found.free is None or found.covariance is None:
            return np.full_like(current, np.nan)
        assert self.procedure.assessment is not None
        normal = TruncatedNormal(
            self.model.arguments.parameters, refit.values, found.free, found.covariance
        )
        data = om.data(refit.arrays)
        size = om.block_size
        blocks = []
        delta_history = DeltaMethodHistory(om, refit.values, year, year, size, data)
        for first in range(0, self.procedure.assessment.draws, size):
            streams = RandomStreams(seed, range(first, first + size))
            values = normal.draw(streams)
            trajectories = Trajectories(om, om.inputs(values, streams, year), data)
            blocks.append(trajectories.after(delta_history.past(values)))
        return EggRule(blocks, self.procedure.assessment.draws, current).solve().catch

    def _refit(
        self, trajectories: Trajectories, replicate: int, last: Refit | None, progress: Progress
    ) -> Refit:
        arrays = self._arrays(trajectories, replicate)
        model = self.model
        settings = model.arguments.parameters
        is_later = self.first_known >= trajectories.year
        settings = settings._replace(
            start=settings.start if last is None else last.values,
            phase=np.where(is_later, 0, settings.phase),
            prior_precision=np.where(is_later, 0.0, settings.prior_precision),
            prior_sd_from=np.where(is_later, -1, settings.prior_sd_from),
        )
        arguments = Arguments.of(self.structure, {**model.inputs.arrays, **arrays}, settings)
        model = replace(model, structure=self.structure, arguments=arguments)
        count = len(settings.start)
        curvature = self.curvature
        if last is not None and (curvature is None or count <= _FEW):
            curvature = np.full((count, count), np.nan)
        calls = model.calls(self.worker.devices)
        problem = replace(model.problem(calls), curvature=curvature)
        found = estimate_model(
            model, problem, self.is_projecting, progress=progress, stopwatch=Stopwatch()
        )
        (run,) = calls.map(evaluate, [found.point.x])
        values = np.asarray(settings.natural(found.point.x))
        untaken = sum(
            float(x)
            for term, x in zip(self.structure.terms, run.values, strict=False)
            if term.name == SHORTFALL
        )
        failures = list(found.failures)
        if untaken > 1e-12:
            failures.append("the stock cannot supply a catch")
        failures += model.run_violations(run.watched)
        if failures:
            return Refit(settings.start, found, arrays, None, failures[0].removesuffix("."))
        return Refit(values, found, arrays, [np.asarray(x) for x in run.outputs])

    def _arrays(self, trajectories: Trajectories, replicate: int) -> dict[str, Values]:
        """The inputs of an assessment at the start of the trajectories' next year."""
        found = {
            name: 1.0 * (np.arange(size) < trajectories.year + size - self.model.axes.years)
            for name, size in self.masks.items()
        }
        reported = self.reported_fishing.so_far(trajectories, replicate)
        for name, design in self.designs.items():
            # Catches are known at once: the stock could not be followed without them.
            seen = trajectories.year - (1 if design.data.kind == "catch" else self.procedure.lag)
            observed = self.model.inputs.arrays[f"observations.{name}.<observed>"].copy()
            used = 1.0 * (np.append(design.years, [year for _, year in self.copies[name]]) <= seen)
            for row, ((like, year), at) in enumerate(
                zip(self.copies[name], self.sources[name], strict=True), start=len(design.years)
            ):
                if year <= seen:
                    value = trajectories.samples[name][year][replicate, at]
                    is_catch = design.data.kind == "catch"
                    if is_catch and self.reported_fishing.allow_catch(
                        reported[year], design.cells[like]
                    ):
                        # Left out, a closure that is not reported would pass for fishing.
                        value = np.maximum(value, _NEXT_TO_NOTHING * design.data.values.mean())
                    is_usable = np.isfinite(value).all() and (
                        value.sum() > 0
                        or self.model.spec.observations[name].distribution == "normal"
                    )
                    used[row] = is_usable
                    observed[row] = (
                        (value / value.sum() if value.ndim else value)
                        if is_usable
                        else observed[row]
                    )
            found |= {
                f"observations.{name}.<observed>": observed,
                f"observations.{name}.<used>": used,
            }
        return {**found, **self.reported_fishing.as_inputs(reported)}

    def _check_axes(self, fitted: Model) -> None:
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
                "must read. Make them the same.",
            )

    def _sources(self, name: str) -> list[int]:
        """Where each of a data set's future records stands among those that its year draws."""
        own = self.designs[name]
        om_design = self.om.sampled.get(name)
        found = []
        places: dict[int, dict[object, list[int]]] = {}
        for record, year in self.copies[name]:
            if om_design is not None and year not in places:
                places[year] = {}
                for at, k in enumerate(om_design.template_rows[om_design.repeated_in(year)]):
                    places[year].setdefault(om_design.series[k], []).append(at)
            if (
                om_design is None
                or om_design.data.bins != own.data.bins
                or not places[year].get(own.series[record])
            ):
                place = own.data.keyed.sheet.place(own.data.first_rows[record])
                raise self.plan.error(
                    self.key,
                    f"the operating model has no data in '{name}' like {place}, so cannot go on "
                    "making them. Give it such a row, or leave this one out of the assessment.",
                )
            found.append(places[year][own.series[record]].pop(0))
        return found

    @staticmethod
    def _masked(model: Model) -> tuple[Any, dict[str, int]]:
        """The structure with a switch for each year of each penalty, and those switches' sizes."""
        terms = list(model.structure.terms)
        masks = {}
        for k, term in enumerate(terms):
            if (
                isinstance(term, ValueTerm)
                and term.name in model.spec.penalties
                and (size := dict(term.shape).get("year"))
            ):
                masks[name := f"penalties.{term.name}.<used>"] = size
                terms[k] = replace(term, used=Input(name, {"year": size}))
        return replace(model.structure, terms=tuple(terms)), masks

    def _forecast_model(self) -> OperatingModel:
        """The assessment's own projection model, which knows nothing of the operating model."""
        settings = self.plan.settings
        assert isinstance(settings, schema.MSEPlan)
        plan: Plan[schema.Common] = replace(
            self.plan, settings=settings.model_copy(update={"economics": None})
        )
        model = ExtendedModel(
            self.context,
            Layout(list(self.model.cells), self.model.arguments.parameters, []),
            {},
            first_observed(self.designs.values()),
        )
        rule = self.procedure.recruitment or settings.recruitment
        if rule.method == "low":
            raise self.plan.error(
                f"{self.om.period.key}recruitment",
                "an assessment's lowest year would change with each fit. Give the procedure "
                "method = 'hold', with 'years'.",
            )
        period = ProjectionPeriod(
            self.history,
            self.om.period.end,
            self.om.period.key,
            rule,
            settings.variation,
        )
        om = OperatingModel(model, plan, self.procedure, period)
        check_recruitment(plan, rule, om.deviations)
        return om
