"""A depleted stock whose pot fishery has closed, and the same in plain NumPy.

It has one length bin, so that its future is a geometric series. Bycatch goes on in a trawl fleet.
"""

import numpy as np

from tests.support import table, write_spec

YEARS, STEPS, AREAS = list(range(2001, 2011)), ["early", "late"], ["north", "south"]
M, RECRUITS, KEPT, HANDLING, CATCHABILITY, TRAWL = 0.2, 1000.0, 0.6, 0.25, 1e-3, 0.02
START = np.array([3000.0, 800.0])
DEVIATIONS = np.array([-1.5, -1.2, -1.9, -1.4, -1.6, -1.1, -1.7, -1.3, -0.9, 0.0])

SPEC = f"""
format = 1

[axes]
year = {{ first = 2001, last = 2010 }}
step = ["early", "late"]
area = ["north", "south"]
length = {{ edges = [60, 70] }}
zone = {{ of = "area", groups = {{ N = ["north"], S = ["south"] }} }}

[tables]
effort = {{ file = "effort.csv", default = 0 }}
handling = {{ file = "handling.csv", default = 0 }}
past = "deviations.csv"
start = "start.csv"

[parameters]
deviation = {{ by = ["year"], start = "past", prior = {{ normal = [0, 0.5] }} }}

[quantities]
M = {M}
weight = 1
recruits = "{RECRUITS} * exp(deviation)"

[[events]]
name = "settling"
kind = "recruitment"

[[events]]
name = "deaths"
kind = "mortality"

[fleets.pot]
driven_by = "effort"
catchability = {CATCHABILITY}
selectivity = 1
retention = {KEPT}
discard_mortality = "handling"

[fleets.trawl]
driven_by = "F"
driver = {TRAWL}
selectivity = 1
retention = "0"
discard_mortality = 1

[initial]
numbers = "start"

[roles]
status = "survivors"

[outputs]
survivors = {{ value = "after(deaths)[step == 'late']" }}
recruits = {{}}
rate = {{ value = "deaths.F[fleet == 'pot']", by = ["step"], totals = false }}
"""

# By year, step and area. The season moved after 2002, and the fishery was closed in 2005.
EFFORT = np.zeros((10, 2, 2))
EFFORT[:2, 0] = [500, 100]
EFFORT[[2, 3, 5]] = [[[10, 0], [20, 40]], [[30, 0], [90, 80]], [[10, 0], [50, 120]]]
RECENT = {"recent_years": 2}


def write_depleted(folder):
    fished = EFFORT.any(axis=(1, 2))
    return write_spec(
        folder,
        SPEC,
        effort=table(EFFORT, year=YEARS, step=STEPS, area=AREAS).assign(fleet="pot"),
        handling=table(HANDLING * fished, year=YEARS).assign(fleet="pot"),
        deviations=table(DEVIATIONS, year=YEARS),
        start=table(START, area=AREAS),
    )


def run(start, recruits, rates, handling=HANDLING):
    """Survivors by year and area, and landings by year, step and area, given the pots' rates."""
    numbers, survivors, landed = start, [], []
    for arriving, by_step in zip(recruits, rates, strict=True):
        numbers = numbers + arriving
        for rate in by_step:
            z = M / 2 + TRAWL + rate * (KEPT + (1 - KEPT) * handling)
            landed.append(numbers * rate * KEPT * -np.expm1(-z) / z)
            numbers = numbers * np.exp(-z)
        survivors.append(numbers)
    return np.array(survivors), np.reshape(landed, (-1, 2, 2))


PAST, LANDED = run(START, RECRUITS * np.exp(DEVIATIONS), CATCHABILITY * EFFORT)
