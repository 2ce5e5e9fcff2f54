"""Samples of animals sorted into bins."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from ispm.dynamics.event import STATIC
from ispm.fields.graph import Evaluator, Node
from ispm.numerics.arrays import Floats
from ispm.observations.one_step_ahead import one_step_ahead, whole_counts
from ispm.observations.term import Score

NEVER = "never"
"""Labels the last bin of a release of tags, which holds those that were never reported."""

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
        constant_observed: Added to each observed proportion, under the multinomial.
        theta: The Dirichlet's concentration over the sample size.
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

    def score(self, value: Evaluator) -> Score:
        samples = self.observed.shape["row"]

        def rows(node: Node) -> Array:
            return jnp.reshape(value(node).expand({"row": samples}).values, (samples, -1))

        used = rows(self.used) > 0
        size = rows(self.sample_size)
        numbers = jnp.where(used, rows(self.predicted), 1.0)
        predicted = numbers / numbers.sum(axis=1, keepdims=True)
        observed = rows(self.observed)
        padded = predicted + rows(self.constant)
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
            misfit = _robust_normal(observed, predicted, size)
        else:
            misfit = _multinomial(observed + rows(self.constant_observed), padded, size)
        variance = jnp.maximum(padded * (1 - predicted), 1e-300) / effective
        details["residual"] = (observed - predicted) / jnp.sqrt(variance)
        information.append(
            (2 * jnp.sqrt(padded), jnp.broadcast_to(weight * effective, padded.shape))
        )
        details |= {"weight": weight, "term": jnp.sum(weight * misfit, axis=1)}
        return Score(jnp.sum(details["term"]), information, details)

    def simulate(self, key: Array, details: dict[str, Array]) -> Array:
        """The robust normal is no density, so it draws from the multinomial that it stands for."""
        animals = jnp.maximum(jnp.round(details["sample_size"][:, 0]), 1.0)
        shares = details["predicted"]
        if self.theta is not None:
            key, other = jax.random.split(key)
            shares = jax.random.dirichlet(other, details["concentration"])
        counts: Array = _draw_counts(key, animals, shares)
        return counts

    def quantile_residuals(
        self, observed: Floats, details: Mapping[str, Floats], random: np.random.Generator
    ) -> Floats:
        counts = whole_counts(observed, details["sample_size"], random)
        if self.theta is None:
            return one_step_ahead(counts, details["predicted"], random)
        return one_step_ahead(counts, details["concentration"], random, is_dirichlet=True)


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


def _robust_normal(observed: Array, predicted: Array, size: Array) -> Array:
    """With variances from the observed proportions (Fournier et al. 1998); 0 at a perfect fit."""
    variance = (observed * (1 - observed) + 0.1 / observed.shape[1]) / size
    return -jnp.log((jnp.exp(-((observed - predicted) ** 2) / (2 * variance)) + 0.01) / 1.01)
