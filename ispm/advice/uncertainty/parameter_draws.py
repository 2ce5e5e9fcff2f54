"""Random numbers keyed by replicate and process, and the parameters drawn with them."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.linalg
from scipy.special import ndtr, ndtri

from ispm.advice.shapes import ParameterDraws
from ispm.numerics.arrays import Floats, Integers
from ispm.observations.parameters import Parameters

_NEAR = 7.0  # Standard errors, beyond which a bound is never met.
_TRIES = 32
_SWEEPS = 20


@dataclass(frozen=True)
class RandomStreams:
    """Common random numbers: a stream for each replicate and process.

    A year's number is its place in the stream.

    So nothing that is drawn depends on how many years, replicates or strategies there are.
    """

    seed: tuple[int, ...]
    replicates: Sequence[int]

    def __len__(self) -> int:
        return len(self.replicates)

    def each(self, process: str) -> list[np.random.Generator]:
        code = zlib.crc32(process.encode())
        return [np.random.default_rng([*self.seed, code, x]) for x in self.replicates]

    def normal(self, process: str, *shape: int) -> Floats:
        return np.stack([x.standard_normal(shape) for x in self.each(process)])

    def uniform(self, process: str, *shape: int) -> Floats:
        return np.stack([x.random(shape) for x in self.each(process)])

    def lognormal(self, process: str, sd: float, *shape: int) -> Floats:
        """Lognormal factors with a mean of 1, by replicate and then in this shape."""
        return np.asarray(np.exp(sd * self.normal(process, *shape) - sd**2 / 2))


class Uncertainty(Protocol):
    """A source of parameter draws."""

    def draw(self, streams: RandomStreams) -> ParameterDraws:
        """The parameters of each replicate, on their natural scale."""
        ...


@dataclass(frozen=True, eq=False)
class PosteriorDraws:
    """Parameter draws that are at hand: a posterior's, or the estimates alone."""

    values: Floats

    def positions(self, streams: RandomStreams) -> Integers:
        """Which row each replicate has. None is used again until all have been."""
        order = np.random.default_rng(streams.seed).permutation(len(self.values))
        return np.asarray(order[np.array(streams.replicates) % len(order)])

    def draw(self, streams: RandomStreams) -> ParameterDraws:
        return np.asarray(self.values[self.positions(streams)])


@dataclass(frozen=True, eq=False)
class TruncatedNormal:
    """The normal distribution that the Hessian implies, on the working scale, cut at the bounds.

    Stretching the box onto all the numbers would bend the straight ridges along which parameters
    offset each other, and the draws would then no longer fit the data.

    Attributes:
        free: The parameters that `covariance` covers. The others keep their estimates.
    """

    settings: Parameters
    estimates: Floats
    free: Integers
    covariance: Floats

    @cached_property
    def _standardised(self) -> tuple[Integers, Floats, Floats, Floats, Floats]:
        """With those near a bound first: positions, sds, the root, and their bounds in sds."""
        working = self.settings.working
        sd = np.sqrt(np.diag(self.covariance))
        low, high = (
            (working(bound) - working(self.estimates))[self.free] / sd
            for bound in (self.settings.lower, self.settings.upper)
        )
        is_near = np.minimum(-low, high) < _NEAR
        order = np.argsort(~is_near, kind="stable")
        near = np.flatnonzero(is_near)
        root = np.linalg.cholesky((self.covariance / np.outer(sd, sd))[np.ix_(order, order)])
        return self.free[order], sd[order], root.astype(float), low[near], high[near]

    def moved(self, z: Floats) -> ParameterDraws:
        """The parameters at each row of standard normal numbers."""
        at, sd, root, _, _ = self._standardised
        working = np.tile(self.settings.working(self.estimates), (len(z), 1))
        working[:, at] += sd * (z @ root.T)
        values = np.tile(self.estimates, (len(z), 1))
        values[:, at] = self.settings.natural(working)[:, at]
        values = self.settings.balanced(values)
        return np.asarray(values.clip(self.settings.lower, self.settings.upper))

    def draw(self, streams: RandomStreams) -> ParameterDraws:
        _, _, root, low, high = self._standardised
        z = streams.normal("parameters", len(root))
        near = len(low)
        if near:
            bounded_root = root[:near, :near]
            tries = streams.normal("within bounds", _TRIES, near) @ bounded_root.T
            inside = np.asarray(((tries > low) & (tries < high)).all(axis=2))
            x = tries[np.arange(len(z)), inside.argmax(axis=1)]
            if not (has_draw := np.asarray(inside.any(axis=1))).all():
                uniforms = streams.uniform("gibbs", _SWEEPS, near)
                x = np.where(has_draw[:, None], x, _gibbs(x, bounded_root, low, high, uniforms))
            z[:, :near] = scipy.linalg.solve_triangular(bounded_root, x.T, lower=True).T
        return self.moved(z)


def _gibbs(start: Floats, root: Floats, low: Floats, high: Floats, uniforms: Floats) -> Floats:
    """Truncated normal draws by Gibbs sampling, for when rejection sampling finds none."""
    precision = scipy.linalg.cho_solve((root, True), np.eye(len(root)))
    x = start.clip(low, high)
    sd = np.diag(precision) ** -0.5
    for sweep in np.moveaxis(uniforms, 0, -1):
        for i, uniform in enumerate(sweep):
            mean = x[:, i] - (x * precision[i]).sum(axis=1) * sd[i] ** 2
            side = np.where(mean < low[i], -sd[i], sd[i])  # The lower tail keeps its digits.
            ends = ndtr((low[i] - mean) / side), ndtr((high[i] - mean) / side)
            drawn = mean + side * ndtri(ends[0] + uniform * (ends[1] - ends[0]))
            x[:, i] = drawn.clip(low[i], high[i])
    return x
