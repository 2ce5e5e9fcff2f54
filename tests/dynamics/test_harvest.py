"""Fishing by harvest rates."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ispm
from tests.support import differences, output, problem_of, write_spec

SPEC = """
format = 1
events = [{ name = "fishing", kind = "harvest" }]
axes.year = { first = 1, last = 1 }
axes.area = ["north", "south"]
axes.length = { edges = [60, 80, 100] }
tables.catch = { by = "area", values = { north = 100, south = 0 } }
parameters.N = { start = 1000 }
quantities = { weight = "length.mid / 100", selectivity = "where(length.mid > 80, 1, 0.5)" }
initial.numbers = "N * (length.mid > 0) * (area != 'north' or area == 'north')"
fleets.pots = { driven_by = "catch", retention = "length.mid > 80", discard_mortality = 0.2 }
fleets.divers = { driven_by = "harvest_rate", driver = 0.1 }

[outputs]
numbers_end = { by = ["length"] }
numbers_start = {}
catch_numbers = {}
deaths = {}
catch = { value = "fishing.landed * weight", by = ["fleet"] }
"""


@pytest.fixture
def spec(tmp_path):
    return write_spec(tmp_path, SPEC)


def test_rates_add_and_catches_are_taken_exactly(spec):
    run, rate = ispm.evaluate(spec), 100 / (1000 * 0.9)
    north = 1000 * (1 - np.array([0.5 * 0.2 * rate + 0.05, rate + 0.1]))
    assert_allclose(output(run, "numbers_end", area=["north", "south"]), [north, [950, 900]])
    assert_allclose(output(run, "catch", fleet="pots"), [100, 0, 100])
    gone = output(run, "catch_numbers") + output(run, "deaths")
    assert_allclose(output(run, "numbers_start") - gone, output(run, "numbers_end").sum(1))
    assert run.summary["components"]["catch_shortfall"] == 0


@pytest.mark.parametrize("change", [{"parameters.N.start": 10}, {"fleets.divers.driver": 1.5}])
def test_more_than_there_is_leaves_some_alive_and_is_reported(spec, change):
    run = ispm.evaluate(spec, overrides=change)
    assert (output(run, "numbers_end") > 0).all()
    assert any("cannot supply the catch" in text for text in run.summary["warnings"])
    problem = problem_of(spec, change)
    slopes = differences(lambda x: problem.value_and_gradient(x)[0], problem.start, 1e-2)
    assert slopes[0] < 0
    assert_allclose(problem.value_and_gradient(problem.start)[1], slopes, rtol=1e-6)


def test_an_instantaneous_rate_is_refused(spec):
    with pytest.raises(ispm.InputError, match="'harvest_rate'"):
        ispm.check(spec, overrides={"fleets.divers.driven_by": "F"})
