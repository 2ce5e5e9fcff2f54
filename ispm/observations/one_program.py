"""Serve both the gradient and a run's details from one compilation of the years.

The years take far longer to compile than the terms do. So the gradient's program also returns what
the terms read, and can leave out its backward pass. Small programs then score what it returned.
"""

import operator
from collections.abc import Sequence
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ispm.dynamics.resumption import Trail
from ispm.fields.field import Field
from ispm.fields.graph import Evaluator, Node
from ispm.numerics.arrays import Floats, Values
from ispm.numerics.batches import Batches, Pick
from ispm.numerics.compilation import Program
from ispm.numerics.information import Pairs
from ispm.numerics.threads import in_parallel
from ispm.observations.objective import (
    Arguments,
    Evaluation,
    Structure,
    evaluate,
    evaluation_of,
    run_and_score,
    scores_of,
    total_of,
    value_and_gradient,
)
from ispm.observations.term import Score

Predictions: TypeAlias = tuple[Values, list[Values]]
"""The parameters on their natural scale, and the values of the terms' nodes that are not data."""


def _predicted_nodes(structure: Structure) -> list[Node]:
    return [node for node in dict.fromkeys(jax.tree.leaves(structure.terms)) if node.reads]


def _scores(structure: Structure, arguments: Arguments, predictions: Predictions) -> list[Score]:
    natural, arrays = predictions
    value = Evaluator.of({}, arguments.data)
    for node, values in zip(_predicted_nodes(structure), arrays, strict=True):
        value.known[node] = Field(values, tuple(node.shape))
    return scores_of(structure, arguments, value, natural)


@Program
def predict(structure: Structure, arguments: Arguments, point: tuple[Array, Array]) -> Any:
    """The objective, its gradient, the predictions, the outputs, the watched nodes and the trail.

    Args:
        point: The parameters, and whether the gradient is wanted. If it is not, it is NaN.
    """
    x, wants_gradient = point

    def run(x: Array) -> tuple[Array, tuple[Predictions, list[Values], list[Values], Trail | None]]:
        also = structure.outputs, structure.watched
        scores, value, trail = run_and_score(structure, arguments, x, also[0] + also[1])
        natural = arguments.parameters.balanced(arguments.parameters.natural(x))
        arrays = [jnp.asarray(value.array(node), float) for node in _predicted_nodes(structure)]
        outputs, watched = ([value.array(node) for node in nodes] for nodes in also)
        return total_of(scores), ((natural, arrays), outputs, watched, trail)

    total, pull_back, others = jax.vjp(run, x, has_aux=True)
    gradient = lax.cond(
        wants_gradient, lambda: pull_back(jnp.ones_like(total))[0], lambda: jnp.full_like(x, np.nan)
    )
    return total, gradient, *others


@Program
def score(structure: Structure, arguments: Arguments, predictions: Predictions) -> Evaluation:
    """The terms' values and details, with no outputs."""
    return evaluation_of(_scores(structure, arguments, predictions), [], [], None)


@Program
def coordinates(structure: Structure, arguments: Arguments, predictions: Predictions) -> Pairs:
    """Only the coordinates and weights of the expected information, which is far less work."""
    return evaluation_of(_scores(structure, arguments, predictions), [], [], None).information


class OneProgram(Batches):
    """Calls that answer for `value_and_gradient` and `evaluate` by `predict`, a point at a time."""

    static: Structure

    def compile(self, programs: Sequence[Program[Any]], point: Any) -> None:
        blanks = [np.ones([*node.shape.values()]) for node in _predicted_nodes(self.static)]
        predictions = jax.device_put((point, blanks), self.devices[0])
        steps = [
            partial(self.run, value_and_gradient, self.copies[0], point),
            *(partial(self._scored, x, self.copies[0], predictions) for x in (score, coordinates)),
        ]
        list(in_parallel(operator.call, steps, len(steps)))

    def information(
        self, program: Program[Any], points: Sequence[Floats], pick: Pick, steps: Floats
    ) -> Floats:
        return super().information(coordinates, points, lambda pairs: pairs, steps)

    def run(self, program: Program[Any], arguments: Any, point: Any) -> Any:
        if program not in (value_and_gradient, evaluate, coordinates):
            return super().run(program, arguments, point)
        total, gradient, predictions, outputs, watched, trail = super().run(
            predict, arguments, (point, program is value_and_gradient)
        )
        if program is value_and_gradient:
            return (total, outputs), gradient
        if program is coordinates:
            return self._scored(coordinates, arguments, predictions)
        scored = self._scored(score, arguments, predictions)
        return scored._replace(outputs=outputs, watched=watched, trail=trail)

    def _scored(self, program: Program[Any], arguments: Arguments, predictions: Predictions) -> Any:
        return program(self.static, arguments._replace(resumption=None), predictions)
