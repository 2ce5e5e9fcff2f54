"""Run some scenarios on the replicates of one model."""

import threading
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ispm.advice.operating_model.conditioning import Basis, Subject
from ispm.advice.operating_model.delta_history import Linearised
from ispm.advice.operating_model.model import Conditions, World
from ispm.advice.operating_model.trajectories import Course
from ispm.advice.plan import schema
from ispm.advice.plan.plan import Plan
from ispm.advice.procedures.control_rules import Decision, UserRules, sources_of
from ispm.advice.procedures.egg_production_rule import EggRule, Solution
from ispm.advice.procedures.estimation_model import Assessor, Refit
from ispm.advice.procedures.evidence import Estimates, Knowledge
from ispm.advice.procedures.feedback_loop import EXACT, Decide, manage, ruled
from ispm.advice.simulation.performance import Results, Series
from ispm.advice.uncertainty.future_deviations import check_recruitment
from ispm.advice.uncertainty.parameter_draws import Normal, Streams
from ispm.inference.optimise import Progress
from ispm.numerics.arrays import Floats
from ispm.numerics.threads import in_parallel
from ispm.runs.labels import totals
from ispm.runs.parallel.jobs import Arrays, Worker
from ispm.runs.result import Fit
from ispm.spec.document.document import ResolvedSpec

_BLOCKS_TO_A_JOB = 2


@dataclass(frozen=True, eq=False)
class Trial:
    """All that a worker needs.

    Attributes:
        scenarios: Each with what its keys begin with.
        nature: The operating model's own settings, likewise, if this is a closed loop.
        assessments: For the procedures that refit: the model, and a fit to start it from.
        targets: Catches that have been solved for, and stand in for some scenarios' rules.
    """

    subject: Subject
    plan: Plan[schema.Random]
    years: int
    count: int
    scenarios: Mapping[str, tuple[schema.ScenarioSettings, str]]
    rules: UserRules = field(default_factory=dict)
    nature: tuple[schema.OperatingModelSettings, str] | None = None
    assessments: Mapping[str, tuple[ResolvedSpec, Fit | None]] = field(default_factory=dict)
    targets: Mapping[str, Floats] = field(default_factory=dict)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)


