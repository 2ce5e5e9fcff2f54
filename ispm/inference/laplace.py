"""Integrate over random effects u by Laplace's method, and estimate the other parameters x.

    marginal(x) = objective(x, u) + L(x),    L(x) = ln det(H) / 2

H is the Hessian by u, and both terms are at the u that minimises the objective. So the estimates
minimise objective(x, u) + L(x) over x and u together. That sum's inverse Hessian is the covariance
of both, and its minimum with an output held is the output's profile.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ispm.inference.constrained import Penalised, estimate_at
from ispm.inference.estimate import Estimate, Runaway, estimate
from ispm.inference.log_determinant import LogDeterminant
from ispm.inference.modes import penalised_search, without_mode
from ispm.inference.optimise import Point, Search, bfgs
from ispm.inference.problem import Problem
from ispm.inference.quadratic import with_term
from ispm.inference.runaway import with_runaways
from ispm.numerics.arrays import Flags, Floats

_SLIGHT = 0.05  # The share of the objective's curvature below which L's is not followed further.


def estimate_marginal(problem: Problem, random: Flags, is_sd: Flags, **options: Any) -> Estimate:
    """The estimates that maximise the marginal likelihood.

    It takes the options of `estimate`. Standard errors allow for both kinds of parameter.

    Args:
        is_sd: The parameters that set the standard deviations of the random effects.
    """
    with options["stopwatch"].stage("optimise"):
        first = penalised_search(problem, is_sd, **options)
        onward = replace(problem, start=first.point.x, curvature=first.matrix)
        term = None if first.failure else LogDeterminant.near(onward, random, is_sd)
    if term is None:
        return without_mode(problem, first, is_sd)
    method = options["method"]

    def optimizer(searched: Problem, active: Flags, start: Search, *settings: Any) -> Search:
        search = term.minimise(searched, active, start, *settings)
        if method is None or search.failure:
            return search
        if failure := term.measure_hessian(
            0 if method == "exact" else _SLIGHT, options["progress"]
        ):
            return replace(search, failure=failure)
        afresh = replace(search, point=Point.at(searched, search.point.x))
        return bfgs(replace(searched, curvature=search.matrix), active, afresh, *settings)

    options |= {"optimizer": optimizer, "method": method and "differences"}
    fitted = estimate(with_term(term.joint, term.at), **options)
    return replace(
        fitted,
        point=Point.at(problem, fitted.point.x),
        iterations=first.iterations + fitted.iterations,
        laplace=term.at(fitted.point.x)[0],
        runaways=_runaways(problem, term, fitted),
        output_biases=term.mode.output_biases,
    )


def _runaways(problem: Problem, term: LogDeterminant, fitted: Estimate) -> tuple[Runaway, ...]:
    """Those of the marginal objective itself, since they are sought where L's model fails."""
    phase = term.others.astype(np.int64)
    marginal = replace(problem, phase=phase, value_and_gradient=term.marginal)
    if fitted.covariance is not None and fitted.free is not None:
        kept = term.others[fitted.free]
        covariance = fitted.covariance[np.ix_(kept, kept)]
        fitted = replace(fitted, free=fitted.free[kept], covariance=covariance)
    return with_runaways(marginal, fitted).runaways


def estimate_marginal_at(
    problem: Problem,
    penalised: Penalised,
    value: float,
    scale: float,
    *,
    random: Flags,
    is_sd: Flags,
    **options: Any,
) -> Estimate:
    """`estimate_at` under Laplace's approximation, for a problem that starts at its estimates."""
    if (term := LogDeterminant.near(problem, random, is_sd)) is None:
        start = Search(Point.at(problem, problem.start), 0, np.zeros_like(problem.start))
        return without_mode(problem, start, is_sd)

    def with_log_determinant(x: Floats, to: float, stiffness: float) -> tuple[float, Floats, float]:
        (total, gradient, output), (more, slope) = penalised(x, to, stiffness), term.at(x)
        return total + more, gradient + slope, output

    options["optimizer"] = term.minimise
    held = estimate_at(term.joint, with_log_determinant, value, scale, **options)
    x = held.point.x
    return replace(held, point=Point.at(problem, x), laplace=term.at(x)[0])
