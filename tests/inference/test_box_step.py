"""The step within a box, against closed forms and SciPy's bounded least squares."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import lsq_linear

from ispm.inference.box_step import box_step


def quadratic(seed, size, condition):
    """A and b of |Ad - b|^2 / 2, whose curvature A'A has this condition number."""
    random = np.random.default_rng(seed)
    rotation, _ = np.linalg.qr(random.normal(size=(size, size)))
    matrix = np.geomspace(1, condition**0.5, size)[:, None] * rotation
    return matrix, matrix @ random.normal(size=size)


def step_for(matrix, target, lower, upper):
    return box_step(matrix.T @ matrix, -matrix.T @ target, lower, upper)


def test_without_bounds_it_is_newtons_step():
    matrix, target = quadratic(0, 8, 1e4)
    far = np.full(8, np.inf)
    assert_allclose(step_for(matrix, target, -far, far), np.linalg.solve(matrix, target), rtol=1e-9)


def test_independent_parameters_are_each_clipped():
    curvature, gradient = np.array([1.0, 2.0, 4.0, 1e6]), np.array([3.0, -8.0, 1.0, -1e3])
    step = box_step(np.diag(curvature), gradient, np.full(4, -1.0), np.full(4, 2.0))
    assert_allclose(step, [-1, 2, -0.25, 1e-3], rtol=1e-12)


def test_a_parameter_makes_up_for_another_that_is_stopped_by_its_bound():
    """Newton's step is (2, 0), and clipping it would give (1, 0)."""
    curvature = np.array([[2.0, 1.0], [1.0, 2.0]])
    step = box_step(curvature, np.array([-4.0, -2.0]), np.full(2, -1.0), np.full(2, 1.0))
    assert_allclose(step, [1, 0.5], rtol=1e-12)


def test_there_is_no_step_from_a_corner_that_the_gradient_pushes_into():
    lower, upper = np.array([0.0, -1.0]), np.array([1.0, 0.0])
    assert_array_equal(box_step(np.eye(2), np.array([1.0, -1.0]), lower, upper), 0)


@pytest.mark.parametrize("on_bound", [0.0, 0.5], ids=["from inside", "from bounds"])
@pytest.mark.parametrize("condition", [10, 1e6])
@pytest.mark.parametrize("size", [2, 10, 40])
def test_it_agrees_with_bounded_least_squares(size, condition, on_bound):
    active = 0
    for seed in range(20):
        matrix, target = quadratic(seed, size, condition)
        random = np.random.default_rng([seed, 1])
        lower, upper = -random.uniform(0.1, 1.5, size), random.uniform(0.1, 1.5, size)
        chance = random.random(size)
        lower[chance < on_bound / 2] = 0.0
        upper[chance > 1 - on_bound / 2] = 0.0
        expected = lsq_linear(matrix, target, (lower, upper), "bvls", tol=1e-14, max_iter=1000)
        step = step_for(matrix, target, lower, upper)
        assert ((lower <= step) & (step <= upper)).all()
        assert_allclose(step, expected.x, atol=1e-7, err_msg=f"seed {seed}")
        active += np.count_nonzero(expected.active_mask)
    assert 0 < active < 20 * size


def test_a_curvature_that_is_not_positive_definite_is_refused():
    with pytest.raises(np.linalg.LinAlgError):
        box_step(np.diag([1.0, -1.0]), np.ones(2), np.full(2, -1.0), np.full(2, 1.0))


@pytest.mark.parametrize("condition", [10, 1e6])
@pytest.mark.parametrize("narrow", [0, 3, 20, 140])
def test_a_large_problem_agrees_too_however_many_bounds_are_met(narrow, condition):
    size = 160
    matrix, target = quadratic(narrow, size, condition)
    random = np.random.default_rng(narrow)
    lower, upper = np.full(size, -50.0), np.full(size, 50.0)
    chosen = random.permutation(size)[:narrow]
    lower[chosen] = -random.uniform(0.01, 0.5, narrow) * (random.random(narrow) < 0.6)
    upper[chosen] = random.uniform(0.01, 0.5, narrow)
    expected = lsq_linear(matrix, target, (lower, upper), "bvls", tol=1e-14, max_iter=5000)
    step = step_for(matrix, target, lower, upper)
    assert_allclose(step, expected.x, atol=1e-7)
    assert_array_equal(step == lower, expected.active_mask == -1)
    assert_array_equal(step == upper, expected.active_mask == 1)
