"""What every term of the objective has in common."""

from typing import NamedTuple, Protocol

from jax import Array

from ispm.fields.graph import Evaluator


class Score(NamedTuple):
    """A term's negative log-likelihood, and how it came about.

    Attributes:
        information: Pairs of coordinates m and weights w; the term's expected information is
            the sum of w dm dm'.
        details: At least `predicted` and `residual`, for each row.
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
