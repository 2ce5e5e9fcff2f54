"""A stock that is surveyed as each year starts, and once more after its last catch. Simulated."""

import numpy as np
import pandas as pd

from tests.support import table, write_spec

YEARS = np.arange(2011, 2019)
SURVEY_YEARS = np.arange(2011, 2020)
LENGTHS = [80, 100, 120]
HARVEST = np.array([20, 35, 50, 60, 55, 40, 30, 30.0])
GROWTH = np.array([[0.4, 0.5, 0.1], [0, 0.5, 0.5], [0, 0, 1]])
SELECTIVITY = np.array([0.3, 0.8, 1.0])
RETENTION = np.array([0.0, 1.0, 1.0])
WEIGHT = np.outer(1 + 0.02 * np.arange(9), [0.5, 0.9, 1.4])
SURVEY = np.array([262, 228, 231, 182, 170, 163, 181, 196, 330.0])
SIZES = np.array([[18 + 2 * k, 26, 50 - k] for k in (0, 1, 3, 6, 9, 11, 10, 8, 12)])

SPEC = """
format = 1
title = "A surveyed stock (simulated data)"

[axes]
year = { first = 2011, last = 2018, next_start = true }
step = [1, 2]
length = { first = 80, width = 20, bins = 3 }
gear = { of = "year", starts = [2011, 2019] }

[tables]
catch = { file = "catch.csv", at = { step = 2 } }
growth = "growth.csv"
weight = { file = "weight.csv", ahead = 1 }
selectivity = { by = "length", values = { 80 = 0.3, 100 = 0.8, 120 = 1 } }

[parameters]
mean_recruits = { start = 100, scale = "log" }
deviation = { by = "year", prior = { normal = [0, 0.3] } }
q = { by = "gear", ahead = 1, start = "where(year < 2019, 0.8, 1.2)", fixed = true }

[quantities]
M = 0.25
recruits = "mean_recruits * exp(deviation)"

[[events]]
name = "fishing"
kind = "harvest"
steps = [2]

[[events]]
name = "deaths"
kind = "mortality"

[[events]]
name = "moult"
kind = "growth"
steps = [2]

[[events]]
name = "settling"
kind = "recruitment"
steps = [2]

[fleets.pots]
driven_by = "catch"
event = "fishing"
selectivity = 1
retention = "length.lower >= 100"

[fleets.trawl]
event = "deaths"

[initial]
quantities = { recruits = "mean_recruits" }

[observations.survey]
kind = "index"
data = { file = "survey.csv", at = { fleet = "trawl" } }
predicted = "before(deaths) * fleet.selectivity * weight"
catchability = "q"
sd = 0.1

[observations.sizes]
kind = "lengths"
data = { file = "sizes.csv", at = { fleet = "trawl", step = 1 } }
timing = 0
part = "total"

[outputs]
biomass = { value = "before(deaths) * weight", step = 1, unit = "t" }
late_biomass = { value = "before(deaths) * weight", step = 2 }
recruits = {}
catch = {}
"""


def write_surveyed(folder):
    return write_spec(
        folder,
        SPEC,
        catch=table(HARVEST, year=YEARS),
        growth=table(GROWTH, length=LENGTHS, to_length=LENGTHS),
        weight=table(WEIGHT, year=SURVEY_YEARS, length=LENGTHS),
        survey=pd.DataFrame({"year": SURVEY_YEARS, "step": 1, "value": SURVEY}),
        sizes=table(SIZES, year=SURVEY_YEARS, length=LENGTHS),
    )


def numbers_at_start(mean_recruits, deviations):
    """By year, from 2011 to the one after the last deviation, and length."""
    half = np.exp(-0.25 / 2)
    first_bin = np.eye(3)[0]
    numbers = [np.linalg.solve(np.eye(3) - half**2 * GROWTH.T, mean_recruits * first_bin)]
    for catch, weight, deviation in zip(HARVEST, WEIGHT, deviations, strict=False):
        alive = numbers[-1] * half
        alive = alive * (1 - RETENTION * catch / (alive * RETENTION * weight).sum()) * half
        numbers.append(alive @ GROWTH + mean_recruits * np.exp(deviation) * first_bin)
    return np.array(numbers)
