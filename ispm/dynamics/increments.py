"""The distributions of a moult's increment, on NumPy or JAX arrays."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from ispm.numerics.arrays import Values, namespace, special
from ispm.numerics.gamma import gamma_cdf


@dataclass(frozen=True)
class Increment(ABC):
    """A random increment X, by its mean and standard deviation."""

    mean: Values
    sd: Values

    @abstractmethod
    def cdf(self, x: Values) -> Values:
        """The probability that X is at most x."""

    @abstractmethod
    def upper_moment(self, x: Values) -> Values:
        """The partial moment E[(X - mean) 1(X > x)]."""

    def mean_excess(self, x: Values) -> Values:
        """E[max(X - x, 0)], the mean growth beyond x."""
        return self._integrals(x)[1]

    def cdf_from_uniform(self, x: Values, width: Values) -> Values:
        """The distribution function of X + U, where U is uniform over `width` about zero.

        It is the mean of `cdf` over that width. Each tail is worked out from the integral that is
        small there, so that it is not lost in rounding.
        """
        below_start, above_start = self._integrals(x - width / 2)
        below_end, above_end = self._integrals(x + width / 2)
        lower_tail = (below_end - below_start) / width
        upper_tail = (above_start - above_end) / width
        return namespace(lower_tail).where(x > self.mean, 1 - upper_tail, lower_tail)

    def _integrals(self, x: Values) -> tuple[Values, Values]:
        """The integral of `cdf` up to x, and of 1 - `cdf` from x."""
        below = self.cdf(x)
        moment = self.upper_moment(x)
        return (x - self.mean) * below + moment, (self.mean - x) * (1 - below) + moment


class NormalIncrement(Increment):
    """A normal increment, which may be negative."""

    def cdf(self, x: Values) -> Values:
        return special(x, self.mean, self.sd).ndtr((x - self.mean) / self.sd)

    def upper_moment(self, x: Values) -> Values:
        z = (x - self.mean) / self.sd
        return self.sd * namespace(z).exp(-(z**2) / 2) / math.sqrt(2 * math.pi)


@dataclass(frozen=True)
class GammaIncrement(Increment):
    """An increment such that `origin + X` is gamma. If that has a mean of zero, it is zero."""

    origin: Values = 0.0

    def cdf(self, x: Values) -> Values:
        mean, is_zero = self._gamma_mean()
        below = gamma_cdf(self.origin + x, mean, self.sd)
        return namespace(below).where(is_zero & (self.origin + x > 0), 1.0, below)

    def upper_moment(self, x: Values) -> Values:
        xp = namespace(x, self.mean, self.sd)
        mean, is_zero = self._gamma_mean()
        rate = mean / self.sd**2
        shape = rate * mean
        is_inside = self.origin + x > 0
        scaled = rate * xp.where(is_inside, self.origin + x, 1.0)
        moment = xp.exp(shape * xp.log(scaled) - scaled - special(shape).gammaln(shape)) / rate
        return xp.where(is_inside & ~is_zero, moment, 0.0)

    def _gamma_mean(self) -> tuple[Values, Values]:
        """The mean of the gamma, with 1 in place of zero for the gradient's sake; and where."""
        mean = self.origin + self.mean
        is_zero = mean <= 0
        return namespace(mean).where(is_zero, 1.0, mean), is_zero


def increment_distribution(
    length: Values, mean: Values, sd: Values, distribution: str, shrink: bool
) -> Increment:
    """The increment from a length, under the options of `growth_matrix`."""
    if distribution != "gamma":
        return NormalIncrement(mean, sd)
    if shrink:
        return GammaIncrement(mean, sd, origin=length)
    return GammaIncrement(namespace(mean).where(mean <= 0, 0.0, mean), sd)
