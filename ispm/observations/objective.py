"""The objective, compiled once for each structure, and the `Problem` made from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ispm.dynamics.history import Dynamics, History
from ispm.dynamics.resumption import Trail, resume
from ispm.fields.field import Field
from ispm.fields.graph import Evaluator, Node
from ispm.fields.precompute import prepare
from ispm.inference.problem import Problem
from ispm.numerics import trace_cache
from ispm.numerics.arrays import Floats, Values
from ispm.numerics.batches import Calls, end_to_end
from ispm.numerics.compilation import Program
from ispm.numerics.information import Pairs
from ispm.observations.parameters import VALUES, Parameters
from ispm.observations.term import Score, Term

PRIOR = "prior"
LAPLACE = "laplace"


@dataclass(frozen=True)
class Structure:
    """All that compiled code depends on. Everything else is in `Arguments`.

    Attributes:
        watched: Nodes that are worked out only to be checked.
    """

    dynamics: Dynamics
    terms: tuple[Term, ...]
    outputs: tuple[Node, ...]
    watched: tuple[Node, ...]

    def history(self, also: tuple[Node, ...]) -> History:
        """The years as they are run for the terms, and for some other nodes."""
        return History(self.dynamics, [*jax.tree.leaves(self.terms), *also])


class Resumption(NamedTuple):
    """The trail of a run at some parameters, and a year before which each has no effect on it.

    Attributes:
        stop: How many years to run.
    """

    trail: Trail
    centre: Values
    first_years: Values
    stop: Values

    def first_year(self, x: Array) -> Array:
        """That from which to run at other parameters. At the centre itself, it is the first."""
        has_moved = x != self.centre
        latest = jnp.max(self.first_years, initial=0) * has_moved.any()
        return jnp.min(self.first_years, where=has_moved, initial=latest)


class Arguments(NamedTuple):
    """The numbers of a model: its prepared data, by digest, and its parameters' settings."""

    data: Mapping[str, Field]
    parameters: Parameters
    resumption: Resumption | None = None

    @staticmethod
    def of(
        structure: Structure, inputs: Mapping[str, Values], parameters: Parameters
    ) -> "Arguments":
        dynamics = structure.dynamics
        parts = (
            dynamics.schedule,
            dynamics.start,
            structure.terms,
            structure.outputs,
            structure.watched,
        )
        stock = dict(structure.dynamics.stock)
        return Arguments(prepare(jax.tree.leaves(parts), inputs, stock), parameters)


@trace_cache.result
class Evaluation(NamedTuple):
    """Everything that one run of the model gives.

    Attributes:
        values: Each term's part of the objective, then the prior's.
        information: The coordinates and weights of all terms.
        trail: That from which other runs can resume, if this one could.
    """

    values: list[Values]
    details: list[dict[str, Values]]
    information: list[tuple[Values, Values]]
    outputs: list[Values]
    watched: list[Values]
    trail: Trail | None = None


def run_and_score(
    structure: Structure, arguments: Arguments, x: Array, also: tuple[Node, ...] = ()
) -> tuple[list[Score], Evaluator, Trail | None]:
    """The scores, an evaluator that can work out some other nodes too, and any trail."""
    natural = arguments.parameters.balanced(arguments.parameters.natural(x))
    value = Evaluator.of({VALUES: natural}, arguments.data)
    history, trail = structure.history(also), None
    if (other := arguments.resumption) is None:
        history.run(value)
    else:
        trail = resume(history, value, other.trail, other.first_year(x), other.stop)
    return scores_of(structure, arguments, value, natural), value, trail


def scores_of(
    structure: Structure, arguments: Arguments, value: Evaluator, natural: Values
) -> list[Score]:
    """Those of the terms and then of the prior, once the history has been run."""
    return [*(term.score(value) for term in structure.terms), arguments.parameters.prior(natural)]


def total_of(scores: list[Score]) -> Array:
    """The objective."""
    return jnp.sum(jnp.stack([score.value for score in scores]))


