"""Set up the coordinates in which a fit's posterior is sampled."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ispm.inference.problem import Problem
from ispm.inference.score_matching import fitted_transport
from ispm.inference.straightening import whitening
from ispm.inference.unbounded import Box, mode_and_covariance, unbounded
from ispm.numerics.arrays import Floats
from ispm.numerics.batches import Calls
from ispm.observations.density import log_jacobian_and_gradient
from ispm.runs.labels import floats
from ispm.runs.parallel.jobs import Arrays, Worker
from ispm.runs.result import Fit
from ispm.spec.model import Model


class NoModeError(ArithmeticError):
    """The posterior has no mode around which to scale the sampler's steps."""


def model_at(base: Fit, worker: Worker) -> Model:
    """The fit's model, starting at its estimates and holding what it held."""
    model = worker.build(base.document)
    return model.holding(base.parameters["fixed"].to_numpy()).starting_at(
        floats(base.parameters["estimate"])
    )


def unbounded_posterior(model: Model, calls: Calls) -> tuple[Box, Problem]:
    """The map from the unbounded y into the bounds, and minus the log density of y."""
    problem = model.problem(calls)
    settings = model.arguments.parameters
    box = Box.of(problem)

    def jacobian(y: Floats) -> tuple[float, Floats]:
        value, gradient = log_jacobian_and_gradient(settings, box, y)
        return float(value), np.asarray(gradient)

    return box, unbounded(problem, box, jacobian)


def set_up(base: Fit, worker: Worker) -> Arrays:
    """The fields of a `Transport` that suits the posterior, and the `gradients` spent on it."""
    model = model_at(base, worker)
    box, problem = unbounded_posterior(model, model.calls(worker.devices))
    problem, counts = _counting(problem)
    settings = model.arguments.parameters
    # With their random effects, sds have no mode but at zero, so the marginal fit's are used.
    errors = floats(base.parameters["se"]) / settings.stretch(settings.start)
    sd = np.nan_to_num(errors[box.free] / np.exp(box.log_slopes(problem.start)), nan=1.0)
    held = (model.spreads & settings.random.any())[box.free]
    mode = mode_and_covariance(problem, np.where(held, np.minimum(sd, 1.0), 0.0), worker.progress)
    if isinstance(mode, str):
        raise NoModeError(
            f"the posterior has no mode to start from, and so may be improper: {mode}"
        )
    linear = whitening(box, *mode, held)
    transport = fitted_transport(problem, box, linear, worker.devices[0], worker.progress)
    return {**transport._asdict(), "gradients": np.array(sum(counts))}


def _counting(problem: Problem) -> tuple[Problem, list[int]]:
    """The same problem, and a list that gains the number of gradients of each call to it."""
    counts: list[int] = []

    def value_and_gradient(y: Floats) -> tuple[float, Floats]:
        counts.append(1)
        return problem.value_and_gradient(y)

    def probes(points: Sequence[Floats]) -> Iterator[Floats]:
        counts.append(len(points))
        return problem.probes(points)

    return replace(problem, value_and_gradient=value_and_gradient, probes=probes), counts
