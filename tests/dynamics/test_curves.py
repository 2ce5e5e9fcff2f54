"""The library's curves and matrices, against SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from ispm import library
from tests.support import differences

EDGES = np.array([60.0, 70, 80, 95, 110])


@pytest.mark.parametrize(
    ("distribution", "increment"),
    [("normal", stats.norm(12, 6)), ("gamma", stats.gamma(4, scale=3))],
)
def test_growth_matrix(distribution, increment):
    matrix = library.growth_matrix(EDGES, 12.0, 6.0, 0.8, distribution=distribution)
    moulted = np.diff([0, *increment.cdf([80 - 75, 95 - 75]), 1])
    assert_allclose(matrix[1], [0, *(0.8 * moulted + [0.2, 0, 0])], rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "arguments", "expected"),
    [
        ("logistic", (np.array([70, 85, 55]), 70, 85), [0.5, 0.95, 0.05]),
        ("double_normal", (np.array([70, 80, 120]), 80, 10, 20), np.exp([-0.5, 0, -2])),
        ("escape_gap", (np.array([75, 80, 5]), np.array([50, 50, 0]), 1.5, 1.6), [0.5, 0.95, 1]),
        ("legal_share", (EDGES[:-1], EDGES[1:], 76, 100, 0.1), [0, 0.36, 0.9, 0.3]),
        ("von_bertalanffy", (np.array([60, 140]), 140, np.log(2)), [40, 0]),
        ("inv_logit", (np.array([-1e4, np.log(3), 1e4]),), [0, 0.75, 1]),
        ("normal_cdf", (7, 3, 2), stats.norm.cdf(2)),
    ],
)
def test_curve(name, arguments, expected):
    assert_allclose(getattr(library, name)(*arguments), expected, rtol=1e-12)


def test_growth_increments():
    assert library.logistic_growth(90.0, 2.0, 90.0, 10.0) == 1
    assert_allclose(library.inverse_logistic_growth(np.array([90.0, 120]), 2, 90, 120), [1, 0.1])
    # The pack of de Lestang et al. (2012) derives these from the report's monthly increments.
    assert_allclose(library.logistic_growth(76, 1.492, 90.72, 10.208, times=6), 6.793, atol=5e-4)
    assert_allclose(library.logistic_growth(8.5, 3.381, 61.945, 4.818, times=24), 61.008, atol=5e-4)


@pytest.mark.parametrize("curve", [library.beverton_holt, library.ricker])
def test_steepness_is_recruitment_at_a_fifth_of_the_unfished_stock(curve):
    assert_allclose(curve(np.array([0, 0.2, 1]), 0.7), [0, 0.7, 1])


@pytest.mark.parametrize("distribution", ["normal", "gamma"])
def test_growth_with_shrinkage_keeps_its_mean_and_sd(distribution):
    edges = np.arange(50.0, 150.5, 0.5)
    row = library.growth_matrix(edges, 1.0, 5.0, distribution=distribution, shrink=True)[100]
    change = edges[:-1] - edges[100]
    assert row[change < 0].sum() > 0.3
    assert_allclose([row @ change, np.sqrt(row @ (change - 1) ** 2)], [1, 5], rtol=1e-3)


def test_gamma_and_its_derivatives():
    def scipys(x):
        return stats.gamma.cdf(x[0], (x[1] / x[2]) ** 2, scale=x[2] ** 2 / x[1])

    def ours(x):
        return library.gamma_cdf(*x)

    at = np.array([104.0, 110.0, 7.0])
    assert_allclose([ours(at), ours(jnp.asarray(at))], scipys(at))
    assert_allclose(jax.grad(ours)(at), differences(scipys, at, 1e-2), rtol=1e-8)
    second = differences(lambda x: differences(scipys, x, 1e-2), at, 1e-2)
    assert_allclose(jax.hessian(ours)(at), second, rtol=1e-4)
