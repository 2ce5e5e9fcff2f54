"""Both optimisers on standard problems, against their known minima and SciPy."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares, lsq_linear

from ispm.inference.lbfgsb import lbfgsb
from ispm.inference.optimise import bfgs, minimise
from tests.inference.problems import sum_of_squares


def rosenbrock(x):
    return jnp.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])


def beale(x):
    return jnp.array([1.5, 2.25, 2.625]) - x[0] * (1 - jnp.array([x[1], x[1] ** 2, x[1] ** 3]))


def brown_badly_scaled(x):
    return jnp.array([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2])


def growth_curve(x):
    """Residuals of invented lengths at age about a von Bertalanffy curve. They do not vanish."""
    lengths = jnp.array([31.0, 49.0, 68.0, 77.0, 90.0, 93.0, 102.0, 103.0])
    return lengths + x[0] * jnp.expm1(-x[1] * (jnp.arange(1.0, 9.0) - x[2]))


@pytest.fixture(params=[bfgs, lbfgsb])
def search(request):
    def run(problem, max_iterations=500):
        return minimise(problem, 1e-7, max_iterations, lambda _: None, request.param)

    return run


def watched(problem):
    """The problem, and a list that gathers each point at which its objective is asked for."""
    points = []

    def value_and_gradient(x):
        points.append(x.copy())
        return problem.value_and_gradient(x)

    return replace(problem, value_and_gradient=value_and_gradient), points


@pytest.mark.parametrize(
    ("residuals", "start", "minimum"),
    [
        (rosenbrock, [-1.2, 1], [1, 1]),
        (rosenbrock, np.zeros(20), np.ones(20)),
        (beale, [1, 1], [3, 0.5]),
        (brown_badly_scaled, [1, 1], [1e6, 2e-6]),
    ],
)
def test_it_finds_a_known_minimum(search, residuals, start, minimum):
    found = search(sum_of_squares(residuals, start))
    assert found.failure == ""
    assert_allclose(found.point.x, minimum, rtol=1e-6)


@pytest.mark.parametrize("start", [[-1.2, 1], [0.5, 2]], ids=["from inside", "from a corner"])
def test_it_lands_exactly_on_a_bound_and_never_leaves_the_box(search, start):
    """With the first parameter held at 0.5, the floor of the valley is at its square."""
    problem, points = watched(sum_of_squares(rosenbrock, start, -2, [0.5, 2]))
    found = search(problem)
    assert found.failure == ""
    assert found.point.x[0] == 0.5
    assert found.point.x[1] == pytest.approx(0.25, abs=1e-9)
    assert ((problem.lower <= points) & (points <= problem.upper)).all()


@pytest.mark.parametrize("most_length", [200, 110], ids=["inside", "on a bound"])
def test_a_nonlinear_fit_agrees_with_scipy(search, most_length):
    start, bounds = [60.0, 1.0, -1.0], ([50, 0.01, -3], [most_length, 2, 0.9])
    tight = dict.fromkeys(["xtol", "ftol", "gtol"], 1e-15)
    expected = least_squares(growth_curve, start, jax.jacfwd(growth_curve), bounds, **tight)
    found = search(sum_of_squares(growth_curve, start, *bounds))
    assert_allclose(found.point.x, expected.x, rtol=1e-6)
    assert found.point.value == pytest.approx(expected.cost, rel=1e-10)
    assert (found.point.x[0] == most_length) == (most_length == 110)


def test_a_badly_scaled_linear_fit_agrees_with_scipy_within_a_few_steps():
    """The expected information is the Hessian here, so the scales should cost nothing."""
    random = np.random.default_rng(0)
    matrix = random.normal(size=(60, 20)) * np.geomspace(1, 1e4, 20)
    target = matrix @ random.normal(size=20) + random.normal(size=60)
    expected = lsq_linear(matrix, target, (-1, 1), "bvls", tol=1e-14, max_iter=1000)
    problem = sum_of_squares(lambda x: matrix @ x - target, np.zeros(20), -1, 1)
    found = minimise(problem, 1e-3, 500, lambda _: None)
    assert expected.active_mask.any()
    assert_allclose(found.point.x, expected.x, atol=1e-6)
    assert found.iterations <= 10


def test_each_parameter_waits_for_its_phase_and_phase_0_never_moves(search):
    target = np.array([1.0, 2.0, 3.0])
    problem, points = watched(sum_of_squares(lambda x: x - target, np.zeros(3), phase=[1, 2, 0]))
    assert_allclose(search(problem).point.x, [1, 2, 0], atol=1e-7)
    last_before_phase_2 = [x for x in points if x[1] == 0][-1]
    assert last_before_phase_2[0] == pytest.approx(1, abs=0.01)
    assert all(x[2] == 0 for x in points)


def test_it_steps_back_from_where_the_objective_is_not_a_number(search):
    problem, points = watched(sum_of_squares(lambda x: jnp.log(x / 0.01), [1.0]))
    found = search(problem)
    assert min(x[0] for x in points) < 0
    assert found.failure == ""
    assert_allclose(found.point.x, [0.01], rtol=1e-7)


def test_an_unusable_start_is_a_failure(search):
    found = search(sum_of_squares(jnp.log, [-1.0]))
    assert "NaN" in found.failure
    assert found.iterations == 0


def test_running_out_of_iterations_is_a_failure_that_keeps_the_progress(search):
    problem = sum_of_squares(rosenbrock, [-1.2, 1])
    found = search(problem, max_iterations=3)
    assert found.failure
    assert found.iterations == 3
    assert found.point.value < problem.value_and_gradient(problem.start)[0]
