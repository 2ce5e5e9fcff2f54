"""Ways off a plateau: where a search has stopped with some parameters flat together.

They may be truly confounded. Or the slope may be too slight for the search, as it is once a curve
is a knife edge, and the optimum may lie on a bound or further along.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from ispm.inference.optimise import Point, minimise
from ispm.inference.problem import Problem
from ispm.numerics.arrays import Flags, Floats

Groups = Sequence[Sequence[int]]

_ALL_BUT_ON_BOUND = 1e-3
_DISTANCES = (0.25, 0.5, 1.0, 2.0)  # Like the last, these are shares of a parameter's magnitude.
_MOST_GROUPS = 3
_PROBE_ITERATIONS = 15
_LEAST_GAIN = 1e-3


def restarts(problem: Problem, point: Point, groups: Groups) -> Iterator[Problem]:
    """The problem from other starts, or with some parameters held, that may end at an optimum."""
    if not groups or any(len(group) == 1 for group in groups):
        return
    if held := _held_on_bounds(problem, point.x, groups):
        yield held
    lowest = min(_along_groups(problem, point.x, groups), key=lambda x: x.value, default=point)
    if lowest.value < point.value - _LEAST_GAIN:
        yield _from(problem, lowest.x, problem.estimated)


def _from(problem: Problem, start: Floats, free: Flags) -> Problem:
    return replace(problem, start=start, phase=free.astype(np.int64), curvature=None)


def _held_on_bounds(problem: Problem, x: Floats, groups: Groups) -> Problem | None:
    """With one parameter of each group held on a bound, if each has one that has all but met it."""
    nearer = np.where(x - problem.lower < problem.upper - x, problem.lower, problem.upper)
    gap = np.abs(x - nearer)
    closest = [min(group, key=gap.__getitem__) for group in groups]
    if (gap >= _ALL_BUT_ON_BOUND * problem.magnitude(x))[closest].any():
        return None
    is_held = np.isin(np.arange(len(x)), closest)
    return _from(problem, np.where(is_held, nearer, x), problem.estimated & ~is_held)


def _along_groups(problem: Problem, x: Floats, groups: Groups) -> Iterator[Point]:
    """The points reached by moving one parameter of a group, and refitting the rest of it."""
    magnitude = problem.magnitude(x)
    for group in groups[:_MOST_GROUPS]:
        for moved, side, distance in product(group[:2], (-1, 1), _DISTANCES):
            start = x.copy()
            start[moved] += side * distance * magnitude[moved]
            if not problem.lower[moved] <= start[moved] <= problem.upper[moved]:
                continue
            others = np.isin(np.arange(len(x)), [i for i in group if i != moved])
            probe = _from(problem, start, others)
            point = minimise(probe, 1.0, _PROBE_ITERATIONS, lambda _: None).point
            if np.isfinite(point.value):
                yield point
