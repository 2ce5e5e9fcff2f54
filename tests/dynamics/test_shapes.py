"""The named shapes hold for the library's arrays, and the check of them can fail."""

import jax.numpy as jnp
import numpy as np
import pytest

from ispm.dynamics import catch_equation, growth, recruitment
from ispm.fields.field import Field

EDGES = np.arange(60, 111, 10)


def test_leading_axes_broadcast():
    by_sex = np.array([[4.0], [6.0]])
    by_year_and_bin = np.ones((3, 1, 5))
    assert growth.growth_matrix(EDGES, by_sex[None], by_year_and_bin).shape == (3, 2, 5, 5)
    assert recruitment.normal_lengths(EDGES, 70 + by_sex, 4).shape == (2, 5)


def test_a_mean_that_varies_by_edge_is_caught():
    with pytest.raises(AssertionError, match="'mean' should be"):
        recruitment.normal_lengths(EDGES, np.full(4, 70.0), 4.0)


def test_a_fleet_with_other_areas_is_caught():
    one = Field(jnp.array(1.0))
    equation = catch_equation.CatchEquation(one, [one], [one], [jnp.ones(2)], jnp.array(5.0))
    with pytest.raises(AssertionError, match="'return' should be"):
        equation.shortfall([jnp.zeros(1)])
