"""The curves and matrices of the formula library, as functions of NumPy or JAX arrays."""

from ispm.dynamics.growth import growth_matrix, von_bertalanffy
from ispm.dynamics.recruitment import normal_lengths
from ispm.dynamics.selectivity import (
    double_normal,
    escape_gap,
    inv_logit,
    legal_share,
    logistic,
    normal_cdf,
)

__all__ = [
    "double_normal",
    "escape_gap",
    "growth_matrix",
    "inv_logit",
    "legal_share",
    "logistic",
    "normal_cdf",
    "normal_lengths",
    "von_bertalanffy",
]
