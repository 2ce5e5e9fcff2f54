"""The vector of all parameters: its scales, bounds and priors."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from ispm.numerics.arrays import Flags, Floats, Integers, Values, namespace, special
from ispm.observations.priors import SkewedPriors
from ispm.observations.term import Score
from ispm.observations.zero_sums import ZeroSums

VALUES = "parameters"
"""The name of the input that holds the parameters, on their natural scale."""


class Parameters(NamedTuple):
    """Settings for each parameter, on its natural scale. The optimiser sees the working scale.

    Attributes:
        phase: When it is released, from 1; 0 if it is fixed.
        prior_precision: One over the variance of the prior; 0 if there is none.
        prior_on_log: Whether the prior is on the logarithm, whose mean `prior_mean` then is.
        prior_sd_from: The position of the parameter that is the prior's sd; -1 if none is.
        random: Whether a fit integrates over it.
        skewed: None if no prior is a gamma or a beta.
        zero_sums: None if no parameter sums to zero.
    """

    start: Floats
    lower: Floats
    upper: Floats
    phase: Integers
    on_log: Flags
    on_logit: Flags
    prior_mean: Floats
    prior_precision: Floats
    prior_on_log: Flags
    prior_sd_from: Integers
    random: Flags
    skewed: SkewedPriors | None = None
    zero_sums: ZeroSums | None = None

    @staticmethod
    def none() -> "Parameters":
        numbers, positions, flags = (np.zeros(0, kind) for kind in (float, np.int64, bool))
        kinds = {Floats: numbers, Integers: positions, Flags: flags}
        return Parameters(*(kinds.get(kind) for kind in Parameters.__annotations__.values()))  # type: ignore[arg-type]

    @property
    def search_phase(self) -> Integers:
        """As `phase`, but 0 for a parameter that is worked out from the others of its sum."""
        if self.zero_sums is None:
            return self.phase
        return np.where(self.zero_sums.balancing(self.phase).any(axis=1), 0, self.phase)

    def balanced(self, natural: Values) -> Values:
        """The values, with those worked out that make up a sum of zero."""
        return natural if self.zero_sums is None else self.zero_sums.balanced(natural, self.phase)

    def starting_at(self, natural: Floats) -> "Parameters":
        """The settings with another start, which is centred where it should sum to zero."""
        sums = self.zero_sums
        return self._replace(start=natural if sums is None else sums.centred(natural, self.phase))

    def summing(self, counted: Flags) -> "Parameters":
        """The settings with only these parameters in any sums of zero."""
        sums = self.zero_sums
        return self if sums is None else self._replace(zero_sums=sums._replace(counted=counted))

    @property
    def prior_centre(self) -> Floats:
        """On the natural scale; NaN where there is no prior."""
        median = np.exp(self.prior_mean * self.prior_on_log)
        centre = np.where(self.prior_on_log, median, self.prior_mean)
        return np.where(self.prior_precision > 0, centre, np.nan)

    def natural(self, working: Values) -> Values:
        xp = namespace(working, self.on_log)
        exponential = xp.exp(xp.where(self.on_log, working, 0.0))
        share = special(working).expit(working)
        return xp.where(self.on_log, exponential, xp.where(self.on_logit, share, working))

    def working(self, natural: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            logit = scipy.special.logit(natural)
            return np.where(self.on_log, np.log(natural), np.where(self.on_logit, logit, natural))

    def stretch(self, natural: Floats) -> Floats:
        """The derivative of the natural scale by the working scale."""
        return np.where(self.on_log, natural, np.where(self.on_logit, natural * (1 - natural), 1.0))

    def prior(self, natural: Array) -> Score:
        logarithm = jnp.log(jnp.where(self.prior_on_log, natural, 1.0))
        x = jnp.where(self.prior_on_log, logarithm, natural)
        named = self.prior_sd_from >= 0
        sd = jnp.where(named, natural[self.prior_sd_from], 1.0)
        precision = jnp.where(named, sd**-2, self.prior_precision)
        if self.skewed is not None:
            precision = jnp.where(self.skewed.is_given, 0.0, precision)
        value = jnp.sum(precision * (x - self.prior_mean) ** 2 / 2 + jnp.log(sd))
        information = [(x, precision), (jnp.log(sd), jnp.where(named, 2.0, 0.0))]
        if self.skewed is None:
            return Score(value, information, {})
        skewed = self.skewed.score(natural, self.prior_precision > 0, self.on_log)
        return Score(value + skewed.value, information + skewed.information, {})

    def log_jacobian(self, working: Array) -> Array:
        """From the working scale to that of each prior: the natural one, or its logarithm."""
        log_share = -jnp.logaddexp(0.0, -working)
        by_natural = jnp.where(
            self.on_log, working, jnp.where(self.on_logit, 2 * log_share - working, 0.0)
        )
        by_log = by_natural - jnp.log(jnp.where(self.prior_on_log, self.natural(working), 1.0))
        return jnp.sum(jnp.where((self.prior_precision > 0) & (self.phase > 0), by_log, 0.0))
