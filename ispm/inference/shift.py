"""Roughly where a penalised fit's estimates would go if some parameters were integrated out."""

from dataclasses import replace

import numpy as np

from ispm.inference.log_determinant import LogDeterminant
from ispm.inference.modes import differences_along, following, inverse_root
from ispm.inference.optimise import approximate_hessian, minimise
from ispm.inference.problem import Problem
from ispm.inference.quadratic import with_term
from ispm.numerics.arrays import Flags, Floats

_DIRECTIONS = 100  # The most along which third derivatives are taken.
_NEAR_ENOUGH = 0.05  # In standard errors.
_TOLERANCE = 1e-2
_MAX_ITERATIONS = 200


def integrated_estimates(problem: Problem, random: Flags) -> Floats | None:
    """The estimates under Laplace's approximation, roughly; None if they are not found.

    Args:
        problem: One that starts at its penalised optimum, with the curvature there if it is known.
    """
    if random.sum() > _DIRECTIONS:
        search = minimise(_tilted(problem, random), _TOLERANCE, _MAX_ITERATIONS, lambda _: None)
    elif term := LogDeterminant.near(problem, random, np.zeros_like(random)):
        term.settled = _NEAR_ENOUGH
        whole = with_term(term.joint, term.at)
        search = minimise(whole, _TOLERANCE, _MAX_ITERATIONS, lambda _: None, term.minimise)
    else:
        return None
    return None if search.failure else search.point.x


def _tilted(problem: Problem, random: Flags) -> Problem:
    """The problem with ln det(H) / 2 added to first order, by its slope along random directions.

    That slope is a sum over any whitened directions, so a sample of them is unbiased.
    """
    x = problem.start
    curvature = approximate_hessian(problem, x, problem.estimated, problem.curvature)
    root = inverse_root(curvature[np.ix_(random, random)])
    sample = np.linalg.qr(np.random.default_rng(0).normal(size=(len(root), _DIRECTIONS)))[0]
    bend = differences_along(problem, x, random, root @ sample)[1][: len(x)]
    drift = -root @ (root.T @ curvature[random])
    slope = following(bend * len(root) / _DIRECTIONS, np.flatnonzero(random), drift)
    slope = np.where(problem.estimated, slope, 0.0)
    tilted = with_term(problem, lambda y: (float(slope @ (y - x)), slope))
    return replace(tilted, curvature=curvature)
