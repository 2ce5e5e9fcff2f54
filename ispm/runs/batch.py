"""Run many jobs, with a status for each, whatever becomes of the others."""

import os
from collections.abc import Mapping
from contextlib import ExitStack, closing
from functools import cached_property, partial
from importlib.metadata import version
from typing import Any

import pandas as pd

from ispm.errors import InputError
from ispm.inference.optimise import Progress
from ispm.numerics.batches import cores
from ispm.runs.jobs import Job, Outcome, Site, perform
from ispm.runs.journal import Journal
from ispm.runs.pools import Cluster, Pool, Threads, worker_environments
from ispm.runs.runtime import choose_devices
from ispm.spec.library import Pinned, UserFunctions, fingerprint

_BAR = 20


class Batch(ExitStack):
    """The jobs of one study. Workers start when they are first needed, and stop when it closes.

    Attributes:
        here: Runs work in this process.
        log: A row for each job so far.
    """

    def __init__(
        self,
        say: Progress,
        *,
        workers: int | None = None,
        scheduler: str | None = None,
        device: str = "cpu",
        functions: UserFunctions | None = None,
        journal: Journal | None = None,
    ) -> None:
        super().__init__()
        if workers is not None and scheduler is not None:
            raise InputError("--workers starts a cluster, and --scheduler joins one. Give one.")
        if workers is not None and (not isinstance(workers, int) or workers < 1):
            raise InputError(f"--workers {workers}: give a whole number, 1 or more.")
        if workers and device == "gpu":  # The memory is for the workers.
            os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
        # The machine that asks a cluster for GPUs need not have one.
        own = "cpu" if scheduler and device == "gpu" else device
        self.here = Site(choose_devices(own), Pinned(functions or {}), say)
        self.workers, self.scheduler, self.device = workers, scheduler, device
        self.say, self.journal = say, journal
        self.log: list[dict[str, Any]] = []

    @cached_property
    def _pool(self) -> Pool:
        if self.scheduler is not None:
            return Cluster.at(self.scheduler, self)
        if self.workers is None:
            return Threads(cores() if self.device == "cpu" else 1, self.say)
        self.say("starting the workers")
        gpus = len(self.here.devices) * (self.device == "gpu")
        return Cluster.local(worker_environments(self.workers, gpus), self)

    def run(self, jobs: Mapping[str, Job]) -> dict[str, Outcome]:
        """The outcome of each job, in the order given. Those done before are not done again."""
        functions, outcomes = self.here.functions, {}
        hashes = {name: fingerprint(function) for name, function in functions.items()}
        for name, job in jobs.items():
            if self.journal and (result := self.journal.recall([job.key, hashes])) is not None:
                outcomes[name] = Outcome(result, resumed=True)
        calls = {
            name: partial(perform, job.work, self.device, functions, version("ispm"))
            for name, job in jobs.items()
            if name not in outcomes
        }
        if calls:
            self.say(f"{'resuming' if outcomes else 'running'} {_bar(len(outcomes), len(jobs))}")
            with closing(self._pool.run(calls)) as finished:  # type: ignore[type-var]
                for name, outcome in finished:
                    outcomes[name] = outcome
                    if self.journal and outcome.result is not None:
                        self.journal.keep([jobs[name].key, hashes], outcome.result)
                    self.say(f"{name}: {outcome.status} {_bar(len(outcomes), len(jobs))}")
        columns = ("status", "reason", "seconds", "resumed", "restarted")
        self.log += [{"run": n, **{c: getattr(outcomes[n], c) for c in columns}} for n in jobs]
        return {name: outcomes[name] for name in jobs}

    def statuses(self) -> pd.DataFrame:
        """The log, which then begins afresh."""
        log, self.log = self.log, []
        return pd.DataFrame(log)


def _bar(done: int, total: int) -> str:
    return f"[{'#' * (_BAR * done // total):-<{_BAR}}] {done} of {total}"
