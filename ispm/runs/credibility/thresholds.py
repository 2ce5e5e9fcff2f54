"""Thresholds for standardised residuals that allow for the number of tests made."""

import numpy as np
from scipy.special import chdtr, chdtrc, ndtri

from ispm.numerics.arrays import Floats

LEVEL = 0.005
"""The chance that one kind of check warns of a correct model. There are about ten kinds."""

WIDE = 1.5
"""The SDNR above which a reviewer would have data reweighted."""

NARROW = 1 / 3

_MAD_TO_SD = 1.4826


def critical_z(tests: int) -> float:
    """The size that the largest of so many standard normal values seldom passes."""
    return float(-ndtri(LEVEL / (2 * max(tests, 1))))


def robust_sd(values: Floats) -> float:
    """The standard deviation that the median absolute deviation implies."""
    return float(_MAD_TO_SD * np.median(np.abs(values - np.median(values))))


def root_mean_square(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))


def is_too_wide(z: Floats, tests: int) -> bool:
    """Whether residuals scatter more than stated, by an amount that matters and beyond chance."""
    return root_mean_square(z) > WIDE and bool(chdtrc(len(z), np.sum(z**2)) < LEVEL / tests)


def is_too_narrow(z: Floats, tests: int) -> bool:
    """Whether residuals scatter far less than stated. A fit may use up half of their freedom."""
    return root_mean_square(z) < NARROW and bool(chdtr(len(z) / 2, float(z @ z)) < LEVEL / tests)
