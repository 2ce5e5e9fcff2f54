"""Data with one value to a row: catches, indices and settlement. Penalties are scored alike."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array

from ispm.dynamics.event import STATIC
from ispm.fields.graph import Evaluator, Node
from ispm.observations.distributions import LOG, SCALES
from ispm.observations.term import Score


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Groups:
    """Sets of rows that share a solved catchability or sigma."""

    of_row: Node
    count: int = field(metadata=STATIC)

    def ratio(self, value: Evaluator, top: Array, bottom: Array, if_empty: float) -> Array:
        """For each row, its group's sum of `top` over its sum of `bottom`."""
        group = value(self.of_row).values
        above, below = (jax.ops.segment_sum(x, group, self.count) for x in (top, bottom))
        return jnp.where(below > 0, above / jnp.where(below > 0, below, 1.0), if_empty)[group]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ValueTerm:
    """Adds `weight * (ln s + z^2 / 2)` for each row, where s = sd * sigma.

    z is the difference between observed and predicted on the distribution's scale, over s.

    Attributes:
        used: 1 for rows that count and 0 for those that are masked.
        sigma: A factor on `sd`; if it is solved, its floor.
        sd_is_constant: If so, ln sd is left out of the objective.
    """

    name: str = field(metadata=STATIC)
    shape: tuple[tuple[str, int], ...] = field(metadata=STATIC)
    distribution: str = field(metadata=STATIC)
    sd_is_constant: bool = field(metadata=STATIC)
    observed: Node
    predicted: Node
    sd: Node
    sigma: Node
    weight: Node
    used: Node
    catchability_groups: Groups | None = None
    sigma_groups: Groups | None = None

    def score(self, value: Evaluator) -> Score:
        sizes, scale = dict(self.shape), SCALES[self.distribution]

        def rows(node: Node) -> Array:
            whole = value(node).take("year", slice(sizes.get("year"))).expand(sizes)
            return jnp.ravel(whole.values)

        used = rows(self.used) > 0
        observed, expected = (
            scale.to(jnp.where(used, rows(node), 1.0)) for node in (self.observed, self.predicted)
        )
        sd, sigma = (jnp.where(used, rows(node), 1.0) for node in (self.sd, self.sigma))
        weight = used * rows(self.weight)
        # Data with a weight of zero are still scaled, so that they can be seen beside the fit.
        say = used * (weight + 1e-30)

        catchability = jnp.ones_like(expected)
        if groups := self.catchability_groups:
            precision = say / (sd if self.sigma_groups else sd * sigma) ** 2
            if scale is LOG:
                offset = groups.ratio(value, precision * (observed - expected), precision, 0.0)
                expected, catchability = expected + offset, jnp.exp(offset)
            else:
                weighted = precision * expected
                factor = groups.ratio(value, weighted * observed, weighted * expected, 1.0)
                expected, catchability = expected * factor, scale.back(factor)
        error = (observed - expected) / sd
        if groups := self.sigma_groups:
            sigma = jnp.sqrt(jnp.maximum(groups.ratio(value, say * error**2, say, 1.0), sigma**2))

        z, spread = error / sigma, sd * sigma
        log_spread = jnp.log(sigma if self.sd_is_constant else spread)
        predicted = scale.back(expected) if self.catchability_groups else rows(self.predicted)
        return Score(
            jnp.sum(weight * (log_spread + z**2 / 2)),
            [(expected, weight / spread**2), (log_spread, 2 * weight)],
            {
                "predicted": predicted,
                "residual": z,
                "sd": spread,
                "catchability": catchability,
                "sigma": sigma,
            },
        )

    def simulate(self, key: Array, details: dict[str, Array]) -> Array:
        scale, sd = SCALES[self.distribution], details["sd"]
        return scale.back(scale.to(details["predicted"]) + sd * jax.random.normal(key, sd.shape))
