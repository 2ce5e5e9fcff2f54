"""Minimise with one output constrained to a value, by the method of multipliers."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from ispm.errors import Message
from ispm.inference.estimate import Estimate, estimate
from ispm.inference.problem import Problem
from ispm.numerics.arrays import Floats

Penalised: TypeAlias = Callable[[Floats, float, float], tuple[float, Floats, float]]
"""The objective plus `stiffness * (output - target)^2 / 2`, its gradient, and the output, given a
point, a target and a stiffness."""

_STIFFNESS = 100.0  # Each round then comes about this many times closer.
_CLOSE = 1e-5
_MAX_ROUNDS = 12


def estimate_at(
    problem: Problem, penalised: Penalised, value: float, scale: float, **options: Any
) -> Estimate:
    """The estimates at which the output equals `value`, with no Hessian.

    It takes the other options of `estimate`.

    Args:
        scale: The output's standard error, roughly.
    """
    stiffness = _STIFFNESS / scale**2
    x = problem.start
    output = penalised(x, 0.0, 0.0)[2]
    aim = value + (value - output) / _STIFFNESS
    gap = np.inf
    for _ in range(_MAX_ROUNDS):
        pulled_gradient = penalised(x, output - scale, scale**-2)[1]
        slope = (pulled_gradient - penalised(x, 0.0, 0.0)[1]) * scale
        known = problem.curvature
        augmented = replace(
            problem,
            start=x,
            value_and_gradient=lambda x, aim=aim, k=stiffness: penalised(x, aim, k)[:2],  # type: ignore[misc]
            curvature=None if known is None else known + stiffness * np.outer(slope, slope),
        )
        result = estimate(augmented, method=None, **options)
        x = result.point.x
        output = penalised(x, 0.0, 0.0)[2]
        last_gap = gap
        gap = value - output
        if result.failures or abs(gap) < _CLOSE * scale:
            return result
        aim += gap
        if abs(gap) > abs(last_gap) / 4:  # The objective is steeper here than the scale suggests.
            stiffness *= 10
            aim = value + (aim - value) / 10
    failure = f"the output gets no nearer to {value:.6g} than {output:.6g}"
    return replace(result, failures=[Message("out_of_reach", failure)])
