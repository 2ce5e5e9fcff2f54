"""Whether the way that animals are released alters their recapture, or how far they move."""

from typing import Literal

import numpy as np
from pydantic import Field

from ispm.analyses.framework.method import Method, MethodResult
from ispm.analyses.framework.records import Records
from ispm.analyses.tagging._glm import EffectSettings, fit_effects, outcomes

_ALWAYS = ["release_method"]


class ReleaseSettings(EffectSettings):
    """The settings of `release_effects`."""

    response: Literal["recaptured", "distance"] = Field("recaptured", description="What to model.")


def release_effects(settings: ReleaseSettings, releases: Records) -> MethodResult:
    """Estimate the effect of the method of release on recapture, or on the distance moved."""
    if settings.response == "distance":
        moved = releases.complete("distance_km")
        moved.refuse_counts()
        logs = np.log1p(moved.not_negative("distance_km"))
        weights = np.ones(len(moved))
        return fit_effects(settings, moved, "distance_km", logs, weights, "normal", _ALWAYS)
    releases, recaptured, trials = outcomes(releases, "released", "recaptured")
    shares = recaptured / trials
    return fit_effects(settings, releases, "recapture_rate", shares, trials, "binomial", _ALWAYS)


METHOD = Method(
    "The effects of the method of release",
    {
        "releases": "release_method; n_released and n_recaptured, or for each animal recaptured "
        "(1 or 0) and perhaps distance_km"
    },
    ReleaseSettings,
    release_effects,
)
