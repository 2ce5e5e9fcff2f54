"""Intervals by profile likelihood (Venzon and Moolgavkar 1988)."""

from dataclasses import replace

import numpy as np

from ispm.inference.estimate import Z95, Estimate
from ispm.inference.optimise import minimise
from ispm.inference.problem import Problem

_MAX_TRIALS = 30


def profile_limits(problem: Problem, best: Estimate, index: int) -> tuple[float, float]:
    """The 95% profile-likelihood limits of parameter number `index`.

    They are where the refitted objective is 1.92 above its minimum; NaN if it never gets there.
    """
    assert best.free is not None
    assert best.covariance is not None
    curvature = np.full((len(problem.start),) * 2, np.nan)
    curvature[np.ix_(best.free, best.free)] = np.linalg.inv(best.covariance)
    phase = np.where(np.arange(len(problem.start)) == index, 0, problem.phase)
    profile = replace(problem, phase=phase, curvature=curvature)
    centre = best.point.x[index]
    se = np.sqrt(np.diag(best.covariance)[best.free == index][0])

    def limit(offset: float) -> float:
        x = best.point.x.copy()
        for _ in range(_MAX_TRIALS):
            x[index] = np.clip(centre + offset, problem.lower[index], problem.upper[index])
            point = minimise(replace(profile, start=x), 1e-3, 200, lambda _: None).point
            # The root of the deviance is nearly in proportion to the distance.
            z = np.sqrt(max(2 * (point.value - best.point.value), 1e-12))
            if abs(z - Z95) < 1e-3 or (z < Z95 and x[index] != centre + offset):
                return float(x[index])
            x = point.x.copy()
            offset = offset * np.clip(Z95 / z, 0.5, 2.0)
        return np.nan

    return limit(-Z95 * se), limit(Z95 * se)
