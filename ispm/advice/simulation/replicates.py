"""Share a simulation's replicates out as jobs, and gather them again."""

import threading
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ispm.advice.operating_model.model import OperatingModel
from ispm.advice.plan import schema
from ispm.advice.procedures.feedback_loop import run_feedback_loop
from ispm.advice.simulation.performance import Performance, Series
from ispm.advice.simulation.runner import Runner, SimulationSetup
from ispm.advice.uncertainty.parameter_draws import RandomStreams
from ispm.errors import InputError
from ispm.numerics.arrays import Flags, Floats, Integers
from ispm.runs.parallel.batch import Batch
from ispm.runs.parallel.jobs import Arrays, Job, Worker
from ispm.runs.study import identity

_LATEST: dict[str, Runner] = {}
_LOCK = threading.Lock()


@dataclass(frozen=True)
class Replicates:
    """The results of one scenario, over all replicates.

    Attributes:
        past: The zones and the total before the projection; empty in a closed loop.
        checks: By replicate: `replicate`, `is_sound`, `fails_history`, `fallbacks` and
            `overridden_closures`; with a threshold, `last_status`, by region in the year before
            the projection; with limits that were solved for, `is_limit_taken`, by the rule's
            region; and with an assessment, those of a `RefitLog`.
        decisions: How many each replicate makes.
        positions: Where each one's parameters stand in the chains of an MCMC, if they are of one.
    """

    om: OperatingModel
    past: list[Series]
    series: list[Series]
    performance_metrics: dict[str, Floats]
    checks: dict[str, Floats]
    decisions: int
    positions: Integers | None

    @property
    def is_sound(self) -> Flags:
        """Whether each replicate's numbers are all finite, and none negative."""
        return self.checks["is_sound"] > 0

    @property
    def count(self) -> int:
        """How many replicates were run."""
        return len(self.is_sound)

    @property
    def sound(self) -> int:
        """How many of them the results rest on."""
        return int(self.is_sound.sum())

    @property
    def unsound(self) -> int:
        return self.count - self.sound

    @property
    def total_decisions(self) -> int:
        return self.count * self.decisions

    @property
    def failed_refits(self) -> int:
        return self.tally("failed_refits")

    @property
    def noun(self) -> str:
        """What the plan calls a replicate."""
        return "replicate" if isinstance(self.om.plan.settings, schema.MSEPlan) else "draw"

    def tally(self, check: str) -> int:
        """The total of a check over all replicates; 0 if it was not made."""
        return int(np.sum(self.checks.get(check, 0)))


def runner_of(setup: SimulationSetup, worker: Worker) -> Runner:
    """A simulation's runner. The last is kept, since a worker's jobs are mostly of one."""
    with _LOCK:
        if setup.token not in _LATEST:
            _LATEST.clear()
            _LATEST[setup.token] = Runner(setup, worker)
        return _LATEST[setup.token]


def _run_chunk(setup: SimulationSetup, chunk: int, worker: Worker) -> Arrays:
    return runner_of(setup, worker).run(chunk, setup.count, setup.targets, worker.progress)


def run_simulation(setup: SimulationSetup, batch: Batch, label: str = "") -> dict[str, Replicates]:
    """Each scenario's outcome. A year at the estimates comes first, to refuse bad input early."""
    batch.progress("compiling")
    runner = runner_of(setup, batch.here)
    layouts = {}
    streams = RandomStreams((setup.plan.settings.seed,), range(runner.block))
    for name in setup.scenarios:
        trajectories = runner.central(name)
        is_set = name in setup.targets or name in setup.assessments
        log = run_feedback_loop(
            trajectories, 1, None if is_set else runner.decider(name, streams), streams
        )
        layouts[name] = list(Performance(trajectories, log).series())
    # A function may close over anything, so work done with one is never resumed.
    key = [
        identity(setup.inputs.fit),
        setup.inputs.document.digest,
        setup.inputs.uncertainty,
        setup.plan.settings.model_dump_json(),
        label,
        setup.count,
        [x.tolist() for x in setup.targets.values()],
        [x.digest for x, _ in setup.assessments.values()],
        setup.token if setup.rules or setup.inputs.posterior is not None else "",
    ]
    jobs = {}
    for k in range(runner.chunks(setup.count)):
        first = k * runner.chunk + 1
        last = min((k + 1) * runner.chunk, setup.count)
        name = f"replicate {first}" if first == last else f"replicates {first} to {last}"
        jobs[label + name] = Job([key, k], partial(_run_chunk, setup, k))
    try:
        outcomes = list(batch.run(jobs, refits=bool(setup.assessments), one_process=True).values())
    finally:
        _LATEST.clear()
    if not (done := [x.result for x in outcomes if isinstance(x.result, dict)]):
        raise InputError(f"No replicate could be run: {outcomes[0].error}.", code="unusable_run")
    arrays = {key: np.concatenate([x.pop(key) for x in done]) for key in list(done[0])}
    for k, name in enumerate(setup.scenarios):
        if not arrays[f"{k}/checks/is_sound"].any():
            raise InputError(
                "in every draw the numbers are not finite, or are negative.",
                "If an input leaves its range in the future, hold it with 'changes', or run fewer "
                "years.",
                place=label + name,
            )
    return {
        name: _gathered(runner, name, k, layouts[name], arrays)
        for k, name in enumerate(setup.scenarios)
    }


def _gathered(
    runner: Runner, name: str, position: int, layout: list[Series], arrays: Arrays
) -> Replicates:
    def part(kind: str) -> dict[str, Floats]:
        prefix = f"{position}/{kind}/"
        return {key.removeprefix(prefix): x for key, x in arrays.items() if key.startswith(prefix)}

    om = runner.operating_models[name]
    rule = runner.setup.scenarios[name][0].rule
    by_zone = [x.within(om.geography.reported) for x in layout]
    past = part("past")
    future = part("future")
    checks = part("checks")
    return Replicates(
        om,
        [replace(x, values=past[x.name]) for x in by_zone if x.name in past],
        [
            replace(x, values=future[x.name])
            for x in (layout if runner.setup.om_settings is None else by_zone)
        ],
        part("measures"),
        checks,
        0 if rule is None else -(-runner.setup.years // rule.every),
        runner.chain_positions(checks["replicate"].astype(int).tolist()),
    )
