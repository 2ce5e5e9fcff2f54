"""The first-order autoregression of a deviation: as fitted to its past, or drawn given it.

Arrays of the past are by replicate, year and cell, and each cell's mean has been taken out.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, softmax

from ispm.advice.uncertainty.parameter_draws import RandomStreams
from ispm.numerics.arrays import Floats, ratio

_AUTOCORRELATIONS = np.linspace(-0.95, 0.95, 191)
_MOST_VARIANCE = 9.0  # Over the past's. A very short past would otherwise allow any.
_LAGS = 30  # Of an innovation, after which it is taken to have died away.


class Autoregression(NamedTuple):
    """Each replicate's process.

    Attributes:
        rho: The autocorrelation, by replicate and then an axis of one.
        innovations: Those to resample, by replicate, year and cell.
        mean_error: How far the process's mean is from the past's, by replicate and cell.
    """

    rho: Floats
    innovations: Floats
    mean_error: Floats

    @classmethod
    def fitted(cls, past: Floats, stated: float | None) -> "Autoregression":
        """The process with the past's mean and variance, and its autocorrelation unless stated."""
        fitted = autocorrelation(past)[:, None, None]
        residuals = past[:, 1:] - fitted * past[:, :-1] if past.shape[1] > 2 else past
        residuals = residuals - residuals.mean(axis=1, keepdims=True)
        rho = fitted if stated is None else np.full_like(fitted, stated)
        wanted = (1 - rho**2) * past.var(axis=1, keepdims=True)
        scale = np.sqrt(ratio(wanted, residuals.var(axis=1, keepdims=True)))
        return cls(rho[:, 0], residuals * scale, np.zeros_like(past[:, 0]))

    @classmethod
    def drawn(cls, past: Floats, stated: float | None, streams: RandomStreams) -> "Autoregression":
        """A process from the posterior of its mean, variance and autocorrelation, given the past.

        The likelihood is normal, and the priors are flat in the mean, the log variance and the
        autocorrelation. The cells share one autocorrelation and one factor on their variances, and
        the errors of their means are correlated as their innovations are.
        """
        years = past.shape[1]
        uniforms = streams.uniform("autoregression", 2)
        rho, squares = _drawn_autocorrelation(past, uniforms[:, :1])
        variance = squares / chdtri(years - 1, uniforms[:, 1:]) / (1 - rho**2)
        factor = np.minimum(ratio(variance, past.var(axis=1).sum(1, keepdims=True)), _MOST_VARIANCE)
        rho = rho if stated is None else np.full_like(rho, stated)
        innovations = cls.fitted(past, 0.0).innovations * np.sqrt(factor * (1 - rho**2))[..., None]
        count = innovations.shape[1]
        normal = (streams.normal("mean deviation", count)[..., None] * innovations).sum(axis=1)
        return cls(rho, innovations, normal / np.sqrt(count * _information(rho, years)))

    @property
    def responses(self) -> Floats:
        """What each innovation adds in later years, by replicate, innovation, lag and cell."""
        return np.asarray(
            self.innovations[:, :, None] * (self.rho ** np.arange(_LAGS))[:, None, :, None]
        )


def autocorrelation(past: Floats) -> Floats:
    """The past's at a lag of one year, by replicate."""
    return ratio((past[:, 1:] * past[:, :-1]).sum((1, 2)), (past**2).sum((1, 2)))


def _information(rho: Floats, years: int) -> Floats:
    """The variance of an innovation, over that of the estimate of the mean."""
    return (1 - rho) * (years - (years - 2) * rho)


def _drawn_autocorrelation(past: Floats, uniform: Floats) -> tuple[Floats, Floats]:
    """A draw from its marginal posterior, and the sum of the squared innovations that it leaves."""
    rho = _AUTOCORRELATIONS[None]
    years = past.shape[1]

    def total(x: Floats) -> Floats:
        return np.asarray(x.sum(axis=(1, 2))[:, None])

    information = _information(rho, years)
    squares = (
        total(past**2)
        - 2 * rho * total(past[:, 1:] * past[:, :-1])
        + rho**2 * total(past[:, 1:-1] ** 2)
        - (rho * (1 - rho)) ** 2 * total((past[:, :1] + past[:, -1:]) ** 2) / information
    )
    log_squares = np.log(np.maximum(squares, np.finfo(float).tiny))
    density = softmax((np.log((1 - rho**2) / information) - (years - 1) * log_squares) / 2, axis=1)
    at = (density.cumsum(axis=1)[:, :-1] < uniform).sum(axis=1, keepdims=True)
    return _AUTOCORRELATIONS[at], np.take_along_axis(squares, at, axis=1)
