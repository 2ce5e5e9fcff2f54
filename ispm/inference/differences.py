"""Derivatives by differences, which need no further compiling and share out over the devices."""

from collections.abc import Iterable, Iterator

import numpy as np

from ispm.inference.problem import AtEach, Problem
from ispm.numerics.arrays import Floats, Integers
from ispm.numerics.batches import in_parallel

_ROWS_AT_ONCE = 8192


def _stencil(problem: Problem, x: Floats, step: Floats) -> list[tuple[float, Floats]]:
    """Weights and points that give the change over a step, to second order, within the box."""

    def inside(point: Floats) -> bool:
        return bool(((point >= problem.lower) & (point <= problem.upper)).all())

    if inside(x + step) and inside(x - step):
        return [(1 / 2, x + step), (-1 / 2, x - step)]
    for sign in (1, -1):
        if inside(x + 2 * sign * step):
            near, far = x + sign * step, x + 2 * sign * step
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
    found = changes(function, problem, x, (unit(len(x), i) * exact[i] for i in which))
    return (change / exact[i] for i, change in zip(which, found, strict=True))


def forward_columns(
    function: AtEach, problem: Problem, x: Floats, which: Integers, sizes: Floats
) -> Iterator[Floats]:
    """The same to first order, at half the cost."""
    nudged = np.where(x + sizes <= problem.upper, x + sizes, x - sizes)
    results = function([x, *(np.where(unit(len(x), i), nudged, x) for i in which)])
    centre = next(results)
    for i, result in zip(which, results, strict=True):
        with np.errstate(all="ignore"):
            column = (result - centre) / (nudged[i] - x[i])
        yield column


def unit(size: int, index: int) -> Floats:
    return np.eye(1, size, index).ravel()


def expected_information(problem: Problem, x: Floats, which: Integers) -> Floats:
    """The expected information in some parameters, closely enough to steer an optimiser."""
    scale = np.sqrt(problem.weights(x))
    sizes = 1e-7 * problem.magnitude(x)
    jacobian = np.empty((len(which), len(scale)), np.float32)
    for k, column in enumerate(forward_columns(problem.coordinates, problem, x, which, sizes)):
        with np.errstate(all="ignore"):
            jacobian[k] = column * scale

    def part(first: int) -> Floats:
        block = jacobian[:, first : first + _ROWS_AT_ONCE]
        varies = block.any(axis=0) & np.isfinite(block).all(axis=0)
        exact: Floats = np.compress(varies, block, axis=1).astype(float)
        return exact @ exact.T

    parts = in_parallel(part, range(0, len(scale), _ROWS_AT_ONCE))
    return sum(parts, np.zeros((len(which), len(which))))
