"""Animals drawn one by one, by code that the estimators do not share."""

import numpy as np
import pandas as pd
from scipy.special import expit


def females(seed, count=3000, years=(2001, 2002, 2003)):
    """l50 is 85 in November 2001, 1 less each year, and 4 more in December; the slope is 0.25.

    Double breeding comes 9 mm later. December is sampled more in later years.
    """
    rng = np.random.default_rng(seed)
    year, length = rng.choice(years, count), rng.integers(60, 120, count)
    month = 11 + (rng.random(count) < np.interp(year, [years[0], years[-1]], [0.1, 0.9]))
    ripens = rng.logistic(85 - (year - 2001) + 4 * (month - 11), 4)
    stages = {"mature": 1 * (length > ripens), "double": 1 * (length > ripens + 9)}
    return pd.DataFrame({"year": year, "month": month, "length": length, **stages})


def measured(seed, column, a, b, sd, count=200):
    rng = np.random.default_rng(seed)
    length = rng.uniform(80, 160, count).round(1)
    return pd.DataFrame({"length": length, column: a * length**b * rng.lognormal(0, sd, count)})


def steady_lengths(seed, count, z=0.5, first=70.0, l50=None, slope=0.3):
    """Lengths with l_inf 200 and k 0.19 under one mortality, perhaps thinned by a pot."""
    rng = np.random.default_rng(seed)
    length = 200 - (200 - first) * np.exp(-0.19 * rng.exponential(1 / z, count))
    is_caught = rng.random(count) < (1 if l50 is None else expit(slope * (length - l50)))
    return pd.DataFrame({"length": length[is_caught]})


def fished_lengths(seed, count):
    """The same growth. M is 0.1, and F of 0.6 falls on vulnerable animals over 98.5 mm."""
    rng, age = np.random.default_rng(seed), np.arange(0, 40, 0.002)
    length = 200 - 130 * np.exp(-0.19 * age)
    vulnerable = expit(0.2 * (length - 95))
    seen = np.exp(-0.002 * np.cumsum(0.1 + 0.6 * vulnerable * (length > 98.5))) * vulnerable
    return pd.DataFrame({"length": rng.choice(length, count, p=seen / seen.sum())})
