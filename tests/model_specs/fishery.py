"""Draw the raw records of the spec `from_records`, in plain NumPy and with no part of ispm.

The stock is followed day by day in 1 mm classes, so the spec only approximates it.
`python -m tests.model_specs.fishery` writes the bundled files again.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtr

YEARS = np.arange(2010, 2025)
AREAS, SEXES = np.array(["inshore", "offshore"]), np.array(["female", "male"])
BLOCKS, BLOCK_SHARES = np.array([2914, 3015]), np.array([[0.7, 0.3], [0.4, 0.6]])
LENGTH = np.arange(60.5, 160)
M, MOVING, LEGAL = 0.15, 0.2, 76
L_INF, K, GROWTH_SD = np.array([112, 130]), np.array([0.18, 0.2]), 2.5
RECRUITS = np.array([9e5, 2e5])
OPEN_DAYS = 228  # From 15 November to 30 June.
WEIGHT = 1.6e-6 * LENGTH**2.85
CAUGHT = 1 / (1 + 19 ** ((66 - LENGTH) / 12))
KEPT = CAUGHT * (LENGTH > LEGAL)
DYING = KEPT + 0.1 * (CAUGHT - KEPT)
EGGS = 1.9 * LENGTH**2.7 / (1 + 19 ** ((88 - LENGTH) / 12))
# Each year's F by area: it climbs, and is then cut.
FISHING = np.outer(np.interp(YEARS, [2010, 2016, 2019, 2024], [1, 1.6, 0.6, 0.7]), [0.6, 0.5])


def increment(length, sex):
    return (L_INF[sex] - length) * -np.expm1(-K[sex])


def growth(sex):
    cuts = LENGTH[:-1] + 0.5
    below = ndtr((cuts - (LENGTH + increment(LENGTH, sex))[:, None]) / GROWTH_SD)
    return np.diff(below * (cuts > LENGTH[:, None]), prepend=0, append=1)


GROWTH = np.array([growth(0), growth(1)])


def one_year(stock, recruits, fishing):
    """The stock by area, sex and length on each open day; and at the start of the next season."""
    entering = np.diff(ndtr((LENGTH[:-1] + 0.5 - 66) / 4), prepend=0, append=1)
    stock = stock + recruits[:, None, None] / 2 * entering
    rate = M / 365 + fishing[:, None, None] / OPEN_DAYS * DYING
    days = stock * np.exp(-np.arange(OPEN_DAYS + 1)[:, None, None, None] * rate)
    left = np.einsum("asl,slm->asm", days[-1] * np.exp(-M * (1 - OPEN_DAYS / 365)), GROWTH)
    return days, np.array([(1 - MOVING) * left[0], left[1] + MOVING * left[0]])


def draw(seed):
    """The raw tables, and the true outputs."""
    rng, stock = np.random.default_rng(seed), np.zeros((2, 2, len(LENGTH)))
    for _ in range(80):
        stock = one_year(stock, RECRUITS, FISHING[0])[1]
    returns, logbooks, measured, truth = [], [], [], []
    for year, fishing in zip(YEARS, FISHING, strict=True):
        recruits = RECRUITS * rng.lognormal(0, 0.3)
        days, stock = one_year(stock, recruits, fishing)
        dates = pd.date_range(f"{year}-11-15", periods=OPEN_DAYS + 1).drop(
            [f"{year + 1}-02-29"] if year % 4 == 3 else []
        )[:OPEN_DAYS]
        available = (days[:-1] + days[1:]) / 2 * KEPT
        biomass = (available * WEIGHT).sum(axis=(2, 3))
        landed = biomass * fishing / OPEN_DAYS
        by_block = pd.DataFrame(landed @ BLOCK_SHARES, columns=BLOCKS)
        months = by_block.groupby([dates.year, dates.month]).sum().stack().round().astype(int)
        returns += [(*labels, kg) for labels, kg in months.items()]
        logbooks.append(_logbooks(rng, year, dates, fishing, biomass))
        measured += _port_samples(rng, dates, available)
        outputs = {
            "biomass": (days[0] * WEIGHT).sum(),
            "legal_biomass": (days[0] * WEIGHT * (LENGTH > LEGAL)).sum(),
            "egg_production": (days[0][:, 0] * EGGS).sum(),
            "recruits": recruits.sum(),
            "catch": landed.sum(),
        }
        truth += [(name, year, round(value)) for name, value in outputs.items()]
    columns = ["date", "block", "depth", "catch", "sex", "length", "count"]
    return {
        "raw/returns": pd.DataFrame(returns, columns=["calendar_year", "month", "block", "kg"]),
        "raw/logbooks": _with_slips(pd.concat(logbooks, ignore_index=True)),
        "raw/measured": pd.DataFrame(measured, columns=columns),
        "raw/tags": _tags(rng),
        "truth": pd.DataFrame(sorted(truth), columns=["quantity", "year", "truth"]),
    }


def _depths(rng, area):
    return rng.integers(8 + 29 * area, 37 + 34 * area)


def _logbooks(rng, year, dates, fishing, biomass, size=200):
    """A panel that covers the grounds in step with the fleet's effort.

    Better vessels take over, so that raw catch rates drift upwards.
    """
    day = np.arange(size) * OPEN_DAYS // size
    turns = (rng.uniform() + np.arange(size) * (np.sqrt(5) - 1) / 2) % 1  # Evenly spread.
    effort = fishing[:, None] * BLOCK_SHARES / fishing.sum()
    area, block = np.divmod(np.searchsorted(effort.cumsum(), turns), 2)
    vessel = np.clip((year - YEARS[0]) / 3 + rng.uniform(0, 6, size), 0, 9).astype(int)
    pots, block, depth = rng.integers(60, 120, size), BLOCKS[block], _depths(rng, area)
    kg = 4e-6 * pots * biomass[day, area] * np.exp(0.08 * (vessel - 4.5) + rng.normal(0, 0.3, size))
    columns = {"date": dates[day].strftime("%Y-%m-%d"), "vessel": [f"V{k + 1}" for k in vessel]}
    return pd.DataFrame(
        {**columns, "block": block, "depth": depth, "pots": pots, "kg": kg.round(1)}
    )


def _with_slips(logbooks):
    logbooks["depth"] = logbooks["depth"].astype("Int64")
    logbooks.loc[100::250, "depth"] = pd.NA
    logbooks.loc[1234, "block"] = 2941
    return logbooks


def _port_samples(rng, dates, available):
    """Two trips in each area and half of the season, of which 80 animals are measured to 2 mm."""
    rows = []
    halves = (rng.choice(np.arange(*x), 4, replace=False) for x in ((0, 120), (120, OPEN_DAYS)))
    for day, area in sorted(zip(np.concatenate(list(halves)), [0, 1] * 4, strict=True)):
        shares = available[day, area].reshape(2, -1, 2).sum(axis=2)
        counts = rng.multinomial(80, shares.ravel() / shares.sum()).reshape(shares.shape)
        block = rng.choice(BLOCKS, p=BLOCK_SHARES[area])
        trip = (f"{dates[day]:%Y-%m-%d}", block, _depths(rng, area), rng.integers(60, 200))
        rows += [(*trip, SEXES[s], 61 + 2 * k, counts[s, k]) for s, k in np.argwhere(counts)]
    return rows


def _tags(rng, size=900):
    sex, start = rng.integers(0, 2, size), rng.uniform(60, 120, size)
    moults, end = rng.choice([0, 1, 2], size, p=[0.05, 0.7, 0.25]), start.copy()
    for k in (1, 2):
        end += (moults >= k) * np.maximum(rng.normal(increment(end, sex), GROWTH_SD), 0)
    season, first = rng.integers(2012, 2020, size), rng.integers(0, 100, size)

    def day(year, offset):
        return (pd.to_datetime([f"{x}-11-15" for x in year]) + pd.to_timedelta(offset, "D")).date

    return pd.DataFrame(
        {
            "sex": SEXES[sex],
            "release_date": day(season, first),
            "recapture_date": day(season + moults, rng.integers(100, 227, size)),
            "release_length": start.round(1),
            "recapture_length": end.round(1),
        }
    ).astype({"release_date": str, "recapture_date": str})


if __name__ == "__main__":
    for name, table in draw(seed=1).items():
        table.to_csv(
            Path(__file__).parents[2] / f"model_specs/from_records/{name}.csv", index=False
        )
