"""Run jobs in lockstep on one device, with their host work in threads or in other processes."""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress
from functools import partial
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import Any

import cloudpickle

from ispm.inference.optimise import Progress
from ispm.numerics.lockstep import Abandoned, Lockstep
from ispm.numerics.seats import Seat, seated
from ispm.numerics.vectorised import LARGEST_BATCH, host_memory
from ispm.runs.parallel.host_processes import process_count, start_process
from ispm.runs.parallel.jobs import Call, JobResult, rerunning_the_lost
from ispm.runs.runtime import choose_devices, quiet_blas

_BYTES_TO_A_RUN = 2**28  # A model of some hundred parameters, with its matrices and its results.
_SECONDS_BETWEEN_REPORTS = 1.0


def most_runs() -> int:
    """How many runs may advance together, given the host's memory."""
    return int(max(1, min(LARGEST_BATCH, host_memory() // _BYTES_TO_A_RUN)))


def in_lockstep(
    calls: Mapping[str, Call], device: str, progress: Progress, *, in_processes: bool
) -> Iterator[tuple[str, JobResult]]:
    """Each call's name and outcome, as they finish.

    Args:
        in_processes: Whether the jobs' host work may go to other processes.
    """
    names = list(calls)
    waves = -(-len(names) // most_runs())
    for wave in (names[k::waves] for k in range(waves)):
        processes = process_count(len(wave)) if in_processes else 0
        attempt = partial(_attempt, device=device, progress=progress, processes=processes)
        yield from rerunning_the_lost(attempt, {name: calls[name] for name in wave})


def _attempt(
    calls: Mapping[str, Call], device: str, progress: Progress, processes: int
) -> Iterator[tuple[str, JobResult | None]]:
    lockstep = Lockstep(choose_devices(device)[0], len(calls))
    abandoned = threading.Event()

    def heed(_: str) -> None:
        if abandoned.is_set():
            raise Abandoned

    def here(call: Call, seat: Seat) -> JobResult:
        with seated(seat):
            return call(device, heed)

    def sit(number: int, job: Callable[[Seat], JobResult | None]) -> JobResult | None:
        try:
            return job(Seat(lockstep.bind, partial(lockstep.ask, number)))
        finally:
            lockstep.leave(number)

    with quiet_blas(), ThreadPoolExecutor(len(calls)) as threads, ExitStack() as ending:
        ending.enter_context(lockstep.serving())
        ending.callback(abandoned.set)
        jobs: list[Callable[[Seat], JobResult | None]]
        if processes:
            lines = _start_hosts(len(calls), processes, ending)
            jobs = [partial(_attend, *x) for x in zip(calls.values(), lines, strict=True)]
        else:
            jobs = [partial(here, call) for call in calls.values()]
        names = {
            threads.submit(sit, number, job): name
            for number, (name, job) in enumerate(zip(calls, jobs, strict=True))
        }
        while names:
            done, _ = wait(names, _SECONDS_BETWEEN_REPORTS, FIRST_COMPLETED)
            for future in done:
                yield names.pop(future), future.result()
            if not done:
                progress(f"lockstep: {len(names)} runs, after {lockstep.calls} batched calls")


def _start_hosts(runs: int, processes: int, ending: ExitStack) -> list[Connection]:
    """A line to a thread for each run, dealt out over some new processes."""
    lines: dict[int, Any] = {}
    for first in range(min(processes, runs)):
        numbers = range(first, runs, processes)
        ours, theirs = zip(*(Pipe() for _ in numbers), strict=True)
        process = start_process(_host, theirs)
        ending.callback(process.join)
        ending.callback(process.terminate)
        for line in theirs:  # So that a line ends when its process does.
            line.close()
        lines.update(zip(numbers, ours, strict=True))
    return [lines[number] for number in range(runs)]


def _send(line: Connection, message: object) -> None:
    line.send_bytes(cloudpickle.dumps(message))  # A user's functions go by value.


def _attend(call: Call, line: Connection, seat: Seat) -> JobResult | None:
    """Hand a job to another process, and put its questions to the device. None if that died."""
    models: list[Any] = []

    def reply(verb: str, first: Any, second: Any) -> Any:
        if verb == "ask":
            return seat.ask(models[first], second)
        models.append(seat.bind(first, second))
        return len(models) - 1

    with line, suppress(EOFError, OSError):
        _send(line, call)
        while not isinstance(message := line.recv(), JobResult):
            try:
                answer = reply(*message)
            except Exception as fault:
                answer = RuntimeError(f"{type(fault).__name__} on the device: {fault}")
            _send(line, answer)
        return message
    return None


def _host(lines: Sequence[Connection]) -> None:
    """The life of a process: a thread for each of its jobs.

    They take turns to work, which is faster than contending for Python's lock.
    """
    with quiet_blas(), ThreadPoolExecutor(len(lines)) as threads:
        threads.map(partial(_do_job, threading.Lock()), lines)


def _do_job(turn: threading.Lock, line: Connection) -> None:
    def request(*message: object) -> Any:
        turn.release()
        try:
            _send(line, message)
            answer = line.recv()
        finally:
            turn.acquire()
        if isinstance(answer, Exception):
            raise answer
        return answer

    with line, seated(Seat(partial(request, "bind"), partial(request, "ask"))):
        call = line.recv()
        with turn:
            outcome = call("cpu", lambda _: None)
        _send(line, outcome)
