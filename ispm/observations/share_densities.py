"""The Dirichlet and the logistic-normal: densities of a sample's shares, not of its counts.

Arrays have a row for each sample and a column for each bin, or one column for what a sample has
one of. `fitted` is False in the bins that are pooled into others, which take no part.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, polygamma
from scipy.special import betainc, ndtri

from ispm.numerics.arrays import Flags, Floats
from ispm.observations.one_step_ahead import FURTHEST

SMALLEST_SHARE = 1e-300
"""A draw is kept above this, since a share that underflowed would be read as a zero."""


class Density(NamedTuple):
    """A negative log density for each sample, and its `information` as a `Score` has it."""

    misfit: Array
    information: list[tuple[Array, Array]]


def _total(x: Array) -> Array:
    return x.sum(axis=1, keepdims=True)


def _log(x: Array, fitted: Array) -> Array:
    return jnp.log(jnp.where(fitted, x, 1.0))


def _as_shares(logs: Array, fitted: Array) -> Array:
    shares = jax.nn.softmax(jnp.where(fitted, logs, -jnp.inf), axis=1)
    return jnp.where(fitted, jnp.maximum(shares, SMALLEST_SHARE), 0.0)


def dirichlet(observed: Array, expected: Array, whole: Array, fitted: Array) -> Density:
    """In full, with its constants. The concentrations are `whole * expected`."""
    alpha = jnp.where(fitted, whole * expected, 1.0)
    misfit = _total(gammaln(alpha) - (alpha - 1) * _log(observed, fitted)) - gammaln(whole)
    each = fitted * alpha**2 * polygamma(1, alpha)
    of_whole = jnp.maximum(_total(each) - whole**2 * polygamma(1, whole), 0.0)
    return Density(misfit, [(_log(expected, fitted), each), (jnp.log(whole), of_whole)])


def draw_dirichlet(key: Array, concentration: Array) -> Array:
    """Shares, of which a bin with no concentration has none."""
    fitted = concentration > 0
    return _as_shares(jax.random.loggamma(key, jnp.where(fitted, concentration, 1.0)), fitted)


def dirichlet_residuals(
    observed: Floats, concentration: Floats, is_censored: Flags, random: np.random.Generator
) -> Floats:
    """Given the earlier bins, a bin's share of what is left is beta. The last has no residual.

    Args:
        is_censored: Where the share is only known to be below the one given.
    """
    left, rest = (np.cumsum(x[:, ::-1], axis=1)[:, ::-1] for x in (observed, concentration))
    after, later = (np.pad(x[:, 1:], [(0, 0), (0, 1)]) for x in (left, rest))
    below = betainc(concentration, later, observed / left)
    below *= np.where(is_censored, random.uniform(size=below.shape), 1.0)
    # A share that is nearly all that is left is told from 1 only by what comes after it.
    above = betainc(later, concentration, after / left)
    is_last_seen = np.cumsum((~is_censored & (observed > 0))[:, ::-1], axis=1)[:, ::-1] == 1
    above *= np.where(is_last_seen, random.uniform(size=below.shape), 1.0)
    z = np.where(is_censored | (observed < after), ndtri(below), -ndtri(above))
    return np.where((concentration > 0) & (later > 0), np.clip(z, -FURTHEST, FURTHEST), np.nan)


class LogisticNormal(NamedTuple):
    """Shares in proportion to `expected * exp(e)`, for normal e (Schnute and Richards 1995).

    Attributes:
        sigma: The sd of e.
        rho: The correlation of each bin's e with that of the bin before it, as a first-order
            autoregression (Francis 2014); 0 in the first bin of each part of a sample.
    """

    expected: Array
    sigma: Array
    rho: Array
    fitted: Array

    @property
    def innovation_sd(self) -> Array:
        return self.sigma * jnp.sqrt(1 - self.rho**2)

    def whitened(self, x: Array) -> Array:
        """Errors made independent and standard normal."""
        return self.fitted * (x - self.rho * jnp.roll(x, 1, axis=1)) / self.innovation_sd

    def errors(self, observed: Array) -> Array:
        """The errors e, but for a constant that is lost in scaling to shares."""
        return _log(observed, self.fitted) - _log(self.expected, self.fitted)

    def density(self, observed: Array) -> Density:
        """In full, with its constants. Integrating out the lost constant needs no matrices."""
        fitted, rho = self.fitted, self.rho
        errors = self.whitened(self.errors(observed))
        ones = self.whitened(jnp.ones_like(observed))
        precision = _total(ones**2)
        squares = _total((errors - ones * _total(ones * errors) / precision) ** 2)
        freedom = _total(fitted) - 1.0
        misfit = (squares + jnp.log(precision) + freedom * np.log(2 * np.pi)) / 2
        misfit += _total(_log(self.innovation_sd * observed, fitted))

        # An autoregression's quadratic form is a sum of squared values and of squared differences.
        logs = _log(self.expected, fitted)
        scaled = ones / self.innovation_sd
        of_value = scaled - jnp.roll(rho * scaled, -1, axis=1)
        information = [
            (logs - _total(of_value * logs) / precision, of_value),
            (logs - jnp.roll(logs, 1, axis=1), rho / self.innovation_sd**2),
            (jnp.log(self.innovation_sd), 2 * fitted * freedom / (freedom + 1)),
            (jnp.arcsin(rho), 1.0 * fitted),
        ]
        return Density(misfit, information)

    def one_step_ahead(self, observed: Array) -> Array:
        """Each bin's error given those before it, in sds. The first bin has none."""
        errors = self.whitened(self.errors(observed))
        ones = self.whitened(jnp.ones_like(observed))
        precision, weighted = (
            jnp.pad(jnp.cumsum(x, axis=1)[:, :-1], [(0, 0), (1, 0)])
            for x in (ones**2, ones * errors)
        )
        z = (errors - ones * weighted / precision) / jnp.sqrt(1 + ones**2 / precision)
        return jnp.where(self.fitted & (precision > 0), z, jnp.nan)

    def _correlated(self, x: Array) -> Array:
        """The correlation matrix times x."""

        def carried(factors: Array, reverse: bool) -> Array:
            return _recurrence(factors, x, reverse=reverse)

        return carried(self.rho, False) + carried(jnp.roll(self.rho, -1, axis=1), True) - x

    def variance_about(self, weights: Array) -> Array:
        """The variance of each e less a weighted mean of them all."""
        covariance = self._correlated(weights)
        return self.sigma**2 * (1 - 2 * covariance + _total(weights * covariance))

    def residuals(self, observed: Array) -> Array:
        """The centred log-ratios of observed to expected, over their sds."""
        equal = self.fitted / _total(self.fitted)
        errors = self.errors(observed)
        variance = jnp.maximum(self.variance_about(equal), SMALLEST_SHARE)
        return (errors - _total(equal * errors)) / jnp.sqrt(variance)

    def effective_size(self) -> Array:
        """The size of a multinomial sample whose shares vary as much, by the delta method."""
        p = self.expected
        variance = _total(p**2 * self.variance_about(p))
        return jnp.where(variance > 0, _total(p * (1 - p)) / variance, 1.0)

    def draw(self, key: Array) -> Array:
        innovations = self.innovation_sd * jax.random.normal(key, self.expected.shape)
        errors = _recurrence(self.rho, innovations, reverse=False)
        return _as_shares(_log(self.expected, self.fitted) + errors, self.fitted)


def _recurrence(factors: Array, terms: Array, *, reverse: bool) -> Array:
    """Along the bins, `y = factor * (the y before) + term`."""
    start = jnp.zeros(len(terms))
    sums: Array = jax.lax.scan(_carry, start, (factors.T, terms.T), reverse=reverse)[1]
    return sums.T


def _carry(before: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
    now = step[0] * before + step[1]
    return now, now
