"""Run many jobs, with a status for each, whatever becomes of the others."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self, TypeVar

import jax
import pandas as pd

from ispm.errors import InputError
from ispm.inference.optimise import Progress
from ispm.option_names import option
from ispm.runs.interrupts import repeating_lost_interrupts
from ispm.runs.parallel.checkpoints import Checkpoints
from ispm.runs.parallel.host_processes import can_send, in_processes, process_count
from ispm.runs.parallel.jobs import Call, Job, JobResult, Worker, perform
from ispm.runs.parallel.pools import Cluster, Execution, run_here, worker_environments
from ispm.runs.parallel.progress import RunCount
from ispm.runs.runtime import choose_devices
from ispm.source_code import SOURCE_DIGEST
from ispm.spec.resolve.functions import UserFunctions, UserFunctionSet

Item = TypeVar("Item")
Result = TypeVar("Result")


class Batch(ExitStack):
    """The jobs of one study. Workers start when they are first needed, and stop when it closes.

    Attributes:
        here: Runs work in this process.
        lockstep: Whether refits advance together. By default they do on a GPU.
        log: A row for each job so far.
    """

    def __init__(
        self,
        progress: Progress,
        *,
        workers: int | None = None,
        scheduler: str | None = None,
        device: str = "cpu",
        lockstep: bool | None = None,
        functions: UserFunctions | None = None,
        checkpoints: Checkpoints | None = None,
    ) -> None:
        super().__init__()
        if workers is not None and scheduler is not None:
            raise InputError(
                f"{option('workers')} starts a cluster, and {option('scheduler')} joins one.",
                "Give one.",
                code="conflict",
            )
        if workers is not None and (not isinstance(workers, int) or workers < 1):
            raise InputError("give a whole number, 1 or more.", place=option("workers", workers))
        if lockstep not in (None, True, False):
            raise InputError(
                "give True or False, or leave it out.", place=option("lockstep", lockstep)
            )
        # The machine that asks a cluster for GPUs need not have one.
        local_device = "cpu" if scheduler and device == "gpu" else device
        self.here = Worker(choose_devices(local_device), UserFunctionSet(functions or {}), progress)
        self.workers = workers
        self.scheduler = scheduler
        self.device = device
        self.lockstep = device == "gpu" if lockstep is None else lockstep
        self.progress = progress
        self.checkpoints = checkpoints
        self.log: list[dict[str, Any]] = []

    def __enter__(self) -> Self:
        self.enter_context(jax.default_device(self.here.devices[0]))
        self.enter_context(repeating_lost_interrupts())
        return self

    @cached_property
    def _cluster(self) -> Cluster | None:
        if self.scheduler is not None:
            return Cluster.at(self.scheduler, self)
        if self.workers is None:
            return None
        self.progress("starting the workers")
        gpus = len(self.here.devices) * (self.device == "gpu")
        return Cluster.local(worker_environments(self.workers, gpus), self)

    @cached_property
    def _may_use_processes(self) -> bool:
        """Whether host work may leave this process: beside a GPU, or if workers were asked for."""
        return (self.device == "gpu" or self.workers is not None) and can_send(self.here.functions)

    def on_host(
        self, function: Callable[[Item], Result], items: Sequence[Item]
    ) -> Iterator[Result]:
        """Map work that needs no device over the runs, in order."""
        processes = process_count(len(items)) if self._may_use_processes else 0
        return in_processes(function, items, processes)

    def run(
        self, jobs: Mapping[str, Job], *, refits: bool = True, one_process: bool = False
    ) -> dict[str, JobResult]:
        """The outcome of each job, in the order given. Those done before are not done again.

        Args:
            refits: Whether the jobs fit or sample, and so can gain from lockstep.
            one_process: Whether they share what they build, so that a lockstep needs it only once.
        """
        functions = self.here.functions
        # A function may close over anything, so work done with one is never resumed.
        checkpoints = None if functions else self.checkpoints
        outcomes: dict[str, JobResult] = {}
        calls: dict[str, Call] = {}
        for name, job in jobs.items():
            if checkpoints and (result := checkpoints.recall(job.key)) is not None:
                outcomes[name] = JobResult(result, resumed=True)
            else:
                calls[name] = partial(perform, job.work, functions, SOURCE_DIGEST)
        if calls:
            self.progress(RunCount("resuming" if outcomes else "running", len(outcomes), len(jobs)))
            # Workers on the CPU fill the cores already.
            is_full = self.device == "cpu" and self.workers is not None
            spreads = self._may_use_processes and not (one_process or is_full)
            execution = Execution(self.device, self.lockstep and refits, spreads)
            if checkpoints and execution.lockstep and self.scheduler is None:
                calls = {
                    n: partial(_keeping, x, checkpoints, jobs[n].key) for n, x in calls.items()
                }
            if self._cluster is None:
                finished = run_here(calls, execution, self.progress)
            else:
                finished = self._cluster.run(calls, execution)
            with closing(finished):  # type: ignore[type-var]
                for name, outcome in finished:
                    outcomes[name] = outcome
                    if checkpoints and outcome.result is not None and not outcome.is_kept:
                        checkpoints.keep(jobs[name].key, outcome.result)
                    self.progress(RunCount(f"{name}: {outcome.status}", len(outcomes), len(jobs)))
        columns = ("status", "reason", "seconds", "resumed", "restarted")
        self.log += [{"run": n, **{c: getattr(outcomes[n], c) for c in columns}} for n in jobs]
        return {name: outcomes[name] for name in jobs}

    def statuses(self) -> pd.DataFrame:
        """The status of each job since this was last called."""
        log = self.log
        self.log = []
        return pd.DataFrame(log)


def _keeping(
    call: Call, checkpoints: Checkpoints, key: object, device: str, progress: Progress
) -> JobResult:
    """Do a job and keep its result from the same process, as runs in lockstep end all at once."""
    outcome = call(device, progress)
    if outcome.result is not None:
        with suppress(InputError):  # The batch will try again, and report the fault.
            checkpoints.keep(key, outcome.result)
            return replace(outcome, is_kept=True)
    return outcome
