"""The reporting rate, from tags planted in fishers' pots (de Lestang et al. 2021)."""

from dataclasses import replace

import pandas as pd

from ispm.analyses.framework.method import Findings, Method
from ispm.analyses.framework.records import Records
from ispm.analyses.tagging._glm import EffectSettings, exact_share, fit_effects, outcomes


def tag_reporting(settings: EffectSettings, planted: Records) -> Findings:
    planted, returned, trials = outcomes(planted, "planted", "returned")
    overall = exact_share("reporting_rate", returned.sum(), trials.sum())
    found = fit_effects(settings, planted, "fitted_rate", returned / trials, trials, "binomial")
    note = f"{returned.sum():g} of {trials.sum():g} planted tags were returned."
    if not found.tables:  # With no terms to test, the exact interval is the whole answer.
        return replace(found, estimates=overall, notes=[note], failures=[])
    rows = pd.concat([overall, found.estimates])
    return replace(found, estimates=rows, notes=[note, *found.notes])


METHOD = Method(
    "The reporting rate of tags",
    {"planted": "n_planted and n_returned, or returned (1 or 0) for each tag"},
    EffectSettings,
    tag_reporting,
)
