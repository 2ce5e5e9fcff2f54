"""Refit a small multinomial model to thousands of resamples at once."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ispm.numerics.arrays import Floats

_MAX_STEPS = 300
_TOLERANCE = 1e-11  # The fall in the objective that a step promises.
_BATCH = 250


def refit(
    probabilities: Callable[[Array], Array],
    start: Floats,
    lower: Floats,
    upper: Floats,
    counts: Floats,
) -> Floats:
    """The parameters that best fit each resample's counts; NaN where the search fails.

    The main optimiser runs in Python, one fit at a time. This is Fisher scoring within the box,
    compiled whole, which is many times faster than jaxopt's compiled L-BFGS-B. A parameter whose
    two bounds are equal is fixed.

    Args:
        probabilities: By sample and outcome.
        counts: By resample, sample and outcome.
    """

    def fit_one(observed: Array) -> Array:
        def nll(x: Array) -> Array:
            return -jnp.sum(observed * jnp.log(probabilities(x)))

        def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
            x, step_length, _, steps = state
            p = probabilities(x)
            jacobian = jax.jacfwd(probabilities)(x)
            gradient = -jnp.einsum("so,sok->k", observed / p, jacobian)
            weights = observed.sum(axis=1, keepdims=True) / p
            information = jnp.einsum("so,soj,sok->jk", weights, jacobian, jacobian)

            def leaving(step: Array) -> Array:
                return ((x <= lower) & (step <= 0)) | ((x >= upper) & (step >= 0))

            is_fixed = leaving(-gradient)
            for _ in range(len(start)):
                matrix = jnp.where(is_fixed[:, None] | is_fixed[None], jnp.eye(len(x)), information)
                step = jnp.linalg.solve(matrix, jnp.where(is_fixed, 0.0, -gradient))
                is_fixed = is_fixed | leaving(step)
            # It stops at the first bound that it meets, and exactly on it.
            edge = jnp.where(step < 0, lower, upper)
            room = jnp.where(step == 0, jnp.inf, (edge - x) / step)
            fraction = jnp.minimum(step_length, room.min())
            new = jnp.where(room <= fraction, edge, x + fraction * step)
            is_better = nll(new) <= nll(x) + fraction * (gradient @ step) / 10 + _TOLERANCE / 10
            step_length = jnp.where(is_better, 1.0, fraction / 2)
            return jnp.where(is_better, new, x), step_length, -gradient @ step, steps + 1

        def is_unfinished(state: tuple[Array, ...]) -> Array:
            return (state[2] > _TOLERANCE) & (state[3] < _MAX_STEPS)

        first = tuple(jnp.asarray(x) for x in (start, 1.0, np.inf, 0))
        x, _, predicted_fall, _ = lax.while_loop(is_unfinished, advance, first)
        return jnp.where(predicted_fall < 1e-6, x, jnp.nan)

    batch = jax.jit(jax.vmap(fit_one))
    size = min(_BATCH, len(counts))
    padded = np.resize(counts, (-(-len(counts) // size), size, *counts.shape[1:]))
    return np.concatenate([batch(part) for part in padded])[: len(counts)]
