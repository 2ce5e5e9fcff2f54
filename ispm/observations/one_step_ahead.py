"""Quantile residuals of a sample's bins, each given the bins before it."""

import numpy as np
from scipy.special import bdtr, betaln, gammaln, ndtri

from ispm.numerics.arrays import Floats, Integers

FURTHEST = 8.0  # A tail probability any smaller is lost to rounding.


def whole_counts(shares: Floats, sample_size: Floats, random: np.random.Generator) -> Integers:
    """Animals in each bin, which add up to the rounded sample size.

    Counts that are whole already are kept; the others are rounded up or down without bias.
    """
    size = np.maximum(np.round(sample_size), 1.0)
    running = np.round(np.cumsum(shares, axis=1) * size, 6)
    shift = random.uniform(size=size.shape)
    return np.diff(np.floor(running + shift), axis=1, prepend=0).astype(np.int64)


def one_step_ahead(
    counts: Integers, expected: Floats, random: np.random.Generator, *, is_dirichlet: bool = False
) -> Floats:
    """Given the earlier bins, a count is binomial, or beta-binomial under a Dirichlet.

    A bin whose count is certain, as the last one's is, has no residual.

    Args:
        expected: The proportions, or the Dirichlet's concentrations.
    """
    left = np.cumsum(counts[:, ::-1], axis=1)[:, ::-1]
    rest = np.cumsum(expected[:, ::-1], axis=1)[:, ::-1]
    later = np.pad(rest[:, 1:], [(0, 0), (0, 1)])
    residuals = np.full(counts.shape, np.nan)
    residuals[(expected == 0) & (counts > 0)] = FURTHEST
    uncertain = (left > 0) & (expected > 0) & (later > 0)
    x = counts[uncertain]
    n = left[uncertain]
    if is_dirichlet:
        below, upto = _beta_binomial(x, n, expected[uncertain], later[uncertain])
    else:
        share = expected[uncertain] / rest[uncertain]
        upto = np.asarray(bdtr(x, n, share), float)
        below = np.where(x > 0, bdtr(np.maximum(x - 1, 0), n, share), 0.0)
    chance = below + random.uniform(size=counts.shape)[uncertain] * (upto - below)
    residuals[uncertain] = np.clip(ndtri(np.clip(chance, 0, 1)), -FURTHEST, FURTHEST)
    return residuals


def _beta_binomial(x: Integers, n: Integers, a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """P(X < x) and P(X <= x). SciPy's own adds up each case in a Python loop."""
    owner = np.repeat(np.arange(len(x)), x + 1)
    last = np.cumsum(x + 1) - 1
    k = np.arange(len(owner)) - (last - x)[owner]
    n = n[owner]
    a = a[owner]
    b = b[owner]
    ways = gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)
    mass = np.exp(ways + betaln(k + a, n - k + b) - betaln(a, b))
    upto = np.asarray(np.bincount(owner, mass, len(x)), float)
    return upto - mass[last], upto
