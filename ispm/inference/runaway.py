"""Find parameters that have run away: the search stopped only because the objective levelled off.

The Hessian does not show this, since it is judged after scaling to a unit diagonal. So the
objective itself is probed, far from the estimates.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ispm.inference.estimate import Estimate, Runaway
from ispm.inference.modes import find_mode, inverse_root
from ispm.inference.optimise import minimise
from ispm.inference.problem import Problem
from ispm.numerics.arrays import Flags, Floats

_MOST_PROBED = 10
_LEVEL = 0.005  # The share of the expected rise below which the objective counts as level.
_FAR_TRAVEL = 5.0  # On the working scale: a factor of 150 for a logarithm.
_SHORTENINGS = 4

_TENFOLD = np.log(10.0)
_HARDLY_HIGHER = 0.5  # The rise in the objective at one standard error.

_PROFILE_STEPS = (3, 6, 12, 24)  # In standard errors.
_PROFILE_LIMIT = 3.32  # The rise in the objective at the ends of a 99% interval.
_PROFILE_TOLERANCE = 0.01
_PROFILE_ITERATIONS = 60


def with_runaways(problem: Problem, fitted: Estimate) -> Estimate:
    """The estimates, with any parameters that have run away. Most fits need no probe at all."""
    if fitted.failures:
        return fitted
    probe = _by_travel if fitted.covariance is None else _by_covariance
    return replace(fitted, runaways=tuple(probe(problem, fitted)))


def _by_covariance(problem: Problem, fitted: Estimate) -> Iterator[Runaway]:
    """Probe two standard errors away from each loose estimate, with the others following it."""
    assert fitted.covariance is not None
    assert fitted.free is not None
    x = fitted.point.x
    errors = np.sqrt(np.diag(fitted.covariance))
    looseness = errors / np.maximum(2.0, np.abs(x[fitted.free]) / 4)
    for k in np.argsort(-looseness)[:_MOST_PROBED]:
        if looseness[k] <= 1:
            break
        position = int(fitted.free[k])
        step = np.zeros_like(x)
        step[fitted.free] = 2 * fitted.covariance[:, k] / errors[k]
        sides = tuple(
            side for side in (1, -1) if _is_level(problem, fitted, position, side * step, 2.0)
        )
        if sides:
            is_bounded = len(sides) == 1 and not is_open(problem, position, sides[0])
            yield Runaway(position, sides, is_bounded)


def _is_level(
    problem: Problem, fitted: Estimate, position: int, step: Floats, expected_rise: float
) -> bool:
    """Whether the objective rises far less along a step than its curvature would have it."""
    x = fitted.point.x
    bound = problem.upper if step[position] > 0 else problem.lower
    share = min(1.0, (bound[position] - x[position]) / step[position])
    for _ in range(_SHORTENINGS):  # A long step may overflow.
        if np.isfinite(rise := _rise(problem, fitted, share * step)):
            return rise < _LEVEL * expected_rise
        share /= 4
        expected_rise /= 16
    return False


def _by_travel(problem: Problem, fitted: Estimate) -> Iterator[Runaway]:
    """With no Hessian: go as far again with those that travelled far, singly and then together."""
    travel = fitted.point.x - problem.start
    is_unbounded = np.isinf(np.where(travel > 0, problem.upper, problem.lower))
    distance = np.abs(travel) * (problem.estimated & is_unbounded)
    far = [int(i) for i in np.argsort(-distance)[:_MOST_PROBED] if distance[i] > _FAR_TRAVEL]

    def is_level(positions: list[int]) -> bool:
        step = np.where(np.isin(np.arange(len(travel)), positions), travel, 0.0)
        onward = _rise(problem, fitted, step)
        return onward < _LEVEL and not onward > _LEVEL * _rise(problem, fitted, -step)

    level = [i for i in far if is_level([i])]
    if not level and len(far) > 1 and is_level(far):
        level = far
    for position in level:
        yield Runaway(position, (int(np.sign(travel[position])),), is_bounded=False)


def level_when_larger(
    problem: Problem, fitted: Estimate, is_probed: Flags, on_log: Flags
) -> list[int]:
    """The parameters that grew from their starts, and would fit about as well ten times larger.

    Each is moved alone, and then with those that shrank, as a catchability does for a large stock.
    """
    x = fitted.point.x
    with np.errstate(all="ignore"):
        growth = np.where(on_log, x - problem.start, np.log(x / problem.start))
    growth = np.where(is_probed & problem.estimated & (on_log | (x > 0)), np.nan_to_num(growth), 0)
    up = np.where(on_log, _TENFOLD, 9 * x)
    down = np.where(on_log, -_TENFOLD, -0.9 * x) * (growth < -1)
    grown = [int(i) for i in np.argsort(-growth)[:_MOST_PROBED] if growth[i] > 1]

    def is_level(position: int) -> bool:
        alone = np.where(np.arange(len(x)) == position, up, 0.0)
        steps = [alone, alone + down] if down.any() else [alone]
        return any(_rise(problem, fitted, step) < _HARDLY_HIGHER for step in steps)

    return [i for i in grown if x[i] + up[i] <= problem.upper[i] and is_level(i)]


def _rise(problem: Problem, fitted: Estimate, step: Floats) -> float:
    x = np.clip(fitted.point.x + step, problem.lower, problem.upper)
    return problem.value_and_gradient(x)[0] - fitted.point.value


def is_open(problem: Problem, position: int, side: int) -> bool:
    """Whether a parameter has no bound on its working scale: above for 1, and below for -1."""
    return bool(np.isinf((problem.upper if side > 0 else problem.lower)[position]))


def plateau(
    problem: Problem, fitted: Estimate, position: int, side: int, random: Flags
) -> float | None:
    """How far the profile of a parameter rises on one side, if it stays within a 99% interval.

    It is followed for 24 standard errors. A parameter that the data limit costs one short refit.
    With random effects, Laplace's approximation is taken along the penalised profile.
    """
    assert fitted.covariance is not None
    assert fitted.free is not None
    k = int(np.flatnonzero(fitted.free == position)[0])
    x = fitted.point.x
    slope = np.zeros_like(x)  # Of every parameter, for each standard error of this one.
    slope[fitted.free] = side * fitted.covariance[:, k] / np.sqrt(fitted.covariance[k, k])
    curvature = np.full((len(x), len(x)), np.nan)
    curvature[np.ix_(fitted.free, fitted.free)] = np.linalg.inv(fitted.covariance)
    held = replace(
        problem,
        phase=np.where(np.arange(len(x)) == position, 0, problem.phase),
        curvature=curvature,
    )
    reached = 0
    rise = 0.0
    for distance in _PROFILE_STEPS:
        start = np.clip(x + (distance - reached) * slope, problem.lower, problem.upper)
        search = minimise(
            replace(held, start=start), _PROFILE_TOLERANCE, _PROFILE_ITERATIONS, lambda _: None
        )
        rise = search.point.value - fitted.point.value
        if fitted.laplace is not None:
            root = inverse_root(curvature[np.ix_(random, random)])
            mode = find_mode(problem, search.point.x, random, root)
            rise += np.nan if mode is None else mode.half_log_determinant - fitted.laplace
        if not rise < _PROFILE_LIMIT:
            return None
        slope = (search.point.x - x) / (distance - reached)
        x = search.point.x
        reached = distance
    return rise
