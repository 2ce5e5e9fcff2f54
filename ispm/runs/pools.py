"""Where the jobs of a batch run: on threads of this process, or on a Dask cluster."""

import logging
import os
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, Protocol, TypeAlias

from ispm.errors import InputError
from ispm.inference.optimise import Progress
from ispm.runs.jobs import Outcome
from ispm.runs.runtime import quiet_blas

Call: TypeAlias = Callable[[Progress], Outcome]

_SECONDS_TO_CONNECT = 15


class Pool(Protocol):
    def run(self, calls: Mapping[str, Call]) -> Iterator[tuple[str, Outcome]]:
        """Each call's name and outcome, as they finish."""
        ...


class _Abandoned(BaseException):
    """Ends a job whose batch has been interrupted."""


class Threads:
    """Compiled code runs outside Python's lock, so a job on each core nearly fills them."""

    def __init__(self, count: int, say: Progress) -> None:
        self.count, self.say = count, say

    def run(self, calls: Mapping[str, Call]) -> Iterator[tuple[str, Outcome]]:
        abandoned = threading.Event()

        def heed(text: str) -> None:
            if abandoned.is_set():
                raise _Abandoned
            if len(calls) == 1:
                self.say(text)

        with quiet_blas(), ThreadPoolExecutor(self.count) as pool:
            names = {pool.submit(call, heed): name for name, call in calls.items()}
            try:
                for future in as_completed(names):
                    yield names[future], future.result()
            finally:
                abandoned.set()
                pool.shutdown(cancel_futures=True)


def _quietly(call: Call) -> Outcome:
    return call(lambda _: None)


class Cluster:
    """A Dask client. Jobs carry their inputs, so workers need no shared disk."""

    def __init__(self, client: Any) -> None:
        self.client = client

    @staticmethod
    def local(environments: list[dict[str, str]], closing: ExitStack) -> "Cluster":
        """Start a worker process on this machine for each environment."""
        import dask
        from distributed import Nanny, Scheduler, SpecCluster

        closing.enter_context(dask.config.set({"distributed.scheduler.allowed-failures": 0}))
        private = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
        worker = {**private, "nthreads": 1, "memory_limit": 0, "silence_logs": logging.CRITICAL}
        workers = {
            i: {"cls": Nanny, "options": {**worker, "env": environment}}
            for i, environment in enumerate(environments)
        }
        scheduler = {"cls": Scheduler, "options": private}
        cluster: Any = SpecCluster
        started = cluster(workers, scheduler, silence_logs=logging.CRITICAL)
        return Cluster.at(closing.enter_context(started), closing)

    @staticmethod
    def at(scheduler: Any, closing: ExitStack) -> "Cluster":
        from distributed import Client

        connect: Any = Client
        try:
            client = connect(scheduler, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
        except (OSError, ValueError) as fault:
            raise InputError(
                f"--scheduler {scheduler}: cannot connect ({fault}). Start one with 'dask "
                "scheduler', and give its address, as in tcp://HOST:8786."
            ) from None
        closing.callback(client.close)
        return Cluster(client)

    def run(self, calls: Mapping[str, Call]) -> Iterator[tuple[str, Outcome]]:
        lost = []
        for name, outcome in self._attempt(calls):
            if outcome is None:
                lost.append(name)
            else:
                yield name, outcome
        # A dying worker takes its queue with it, so only a job that dies alone is to blame.
        for name in lost:
            ((_, outcome),) = self._attempt({name: calls[name]})
            died = Outcome(None, "its worker was killed, and again when it was run alone")
            yield name, replace(outcome or died, restarted=True)

    def _attempt(self, calls: Mapping[str, Call]) -> Iterator[tuple[str, Outcome | None]]:
        import distributed

        dask: Any = distributed
        names = {self.client.submit(_quietly, x, pure=False): name for name, x in calls.items()}
        try:
            for future in dask.as_completed(list(names), loop=self.client.loop):
                try:
                    outcome = future.result()
                except dask.KilledWorker:
                    outcome = None
                except (Exception, CancelledError) as fault:
                    outcome = Outcome(None, f"the cluster could not run it ({fault!r})")
                future.release()  # Or it would be run again if its worker died later.
                yield names.pop(future), outcome
        finally:
            self.client.cancel(list(names))


def worker_environments(workers: int, gpus: int) -> list[dict[str, str]]:
    """One worker for each GPU at most, which sees no other; or any number for the CPU."""
    if not gpus:
        return [{"JAX_PLATFORMS": "cpu"} for _ in range(workers)]
    visible = os.environ.get("CUDA_VISIBLE_DEVICES") or ",".join(map(str, range(gpus)))
    return [
        {"CUDA_VISIBLE_DEVICES": gpu.strip(), "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        for gpu in visible.split(",")[: min(workers, gpus)]
    ]
