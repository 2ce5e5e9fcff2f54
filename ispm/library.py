"""The curves and matrices of the formula library, as functions of NumPy or JAX arrays."""

from ispm.dynamics.growth import (
    growth_matrix,
    inverse_logistic_growth,
    logistic_growth,
    schnute,
    von_bertalanffy,
)
from ispm.dynamics.recruitment import beverton_holt, normal_lengths, ricker
from ispm.dynamics.selectivity import (
    double_normal,
    escape_gap,
    inv_logit,
    legal_share,
    logistic,
    normal_cdf,
)
from ispm.numerics.gamma import gamma_cdf

__all__ = [
    "beverton_holt",
    "double_normal",
    "escape_gap",
    "gamma_cdf",
    "growth_matrix",
    "inv_logit",
    "inverse_logistic_growth",
    "legal_share",
    "logistic",
    "logistic_growth",
    "normal_cdf",
    "normal_lengths",
    "ricker",
    "schnute",
    "von_bertalanffy",
]
