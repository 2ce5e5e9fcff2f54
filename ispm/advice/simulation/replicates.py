"""Share a trial's replicates out as jobs, and gather them again."""

import threading
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ispm.advice.operating_model.model import World
from ispm.advice.procedures.feedback_loop import manage
from ispm.advice.simulation.performance import Results, Series
from ispm.advice.simulation.runner import Runner, Trial
from ispm.advice.uncertainty.parameter_draws import Streams
from ispm.errors import InputError
from ispm.numerics.arrays import Floats
from ispm.runs.parallel.batch import Batch
from ispm.runs.parallel.jobs import Arrays, Job, Worker
from ispm.runs.study import identity

_LATEST: dict[str, Runner] = {}
_LOCK = threading.Lock()


@dataclass(frozen=True)
class Replicates:
    """One scenario, over all replicates.

    Attributes:
        past: The zones and the total before the projection; empty in a closed loop.
        checks: By replicate: `replicate`, `is_sound`, `fails_history` and `fallbacks`; and with
            an assessment, `failed_refits` and the first `refit_failure`.
    """

    world: World
    past: list[Series]
    series: list[Series]
    measures: dict[str, Floats]
    checks: dict[str, Floats]
    decisions: int

    @property
    def failed_refits(self) -> int:
        return int(np.sum(self.checks.get("failed_refits", 0)))


def runner_of(trial: Trial, worker: Worker) -> Runner:
    """The last is kept, since a worker's jobs are mostly of one trial."""
    with _LOCK:
        if trial.token not in _LATEST:
            _LATEST.clear()
            _LATEST[trial.token] = Runner(trial, worker)
        return _LATEST[trial.token]


def _run_chunk(trial: Trial, chunk: int, worker: Worker) -> Arrays:
    return runner_of(trial, worker).run(chunk, trial.targets, worker.progress)


def run_trial(trial: Trial, batch: Batch, label: str = "") -> dict[str, Replicates]:
    """Each scenario's outcome. A year at the estimates comes first, to refuse bad input early."""
    batch.progress("compiling")
    runner, layouts = runner_of(trial, batch.here), {}
    streams = Streams((trial.plan.settings.seed,), range(runner.block))
    for name in trial.scenarios:
        course = runner.central(name)
        is_set = name in trial.targets or name in trial.assessments
        log = manage(course, 1, None if is_set else runner.decider(name, streams), streams)
        layouts[name] = list(Results(course, log).series())
    # A function may close over anything, so work done with one is never resumed.
    key = [
        identity(trial.subject.fit),
        trial.subject.document.digest,
        trial.subject.uncertainty,
        trial.plan.settings.model_dump_json(),
        label,
        [x.tolist() for x in trial.targets.values()],
        [x.digest for x, _ in trial.assessments.values()],
        trial.token * bool(trial.rules or trial.subject.posterior is not None),
    ]
    jobs = {}
    for k in range(runner.chunks):
        first, last = k * runner.chunk + 1, min((k + 1) * runner.chunk, trial.count)
        name = f"replicate {first}" if first == last else f"replicates {first} to {last}"
        jobs[label + name] = Job([key, k], partial(_run_chunk, trial, k))
    try:
        outcomes = list(batch.run(jobs, refits=bool(trial.assessments), one_process=True).values())
    finally:
        _LATEST.clear()
    if not (done := [x.result for x in outcomes if isinstance(x.result, dict)]):
        raise InputError(f"No replicate could be run: {outcomes[0].error}.")
    arrays = {key: np.concatenate([x.pop(key) for x in done]) for key in list(done[0])}
    for k, name in enumerate(trial.scenarios):
        if not arrays[f"{k}/checks/is_sound"].any():
            raise InputError(
                f"{label}{name}: in every draw the numbers are not finite, or are negative. An "
                "input leaves its range in the future; hold it with 'changes', or run fewer years."
            )
    return {
        name: _gathered(runner, name, k, layouts[name], arrays)
        for k, name in enumerate(trial.scenarios)
    }


def _gathered(
    runner: Runner, name: str, position: int, layout: list[Series], arrays: Arrays
) -> Replicates:
    def part(kind: str) -> dict[str, Floats]:
        prefix = f"{position}/{kind}/"
        return {key.removeprefix(prefix): x for key, x in arrays.items() if key.startswith(prefix)}

    world, rule = runner.worlds[name], runner.trial.scenarios[name][0].rule
    by_zone = [x.within(world.geography.reported) for x in layout]
    past, future = part("past"), part("future")
    return Replicates(
        world,
        [replace(x, values=past[x.name]) for x in by_zone if x.name in past],
        [
            replace(x, values=future[x.name])
            for x in (layout if runner.trial.nature is None else by_zone)
        ],
        part("measures"),
        part("checks"),
        0 if rule is None else -(-runner.trial.years // rule.every),
    )
