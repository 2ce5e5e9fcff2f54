"""Probabilities as shares of draws, and their Monte Carlo errors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ispm.numerics.arrays import Flags, Floats, Integers, ratio

_BATCHES = 32


@dataclass(frozen=True)
class Events:
    """Whether some events happened in each draw of one run.

    Attributes:
        happened: By draw, and then by event along any further axes.
        is_sound: Whether each draw counts.
        positions: Where each draw's parameters stand in the chains of an MCMC; None if the draws
            are independent.
    """

    happened: Flags
    is_sound: Flags
    positions: Integers | None = None

    @property
    def probability(self) -> Floats:
        """The share of the sound draws in which each event happened."""
        return np.asarray(self.happened[self.is_sound].sum(axis=0) / max(self.is_sound.sum(), 1))

    @property
    def residuals(self) -> Floats:
        """Each draw's contribution to the error of the probabilities."""
        residuals = (self.happened - self.probability) / max(self.is_sound.sum(), 1)
        residuals[~self.is_sound] = 0.0
        return residuals

    @property
    def chain_variance(self) -> Floats:
        """The variance of the probabilities beyond that of independent draws, by batch means.

        It comes of autocorrelation, of chains that disagree, and of using a posterior's draws more
        than once, so more replicates do not reduce it.
        """
        residuals = self.residuals
        if self.positions is None:
            return np.zeros(residuals.shape[1:])
        batches = self.positions * _BATCHES // (self.positions.max() + 1)
        sums = np.zeros((_BATCHES, *residuals.shape[1:]))
        np.add.at(sums, batches, residuals)
        variance = (sums**2).sum(axis=0) * _BATCHES / (_BATCHES - 1)
        return np.asarray(np.maximum(variance - (residuals**2).sum(axis=0), 0.0))


@dataclass(frozen=True)
class WeightedEvents:
    """The same events in several runs, whose draws have common random numbers.

    Weights that sum to 1 pool the runs, and weights of 1 and -1 give the difference of two.
    """

    runs: Sequence[Events]
    weights: Sequence[float]

    @property
    def probability(self) -> Floats:
        """The weighted sum of the runs' probabilities."""
        return np.asarray(np.tensordot(self.weights, [x.probability for x in self.runs], 1))

    @property
    def replicate_variance(self) -> Floats:
        """The part of its variance that falls as replicates are added."""
        residuals = np.tensordot(self.weights, [x.residuals for x in self.runs], 1)
        return np.asarray((residuals**2).sum(axis=0))

    @property
    def chain_variance(self) -> Floats:
        """The part that falls only if the chains of an MCMC are run for longer."""
        variances = [x.chain_variance for x in self.runs]
        return np.asarray(np.tensordot(np.square(self.weights), variances, 1))

    def replicate_variance_at(self, probability: float) -> Floats:
        """That of a pooled probability, were it at this level. For one run it is binomial."""
        found = self.probability
        least = max(min(x.is_sound.sum() for x in self.runs), 1)
        is_uncertain = self.replicate_variance > 0
        per_draw = ratio(self.replicate_variance, found * (1 - found))
        return probability * (1 - probability) * np.where(is_uncertain, per_draw, 1 / least)
