"""Read and check the prior of a parameter."""

from collections.abc import Callable, Sequence

import numpy as np

from ispm.numerics.arrays import Flags, Floats
from ispm.observations.priors import SkewedPriors
from ispm.spec.document import schema
from ispm.spec.resolve.scope import BuildContext


def prior_of(
    context: BuildContext, key: str, declared: schema.Parameter
) -> tuple[str, list[float | str]]:
    """The family of a parameter's prior, or "", and its two arguments."""
    if declared.prior is None:
        return "", []
    given = [(family, pair) for family, pair in declared.prior if pair is not None]
    if len(given) != 1:
        raise context.error(
            f"{key}.prior",
            "give either normal = [mean, sd], lognormal = [median, sd], gamma = [shape, rate] or "
            "beta = [a, b].",
        )
    return given[0]


def prior_settings(
    family: str,
    numbers: Sequence[Floats],
    lower: Floats,
    upper: Floats,
    require: Callable[[Flags, str, str], None],
) -> tuple[Floats, Floats, SkewedPriors]:
    """The centre on the natural scale, the precision, and the shapes of a gamma or a beta.

    Args:
        numbers: The prior's two arguments, for each element.
        require: Refuses the elements that fail a test, given the key and what to say.
    """
    ones = np.ones(len(lower))
    skewed = SkewedPriors.of("", ones, ones, lower, upper)
    if not family:
        return 0 * ones, 0 * ones, skewed
    if family in ("gamma", "beta"):
        a, b = numbers
        good = (a > 0) & (b > 0) & np.isfinite(a + b)
        require(good, "prior", f"both numbers of a {family} should be above 0")
        skewed = SkewedPriors.of(family, a, b, lower, upper)
        require(
            np.isfinite(skewed.width) & (skewed.width > 0),
            "bounds",
            "a beta prior is of the position between the bounds. Give both, the lower first",
        )
    centre, sd = skewed.moments() if family in ("gamma", "beta") else numbers
    require((sd > 0) & np.isfinite(centre), "prior", "give a finite mean and an sd above 0")
    if family == "lognormal":
        require(centre > 0, "prior", "a lognormal's median should be above 0")
    return centre, 1 / sd**2, skewed
