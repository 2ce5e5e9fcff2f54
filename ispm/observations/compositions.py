"""Samples of animals sorted into bins."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from ispm.dynamics.event import STATIC
from ispm.fields.graph import Evaluator, Node
from ispm.numerics.arrays import Floats, Values
from ispm.observations import share_densities
from ispm.observations.one_step_ahead import one_step_ahead, whole_counts
from ispm.observations.share_densities import LogisticNormal
from ispm.observations.term import Score

NEVER = "never"
"""Labels the last bin of a release of tags, which holds those that were never reported."""

OF_SHARES = ("dirichlet", "logistic_normal")
"""The distributions that are densities of shares, and not of counts."""

# Called bare it compiles afresh each time, and a long MCMC then runs out of memory.
_draw_counts = jax.jit(jax.random.multinomial)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CompositionTerm:
    """Each sample adds its weight times the negative log-likelihood of its proportions.

    Attributes:
        observed: The proportions, with a row for each sample.
        predicted: Numbers in proportion to those expected, in the same shape.
        constant: Added to each expected proportion, which keeps an animal in a bin predicted
            to be empty from ruling the fit.
        constant_observed: Added to each observed proportion, under the multinomial. Under a
            density of shares it stands in for those that are 0.
        theta: The Dirichlet's concentration over the sample size.
        sigma: The sd of the logistic-normal's errors.
        correlation: That of its errors in neighbouring length bins.
        pooled_into: For each sample and bin, the bin in which its animals are counted.
        lengths: How many bins make up each part of a joint sample.
        is_rescaled: Whether the robust normal adds `constant` to both sides, and rescales them.
    """

    name: str = field(metadata=STATIC)
    distribution: str = field(metadata=STATIC)
    observed: Node
    predicted: Node
    sample_size: Node
    constant: Node
    constant_observed: Node
    weight: Node
    used: Node
    theta: Node | None = None
    sigma: Node | None = None
    correlation: Node | None = None
    pooled_into: Node | None = None
    lengths: int = field(default=1, metadata=STATIC)
    is_rescaled: bool = field(default=False, metadata=STATIC)

    def _rows(self, value: Evaluator, node: Node) -> Array:
        samples = self.observed.shape["row"]
        return jnp.reshape(value(node).expand({"row": samples}).values, (samples, -1))

    def score(self, value: Evaluator) -> Score:
        rows = partial(self._rows, value)
        used = rows(self.used) > 0
        size = rows(self.sample_size)
        numbers = jnp.where(used, rows(self.predicted), 1.0)
        predicted = numbers / numbers.sum(axis=1, keepdims=True)
        observed = rows(self.observed)
        fitted = None
        if self.pooled_into is not None:
            into = rows(self.pooled_into).astype(int)
            fitted = into == np.arange(into.shape[1])[None]
            predicted, observed = (_pooled(x, into) for x in (predicted, observed))
        if self.distribution in OF_SHARES:
            fitted = jnp.ones(predicted.shape, bool) if fitted is None else fitted
            return self._score_shares(rows, observed, predicted, fitted)

        def in_fitted(x: Array) -> Array:
            return x if fitted is None else jnp.where(fitted, x, 0.0)

        padded = in_fitted(predicted + rows(self.constant))
        weight = used * rows(self.weight)
        effective = size
        details = {"predicted": predicted, "sample_size": size}
        information = []
        if self.theta is not None:
            theta = rows(self.theta)
            details["concentration"] = theta * size * padded
            misfit = _dirichlet_multinomial(size * observed, details["concentration"])
            effective = (1 + theta * size) / (1 + theta)
            # Theta sets a variance, of which a sample has about as many measures as full bins.
            measures = jnp.minimum(size * predicted, 1.0).sum(axis=1, keepdims=True)
            information.append((jnp.log(effective), weight * measures / 2))
        elif self.distribution == "robust_normal":
            bins = observed.shape[1] if fitted is None else fitted.sum(axis=1, keepdims=True)
            pair = observed, predicted
            if self.is_rescaled:
                pair = _shares(in_fitted(observed + rows(self.constant))), _shares(padded)
            misfit = in_fitted(_robust_normal(*pair, size, bins))
        else:
            misfit = _multinomial(in_fitted(observed + rows(self.constant_observed)), padded, size)
        variance = jnp.maximum(padded * (1 - predicted), 1e-300) / effective
        details["residual"] = (observed - predicted) / jnp.sqrt(variance)
        information.append(
            (2 * jnp.sqrt(padded), jnp.broadcast_to(weight * effective, padded.shape))
        )
        details |= {"weight": weight, "term": jnp.sum(weight * misfit, axis=1)}
        return Score(jnp.sum(details["term"]), information, details)

    def _score_shares(
        self, rows: Callable[[Node], Array], observed: Array, predicted: Array, fitted: Array
    ) -> Score:
        """Under the Dirichlet or the logistic-normal, for which a zero needs a stand-in."""
        used = rows(self.used) > 0
        size = rows(self.sample_size)
        filled = jnp.where(observed > 0, observed, jnp.where(used, rows(self.constant_observed), 1))
        shares = _shares(fitted * filled)
        expected = _shares(fitted * (predicted + rows(self.constant)))
        details = {"predicted": predicted, "shares": shares}
        if self.sigma is None:
            whole = size if self.theta is None else rows(self.theta) * size
            density = share_densities.dirichlet(shares, expected, whole, fitted)
            variance = jnp.maximum(expected * (1 - expected), 1e-300) / (whole + 1)
            details["residual"] = (shares - expected) / jnp.sqrt(variance)
            details |= {"concentration": whole * expected, "sample_size": size}
        else:
            # The parts of a joint sample are independent, since their ends are not neighbours.
            is_first = np.arange(fitted.shape[1])[None] % self.lengths == 0
            follows = fitted & jnp.roll(fitted, 1, axis=1) & ~is_first
            rho = follows * (0.0 if self.correlation is None else rows(self.correlation))
            normal = LogisticNormal(expected, rows(self.sigma), rho, fitted)
            density = normal.density(shares)
            details["residual"] = normal.residuals(shares)
            details |= {"expected": expected, "sigma": normal.sigma, "correlation": rho}
            details["sample_size"] = normal.effective_size()
        weight = used * rows(self.weight)
        details |= {"weight": weight, "term": (weight * density.misfit)[:, 0]}
        information = [(x, weight * w) for x, w in density.information]
        return Score(jnp.sum(details["term"]), information, details)

    def simulate(self, key: Array, details: dict[str, Array]) -> Array:
        """The robust normal is no density, so it draws from the multinomial that it stands for."""
        if self.distribution == "logistic_normal":
            return _logistic_normal(details).draw(key)
        if self.distribution == "dirichlet":
            shares = share_densities.draw_dirichlet(key, details["concentration"])
            return details["sample_size"] * shares
        animals = jnp.maximum(jnp.round(details["sample_size"][:, 0]), 1.0)
        shares = details["predicted"]
        if self.theta is not None:
            key, other = jax.random.split(key)
            draw = (
                jax.random.dirichlet if self.pooled_into is None else share_densities.draw_dirichlet
            )
            shares = draw(other, details["concentration"])
        counts: Array = _draw_counts(key, animals, shares)
        return counts

    def quantile_residuals(
        self, observed: Floats, details: Mapping[str, Floats], random: np.random.Generator
    ) -> Floats:
        if self.distribution == "logistic_normal":
            arrays = {name: jnp.asarray(x) for name, x in details.items()}
            return np.asarray(_logistic_normal_residuals(arrays))
        if self.distribution == "dirichlet":
            is_censored = observed < 2 * share_densities.SMALLEST_SHARE
            return share_densities.dirichlet_residuals(
                np.asarray(details["shares"]),
                np.asarray(details["concentration"]),
                is_censored,
                random,
            )
        counts = whole_counts(observed, details["sample_size"], random)
        if self.theta is None:
            return one_step_ahead(counts, details["predicted"], random)
        return one_step_ahead(counts, details["concentration"], random, is_dirichlet=True)


def at_sample_sizes(details: Mapping[str, Values], sizes: Floats) -> dict[str, Values]:
    """A score's details, from which to simulate samples of other sizes."""
    factor = sizes[:, None] / details["sample_size"]
    return {
        n: x * factor if n in ("sample_size", "concentration") else x for n, x in details.items()
    }


