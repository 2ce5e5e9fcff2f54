"""Integrate over random effects u by Laplace's method, and estimate the other parameters.

    marginal(x) = objective(x, u) + ln det(H) / 2,    at the u that minimises the objective

H is the Hessian by u. The gradient of ln det(H) needs third derivatives, but only along the columns
r of a root of H's inverse: it is the sum of the second differences of the gradient along each r.
So the whole gradient costs four gradients for each random effect, and nothing more is compiled.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ispm.errors import Message
from ispm.inference.estimate import UNDETERMINED, Estimate, estimate
from ispm.inference.hessian import Hessian, step_sizes
from ispm.inference.optimise import Point, Progress, minimise
from ispm.inference.problem import Problem
from ispm.inference.runaway import with_runaways
from ispm.numerics.arrays import Flags, Floats

_STEP = 3e-3  # In conditional standard deviations.
_INNER_TOLERANCE = 1e-6
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Mode:
    """The random effects at their mode, given the other parameters.

    Attributes:
        root: R, where R R' is their covariance given the others.
        drift: How each (row) changes with each parameter (column), to stay at the mode.
    """

    point: Point
    hessian: Hessian
    root: Floats
    drift: Floats

    @property
    def half_log_determinant(self) -> float:
        """ln det(H) / 2, which Laplace's approximation adds to the objective."""
        return -float(np.linalg.slogdet(self.root)[1])

    @staticmethod
    def at(problem: Problem, point: Point, random: Flags, rough_root: Floats) -> "Mode | None":
        """The mode at a point, or None if it is no minimum. Differences follow a rough root."""
        steps = _steps(random, rough_root)
        probed = problem.probes([point.x + sign * step for step in steps for sign in (1, -1)])
        changes = np.array([next(probed) - next(probed) for _ in steps]) / (2 * _STEP)
        if not np.isfinite(changes[:, : len(random)]).all():
            return None
        slopes = np.linalg.solve(rough_root.T, changes).astype(float)
        by_all = slopes[:, : len(random)]
        free = np.flatnonzero(random)
        matrix = (by_all[:, free] + by_all[:, free].T) / 2
        hessian = Hessian(free, matrix, slopes[:, len(random) :])
        if hessian.undetermined():
            return None
        root = hessian.covariance_root()
        return Mode(point, hessian, root, -root @ (root.T @ by_all) * ~random)


def _steps(random: Flags, root: Floats) -> Floats:
    """A step in all the parameters (row) along each column of a root."""
    steps = np.zeros((root.shape[1], len(random)))
    steps[:, random] = _STEP * root.T
    return steps


def first_mode(
    problem: Problem, random: Flags, is_sd: Flags, progress: Progress, **options: Any
) -> Mode | Estimate:
    """The mode of a penalised fit with the random effects' sds fixed, or that fit if it fails."""
    conditional = replace(problem, phase=np.where(is_sd, 0, problem.phase))
    search = minimise(
        conditional, options["tolerance"], options["max_iterations"], progress, options["optimizer"]
    )
    point = search.point
    failure = search.failure
    if not failure:
        sizes = step_sizes(problem, point.x, search.curvature)[random]
        if mode := Mode.at(problem, point, random, np.diag(sizes / _STEP)):
            return mode
        failure = Message(
            UNDETERMINED, "the random effects are not determined.", "Give each a prior or a penalty"
        )
    return Estimate(
        point, search.iterations, point.max_gradient(problem, conditional.estimated), [failure]
    )