class Runner:
    """A trial's worlds, in one process."""

    def __init__(self, trial: Trial, worker: Worker) -> None:
        self.trial, self.plan, self.settings = trial, trial.plan, trial.plan.settings
        model = worker.build(trial.subject.fit._document)
        first, last = int(model.axes["year"].labels[0]), model.axes.last_year
        begins = getattr(self.settings, "first_year", None) or last + 1
        if not first < begins <= last + 1:
            raise self.plan.error("first_year", f"give a year from {first + 1} to {last + 1}.")
        self.start, self.end = begins - first, begins - first + trial.years
        self.basis = Basis(
            trial.subject, model, self.plan, self.end - model.axes.years, worker.functions
        )
        self.worlds = {name: self._world(name) for name in trial.scenarios}
        self.assessors = {
            name: Assessor(self.worlds[name], procedure, *given, worker)
            for name, given in trial.assessments.items()
            if isinstance(procedure := trial.scenarios[name][0], schema.Procedure)
        }
        self.block = 1 if self.assessors else next(iter(self.worlds.values())).block_size
        self.chunk = 1 if self.assessors else self.block * _BLOCKS_TO_A_JOB
        self._lock, self._linearised = threading.Lock(), dict[str, Linearised]()

    def central(self, name: str) -> Course:
        """A block in which every replicate is the estimates, with mean recruitment to come."""
        world, values = self.worlds[name], self.basis.centre
        world.check(values[0])
        inputs = world.inputs(values.repeat(self.block, axis=0), None, world.axes.history)
        return Course(world, inputs).compile().run_history(self.start)

    def courses(self, chunk: int, names: Sequence[str]) -> list[tuple[Streams, dict[str, Course]]]:
        """The blocks of a chunk that are needed, each at the start of the projection."""
        first = chunk * self.chunk
        drawn = self.basis.draw(Streams((self.settings.seed,), range(first, first + self.chunk)))
        found = []
        for at in range(first, min(first + self.chunk, self.trial.count), self.block):
            streams = Streams((self.settings.seed,), range(at, at + self.block))
            values, histories, courses = drawn[at - first :][: self.block], dict[str, Course](), {}
            for name in names:
                world = self.worlds[name]
                course = Course(world, world.inputs(values, streams, world.axes.history))
                if world.history_key not in histories:
                    histories[world.history_key] = self._past(course, values)
                courses[name] = course.after(histories[world.history_key])
            found.append((streams, courses))
        return found

    def _past(self, course: Course, values: Floats) -> Course:
        if not isinstance(self.basis.uncertainty, Normal):
            return course.run_history(self.start).fork()
        world = course.world
        with self._lock:
            if world.history_key not in self._linearised:
                self._linearised[world.history_key] = Linearised(
                    world, self.basis.centre[0], world.axes.history, self.start, self.block
                )
        return self._linearised[world.history_key].past(values)

    def largest_catch(self, name: str, current: Floats) -> Solution:
        chunks = in_parallel(lambda k: self.courses(k, [name]), range(self.chunks))
        courses = [x[name] for chunk in chunks for _, x in chunk]
        return EggRule(courses, self.trial.count, current).solve()

    @property
    def chunks(self) -> int:
        return -(-self.trial.count // self.chunk)

    def finish(
        self,
        name: str,
        course: Course,
        streams: Streams,
        decide: Decide | None,
        fixed: Floats | None,
    ) -> tuple[list[Series], list[Series], Arrays]:
        """Run a course to its end: its past, its future, and its figures by replicate."""
        errors = getattr(self.settings, "errors", EXACT)
        log = manage(course, self.trial.years, decide, streams, errors, fixed)
        results, regions = Results(course, log), course.world.geography.reported
        series = list(results.series())
        if self.trial.nature is None:
            past = [x.within(regions).years(0, self.start) for x in series]
            future = [x.years(self.start) for x in series]
        else:  # Many replicates are kept, so only by zone.
            past, future = [], [x.years(self.start).within(regions) for x in series]
        figures = {f"measures/{key}": x for key, x in results.measures().items()}
        checks = {
            "replicate": np.array(streams.replicates),
            "is_sound": course.is_sound,
            "fails_history": results.fails_history(),
            "fallbacks": log.fallbacks,
        }
        return past, future, figures | {f"checks/{key}": x for key, x in checks.items()}

    def run(self, chunk: int, targets: Mapping[str, Floats], progress: Progress) -> Arrays:
        found: dict[str, list[np.ndarray]] = {}
        for streams, courses in self.courses(chunk, list(self.worlds)):
            kept = self.trial.count - streams.replicates[0]
            for k, (name, course) in enumerate(courses.items()):
                failures: list[str] = []
                decide = self.decider(name, streams, progress, failures.append)
                past, future, arrays = self.finish(name, course, streams, decide, targets.get(name))
                if name in self.assessors:
                    arrays["checks/failed_refits"] = np.array([len(failures)])
                    arrays["checks/refit_failure"] = np.array([*failures, ""][:1], "U400")
                arrays |= {f"future/{x.name}": x.values for x in future}
                arrays |= {f"past/{x.name}": x.values for x in past if k == 0}
                for key, values in arrays.items():
                    found.setdefault(f"{k}/{key}", []).append(values[:kept])
        return {key: np.concatenate(parts) for key, parts in found.items()}

    def decider(
        self,
        name: str,
        streams: Streams,
        progress: Progress = lambda _: None,
        note_failure: Progress = lambda _: None,
    ) -> Decide | None:
        world, scenario = self.worlds[name], self.trial.scenarios[name][0]
        rule, order, assessor = scenario.rule, ruled(world), self.assessors.get(name)
        if rule is None or order is None:
            return None
        assessment = getattr(scenario, "assessment", None)
        is_perfect = self.trial.nature is None or (assessment is not None and assessment.perfect)
        refits: dict[int, Refit] = {}

        def decide(course: Course, current: Floats) -> Floats:
            estimates: Estimates | None = course.known_outputs() if is_perfect else None
            if assessor is not None:
                refits.update(
                    {
                        k: assessor.assess(course, k, refits.get(k), progress)
                        for k in range(course.size)
                    }
                )
                for refit in filter(lambda x: x.failure, refits.values()):
                    note_failure(refit.failure)
                estimates = assessor.estimates(list(refits.values()), course.year)
            if assessor is not None and isinstance(rule, schema.EggProduction):
                seeds = [
                    (*streams.seed, replicate, course.year) for replicate in streams.replicates
                ]
                return np.stack(
                    [
                        assessor.largest_catch(x, course.year, seeds[k], current[k])
                        for k, x in refits.items()
                    ]
                )
            knowledge = Knowledge(course, getattr(scenario, "lag", 1), estimates)
            if any(x.outputs is None for x in refits.values()):  # A block that refits is of one.
                return np.full_like(current, np.nan)
            return Decision(order, knowledge, current).by(rule, self.trial.rules)

        return decide

    def _world(self, name: str) -> World:
        (scenario, key), nature = self.trial.scenarios[name], self.trial.nature
        truth = nature[0] if nature else None
        own = (truth or scenario).recruitment
        recruitment = (
            own or getattr(self.settings, "recruitment", None) or schema.FutureRecruitment()
        )
        variation = self.settings.variation
        if truth is not None and truth.variation is not None:
            variation = truth.variation
        designs, rule = self.basis.extended.designs, scenario.rule
        is_open = name in self.trial.assessments or isinstance(rule, schema.Function)
        sampled = [x for x in designs if is_open or (rule and x in sources_of(rule))]
        if sampled and self.start < self.basis.model.axes.years:
            raise self.plan.error(
                f"{key}rule",
                "it reads data, which in fitted years came from the real catches. Remove "
                "'first_year'.",
            )
        if "lag" in scenario.model_fields_set and not sampled:
            raise self.plan.error(
                f"{key}lag", "it delays data, and the rule reads none. Remove it."
            )
        conditions = Conditions(
            self.start, self.end, key, self._as_held(recruitment), variation, nature, sampled
        )
        world = World(self.basis.extended, self.plan, scenario, conditions)
        check_recruitment(self.plan, recruitment, world.deviations)
        return world

    def _as_held(self, rule: schema.FutureRecruitment) -> schema.FutureRecruitment:
        """`low` as the year that it stands for."""
        if rule.method != "low":
            return rule
        rows = totals(self.trial.subject.fit.series)
        first, last = rule.years or (
            self.basis.model.axes["year"].labels[self.basis.extended.first_observed],
            np.inf,
        )
        rows = rows[(rows["quantity"] == "recruits") & rows["year"].between(first, last)]
        if rows.empty:
            raise self.plan.error(
                "recruitment.method",
                "the fit has no output 'recruits' in those years to find the lowest of. Use "
                "method = 'hold', with 'years'.",
            )
        year = int(rows["year"].iloc[int(rows["estimate"].argmin())])
        return rule.model_copy(update={"method": "hold", "years": [year, year]})
