"""Data with one value to a row: catches, indices and settlement. Penalties are scored alike."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from ispm.dynamics.event import STATIC
from ispm.fields.graph import Evaluator, Node
from ispm.numerics.arrays import Floats
from ispm.observations.distributions import LOG, SCALES, student_t
from ispm.observations.term import Score

_REWEIGHTINGS = 100


class _Solved(NamedTuple):
    expected: Array
    catchability: Array
    sigma: Array
    z: Array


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
        calibrates: 1 for the rows that catchability is solved from; by default, all.
        freedom: If given, z has Student's t distribution with these degrees of freedom.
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
    calibrates: Node | None = None
    freedom: Node | None = None

    def score(self, value: Evaluator) -> Score:
        sizes = dict(self.shape)
        scale = SCALES[self.distribution]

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
        row_weight = used * (weight + 1e-30)

        calibrates = 1.0 if self.calibrates is None else rows(self.calibrates)
        freedom = None if self.freedom is None else rows(self.freedom)

        def solved(irls_weight: Array | float) -> _Solved:
            """The catchability and sigma that fit best, given a further weight for each row."""
            scaled = expected
            catchability = jnp.ones_like(expected)
            factor = sigma
            if groups := self.catchability_groups:
                known = sd if self.sigma_groups else sd * sigma
                precision = irls_weight * calibrates * row_weight / known**2
                if scale is LOG:
                    offset = groups.ratio(value, precision * (observed - expected), precision, 0.0)
                    scaled = expected + offset
                    catchability = jnp.exp(offset)
                else:
                    weighted = precision * expected
                    ratio = groups.ratio(value, weighted * observed, weighted * expected, 1.0)
                    scaled = expected * ratio
                    catchability = scale.back(ratio)
            error = (observed - scaled) / sd
            if groups := self.sigma_groups:
                variance = groups.ratio(value, irls_weight * row_weight * error**2, row_weight, 1.0)
                factor = jnp.sqrt(jnp.maximum(variance, sigma**2))
            return _Solved(scaled, catchability, factor, error / factor)

        best = solved(1.0)
        if freedom is not None and (self.catchability_groups or self.sigma_groups):
            # A t has no closed form, but reweighting the normal's converges (Lange et al. 1989).
            best = jax.lax.fori_loop(
                0, _REWEIGHTINGS, lambda _, x: solved((freedom + 1) / (freedom + x.z**2)), best
            )

        spread = sd * best.sigma
        log_spread = jnp.log(best.sigma if self.sd_is_constant else spread)
        predicted = scale.back(best.expected) if self.catchability_groups else rows(self.predicted)
        misfit = best.z**2 / 2 if freedom is None else student_t(best.z, freedom)
        information = [(best.expected, weight / spread**2), (log_spread, 2 * weight)]
        details = {
            "predicted": predicted,
            "residual": best.z,
            "sd": spread,
            "catchability": best.catchability,
            "sigma": best.sigma,
            "weight": weight,
            "term": weight * (log_spread + misfit),
        }
        if freedom is not None:
            information.append((1 / freedom, 3.5 * weight))  # Its value near the normal.
            details["freedom"] = freedom
        return Score(jnp.sum(details["term"]), information, details)

    def simulate(self, key: Array, details: dict[str, Array]) -> Array:
        scale = SCALES[self.distribution]
        sd = details["sd"]
        if self.freedom is None:
            z = jax.random.normal(key, sd.shape)
        else:
            z = jax.random.t(key, details["freedom"], sd.shape)
        return scale.back(scale.to(details["predicted"]) + sd * z)

    def quantile_residuals(
        self, observed: Floats, details: Mapping[str, Floats], random: np.random.Generator
    ) -> Floats:
        z = details["residual"]
        if self.freedom is None:
            return z
        return -np.sign(z) * scipy.special.ndtri(scipy.special.stdtr(details["freedom"], -abs(z)))
