"""Read the priors back from a fit's table of parameters."""

import numpy as np
import pandas as pd

from ispm.numerics.arrays import Floats
from ispm.observations.priors import SkewedPriors
from ispm.runs.labels import floats


def _skewed(parameters: pd.DataFrame) -> SkewedPriors:
    centre, sd, lower, upper = (
        floats(parameters[x]) for x in ("prior_centre", "prior_sd", "lower_bound", "upper_bound")
    )
    with np.errstate(all="ignore"):
        priors = SkewedPriors.of(parameters["prior"].to_numpy(str), centre, sd, lower, upper)
        return priors.with_moments(centre, sd)


def prior_arguments(parameters: pd.DataFrame) -> tuple[Floats, Floats]:
    """The two numbers of each prior, as a spec gives them."""
    skewed = _skewed(parameters)
    return (
        np.where(skewed.is_given, skewed.a, floats(parameters["prior_centre"])),
        np.where(skewed.is_given, skewed.b, floats(parameters["prior_sd"])),
    )


def prior_distances(parameters: pd.DataFrame) -> Floats:
    """How far out each estimate is in its prior, in the sds of a normal with the same tail."""
    estimate, centre, sd = (floats(parameters[x]) for x in ("estimate", "prior_centre", "prior_sd"))
    skewed = _skewed(parameters)
    is_lognormal = (parameters["prior"] == "lognormal").to_numpy()
    with np.errstate(all="ignore"):
        z = np.where(is_lognormal, np.log(estimate / centre), estimate - centre) / sd
        return np.where(skewed.is_given, skewed.distance(estimate), z)
