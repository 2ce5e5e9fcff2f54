"""The search under Laplace's approximation, against the same worked out by hand for counts."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from ispm.inference.estimate import estimate
from ispm.inference.laplace import estimate_marginal
from ispm.inference.optimise import bfgs
from ispm.inference.problem import Problem
from ispm.inference.quadratic import symmetric_matrix
from ispm.inference.shift import integrated_estimates
from ispm.numerics.stopwatch import Stopwatch
from tests.support import differences


class Counts:
    """Counts with the mean exp(a + u), where a is by group and each has a standard normal u."""

    def __init__(self, groups, each):
        random = np.random.default_rng(2)
        self.y = random.poisson(np.exp(0.5 + random.normal(size=(groups, each))))
        self.groups = groups
        self.random = np.arange(groups + self.y.size) >= groups

    def joint(self, x):
        a, u = x[: self.groups, None], x[self.groups :].reshape(self.y.shape)
        mean = np.exp(a + u)
        value = np.sum(mean - self.y * (a + u) + u**2 / 2)
        return value, np.r_[(mean - self.y).sum(axis=1), (mean - self.y + u).ravel()]

    def problem(self):
        size = len(self.random)
        return Problem(
            [f"x{i}" for i in range(size)],
            np.zeros(size),
            np.full(size, -np.inf),
            np.full(size, np.inf),
            np.ones(size, int),
            self.joint,
            lambda _, steps: np.eye(len(steps)),
            lambda points: (self.joint(x)[1] for x in points),
            None,
        )

    def marginal(self, a, group):
        y = self.y[group]
        u = optimize.newton(lambda u: np.exp(a + u) - y + u, np.log1p(y) - a, tol=1e-13)
        mean = np.exp(a + u)
        return np.sum(mean - y * (a + u) + u**2 / 2 + np.log1p(mean) / 2)

    def best(self):
        """Each group's estimate and its standard error."""
        found = []
        for group in range(self.groups):

            def marginal(a, group=group):
                return self.marginal(np.ravel(a)[0], group)

            a = optimize.minimize_scalar(marginal, (0, 1), tol=1e-10).x
            curvature = differences(lambda v: differences(marginal, v, 1e-3), np.array([a]), 1e-3)
            found.append((a, curvature.item() ** -0.5))
        return np.transpose(found)

    def fit(self, problem, method="differences"):
        options = {"tolerance": 1e-4, "max_iterations": 500, "optimizer": bfgs, "method": method}
        options |= {"progress": lambda _: None, "stopwatch": Stopwatch()}
        return estimate_marginal(problem, self.random, np.zeros_like(self.random), **options)


@pytest.mark.parametrize(("method", "tolerance"), [("exact", 1e-3), ("differences", 0.025)])
def test_estimates_and_errors_with_many_other_parameters(method, tolerance):
    counts = Counts(16, 4)
    fitted, (expected, errors) = counts.fit(counts.problem(), method), counts.best()
    assert not fitted.failures
    assert_allclose(fitted.point.x[:16], expected, atol=1e-4)
    assert_allclose(np.sqrt(np.diag(fitted.covariance))[:16], errors, rtol=tolerance)


def test_a_bound_that_only_the_marginal_estimate_meets():
    counts = Counts(2, 30)
    problem, (expected, _) = counts.problem(), counts.best()
    bound = (estimate(problem).point.x[0] + expected[0]) / 2
    lower = np.r_[bound, problem.lower[1:]]
    fitted = counts.fit(replace(problem, lower=lower, start=np.maximum(problem.start, lower)))
    assert not fitted.failures
    assert fitted.point.x[0] == bound > expected[0]
    assert fitted.point.x[1] == pytest.approx(expected[1], abs=1e-4)
    assert 0 not in fitted.free


class Kinked(Counts):
    """With a penalty below a level, at which the Hessian jumps."""

    level = -np.inf

    def joint(self, x):
        value, gradient = super().joint(x)
        weights = np.r_[1, np.full(3, 1 / 3), np.zeros(len(x) - 4)]
        gap = min(weights @ x - self.level, 0)
        return value + 15 * gap**2, gradient + 30 * gap * weights


@pytest.mark.parametrize("offset", [0.0005, 0.002, 0.01, 0.02])
def test_an_optimum_at_a_kink_converges_with_the_error_of_one_side(offset):
    counts = Kinked(1, 8)
    (expected,), (error,) = counts.best()
    smooth = counts.fit(counts.problem()).point.x
    counts.level = smooth[0] + smooth[1:4].mean() + offset
    fitted = counts.fit(counts.problem())
    assert not fitted.failures
    assert fitted.point.x[0] == pytest.approx(expected, abs=0.2 * error)
    assert fitted.covariance[0, 0] ** 0.5 == pytest.approx(error, rel=0.15)


@pytest.mark.parametrize("effects", [40, 200])  # Along all directions, and along a sample.
def test_the_shift_from_a_penalised_fit(effects):
    counts = Counts(1, effects)
    problem = counts.problem()
    penalised = estimate(problem)
    at_optimum = replace(
        problem, start=penalised.point.x, curvature=np.linalg.inv(penalised.covariance)
    )
    shift = integrated_estimates(at_optimum, counts.random)[0] - penalised.point.x[0]
    assert shift == pytest.approx(counts.best()[0, 0] - penalised.point.x[0], rel=0.1)


def test_a_few_products_find_the_large_eigenvalues_even_if_they_are_alike():
    random = np.random.default_rng(1)
    vectors = np.linalg.qr(random.normal(size=(80, 80)))[0]
    values = np.r_[2, 0.5, 0.49, -0.3, random.uniform(-0.01, 0.01, 76)]
    matrix = vectors * values @ vectors.T
    asked = []
    found = symmetric_matrix(lambda v: asked.append(v) or matrix @ v, np.zeros((0, 80)), 0.05)
    assert np.linalg.norm(found - matrix, 2) < 0.02
    assert len(asked) < 15
