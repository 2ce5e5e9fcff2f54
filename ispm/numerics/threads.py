"""Share work out over the cores of this process."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 8


def all_cores() -> int:
    """How many cores this process may use."""
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return available or 1


def cores() -> int:
    """How many threads are worth starting, given that they share Python's lock."""
    return min(all_cores(), _MOST_THREADS)


def default_device() -> jax.Device:
    """The device on which this thread computes, unless an array says otherwise."""
    config: Any = jax.config
    chosen = config.jax_default_device
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def in_parallel(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int | None = None
) -> Iterator[Result]:
    """Map over threads, in order. Compiled code and BLAS run outside Python's lock."""
    device = default_device()

    def on_same_device(item: Item) -> Result:
        with jax.default_device(device):  # A new thread does not inherit it.
            return function(item)

    pool = ThreadPoolExecutor(threads or cores())
    try:
        yield from pool.map(on_same_device, items)
    finally:
        pool.shutdown(cancel_futures=True)
