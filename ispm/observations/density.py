"""The posterior density: the objective, in the space that a sampler moves in."""

from typing import NamedTuple

import jax
from jax import Array

from ispm.inference.unbounded import Box
from ispm.numerics.arrays import Floats, Values
from ispm.observations.objective import Arguments, Structure, objective
from ispm.observations.parameters import Parameters


class Space(NamedTuple):
    """z, which is near the standard normal, stands for the unbounded `centre + root @ z`."""

    box: Box
    centre: Floats
    root: Floats

    def unbounded(self, z: Values) -> Values:
        return self.centre + self.root @ z


def log_jacobian(parameters: Parameters, box: Box, y: Array) -> Array:
    """From the unbounded scale to that on which each parameter's prior is stated."""
    total: Array = box.log_slopes(y).sum() + parameters.log_jacobian(box.parameters(y))
    return total


log_jacobian_and_gradient = jax.jit(jax.value_and_grad(log_jacobian, argnums=2))


def log_density(structure: Structure, model_and_space: tuple[Arguments, Space], z: Array) -> Array:
    """The log posterior density at a point of the space that the sampler moves in."""
    arguments, space = model_and_space
    y = space.unbounded(z)
    jacobian = log_jacobian(arguments.parameters, space.box, y)
    return jacobian - objective(structure, arguments, space.box.parameters(y))
