"""The posterior density: the objective, in the space that a sampler moves in."""

from typing import NamedTuple

import jax
from jax import Array

from ispm.inference.transport import Transport
from ispm.inference.unbounded import Box
from ispm.observations.objective import Arguments, Structure, objective
from ispm.observations.parameters import Parameters


class Space(NamedTuple):
    """The two maps from the sampler's w: to the unbounded y, and from that into the bounds."""

    box: Box
    transport: Transport


def log_jacobian(parameters: Parameters, box: Box, y: Array) -> Array:
    """From the unbounded scale to that on which each parameter's prior is stated."""
    total: Array = box.log_slopes(y).sum() + parameters.log_jacobian(box.parameters(y))
    return total


log_jacobian_and_gradient = jax.jit(jax.value_and_grad(log_jacobian, argnums=2))


def log_density(structure: Structure, model_and_space: tuple[Arguments, Space], w: Array) -> Array:
    """The log posterior density at a point of the space that the sampler moves in."""
    arguments, (box, transport) = model_and_space
    y, of_transport = transport.forward(w)
    jacobian: Array = of_transport + log_jacobian(arguments.parameters, box, y)
    return jacobian - objective(structure, arguments, box.parameters(y))
