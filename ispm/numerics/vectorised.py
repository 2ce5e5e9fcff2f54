"""Compile a program for a batch of points, as large as a device's memory allows."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ispm.numerics.compilation import Program, make_room

LARGEST_BATCH = 256
_SHARE_OF_MEMORY = 0.25  # The results of a few batches may be held beside the one at work.
_SMALL_GPU = 2**32  # Bytes, for a device that does not say what it has.


class Signature(NamedTuple):
    """All that a batched program depends on, but for the shapes of its arrays.

    Attributes:
        layout: Of the arguments, as a pytree.
        varied: For each array of the arguments, whether every point has its own.
    """

    program: Program[Any]
    static: Hashable
    layout: Any
    varied: tuple[bool, ...]


class Vectorised(NamedTuple):
    """A compiled function of the arguments' arrays and of `size` stacked points."""

    size: int
    run: Any


@Program
def _at_each(signature: Signature, arrays: Sequence[Any], points: Any) -> Any:
    def at_one(arrays: Sequence[Any], point: Any) -> Any:
        return signature.program(signature.static, signature.layout.unflatten(arrays), point)

    axes = [0 if is_varied else None for is_varied in signature.varied]
    return jax.vmap(at_one, (axes, 0))(list(arrays), points)


def host_memory() -> int:
    """The bytes that this process may use, allowing for a container's or a job's limit."""
    from distributed.system import MEMORY_LIMIT

    return int(MEMORY_LIMIT)


def memory_of(device: jax.Device) -> int:
    """A device's memory in bytes: all of it, so that batches are the same size in every run."""
    if device.platform == "cpu":
        return host_memory()
    return int((device.memory_stats() or {}).get("bytes_limit", _SMALL_GPU))


def batch_size(points: int) -> int:
    """The batch that holds so many points: a power of four, so that few sizes are compiled."""
    size = 1
    while size < points:
        size *= 4
    return min(size, LARGEST_BATCH)


def vectorise(
    signature: Signature, arrays: Sequence[Any], point: Any, size: int, device: jax.Device
) -> Vectorised:
    """Compile for `size` points, or for as large a power of two as fits in the device's memory.

    Args:
        arrays, point: Those of any one point, for their shapes.
    """

    def shaped(array: Any, leading: tuple[int, ...]) -> jax.ShapeDtypeStruct:
        sharding = jax.sharding.make_single_device_sharding(device)
        return jax.ShapeDtypeStruct((*leading, *array.shape), array.dtype, sharding=sharding)

    pairs = zip(arrays, signature.varied, strict=True)
    shapes = [shaped(array, (size,) if is_varied else ()) for array, is_varied in pairs]
    points = jax.tree.map(lambda x: shaped(np.asarray(x), (size,)), point)
    with jax.default_device(device):
        compiled = _at_each.compiled.lower(signature, shapes, points).compile()
    make_room()
    if (use := compiled.memory_analysis()) is None:
        return Vectorised(size, compiled)
    needed = use.temp_size_in_bytes + use.output_size_in_bytes + use.argument_size_in_bytes
    room = _SHARE_OF_MEMORY * memory_of(device)
    if size == 1 or needed <= room:
        return Vectorised(size, compiled)
    smaller = 2 ** int(np.log2(max(size * room / needed, 1)))
    return vectorise(signature, arrays, point, smaller, device)


def stacked(points: Sequence[Any]) -> Any:
    """Pytrees of arrays as one, with a new first axis."""
    return jax.tree.map(lambda *each: np.stack(each), *points)


def unstacked(batch: Any, count: int) -> list[Any]:
    """The first `count` pytrees of a stack."""
    arrays, layout = jax.tree.flatten(batch)
    return [jax.tree.unflatten(layout, [array[k] for array in arrays]) for k in range(count)]
