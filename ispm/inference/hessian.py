"""The Hessian at the estimates, and whether it is positive definite."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from ispm.inference.differences import changes, columns, forward_columns, unit
from ispm.inference.optimise import Progress
from ispm.inference.problem import ROUNDING, Problem, ResumableProbes
from ispm.numerics.arrays import Floats, Integers

HessianMethod = Literal["differences", "exact"]

# Limits on eigenvalues of the Hessian scaled to a unit diagonal.
_SINGULAR = 1e-8
_WEAK = 1e-5

_FEW = 50  # Parameters, below which central differences cost too little to avoid.
_FORWARD_STEP = 0.02  # Relative to the step of central differences.
_ONE_SIDED_STEP = 0.005  # Likewise, where no entry is averaged with its mirror image.
_FORWARD_ERROR = 1e-3  # The most that forward differences may move any variance, relatively.
_POWER_ITERATIONS = 4
_SLOPE_ERROR = 1e-2  # The most that an output's slopes may be out, relative to its standard error.
_KNOWN = 1e-5  # The CV below which an output's standard error is mostly rounding.


def step_sizes(problem: Problem, x: Floats, curvature: Floats) -> Floats:
    """Steps for differences: at most a thousandth of each conditional standard error."""
    sizes = np.minimum(1e-3 / np.sqrt(np.maximum(curvature, 1e-300)), 1e-4 * problem.magnitude(x))
    sizes = np.maximum(sizes, 1e-12 * np.abs(x))  # Any less would be lost to rounding.
    return sizes * float(np.cbrt(problem.rounding / ROUNDING))


@dataclass(frozen=True, eq=False)
class Hessian:
    """Second derivatives by the parameters at the positions `free`.

    Attributes:
        output_slopes: The derivative of each output (column) by each of those parameters.
    """

    free: Integers
    matrix: Floats
    output_slopes: Floats

    @property
    def scale(self) -> Floats:
        """The factors that scale the matrix to a unit diagonal."""
        diagonal = np.abs(np.diag(self.matrix))
        return 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))

    @cached_property
    def _modes(self) -> tuple[Floats, Floats]:
        """The eigenvalues and eigenvectors of the scaled matrix."""
        values, vectors = np.linalg.eigh(self.matrix * np.outer(self.scale, self.scale))
        return values, vectors

    def undetermined(self) -> list[list[int]]:
        """Groups of parameters that can move together without raising the objective."""
        if not np.isfinite(self.matrix).all():
            return [self.free[~np.isfinite(np.diag(self.matrix))].tolist() or self.free.tolist()]
        values, vectors = self._modes
        flat = vectors[:, values < _SINGULAR]
        # The projector does not depend on how the flat directions happen to be mixed.
        projector = flat @ flat.T
        share = np.diag(projector)
        left = [i for i in np.argsort(-share) if share[i] > 1e-3 * share.max()]
        groups = []
        while left:
            group = [i for i in left if abs(projector[left[0], i]) > 1e-2 * share[left[0]]]
            groups.append(self.free[group].tolist())
            left = [i for i in left if i not in group]
        return groups

    def covariance_root(self) -> Floats:
        """R such that R R' is the covariance."""
        values, vectors = self._modes
        return self.scale[:, None] * vectors / np.sqrt(values)

    @cached_property
    def output_errors(self) -> Floats:
        """The outputs' standard errors by the delta method, without forming their covariance."""
        with np.errstate(invalid="ignore"):
            errors: Floats = np.linalg.norm(self.covariance_root().T @ self.output_slopes, axis=0)
        return errors

    def remeasured(self, problem: Problem, x: Floats, sizes: Floats) -> "Hessian":
        """The Hessian with its weakest directions measured again, directly.

        Along a ridge the curvature is a small difference of large terms, and the errors of
        separate columns could pass for it.
        """
        if not np.isfinite(self.matrix).all():
            return self
        values, vectors = self._modes
        weak = vectors[:, np.abs(values) < _WEAK]
        if not weak.size:
            return self
        directions = self.scale[:, None] * weak
        measured = directions.T @ self._measured_along(directions, problem, x, sizes)
        error = (measured + measured.T) / 2 - directions.T @ self.matrix @ directions
        duals = weak / self.scale[:, None]
        return replace(self, matrix=self.matrix + duals @ error @ duals.T)

    def error(self, problem: Problem, x: Floats, sizes: Floats) -> float:
        """About the most by which any variance is out, relatively, by power iteration."""
        root = self.covariance_root()
        miss = np.random.default_rng(0).normal(size=(len(root), 1))
        for _ in range(_POWER_ITERATIONS):
            if not 0 < (size := np.linalg.norm(miss)) < np.inf:
                break
            along = miss / size
            miss = root.T @ self._measured_along(root @ along, problem, x, sizes) - along
        return float(np.linalg.norm(miss))

    def slope_error(self, problem: Problem, x: Floats, sizes: Floats) -> float:
        """About the most by which any output's slopes are out, relatively, along a random draw."""
        draw = self.covariance_root() @ np.random.default_rng(0).normal(size=(len(self.free), 1))
        measured = self._changes_along(draw, problem, x, sizes)[len(x) :, 0]
        outputs = next(problem.probes([x]))[len(x) :]
        with np.errstate(all="ignore"):
            misses = np.abs(measured - draw[:, 0] @ self.output_slopes)
            relative = misses / (self.output_errors + _KNOWN * np.abs(outputs))
        return float(np.max(relative, where=~np.isnan(relative), initial=0.0))

    def _measured_along(
        self, directions: Floats, problem: Problem, x: Floats, sizes: Floats
    ) -> Floats:
        """The true Hessian times some directions (columns)."""
        return self._changes_along(directions, problem, x, sizes)[self.free]

    def _changes_along(
        self, directions: Floats, problem: Problem, x: Floats, sizes: Floats
    ) -> Floats:
        """The slopes of the gradient and the outputs in some directions, by central differences."""
        lengths = 1 / np.max(np.abs(directions.T) / sizes[self.free], axis=1)
        steps = np.zeros((len(lengths), len(x)))
        steps[:, self.free] = lengths[:, None] * directions.T
        differences = np.array(list(changes(problem.probes, problem, x, steps)))
        return np.asarray(differences.T / lengths)


