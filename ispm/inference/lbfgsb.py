"""L-BFGS-B (Byrd et al. 1995) through jaxopt: a second optimiser, to check the first against.

A problem's objective is a Python function that cannot be traced, so this is jaxopt's bridge to
SciPy's L-BFGS-B and not its compiled solver. No other module imports jaxopt.
"""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from jax.typing import ArrayLike

from ispm.errors import Message
from ispm.inference.differences import expected_information
from ispm.inference.optimise import (
    NOT_FINITE,
    Point,
    Progress,
    Search,
    fault,
    iteration_text,
    limit_text,
)
from ispm.inference.problem import Problem
from ispm.numerics.arrays import Flags, Floats

with warnings.catch_warnings():
    # A user can do nothing about this.
    warnings.filterwarnings("ignore", "JAXopt is no longer maintained", DeprecationWarning)
    from jaxopt import ScipyBoundedMinimize

_MEMORY = 100  # Past steps from which the curvature is estimated.
_FIRST_ROUND = 25  # Iterations before the parameters are first scaled again.
_MAX_IDLE_ROUNDS = 3


def lbfgsb(
    problem: Problem,
    active: Flags,
    start: Search,
    tolerance: float,
    max_iterations: int,
    progress: Progress,
) -> Search:
    """Minimise over the active parameters, in rounds that each scale them and start afresh.

    SciPy's own status is never read: the caller judges the point at which the search ends.
    """
    search = start
    length = _FIRST_ROUND
    idle_rounds = 0
    while True:
        before = search.point
        search = replace(search, curvature=_curvature(problem, before.x, active))
        if before.max_gradient(problem, active) <= tolerance:
            return replace(search, failure="")
        if search.iterations >= max_iterations:
            return replace(search, failure=limit_text(max_iterations))
        if idle_rounds >= _MAX_IDLE_ROUNDS:
            return search
        allowed = min(length, max_iterations - search.iterations)
        search = _Round(problem, active, search, tolerance, progress).run(allowed)
        length *= 2
        if before.value - search.point.value <= problem.noise(before.value):
            idle_rounds += 1


def _curvature(problem: Problem, x: Floats, active: Flags) -> Floats:
    """The second derivative by each active parameter, roughly; zero for the others."""
    curvature = np.where(active, np.nan, 0.0)
    if problem.curvature is not None:
        curvature[active] = np.abs(np.diag(problem.curvature))[active]
    unknown = np.flatnonzero(np.isnan(curvature))
    if len(unknown):
        information = np.diag(expected_information(problem, x, unknown))
        curvature[unknown] = np.nan_to_num(information, posinf=0.0)
    # The floor keeps parameters that the data barely touch from leaping away.
    curvature[active] += 0.1 / problem.magnitude(x)[active] ** 2
    return curvature


@dataclass
class _Round:
    """One run of L-BFGS-B, on parameters divided by their conditional standard errors."""

    problem: Problem
    active: Flags
    search: Search
    tolerance: float
    progress: Progress

    def __post_init__(self) -> None:
        self.origin = self.search.point
        self.trial = self.search.point
        # Powers of two scale without rounding, so a parameter on a bound is exactly on it.
        self.scale = 2.0 ** np.round(-np.log2(self.search.curvature[self.active]) / 2)

    def run(self, iterations: int) -> Search:
        """The search after at most so many more iterations."""
        solver = ScipyBoundedMinimize(
            fun=self.value_and_gradient,
            value_and_grad=True,
            jit=False,
            method="L-BFGS-B",
            maxiter=iterations,
            options={"maxcor": _MEMORY, "ftol": 0.0, "gtol": 0.0},
            callback=self.accept,
        )
        start, lower, upper = (
            x[self.active] / self.scale
            for x in (self.origin.x, self.problem.lower, self.problem.upper)
        )
        solver.run(start, (lower, upper))
        return self.search

    def value_and_gradient(self, scaled: ArrayLike) -> tuple[float, Floats]:
        """The rise in the objective since the round began, and its gradient on the new scale."""
        problem = self.problem
        active = self.active
        origin = self.origin
        x = origin.x.copy()
        x[active] = np.clip(
            np.asarray(scaled) * self.scale, problem.lower[active], problem.upper[active]
        )
        self.trial = origin if np.array_equal(x, origin.x) else Point.at(problem, x)
        if reason := fault(problem, self.trial, active):
            # SciPy cannot step back from NaN, but does from a point above the last.
            self.search = replace(
                self.search, failure=Message(NOT_FINITE, f"{reason} next to the last estimates")
            )
            return self.search.point.value - origin.value + 1.0, np.zeros_like(self.scale)
        gradient = self.trial.gradient[active]
        rise = self.trial.value - origin.value
        if abs(rise) <= problem.noise(origin.value):  # Only the gradient can still be trusted.
            rise = float((x - origin.x)[active] @ (origin.gradient[active] + gradient)) / 2
        return rise, gradient * self.scale

    def accept(self, _: ArrayLike) -> None:
        """Move to the trial at which an iteration ended, and stop SciPy if it is the last."""
        problem = self.problem
        trial = self.trial
        last = self.search.point
        self.search = replace(self.search, iterations=self.search.iterations + 1)
        is_higher = trial.value > last.value + problem.noise(last.value)
        if is_higher or fault(problem, trial, self.active):
            raise StopIteration
        self.search = replace(self.search, point=trial, failure="")
        max_gradient = trial.max_gradient(problem, self.active)
        self.progress(iteration_text(self.search.iterations, trial.value, max_gradient))
        if max_gradient <= self.tolerance:
            raise StopIteration
