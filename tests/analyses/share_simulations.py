"""Simulated monitoring samples, from two rows of the appendices of de Lestang et al. (2012)."""

import numpy as np
import pandas as pd
import scipy.stats

# Appendix J, region 1, step 2; and Appendix L, region 1, step 1.
WHITES = {
    "mean_intercept": 411.8049,
    "sd_intercept": 343.0949196,
    "slope": -0.163419268,
    "scale": 27.0765,
}
OVIGEROUS = {"maximum": 0.67186687, "slope": -0.335219499, "l50": 755.8692933, "l95": 771.5627756}


def share_white(length, year, mean_intercept, sd_intercept, slope, scale):
    mean, sd = mean_intercept + slope * year, sd_intercept + slope * year
    return scale * scipy.stats.norm.pdf(length, mean, sd)


def share_ovigerous(length, year, maximum, slope, l50, l95):
    return maximum / (1 + 19.0 ** (-(length - l50 - slope * year) / (l95 - l50)))


CURVES = {
    "whites": ("n_white", share_white, WHITES),
    "ovigerous": ("n_ovigerous", share_ovigerous, OVIGEROUS),
}


def samples(method, seed, years=range(1981, 2011, 2), per_year=400, year_sd=0.0, **changes):
    """Totals in 4 mm classes. `year_sd` shifts each year's curve along, in mm."""
    column, curve, truth = CURVES[method]
    rng, lengths, parts = np.random.default_rng(seed), np.arange(62, 126, 4), []
    chances = scipy.stats.norm.pdf(lengths, 86, 14)
    for year in years:
        examined = rng.multinomial(per_year, chances / chances.sum())
        share = curve(lengths + rng.normal(0, year_sd), year, **{**truth, **changes})
        found = rng.binomial(examined, share)
        parts.append(
            pd.DataFrame({"year": year, "length": lengths, "n_examined": examined, column: found})
        )
    return pd.concat(parts, ignore_index=True).query("n_examined > 0").reset_index(drop=True)


def one_row_each(totals, state):
    """The same samples with a row for each animal."""
    found = totals[f"n_{state}"]
    parts = [
        totals.loc[totals.index.repeat(count), ["year", "length"]].assign(**{state: label})
        for label, count in (("yes", found), ("no", totals["n_examined"] - found))
    ]
    return pd.concat(parts, ignore_index=True)
