"""Estimate the sds of random effects by turns with an ordinary fit.

With C the covariance of n effects given the other parameters, and d their departures from their
means, the update is

    sd^2 = sum(d^2) / (n - trace(C) / sd^2)

It stops where Laplace's approximation is level in the sd, if the data's curvature is taken not to
change with the parameters. That is exact for a model that is linear and normal.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ispm.errors import listing
from ispm.inference.estimate import Estimate, estimate
from ispm.inference.laplace import Mode, first_mode
from ispm.inference.problem import Problem
from ispm.numerics.arrays import Flags, Floats, Integers

_SETTLED = 1e-4  # The change in ln sd.
_MOST_ROUNDS = 100
_VANISHED = 1e-3  # The number of effects that the data determine, at which an sd counts as zero.


def estimate_fixed_point(
    problem: Problem, random: Flags, sd_from: Integers, means: Floats, **options: Any
) -> Estimate:
    """As `estimate`, whose options it takes. Other errors are conditional on the sds.

    Args:
        sd_from: For each random effect, the position of the logarithm of its sd.
    """
    sds = np.array([i for i in np.unique(sd_from[random]) if problem.estimated[i]], np.int64)
    spreads, members = np.isin(np.arange(len(random)), sds), sd_from[random] == sds[:, None]
    with options["stopwatch"].stage("optimise"):
        mode = first_mode(problem, random, spreads, **options)
    if isinstance(mode, Estimate):
        return mode
    held = replace(problem, phase=1 * (problem.estimated & ~spreads))
    quick: dict[str, Any] = {**options, "method": None, "progress": lambda _: None}
    iterations, failure = 0, f"the sds had not settled after {_MOST_ROUNDS} updates"
    for turn in range(1, _MOST_ROUNDS + 1):
        x = mode.point.x.copy()
        determined = members.sum(1) - members @ (mode.root**2).sum(1) / np.exp(2 * x[sds])
        if vanished := [problem.names[i] for i in sds[~(determined > _VANISHED)]]:
            failure = f"{listing(vanished)} tends to zero. Give it a lower bound, or fix it"
            break
        proposed = np.log(members @ (x - means)[random] ** 2 / determined) / 2
        x[sds] = np.clip(proposed, problem.lower[sds], problem.upper[sds])
        if not np.abs(x - mode.point.x).max() > _SETTLED:
            failure = ""
            break
        options["progress"](f"update {turn}: sds {listing(f'{sd:.5g}' for sd in np.exp(x[sds]))}")
        held = replace(held, start=x)
        found = estimate(held, **quick)
        iterations += found.iterations
        with options["stopwatch"].stage("hessian"):
            moved = None if found.failures else Mode.at(problem, found.point, random, mode.root)
        if moved is None:
            return replace(found, failures=found.failures or ["the random effects have no mode"])
        mode = moved

    last = estimate(replace(held, start=mode.point.x), **options)
    last = replace(
        last,
        iterations=iterations + last.iterations,
        failures=[*last.failures, *([failure] if failure else [])],
        laplace=mode.half_log_determinant,
    )
    inside = ~problem.on_bound(mode.point.x)[sds]
    return _with_errors_of_sds(last, mode, sds[inside], members[inside], sd_from[random])


def _with_errors_of_sds(
    found: Estimate, mode: Mode, sds: Integers, members: Flags, sd_from: Integers
) -> Estimate:
    """From the expected information of the marginal likelihood."""
    if found.covariance is None or found.free is None or found.failures:
        return found
    scaled = mode.root / np.exp(mode.point.x[sd_from])[:, None]
    learnt = np.eye(len(scaled)) - scaled @ scaled.T
    size = len(mode.point.x)
    covariance = np.zeros((size, size))
    covariance[np.ix_(found.free, found.free)] = found.covariance
    covariance[np.ix_(sds, sds)] = np.linalg.inv(2 * members @ learnt**2 @ members.T)
    free = np.union1d(found.free, sds)
    return replace(found, free=free, covariance=covariance[np.ix_(free, free)])
