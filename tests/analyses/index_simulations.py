"""Simulated records for the indices and forecasts, in plain NumPy."""

import numpy as np
import pandas as pd

YEARS = np.arange(2011, 2021)
TREND = np.array([1.0, 1.3, 0.9, 0.6, 0.7, 1.1, 1.6, 1.4, 1.0, 0.8])
MONTHS = np.array([11, 12, 1, 2, 3, 4])
SETTLING = dict(zip(range(1, 13), [8, 4, 1, 1, 2, 4, 8, 16, 22, 16, 10, 8], strict=True))
SITES = {"north": 120.0, "middle": 80.0, "south": 40.0}


def logbooks(seed, size=700, vessels=8, zeros=False):
    """Better vessels join later, so that raw catch rates drift upwards."""
    rng = np.random.default_rng(seed)
    year, month = rng.integers(0, 10, size), rng.integers(0, 6, size)
    vessel = np.clip(vessels * (0.06 * year + rng.uniform(-0.1, 0.6, size)), 0, vessels - 1)
    vessel, depth = vessel.astype(int), rng.integers(10, 70, size)
    effort = rng.integers(40, 120, size)
    logs = np.linspace(-0.5, 0.5, vessels)[vessel] + 0.2 * np.cos(month) + 0.01 * (depth - 40)
    mean = effort * TREND[year] * np.exp(logs)
    catch = mean * rng.lognormal(0, 0.3, size)
    if zeros:
        catch = rng.gamma(rng.poisson(np.sqrt(mean) / 4) * 2.0, 2 * np.sqrt(mean))
    columns = {"year": YEARS[year], "month": MONTHS[month], "vessel": vessel + 1, "depth": depth}
    rows = pd.DataFrame({**columns, "effort": effort, "catch": catch.round(1)})
    return rows.sort_values("year", kind="stable", ignore_index=True)


def collections(seed):
    """The fibre changes in 2016, and a tenth of the visits are missed."""
    rng, rows = np.random.default_rng(seed), []
    for site, level in SITES.items():
        for year, trend in zip(YEARS, TREND, strict=True):
            fibre, held = ("tanikalon", 1.0) if year < 2016 else ("boral_kinnears", 0.85)
            for month, percent in SETTLING.items():
                mean = 5 * level * trend * percent / 100 * held
                if rng.uniform() > 0.1:
                    rows.append(
                        (site, year, month, fibre, 5, rng.negative_binomial(mean / 2, 1 / 3))
                    )
    return pd.DataFrame(rows, columns=["site", "year", "month", "fibre", "collectors", "count"])


def measurements(seed, mean_length, per_year=6, per_pot=0.5):
    """Sampling drifts to the richer location, and females are 4 mm longer from March."""
    rng, rows = np.random.default_rng(seed), []
    for k, year in enumerate(YEARS):
        for sample in range(1, per_year + 1):
            is_rich, month = rng.uniform() < 0.2 + 0.06 * k, rng.choice([12, 3])
            pots, location = rng.integers(30, 60), "north" if is_rich else "south"
            count = max(rng.poisson(pots * per_pot * TREND[k] * (1.5 if is_rich else 0.75)), 1)
            lengths = rng.normal(mean_length, 8, count) + 4 * (month == 3) * (mean_length > 80)
            sizes, counts = np.unique(2 * np.round(lengths / 2).astype(int), return_counts=True)
            rows += [
                (year, sample, location, month, pots, *x) for x in zip(sizes, counts, strict=True)
            ]
    columns = ["year", "sample", "location", "month", "effort", "length", "count"]
    return pd.DataFrame(rows, columns=columns)


def daily_returns(seed, size=600):
    rng = np.random.default_rng(seed)
    year, month, effort = (
        rng.integers(0, 10, size),
        rng.choice(MONTHS, size),
        rng.integers(40, 90, size),
    )
    legal = rng.poisson(1.2 * effort * rng.gamma(10, 0.1, size))
    returned = rng.binomial(legal, 0.04)
    young = rng.poisson(
        effort * TREND[year] * np.where(month == 4, 0.3, 1) * rng.gamma(10, 0.1, size)
    )
    kept = legal - returned
    rows = {
        "year": YEARS[year],
        "month": month,
        "effort": effort,
        "catch": rng.normal(0.8 * kept, 0.2 * np.sqrt(kept)).round(1),
        "catch_numbers": kept,
        "undersize": young,
        "high_graded": (0.8 * returned).round(1),
    }
    return pd.DataFrame(rows).sort_values("year", kind="stable", ignore_index=True)


def yearly(first, values, name="value"):
    return pd.DataFrame({"year": first + np.arange(len(values)), name: np.round(values, 4)})


def settlement_and_pre_recruits(seed, years=30):
    rng = np.random.default_rng(seed)
    settled = rng.normal(2, 0.4, years + 4)
    young = 0.6 * settled[:-4] + rng.normal(0, 0.18, years)  # So r = 0.24 / 0.3.
    return yearly(1990, settled), yearly(1994, young)


