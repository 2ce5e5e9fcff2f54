"""A first transport map, from the second and third derivatives of a posterior at its mode."""

from collections.abc import Iterator

import numpy as np
import scipy.special

from ispm.inference.problem import Problem
from ispm.inference.transport import WARP_CURVATURE, Transport
from ispm.inference.unbounded import Box
from ispm.numerics.arrays import Flags, Floats

_NEAR = 3.5  # In sds: a parameter this near a bound has a far from normal y.
_CURVED = 0.1  # The curvature, over an sd, at which a bound's transform would bend the ridge.
_BOUND_WARP = 0.6  # It takes the skew out of the y of a normal that is cut off near its mode.
_STEP = 3e-3
_PROBES = 24
_WARP_SHARE = 0.5  # A whole warp would skew the priors as much as it straightens the ridge.
_MOST_WARP = 0.3
_COUNTS = (4, 8, 16, 32, 64)
_MOST_ENTRIES = 2.5e6  # Of the bends, which every gradient of the sampler reads twice.
_SLIGHT = 0.1  # The sum of squares of a bend that is not worth straightening.


def gradients(problem: Problem, points: Floats) -> Floats:
    """The gradient at each row."""
    return np.array([found[: points.shape[1]] for found in problem.probes(list(points))])


def whitening(box: Box, mode: Floats, covariance: Floats, is_spread: Flags) -> Transport:
    """The linear map of the normal approximation, with its stiffest direction first.

    Args:
        is_spread: The sds of random effects. They come last, with the parameters near a bound.
    """
    sd = np.sqrt(np.diag(covariance))
    share = np.where(box.is_between, scipy.special.expit(mode), 0.0)
    is_near = _NEAR * sd * np.maximum(share, 1 - share) > 1
    is_curved = sd * abs(1 - 2 * share) > _CURVED
    is_last = ((box.span != 0) & (is_near | is_curved)) | is_spread
    order = np.argsort(is_last, kind="stable")
    size, first = len(sd), int((~is_last).sum())
    correlation = (covariance / np.outer(sd, sd))[np.ix_(order, order)]
    precision = np.linalg.inv(correlation)
    values, vectors = np.linalg.eigh(precision[:first, :first])
    root, mix = np.eye(size), np.eye(size)
    root[:first, :first] = (vectors / np.sqrt(values))[:, ::-1]
    root[:first, first:] = -np.linalg.solve(precision[:first, :first], precision[:first, first:])
    mix[first:, first:] = np.linalg.cholesky(correlation[first:, first:])
    zeros = np.zeros(size)
    return Transport(
        order,
        mode[order],
        sd[order],
        is_last[order],
        share[order],
        root,
        np.asarray(np.linalg.inv(root), float),
        power=zeros,
        warp=zeros,
        bend=np.zeros((0, size, size)),
        taper=np.zeros((0, size)),
        spread=np.zeros((size, size)),
        shift=zeros,
        mix=mix,
    )


def warped(problem: Problem, box: Box, linear: Transport, random: np.random.Generator) -> Transport:
    """The map with each parameter on a scale of its own, on which the ridge is less curved.

    The warps take as much as they can out of the third derivatives, by least squares. Where
    catches tie recruits together, that moves their log deviations towards the recruits themselves.
    """
    is_near = linear.is_last & (box.span != 0)[linear.order]
    start = linear._replace(power=1.0 * is_near)
    free = ~linear.is_last
    size = len(free)
    probes = random.standard_normal((_PROBES, size)) * free
    found = _by_z(problem, start, _STEP * np.vstack([np.zeros(size), probes, -probes]))
    thirds = (found[1 : _PROBES + 1] + found[_PROBES + 1 :] - 2 * found[0]) / _STEP**2
    normal, right = np.eye(size), np.zeros(size)
    for z, third in zip(probes, np.nan_to_num(thirds), strict=True):
        u, pull = linear.root @ z, linear.inverse_root.T @ z
        design = (linear.inverse_root * u**2 + 2 * linear.root.T * u * pull) * np.outer(free, free)
        normal += design.T @ design
        right += design.T @ third
    warp = _WARP_SHARE * np.linalg.solve(normal, right) / WARP_CURVATURE
    at_bound = np.minimum(linear.sd, _BOUND_WARP) * (1 - 2 * linear.share)
    return start._replace(warp=np.where(is_near, at_bound, warp.clip(-_MOST_WARP, _MOST_WARP)))


def straightened(problem: Problem, start: Transport) -> Iterator[list[Transport]]:
    """Maps that straighten more and more of the stiffest directions, while those are curved.

    Each number of directions gives two maps: one of constant widths, and one that lets them vary.
    """
    size, free = len(start.sd), int((~start.is_last).sum())
    steps = _STEP * np.eye(size)
    found = _by_z(problem, start, np.vstack([np.zeros(size), steps]))
    slope, changes = found[0], found[1:] - found[0]
    thirds: list[Floats] = []
    for count in _COUNTS:
        if not free or (thirds and (count > 0.6 * free or count * size**2 > _MOST_ENTRIES)):
            return
        known = len(thirds)
        for k in range(known, min(count, free)):
            both = _by_z(problem, start, steps[k] + steps[k:]) - slope
            third = np.nan_to_num((both - changes[k] - changes[k:])[:, k:] / _STEP**2)
            thirds.append(np.pad((third + third.T) / 2, (k, 0)))
        bend = np.array(thirds)
        after = start._replace(bend=bend).dependence()[: len(bend)]
        level = start._replace(
            bend=bend * after[:, :, None] * after[:, None, :],
            taper=np.zeros(after.shape),
            shift=-slope * ~start.is_last,
        )
        spread = np.zeros((size, size))
        spread[: len(bend)] = np.einsum("kkj->kj", bend[:, : len(bend)]) * after / 2
        # Where the ridge is wider it holds more of the posterior, which moves the centre.
        yield [level, level._replace(spread=spread, shift=level.shift - spread.sum(axis=0))]
        if np.median((bend[known:] ** 2).sum(axis=(1, 2))) < _SLIGHT:
            return


def _by_z(problem: Problem, start: Transport, z: Floats) -> Floats:
    """The gradient by z of minus the log density, at each of some rows of z near 0."""
    # With this warp, a last parameter's a and z agree to second order.
    curvature = start.power * start.sd * (1 - 2 * start.share)
    plain = start._replace(
        mix=np.eye(len(start.sd)),
        warp=np.where(start.is_last, curvature / WARP_CURVATURE, start.warp),
    )
    y = plain.forward(z)[0]
    return np.asarray(plain.backward(y, gradients(problem, y))[1])
