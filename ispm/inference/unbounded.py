"""Map a box onto all the numbers, so that a sampler never meets a bound."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.special

from ispm.inference.estimate import estimate
from ispm.inference.optimise import Progress
from ispm.inference.problem import Problem
from ispm.numerics.arrays import Flags, Floats, Integers, Values, namespace, special
from ispm.numerics.information import information

_INSIDE = 1e-3  # How far within a bound the search for the mode begins, relatively.


class Box(NamedTuple):
    """The transform from unbounded values y to parameters within their bounds.

    y becomes `lower + width * inv_logit(y)`, `lower + exp(y)`, `upper - exp(y)`, or stays.

    Attributes:
        point: All the parameters, of which those at `free` are mapped.
        anchor: The lower bound, or else the upper, or else 0.
        span: The width between two bounds, 1 above one, -1 below one, or else 0.
    """

    point: Floats
    free: Integers
    anchor: Floats
    span: Floats
    is_between: Flags

    @staticmethod
    def of(problem: Problem) -> "Box":
        """The transform of a problem's estimated parameters."""
        free = np.flatnonzero(problem.estimated)
        lower = problem.lower[free]
        upper = problem.upper[free]
        above = np.isfinite(lower)
        below = np.isfinite(upper)
        anchor = np.where(above, lower, np.where(below, upper, 0.0))
        span = np.where(above & below, upper - lower, 1.0 * above - below)
        return Box(problem.start, free, anchor, span, above & below)

    def parameters(self, y: Values) -> Values:
        """All the parameters, given y."""
        xp = namespace(y, self.point)
        part = xp.where(self.is_between, special(y).expit(y), xp.exp(self._of_one_bound(y)))
        mapped = xp.where(self.span == 0, y, self.anchor + self.span * part)
        if xp is np:
            x = self.point.copy()
            x[self.free] = mapped
            return x
        return xp.asarray(self.point).at[self.free].set(mapped)

    def log_slopes(self, y: Values) -> Values:
        """ln |dx/dy|, the log Jacobian of each parameter's transform."""
        xp = namespace(y, self.point)
        width = xp.where(self.is_between, self.span, 1.0)
        logistic = xp.log(width) - xp.logaddexp(0.0, y) - xp.logaddexp(0.0, -y)
        return xp.where(self.is_between, logistic, self._of_one_bound(y))

    def _of_one_bound(self, y: Values) -> Values:
        return namespace(y, self.point).where(self.is_between | (self.span == 0), 0.0, y)

    def start(self) -> Floats:
        """The y of the point, moved just within any bound that it is on."""
        x = self.point[self.free]
        part = np.maximum((x - self.anchor) / np.where(self.span == 0, 1.0, self.span), _INSIDE)
        logit = scipy.special.logit(np.minimum(part, 1 - _INSIDE))
        return np.where(self.span == 0, x, np.where(self.is_between, logit, np.log(part)))


def unbounded(
    problem: Problem, box: Box, jacobian: Callable[[Floats], tuple[float, Floats]]
) -> Problem:
    """The objective less a log Jacobian, as a function of y. It compiles nothing of the model's.

    Args:
        jacobian: Its value and gradient, given y.
    """

    def by_y(y: Floats, gradient: Floats) -> Floats:
        slopes = np.exp(box.log_slopes(y)) * np.where(box.span < 0, -1.0, 1.0)
        return np.asarray(gradient[box.free] * slopes - jacobian(y)[1])

    def value_and_gradient(y: Floats) -> tuple[float, Floats]:
        value, gradient = problem.value_and_gradient(box.parameters(y))
        return value - jacobian(y)[0], by_y(y, gradient)

    def information_by_y(points: Sequence[Floats], steps: Floats) -> Floats:
        # Against a bound, the Jacobian alone gives a curvature of about 1.
        of_jacobian = information(iter(points), 1.0 * (box.span != 0), steps)
        return problem.information([*map(box.parameters, points)], steps) + of_jacobian

    def probes(points: Sequence[Floats]) -> Iterator[Floats]:
        return map(by_y, points, problem.probes([*map(box.parameters, points)]))

    everywhere = np.full(len(box.free), np.inf)
    return replace(
        problem,
        names=[problem.names[i] for i in box.free],
        start=box.start(),
        lower=-everywhere,
        upper=everywhere,
        phase=np.ones(len(box.free), np.int64),
        value_and_gradient=value_and_gradient,
        information=information_by_y,
        probes=probes,
        curvature=None,
    )


def mode_and_covariance(
    problem: Problem, fixed_sd: Floats, progress: Progress
) -> tuple[Floats, Floats] | str:
    """The mode, and the covariance there; or why there is none.

    Args:
        fixed_sd: For parameters to fix in the search, the sd to give them; otherwise 0.
    """
    fitted = estimate(
        replace(problem, phase=(fixed_sd == 0).astype(np.int64)), tolerance=1e-2, progress=progress
    )
    if fitted.covariance is None or fitted.free is None:
        return "; ".join(fitted.failures)
    covariance = np.diag(fixed_sd**2)
    covariance[np.ix_(fitted.free, fitted.free)] = fitted.covariance
    return fitted.point.x, covariance
