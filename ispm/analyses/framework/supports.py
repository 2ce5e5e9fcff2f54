"""Which of the methods' estimates are shares, and which cannot be negative, by their names."""

import numpy as np

from ispm.inference.intervals import Support
from ispm.numerics.arrays import Values

_SHARES = (
    *("harvest_rate", "mean_harvest_rate", "S", "f", "recapture_rate", "reporting_rate"),
    *("fitted_rate", "initial_retention", "initial_loss", "probability", "outliers", "movement"),
    *("share_beyond", "month_share", "lag_share", "high_grading", "at_legal_size", "concentration"),
    *("harvest_rate_x", "harvest_rate_y", "retention"),
)
_NOT_NEGATIVE = (
    *("N0", "recruits", "biomass", "mean_biomass", "legal_biomass", "catch", "licences", "ratio"),
    *("q", "M", "F", "fishing", "Z", "legal_F", "legal_Z", "summed_rate", "shedding_rate"),
    *("catch_rate", "catch_rate_numbers", "pre_recruit", "mean_weight", "high_grading_rate"),
    *("spawner_rate", "dead_rate", "octopus_rate", "days_fished"),
    *("l_inf", "k", "l50", "l95", "double_l50", "double_l95", "amplitude"),
    *("sigma", "sd_alpha", "sd_beta", "mean_distance_km", "km_per_week"),
)


def support_of(names: Values) -> Support:
    """The ends at which the intervals of the estimates with these names are cut."""
    is_share = np.isin(names, _SHARES)
    low = np.where(is_share | np.isin(names, _NOT_NEGATIVE), 0.0, -np.inf)
    return Support(low=low, high=np.where(is_share, 1.0, np.inf))
