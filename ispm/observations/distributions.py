"""Distributions of single values: an error of some shape, on some scale."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln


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


def student_t(z: Array, df: Array) -> Array:
    """The negative log density, less ln(2 pi) / 2, so that it tends to z^2 / 2 as a normal's."""
    half = df / 2
    constant = gammaln(half) - gammaln(half + 1 / 2) + jnp.log(half) / 2
    return constant + (half + 1 / 2) * jnp.log1p(z**2 / df)
