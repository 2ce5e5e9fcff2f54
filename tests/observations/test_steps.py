"""Rows that name no step, in a year of several."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ispm
from tests.support import observed, select, write_spec

SPEC = """
format = 1
parameters.R = { start = 1000, scale = "log" }
quantities = { weight = 1, selectivity = 1 }
initial = { numbers = "R" }
fleets.survey = {}

[axes]
year = { first = 2001, last = 2002 }
step = ["a", "b", "c", "d"]
sex = ["female", "male"]
length = { first = 60, width = 10, bins = 2 }

[[events]]
name = "deaths"
kind = "mortality"
natural = 0.4

[observations.count]
kind = "index"
data = "count.csv"
timing = 0
catchability = 1
sd = 0.1
"""
STOCK = 4000 * np.exp(-0.1 * np.arange(8)).reshape(2, 4)


@pytest.fixture
def spec(tmp_path):
    return write_spec(tmp_path, SPEC, count="year,value\n2001,1\n2002,1\n")


def test_a_stock_is_not_added_up_over_steps(spec):
    with pytest.raises(ispm.InputError, match="row 2: it spans 4 steps"):
        ispm.check(spec)


@pytest.mark.parametrize(
    ("overrides", "steps"),
    [
        ({"observations.count.average": 1}, [0, 1, 2, 3]),
        ({"fleets.survey.steps": ["c"]}, [2]),
        ({"fleets.survey.steps": ["b", "d"], "observations.count.average": 1}, [1, 3]),
    ],
)
def test_an_index_is_of_the_steps_in_which_its_fleet_works(spec, overrides, steps):
    found = observed(ispm.evaluate(spec, overrides=overrides), "count")
    assert_allclose(found, STOCK[:, steps].mean(axis=1))


def test_a_solved_catchability_absorbs_only_equal_spans(spec):
    solved = {"observations.count.catchability": {"solved_by": []}}
    assert not ispm.check(spec, overrides=solved).warnings
    (spec / "count.csv").write_text("first_year,last_year,value\n2001,2001,1\n2001,2002,1\n")
    with pytest.raises(ispm.InputError, match="row 3: it spans 8 steps"):
        ispm.check(spec, overrides=solved)


def test_the_sexes_of_a_selectivity_share_a_peak(spec):
    overrides = {
        "quantities.selectivity": "length.lower * where(sex == 'male', 2, 1)",
        "observations.count.average": 1,
    }
    rows = select(ispm.evaluate(spec, overrides=overrides).curves, curve="selectivity")
    assert_allclose(rows["mean"], np.array([60, 70, 120, 140]) / 140)
