"""Where the jobs of a batch run: on threads of this process, or on a Dask cluster."""

import logging
import os
import threading
import uuid
from collections.abc import Iterator, Mapping
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any, NamedTuple

import jax

from ispm.errors import InputError
from ispm.inference.optimise import Progress
from ispm.numerics.lockstep import Abandoned
from ispm.numerics.threads import cores
from ispm.option_names import option
from ispm.runs import interrupts
from ispm.runs.parallel.jobs import Call, JobResult, rerunning_the_lost
from ispm.runs.parallel.lockstep_pool import in_lockstep, most_runs
from ispm.runs.runtime import quiet_blas

_SECONDS_TO_CONNECT = 15


class Execution(NamedTuple):
    """How some jobs are to be run.

    Attributes:
        in_processes: Whether the host work of jobs in lockstep may go to other processes.
    """

    device: str
    lockstep: bool
    in_processes: bool


def run_here(
    calls: Mapping[str, Call], execution: Execution, progress: Progress
) -> Iterator[tuple[str, JobResult]]:
    """Each call's name and outcome, as they finish on this machine."""
    if execution.lockstep and len(calls) > 1:
        return in_lockstep(calls, execution.device, progress, in_processes=execution.in_processes)
    return _on_threads(calls, execution.device, progress)


def _on_threads(
    calls: Mapping[str, Call], device: str, progress: Progress
) -> Iterator[tuple[str, JobResult]]:
    """Each call's name and outcome, from a thread for each core.

    Compiled code runs outside Python's lock, so threads nearly fill the cores.
    """
    abandoned = threading.Event()

    def heed(text: str) -> None:
        if abandoned.is_set():
            raise Abandoned
        if len(calls) == 1:
            progress(text)

    with quiet_blas(), ThreadPoolExecutor(cores() if device == "cpu" else 1) as pool:
        names = {pool.submit(call, device, heed): name for name, call in calls.items()}
        try:
            for future in as_completed(names):
                yield names[future], future.result()
        finally:
            abandoned.set()
            pool.shutdown(cancel_futures=True)


def _on_worker(calls: Mapping[str, Call], execution: Execution) -> dict[str, JobResult]:
    # A script that imports JAX does so before Dask sets a worker's environment.
    if platforms := os.environ.get("JAX_PLATFORMS"):
        config: Any = jax.config
        config.update("jax_platforms", platforms)
    return dict(run_here(calls, execution, lambda _: None))


def _close(cluster: Any) -> None:
    with suppress(TimeoutError):  # Workers that are slow to stop must not cost a finished study.
        cluster.close()


class Cluster:
    """A Dask client. Jobs carry their inputs, so workers need no shared disk."""

    def __init__(self, client: Any) -> None:
        self.client = client

    @staticmethod
    def local(environments: list[dict[str, str]], closing: ExitStack) -> "Cluster":
        """Start a worker process on this machine for each environment."""
        import dask
        from distributed import Nanny, Scheduler, SpecCluster

        # A worker that is not a daemon may start processes for its host work.
        settings = {"distributed.scheduler.allowed-failures": 0, "distributed.worker.daemon": False}
        closing.enter_context(dask.config.set(settings))
        private = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
        worker = {**private, "nthreads": 1, "memory_limit": 0, "silence_logs": logging.CRITICAL}
        worker["preload"] = [interrupts.__name__]
        workers = {
            i: {"cls": Nanny, "options": {**worker, "env": environment}}
            for i, environment in enumerate(environments)
        }
        scheduler = {"cls": Scheduler, "options": private}
        cluster: Any = SpecCluster
        with interrupts.starting_processes():
            started = cluster(workers, scheduler, silence_logs=logging.CRITICAL)
            closing.callback(_close, started)
        return Cluster.at(started, closing)

    @staticmethod
    def at(scheduler: Any, closing: ExitStack) -> "Cluster":
        """Join a cluster, by its scheduler's address."""
        from distributed import Client

        connect: Any = Client
        try:
            client = connect(scheduler, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
        except (OSError, ValueError) as fault:
            raise InputError(
                f"cannot connect ({fault}).",
                "Start one with 'dask scheduler', and give its address, as in tcp://HOST:8786.",
                code="unavailable",
                place=option("scheduler", scheduler),
            ) from None
        closing.callback(client.close)
        return Cluster(client)

    def run(
        self, calls: Mapping[str, Call], execution: Execution
    ) -> Iterator[tuple[str, JobResult]]:
        """Each call's name and outcome, as they finish."""
        return rerunning_the_lost(partial(self._attempt, execution=execution), calls)

    def _shares(self, names: list[str], execution: Execution) -> list[list[str]]:
        """The jobs of each task: one, or in lockstep a worker's equal part."""
        count = len(names)
        if execution.lockstep:
            self.client.wait_for_workers(1)
            count = min(count, max(len(self.client.nthreads()), -(-count // most_runs())))
        return [names[k::count] for k in range(count)]

    def _attempt(
        self, calls: Mapping[str, Call], execution: Execution
    ) -> Iterator[tuple[str, JobResult | None]]:
        import distributed

        dask: Any = distributed
        shares = {}
        for names in self._shares(list(calls), execution):
            # In a partial, so that Dask does not read the calls as a graph.
            task = partial(_on_worker, {name: calls[name] for name in names}, execution)
            shares[self.client.submit(task, key=f"ispm-{uuid.uuid4().hex}")] = names
        try:
            for future in dask.as_completed(list(shares), loop=self.client.loop):
                names = shares.pop(future)
                try:
                    outcomes = future.result()
                except dask.KilledWorker:
                    outcomes = dict.fromkeys(names)
                except (Exception, CancelledError) as fault:
                    failed = JobResult(None, f"the cluster could not run it ({fault!r})")
                    outcomes = dict.fromkeys(names, failed)
                future.release()  # Or it would be run again if its worker died later.
                yield from outcomes.items()
        finally:
            self.client.cancel(list(shares))


def worker_environments(workers: int, gpus: int) -> list[dict[str, str]]:
    """Each worker's environment variables. With GPUs, a worker sees one, and has it to itself."""
    if not gpus:
        return [{"JAX_PLATFORMS": "cpu"} for _ in range(workers)]
    visible = os.environ.get("CUDA_VISIBLE_DEVICES") or ",".join(map(str, range(gpus)))
    chosen = visible.split(",")[: min(workers, gpus)]
    return [{"CUDA_VISIBLE_DEVICES": gpu.strip()} for gpu in chosen]
