"""Minimise with one output held at a value, by the method of multipliers."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from ispm.inference.estimate import Estimate, estimate
from ispm.inference.problem import Problem
from ispm.numerics.arrays import Floats

Tied: TypeAlias = Callable[[Floats, float, float], tuple[float, Floats, float]]
"""Given a point, a target and stiffness: the objective plus `stiffness * (output - target)^2 / 2`,
its gradient, and the output."""

_STIFFNESS = 100.0  # Each round then comes about this many times closer.
_CLOSE = 1e-5
_MOST_ROUNDS = 12


def estimate_at(
    problem: Problem, tied: Tied, value: float, scale: float, **options: Any
) -> Estimate:
    """As `estimate` with no Hessian, whose other options it takes.

    Args:
        scale: The output's standard error, roughly.
    """
    stiffness, x = _STIFFNESS / scale**2, problem.start
    output = tied(x, 0.0, 0.0)[2]
    aim, gap = value + (value - output) / _STIFFNESS, np.inf
    for _ in range(_MOST_ROUNDS):
        slope = (tied(x, output - scale, scale**-2)[1] - tied(x, 0.0, 0.0)[1]) * scale
        known = problem.curvature
        pulled = replace(
            problem,
            start=x,
            value_and_gradient=lambda x, aim=aim, k=stiffness: tied(x, aim, k)[:2],  # type: ignore[misc]
            curvature=None if known is None else known + stiffness * np.outer(slope, slope),
        )
        found = estimate(pulled, method=None, **options)
        x = found.point.x
        output, last = tied(x, 0.0, 0.0)[2], gap
        gap = value - output
        if found.failures or abs(gap) < _CLOSE * scale:
            return found
        aim += gap
        if abs(gap) > abs(last) / 4:  # The objective is steeper here than the scale suggests.
            stiffness, aim = 10 * stiffness, value + (aim - value) / 10
    return replace(found, failures=[f"the output gets no nearer to {value:.6g} than {output:.6g}"])
