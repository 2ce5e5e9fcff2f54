"""The library's curves and matrices, against SciPy and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from ispm import library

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