def hessian(
    problem: Problem,
    x: Floats,
    free: Integers,
    sizes: Floats,
    method: HessianMethod,
    progress: Progress,
) -> Hessian:
    """The Hessian, by differences of the exact gradient or by differentiating it.

    Forward differences are kept if their error is too small to matter; otherwise central ones are
    taken. Their asymmetry measures that error, unless half of the matrix was filled by symmetry.
    """

    def collect(
        differences: Iterable[Floats], years: Integers | None = None
    ) -> tuple[Hessian, Floats]:
        rows = []
        for k, column in enumerate(differences):
            progress(f"Hessian: column {k + 1} of {len(free)}")
            rows.append(column)
        table = np.array(rows) if rows else np.zeros((0, len(next(problem.probes([x])))))
        raw = table[:, free]
        if years is not None:
            raw = np.where(years[None] >= years[:, None], raw, raw.T)
        return Hessian(free, (raw + raw.T) / 2, table[:, len(x) :]), (raw - raw.T) / 2

    if method == "exact":
        exact = list(problem.hessian_times([np.stack([x, unit(len(x), i)]) for i in free]))
        slopes = (column[len(x) :] for column in columns(problem.probes, problem, x, free, sizes))
        return collect(np.concatenate(pair) for pair in zip(exact, slopes, strict=True))[0]
    if len(free) > _FEW and isinstance(problem.probes, ResumableProbes):
        years, probes = problem.probes.near(x)
        for differences, step in ((forward_columns, _ONE_SIDED_STEP), (columns, 1.0)):
            rough = collect(differences(probes, problem, x, free, sizes * step), years[free])[0]
            if (
                not rough.undetermined()
                and rough.error(problem, x, sizes) < _FORWARD_ERROR
                and rough.slope_error(problem, x, sizes) < _SLOPE_ERROR
            ):
                return rough
    elif len(free) > _FEW:
        short = sizes * _FORWARD_STEP
        rough, error = collect(forward_columns(problem.probes, problem, x, free, short))
        if not rough.undetermined():
            root = rough.covariance_root()
            if np.linalg.norm(root.T @ error @ root, 2) < _FORWARD_ERROR:
                return rough
    return collect(columns(problem.probes, problem, x, free, sizes))[0]
