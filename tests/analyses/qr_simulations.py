"""Fisheries followed cohort by cohort, which share no code with the qR methods."""

import numpy as np
import pandas as pd

# Prescott et al. (1997), Table 23: the southern zone, in kg.
WEIGHTS = [0.446, 0.658, 0.89, 1.131, 1.375, 1.614, 1.846, 2.066, 2.273, 2.465, 2.643, 2.807, 2.956]
AGES = pd.DataFrame({"age": range(1, 14), "weight": WEIGHTS})
SOUTHERN = {"natural_death_share": 0.073, "discard_mortality": 0.138}


def discrete(exploited, recruits):
    """Years from 1983, after a long spell at the first year's rate and recruitment."""
    cohorts, rows = [], []
    for year in range(-20, len(exploited)):
        u = exploited[max(year, 0)]
        cohorts = [recruits[max(year, 0)], *cohorts[:12]]
        caught = u * np.array(cohorts)
        landed = np.r_[caught[0] / 2, caught[1:]]
        weights = WEIGHTS[: len(cohorts)]
        biomass = np.dot(cohorts[1:], weights[1:])
        rows.append((1983 + year, landed.sum(), landed @ weights, biomass))
        cohorts = list(np.array(cohorts) * (1 - 0.073) - landed - 0.138 * (caught - landed))
    return pd.DataFrame(rows[20:], columns=["year", "catch_numbers", "catch", "biomass"])


def continuous(seed, cv=0.02, years=24):
    """q is 2.5e-7, and 3e-7 from 1995; F0 is 0.4 and M 0.1. No cohort is ever pooled."""
    rng, age = np.random.default_rng(seed), np.arange(200)
    weights, rows = np.array(WEIGHTS)[age.clip(max=12)], []
    recruits = 3e6 * rng.lognormal(0, 0.25, years)
    stock = recruits[0] * np.exp(-0.5 * age)
    for k, year in enumerate(range(1983, 1983 + years)):
        stock[0], effort = recruits[k], round(1.6e6 * (1 + 0.35 * np.sin(k / 2.5)))
        f = effort * (3e-7 if year >= 1995 else 2.5e-7)
        mean = stock * np.exp(-(f + 0.1) * (np.arange(2000) + 0.5) / 2000).mean()
        rows.append((year, f * mean.sum(), f * mean @ weights, effort, mean @ weights, stock.sum()))
        stock = np.r_[0, stock[:-1] * np.exp(-f - 0.1)]
    catches = ["catch_numbers", "catch"]
    table = pd.DataFrame(rows, columns=["year", *catches, "effort", "biomass", "numbers"])
    table[catches] += rng.normal(0, cv, (years, 2)) * table[catches].mean().to_numpy()
    return table.assign(recruits=recruits)
