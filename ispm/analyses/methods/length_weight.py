"""weight = weight_a length^weight_b."""

from functools import partial

from ispm.analyses.method import Method
from ispm.analyses.power_curve import PowerSettings, power_curve

METHOD = Method(
    "Weight at length",
    {"animals": "length and weight"},
    PowerSettings,
    partial(power_curve, column="weight", table="length_weight", prefix="weight"),
)
