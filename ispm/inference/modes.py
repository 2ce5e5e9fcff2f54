"""The mode of the random effects u given the other parameters, and the derivatives there.

H is the Hessian by u. The gradient of ln det(H) needs third derivatives, but only along the columns
r of a root of H's inverse: it is the sum of the second differences of the gradient along each r.
So it needs only gradients, and nothing more is compiled.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ispm.errors import Message
from ispm.inference.estimate import UNDETERMINED, Estimate
from ispm.inference.hessian import Hessian
from ispm.inference.optimise import Point, Progress, Search, minimise
from ispm.inference.problem import Problem
from ispm.numerics.arrays import Flags, Floats, Integers

STEP = 2e-3
"""The step of central differences, in conditional standard deviations."""

_FORWARD_STEP = 1e-6
_INNER_TOLERANCE = 1e-6
_OFF_THE_MODE = 1e-4  # In conditional standard deviations.


@dataclass(frozen=True, eq=False)
class Mode:
    """The random effects at their mode, given the other parameters.

    Attributes:
        root: R, where R R' is their covariance given the others.
        drift: How each (row) changes with each parameter (column), to stay at the mode.
        bend: Half the summed second derivatives of the gradient and the outputs, along the
            columns of the root that the differences followed.
    """

    point: Point
    hessian: Hessian
    root: Floats
    drift: Floats
    bend: Floats

    @property
    def half_log_determinant(self) -> float:
        """ln det(H) / 2, which Laplace's approximation adds to the objective."""
        return -float(np.linalg.slogdet(self.root)[1])

    @property
    def slope(self) -> Floats:
        """The gradient of ln det(H) / 2 by the other parameters, as the mode follows them."""
        return following(self.bend[: len(self.point.x)], self.hessian.free, self.drift)

    @property
    def output_biases(self) -> Floats:
        """The mean of each output over the random effects, less its value at their mode.

        This is the epsilon method of Thorson and Kristensen (2016), with its derivative written
        out: the output's own curvature, and the skew of the effects' distribution.
        """
        skew = -self.root @ (self.root.T @ self.bend[self.hessian.free])
        return np.asarray(self.bend[len(self.point.x) :] + skew @ self.hessian.output_slopes)

    def predicted(self, x: Floats) -> Floats:
        """All the parameters, with the random effects near their mode for the others in `x`."""
        whole = x.copy()
        whole[self.hessian.free] = self.point.x[self.hessian.free] + self.drift @ (x - self.point.x)
        return whole

    @staticmethod
    def at(problem: Problem, point: Point, random: Flags, rough_root: Floats) -> "Mode | None":
        """The mode at a point, or None if it is no minimum. Differences follow a rough root."""
        size = len(random)
        changes, bend = differences_along(problem, point.x, random, rough_root)
        if not np.isfinite(changes[:, :size]).all():
            return None
        slopes = np.linalg.solve(rough_root.T, changes).astype(float)
        by_all = slopes[:, :size]
        free = np.flatnonzero(random)
        hessian = Hessian(free, (by_all[:, free] + by_all[:, free].T) / 2, slopes[:, size:])
        if hessian.undetermined():
            return None
        root = inverse_root(hessian.matrix)
        return Mode(point, hessian, root, -root @ (root.T @ by_all) * ~random, bend)


def inverse_root(matrix: Floats) -> Floats:
    """R such that R R' is the inverse.

    It is Cholesky's, which moves smoothly with the matrix. Eigenvectors turn erratically, and the
    errors of differences along them would pass for noise.
    """
    return np.asarray(np.linalg.inv(np.linalg.cholesky(matrix)).T, float)


def following(gradient: Floats, random: Integers, drift: Floats) -> Floats:
    """A gradient by all the parameters as one by the others, with the random effects following."""
    total = gradient + gradient[random] @ drift
    total[random] = 0
    return total


def _steps(random: Flags, root: Floats) -> Floats:
    """A step in all the parameters (row) along each column of a root."""
    steps = np.zeros((root.shape[1], len(random)))
    steps[:, random] = root.T
    return steps


def differences_along(
    problem: Problem, x: Floats, random: Flags, root: Floats
) -> tuple[Floats, Floats]:
    """The probes' derivative along each column of a root, and half their summed second ones."""
    steps = STEP * _steps(random, root)
    probed = problem.probes([x, *(x + sign * step for step in steps for sign in (1, -1))])
    centre = next(probed)
    changes = np.empty((len(steps), len(centre)))
    bend = np.zeros_like(centre)
    with np.errstate(invalid="ignore"):
        for k in range(len(steps)):
            up, down = next(probed) - centre, next(probed) - centre
            changes[k] = up - down
            bend += up + down
    return changes / (2 * STEP), bend / (2 * STEP**2)


def find_mode(problem: Problem, start: Floats, random: Flags, rough_root: Floats) -> Mode | None:
    """The mode given the other parameters in `start`, or None if none is found.

    Its differences follow its own root, as `slope` and `output_biases` need. That costs three
    gradients for each random effect.
    """
    curvature = np.full((len(start), len(start)), np.nan)
    curvature[np.ix_(random, random)] = np.linalg.inv(rough_root @ rough_root.T)
    inner = replace(problem, start=start, phase=random.astype(np.int64), curvature=curvature)
    search = minimise(inner, _INNER_TOLERANCE, 500, lambda _: None)
    if search.failure:
        return None
    point = search.point
    nudged = point.x + _FORWARD_STEP * _steps(random, rough_root)
    free = np.flatnonzero(random)
    centre, *others = (probed[free] for probed in problem.probes([point.x, *nudged]))
    if not np.isfinite(others).all():
        return None
    whitened = (np.array(others) - centre) @ rough_root / _FORWARD_STEP
    try:
        root = rough_root @ inverse_root((whitened + whitened.T) / 2)
    except np.linalg.LinAlgError:
        return None
    if np.linalg.norm(centre @ root) > _OFF_THE_MODE:
        return None
    return Mode.at(problem, point, random, root)


def penalised_search(problem: Problem, is_sd: Flags, progress: Progress, **options: Any) -> Search:
    """Search over all the parameters together, with the random effects' sds fixed."""
    conditional = replace(problem, phase=np.where(is_sd, 0, problem.phase))
    return minimise(
        conditional, options["tolerance"], options["max_iterations"], progress, options["optimizer"]
    )


def without_mode(problem: Problem, search: Search, is_sd: Flags) -> Estimate:
    """The failure of a penalised search, or of the random effects to have a mode at its end."""
    failure = search.failure or Message(
        UNDETERMINED, "the random effects are not determined.", "Give each a prior or a penalty"
    )
    steepest = search.point.max_gradient(problem, problem.estimated & ~is_sd)
    return Estimate(search.point, search.iterations, steepest, [failure])
