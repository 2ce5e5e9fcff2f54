"""Advice on a stock with stages, against its twin in plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ispm
from tests import staged
from tests.advice.stock import projected
from tests.support import select

pytestmark = pytest.mark.slow

LAST = len(staged.YEARS) - 1


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = staged.write_staged(tmp_path_factory.mktemp("staged"))
    return ispm.evaluate(folder, overrides={"roles.status": "mature_biomass"})


def mature_biomass(numbers):
    return (numbers[1] * staged.WEIGHT).sum()


def test_a_projection_keeps_f_by_sex_unless_a_plan_replaces_it(run):
    males_only = {"F": 0.3, "changes": {"fleets.pots.relative_F": "sex == 'male'"}}
    scenarios = {"as_fitted": {"F": 0.3}, "males_only": males_only}
    plan = {"uncertainty": "none", "draws": 1, "years": 3, "scenarios": scenarios}
    study = ispm.project(run, plan)
    start = staged.twin_history()[0][-1]
    for name, female_f in (("as_fitted", 0.3), ("males_only", 0)):
        numbers, stocks, catches = start, [], []
        for _ in range(3):
            stocks.append(numbers)
            numbers, catch = staged.Twin(LAST, female_f)(numbers, 0.3)
            catches.append(catch)
        assert_allclose(projected(study, "stock", scenario=name), np.ravel(stocks), atol=1e-7)
        assert_allclose(projected(study, "catch", scenario=name), catches, rtol=1e-9)


def test_a_reference_point_is_where_many_years_lead(run):
    points = select(ispm.refpoints(run).tables["reference_points"], point="spr_35")
    f, catch = (select(points, quantity=x)["estimate"].item() for x in ("F", "catch"))
    year = staged.Twin(LAST)
    fished = year.steady(f)
    assert mature_biomass(fished) / mature_biomass(year.steady(0)) == pytest.approx(0.35, rel=1e-5)
    assert catch == pytest.approx(year(fished, f)[1], rel=1e-8)


def test_a_management_procedure_takes_its_catch(run):
    plan = {"uncertainty": "none", "years": 2, "procedures": {"level": {"catch": 1500}}}
    worms = ispm.mse(run, {**plan, "worms": 2}, replicates=2).tables["worms"]
    assert_allclose(select(worms, quantity="catch")["value"], 1500, rtol=1e-9)
    first = select(worms, quantity="mature_biomass", year=2009)["value"]
    assert_allclose(first, [mature_biomass(staged.twin_history()[0][-1])] * 2, rtol=1e-9)
