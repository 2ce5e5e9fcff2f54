"""Run some scenarios on the replicates of one model."""

import threading
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ispm.advice.operating_model.builder import build_operating_model
from ispm.advice.operating_model.conditioning import ConditionedModel, ProjectionInputs
from ispm.advice.operating_model.delta_history import DeltaMethodHistory
from ispm.advice.operating_model.model import OperatingModel, ProjectionPeriod
from ispm.advice.operating_model.trajectories import Trajectories
from ispm.advice.plan import schema
from ispm.advice.plan.plan import Plan
from ispm.advice.procedures.control_rules import RuleEvaluation, UserRules, sources_of
from ispm.advice.procedures.egg_draws import EggDraws, is_limit_taken
from ispm.advice.procedures.estimation_model import EstimationModel, Refit
from ispm.advice.procedures.evidence import AvailableData, Estimates
from ispm.advice.procedures.feedback_loop import EXACT, Decide, rule_control, run_feedback_loop
from ispm.advice.procedures.refit_doubts import RefitLog
from ispm.advice.shapes import RegionCatches
from ispm.advice.simulation.performance import Performance, Series
from ispm.advice.uncertainty.future_deviations import check_recruitment
from ispm.advice.uncertainty.parameter_draws import PosteriorDraws, RandomStreams, TruncatedNormal
from ispm.inference.optimise import Progress
from ispm.numerics.arrays import Floats, Integers
from ispm.numerics.threads import in_parallel
from ispm.runs.labels import totals
from ispm.runs.parallel.jobs import Arrays, Worker
from ispm.runs.result import Fit
from ispm.spec.document.document import ResolvedSpec

_BLOCKS_TO_A_JOB = 2


@dataclass(frozen=True, eq=False)
class SimulationSetup:
    """A simulation experiment, in a form that can be sent to a worker.

    Attributes:
        scenarios: Each with what its keys begin with.
        om_settings: The operating model's own settings, likewise, if this is a closed loop.
        assessments: For the procedures that refit: the model, and a fit to start it from.
        targets: Catches that have been solved for, and stand in for some scenarios' rules.
    """

    inputs: ProjectionInputs
    plan: Plan[schema.Random]
    years: int
    count: int
    scenarios: Mapping[str, tuple[schema.ScenarioSettings, str]]
    rules: UserRules = field(default_factory=dict)
    om_settings: tuple[schema.OperatingModelSettings, str] | None = None
    assessments: Mapping[str, tuple[ResolvedSpec, Fit | None]] = field(default_factory=dict)
    targets: Mapping[str, Floats] = field(default_factory=dict)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)


