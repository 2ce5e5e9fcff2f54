"""Minimisation in phases, and the default optimiser: dense BFGS within the bounds.

Its matrix is seeded with the expected information. Assessments are badly scaled and have a few
hundred parameters, so a dense matrix costs little and saves many gradients over limited-memory
methods.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from ispm.errors import Message, listing
from ispm.inference.box_step import box_step
from ispm.inference.differences import expected_information
from ispm.inference.problem import Problem
from ispm.numerics.arrays import Flags, Floats

Progress = Callable[[str], None]
"""A callback that is given each line of progress."""

NOT_FINITE = "not_finite"
"""The code of a failure by NaN or infinity."""

_FIRST_REFRESH = 12
_MAX_HALVINGS = 30
_MAX_IDLE = 40


@dataclass(frozen=True, eq=False)
class Point:
    """A vector of parameters, with the objective and its gradient there."""

    x: Floats
    value: float
    gradient: Floats

    @staticmethod
    def at(problem: Problem, x: Floats) -> "Point":
        """Evaluate the objective and its gradient at `x`."""
        return Point(x, *problem.value_and_gradient(x))

    def max_gradient(self, problem: Problem, active: Flags) -> float:
        """The largest gradient among parameters that are free to follow it."""
        return float(np.abs(problem.projected(self.x, self.gradient, active)).max(initial=0.0))


@dataclass(frozen=True, eq=False)
class Search:
    """Where a search ended.

    Attributes:
        curvature: Roughly, the second derivative by each parameter.
        failure: Why it could not go on, if it could not.
        matrix: The search's own idea of the Hessian, if it keeps one; NaN where it has none.
    """

    point: Point
    iterations: int
    curvature: Floats
    failure: str = ""
    matrix: Floats | None = None


Optimizer: TypeAlias = Callable[[Problem, Flags, Search, float, int, Progress], Search]
"""Continues a search over the active parameters, given a tolerance and a limit of iterations."""


def bfgs(
    problem: Problem,
    active: Flags,
    start: Search,
    tolerance: float,
    max_iterations: int,
    progress: Progress,
) -> Search:
    """Minimise over the active parameters by dense BFGS, which is the default optimiser."""
    return _Descent(problem, active, start, progress).run(tolerance, max_iterations)


def minimise(
    problem: Problem,
    tolerance: float,
    max_iterations: int,
    progress: Progress,
    optimizer: Optimizer = bfgs,
) -> Search:
    """Minimise phase by phase, over the parameters that are active in each."""
    search = Search(Point.at(problem, problem.start), 0, np.zeros_like(problem.start))
    phases = np.unique(problem.phase[problem.estimated]).tolist() or [0]
    if problem.curvature is not None:  # Phases only serve to come near the optimum.
        phases = phases[-1:]
    for phase in phases:
        active = problem.estimated & (problem.phase <= phase)
        if reason := fault(problem, search.point, active):
            return replace(search, failure=Message(NOT_FINITE, f"{reason} at the starting values"))
        aim = tolerance / 10 if phase == phases[-1] else max(tolerance, 0.01)
        labelled = _prefixed(progress, f"phase {phase}, ") if len(phases) > 1 else progress
        search = optimizer(problem, active, search, aim, max_iterations, labelled)
        if search.failure:
            break
    return search


def _prefixed(progress: Progress, prefix: str) -> Progress:
    return lambda text: progress(prefix + text)


def iteration_text(iteration: int, value: float, max_gradient: float) -> str:
    """The line of progress for one iteration."""
    return f"iteration {iteration}: objective {value:.6f}, largest gradient {max_gradient:.2g}"


def limit_text(max_iterations: int) -> str:
    """The failure of a search that ran out of iterations."""
    return Message("iteration_limit", f"it reached the limit of {max_iterations} iterations")


def fault(problem: Problem, point: Point, active: Flags) -> str:
    """What makes a point unusable, if anything does."""
    if not np.isfinite(point.value):
        return f"the objective is {point.value}".replace("nan", "NaN")
    if bad := problem.named(active & ~np.isfinite(point.gradient)):
        return f"the gradient is NaN or infinite for {listing(bad)}"
    return ""


def moved(problem: Problem, x: Floats, active: Flags, step: Floats) -> Floats:
    """The parameters after a step in the active ones, exactly on any bound that it reaches."""
    low = problem.lower[active]
    high = problem.upper[active]
    here = x[active]
    result = x.copy()
    inside = np.clip(here + step, low, high)
    result[active] = np.where(step <= low - here, low, np.where(step >= high - here, high, inside))
    return result


def approximate_hessian(
    problem: Problem,
    x: Floats,
    active: Flags,
    known: Floats | None,
    progress: Progress = lambda _: None,
) -> Floats:
    """The expected information in the active parameters, except where a better matrix is known."""
    matrix = np.full((len(x), len(x)), np.nan) if known is None else known
    new = np.flatnonzero(active & np.isnan(np.diag(matrix)))
    matrix = np.nan_to_num(matrix)
    if len(new):
        progress("working out the expected information")
        information = expected_information(problem, x, new)
        # The ridge keeps parameters that the data barely touch from leaping away.
        ridge = 1e-9 * np.diag(information) + 0.1 / problem.magnitude(x)[new] ** 2
        matrix[np.ix_(new, new)] = information + np.diag(ridge)
    return matrix


class _Descent:
    """The state of the BFGS search in one phase."""

    def __init__(self, problem: Problem, active: Flags, start: Search, progress: Progress) -> None:
        self.problem = problem
        self.active = active
        self.start = start
        self.progress = progress
        self.point = start.point
        self.matrix = np.zeros((0, 0))
        self.last_fault = ""

    def run(self, tolerance: float, max_iterations: int) -> Search:
        """Step until the gradient is within the tolerance, or no step helps."""
        iterations = self.start.iterations
        failure = ""
        # The information costs a run of the model for each parameter, so large models wait longer.
        lifetime = max(_FIRST_REFRESH, int(self.active.sum()) // 4)
        known = self.problem.curvature
        age = 0 if known is None else 1  # Iterations since the information was worked out.
        idle = 0
        self.refresh(known)
        while (max_gradient := self.point.max_gradient(self.problem, self.active)) > tolerance:
            if iterations >= max_iterations:
                failure = limit_text(max_iterations)
                break
            self.progress(iteration_text(iterations, self.point.value, max_gradient))
            before = self.point.value
            advanced = self.advance()
            gain = before - self.point.value
            iterations += 1
            idle = idle + 1 if gain <= self.noise else 0
            if (not advanced and age == 0) or idle > _MAX_IDLE:
                if self.last_fault:
                    failure = Message(NOT_FINITE, f"{self.last_fault} next to the last estimates")
                break
            age += 1
            # Far from the optimum the curvature changes faster than updates can follow.
            if not advanced or (age >= lifetime and gain > 0.01):
                self.refresh()
                age = 0
                if advanced:
                    lifetime *= 2
        curvature = np.zeros_like(self.point.x)
        curvature[self.active] = np.diag(self.matrix)
        matrix = np.full((len(curvature), len(curvature)), np.nan)
        matrix[np.ix_(self.active, self.active)] = self.matrix
        return Search(self.point, iterations, curvature, failure, matrix)

    @property
    def noise(self) -> float:
        return self.problem.noise(self.point.value)

    def refresh(self, known: Floats | None = None) -> None:
        """Set the matrix to the expected information, except where a better one is known."""
        whole = approximate_hessian(self.problem, self.point.x, self.active, known, self.progress)
        self.matrix = whole[np.ix_(self.active, self.active)]

    def advance(self) -> bool:
        """Take one step, and learn from it. False if no step helps."""
        problem = self.problem
        active = self.active
        old = self.point
        x = old.x[active]
        gradient = old.gradient[active]
        reach = 2 * np.maximum(np.abs(x), 1.0)
        lower = np.maximum(problem.lower[active] - x, -reach)
        upper = np.minimum(problem.upper[active] - x, reach)
        try:
            step = box_step(self.matrix, gradient, lower, upper)
        except np.linalg.LinAlgError:
            return False
        if (new := self.line_search(step)) is None:
            return False
        self.update(new.x[active] - x, new.gradient[active] - gradient)
        self.point = new
        return True

    def line_search(self, step: Floats) -> Point | None:
        """A point along the step that is low enough (Armijo's test), or None if there is none."""
        old = self.point
        active = self.active
        descent = float(old.gradient[active] @ step)
        length = 1.0
        self.last_fault = ""
        if not descent < 0:
            return None
        for _ in range(_MAX_HALVINGS):
            new = Point.at(self.problem, moved(self.problem, old.x, active, length * step))
            if reason := fault(self.problem, new, active):
                self.last_fault = reason
                length /= 4
                continue
            rise = new.value - old.value
            if abs(rise) <= self.noise:  # Integrate the gradient instead (Hager and Zhang 2005).
                rise = length * (descent + float(new.gradient[active] @ step)) / 2
            if rise <= 1e-4 * length * descent:
                return new
            lowest = -descent * length**2 / (2 * (rise - descent * length))
            length = float(np.clip(lowest, length / 10, length / 2))
        return None

    def update(self, step: Floats, change: Floats) -> None:
        """Update the matrix by BFGS, damped so that it stays positive definite (Powell 1978)."""
        expected = self.matrix @ step
        modelled = step @ expected
        seen = step @ change
        if modelled <= 0:
            return
        if seen < 0.2 * modelled:
            share = 0.8 * modelled / (modelled - seen)
            change = share * change + (1 - share) * expected
        vectors = np.column_stack([change, expected])
        self.matrix += vectors @ (vectors / [step @ change, -modelled]).T
