"""Distributions of single values: an error of some shape, on some scale."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Scale(NamedTuple):
    """The scale on which errors add."""

    to: Callable[[Array], Array]
    back: Callable[[Array], Array]


def _root(x: Array) -> Array:
    # A predicted catch is exactly zero where there is no effort, and stays so.
    return jnp.where(x == 0, 0.0, jnp.sqrt(jnp.where(x == 0, 1.0, x)))


LOG = Scale(jnp.log, jnp.exp)

SCALES = {
    "lognormal": LOG,
    "normal": Scale(lambda x: x, lambda x: x),
    "sqrt_normal": Scale(_root, lambda x: jnp.maximum(x, 0.0) ** 2),
}