class _Marginal:
    """The marginal objective. It keeps the last mode, from which to search for the next."""

    def __init__(self, problem: Problem, random: Flags, mode: Mode) -> None:
        self.joint = problem
        self.random = random
        self.mode = mode

    def predicted(self, x: Floats) -> Floats:
        """All the parameters, with the random effects near their mode."""
        whole = x.copy()
        last = self.mode.point.x
        whole[self.random] = last[self.random] + self.mode.drift @ (x - last)
        return whole

    def solve(self, x: Floats) -> Mode | None:
        """The mode of the random effects given the other parameters, or None if none is found."""
        curvature = np.full((len(x), len(x)), np.nan)
        curvature[np.ix_(self.random, self.random)] = self.mode.hessian.matrix
        inner = replace(
            self.joint,
            start=self.predicted(x),
            phase=self.random.astype(np.int64),
            curvature=curvature,
        )
        # This is part of the objective, so it is the same whichever optimiser searches outside it.
        search = minimise(inner, _INNER_TOLERANCE, 500, lambda _: None)
        if search.failure or search.point.max_gradient(inner, self.random) > 100 * _INNER_TOLERANCE:
            return None
        mode = Mode.at(self.joint, search.point, self.random, self.mode.root)
        if mode and np.linalg.cond(np.linalg.solve(self.mode.root, mode.root)) > 3:
            mode = Mode.at(self.joint, search.point, self.random, mode.root)
        self.mode = mode or self.mode
        return mode

    def value_and_gradient(self, x: Floats) -> tuple[float, Floats]:
        if (mode := self.solve(x)) is None:
            return np.nan, np.full(len(x), np.nan)
        centre = mode.point
        steps = _steps(self.random, mode.root)
        probed = self.joint.probes([centre.x + sign * step for step in steps for sign in (1, -1)])
        bend = sum(result[: len(x)] - centre.gradient for result in probed) / (2 * _STEP**2)
        whole = centre.gradient + bend
        gradient = (whole + whole[self.random] @ mode.drift) * ~self.random
        return centre.value + mode.half_log_determinant, gradient

    def probes(self, points: Sequence[Floats]) -> Iterator[Floats]:
        for x in points:
            gradient = self.value_and_gradient(x)[1]
            yield np.append(gradient, next(self.joint.probes([self.mode.point.x]))[len(x) :])

    def information(self, points: Sequence[Floats], steps: Floats) -> Floats:
        return self.joint.information([*map(self.predicted, points)], steps)

    def problem(self) -> Problem:
        """The problem of minimising the marginal objective over the other parameters."""
        return replace(
            self.joint,
            start=self.mode.point.x,
            phase=(self.joint.estimated & ~self.random).astype(np.int64),
            value_and_gradient=self.value_and_gradient,
            information=self.information,
            probes=self.probes,
            curvature=None,
            rounding=_ROUNDING,
        )


def estimate_marginal(problem: Problem, random: Flags, is_sd: Flags, **options: Any) -> Estimate:
    """The estimates that maximise the marginal likelihood.

    It takes the options of `estimate`. Standard errors allow for both kinds of parameter.

    Args:
        is_sd: The parameters that set the standard deviations of the random effects.
    """
    with options["stopwatch"].stage("optimise"):
        start = first_mode(problem, random, is_sd, **options)
    if isinstance(start, Estimate):
        return start
    marginal = _Marginal(problem, random, start)
    method = None if options["method"] is None else "differences"
    outer_problem = marginal.problem()
    outer = estimate(outer_problem, **{**options, "method": method})
    mode = marginal.solve(outer.point.x) or marginal.mode
    outer = with_runaways(outer_problem, outer)  # Only now, since its probes move the mode.
    result = replace(outer, point=mode.point, laplace=mode.half_log_determinant)
    if outer.covariance is None or outer.free is None or outer.output_errors is None:
        return result
    free = np.union1d(outer.free, mode.hessian.free)
    slopes = np.eye(len(random))[:, outer.free]
    slopes[random] = mode.drift[:, outer.free]
    covariance = slopes @ outer.covariance @ slopes.T
    covariance[np.ix_(random, random)] += mode.root @ mode.root.T
    errors = np.hypot(outer.output_errors, mode.hessian.output_errors())
    return replace(
        result, free=free, covariance=covariance[np.ix_(free, free)], output_errors=errors
    )
