"""A quadratic model of a costly term of the objective, learnt from the term's gradients."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ispm.inference.problem import Problem
from ispm.numerics.arrays import Floats

_FEW = 12  # Dimensions, up to which a matrix is measured in full.
_QUIET_PRODUCTS = 3
_RESTART = 1e-5


@dataclass(frozen=True, eq=False)
class Quadratic:
    """A value, slope and matrix of second derivatives about a centre."""

    centre: Floats
    value: float
    slope: Floats
    matrix: Floats

    def at(self, x: Floats) -> tuple[float, Floats]:
        """The value and the gradient."""
        step = x - self.centre
        change = self.matrix @ step
        return self.value + float(step @ (self.slope + change / 2)), self.slope + change

    def moved_to(self, x: Floats, value: float, slope: Floats, metric: Floats) -> "Quadratic":
        """The model about a new centre, whose matrix also gives the change in the slope.

        The matrix changes as little as it can in the metric, by Powell's symmetric update.
        """
        step = x - self.centre
        dual = metric @ step
        if not step @ dual > 0:
            return Quadratic(x, value, slope, self.matrix)
        dual /= step @ dual
        miss = slope - self.at(x)[1]
        half = np.outer(miss - (miss @ step) * dual / 2, dual)
        return Quadratic(x, value, slope, self.matrix + half + half.T)


def with_term(problem: Problem, term: Callable[[Floats], tuple[float, Floats]]) -> Problem:
    """The problem with a term added to its objective, given the term's value and gradient."""

    def value_and_gradient(x: Floats) -> tuple[float, Floats]:
        (value, gradient), (more, slope) = problem.value_and_gradient(x), term(x)
        return value + more, gradient + slope

    def probes(points: Sequence[Floats]) -> Iterator[Floats]:
        for x, probed in zip(points, problem.probes(points), strict=True):
            yield np.concatenate([probed[: len(x)] + term(x)[1], probed[len(x) :]])

    return replace(problem, value_and_gradient=value_and_gradient, probes=probes)


def symmetric_matrix(times: Callable[[Floats], Floats], first: Floats, tolerance: float) -> Floats:
    """A symmetric matrix from its products with vectors, less a part that is about nil.

    Lanczos' method, from a random vector, meets the large eigenvalues first. It stops once several
    products in a row have added less than the tolerance. It is NaN if any product is.

    Args:
        first: Directions (rows) that are measured in any case.
    """
    size = first.shape[1]
    random = np.random.default_rng(0)
    basis = products = np.zeros((0, size))
    new = np.zeros(size)
    quiet = 0
    while len(basis) < size and (quiet < _QUIET_PRODUCTS or size <= _FEW):
        if len(basis) < len(first):
            vector = first[len(basis)]
        else:  # The random part starts it afresh when nothing is left to follow.
            vector = new * (len(basis) > len(first)) + _RESTART * random.normal(size=size)
        vector = vector - basis @ vector @ basis
        vector /= np.linalg.norm(vector)
        product = times(vector)
        if not np.isfinite(product).all():
            return np.full((size, size), np.nan)
        new = product - basis @ product @ basis
        quiet = quiet + 1 if len(basis) >= len(first) and np.linalg.norm(new) < tolerance else 0
        basis, products = np.vstack([basis, vector]), np.vstack([products, product])
    within = basis @ products.T
    half = products.T @ basis - basis.T @ (within + within.T) @ basis / 4
    return np.asarray(half + half.T)
