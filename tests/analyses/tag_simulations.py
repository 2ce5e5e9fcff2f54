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


def seasonal_growth(n, seed=2):
    """Von Bertalanffy growth (l_inf 180, k 0.2) that peaks on days 20 and 203, added up by day."""
    random = np.random.default_rng(seed)
    released, recaptured = voyages(random, n)
    before = random.uniform(80, 150, n)
    size = before.copy()
    for day in np.arange("2015-01-01", "2020-01-01", dtype="datetime64[D]"):
        time = ((day - np.datetime64("2015-01-01")).astype(int) + 0.5 - 20) / 365.25
        k = 0.2 / 365.25 * (1 + 0.8 * np.cos(4 * np.pi * time))
        size += (180 - size) * -np.expm1(-k) * ((released <= day) & (day < recaptured))
    after = size + random.normal(0, 0.8 * (size - before) ** 0.5) + random.normal(0, 1, n)
    return records(released, recaptured, before, after)


def timed_moults(n, seasons, seed=3):
    """Each year an animal may moult by 8 mm in each season: (peak day, sd in days, chance)."""
    random = np.random.default_rng(seed)
    released, recaptured = voyages(random, n, longest=300)
    first, last = ((x - np.datetime64("2015-01-01")).astype(int) for x in (released, recaptured))
    before, moults = random.uniform(80, 120, n), np.zeros(n)
    for year in range(-1, 5):
        for peak, sd, chance in seasons:
            day = 365.25 * year + random.normal(peak, sd, n)
            moults += (first < day) & (day <= last) & (random.random(n) < chance)
    return records(released, recaptured, before, before + 8 * moults + random.normal(0, 1, n))


def monthly_growth(random, n, increment, sigma):
    """Tags of animals that grow by `increment(length)` each month."""
    before, months = random.uniform(45, 125, n), random.integers(4, 37, n)
    size = before.copy()
    for month in range(months.max()):
        size += increment(size) * (month < months)
    after = size + random.normal(0, sigma, n)
    sizes = {"release_length": before.round(1), "recapture_length": after.round(1)}
    return pd.DataFrame({**sizes, "liberty_months": months})


SETTLING = np.array([8, 4, 2, 1, 2, 4, 9, 15, 19, 16, 11, 9]) / 100


def whole_life(curves, tagged, settlers, months=(1, 4, 7, 10), seed=4):
    """Tags, and juveniles that settle at 8.7 mm, die at 1.2 a year, and are caught by size."""
    random, tags, young = np.random.default_rng(seed), [], []
    for labels, (alpha, beta, delta, phi, gamma) in curves:

        def step(x, a=alpha, b=beta, d=delta, p=phi, g=gamma):
            return (b - d) / (1 + np.exp(x / a)) / (1 + np.exp((x - p) / g)) + d

        tags.append(monthly_growth(random, tagged, step, 2.0).assign(**labels))
        for month in months:
            caught = []
            for age in range(1, 61):
                alive = settlers * SETTLING[(month - age) % 12] * np.exp(-1.2 * age / 12)
                size = np.full(random.poisson(alive), 8.7)
                for _ in range(age):
                    size += random.normal(step(size), 0.6)
                caught += list(size[random.random(len(size)) < 4 / (1 + np.exp((75 - size) / 8))])
            bins, n = np.unique([int(x) for x in caught if x < 66], return_counts=True)
            young.append(pd.DataFrame({**labels, "month": month, "length": bins, "n": n}))
    settlement = pd.DataFrame({"month": range(1, 13), "share": SETTLING})
    return pd.concat(tags), pd.concat(young), settlement
