"""Simulated tagging studies. They follow animals one by one, and use nothing from ispm."""

import numpy as np
import pandas as pd


def estimate(analysis, name, column="estimate"):
    values = analysis.estimates.loc[analysis.estimates["name"] == name, column].to_numpy(float)
    assert len(values), f"there is no estimate of {name}"
    return values[0] if len(values) == 1 else values


def objective(analysis):
    return analysis.summary["statistics"][0]["objective"]


def assert_recovers(analysis, **truth):
    """Each estimate lies within 3.5 standard errors of its truth."""
    assert analysis.converged, analysis.summary["failures"]
    for name, value in truth.items():
        gap = (estimate(analysis, name) - value) / estimate(analysis, name, "se")
        assert np.all(np.abs(gap) < 3.5), (name, estimate(analysis, name), gap)


def voyages(random, n, longest=900):
    """Days of release and of recapture."""
    released = np.datetime64("2015-01-01") + random.integers(0, 730, n)
    return released, released + random.integers(20, longest, n)


def records(released, recaptured, before, after):
    return pd.DataFrame(
        {
            "release_date": released.astype(str),
            "recapture_date": recaptured.astype(str),
            "release_length": np.round(before, 1),
            "recapture_length": np.round(after, 1),
        }
    )


def moulting(n, moults, seed=1):
    """Animals that moult on set days; `moults` gives each day's mean and sd at length."""
    random = np.random.default_rng(seed)
    released, recaptured = voyages(random, n)
    before = random.uniform(60, 120, n)
    size = before.copy()
    for year in range(2015, 2020):
        for day, (mean, sd) in sorted(moults.items()):
            when = np.datetime64(f"{year}-{day}")
            step = np.maximum(random.normal(mean(size), sd(size)), 0)
            size = size + step * ((released < when) & (when <= recaptured))
    return records(released, recaptured, before, size)
