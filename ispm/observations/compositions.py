"""Samples of animals sorted into bins."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array

from ispm.dynamics.event import STATIC
from ispm.fields.graph import Evaluator, Node
from ispm.observations.term import Score


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CompositionTerm:
    """The multinomial: each sample adds `-weight * n * sum((o + a) * ln((p + c) / (o + a)))`.

    Attributes:
        observed: The proportions o, with a row for each sample.
        predicted: Numbers in proportion to p, in the same shape.
        constant: c, which keeps an animal in a bin predicted to be empty from ruling the fit.
        constant_observed: a.
    """

    name: str = field(metadata=STATIC)
    observed: Node
    predicted: Node
    sample_size: Node
    constant: Node
    constant_observed: Node
    weight: Node
    used: Node

    def score(self, value: Evaluator) -> Score:
        samples = self.observed.shape["row"]

        def rows(node: Node) -> Array:
            return jnp.reshape(value(node).expand({"row": samples}).values, (samples, -1))

        used, size = rows(self.used) > 0, rows(self.sample_size)
        numbers = jnp.where(used, rows(self.predicted), 1.0)
        predicted = numbers / numbers.sum(axis=1, keepdims=True)
        observed = rows(self.observed)
        padded, target = predicted + rows(self.constant), observed + rows(self.constant_observed)
        weight = used * rows(self.weight) * size
        ratio = jnp.where(target > 0, padded / jnp.where(target > 0, target, 1.0), 1.0)
        variance = jnp.maximum(padded * (1 - predicted), 1e-300) / size
        return Score(
            -jnp.sum(weight * target * jnp.log(ratio)),
            [(2 * jnp.sqrt(padded), jnp.broadcast_to(weight, padded.shape))],
            {
                "predicted": predicted,
                "residual": (observed - predicted) / jnp.sqrt(variance),
                "sample_size": size,
            },
        )

    def simulate(self, key: Array, details: dict[str, Array]) -> Array:
        animals = jnp.maximum(jnp.round(details["sample_size"][:, 0]), 1.0)
        counts: Array = jax.random.multinomial(key, animals, details["predicted"])
        return counts
