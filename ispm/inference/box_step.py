"""The step that minimises a quadratic model within a box."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ispm.numerics.arrays import Flags, Floats

_MAX_ROUNDS = 50
_FEWEST_TO_ELIMINATE = 100


def box_step(curvature: Floats, gradient: Floats, lower: Floats, upper: Floats) -> Floats:
    """Minimise g'd + d'Bd/2 for lower <= d <= upper.

    Few of many parameters meet a bound. The others are eliminated by one factorisation, and the
    search for the bounds that hold is then of a small problem, their Schur complement.

    Raises:
        numpy.linalg.LinAlgError: If B is not positive definite.
    """
    bounded = (lower >= 0) | (upper <= 0)
    while (inner := ~bounded).sum() >= max(_FEWEST_TO_ELIMINATE, bounded.sum()):
        rows = curvature[inner]
        coupling = rows[:, bounded]
        factor = cho_factor(rows.compress(inner, axis=1).T, overwrite_a=True)
        solved = cho_solve(factor, np.column_stack([gradient[inner], coupling]), check_finite=False)
        step = np.empty_like(gradient)
        step[bounded] = _projected_newton(
            curvature[np.ix_(bounded, bounded)] - coupling.T @ solved[:, 1:],
            gradient[bounded] - coupling.T @ solved[:, 0],
            lower[bounded],
            upper[bounded],
        )
        step[inner] = -solved[:, 0] - solved[:, 1:] @ step[bounded]
        if not (outside := inner & ((step < lower) | (step > upper))).any():
            return step
        bounded |= outside
    return _projected_newton(curvature, gradient, lower, upper)


def _projected_newton(curvature: Floats, gradient: Floats, lower: Floats, upper: Floats) -> Floats:
    """The same minimum, by the method of Bertsekas (1982)."""

    def model(d: Floats) -> float:
        return float(d @ (gradient + curvature @ d / 2))

    step = np.zeros_like(gradient)
    for _ in range(_MAX_ROUNDS):
        slope = gradient + curvature @ step
        free = ~(((step <= lower) & (slope > 0)) | ((step >= upper) & (slope < 0)))
        direction = _newton_direction(curvature, slope, free, step <= lower, step >= upper)
        full = step + direction
        if ((full >= lower) & (full <= upper)).all():
            if model(full) >= model(step):
                break
            step = full
            slope = gradient + curvature @ step
            if not (((step <= lower) & (slope < 0)) | ((step >= upper) & (slope > 0))).any():
                break
            continue
        # The first bound that is met always gives some decrease, however near it is.
        with np.errstate(divide="ignore", invalid="ignore"):
            room = (np.where(direction > 0, upper, lower) - step) / direction
        nearest = np.min(room[room > 0], initial=1.0) * (1 + 1e-12)
        lengths = [length for length in 0.5 ** np.arange(8) if length > nearest] + [nearest]
        trial = min((np.clip(step + t * direction, lower, upper) for t in lengths), key=model)
        if model(trial) >= model(step):
            break
        step = trial
    return step


def _newton_direction(
    curvature: Floats, slope: Floats, free: Flags, at_lower: Flags, at_upper: Flags
) -> Floats:
    """Newton's direction, fixing any parameter that it would push out through its bound."""
    while free.any():
        direction = np.zeros_like(slope)
        # LAPACK works in place on the transpose, which is the same matrix.
        factor = cho_factor(curvature[free].compress(free, axis=1).T, overwrite_a=True)
        direction[free] = -cho_solve(factor, slope[free], check_finite=False)
        outward = (at_lower & (direction < 0)) | (at_upper & (direction > 0))
        if not outward.any():
            return direction
        free = free & ~outward
    return np.zeros_like(slope)
