"""Problems for the optimiser that need no model."""

import jax
import jax.numpy as jnp
import numpy as np

from ispm.inference.problem import Problem
from ispm.numerics.information import information


def sum_of_squares(residuals, start, lower=-np.inf, upper=np.inf, phase=1):
    """The problem of minimising half the sum of the squares of `residuals(x)`."""
    start = np.asarray(start, float)
    residuals = jax.jit(residuals)
    objective = jax.jit(jax.value_and_grad(lambda x: jnp.sum(residuals(x) ** 2) / 2))

    def value_and_gradient(x):
        value, gradient = objective(x)
        return float(value), np.asarray(gradient)

    def for_standard_errors(points):
        raise AssertionError("The optimiser should need only gradients and the information.")

    return Problem(
        names=[f"x{i}" for i in range(len(start))],
        start=start,
        lower=np.full(len(start), lower, float),
        upper=np.full(len(start), upper, float),
        phase=np.full(len(start), phase),
        value_and_gradient=value_and_gradient,
        information=lambda points, steps: information(
            (np.asarray(residuals(x)) for x in points), np.ones(len(residuals(start))), steps
        ),
        probes=for_standard_errors,
        hessian_times=for_standard_errors,
    )
