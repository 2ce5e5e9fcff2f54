"""Derivatives by differences, which need no further compiling and share out over the devices."""

from collections.abc import Iterable, Iterator

import numpy as np

from ispm.inference.problem import AtEach, Problem
from ispm.numerics.arrays import Floats, Integers


def _stencil(problem: Problem, x: Floats, step: Floats) -> list[tuple[float, Floats]]:
    """Weights and points that give the change over a step, to second order, within the box."""

    def inside(point: Floats) -> bool:
        return bool(((point >= problem.lower) & (point <= problem.upper)).all())

    if inside(x + step) and inside(x - step):
        return [(1 / 2, x + step), (-1 / 2, x - step)]
    for sign in (1, -1):
        if inside(x + 2 * sign * step):
            near = x + sign * step
            far = x + 2 * sign * step
            return [(2 * sign, near), (-sign / 2, far), (-3 * sign / 2, x)]
    return [(2 * weight, point) for weight, point in _stencil(problem, x, step / 2)]


def changes(
    function: AtEach, problem: Problem, x: Floats, steps: Iterable[Floats]
) -> Iterator[Floats]:
    """The change in a function over each step."""
    stencils = [_stencil(problem, x, step) for step in steps]
    results = function([point for stencil in stencils for _, point in stencil])
    for stencil in stencils:
        with np.errstate(invalid="ignore"):
            change = np.sum([weight * next(results) for weight, _ in stencil], axis=0)
        yield change


def columns(
    function: AtEach, problem: Problem, x: Floats, which: Integers, sizes: Floats
) -> Iterator[Floats]:
    """The derivative of a function by each of some parameters."""
    exact = (x + sizes) - x
    differences = changes(function, problem, x, (unit(len(x), i) * exact[i] for i in which))
    return (change / exact[i] for i, change in zip(which, differences, strict=True))


def _forward_points(
    problem: Problem, x: Floats, which: Integers, sizes: Floats
) -> tuple[list[Floats], Floats]:
    """A point, followed by one a step away in each of some parameters; and those steps."""
    nudged = np.where(x + sizes <= problem.upper, x + sizes, x - sizes)
    return [x, *(np.where(unit(len(x), i), nudged, x) for i in which)], (nudged - x)[which]


def forward_columns(
    function: AtEach, problem: Problem, x: Floats, which: Integers, sizes: Floats
) -> Iterator[Floats]:
    """The derivatives of `columns` by forward differences: first order, at half the cost."""
    points, steps = _forward_points(problem, x, which, sizes)
    results = function(points)
    centre = next(results)
    for step, result in zip(steps, results, strict=True):
        with np.errstate(all="ignore"):
            column = (result - centre) / step
        yield column


def unit(size: int, index: int) -> Floats:
    """A vector that is 1 at one position and 0 elsewhere."""
    return np.eye(1, size, index).ravel()


def expected_information(problem: Problem, x: Floats, which: Integers) -> Floats:
    """The expected information in some parameters, closely enough to steer an optimiser."""
    return problem.information(*_forward_points(problem, x, which, 1e-7 * problem.magnitude(x)))
