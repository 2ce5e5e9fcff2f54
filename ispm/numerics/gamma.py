"""The gamma distribution function, with the second derivatives that JAX's own lacks."""

import jax
import jax.numpy as jnp
import scipy.special
from jax import Array, lax
from jax.scipy.special import digamma, gammainc, gammaln

from ispm.numerics.arrays import Values, namespace


def gamma_cdf(x: Values, mean: Values, sd: Values) -> Values:
    """The gamma distribution function, by its mean and standard deviation; 0 up to x = 0."""
    xp = namespace(x, mean, sd)
    rate = mean / sd**2
    shape, reach = xp.broadcast_arrays(rate * mean, rate * xp.where(x > 0, x, 1.0))
    below = _checkpointed_cdf(shape, reach) if xp is jnp else scipy.special.gammainc(shape, reach)
    return xp.where(x > 0, below, 0.0)


def _density(shape: Array, x: Array) -> Array:
    return jnp.exp((shape - 1) * jnp.log(x) - x - gammaln(shape))


@jax.custom_jvp
def _cdf(shape: Array, x: Array) -> Array:
    return gammainc(shape, x)


# Its costly derivative then waits for the backward pass, which many runs leave out.
_checkpointed_cdf = jax.checkpoint(_cdf, prevent_cse=False)


@jax.custom_jvp
def _by_shape(shape: Array, x: Array) -> Array:
    return lax.igamma_grad_a(shape, x)


@_cdf.defjvp
def _first(at: tuple[Array, Array], by: tuple[Array, Array]) -> tuple[Array, Array]:
    return _cdf(*at), _by_shape(*at) * by[0] + _density(*at) * by[1]


@_by_shape.defjvp
def _second(at: tuple[Array, Array], by: tuple[Array, Array]) -> tuple[Array, Array]:
    shape, x = at
    step = 1e-4 * jnp.minimum(shape, jnp.sqrt(shape))  # There is no closed form to use instead.
    twice = (_by_shape(shape + step, x) - _by_shape(shape - step, x)) / (2 * step)
    return _by_shape(*at), twice * by[0] + _density(*at) * (jnp.log(x) - digamma(shape)) * by[1]
