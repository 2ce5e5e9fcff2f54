"""One model written twice: as a spec, and as plain NumPy that shares no code with ispm."""

from types import SimpleNamespace

import numpy as np
from scipy.stats import norm

from tests.support import LENGTHS, YEARS, table, write_spec

SPEC = """
format = 1

[axes]
year = { first = 2001, last = 2006 }
step = "steps.csv"
area = "areas.csv"
colour = ["white", "red"]
sex = { labels = ["female", "male"], total = "both" }
age = [1, 2]
length = { first = 60, width = 10, bins = 5 }

[tables]
catch = { file = "catch.csv", default = 0 }
effort = "effort.csv"
growth = "growth.csv"
weight = "weight.csv"
legal = "legal.csv"
eggs = "eggs.csv"
colours = "colours.csv"
routes = "routes.csv"
colour_q = { by = "colour", values = { white = 1, red = 0.6 } }

[parameters]
R = { by = ["zone"], start = 1e5, scale = "log" }
dev = { by = ["year"], ahead = 1, start = "(year - 2003) / 10", prior = { normal = [0, 0.5] } }
M = { start = 0.3, prior = { lognormal = [0.25, 0.2] } }
l50 = { start = 75 }
move = { start = 0.3, scale = "logit" }
q_sport = { start = 0.01, scale = "log" }
q_dive = { start = 2e-5, scale = "log" }
dive_sigma = { start = 1.3 }

[quantities]
recruits = "R * exp(dev)"
selectivity = "colour_q * logistic(length.mid, l50, l50 + 15)"

[[events]]
name = "settling"
kind = "recruitment"
sex_share = "where(sex == 'female', 0.45, 0.55)"
length_share = "normal_lengths(68, 8)"

[[events]]
name = "deaths"
kind = "mortality"
natural = "M * where(colour == 'white', 1.5, 1)"
mixture = { axis = "colour", shares = "colours" }

[[events]]
name = "moult"
kind = "growth"
steps = [1]

[[events]]
name = "migration"
kind = "movement"
routes = "routes"
share = "move * (age == 2)"
order = "listed"

[[events]]
name = "birthday"
kind = "ageing"

[fleets.pots]
driven_by = "catch"
retention = "legal"
high_grading = 0.1
discard_mortality = 0.2

[fleets.nets]
driven_by = "catch"
catch_in = "numbers"
selectivity = "length.mid / 105"

[fleets.sport]
driven_by = "effort"
catchability = "q_sport"
retention = "legal"
discard_mortality = 0.5

[fleets.survey]

[initial]
quantities = { recruits = "R" }
fleets.pots = { driven_by = "F", driver = 0.15 }

[observations.landings]
kind = "catch"
data = { file = "landings.csv", at = { fleet = "sport" } }

[observations.discards]
kind = "catch"
data = { file = "discards.csv", at = { fleet = "pots" } }
part = "discarded"
measure = "numbers"
distribution = "sqrt_normal"
sd = 12

[observations.cpue]
kind = "index"
data = { file = "cpue.csv", at = { fleet = "pots", step = 1 } }
catchability = { solved_by = ["zone"] }
sigma = { solved_by = ["area"], floor = 2.5 }

[observations.dives]
kind = "index"
data = { file = "dives.csv", at = { fleet = "survey", step = 2 } }
measure = "numbers"
timing = 0.25
catchability = "q_dive"
sigma = "dive_sigma"
weight = 0.5

[observations.trawls]
kind = "index"
data = { file = "trawls.csv", at = { fleet = "survey", step = 1 } }
distribution = "normal"
catchability = { solved_by = [] }

[observations.sizes]
kind = "lengths"
data = { file = "sizes.csv", at = { fleet = "pots", step = 2 } }
part = "total"
weight = 0.3

[observations.settlers]
kind = "settlement"
data = "settlers.csv"
lag = 1
power = 2
catchability = { solved_by = ["area"] }

[penalties.smooth]
value = "dev - lag(dev, start = 0)"
sd = 0.4

[outputs]
numbers = { value = "after(birthday)", by = ["step", "sex", "age", "length"] }
F = { value = "deaths.F", by = ["step", "fleet"], totals = false }
biomass = {}
legal_biomass = {}
egg_production = { step = 2 }
harvest_rate = {}
catch = {}
recruits = {}
numbers_start = {}
numbers_end = {}
arrivals = {}
departures = {}
deaths = {}
catch_numbers = {}
"""

AREAS, SEXES, TWO = ["bay", "reef", "bank"], ["female", "male"], [1, 2]
ZONE = np.array([0, 0, 1])
DURATION = [0.4, 0.6]
ROUTES = [(1, 2), (0, 1), (2, 0)]  # Not sorted, so that the order of the table matters.
MID = np.array(LENGTHS) + 5.0

