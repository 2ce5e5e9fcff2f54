"""Maximum likelihood from start to finish: search, Hessian, convergence and standard errors."""

from dataclasses import dataclass, replace

import numpy as np

from ispm.errors import Message, listing
from ispm.inference.box_step import box_step
from ispm.inference.hessian import Hessian, HessianMethod, hessian, step_sizes
from ispm.inference.optimise import Optimizer, Point, Progress, bfgs, fault, minimise, moved
from ispm.inference.plateaus import restarts
from ispm.inference.problem import Problem
from ispm.numerics.arrays import Floats, Integers
from ispm.numerics.stopwatch import Stopwatch

Z95 = 1.959964
"""The half-width of a 95% interval, in standard errors."""

UNDETERMINED = "undetermined"
"""The code of the failure that names parameters which the data do not determine."""

_MAX_NEWTON_STEPS = 10
_MAX_HESSIANS = 3
_NEARBY = 1e-3  # In standard errors: how far a Hessian may be carried from where it was taken.


@dataclass(frozen=True)
class Runaway:
    """A parameter along which the objective does not rise.

    Attributes:
        sides: 1 if it can grow freely, and -1 if it can fall freely.
        is_bounded: Whether it is level on one side only, which a bound closes.
    """

    position: int
    sides: tuple[int, ...]
    is_bounded: bool


@dataclass(frozen=True, eq=False)
class Estimate:
    """The result of a fit, good or bad.

    Attributes:
        failures: Why it has not converged; empty if it has.
        positive_definite: None if no Hessian was worked out.
        free: The parameters that `covariance` covers: those estimated and not on a bound.
        laplace: What integrating over random effects adds to the objective, if there are any.
        runaways: Empty unless `with_runaways` has looked for them.
        output_biases: Under Laplace, each output's mean over the random effects, less its estimate.
    """

    point: Point
    iterations: int
    max_gradient: float
    failures: list[str]
    positive_definite: bool | None = None
    free: Integers | None = None
    covariance: Floats | None = None
    output_errors: Floats | None = None
    laplace: float | None = None
    runaways: tuple[Runaway, ...] = ()
    output_biases: Floats | None = None


def estimate(
    problem: Problem,
    *,
    tolerance: float = 1e-4,
    max_iterations: int = 2000,
    optimizer: Optimizer = bfgs,
    method: HessianMethod | None = "differences",
    progress: Progress = lambda _: None,
    stopwatch: Stopwatch | None = None,
) -> Estimate:
    """Minimise the objective and, unless `method` is None, work out standard errors."""
    settings = (tolerance, max_iterations, optimizer, method, progress, stopwatch or Stopwatch())
    first, groups = _estimate(problem, *settings)
    for restart in restarts(
        problem, first.point, groups if first.max_gradient <= tolerance else []
    ):
        again, _ = _estimate(restart, *settings)
        steepest = again.point.max_gradient(problem, problem.estimated)
        is_no_higher = again.point.value <= first.point.value + tolerance
        if not again.failures and steepest <= tolerance and is_no_higher:
            iterations = first.iterations + again.iterations
            return replace(again, iterations=iterations, max_gradient=steepest)
    return first


def _estimate(
    problem: Problem,
    tolerance: float,
    max_iterations: int,
    optimizer: Optimizer,
    method: HessianMethod | None,
    progress: Progress,
    stopwatch: Stopwatch,
) -> tuple[Estimate, list[list[int]]]:
    """The result of one search, and any groups of parameters that are flat together there."""
    with stopwatch.stage("optimise"):
        search = minimise(problem, tolerance, max_iterations, progress, optimizer)
    point = search.point
    curvature = None
    if not search.failure and method is not None:
        with stopwatch.stage("hessian"):
            sizes = step_sizes(problem, point.x, search.curvature)
            point, curvature = _finish(problem, point, sizes, tolerance, method, progress)

    max_gradient = point.max_gradient(problem, problem.estimated)
    failures = [search.failure] if search.failure else []
    if max_gradient > tolerance:
        worst = np.argmax(np.abs(problem.projected(point.x, point.gradient, problem.estimated)))
        failures.append(
            Message(
                "large_gradient",
                f"the gradient for {problem.names[int(worst)]} is {max_gradient:.2g}, "
                f"above the tolerance of {tolerance:g}",
            )
        )
    if curvature is None:
        return Estimate(point, search.iterations, max_gradient, failures), []
    # Away from an optimum, a direction that curves down says nothing of confounding.
    if (groups := curvature.undetermined()) and max_gradient <= max(tolerance, 1):
        failures.append(_confounding(problem, groups))
    if failures:
        return Estimate(point, search.iterations, max_gradient, failures, not groups), groups
    with stopwatch.stage("standard_errors"):
        root = curvature.covariance_root()
        errors = curvature.output_errors
    return Estimate(
        point, search.iterations, max_gradient, [], True, curvature.free, root @ root.T, errors
    ), []


def _finish(
    problem: Problem,
    point: Point,
    sizes: Floats,
    tolerance: float,
    method: HessianMethod,
    progress: Progress,
) -> tuple[Point, Hessian]:
    """Take the Hessian, and Newton steps with it if the gradient is still too large."""
    for attempt in range(1, _MAX_HESSIANS + 1):
        pushed = problem.projected(point.x, point.gradient, problem.estimated)
        loose = problem.estimated & (~problem.on_bound(point.x) | (np.abs(pushed) > tolerance))
        curvature = hessian(problem, point.x, np.flatnonzero(loose), sizes, method, progress)
        if attempt == _MAX_HESSIANS:
            break
        start = point
        point = _newton(problem, start, curvature)
        travel = (point.x - start.x)[loose]
        same_bounds = (problem.on_bound(point.x) == problem.on_bound(start.x)).all()
        if same_bounds and not travel @ curvature.matrix @ travel > _NEARBY**2:
            break
    return point, curvature.remeasured(problem, point.x, sizes)


def _newton(problem: Problem, point: Point, curvature: Hessian) -> Point:
    """The point after Newton steps with one Hessian, for as long as they shrink the gradient."""
    free = np.isin(np.arange(len(point.x)), curvature.free)
    # The slight ridge lets the other directions settle where one is flat.
    matrix = curvature.matrix + np.diag(1e-7 / curvature.scale**2)
    if not np.isfinite(matrix).all():
        return point
    for _ in range(_MAX_NEWTON_STEPS):
        lower = (problem.lower - point.x)[free]
        upper = (problem.upper - point.x)[free]
        try:
            step = box_step(matrix, point.gradient[free], lower, upper)
        except np.linalg.LinAlgError:
            break
        new = Point.at(problem, moved(problem, point.x, free, step))
        flatter = new.max_gradient(problem, problem.estimated) < point.max_gradient(
            problem, problem.estimated
        )
        higher = new.value > point.value + max(1e-8, problem.noise(point.value))
        if fault(problem, new, free) or not flatter or higher:
            break
        point = new
    return point


def _confounding(problem: Problem, groups: list[list[int]]) -> Message:
    """The failure that names the groups of parameters that the data do not determine."""
    names = [[problem.names[i] for i in group] for group in groups]
    parts = [f"{listing(group)} are confounded" for group in names if len(group) > 1]
    if alone := [group[0] for group in names if len(group) == 1]:
        parts.append(f"the data do not determine {listing(alone)}")
    return Message(
        UNDETERMINED,
        f"the Hessian is not positive definite: {'; '.join(parts[:6])}.",
        "Fix one parameter of each such set, or give it a prior",
    )
