"""eggs = fecundity_a length^fecundity_b."""

from functools import partial

from ispm.analyses.method import Method
from ispm.analyses.power_curve import PowerSettings, power_curve

METHOD = Method(
    "Fecundity at length",
    {"animals": "length and eggs"},
    PowerSettings,
    partial(power_curve, column="eggs", table="fecundity", prefix="fecundity"),
)