_random = np.random.default_rng(0)
GROWTH = np.triu(_random.uniform(0.1, 1, (2, 5, 5)))
GROWTH /= GROWTH.sum(-1, keepdims=True)
WEIGHT = np.outer([1.0, 1.2], (MID / 100) ** 3)
LEGAL = np.array([[0, 0.4, 1, 1, 0.5], [0, 0.4, 1, 1, 1]])
EGGS = np.array([0, 1e4, 5e4, 9e4, 2e5])
COLOURS = np.array([[0.7, 0.2], [0.3, 0.8]])  # By colour and age.
POTS = _random.uniform(2e3, 2e4, (6, 2, 3))
POTS[2, 0, 1] = 0
NETS = _random.uniform(1e3, 1e4, (6, 2, 3)) * np.array([0, 1])[:, None]
EFFORT = _random.uniform(2, 10, (6, 2, 3))

LANDINGS = _random.uniform(5e3, 2e4, (6, 3))
DISCARDS = _random.uniform(1e4, 5e4, 6)
CPUE = np.exp(_random.normal(size=(6, 3)) * [0.02, 0.8, 0.3])
CPUE_CV = _random.uniform(0.1, 0.2, (6, 3))
DIVES = _random.uniform(2, 6, (6, 2))
TRAWLS = _random.uniform(5, 9, 6)
SIZES = _random.integers(0, 30, (6, 2, 5))
SETTLERS = _random.uniform(20, 60, (6, 3))

START = np.array(
    [
        *np.log([1e5, 1e5]),
        *np.arange(-2, 5) / 10,
        *(0.3, 75, np.log(0.3 / 0.7), np.log(0.01), np.log(2e-5), 1.3),
    ]
)


def write(folder):
    cells = {"year": YEARS, "step": TWO, "area": AREAS}
    by_area = {"year": YEARS, "area": AREAS}
    return write_spec(
        folder,
        SPEC,
        steps=table(DURATION, "duration", step=TWO),
        areas="area,zone\nbay,west\nreef,west\nbank,east\n",
        catch=table([POTS, NETS], fleet=["pots", "nets"], **cells).query("value > 0"),
        effort=table(EFFORT, **cells),
        growth=table(GROWTH, sex=SEXES, length=LENGTHS, to_length=LENGTHS),
        weight=table(WEIGHT, sex=SEXES, length=LENGTHS),
        legal=table(LEGAL, sex=SEXES, length=LENGTHS),
        eggs=table(EGGS, length=LENGTHS),
        colours=table(COLOURS, colour=["white", "red"], age=TWO),
        routes="step,area,to_area\n" + "".join(f"2,{AREAS[a]},{AREAS[b]}\n" for a, b in ROUTES),
        landings=table(LANDINGS, **by_area).assign(cv=0.3),
        discards=table(DISCARDS, year=YEARS),
        cpue=table(CPUE, **by_area).assign(sex="both", cv=CPUE_CV.ravel()),
        dives=table(DIVES, year=YEARS, sex=SEXES).assign(zone="west", cv=0.25),
        trawls=table(TRAWLS, year=YEARS).assign(sd=TRAWLS / 5),
        sizes=table(SIZES, year=YEARS, sex=SEXES, length=LENGTHS),
        settlers=table(SETTLERS, **by_area).assign(sd=8.0),
    )


# Within a step, arrays are by area, colour, sex, age and length.
_WEIGHT, _LEGAL = WEIGHT[:, None, :], LEGAL[:, None, :]


def _by_area(x):
    return x.reshape(3, -1).sum(1)


def _fishing(numbers, p, step, rates, catches):
    """Deaths in a step. The F of each fleet with a catch is found by repeated scaling."""
    parts = numbers[:, None] * COLOURS[:, None, :, None]
    pot = np.reshape([1, 0.6], (2, 1, 1, 1)) / (1 + 19 ** (-(MID - p.l50) / 15))
    selected = [pot, MID / 105, pot]
    kept = [_LEGAL * 0.9, 1.0, _LEGAL]
    dying = [0.2, 0.0, 0.5]
    natural = p.M * np.reshape([1.5, 1], (2, 1, 1, 1)) * DURATION[step]
    rates = np.array(rates, float)
    for _ in range(200):
        met = [f.reshape(3, 1, 1, 1, 1) * s for f, s in zip(rates, selected, strict=True)]
        z = natural + sum(m * (k + (1 - k) * d) for m, k, d in zip(met, kept, dying, strict=True))
        exposed = parts * (1 - np.exp(-z)) / z
        landed = [exposed * m * k for m, k in zip(met, kept, strict=True)]
        before = rates.copy()
        for fleet, (catch, unit) in enumerate(catches):
            rates[fleet] = catch / _by_area(exposed * selected[fleet] * kept[fleet] * unit)
        if np.abs(rates - before).max() < 1e-15:
            break
    discarded = [exposed * m * (1 - k) for m, k in zip(met, kept, strict=True)]
    deaths = exposed * natural + sum(x * d for x, d in zip(discarded, dying, strict=True))
    return {
        **{"parts": parts, "pot": pot * np.ones_like(z), "z": z, "F": rates, "deaths": deaths},
        **{"landed": landed, "discarded": discarded, "alive": (parts * np.exp(-z)).sum(1)},
    }


