"""The growth of individual animals, between tagging and recapture or over one moult."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array
from jax.scipy.special import gammaln

from ispm.dynamics.event import STATIC
from ispm.fields.graph import Evaluator, Node
from ispm.numerics.arrays import Floats, Values
from ispm.observations.distributions import SCALES
from ispm.observations.term import Score

OUTLIER_RANGE = 5.0
"""The sds either side of the prediction over which the robust likelihood's outliers are drawn.

Its constant has no finite integral, so draws and quantile residuals need a limit. Scores do not.
"""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class IncrementTerm:
    """Adds the negative log density of each animal's increment, times its weight.

    Attributes:
        sd: Of growth; under a lognormal, of its logarithm.
        measurement_sd: Of the measured increment, in the unit of length.
        used: 1 for rows that count and 0 for those that are masked.
        robust: If given, it is added to the normal's `exp(-z^2 / 2)` (Fournier et al. 1990).
    """

    name: str = field(metadata=STATIC)
    count: int = field(metadata=STATIC)
    distribution: str = field(metadata=STATIC)
    observed: Node
    predicted: Node
    sd: Node
    measurement_sd: Node
    weight: Node
    used: Node
    robust: Node | None = None

    def score(self, value: Evaluator) -> Score:
        def rows(node: Node) -> Array:
            return jnp.asarray(value(node).expand({"row": self.count}).values)

        used = rows(self.used) > 0
        observed, mean, sd = (
            jnp.where(used, rows(node), 1.0) for node in (self.observed, self.predicted, self.sd)
        )
        weight = used * rows(self.weight)
        error = rows(self.measurement_sd) / (mean if self.distribution == "lognormal" else 1.0)
        spread = jnp.sqrt(sd**2 + error**2)
        details = {"predicted": rows(self.predicted), "sd": spread, "weight": weight}

        if self.distribution == "gamma":
            centre = mean
            z = (observed - mean) / spread
            shape, rate = _shape_and_rate(mean, spread)
            scaled = rate * observed
            misfit = gammaln(shape) - shape * jnp.log(scaled) + scaled + jnp.log(observed)
        else:
            scale = SCALES[self.distribution]
            centre = scale.to(mean)
            z = (scale.to(observed) - centre) / spread
            if self.robust is None:
                misfit = jnp.log(spread) + z**2 / 2
            else:
                details["robust"] = rows(self.robust)
                misfit = jnp.log(spread) - jnp.logaddexp(-(z**2) / 2, jnp.log(details["robust"]))

        details |= {"residual": z, "term": weight * misfit}
        # It is the normal's information, which is near enough for the others to scale a fit by.
        information = [(centre, weight / spread**2), (jnp.log(spread), 2 * weight)]
        return Score(jnp.sum(details["term"]), information, details)

    def simulate(self, key: Array, details: dict[str, Array]) -> Array:
        mean, sd = details["predicted"], details["sd"]
        if self.distribution == "gamma":
            shape, rate = _shape_and_rate(mean, sd)
            return jnp.asarray(jax.random.gamma(key, shape) / rate)
        z = jax.random.normal(key, sd.shape)
        if self.robust is not None:
            which, where = jax.random.uniform(jax.random.fold_in(key, 1), (2, *sd.shape))
            is_outlier = which < _outlier_share(details["robust"])
            z = jnp.where(is_outlier, OUTLIER_RANGE * (2 * where - 1), z)
        scale = SCALES[self.distribution]
        return scale.back(scale.to(mean) + sd * z)

    def quantile_residuals(
        self, observed: Floats, details: Mapping[str, Floats], random: np.random.Generator
    ) -> Floats:
        z = details["residual"]
        if self.distribution == "gamma":
            shape, rate = _shape_and_rate(details["predicted"], details["sd"])
            scaled = rate * np.ravel(observed)
            below = scipy.special.gammainc(shape, scaled)
            above = scipy.special.gammaincc(shape, scaled)
            tail = np.maximum(np.minimum(below, above), np.finfo(float).tiny)
            return np.asarray(np.sign(above - below) * scipy.special.ndtri(tail))
        if self.robust is None:
            return z
        share = _outlier_share(details["robust"])
        log_tail = np.logaddexp(
            np.log1p(-share) + scipy.special.log_ndtr(-abs(z)),
            np.log(share * np.maximum(1 - abs(z) / OUTLIER_RANGE, 0) / 2),
        )
        return np.asarray(-np.sign(z) * scipy.special.ndtri_exp(log_tail))


def _shape_and_rate(mean: Values, sd: Values) -> tuple[Values, Values]:
    return (mean / sd) ** 2, mean / sd**2


def _outlier_share(robust: Values) -> Values:
    """The constant's share of the area under `exp(-z^2 / 2) + robust`, within the range."""
    area = 2 * OUTLIER_RANGE * robust
    return area / (area + np.sqrt(2 * np.pi))