class Runner:
    """Runs a simulation's replicates in one process, with an operating model for each scenario."""

    def __init__(self, setup: SimulationSetup, worker: Worker) -> None:
        self.setup = setup
        self.plan = setup.plan
        self.settings = setup.plan.settings
        model = worker.build(setup.inputs.fit.document)
        first = int(model.axes["year"].labels[0])
        last = model.axes.last_year
        begins = getattr(self.settings, "first_year", None) or last + 1
        if not first < begins <= last + 1:
            raise self.plan.error("first_year", f"give a year from {first + 1} to {last + 1}.")
        self.start = begins - first
        self.end = begins - first + setup.years
        self.conditioned = ConditionedModel(
            setup.inputs, model, self.plan, self.end - model.axes.years, worker.functions
        )
        self.operating_models = {name: self._operating_model(name) for name in setup.scenarios}
        self.estimation_models = {
            name: EstimationModel(self.operating_models[name], procedure, *assessment, worker)
            for name, assessment in setup.assessments.items()
            if isinstance(procedure := setup.scenarios[name][0], schema.Procedure)
        }
        self.block = (
            1 if self.estimation_models else next(iter(self.operating_models.values())).block_size
        )
        self.chunk = 1 if self.estimation_models else self.block * _BLOCKS_TO_A_JOB
        self._lock = threading.Lock()
        self._delta_histories = dict[str, DeltaMethodHistory]()

    def central(self, name: str) -> Trajectories:
        """A block in which every replicate is the estimates, with mean recruitment to come."""
        values = self.conditioned.centre
        self.operating_models[name].check(values[0])
        return self.start_at(name, values).run_history(self.start)

    def start_at(self, name: str, values: Floats) -> Trajectories:
        """Such a block for any one row of parameters, before its history is run."""
        om = self.operating_models[name]
        inputs = om.inputs(values.repeat(self.block, axis=0), None, om.axes.history)
        return Trajectories(om, inputs).compile()

    def blocks(
        self, chunk: int, count: int, names: Sequence[str]
    ) -> list[tuple[RandomStreams, dict[str, Trajectories]]]:
        """The blocks of a chunk that `count` replicates need, at the start of the projection."""
        first = chunk * self.chunk
        drawn = self.conditioned.draw(
            RandomStreams((self.settings.seed,), range(first, first + self.chunk))
        )
        block_results = []
        for at in range(first, min(first + self.chunk, count), self.block):
            streams = RandomStreams((self.settings.seed,), range(at, at + self.block))
            values = drawn[at - first :][: self.block]
            histories = dict[str, Trajectories]()
            blocks = {}
            for name in names:
                om = self.operating_models[name]
                trajectories = Trajectories(om, om.inputs(values, streams, om.axes.history))
                if om.history_key not in histories:
                    histories[om.history_key] = self._past(trajectories, values)
                blocks[name] = trajectories.after(histories[om.history_key])
            block_results.append((streams, blocks))
        return block_results

    def _past(self, trajectories: Trajectories, values: Floats) -> Trajectories:
        if not isinstance(self.conditioned.uncertainty, TruncatedNormal):
            return trajectories.run_history(self.start).fork()
        om = trajectories.om
        with self._lock:
            if om.history_key not in self._delta_histories:
                self._delta_histories[om.history_key] = DeltaMethodHistory(
                    om, self.conditioned.centre[0], om.axes.history, self.start, self.block
                )
        in_full = None if self.setup.om_settings is None else self._years_relied_on(om)
        return self._delta_histories[om.history_key].run(trajectories, values, in_full).fork()

    def _years_relied_on(self, om: OperatingModel) -> set[int]:
        """The positions of the recent and the reference years, and of any that they remember."""
        first = om.year(0)
        spans = [(self.start - self.settings.recent_years, self.start - 1)]
        spans += [(a - first, b - first) for a, b in (self.settings.reference.years or {}).values()]
        return {year for a, b in spans for year in range(a - len(om.past.memory), b + 1)}

    def egg_draws(self, name: str, count: int, fewer: EggDraws | None = None) -> EggDraws:
        """So many draws for a scenario's egg-production rule, which go on from any fewer."""
        done = fewer.count // self.chunk if fewer else 0
        blocks = list(fewer.blocks[: done * self.chunk // self.block]) if fewer else []
        chunks = in_parallel(
            lambda k: self.blocks(k, count, [name]), range(done, self.chunks(count))
        )
        blocks += [x[name] for chunk in chunks for _, x in chunk]
        return EggDraws(blocks, count, self.chain_positions(range(count)))

    def chain_positions(self, replicates: Sequence[int]) -> Integers | None:
        """Where some replicates' parameters stand in the chains of an MCMC, if they are of one."""
        if self.setup.inputs.source != "mcmc" or self.setup.inputs.posterior is None:
            return None
        streams = RandomStreams((self.settings.seed,), replicates)
        return PosteriorDraws(self.setup.inputs.posterior).positions(streams)

    def chunks(self, count: int) -> int:
        """How many chunks hold so many replicates."""
        return -(-count // self.chunk)

    def finish(
        self,
        name: str,
        trajectories: Trajectories,
        streams: RandomStreams,
        decide: Decide | None,
        fixed: RegionCatches | None,
    ) -> tuple[list[Series], list[Series], Arrays]:
        """Run trajectories to their end, and return their past, future and figures by replicate."""
        errors = getattr(self.settings, "errors", EXACT)
        log = run_feedback_loop(trajectories, self.setup.years, decide, streams, errors, fixed)
        results = Performance(trajectories, log)
        regions = trajectories.om.geography.reported
        series = list(results.series())
        if self.setup.om_settings is None:
            past = [x.within(regions).years(0, self.start) for x in series]
            future = [x.years(self.start) for x in series]
        else:  # Many replicates are kept, so only by zone.
            past = []
            future = [x.years(self.start).within(regions) for x in series]
        figures = {f"measures/{key}": x for key, x in results.performance_metrics().items()}
        checks = {
            "replicate": np.array(streams.replicates),
            "is_sound": trajectories.is_sound,
            "fails_history": results.fails_history(),
            "fallbacks": log.fallbacks,
            "overridden_closures": log.overridden_closures,
        }
        if results.status.has_threshold:
            checks["last_status"] = results.status.relative(trajectories)[:, self.start - 1]
        if fixed is not None:
            checks["is_limit_taken"] = is_limit_taken(trajectories, self.start, fixed)
        return past, future, figures | {f"checks/{key}": x for key, x in checks.items()}

    def run(
        self, chunk: int, count: int, targets: Mapping[str, Floats], progress: Progress
    ) -> Arrays:
        """The results of one chunk of replicates under every scenario, as a job returns them."""
        collected: dict[str, list[np.ndarray]] = {}
        for streams, blocks in self.blocks(chunk, count, list(self.operating_models)):
            kept = count - streams.replicates[0]
            for k, (name, trajectories) in enumerate(blocks.items()):
                refit_log = RefitLog()
                decide = self.decider(name, streams, progress, refit_log)
                past, future, arrays = self.finish(
                    name, trajectories, streams, decide, targets.get(name)
                )
                if name in self.estimation_models:
                    arrays |= {f"checks/{key}": x for key, x in refit_log.as_arrays().items()}
                arrays |= {f"future/{x.name}": x.values for x in future}
                arrays |= {f"past/{x.name}": x.values for x in past if k == 0}
                for key, values in arrays.items():
                    collected.setdefault(f"{k}/{key}", []).append(values[:kept])
        return {key: np.concatenate(parts) for key, parts in collected.items()}

    def decider(
        self,
        name: str,
        streams: RandomStreams,
        progress: Progress = lambda _: None,
        refit_log: RefitLog | None = None,
    ) -> Decide | None:
        """The function by which a scenario's rule proposes limits; None without a rule."""
        om = self.operating_models[name]
        scenario = self.setup.scenarios[name][0]
        rule = scenario.rule
        control = rule_control(om)
        estimation_model = self.estimation_models.get(name)
        if rule is None or control is None:
            return None
        assessment = getattr(scenario, "assessment", None)
        is_perfect = self.setup.om_settings is None or (
            assessment is not None and assessment.perfect
        )
        refits: dict[int, Refit] = {}
        log = refit_log or RefitLog()

        def decide(trajectories: Trajectories, current: Floats) -> Floats:
            estimates: Estimates | None = trajectories.known_outputs() if is_perfect else None
            if estimation_model is not None:
                refits.update(
                    {
                        k: estimation_model.assess(trajectories, k, refits.get(k), progress)
                        for k in range(trajectories.size)
                    }
                )
                for k, refit in refits.items():
                    if refit.failure:
                        log.failures.append(refit.failure)
                    log.doubts.append(estimation_model.doubts(refit, trajectories, k))
                estimates = estimation_model.estimates(list(refits.values()), trajectories.year)
            if estimation_model is not None and isinstance(rule, schema.EggProduction):
                seeds = [
                    (*streams.seed, replicate, trajectories.year)
                    for replicate in streams.replicates
                ]
                return np.stack(
                    [
                        estimation_model.largest_catch(x, trajectories.year, seeds[k], current[k])
                        for k, x in refits.items()
                    ]
                )
            available = AvailableData(trajectories, getattr(scenario, "lag", 1), estimates)
            if any(x.outputs is None for x in refits.values()):  # A block that refits is of one.
                return np.full_like(current, np.nan)
            return RuleEvaluation(control, available, current).by(rule, self.setup.rules)

        return decide

    def _operating_model(self, name: str) -> OperatingModel:
        scenario, key = self.setup.scenarios[name]
        om_settings = self.setup.om_settings
        own_settings = om_settings[0] if om_settings else None
        recruitment_settings = (own_settings or scenario).recruitment
        recruitment = (
            recruitment_settings
            or getattr(self.settings, "recruitment", None)
            or schema.FutureRecruitment()
        )
        variation = self.settings.variation
        if own_settings is not None and own_settings.variation is not None:
            variation = own_settings.variation
        designs = self.conditioned.extended.designs
        rule = scenario.rule
        is_open = name in self.setup.assessments or isinstance(rule, schema.Function)
        sampled = [x for x in designs if is_open or (rule and x in sources_of(rule))]
        if sampled and self.start < self.conditioned.model.axes.years:
            raise self.plan.error(
                f"{key}rule",
                "it reads data, which in fitted years came from the real catches.",
                "Remove 'first_year'.",
                code="conflict",
            )
        if "lag" in scenario.model_fields_set and not sampled:
            raise self.plan.error(
                f"{key}lag",
                "it delays data, and the rule reads none.",
                "Remove it.",
                code="no_effect",
            )
        period = ProjectionPeriod(
            self.start, self.end, key, self._as_held(recruitment), variation, om_settings, sampled
        )
        om = build_operating_model(self.conditioned.extended, self.plan, scenario, period)
        check_recruitment(self.plan, recruitment, om.deviations)
        return om

    def _as_held(self, rule: schema.FutureRecruitment) -> schema.FutureRecruitment:
        """The settings of recruitment, with `low` replaced by the year that it stands for."""
        if rule.method != "low":
            return rule
        rows = totals(self.setup.inputs.fit.series)
        first, last = rule.years or (
            self.conditioned.model.axes["year"].labels[self.conditioned.extended.first_observed],
            self.conditioned.model.axes.last_year,
        )
        rows = rows[(rows["quantity"] == "recruits") & rows["year"].between(first, last)]
        if rows.empty:
            raise self.plan.error(
                "recruitment.method",
                "the fit has no output 'recruits' in those years to find the lowest of.",
                "Use method = 'hold', with 'years'.",
                code="missing",
            )
        year = int(rows["year"].iloc[int(rows["estimate"].argmin())])
        return rule.model_copy(update={"method": "hold", "years": [year, year]})
