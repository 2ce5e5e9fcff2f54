"""Refit an assessment within a closed loop. It is built to the horizon, and compiled once.

A refit masks the rows and penalties of years to come, and holds those years' parameters.
"""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ispm.advice.operating_model import management_measures
from ispm.advice.operating_model.conditioning import (
    Extended,
    designs_of,
    first_observed,
    years_of_lead,
)
from ispm.advice.operating_model.delta_history import Linearised
from ispm.advice.operating_model.extend_years import FutureRows, future_context
from ispm.advice.operating_model.model import Conditions, World
from ispm.advice.operating_model.trajectories import Course
from ispm.advice.plan import schema
from ispm.advice.plan.plan import Plan
from ispm.advice.procedures.egg_production_rule import EggRule
from ispm.advice.procedures.reported_catch import Reports
from ispm.advice.uncertainty.future_deviations import check_recruitment
from ispm.advice.uncertainty.parameter_draws import Normal, Streams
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
    """One assessment.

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


class Assessor:
    """What all the replicates of a procedure share.

    Args:
        truth: The world that makes the data.
        start: A fit to begin the first assessment from.
    """

    def __init__(
        self,
        truth: World,
        procedure: schema.Procedure,
        document: ResolvedSpec,
        start: Fit | None,
        worker: Worker,
    ) -> None:
        self.truth, self.procedure, self.worker = truth, procedure, worker
        self.plan, self.key = truth.plan, f"{truth.conditions.key}assessment"
        self.is_projecting = isinstance(procedure.rule, schema.EggProduction)
        fitted = worker.build(document)
        self._check_axes(fitted)
        self.history, end = fitted.axes.years, truth.conditions.end
        self.designs = designs_of(fitted, self.plan.settings.recent_years)
        self.copies = {
            name: [
                (int(k), year)
                for year in range(self.history, end)
                for k in x.models[x.repeated_in(year)]
            ]
            for name, x in self.designs.items()
        }
        self.sources = {name: self._sources(name) for name in self.designs}
        rows = {
            name: FutureRows(x.data, [(k, truth.year(year)) for k, year in self.copies[name]])
            for name, x in self.designs.items()
        }
        later = end - self.history + years_of_lead(fitted) + getattr(procedure.rule, "years", 0)
        self.reports = Reports(truth, fitted, self.key)
        self.context = context = future_context(
            document, self.reports.spec, worker.functions, later, rows, self.plan.settings.tables
        )
        self.reports.supply(context)
        model = model_in(
            context,
            worker.functions,
            None,
            lambda x: management_measures.changed_scope(
                self.plan,
                x,
                list(
                    management_measures.changes_of(
                        self.plan, x, procedure, truth.conditions.key, self.history
                    )
                ),
            ),
        )
        self.model, self.curvature = (model, None) if start is None else warm_start(model, start)
        self.structure, self.masks = self._masked(model)
        own = self.reports.spec.parameters
        self.first_known = np.array(
            [
                int(x.labels["year"]) - truth.year(0) - own[x.parameter].ahead
                if "year" in x.labels
                else -1
                for x in model.cells
            ]
        )
        self._lock, self._first = threading.Lock(), list[Refit]()
        if self.is_projecting:
            self.belief = self._belief()

    def assess(self, course: Course, member: int, last: Refit | None, progress: Progress) -> Refit:
        """Fit what one replicate knows. The first fit has only real data, so all share it."""
        if course.year > self.history:
            return self._refit(course, member, last, progress)
        with self._lock, seated(None):
            self._first = self._first or [self._refit(course, member, None, progress)]
        return self._first[0]

    def estimates(self, refits: Sequence[Refit], years: int) -> dict[str, Any]:
        """For `Knowledge`; NaN for the replicates whose fits failed."""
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
        """The egg-production rule, on the assessment's own draws and projections."""
        world, found = self.belief, refit.found
        if refit.outputs is None or found.free is None or found.covariance is None:
            return np.full_like(current, np.nan)
        assert self.procedure.assessment is not None
        normal = Normal(self.model.arguments.parameters, refit.values, found.free, found.covariance)
        data, size, courses = world.data(refit.arrays), world.block_size, []
        linearised = Linearised(world, refit.values, year, year, size, data)
        for first in range(0, self.procedure.assessment.draws, size):
            streams = Streams(seed, range(first, first + size))
            values = normal.draw(streams)
            course = Course(world, world.inputs(values, streams, year), data)
            courses.append(course.after(linearised.past(values)))
        return EggRule(courses, self.procedure.assessment.draws, current).solve().catch

    def _refit(self, course: Course, member: int, last: Refit | None, progress: Progress) -> Refit:
        arrays, model = self._arrays(course, member), self.model
        settings, is_later = model.arguments.parameters, self.first_known >= course.year
        settings = settings._replace(
            start=settings.start if last is None else last.values,
            phase=np.where(is_later, 0, settings.phase),
            prior_precision=np.where(is_later, 0.0, settings.prior_precision),
            prior_sd_from=np.where(is_later, -1, settings.prior_sd_from),
        )
        arguments = Arguments.of(self.structure, {**model.inputs.arrays, **arrays}, settings)
        model = replace(model, structure=self.structure, arguments=arguments)
        count, curvature = len(settings.start), self.curvature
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
        failures = [
            *found.failures,
            *["the stock cannot supply a catch"] * (untaken > 1e-12),
            *model.run_violations(run.watched),
        ]
        if failures:
            return Refit(settings.start, found, arrays, None, failures[0].removesuffix("."))
        return Refit(values, found, arrays, [np.asarray(x) for x in run.outputs])

    def _arrays(self, course: Course, member: int) -> dict[str, Values]:
        """The inputs of an assessment at the start of a course's next year."""
        found = {
            name: 1.0 * (np.arange(size) < course.year + size - self.model.axes.years)
            for name, size in self.masks.items()
        }
        reported = self.reports.so_far(course, member)
        for name, design in self.designs.items():
            # Catches are known at once: the stock could not be followed without them.
            seen = course.year - (1 if design.data.kind == "catch" else self.procedure.lag)
            observed = self.model.inputs.arrays[f"observations.{name}.<observed>"].copy()
            used = 1.0 * (np.append(design.years, [year for _, year in self.copies[name]]) <= seen)
            for row, ((like, year), at) in enumerate(
                zip(self.copies[name], self.sources[name], strict=True), start=len(design.years)
            ):
                if year <= seen:
                    value = course.samples[name][year][member, at]
                    is_catch = design.data.kind == "catch"
                    if is_catch and self.reports.allow_catch(reported[year], design.cells[like]):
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
        return {**found, **self.reports.as_inputs(reported)}

    def _check_axes(self, fitted: Model) -> None:
        def labels(world: World | Model, axis: str) -> object:
            return (
                world.axes[axis].labels[: world.axes.history if axis == "year" else None]
                if axis in world.axes
                else ()
            )

        if other := [
            x for x in ("year", "step", "area") if labels(fitted, x) != labels(self.truth, x)
        ]:
            raise self.plan.error(
                self.key,
                f"its labels of {listing(other)} are not the operating model's, whose data it "
                "must read. Make them the same.",
            )

    def _sources(self, name: str) -> list[int]:
        """Where each of a data set's future records stands among those that its year draws."""
        own, true, found = self.designs[name], self.truth.sampled.get(name), []
        places: dict[int, dict[object, list[int]]] = {}
        for record, year in self.copies[name]:
            if true is not None and year not in places:
                places[year] = {}
                for at, k in enumerate(true.models[true.repeated_in(year)]):
                    places[year].setdefault(true.series[k], []).append(at)
            if (
                true is None
                or true.data.bins != own.data.bins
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
        terms, masks = list(model.structure.terms), {}
        for k, term in enumerate(terms):
            if (
                isinstance(term, ValueTerm)
                and term.name in model.spec.penalties
                and (size := dict(term.shape).get("year"))
            ):
                masks[name := f"penalties.{term.name}.<used>"] = size
                terms[k] = replace(term, used=Input(name, {"year": size}))
        return replace(model.structure, terms=tuple(terms)), masks

    def _belief(self) -> World:
        """The assessment's own view of the future, which knows nothing of an operating model's."""
        settings = self.plan.settings
        assert isinstance(settings, schema.MSEPlan)
        plan: Plan[schema.Common] = replace(
            self.plan, settings=settings.model_copy(update={"economics": None})
        )
        model = Extended(
            self.context,
            Layout(list(self.model.cells), self.model.arguments.parameters, []),
            {},
            first_observed(self.designs.values()),
        )
        rule = self.procedure.recruitment or settings.recruitment
        if rule.method == "low":
            raise self.plan.error(
                f"{self.truth.conditions.key}recruitment",
                "an assessment's lowest year would change with each fit. Give the procedure "
                "method = 'hold', with 'years'.",
            )
        conditions = Conditions(
            self.history,
            self.truth.conditions.end,
            self.truth.conditions.key,
            rule,
            settings.variation,
        )
        world = World(model, plan, self.procedure, conditions)
        check_recruitment(plan, rule, world.deviations)
        return world