def objective(structure: Structure, arguments: Arguments, x: Array) -> Array:
    """The negative log of likelihood times priors, at parameters on their working scale."""
    return total_of(run_and_score(structure, arguments._replace(resumption=None), x)[0])


def on_natural_scale(
    structure: Structure, arguments: Arguments, values: Array
) -> tuple[Array, list[Values]]:
    """The objective and the outputs, at parameters on their natural scale."""
    natural = arguments.parameters.balanced(values)
    value = Evaluator.of({VALUES: natural}, arguments.data)
    structure.history(structure.outputs).run(value)
    total = total_of(scores_of(structure, arguments, value, natural))
    return total, [value.array(node) for node in structure.outputs]


@Program
def value_and_gradient(structure: Structure, arguments: Arguments, x: Array) -> Any:
    """With the outputs beside the value, so that the Hessian's columns give their slopes too."""

    def with_outputs(x: Array) -> tuple[Array, list[Values]]:
        scores, value, _ = run_and_score(structure, arguments, x, structure.outputs)
        return total_of(scores), [value.array(node) for node in structure.outputs]

    return jax.value_and_grad(with_outputs, has_aux=True)(x)


@Program
def constrained_objective(static: tuple[Structure, int], arguments: Arguments, point: Array) -> Any:
    """The value and gradient of the objective, with one cell of an output tied to a target.

    Args:
        static: The structure, and the position of the output.
        point: The parameters, then the cell, the target and the stiffness of the tie.
    """
    structure, position = static
    node = structure.outputs[position]
    cell, target, stiffness = point[-3:]

    def tied(x: Array) -> tuple[Array, Array]:
        scores, value, _ = run_and_score(structure, arguments, x, (node,))
        output = jnp.ravel(value.array(node))[cell.astype(int)]
        return total_of(scores) + stiffness * (output - target) ** 2 / 2, output

    return jax.value_and_grad(tied, has_aux=True)(point[:-3])


@Program
def hessian_times(structure: Structure, arguments: Arguments, pair: Array) -> Any:
    """The exact Hessian times a vector, given the point stacked on the vector."""
    gradient = jax.grad(partial(objective, structure, arguments))
    return [jax.jvp(gradient, (pair[0],), (pair[1],))[1]]


@Program
def evaluate(structure: Structure, arguments: Arguments, x: Array) -> Evaluation:
    """One run of the model, with each term's value and details, and the outputs."""
    scores, value, trail = run_and_score(
        structure, arguments, x, structure.outputs + structure.watched
    )
    outputs = [value.array(node) for node in structure.outputs]
    return evaluation_of(scores, outputs, [value.array(node) for node in structure.watched], trail)


def evaluation_of(
    scores: list[Score], outputs: list[Values], watched: list[Values], trail: Trail | None
) -> Evaluation:
    return Evaluation(
        [score.value for score in scores],
        [score.details for score in scores[:-1]],
        [pair for score in scores for pair in score.information],
        outputs,
        watched,
        trail,
    )


def _value_and_gradient(results: Any) -> tuple[Array, Array]:
    (value, _), gradient = results
    return value, gradient


def gradient_and_outputs(results: Any) -> list[Array]:
    """The gradient and the outputs, from the results of `value_and_gradient`."""
    (_, outputs), gradient = results
    return [gradient, *outputs]


def _information(run: Evaluation) -> Pairs:
    return run.information


def make_problem(calls: Calls, parameters: Parameters, names: Sequence[str]) -> Problem:
    """The problem of minimising the objective, given the means to run a model's programs."""

    def gradient(x: Floats) -> tuple[float, Floats]:
        value, slope = calls.at(value_and_gradient, x, _value_and_gradient)
        return float(value), slope

    return Problem(
        names,
        parameters.working(parameters.start),
        parameters.working(parameters.lower),
        parameters.working(parameters.upper),
        parameters.search_phase,
        gradient,
        lambda points, steps: calls.information(evaluate, points, _information, steps),
        lambda points: map(end_to_end, calls.map(value_and_gradient, points, gradient_and_outputs)),
        lambda pairs: map(end_to_end, calls.map(hessian_times, pairs)),
    )
