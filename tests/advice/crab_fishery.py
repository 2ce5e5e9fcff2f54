"""A small fishery of two sexes whose inputs all vary by year, and the same in plain NumPy."""

import numpy as np
import scipy.optimize

from tests.support import table, write_spec

YEARS, STEPS, SEXES = list(range(2001, 2009)), [1, 2], ["male", "female"]
FLEETS, LENGTHS = ["pot", "trawl"], [60, 80, 100]
MID = np.array(LENGTHS) + 10.0
WEIGHT = 1e-6 * MID**3

SPEC = """
format = 1

[axes]
year = { first = 2001, last = 2008 }
step = [1, 2]
sex = ["male", "female"]
length = { first = 60, width = 20, bins = 3 }

[tables]
F = "F.csv"
duration = "duration.csv"
yearly = "yearly.csv"

[parameters]
base_M = { start = 0.2, prior = { normal = [0.2, 0.02] } }
R = { start = 1000, prior = { normal = [1000, 100] } }

[quantities]
M = "base_M * yearly.M"
weight = "1e-6 * length.mid ^ 3"
recruits = "R * yearly.recruits"
gain = "destination(length.mid) - length.mid"
moult = "yearly.moult * (length.mid < 100)"
growth = "moult * (gain == 20) + (1 - moult) * (gain == 0)"

[[events]]
name = "deaths"
kind = "mortality"

[[events]]
name = "moulting"
kind = "growth"
steps = [1]

[[events]]
name = "settling"
kind = "recruitment"
steps = [1]
sex_share = "where(sex == 'male', yearly.males, 1 - yearly.males)"

[fleets.pot]
driven_by = "F"
selectivity = "inv_logit((length.mid - yearly.l50) / 8)"
retention = "(sex == 'male') * legal_share(minimum = yearly.size)"
discard_mortality = "yearly.handling"

[fleets.trawl]
driven_by = "F"
selectivity = 1
retention = 0.5
discard_mortality = 0.8

[outputs]
males = { value = "(after(settling) * weight)[sex == 'male']", step = 2, unit = "t" }
"""

_random = np.random.default_rng(4)
YEARLY = {
    name: _random.uniform(low, high, len(YEARS))
    for name, low, high in (
        ("M", 0.7, 1.6),
        ("recruits", 0.3, 2.0),
        ("moult", 0.4, 0.9),
        ("males", 0.3, 0.7),
        ("l50", 75, 100),
        ("size", 82, 98),
        ("handling", 0.1, 0.5),
        ("first_step", 0.2, 0.7),
    )
}
DURATION = np.stack([YEARLY["first_step"], 1 - YEARLY.pop("first_step")], axis=1)
# By year, step and fleet.
RATES = _random.uniform(0.5, 1.5, (len(YEARS), 2, 2)) * [[0.5, 0.0], [0.2, 0.03]]


def write_fishery(folder, rates=RATES):
    return write_spec(
        folder,
        SPEC,
        F=table(rates, year=YEARS, step=STEPS, fleet=FLEETS),
        duration=table(DURATION, year=YEARS, step=STEPS),
        yearly=table(0, year=YEARS).drop(columns="value").assign(**YEARLY),
    )


def inputs(year, m=0.2, r=1000.0, size=None):
    """One year's inputs. The rates of landing and death are by fleet, sex and length."""
    now = {name: x[YEARS.index(year)] for name, x in YEARLY.items()}
    caught = np.ones((2, 2, 3))
    caught[0] = 1 / (1 + np.exp((now["l50"] - MID) / 8))
    kept = np.full((2, 2, 3), 0.5)
    kept[0] = np.outer([1, 0], np.clip((MID + 10 - (size or now["size"])) / 20, 0, 1))
    handling = np.array([now["handling"], 0.8])[:, None, None]
    moult = now["moult"] * (MID < 100)
    return {
        "M": m * now["M"],
        "duration": DURATION[YEARS.index(year)],
        "growth": np.diag(1 - moult) + np.diag(moult[:-1], 1),
        "recruits": r * now["recruits"] * np.outer([now["males"], 1 - now["males"]], [1, 0, 0]),
        "landing": caught * kept,
        "death": caught * (kept + (1 - kept) * handling),
    }


def mean_inputs(spans, **values):
    """The last year's inputs, but for those that have a first and a last year to average."""
    means = {
        name: np.mean([inputs(year, **values)[name] for year in range(first, last + 1)], axis=0)
        for name, (first, last) in spans.items()
    }
    return inputs(YEARS[-1], **values) | means


def run_year(numbers, given, rates):
    """The next stock, its males, and each fleet's landed and dead catch."""
    landed = dead = 0.0
    for step, rate in enumerate(rates[..., None, None]):
        z = given["M"] * given["duration"][step] + (rate * given["death"]).sum(axis=0)
        exposed = rate * numbers * WEIGHT * -np.expm1(-z) / z
        landed += (exposed * given["landing"]).sum(axis=(1, 2))
        dead += (exposed * given["death"]).sum(axis=(1, 2))
        numbers = numbers * np.exp(-z)
        if step == 0:
            numbers = numbers @ given["growth"] + given["recruits"]
    return numbers, numbers[0] @ WEIGHT, landed, dead


def steady(given, rates):
    """The year at equilibrium, from the matrix of a year's survival."""
    added = run_year(np.zeros((2, 3)), given, rates)[0].ravel()
    matrix = [run_year(x.reshape(2, 3), given, rates)[0].ravel() - added for x in np.eye(6)]
    numbers = np.linalg.solve(np.eye(6) - np.transpose(matrix), added)
    return run_year(numbers.reshape(2, 3), given, rates)


def history(rates=RATES, **values):
    """The stock after the last year, and each year's males and landings."""
    numbers = steady(inputs(YEARS[0], **values), 0 * rates[0])[0]
    males, landed = [], []
    for year, rate in zip(YEARS, rates, strict=True):
        numbers, stock, catch, _ = run_year(numbers, inputs(year, **values), rate)
        males.append(stock)
        landed.append(catch)
    return numbers, np.array(males), np.array(landed)


def solved(function, high):
    return scipy.optimize.brentq(function, 0, high, xtol=1e-13)


def limit(numbers, given, rates_at, b_msy):
    """B over Bmsy, the share of Fmsy that the sloping rule allows, and each fleet's dead catch."""

    def relative(share):
        return run_year(numbers, given, rates_at(share))[1] / b_msy

    share = 0.0
    if relative(0) > 0.25:
        share = solved(lambda x: min(1, (relative(x) - 0.1) / 0.9) - x, 1.01)
    return relative(share), share, run_year(numbers, given, rates_at(share))[3]
