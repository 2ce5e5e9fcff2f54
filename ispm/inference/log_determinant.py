"""The term that Laplace's approximation adds to the objective, and the search that allows for it.

The term, L(x) = ln det(H) / 2, costs three gradients for each random effect, but it is nearly
linear. Each round of the search is therefore an ordinary fit with a quadratic model in L's place,
after which L is measured once.
"""

from dataclasses import replace

import numpy as np

from ispm.errors import Message
from ispm.inference.modes import Mode, find_mode, inverse_root
from ispm.inference.optimise import (
    Point,
    Progress,
    Search,
    approximate_hessian,
    bfgs,
    iteration_text,
    limit_text,
)
from ispm.inference.problem import Problem
from ispm.inference.quadratic import Quadratic, symmetric_matrix
from ispm.numerics.arrays import Flags, Floats

# These four are in standard errors.
_SETTLED = 2e-4
_NOISY = 5e-3  # Within this, a round that comes no nearer has met the noise of the differences.
_HESSIAN_STEP = 2e-3
_NEAR = 0.05

_ABRUPT = 5.0  # Times the objective's curvature. L's slope changes faster only at a kink.
_SLACK = 1e-4  # The error in L, by which a round may seem to raise the objective.
_LEAST_REACH = 1e-6
_MAX_ROUNDS = 100

_NO_MODE = Message(
    "large_gradient",
    "Laplace's approximation breaks down next to the last estimates, as it does where the random "
    "effects lose their mode or the objective has a kink.",
    "Give the other parameters priors or bounds, or fit without random = true and use mcmc",
)


