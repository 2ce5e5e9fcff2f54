"""A one-area crab stock with only catches and CPUE, which are simulated."""

import numpy as np
import pandas as pd

from tests.support import write_spec

YEARS = np.arange(2011, 2025)
CATCH = 1000 * np.array([30, 55, 80, 100, 110, 100, 85, 60, 45, 40, 40, 42, 45, 48])
CPUE = np.array([4.22, 3.73, 3.27, 3.43, 1.95, 1.73, 1.45, 1.14, 1.14, 1.4, 1.51, 1.61, 1.88, 1.78])
FLAT_CPUE = np.array(
    [1.91, 2.04, 1.81, 1.96, 1.97, 2.11, 2.04, 2.07, 1.87, 1.97, 2.16, 2.32, 1.76, 2.33]
)

SPEC = """
format = 1
title = "A small crab fishery (simulated data)"

[axes]
year = { first = 2011, last = 2024 }
length = { first = 80, width = 10, bins = 9, unit = "mm" }

[tables]
catch = { file = "fishery.csv", value = "catch" }

[parameters]
mean_recruits = { start = 1e6, scale = "log" }
deviation = { by = "year", prior = { normal = [0, 0.3] } }

[quantities]
M = 0.25
recruits = "mean_recruits * exp(deviation)"
growth = "growth_matrix(von_bertalanffy(length.mid, 165, 0.25), sd = 5)"
selectivity = "logistic(length.mid, 100, 115)"
legal = "legal_share(minimum = 115)"
weight = "2e-7 * length.mid ^ 3"
eggs = "logistic(length.mid, 110, 125) * weight"

[[events]]
name = "settling"
kind = "recruitment"

[[events]]
name = "deaths"
kind = "mortality"

[[events]]
name = "moult"
kind = "growth"

[fleets.pots]
driven_by = "catch"
retention = "legal"

[initial]
quantities = { recruits = "mean_recruits" }

[observations.cpue]
kind = "index"
data = { file = "fishery.csv", value = "cpue" }
sd = 0.1
catchability = { solved_by = [] }

[outputs]
legal_biomass = { unit = "kg" }
egg_production = {}
F = {}
"""


def write_crab(folder, cpue=CPUE, catch=CATCH):
    fishery = pd.DataFrame({"year": YEARS, "catch": catch, "cpue": cpue})
    return write_spec(folder, SPEC, fishery=fishery)
