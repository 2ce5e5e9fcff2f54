"""Curves for the share of animals that is caught, and the share that may be kept."""

import math

from ispm.numerics.arrays import Values, namespace, special


def inv_logit(x: Values) -> Values:
    """The inverse logit, `1 / (1 + exp(-x))`, without overflow."""
    return special(x).expit(x)


def normal_cdf(x: Values, mean: Values = 0.0, sd: Values = 1.0) -> Values:
    """The normal distribution function."""
    return special(x, mean, sd).ndtr((x - mean) / sd)


def logistic(x: Values, l50: Values, l95: Values) -> Values:
    """The logistic curve that is 0.5 at l50 and 0.95 at l95.

    It is `1 / (1 + exp(-ln(19) (x - l50) / (l95 - l50)))`.
    """
    return inv_logit(math.log(19) * (x - l50) / (l95 - l50))


def double_normal(x: Values, peak: Values, sd_below: Values, sd_above: Values) -> Values:
    """A dome, `exp(-(x - peak)^2 / (2 sd^2))`, with one sd below the peak and another above it."""
    xp = namespace(x, peak, sd_below, sd_above)
    return xp.exp(-(((x - peak) / xp.where(x < peak, sd_below, sd_above)) ** 2) / 2)


def escape_gap(length: Values, gap: Values, l50_per_gap: Values, l95_per_gap: Values) -> Values:
    """Share of animals that cannot leave a pot through its escape gaps.

    A logistic curve whose l50 and l95 are in proportion to the width of the gap, since the
    depth of a carapace is in proportion to its length. A gap of zero holds every animal.

    Args:
        length: Carapace length.
        gap: Width of the gap, in the same unit.
        l50_per_gap: Length at which half are held, over the width of the gap.
        l95_per_gap: Likewise for 95%.
    """
    xp = namespace(length, gap, l50_per_gap, l95_per_gap)
    relative = length / xp.where(gap > 0, gap, 1.0)
    return xp.where(gap > 0, logistic(relative, l50_per_gap, l95_per_gap), 1.0)


def legal_share(
    lower: Values,
    upper: Values,
    minimum: Values = 0.0,
    maximum: Values = math.inf,
    protected: Values = 0.0,
) -> Values:
    """Share of a length bin that may be kept, with lengths spread evenly across the bin.

    The share between the size limits, times `1 - protected` (de Lestang et al. 2012, Eq 5.5.15).

    Args:
        lower: Lower edge of the bin.
        upper: Its upper edge.
        minimum: Minimum legal size.
        maximum: Maximum legal size.
        protected: Share that must be returned whatever its size, such as breeding females.
    """
    xp = namespace(lower, upper, minimum, maximum, protected)
    inside = xp.minimum(upper, maximum) - xp.maximum(lower, minimum)
    return xp.maximum(inside, 0.0) / (upper - lower) * (1 - protected)
