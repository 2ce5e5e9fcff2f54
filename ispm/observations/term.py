"""What every term of the objective has in common."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np
from jax import Array

from ispm.fields.graph import Evaluator
from ispm.numerics.arrays import Floats


class Score(NamedTuple):
    """A term's negative log-likelihood, and how it came about.

    Attributes:
        information: Pairs of coordinates m and weights w; the term's expected information is
            the sum of w dm dm'.
        details: At least `predicted`, `residual`, `weight` and `term`, for each row.
    """

    value: Array
    information: list[tuple[Array, Array]]
    details: dict[str, Array]


class Term(Protocol):
    """A pytree whose leaves are nodes."""

    @property
    def name(self) -> str: ...

    def score(self, value: Evaluator) -> Score: ...

    def simulate(self, key: Array, details: dict[str, Array]) -> Array:
        """Draw observations from the distribution that `score` uses, at a weight of 1."""
        ...

    def quantile_residuals(
        self, observed: Floats, details: Mapping[str, Floats], random: np.random.Generator
    ) -> Floats:
        """Residuals that are independent and standard normal for data that `simulate` draws."""
        ...
