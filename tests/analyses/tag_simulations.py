"""Simulated tagging studies. They follow animals one by one, and use nothing from ispm."""

import numpy as np
import pandas as pd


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


def shedding(n, retention=0.94, rate=0.006, clip=1.0, seed=5):
    """Recaptures of animals that had two tags, or one and a clipped pleopod."""
    random = np.random.default_rng(seed)
    months, is_double = random.integers(1, 31, n), random.random(n) < 0.4
    first, second = random.random((2, n)) < retention * np.exp(-rate * months)
    clipped = random.random(n) < clip * np.exp(-(1 - clip) / 10 * months)
    marks = {
        "n_both_tags": is_double & first & second,
        "n_one_tag": is_double & (first != second),
        "n_tag_and_pleopod": ~is_double & first & clipped,
        "n_pleopod_only": ~is_double & ~first & clipped,
        **({"n_tag_only": ~is_double & first & ~clipped} if clip < 1 else {}),
    }
    return (
        pd.DataFrame({"liberty_months": months, **marks})
        .groupby("liberty_months", as_index=False)
        .sum()
    )


def recoveries(releases, fishing, natural, reporting, retention=1.0, delay=0, returned=0.0, seed=6):
    """Rows of release period, number released, period, reports, and those put back alive."""
    random, rows = np.random.default_rng(seed), []
    for start, released in releases.items():
        alive = random.binomial(released, retention)
        for period in range(start + delay, len(fishing)):
            to_capture = random.exponential(1 / max(fishing[period], 1e-12), alive)
            to_death = random.exponential(1 / natural, alive)
            reported = random.binomial(np.sum(to_capture < np.minimum(to_death, 1)), reporting)
            back = random.binomial(reported, returned)
            alive = np.sum(np.minimum(to_capture, to_death) >= 1) + back
            rows.append((start, released, period, reported, back))
    return pd.DataFrame(
        rows, columns=["start", "n_released", "period", "n_recovered", "n_rereleased"]
    )


MONTHLY_Q = 1e-7 * np.array([6, 5, 8, 7, 4, 3, 2, 2, 2, 3, 4, 9])


def monthly_fishery(years=3, released=800):
    """Recoveries and effort from 2015, with M = 0.2, 95% retention and 40% reporting."""
    periods = np.arange(12 * years)
    effort = np.random.default_rng(1).integers(50_000, 120_000, len(periods))
    fishing = MONTHLY_Q[periods % 12] * effort
    rows = recoveries(dict.fromkeys(periods[::3], released), fishing, 0.2 / 12, 0.4, 0.95)

    def dated(x, prefix=""):
        return {f"{prefix}year": 2015 + x // 12, f"{prefix}month": x % 12 + 1}

    release, recovery = dated(rows["start"], "release_"), dated(rows["period"], "recapture_")
    counts = {**release, "n_released": released, **recovery, "n_recaptured": rows["n_recovered"]}
    return pd.DataFrame(counts), pd.DataFrame({**dated(periods), "effort": effort})


def weekly_fishery(released, returned=0.0):
    """Two seasons of 30 weeks, with F = 0.015 a week, M = 0.3, and 60% reporting."""
    fishing = 0.015 * (np.arange(82) % 52 < 30)
    releases = dict.fromkeys([0, 10, 51, 62], released)
    rows = recoveries(releases, fishing, 0.3 * 7 / 365.25, 0.6, 0.9, delay=1, returned=returned)
    names = {"start": "release_week", "period": "recapture_week", "n_recovered": "n_recaptured"}
    return rows.rename(columns=names)


def planted(n):
    random = np.random.default_rng(7)
    history, days = random.random(n) < 0.4, random.integers(0, 7, n)
    returned = random.logistic(size=n) < 1.6 * history - 1.5 * np.sqrt(days)
    return pd.DataFrame(
        {"history": np.where(history, "yes", "no"), "days": days, "returned": 1 * returned}
    )


def released(n):
    """In deep water, a cage makes recapture less likely and moves longer."""
    random, cage, deep = np.random.default_rng(8), np.arange(n) % 2, np.arange(n) // 2 % 2
    seen = random.logistic(size=n) < -1 + 0.3 * deep - 0.7 * cage * deep
    km = np.expm1(random.normal(2 + 0.5 * deep + 0.4 * cage * deep, 0.5)).round(1)
    labels = {
        "release_method": np.where(cage, "cage", "surface"),
        "depth": np.where(deep, "deep", "shallow"),
    }
    return pd.DataFrame(
        {**labels, "recaptured": 1 * seen, "distance_km": np.where(seen, km, np.nan)}
    )


def wandering(n):
    """Moves of 4 km on average, von Mises about the south-west with a concentration of 2."""
    random = np.random.default_rng(9)
    latitude, longitude = random.uniform(-38, -36, n), random.uniform(138, 140, n)
    degrees, angle = random.exponential(4, n) / 111.2, random.vonmises(np.radians(225), 2, n)
    columns = {
        "release_latitude": latitude,
        "release_longitude": longitude,
        "recapture_latitude": latitude + degrees * np.cos(angle),
        "recapture_longitude": longitude + degrees * np.sin(angle) / np.cos(np.radians(latitude)),
        "liberty_days": random.integers(30, 700, n),
    }
    return pd.DataFrame(columns).round(5)


def marked_animals(seed, size=600, male_effect=-0.8):
    """Recaptures from both kinds of trial. Each tag is lost on its own, and males lose more."""
    rng = np.random.default_rng(seed)
    is_male, is_double = rng.uniform(size=(2, size)) < 0.5
    months, length = rng.integers(1, 19, size) + 6 * is_male, rng.integers(65, 110, size)
    retention = 1 / (1 + np.exp(-2.5 + 0.08 * months - male_effect * is_male))
    n_tags = rng.binomial(1 + is_double, retention)
    rows = {
        "sex": np.where(is_male, "male", "female"),
        "length": length,
        "liberty_months": months,
        "n_both_tags": is_double & (n_tags == 2),
        "n_one_tag": is_double & (n_tags == 1),
        "n_tag_and_pleopod": ~is_double & (n_tags == 1),
        "n_pleopod_only": ~is_double & (n_tags == 0),
    }
    table = pd.DataFrame(rows).astype({x: int for x in rows if x.startswith("n_")})
    return table[~is_double | (n_tags > 0)].reset_index(drop=True)
