"""Estimate the sds of random effects by fixed-point iteration, alternating with an ordinary fit.

With C the covariance of n effects given the other parameters, and d their departures from their
means, the update is

    sd^2 = sum(d^2) / (n - trace(C) / sd^2)

It stops where Laplace's approximation is level in the sd, if the data's curvature is taken not to
change with the parameters. That is exact for a model that is linear and normal.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ispm.errors import Message, listing
from ispm.inference.estimate import UNDETERMINED, Estimate, estimate
from ispm.inference.hessian import step_sizes
from ispm.inference.modes import STEP, Mode, penalised_search, without_mode
from ispm.inference.problem import Problem
from ispm.inference.runaway import with_runaways
from ispm.numerics.arrays import Flags, Floats, Integers

_SETTLED = 1e-4  # The change in ln sd.
_MAX_ROUNDS = 100
_VANISHED = 1e-3  # The number of effects that the data determine, at which an sd counts as zero.


def estimate_fixed_point(
    problem: Problem, random: Flags, sd_from: Integers, means: Floats, **options: Any
) -> Estimate:
    """The estimates at which the update no longer changes the sds.

    It takes the options of `estimate`. Other standard errors are conditional on the sds.

    Args:
        sd_from: For each random effect, the position of the logarithm of its sd.
    """
    sds = np.array([i for i in np.unique(sd_from[random]) if problem.estimated[i]], np.int64)
    is_sd = np.isin(np.arange(len(random)), sds)
    members = sd_from[random] == sds[:, None]
    with options["stopwatch"].stage("optimise"):
        first = penalised_search(problem, is_sd, **options)
        root = np.diag(step_sizes(problem, first.point.x, first.curvature)[random] / STEP)
        mode = None if first.failure else Mode.at(problem, first.point, random, root)
    if mode is None:
        return without_mode(problem, first, is_sd)
    conditional = replace(problem, phase=(problem.estimated & ~is_sd).astype(np.int64))
    quick: dict[str, Any] = {**options, "method": None, "progress": lambda _: None}
    iterations = 0
    failure: str = Message(
        "iteration_limit", f"the sds had not settled after {_MAX_ROUNDS} updates"
    )
    for update in range(1, _MAX_ROUNDS + 1):
        x = mode.point.x.copy()
        determined = members.sum(1) - members @ (mode.root**2).sum(1) / np.exp(2 * x[sds])
        if vanished := [problem.names[i] for i in sds[~(determined > _VANISHED)]]:
            failure = Message(
                "sigma_collapse",
                f"{listing(vanished)} tends to zero.",
                "Give it a lower bound, or fix it",
            )
            break
        proposed = np.log(members @ (x - means)[random] ** 2 / determined) / 2
        x[sds] = np.clip(proposed, problem.lower[sds], problem.upper[sds])
        if not np.abs(x - mode.point.x).max() > _SETTLED:
            failure = ""
            break
        options["progress"](f"update {update}: sds {listing(f'{sd:.5g}' for sd in np.exp(x[sds]))}")
        conditional = replace(conditional, start=x)
        fitted = estimate(conditional, **quick)
        if fitted.failures:
            return fitted
        iterations += fitted.iterations
        with options["stopwatch"].stage("hessian"):
            new_mode = Mode.at(problem, fitted.point, random, mode.root)
        if new_mode is None:
            return replace(
                fitted, failures=[Message(UNDETERMINED, "the random effects have no mode")]
            )
        mode = new_mode

    last = estimate(replace(conditional, start=mode.point.x), **options)
    last = with_runaways(replace(conditional, start=problem.start), last)
    last = replace(
        last,
        iterations=iterations + last.iterations,
        failures=[*last.failures, *([failure] if failure else [])],
        laplace=mode.half_log_determinant,
    )
    inside = ~problem.on_bound(mode.point.x)[sds]
    return _with_errors_of_sds(last, mode, sds[inside], members[inside], sd_from[random])


def _with_errors_of_sds(
    fitted: Estimate, mode: Mode, sds: Integers, members: Flags, sd_from: Integers
) -> Estimate:
    """The estimates, with the sds' covariance from the marginal likelihood's information."""
    if fitted.covariance is None or fitted.free is None or fitted.failures:
        return fitted
    scaled = mode.root / np.exp(mode.point.x[sd_from])[:, None]
    learnt = np.eye(len(scaled)) - scaled @ scaled.T
    size = len(mode.point.x)
    covariance = np.zeros((size, size))
    covariance[np.ix_(fitted.free, fitted.free)] = fitted.covariance
    covariance[np.ix_(sds, sds)] = np.linalg.inv(2 * members @ learnt**2 @ members.T)
    free = np.union1d(fitted.free, sds)
    return replace(fitted, free=free, covariance=covariance[np.ix_(free, free)])
