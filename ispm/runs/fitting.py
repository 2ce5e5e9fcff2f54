"""Fit or evaluate a model."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from ispm.errors import Message, listing
from ispm.inference.estimate import Estimate, estimate
from ispm.inference.fixed_point import estimate_fixed_point
from ispm.inference.laplace import estimate_marginal
from ispm.inference.optimise import Optimizer, Progress, bfgs
from ispm.inference.problem import Problem
from ispm.inference.runaway import with_runaways
from ispm.numerics.arrays import Flags
from ispm.numerics.batches import Calls
from ispm.numerics.stopwatch import Stopwatch
from ispm.observations.objective import evaluate, value_and_gradient
from ispm.runs.borrowing import Lender
from ispm.runs.convergence import assemble_fit
from ispm.runs.credibility.parameters import runaway_failures
from ispm.runs.result import Fit
from ispm.runs.runtime import quiet_blas
from ispm.runs.warm_start import warm_start
from ispm.spec.document.schema import FitSettings
from ispm.spec.model import Model


def evaluate_model(
    model: Model, devices: Sequence[jax.Device], stopwatch: Stopwatch, progress: Progress
) -> Fit:
    """Run a model at its starting values."""
    progress("compiling")
    with stopwatch.stage("evaluate"):
        calls = model.calls(devices[:1], needs_gradient=False)
        return assemble_fit(model, model.problem(calls), None, calls)


@quiet_blas()
def fit_model(
    model: Model,
    devices: Sequence[jax.Device],
    stopwatch: Stopwatch,
    progress: Progress,
    start: Fit | None = None,
    *,
    errors: bool = True,
    lender: Lender | None = None,
) -> Fit:
    """Estimate a model's parameters. A fit that fails is returned, marked as such.

    Args:
        errors: Whether to take the Hessian, if the spec asks for it.
        lender: The model of which this is the earlier years, and whose gradient may serve for it.
    """
    by_itself = partial(fit_model, model, devices, stopwatch, progress, start, errors=errors)
    curvature = None
    if start is not None:
        model, curvature = warm_start(model, start)
    progress("compiling")
    with stopwatch.stage("compile"):
        if borrowed := lender and lender.lent_to(model, devices):
            calls: Calls = borrowed.calls
            problem = borrowed.problem()
        else:
            calls = model.calls(devices)
            problem = model.problem(calls)
            calls.compile([value_and_gradient, evaluate], problem.start)
    if model.is_cut and (idle := uninformed(_without_sums(model, problem, devices))).any():
        names = listing(problem.named(idle))
        warning = Message("held", f"Held, since no data of these years bear on them: {names}.")
        model = replace(model.holding(idle), warnings=[*model.warnings, warning])
        calls = model.calls(devices[:1], needs_gradient=not borrowed)
        if model.arguments.parameters.zero_sums is not None:  # Another may now balance a sum.
            problem = model.problem(model.calls(devices))
    problem = replace(problem, phase=model.arguments.parameters.search_phase, curvature=curvature)
    fitted = estimate_model(model, problem, errors, progress=progress, stopwatch=stopwatch)
    if borrowed and not borrowed.is_exact(fitted.point.x):
        return by_itself()
    with stopwatch.stage("tables"):
        fit = assemble_fit(model, problem, fitted, calls)
    fit.summary["started_from"] = None if start is None else start.summary["input_hash"]
    return fit


def _without_sums(model: Model, problem: Problem, devices: Sequence[jax.Device]) -> Problem:
    """The problem in which no parameter acts through another, by a sum of zero."""
    if model.arguments.parameters.zero_sums is None:
        return problem
    free = model.summing(np.zeros(len(model.cells), bool))
    return free.problem(free.calls(devices[:1]))


def uninformed(problem: Problem) -> Flags:
    """The parameters on which the objective does not depend at all, at the start or near it."""
    nudge = 0.01 * problem.magnitude(problem.start) * np.cos(np.arange(len(problem.start)))
    near = np.clip(problem.start + nudge, problem.lower, problem.upper)
    level = [problem.value_and_gradient(x)[1] == 0 for x in (problem.start, near)]
    return np.asarray(problem.estimated & level[0] & level[1])


def search_options(settings: FitSettings) -> dict[str, Any]:
    """The options of `estimate` that say how to search."""
    optimizer: Optimizer = bfgs
    if settings.optimizer == "lbfgsb":
        from ispm.inference.lbfgsb import lbfgsb  # Only those who ask for jaxopt import it.

        optimizer = lbfgsb
    return {
        "tolerance": settings.tolerance,
        "max_iterations": settings.max_iterations,
        "optimizer": optimizer,
    }


def estimate_model(model: Model, problem: Problem, errors: bool, **options: Any) -> Estimate:
    """Estimate by the methods that the spec's `[fit]` names, with any random effects."""
    settings = model.arguments.parameters
    fit = model.spec.fit
    options |= search_options(fit)
    options["method"] = fit.hessian if errors and fit.hessian != "none" else None
    if not (random := settings.random & problem.estimated).any():
        fitted = with_runaways(problem, estimate(problem, **options))
    elif fit.random == "laplace":
        fitted = estimate_marginal(problem, random, model.spreads, **options)
    else:
        fitted = estimate_fixed_point(
            problem, random, settings.prior_sd_from, settings.prior_mean, **options
        )
    return replace(fitted, failures=[*fitted.failures, *runaway_failures(model, fitted)])
