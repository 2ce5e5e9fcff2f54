"""Run one function at many points, over the cores and devices that there are."""

import os
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np

from ispm.numerics.arrays import Floats

Item = TypeVar("Item")
Result = TypeVar("Result")

Function: TypeAlias = Callable[[Any, Any, Any], Sequence[jax.Array]]
"""Takes what is static, the arguments and a point. It compiles itself, or calls what does."""

_MOST_THREADS = 8
_LARGEST_BATCH = 256
_SHARE_OF_MEMORY = 0.5


def cores() -> int:
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(available or 1, _MOST_THREADS)


def in_parallel(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int | None = None
) -> Iterator[Result]:
    """Map over threads, in order. Compiled code and BLAS run outside Python's lock."""
    pool = ThreadPoolExecutor(threads or cores())
    try:
        yield from pool.map(function, items)
    finally:
        pool.shutdown(cancel_futures=True)


def end_to_end(arrays: Iterable[jax.Array], leading: tuple[int, ...] = ()) -> Floats:
    """Arrays flattened and joined, but for their leading dimensions."""
    parts = (np.asarray(x).reshape(*leading, x.size // int(np.prod(leading))) for x in arrays)
    return np.concatenate([np.zeros((*leading, 0)), *parts], axis=-1)


def free_memory(device: jax.Device) -> int | None:
    """Bytes free on an accelerator. None on a CPU, where threads do better than batches."""
    stats = None if device.platform == "cpu" else device.memory_stats()
    return stats["bytes_limit"] - stats["bytes_in_use"] if stats else None


@partial(jax.jit, static_argnums=(0, 1))
def _batched(function: Function, static: Hashable, arguments: Any, points: Any) -> Any:
    return jax.vmap(partial(function, static, arguments))(points)


class Batches:
    """Holds a copy of some arguments on each device."""

    def __init__(self, static: Hashable, arguments: Any, devices: Sequence[jax.Device]) -> None:
        self.static, self.devices = static, devices
        self.copies = [jax.device_put(arguments, device) for device in devices]
        self._sizes: dict[Function, int] = {}

    def size(self, function: Function, point: Floats) -> int:
        """How many points fit on a device at once: a power of two, so that few are compiled."""
        free = [free_memory(device) for device in self.devices]
        if function not in self._sizes and None not in free:
            one = _batched.lower(function, self.static, self.copies[0], point[None]).compile()
            use: Any = one.memory_analysis()
            each = use.temp_size_in_bytes + use.output_size_in_bytes + point.nbytes
            room = _SHARE_OF_MEMORY * min(x or 0 for x in free) / each
            self._sizes[function] = 2 ** int(np.log2(np.clip(room, 1, _LARGEST_BATCH)))
        return self._sizes.get(function, 1)

    def map(self, function: Function, points: Sequence[Floats]) -> Iterator[Floats]:
        """The function's results, end to end, at each point in turn."""
        size = self.size(function, points[0]) if len(points) > 1 else 1

        def run(number: int) -> Floats:
            arguments = self.copies[number % len(self.copies)]
            batch = points[number * size : (number + 1) * size]
            if size == 1:
                return end_to_end(function(self.static, arguments, batch[0]))[None]
            filled = np.stack([*batch, *[batch[-1]] * (size - len(batch))])
            results = _batched(function, self.static, arguments, filled)
            return end_to_end(results, (size,))[: len(batch)]

        threads = max(cores() if size == 1 else 1, len(self.devices))
        for results in in_parallel(run, range(-(-len(points) // size)), threads):
            yield from results
