"""Whether the way that animals are released alters their recapture, or how far they move."""

from typing import Literal

import numpy as np
from pydantic import Field

from ispm.analyses.framework.method import Findings, Method
from ispm.analyses.framework.records import Records
from ispm.analyses.tagging._glm import EffectSettings, fit_effects, outcomes

_ALWAYS = ["release_method"]


class ReleaseSettings(EffectSettings):
    response: Literal["recaptured", "distance"] = Field("recaptured", description="What to model.")


def release_effects(settings: ReleaseSettings, releases: Records) -> Findings:
    if settings.response == "distance":
        moved = releases.complete("distance_km")
        moved.refuse_counts()
        logs, each = np.log1p(moved.not_negative("distance_km")), np.ones(len(moved))
        return fit_effects(settings, moved, "distance_km", logs, each, "normal", _ALWAYS)
    releases, seen, trials = outcomes(releases, "released", "recaptured")
    shares = seen / trials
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
