"""A model as pure JAX functions of named parameters, for users' own code."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax import Array
from jax.typing import ArrayLike

from ispm.errors import InputError, Message, choices, listing
from ispm.numerics.arrays import Floats, Integers
from ispm.observations.objective import on_natural_scale
from ispm.runs.runtime import require_64_bits
from ispm.runs.summaries import heading
from ispm.spec.model import Model

Labels: TypeAlias = dict[str, pd.Index]

# These have no compiler options, which JAX refuses within a user's own `jit`.
_objective = jax.jit(lambda *given: on_natural_scale(*given)[0], static_argnums=0)
_outputs = jax.jit(lambda *given: on_natural_scale(*given)[1], static_argnums=0)


@dataclass(frozen=True)
class _Block:
    """The estimated elements of one parameter: their places in the vector, and their labels."""

    positions: Integers
    labels: Labels


class JaxModel:
    """A model as pure functions, which work under `jax.jit`, `jax.grad` and `jax.vmap`.

    Attributes:
        parameters: The estimated parameters by name, on their natural scale: a fit's estimates,
            or a spec's starting values. Fixed elements are left out, as is the one that balances
            a sum of zero.
        lower: Their lower bounds, in the same form. The functions do not enforce them.
        upper: Their upper bounds.
        parameter_labels: For each parameter, a pandas index along each axis of its array. One whose
            elements do not fill a grid is a vector, along an axis called `cell`.
        output_labels: The same for each output. After the areas come any zones and the total.
        warnings: Those of the fit, or of the spec.
    """

    def __init__(self, model: Model, values: Floats, warnings: Sequence[Message]) -> None:
        self._model = model
        self._values = values
        self._blocks = _estimated_blocks(model)
        settings = model.arguments.parameters
        self.parameters: dict[str, Array] = self._by_name(values)
        self.lower: dict[str, Array] = self._by_name(settings.lower)
        self.upper: dict[str, Array] = self._by_name(settings.upper)
        self.parameter_labels: dict[str, Labels] = {
            name: block.labels for name, block in self._blocks.items()
        }
        self.output_labels: dict[str, Labels] = {
            output.name: {axis: pd.Index(x, name=axis) for axis, x in output.labels.items()}
            for output in model.outputs
        }
        self.warnings: list[Message] = [*warnings, *_random_effect_warnings(model)]

    def objective(self, parameters: Mapping[str, ArrayLike]) -> Array:
        """The negative log of the likelihood times the priors, with the penalties.

        Random effects are parameters like the others here, and are not integrated out.

        Args:
            parameters: Some or all of them. The rest keep the values that the model was made with.
        """
        value: Array = _objective(
            self._model.structure, self._model.arguments, self._vector(parameters)
        )
        return value

    def outputs(self, parameters: Mapping[str, ArrayLike]) -> dict[str, Array]:
        """The spec's outputs by name, in the model's own units.

        Args:
            parameters: Some or all of them, as for `objective`.
        """
        values = _outputs(self._model.structure, self._model.arguments, self._vector(parameters))
        return {output.name: x for output, x in zip(self._model.outputs, values, strict=True)}

    def __repr__(self) -> str:
        document = self._model.document
        title = f"JAX model of {self._model.spec.title or document.name}"
        parts = {"Parameters": self.parameter_labels, "Outputs": self.output_labels}
        lines = [heading(title, document.simulated)]
        lines += [f"Warning: {text}" for text in self.warnings]
        for part, arrays in parts.items():
            lines.append(f"{part}:")
            lines += [f"  {name}: {_describe(labels)}" for name, labels in arrays.items()]
        return "\n".join(lines)

    def _by_name(self, vector: Floats) -> dict[str, Array]:
        return {name: jnp.asarray(vector[block.positions]) for name, block in self._blocks.items()}

    def _vector(self, parameters: Mapping[str, ArrayLike]) -> Array:
        """All the model's parameters end to end, with those given in their places."""
        require_64_bits()
        if not isinstance(parameters, Mapping):
            raise InputError(
                "give a dict of arrays by name, like the model's own `parameters`.",
                "jax.flatten_util.ravel_pytree converts one to a vector and back.",
                place="parameters",
            )
        vector = jnp.asarray(self._values)
        given: object
        for name, given in parameters.items():
            block = self._block(name)
            if isinstance(given, pd.Series | pd.DataFrame | xr.DataArray):
                raise InputError(
                    "it has labels of its own, which would be ignored.",
                    "Put it in the order of `parameter_labels`, and give its .to_numpy().",
                    place=f"parameter '{name}'",
                )
            values = jnp.asarray(given, float)
            if values.shape != block.positions.shape:
                raise InputError(
                    f"it has the shape {values.shape}, and not {block.positions.shape} "
                    f"({_describe(block.labels)}).",
                    "To run many sets of parameters at once, use jax.vmap.",
                    place=f"parameter '{name}'",
                )
            vector = vector.at[block.positions].set(values)
        return vector

    def _block(self, name: str) -> _Block:
        if name in self._blocks:
            return self._blocks[name]
        if name in self._model.spec.parameters:
            raise InputError(
                "it is fixed.",
                f"To vary it, make the model with overrides={{'parameters.{name}.fixed': False}}.",
                code="conflict",
                place=f"parameter '{name}'",
            )
        raise InputError(
            f"'{name}' is not a parameter of this model.",
            choices(str(name), self._blocks),
            code="unknown_name",
        )


def _estimated_blocks(model: Model) -> dict[str, _Block]:
    """Each parameter that has an element which a fit would search for."""
    elements: dict[str, list[int]] = {}
    for position in np.flatnonzero(model.arguments.parameters.search_phase).tolist():
        elements.setdefault(model.cells[position].parameter, []).append(position)
    blocks = {}
    for name, positions in elements.items():
        cells = pd.DataFrame([model.cells[k].labels for k in positions])
        labels: Labels = {axis: pd.Index(cells[axis].unique(), name=axis) for axis in cells.columns}
        if math.prod(map(len, labels.values())) != len(positions):
            labels = {"cell": pd.MultiIndex.from_frame(cells)}
        shape = [len(x) for x in labels.values()]
        blocks[name] = _Block(np.array(positions, np.int64).reshape(shape), labels)
    return blocks


def _random_effect_warnings(model: Model) -> list[Message]:
    names = [name for name, declared in model.spec.parameters.items() if declared.random]
    if not names:
        return []
    return [
        Message(
            "not_integrated",
            f"A fit of this spec integrates over {listing(names)}, and the model's objective does "
            "not. Its minimum is the penalised fit, where their sd, if estimated, shrinks to zero.",
            "Fix that sd before you minimise the objective.",
        )
    ]


def _describe(labels: Labels) -> str:
    return " by ".join(f"{axis} ({len(x)})" for axis, x in labels.items()) or "one number"
