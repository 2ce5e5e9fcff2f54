"""Animals advance one age class; the last is a plus group."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from ispm.dynamics.event import EventMap, Value
from ispm.fields.field import Field


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Ageing:
    """Moves every animal up one age class, and keeps the oldest in the last."""

    def linearise(self, value: Value, numbers: Field) -> EventMap:
        ages = numbers.sizes["age"]
        oldest = Field((np.arange(ages) == ages - 1).astype(float), ("age",))

        def advance(x: Field) -> Field:
            position = x.axes.index("age")
            widths = [(int(i == position), 0) for i in range(len(x.axes))]
            return Field(jnp.pad(x.take("age", slice(-1)).values, widths), x.axes) + x * oldest

        return EventMap(advance, lambda x: x * oldest)
