"""The reporting rate, from tags planted in fishers' pots (de Lestang et al. 2021)."""

from dataclasses import replace

import pandas as pd

from ispm.analyses.framework.method import Method, MethodResult
from ispm.analyses.framework.records import Records
from ispm.analyses.tagging._glm import EffectSettings, exact_share, fit_effects, outcomes


def tag_reporting(settings: EffectSettings, planted: Records) -> MethodResult:
    """Estimate the share of planted tags that is returned, and the effects of any factors on it."""
    planted, returned, trials = outcomes(planted, "planted", "returned")
    overall = exact_share("reporting_rate", returned.sum(), trials.sum())
    result = fit_effects(settings, planted, "fitted_rate", returned / trials, trials, "binomial")
    note = f"{returned.sum():g} of {trials.sum():g} planted tags were returned."
    if not result.tables:  # With no terms to test, the exact interval is the whole answer.
        return replace(result, estimates=overall, notes=[note], failures=[])
    rows = pd.concat([overall, result.estimates])
    return replace(result, estimates=rows, notes=[note, *result.notes])


METHOD = Method(
    "The reporting rate of tags",
    {"planted": "n_planted and n_returned, or returned (1 or 0) for each tag"},
    EffectSettings,
    tag_reporting,
)
