"""Refit a small multinomial model to thousands of resamples at once."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ispm.numerics.arrays import Floats

_MOST_STEPS = 300
_SETTLED = 1e-11  # The fall in the objective that a step promises.
_BATCH = 250


def refit(
    chances: Callable[[Array], Array], start: Floats, lower: Floats, upper: Floats, counts: Floats
) -> Floats:
    """The parameters that best fit each resample's counts; NaN where the search does not settle.

    The main optimiser runs in Python, one fit at a time. This is Fisher scoring within the box,
    compiled whole. A parameter whose two bounds are equal is held.

    Args:
        chances: By sample and outcome.
        counts: By resample, sample and outcome.
    """

    def one(seen: Array) -> Array:
        def misfit(x: Array) -> Array:
            return -jnp.sum(seen * jnp.log(chances(x)))

        def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
            x, length, _, steps = state
            p, slopes = chances(x), jax.jacfwd(chances)(x)
            gradient = -jnp.einsum("so,sok->k", seen / p, slopes)
            weights = seen.sum(axis=1, keepdims=True) / p
            information = jnp.einsum("so,soj,sok->jk", weights, slopes, slopes)

            def leaving(step: Array) -> Array:
                return ((x <= lower) & (step <= 0)) | ((x >= upper) & (step >= 0))

            held = leaving(-gradient)
            for _ in range(len(start)):
                matrix = jnp.where(held[:, None] | held[None], jnp.eye(len(x)), information)
                step = jnp.linalg.solve(matrix, jnp.where(held, 0.0, -gradient))
                held = held | leaving(step)
            # It stops at the first bound that it meets, and exactly on it.
            edge = jnp.where(step < 0, lower, upper)
            room = jnp.where(step == 0, jnp.inf, (edge - x) / step)
            share = jnp.minimum(length, room.min())
            new = jnp.where(room <= share, edge, x + share * step)
            is_better = misfit(new) <= misfit(x) + share * (gradient @ step) / 10 + _SETTLED / 10
            length = jnp.where(is_better, 1.0, share / 2)
            return jnp.where(is_better, new, x), length, -gradient @ step, steps + 1

        def goes_on(state: tuple[Array, ...]) -> Array:
            return (state[2] > _SETTLED) & (state[3] < _MOST_STEPS)

        first = tuple(jnp.asarray(x) for x in (start, 1.0, np.inf, 0))
        x, _, promised, _ = lax.while_loop(goes_on, advance, first)
        return jnp.where(promised < 1e-6, x, jnp.nan)

    batch, size = jax.jit(jax.vmap(one)), min(_BATCH, len(counts))
    padded = np.resize(counts, (-(-len(counts) // size), size, *counts.shape[1:]))
    return np.concatenate([batch(part) for part in padded])[: len(counts)]