class LogDeterminant:
    """L, as a quadratic model about the mode at which it was last measured.

    Args:
        curvature: Roughly, the objective's Hessian, by which steps are judged.
        is_sd: The parameters that set the standard deviations of the random effects.

    Attributes:
        settled: The distance, in standard errors, of a round that ends the search.
    """

    def __init__(self, joint: Problem, mode: Mode, curvature: Floats, is_sd: Flags) -> None:
        self.joint = joint
        self.mode = mode
        self.is_sd = is_sd
        self.settled = _SETTLED
        self.random = np.isin(np.arange(len(is_sd)), mode.hessian.free)
        self.others = joint.estimated & ~self.random
        across = curvature[np.ix_(self.random, self.others)]
        within = curvature[np.ix_(self.random, self.random)]
        self.metric = np.zeros_like(curvature)  # The Hessian by x, as u follows it.
        block = np.ix_(self.others, self.others)
        self.metric[block] = curvature[block] - across.T @ np.linalg.solve(within, across)
        self.model = Quadratic(mode.point.x, *self._measured(mode), np.zeros_like(curvature))

    @staticmethod
    def near(joint: Problem, random: Flags, is_sd: Flags) -> "LogDeterminant | None":
        """L about a problem's start; None if the random effects have no mode there."""
        curvature = approximate_hessian(joint, joint.start, joint.estimated, joint.curvature)
        root = inverse_root(curvature[np.ix_(random, random)])
        mode = find_mode(joint, joint.start, random, root)
        if mode is None:
            return None
        return LogDeterminant(replace(joint, curvature=curvature), mode, curvature, is_sd)

    def _measured(self, mode: Mode) -> tuple[float, Floats]:
        return mode.half_log_determinant, np.where(self.others, mode.slope, 0.0)

    def at(self, x: Floats) -> tuple[float, Floats]:
        """The value and gradient of the present model."""
        return self.model.at(x)

    def mode_near(self, start: Floats) -> Mode | None:
        """The mode for the other parameters in `start`, searched for from there."""
        return find_mode(self.joint, start, self.random, self.mode.root)

    def marginal(self, x: Floats) -> tuple[float, Floats]:
        """The marginal objective itself, and its gradient; NaN where there is no mode."""
        if (mode := self.mode_near(self.mode.predicted(x))) is None:
            return np.nan, np.full(len(x), np.nan)
        value, slope = self._measured(mode)
        return mode.point.value + value, mode.point.gradient + slope

    def minimise(
        self,
        problem: Problem,
        active: Flags,
        start: Search,
        tolerance: float,
        max_iterations: int,
        progress: Progress,
    ) -> Search:
        """An `Optimizer`, for a problem that has `at` as a term. It keeps the model up to date."""
        last = replace(start, matrix=problem.curvature)
        scale = np.where(self.is_sd, 1.0, problem.magnitude(start.point.x))
        reach = 1.0  # Of the trust region, in those scales.
        distance = np.inf
        limit = min(max_iterations, _MAX_ROUNDS)
        for count in range(1, limit + 1):
            old = Point.at(problem, last.point.x)
            steepest = old.max_gradient(problem, active)
            progress(f"Laplace, {iteration_text(count, old.value, steepest)}")
            room = np.where(self.random, np.inf, reach * scale)
            region = replace(
                problem,
                lower=np.maximum(problem.lower, old.x - room),
                upper=np.minimum(problem.upper, old.x + room),
                curvature=last.matrix,
            )
            afresh = replace(last, point=old, iterations=0)
            search = bfgs(region, active, afresh, tolerance, max_iterations, lambda _: None)
            search = replace(search, iterations=start.iterations + count)
            before, distance = distance, self._distance(problem, search.point.x)
            within, overall = (search.point.max_gradient(x, active) for x in (region, problem))
            if overall <= within and (distance < self.settled or before <= distance < _NOISY):
                return search
            travel = np.max(np.abs(search.point.x - old.x) / scale, where=self.others, initial=0.0)
            mode = self.mode_near(search.point.x)
            if mode and overall <= within and self._is_across_kink(problem, mode):
                return search
            if mode and self._learn(old, search.point, mode):
                last = replace(search, failure="")
                reach = max(reach, min(2 * travel, 1.0))
            else:
                reach, distance = travel / 4, np.inf
            if reach < _LEAST_REACH:
                return replace(last, point=Point.at(problem, old.x), failure=_NO_MODE)
        return replace(last, point=Point.at(problem, last.point.x), failure=limit_text(limit))

    def _distance(self, problem: Problem, x: Floats) -> float:
        """How far a round has gone, in standard errors.

        What the model's matrix holds it back by counts too, in case that matrix is wrong.
        """
        step = x - self.model.centre
        return max(self._lengths(problem, x, self.model.matrix @ step))

    def _lengths(self, problem: Problem, x: Floats, slope: Floats) -> tuple[float, float]:
        """In standard errors: the step from the centre to `x`, and the one that a slope causes."""
        step = x - self.model.centre
        free = self.others & ~problem.on_bound(x)
        spread = slope[free] @ np.linalg.solve(self.metric[np.ix_(free, free)], slope[free])
        return float(np.sqrt(abs(step @ self.metric @ step))), float(np.sqrt(abs(spread)))

    def _is_across_kink(self, problem: Problem, mode: Mode) -> bool:
        """Whether L's slope has jumped within a short step.

        The slopes on both sides may then point to the kink, where no difference can be trusted. So
        the model of one side stands.
        """
        x = mode.point.x
        step, jump = self._lengths(problem, x, mode.slope - self.model.slope)
        return step < _NEAR and jump > max(_ABRUPT * step, _NOISY)

    def _learn(self, old: Point, new: Point, mode: Mode) -> bool:
        """Update the model with the mode at the end of a round. False if it must be taken back."""
        value, slope = self._measured(mode)
        expected, expected_slope = self.at(new.x)
        # H jumps where the objective has a kink, so the change in L is judged by its slope too.
        by_slope = float((slope - expected_slope) @ (new.x - self.model.centre)) / 2
        is_lower = new.value - old.value + min(value - expected, by_slope) <= _SLACK
        model = self.model.moved_to(mode.point.x, value, slope, self.metric)
        if is_lower:
            self.mode, self.model = mode, model
        else:
            self.model = replace(self.model, matrix=model.matrix)
        return is_lower

    def measure_hessian(self, tolerance: float, progress: Progress) -> str:
        """Give the model L's own Hessian, by differences of its slope, or return why not.

        Args:
            tolerance: The curvature that may be left out, as a share of the objective's.
        """
        joint, centre = self.joint, self.model.centre
        free = self.others & ~joint.on_bound(centre)
        root = inverse_root(self.metric[np.ix_(free, free)])
        whitening = np.linalg.inv(root).astype(float)
        count = 0

        def difference(step: Floats, size: float) -> Floats:
            size = _within_bounds(joint, centre, step, size)
            mode = self.mode_near(self.mode.predicted(centre + size * step))
            slope = np.full_like(centre, np.nan) if mode is None else mode.slope
            return np.asarray((slope - self.model.slope)[free] @ root / size)

        def times(direction: Floats) -> Floats:
            nonlocal count
            count += 1
            progress(f"Laplace, Hessian: column {count} of at most {free.sum()}")
            step = np.zeros_like(centre)
            step[free] = root @ direction
            forward = difference(step, _HESSIAN_STEP)
            if np.linalg.norm(forward) < _ABRUPT:
                return forward
            if np.linalg.norm(backward := difference(step, -_HESSIAN_STEP)) < _ABRUPT:
                return backward
            # So great a curvature is real only if it holds over a longer step.
            is_real = (
                np.linalg.norm(difference(step, _NEAR) - forward) < np.linalg.norm(forward) / 2
            )
            return forward if is_real else np.full_like(forward, np.nan)

        whitened = symmetric_matrix(times, whitening.T[self.is_sd[free]], tolerance)
        if np.isnan(whitened).any():
            return _NO_MODE
        matrix = np.zeros_like(self.metric)
        matrix[np.ix_(free, free)] = whitening.T @ whitened @ whitening
        self.model = replace(self.model, matrix=matrix)
        return ""


def _within_bounds(problem: Problem, x: Floats, step: Floats, size: float) -> float:
    """A multiple of a step, reversed or shortened if it would pass a bound."""
    while not ((x + size * step >= problem.lower) & (x + size * step <= problem.upper)).all():
        size = -size if size > 0 else -size / 2
    return size