def logbook_and_survey(seed, years=20, sd=0.05):
    rng = np.random.default_rng(seed)
    stock = 1 + 0.3 * np.sin(np.arange(years) / 2)
    logbook = (stock + 0.2 + rng.normal(0, sd, years)) * 1.03 ** np.arange(years)
    return yearly(1991, logbook), yearly(1991, stock + rng.normal(0, sd, years))


def commercial(seed, years=32, sd=0.04):
    """Catches of all but the last three years that settlement reaches, which are the truth."""
    rng = np.random.default_rng(seed)
    settled = rng.lognormal(4, 0.6, years + 1)
    effort, temperature = rng.uniform(2, 4, years).round(2), rng.normal(21, 0.6, years).round(1)
    logs = 5 + 0.3 * np.log(0.4 * settled[1:] + 0.6 * settled[:-1]) + 0.05 * temperature
    logs += 0.6 * np.log(effort * 1.012 ** np.arange(years)) + rng.normal(0, sd, years)
    catches = yearly(1984, np.exp(logs).round(), "catch").assign(
        effort=effort, temperature=temperature
    )
    future = catches["catch"].to_numpy()[-3:].copy()
    catches.loc[years - 3 :, "catch"] = np.nan
    return catches, yearly(1980, settled), future


def grades(seed, years=28):
    rng = np.random.default_rng(seed)
    settled, parts = rng.lognormal(4, 0.6, years + 4), []
    for grade, (a, b, w) in {"A": (6, 0.5, 0.7), "B": (7, 0.3, 0.3)}.items():
        mixed = (w * settled[1:] + (1 - w) * settled[:-1])[:years]
        catch = np.exp(a + rng.normal(0, 0.04, years)) * mixed**b
        parts.append(yearly(1984, catch.round(), "catch").assign(grade=grade))
    return pd.concat(parts)[["year", "grade", "catch"]], yearly(1980, settled)


def recreational(seed, years=28):
    rng = np.random.default_rng(seed)
    settled = rng.uniform(10, 80, years + 1)
    three, four = settled[1:], settled[:-1]
    licences = (15000 + 100 * three + 60 * four + rng.normal(0, 1200, years)).round()
    catch = -40 + 1.5 * three + four + 0.012 * licences + rng.normal(0, 10, years)
    catches = yearly(1987, catch.round(1), "catch").assign(licences=licences)
    return catches[:-3], yearly(1983, settled), catch[-3:]


def stock_and_recruits(seed, years=30):
    rng = np.random.default_rng(seed)
    stock, level, rain = (
        rng.uniform(0.2, 1, years),
        rng.normal(0, 5, years),
        rng.normal(0, 15, years),
    )
    recruits = 120 * stock**0.5 * np.exp(0.06 * level + 0.01 * rain + rng.normal(0, 0.15, years))
    columns = {"stock": stock.round(3), "sea_level": level.round(1), "rainfall": rain.round(1)}
    return yearly(1975, recruits.round(1), "recruits").assign(**columns)


def effort_and_stock(seed, a=0.819, b=0.426, sd=0.1, years=25):
    rng = np.random.default_rng(seed)
    effort = rng.uniform(2, 6, years + 2).round(2)
    stock = a * np.exp(-b * effort[:-2] + rng.normal(0, sd, years))
    return yearly(1975, stock, "stock").assign(effort=effort[2:])


def logbooks_with_zeros(seed, size=1200):
    """Delta-lognormal records, and the true index: its probability times its mean positive CPUE."""
    rng = np.random.default_rng(seed)
    rows = logbooks(seed + 1000, size)
    trend = np.log(TREND[rows["year"] - YEARS[0]])
    vessel, depth = np.linspace(-0.5, 0.5, 8)[rows["vessel"] - 1], rows["depth"].to_numpy()
    logits = 0.5 + vessel - 0.02 * (depth - 40)
    is_positive = rng.uniform(size=size) < 1 / (1 + np.exp(-logits - 1.5 * trend))
    cpue = np.exp(trend + vessel + 0.01 * (depth - 40) + rng.normal(0, 0.8, size))
    probability = [np.mean(1 / (1 + np.exp(-logits) / x**1.5)) for x in TREND]
    truth = probability * TREND * np.exp(0.01 * (depth.mean() - 40) + 0.8**2 / 2)
    return rows.assign(catch=(is_positive * cpue * rows["effort"]).round(2)), truth


def with_tallies(returns, seed):
    """Daily returns with a date, one of four licences, and spawners, dead lobsters and octopus."""
    rng = np.random.default_rng(seed)
    month, effort, size = returns["month"], returns["effort"], len(returns)
    calendar = {"year": returns["year"] + (month < 11), "month": month}
    dates = pd.to_datetime({**calendar, "day": rng.integers(1, 29, size)})
    rates = {"spawners": np.where(month >= 11, 0.36, 0), "dead": 0.11, "octopus": 0.01}
    return returns.assign(
        date=dates.dt.strftime("%Y-%m-%d"),
        licence=rng.choice(["S1", "S2", "S3", "S4"], size),
        **{name: rng.poisson(rate * effort) for name, rate in rates.items()},
    )
