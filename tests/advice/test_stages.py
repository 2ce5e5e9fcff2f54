"""Advice on a stock with stages, against its twin in plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ispm
from tests import staged
from tests.advice.stock import projected

pytestmark = pytest.mark.slow

LAST = len(staged.YEARS) - 1


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = staged.write_staged(tmp_path_factory.mktemp("staged"))
    return ispm.evaluate(folder, overrides={"roles.status": "mature_biomass"})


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
