"""The transport map, and its choice, on densities that are known in closed form."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from ispm.inference.problem import Problem
from ispm.inference.score_matching import fitted_transport
from ispm.inference.straightening import whitening
from ispm.inference.unbounded import Box
from tests.inference.maps import curved_map


def differences(function, w, step=1e-6):
    steps = step * np.eye(len(w))
    return (function(w + steps) - function(w - steps)) / (2 * step)


@pytest.mark.parametrize("straightened", [0, 2, 5])
def test_the_jacobian_and_the_inverse_are_exact(straightened):
    random = np.random.default_rng(straightened)
    transport = curved_map(6, random, straightened)
    points = random.normal(size=(4, 6)) * np.array([[0.5], [1], [1.5], [2]])
    y, log_jacobians = transport.forward(points)

    def log_determinant(w):
        return np.linalg.slogdet(differences(lambda x: transport.forward(x)[0], w))[1]

    def potential(w):
        y, log_jacobian = transport.forward(w)
        return np.sin(y).sum(axis=1) - log_jacobian

    assert transport.is_last.sum() == 2
    assert np.ptp(log_jacobians) > 0.5
    assert np.ptp(log_jacobians - [log_determinant(w) for w in points]) < 1e-5
    back, gradient = transport.backward(y, np.cos(y))
    assert_allclose(back, points, atol=1e-8)
    assert_allclose(gradient, [differences(potential, w) for w in points], rtol=1e-4, atol=1e-5)


def test_jax_and_numpy_agree():
    random = np.random.default_rng(0)
    transport, w = curved_map(6, random), random.normal(size=6)
    y, log_jacobian = jax.jit(type(transport).forward)(transport, w)
    assert_allclose([*y, log_jacobian], np.append(*transport.forward(w)))


def fitted(potential, size):
    """The map chosen for a density whose mode is near 0, and the gradients that it took."""
    gradient = jax.jit(jax.vmap(jax.grad(potential)))
    taken = []

    def probes(points):
        taken.extend(points)
        return (x for k in points for x in np.asarray(gradient(k[None])))

    zeros = np.zeros(size)
    problem = Problem([], zeros, zeros - np.inf, zeros + np.inf, np.ones(size, int), *[None] * 4)
    box = Box.of(problem)
    hessian = differences(lambda y: np.array([*probes(y)]), zeros)
    linear = whitening(box, zeros, np.linalg.inv(hessian), np.zeros(size, bool))
    taken.clear()
    device = jax.devices("cpu")[0]
    return fitted_transport(replace(problem, probes=probes), box, linear, device, print), len(taken)


def test_a_normal_posterior_keeps_its_linear_map():
    transport, gradients = fitted(lambda y: (jnp.cumsum(y) ** 2).sum(), 5)
    assert not len(transport.bend)
    assert gradients < 100


def test_a_thin_curved_ridge_is_made_normal():
    """A sum of lognormals is known to 5%, as a catch ties the recruits that supplied it."""

    def residual(y):
        return jnp.log(jnp.exp(y).mean(axis=-1)) / 0.05

    transport, _ = fitted(lambda y: (residual(y) ** 2 + ((y / 0.7) ** 2).sum()) / 2, 5)
    w = np.random.default_rng(1).normal(size=(4000, 5))
    y, log_jacobians = transport.forward(w)
    log_density = -(np.asarray(residual(y)) ** 2 + ((y / 0.7) ** 2).sum(axis=1)) / 2
    weights = np.exp(log_density + log_jacobians - stats.norm.logpdf(w).sum(axis=1))
    # The efficiency of importance sampling, which is 1 for a perfect map.
    assert weights.mean() ** 2 / (weights**2).mean() > 0.75
