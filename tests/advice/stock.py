"""A small fishery with two zones that migration couples, two fleets and two steps."""

import numpy as np

from tests.support import select, table, write_spec

YEARS, STEPS, AREAS = list(range(2001, 2013)), ["summer", "winter"], ["north", "south"]
FLEETS, LENGTHS = ["commercial", "recreational"], [60, 70, 80, 90, 100]
EXACT = {"uncertainty": "none", "draws": 1, "recruitment": {"method": "hold", "years": 2012}}
CURVE = "beverton_holt(lag(spawn, 2) / unfished(spawn), 0.7)"

SPEC = """
format = 1

[axes]
year = { first = 2001, last = 2012 }
step = ["summer", "winter"]
area = ["north", "south"]
length = { first = 60, width = 10, bins = 5, unit = "mm" }
zone = { of = "area", groups = { N = ["north"], S = ["south"] } }

[tables]
catch = "catch.csv"
rules = "rules.csv"
past = "deviations.csv"
routes = { file = "routes.csv", default = 0 }

[parameters]
R = { by = ["area"], start = 2e5, scale = "log" }
deviation = { by = ["year"], start = "past", prior = { normal = [0, 0.3] } }
M = { start = 0.25, bounds = [0.05, 1], prior = { normal = [0.25, 0.02] } }
l50 = { start = 72, bounds = [60, 100] }

[quantities]
recruits = "R * exp(deviation)"
growth = "growth_matrix(von_bertalanffy(length.mid, 115, 0.3), sd = 4)"
selectivity = "logistic(length.mid, l50, l50 + 15) * escape_gap(length.mid, rules.gap, 1.3, 1.5)"
legal = "legal_share(minimum = rules.size)"
weight = "1.6e-6 * length.mid ^ 2.85"
eggs = "logistic(length.mid, 88, 100)"

[[events]]
name = "settling"
kind = "recruitment"

[[events]]
name = "deaths"
kind = "mortality"

[[events]]
name = "moult"
kind = "growth"
steps = ["winter"]

[[events]]
name = "migration"
kind = "movement"
steps = ["winter"]
routes = "routes"
share = 0.2

[fleets.commercial]
driven_by = "catch"
retention = "legal"
discard_mortality = 0.1

[fleets.recreational]
driven_by = "catch"
retention = "legal"

[initial]
quantities = { recruits = "R" }

[observations.index]
kind = "index"
data = "index.csv"
catchability = { solved_by = ["area"] }

[observations.sizes]
kind = "lengths"
data = "sizes.csv"

[outputs]
legal_biomass = { unit = "kg" }
egg_production = {}
harvest_rate = {}
recruits = {}
landed = { value = "deaths.landed * weight", by = ["step", "fleet"] }
rate = { value = "deaths.F", by = ["step", "fleet"], totals = false }
numbers = { value = "after(migration)", by = ["step", "length"] }
"""

# By step, fleet and area.
PATTERN = np.array([[[8, 14], [1, 0.5]], [[4, 7], [0, 0]]]) * 1000.0
CATCH = np.linspace(0.8, 1.2, 12)[:, None, None, None] * PATTERN
DEVIATIONS = np.array([0.1, 0.3, 0.2, -0.1, -0.4, -0.3, 0.0, 0.2, 0.3, 0.1, -0.2, -0.1])


def write_stock(folder, catch=CATCH, deviations=DEVIATIONS, later_rules=""):
    """Its observations are placeholders to simulate over."""
    years = list(range(2001, 2001 + len(catch)))
    rows = {"year": YEARS, "area": AREAS}
    seen = {"step": "summer", "fleet": "commercial"}
    return write_spec(
        folder,
        SPEC.replace("last = 2012", f"last = {years[-1]}"),
        catch=table(catch, year=years, step=STEPS, fleet=FLEETS, area=AREAS),
        rules="first_year,last_year,size,gap\n2001,2006,74,50\n2007,2012,76,54\n" + later_rules,
        deviations=table(deviations, year=years),
        routes="area,to_area\nnorth,south\n",
        index=table(1.5, **rows).assign(**seen, cv=0.05),
        sizes=table(100, **rows, length=LENGTHS).assign(**seen),
    )


def projected(study, quantity, column="mean", **labels):
    """A column of the projection at some labels, in the table's order."""
    rows = select(study.tables["projection"], quantity=quantity, **labels)
    assert len(rows), f"there is no {quantity} at {labels}"
    return rows[column].to_numpy(float)


def assert_same_series(study, fit, scenario=None, rtol=1e-9):
    """Each of the fit's outputs in the projected years is the projection's, in every cell."""
    rows = study.tables["projection"]
    rows = rows if scenario is None else rows[rows["scenario"] == scenario]
    theirs = fit.series[fit.series["year"].isin(rows["year"])]
    keys = list(fit.series.columns[: fit.series.columns.get_loc("estimate")])
    both = theirs.astype(dict.fromkeys(keys, str)).merge(
        rows.astype(dict.fromkeys(keys, str)), on=keys
    )
    assert len(both) == len(theirs) > 0
    np.testing.assert_allclose(both["mean"], both["estimate"], rtol=rtol, atol=1e-9)
