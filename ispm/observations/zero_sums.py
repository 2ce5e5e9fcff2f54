"""Sets of parameters that sum to zero.

The last estimated element of a set is not searched for: it is minus the sum of the others. So the
constraint is exact, and the Hessian of those that remain is positive definite.
"""

from typing import NamedTuple

import numpy as np

from ispm.numerics.arrays import Flags, Floats, Integers, Values, namespace


class ZeroSums(NamedTuple):
    """Which parameters sum to zero together.

    Attributes:
        members: By parameter and then by set, whether it belongs to it.
        counted: False for a parameter of a year that is not fitted, which is left out of its sum.
    """

    members: Flags
    counted: Flags

    @property
    def _terms(self) -> Flags:
        return self.members & self.counted[:, None]

    def balancing(self, phase: Integers) -> Values:
        """By parameter and set, whether it is the one that is worked out from the others."""
        estimated = self._terms & (phase > 0)[:, None]
        so_far = estimated.cumsum(axis=0)
        return estimated & (so_far == so_far[-1:])

    def balanced(self, values: Values, phase: Integers) -> Values:
        """Values, along their last axis, with the balancing ones worked out."""
        xp = namespace(values, self.members, phase)
        balancing = self.balancing(phase)
        others = xp.where(self._terms & ~balancing, 1.0, 0.0)
        sums = xp.where(self.members.any(axis=1), values, 0.0) @ others
        return xp.where(balancing.any(axis=1), -sums @ xp.where(balancing, 1.0, 0.0).T, values)

    def sums(self, values: Floats) -> Floats:
        """The sum of each set."""
        return np.asarray(np.where(self._terms, values[:, None], 0.0).sum(axis=0))

    def centred(self, values: Floats, phase: Integers) -> Floats:
        """Values that sum to zero, by the same shift in each estimated element of a set."""
        estimated = self._terms & (phase > 0)[:, None]
        shift = self.sums(values) / np.maximum(estimated.sum(axis=0), 1)
        return np.asarray(values - estimated @ shift)

    def errors(self, covariance: Floats, free: Integers, phase: Integers) -> Floats:
        """The balancing parameters' standard errors, from the covariance of the free; else NaN."""
        terms = self._terms[free].astype(float)
        balancing = self.balancing(phase)
        variance = balancing @ (terms * (covariance @ terms)).sum(axis=0)
        return np.where(balancing.any(axis=1), np.sqrt(variance), np.nan)
