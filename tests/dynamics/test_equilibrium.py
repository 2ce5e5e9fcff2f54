"""The exact equilibrium is where the ordinary step leads."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ispm
from tests.support import GROWTH, differences, output, problem_of, write_spec

SPEC = """
format = 1
events = [
  { name = "settling", kind = "recruitment" },
  { name = "deaths", kind = "mortality", natural = "natural" },
  { name = "moult", kind = "growth" },
  { name = "migration", kind = "movement", share = "where(area == 'north', 0.3, 0.1)" },
  { name = "birthday", kind = "ageing" },
]
fleets.pots = { driven_by = "F", driver = 0.2, selectivity = "logistic(length.mid, 75, 90)" }
initial.fleets.pots = { driven_by = "F", driver = 0.2 }

[axes]
year = { first = 1, last = 305 }
area = ["north", "south"]
age = [1, 2]
length = { first = 60, width = 10, bins = 5 }

[tables]
growth = { file = "growth.csv", default = 0 }
catch = { by = "area", values = { north = 6000, south = 9000 } }

[parameters]
R = { by = ["area"], start = "where(area == 'north', 1e5, 2e4)", scale = "log" }
M = { start = 0.2 }

[quantities]
weight = "(length.mid / 100) ^ 3"
pulse = "where(2 <= year <= 4, 5, 1)"
recruits = "R * pulse"
natural = "M"

[outputs]
stock = { value = "before(settling)", by = ["age", "length"], totals = false }
catch = {}
"""

CROWDED = {"quantities.natural": "M * (1 + sum(numbers * weight, over = [age, length]) / 2e5)"}
BY_CATCH = {
    f"{section}.pots": {"driven_by": "catch", "driver": "catch"}
    for section in ("fleets", "initial.fleets")
}
BEVERTON_HOLT = {
    "quantities.spawners": "sum(before(settling) * weight, over = [area, age, length])",
    "quantities.depletion": "spawners / unfished(spawners)",
    "quantities.recruits": "R * pulse * depletion / (0.2 + 0.8 * depletion)",
    "equilibria.unfished.quantities.recruits": "R",
}
CASES = {
    "linear": {},
    "density-dependent": CROWDED,
    "catch-driven": BY_CATCH,
    "stock-recruitment": BEVERTON_HOLT,
}


@pytest.fixture
def spec(tmp_path):
    return write_spec(tmp_path, SPEC, growth=GROWTH)


@pytest.mark.parametrize("case", CASES)
def test_equilibrium_equals_300_years_of_the_ordinary_step(spec, case):
    result = ispm.evaluate(spec, overrides=CASES[case])
    stock = output(result, "stock")
    assert result.summary["failures"] == []
    assert stock[4].sum() > 2 * stock[0].sum() > 1e5, "the pulse should upset the equilibrium"
    assert_allclose(stock[1], stock[0], rtol=1e-9, atol=1e-6)
    assert_allclose(stock[304], stock[0], rtol=1e-9, atol=1e-6)
    if case == "catch-driven":
        assert_allclose(output(result, "catch", year=1), [6000, 9000, 15000], rtol=1e-10)


def test_a_catch_that_no_equilibrium_can_supply_is_reported(spec):
    result = ispm.evaluate(spec, overrides={**BY_CATCH, "tables.catch.values.north": 1e6})
    assert any("cannot supply the catch" in text for text in result.summary["warnings"])


def test_gradient_through_a_nonlinear_equilibrium(spec):
    first_year = {
        "axes.year.last": 1,
        "penalties.size.value": "sum(initial(before(moult)), over = length) / 1e5",
    }
    problem = problem_of(spec, {**CROWDED, **BY_CATCH, **first_year})
    slopes = differences(lambda x: problem.value_and_gradient(x)[0], problem.start)
    assert np.abs(slopes).min() > 0.01
    assert_allclose(problem.value_and_gradient(problem.start)[1], slopes, rtol=1e-7)
