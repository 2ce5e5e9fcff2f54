"""Fecundity at length: eggs = fecundity_a length^fecundity_b."""

from functools import partial

from ispm.analyses.biology._allometry import PowerSettings, fit_power_curve
from ispm.analyses.framework.method import Method

METHOD = Method(
    "Fecundity at length",
    {"animals": "length and eggs"},
    PowerSettings,
    partial(fit_power_curve, column="eggs", table="fecundity", prefix="fecundity"),
)
