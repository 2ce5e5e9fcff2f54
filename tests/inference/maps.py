"""A transport map in which every part acts."""

import numpy as np

from ispm.inference.straightening import whitening
from ispm.inference.unbounded import Box


def curved_map(size, random, straightened=2):
    """Its first parameter is near one of two bounds, and its third is near its only bound."""
    span = np.zeros(size)
    span[[0, 2]] = 1
    box = Box(np.zeros(size), np.arange(size), np.zeros(size), span, np.arange(size) == 0)
    factor = random.normal(size=(size, 2 * size)) / np.sqrt(4 * size)
    linear = whitening(box, random.normal(size=size), factor @ factor.T, np.zeros(size, bool))
    bend = random.normal(size=(straightened, size, size)) / 4
    after = linear._replace(bend=bend).dependence()
    first = after[:straightened]
    return linear._replace(
        power=0.7 * linear.is_last,
        warp=random.normal(size=size) / 3,
        bend=(bend + bend.swapaxes(1, 2)) * first[:, :, None] * first[:, None, :],
        taper=random.normal(size=first.shape) * first / 8,
        spread=random.normal(size=(size, size)) * after / 4,
        shift=random.normal(size=size) / 3,
        mix=linear.mix + random.normal(size=(size, size)) / 10,
    )
