"""Expected information, J' diag(w) J, where J is the Jacobian of some coordinates by differences.

Each function is given the coordinates at a centre and then after a step in each parameter.
Coordinates whose differences are not all finite are left out.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ispm.numerics.arrays import Floats, Values
from ispm.numerics.threads import in_parallel

Pairs: TypeAlias = Sequence[tuple[Values, Values]]
"""Coordinates, each with its weights."""

_ROWS_AT_ONCE = 8192


def information(coordinates: Iterator[Floats], weights: Floats, steps: Floats) -> Floats:
    """The information, from coordinates that arrive one point at a time."""
    centre = next(coordinates)
    scale = np.sqrt(weights)
    jacobian = np.empty((len(steps), len(scale)), np.float32)
    for k, (moved, step) in enumerate(zip(coordinates, steps, strict=True)):
        with np.errstate(all="ignore"):
            jacobian[k] = (moved - centre) / step * scale

    def part(first: int) -> Floats:
        block = jacobian[:, first : first + _ROWS_AT_ONCE]
        varies = block.any(axis=0) & np.isfinite(block).all(axis=0)
        exact: Floats = np.compress(varies, block, axis=1).astype(float)
        return exact @ exact.T

    parts = in_parallel(part, range(0, len(scale), _ROWS_AT_ONCE))
    return sum(parts, np.zeros((len(steps), len(steps))))


@jax.jit
def information_in_batches(batches: Sequence[Pairs], first: int, steps: Floats) -> Array:
    """The information, from coordinates that stay on their device.

    Args:
        batches: The results of consecutive batched calls.
        first: The position of the centre in the first of them.
    """

    def joined(part: int, pairs: Pairs) -> Array:
        return jnp.concatenate([pair[part].reshape(len(pair[part]), -1) for pair in pairs], axis=1)

    every = jnp.concatenate(list(map(partial(joined, 0), batches)))
    coordinates = jax.lax.dynamic_slice_in_dim(every, first, len(steps) + 1)
    scale = jnp.sqrt(joined(1, batches[0])[first])
    jacobian = (coordinates[1:] - coordinates[:1]) / steps[:, None] * scale[None]
    is_usable = jnp.isfinite(jacobian.astype(jnp.float32)).all(axis=0, keepdims=True)
    jacobian = jnp.where(is_usable, jacobian, 0.0)
    return jacobian @ jacobian.T
