"""Derivatives by differences, which need no further compiling and share out over the cores."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from ispm.inference.problem import Problem
from ispm.numerics.arrays import Floats, Integers

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 8
_ROWS_AT_ONCE = 8192


def in_parallel(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Map over threads, in order. Compiled code runs outside Python's lock."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    pool = ThreadPoolExecutor(min(cores or 1, _MOST_THREADS))
    try:
        yield from pool.map(function, items)
    finally:
        pool.shutdown(cancel_futures=True)


def slope(
    function: Callable[[Floats], Floats], problem: Problem, x: Floats, step: Floats
) -> Floats:
    """The change in a function over a step, to second order, without leaving the box."""

    def inside(point: Floats) -> bool:
        return bool(((point >= problem.lower) & (point <= problem.upper)).all())

    if inside(x + step) and inside(x - step):
        return (function(x + step) - function(x - step)) / 2
    for sign in (1, -1):
        if inside(x + 2 * sign * step):
            near, far = function(x + sign * step), function(x + 2 * sign * step)
            return sign * (4 * near - far - 3 * function(x)) / 2
    return 2 * slope(function, problem, x, step / 2)


def columns(
    function: Callable[[Floats], Floats],
    problem: Problem,
    x: Floats,
    which: Integers,
    sizes: Floats,
) -> Iterator[Floats]:
    """The derivative of a function by each of some parameters."""

    def column(i: int) -> Floats:
        size = (x[i] + sizes[i]) - x[i]
        with np.errstate(invalid="ignore"):
            change: Floats = slope(function, problem, x, unit(len(x), i) * size) / size
        return change

    return in_parallel(column, which)


def forward_columns(
    function: Callable[[Floats], Floats],
    problem: Problem,
    x: Floats,
    which: Integers,
    sizes: Floats,
) -> Iterator[Floats]:
    """The same to first order, at half the cost."""
    centre = function(x)

    def column(i: int) -> Floats:
        there = x.copy()
        there[i] += sizes[i] if x[i] + sizes[i] <= problem.upper[i] else -sizes[i]
        with np.errstate(all="ignore"):
            change: Floats = (function(there) - centre) / (there[i] - x[i])
        return change

    return in_parallel(column, which)


def unit(size: int, index: int) -> Floats:
    return np.eye(1, size, index).ravel()


def expected_information(problem: Problem, x: Floats, which: Integers) -> Floats:
    """The expected information in some parameters, closely enough to steer an optimiser."""
    scale = np.sqrt(problem.information(x)[1])
    sizes = 1e-7 * problem.magnitude(x)
    jacobian = np.empty((len(which), len(scale)), np.float32)
    found = forward_columns(lambda at: problem.information(at)[0], problem, x, which, sizes)
    for k, column in enumerate(found):
        with np.errstate(all="ignore"):
            jacobian[k] = column * scale
    information = np.zeros((len(which), len(which)))
    for first in range(0, len(scale), _ROWS_AT_ONCE):
        block = jacobian[:, first : first + _ROWS_AT_ONCE]
        varies = block.any(axis=0) & np.isfinite(block).all(axis=0)
        exact = np.compress(varies, block, axis=1).astype(float)
        information += exact @ exact.T
    return information
