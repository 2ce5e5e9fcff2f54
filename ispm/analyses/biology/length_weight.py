"""Weight at length: weight = weight_a length^weight_b."""

from functools import partial

from ispm.analyses.biology._allometry import PowerSettings, fit_power_curve
from ispm.analyses.framework.method import Method

METHOD = Method(
    "Weight at length",
    {"animals": "length and weight"},
    PowerSettings,
    partial(fit_power_curve, column="weight", table="length_weight", prefix="weight"),
)