def _logistic_normal(details: Mapping[str, Array]) -> LogisticNormal:
    expected = details["expected"]
    return LogisticNormal(expected, details["sigma"], details["correlation"], expected > 0)


@jax.jit
def _logistic_normal_residuals(details: dict[str, Array]) -> Array:
    return _logistic_normal(details).one_step_ahead(details["shares"])


def _pooled(shares: Array, into: Array) -> Array:
    return jnp.zeros(shares.shape).at[np.arange(len(shares))[:, None], into].add(shares)


def _shares(x: Array) -> Array:
    return x / x.sum(axis=1, keepdims=True)


def _multinomial(observed: Array, predicted: Array, size: Array) -> Array:
    """Measured from a perfect fit."""
    ratio = jnp.where(observed > 0, predicted / jnp.where(observed > 0, observed, 1.0), 1.0)
    return -size * observed * jnp.log(ratio)


def _dirichlet_multinomial(counts: Array, concentration: Array) -> Array:
    """In full, with its constants (Thorson et al. 2017)."""

    def ways(count: Array, alpha: Array) -> Array:
        alpha = jnp.where(count > 0, alpha, 1.0)
        return gammaln(count + alpha) - gammaln(alpha) - gammaln(count + 1)

    size, whole = (x.sum(axis=1, keepdims=True) for x in (counts, concentration))
    return ways(size, whole) - ways(counts, concentration).sum(axis=1, keepdims=True)


def _robust_normal(observed: Array, predicted: Array, size: Array, bins: Array | int) -> Array:
    """With variances from the observed proportions (Fournier et al. 1998); 0 at a perfect fit."""
    variance = (observed * (1 - observed) + 0.1 / bins) / size
    return -jnp.log((jnp.exp(-((observed - predicted) ** 2) / (2 * variance)) + 0.01) / 1.01)