def _year(numbers, p, recruits, drivers):
    lengths = np.diff([0, *norm.cdf([70, 80, 90, 100], 68, 8), 1])
    numbers = numbers.copy()
    numbers[:, :, 0] += np.einsum("a,s,l->asl", recruits, [0.45, 0.55], lengths)
    first = _fishing(numbers, p, 0, *drivers[0])
    first["end"] = np.einsum("asgl,slm->asgm", first["alive"], GROWTH)
    second = _fishing(first["end"], p, 1, *drivers[1])
    numbers = second["alive"].copy()
    for source, target in ROUTES:
        moving = p.move * numbers[source, :, 1]
        numbers[source, :, 1] -= moving
        numbers[target, :, 1] += moving
    second["end"] = np.stack([0 * numbers[:, :, 0], numbers.sum(2)], axis=2)
    return [first, second]


def _normal(error, sd, sigma=1.0):
    return np.sum(np.log(sigma) + (error / (sd * sigma)) ** 2 / 2)


def run(x):
    """The history, predictions and components, at parameters on their working scales."""
    p = SimpleNamespace(M=x[9], l50=x[10], move=1 / (1 + np.exp(-x[11])))
    usual, dev, (q_sport, q_dive), dive_sigma = np.exp(x[:2])[ZONE], x[2:9], np.exp(x[12:14]), x[14]
    recruits = np.outer(np.exp(dev), usual)

    numbers, none = np.zeros((3, 2, 2, 5)), np.zeros(3)
    for _ in range(120):
        numbers = _year(numbers, p, usual, [([none + 0.15, none, none], [])] * 2)[1]["end"]
    years = []
    for y in range(6):
        drivers = [
            ([none, none, q_sport * EFFORT[y, s]], [(POTS[y, s], _WEIGHT), (NETS[y, s], 1.0)])
            for s in range(2)
        ]
        years.append(_year(numbers, p, recruits[y], drivers))
        numbers = years[-1][1]["end"]
    h = SimpleNamespace(**{k: np.array([[s[k] for s in y] for y in years]) for k in years[0][0]})

    def seen(step, timing):
        return (h.parts * h.pot * np.exp(-timing * h.z))[:, step]

    cpue = (seen(0, 0.5) * _LEGAL * 0.9 * _WEIGHT).sum((2, 3, 4, 5))
    gap = np.log(CPUE / cpue)
    log_q = [np.average(gap[:, z == ZONE], weights=CPUE_CV[:, z == ZONE] ** -2) for z in ZONE]
    sigma = np.maximum(np.sqrt((((gap - log_q) / CPUE_CV) ** 2).mean(0)), 2.5) * np.ones((6, 3))
    trawls = (seen(0, 0.5) * _WEIGHT).sum((1, 2, 3, 4, 5))
    (q_trawls,), *_ = np.linalg.lstsq((trawls / (TRAWLS / 5))[:, None], np.full(6, 5.0))
    sizes = seen(1, 0.5).sum((1, 2, 4))
    settlers = np.sqrt(recruits[1:])
    log_q_settlers = np.average(np.log(SETTLERS / settlers), 0, weights=SETTLERS**2)
    predicted = {
        "landings": (h.landed[:, :, 2] * _WEIGHT).sum((1, 3, 4, 5, 6)),
        "discards": h.discarded[:, :, 0].reshape(6, -1).sum(1),
        "cpue": cpue * np.exp(log_q),
        "dives": q_dive * seen(1, 0.25)[:, :2].sum((1, 2, 4, 5)),
        "trawls": q_trawls * trawls,
        "sizes": sizes / sizes.sum(-1, keepdims=True),
        "settlers": settlers * np.exp(log_q_settlers),
    }
    n = SIZES.sum(-1, keepdims=True)
    padded = SIZES / n + 1e-5
    components = {
        "landings": _normal(np.log(LANDINGS / predicted["landings"]), 0.3),
        "discards": _normal(np.sqrt(DISCARDS) - np.sqrt(predicted["discards"]), 12),
        "cpue": _normal(np.log(CPUE / predicted["cpue"]), CPUE_CV, sigma),
        "dives": 0.5 * _normal(np.log(DIVES / predicted["dives"]), 0.25, dive_sigma),
        "trawls": _normal(TRAWLS - predicted["trawls"], TRAWLS / 5),
        "sizes": -0.3 * np.sum(n * padded * np.log((predicted["sizes"] + 1e-5) / padded)),
        "settlers": _normal(np.log(SETTLERS / predicted["settlers"]), 8 / SETTLERS),
        "smooth": _normal(np.diff(dev, prepend=0), 0.4),
        "catch_shortfall": 0.0,
        "prior": _normal(dev, 0.5) + _normal(np.log(p.M / 0.25), 0.2),
    }
    return SimpleNamespace(
        history=h, recruits=recruits, predicted=predicted, components=components, sigma=sigma
    )
