"""Gamma and beta priors, which are skewed and so are not told by a centre and an sd alone."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from ispm.numerics.arrays import Flags, Floats
from ispm.observations.term import Score

_ROUNDING = 1e-9


class SkewedPriors(NamedTuple):
    """Each parameter's gamma or beta prior, if it has one.

    Attributes:
        a: A gamma's shape, or a beta's first shape.
        b: A gamma's rate, or a beta's second shape.
        origin: A beta's lower bound; otherwise 0.
        width: The distance between a beta's bounds; otherwise 1.
    """

    is_gamma: Flags
    is_beta: Flags
    a: Floats
    b: Floats
    origin: Floats
    width: Floats

    @staticmethod
    def of(
        family: np.ndarray | str, a: Floats, b: Floats, lower: Floats, upper: Floats
    ) -> "SkewedPriors":
        """From the name of the family, which is one for all or one for each."""
        is_gamma, is_beta = (np.broadcast_to(family == x, a.shape) for x in ("gamma", "beta"))
        width = np.where(is_beta, upper - lower, 1.0)
        return SkewedPriors(is_gamma, is_beta, a, b, np.where(is_beta, lower, 0.0), width)

    @property
    def is_given(self) -> Flags:
        return self.is_gamma | self.is_beta

    def moments(self) -> tuple[Floats, Floats]:
        """The mean and the sd."""
        a, b = self.a, self.b
        mean = np.where(self.is_beta, a / (a + b), a / b)
        variance = np.where(self.is_beta, mean * (1 - mean) / (a + b + 1), a / b**2)
        return self.origin + self.width * mean, self.width * np.sqrt(variance)

    def with_moments(self, mean: Floats, sd: Floats) -> "SkewedPriors":
        """The priors of the same families and bounds that have these means and sds."""
        mean, variance = (mean - self.origin) / self.width, (sd / self.width) ** 2
        size = mean * (1 - mean) / variance - 1
        a = np.where(self.is_beta, mean * size, mean**2 / variance)
        return self._replace(a=a, b=np.where(self.is_beta, (1 - mean) * size, mean / variance))

    def score(self, natural: Array, counts: Flags, on_log: Flags) -> Score:
        """With u the value, or a beta's position between its bounds, the negative log density.

        It is `b u - (a - 1) ln u` for a gamma, and `-(a - 1) ln u - (b - 1) ln(1 - u)` for a beta.
        """
        u = (natural - self.origin) / self.width
        rate = jnp.where(counts & self.is_gamma, self.b, 0.0)
        below = jnp.where(counts & self.is_given, self.a - 1, 0.0)
        above = jnp.where(counts & self.is_beta, self.b - 1, 0.0)
        # With a shape of 1, the density is finite on the bound itself.
        log_u = jnp.log(jnp.where((below != 0) | (on_log & self.is_gamma), u, 1.0))
        log_rest = jnp.log(jnp.where(above != 0, 1 - u, 1.0))
        value = jnp.sum(rate * u - below * log_u - above * log_rest)
        by_log_u = jnp.where(on_log & self.is_gamma, rate * u, jnp.maximum(below, 0.0))
        return Score(value, [(log_u, by_log_u), (log_rest, jnp.maximum(above, 0.0))], {})

    def quantile(self, z: Floats) -> Floats:
        """The values that lie as far out in the priors as z does in a standard normal."""
        p = scipy.special.ndtr(z)
        beta = scipy.special.betaincinv(self.a, self.b, p)
        u = np.where(self.is_beta, beta, scipy.special.gammaincinv(self.a, p) / self.b)
        return np.asarray(self.origin + self.width * u)

    def distance(self, values: Floats) -> Floats:
        """The inverse of `quantile`, but 0 towards an end at which the density does not fall."""
        a, b = self.a, self.b
        u = (values - self.origin) / self.width
        below = np.where(
            self.is_beta, scipy.special.betainc(a, b, u), scipy.special.gammainc(a, b * u)
        )
        above = np.where(
            self.is_beta, scipy.special.betainc(b, a, 1 - u), scipy.special.gammaincc(a, b * u)
        )
        size = -scipy.special.ndtri(np.minimum(below, above).clip(min=np.finfo(float).tiny))
        falls_below = a > 1 + _ROUNDING
        falls_above = self.is_gamma | (b > 1 + _ROUNDING)
        return np.asarray(np.where(below < above, -size * falls_below, size * falls_above))
