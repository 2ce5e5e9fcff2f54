"""Processes that share the host's part of many runs: building, judging and writing them.

That work holds Python's lock, so in one process it would leave a GPU idle most of the time. The
processes are loky's, which do not import the user's script again.
"""

import gc
import multiprocessing
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import AbstractContextManager, contextmanager
from functools import lru_cache, partial
from typing import Any, TypeVar

import cloudpickle
import psutil

from ispm.runs.interrupts import ignore_interrupts, starting_processes

Item = TypeVar("Item")
Result = TypeVar("Result")

_ENVIRONMENT = {
    "JAX_PLATFORMS": "cpu",
    "OPENBLAS_NUM_THREADS": "1",
    "LOKY_MAX_MEMORY_LEAK_SIZE": "1e12",  # Or loky would take a large model for a leak.
}
_RUNS_TO_A_PROCESS = 2  # Fewer would not repay its start.


def process_count(runs: int) -> int:
    """How many processes are worth starting for so many runs: none, or at least three."""
    from ispm.numerics.threads import all_cores  # The process that draws does without JAX.

    count = min(all_cores() - 1, runs // _RUNS_TO_A_PROCESS)
    may_have_children = not multiprocessing.current_process().daemon
    return count if count >= 3 and may_have_children else 0


def can_send(functions: object) -> bool:
    """Whether a user's functions can go to another process. One that holds a file cannot."""
    try:
        cloudpickle.loads(cloudpickle.dumps(functions))
    except Exception:
        return False
    return True


def _starting() -> AbstractContextManager[None]:
    from loky.backend import resource_tracker

    resource_tracker.ensure_running()  # Its start would let Ctrl-C through.
    return starting_processes()


def start_process(target: Callable[..., None], *arguments: Any) -> Any:
    """Start a process that sees no GPU."""
    from loky.backend import get_context

    process = get_context("loky").Process(
        target=_begin, args=(target, arguments), env=_ENVIRONMENT, daemon=True
    )
    with _starting():
        process.start()
    return process


def in_processes(
    function: Callable[[Item], Result], items: Sequence[Item], processes: int
) -> Iterator[Result]:
    """Map in order, over so many processes that see no GPU; with 0, in this one."""
    if not processes:
        yield from map(function, items)
        return
    with process_pool(processes) as pool:
        yield from pool.map(partial(_apply, cloudpickle.dumps(function)), items)


@contextmanager
def process_pool(processes: int, first: Callable[[], object] = bool) -> Iterator[Executor]:
    """So many processes that see no GPU. They start at once, with a first task."""
    from loky import ProcessPoolExecutor

    pool = ProcessPoolExecutor(processes, initializer=_prepare, env=_ENVIRONMENT)
    try:
        with _starting():
            pool.submit(first)
        yield pool
    finally:
        pool.shutdown(kill_workers=True)


_loaded = lru_cache(1)(cloudpickle.loads)


def _apply(function: bytes, item: object) -> Any:
    """Call a pickled function. It is unpickled only once, since it may hold a whole model."""
    return _loaded(function)(item)


def _prepare() -> None:
    ignore_interrupts()
    gc.freeze()  # Or every collection would go through all that the imports made.
    gc.set_threshold(100_000)  # A model has more objects than that, and nearly all of them last.
    threading.Thread(target=_end_with, args=(psutil.Process().parent(),), daemon=True).start()


def _end_with(parent: psutil.Process) -> None:
    """End this process when its parent does, even if that is killed."""
    parent.wait()
    os._exit(1)


def _begin(target: Callable[..., None], arguments: Sequence[Any]) -> None:
    _prepare()
    target(*arguments)
