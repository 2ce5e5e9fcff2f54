"""Studies of a fit that ends with the start of the year after its last catch."""

import numpy as np
import pytest

import ispm
from tests import surveyed
from tests.support import observed, output, parameter, select
from tests.surveyed import SELECTIVITY, SURVEY, WEIGHT

pytestmark = pytest.mark.slow

ONE_GEAR = {"remove": ["observations.sizes"], "axes.gear.starts": [2011], "parameters.q.start": 0.8}


@pytest.fixture(scope="module")
def spec(tmp_path_factory):
    return surveyed.write_surveyed(tmp_path_factory.mktemp("next_start") / "surveyed")


@pytest.fixture(scope="module")
def fit(spec):
    return ispm.fit(spec, overrides=ONE_GEAR)


def test_rho_and_hindcasts_are_of_the_years_that_a_peel_ends_with(fit):
    study = ispm.retro(fit, peels=1)
    peel = study.fits["peel_1"]
    for name, year in (("biomass", 2018), ("late_biomass", 2017)):
        change = output(peel, name, year=year) / output(fit, name, year=year) - 1
        assert study.summary["mohns_rho"][name] == pytest.approx(change)
    (row,) = study.tables["hindcast"].to_dict("records")
    assert [row[x] for x in ("year", "observed", "naive")] == [2019, SURVEY[-1], SURVEY[-2]]
    deviations = np.append(parameter(peel, "deviation"), 0)
    numbers = surveyed.numbers_at_start(parameter(peel, "mean_recruits")[0], deviations)[-1]
    assert row["forecast"] == pytest.approx(0.8 * numbers @ (SELECTIVITY * WEIGHT[-1]))


def test_an_update_moves_the_next_start_on_and_the_bridge_adds_its_survey_last(spec, fit):
    old = ispm.fit(spec, overrides=ONE_GEAR | {"axes.year.through": 2017})
    new = ispm.update(old, data=spec)
    assert new.objective == pytest.approx(fit.objective)
    study = ispm.bridge(old, new)
    assert list(study.tables["steps"]["description"])[1:] == [
        "new years",
        "new data: observations.survey",
    ]
    assert len(observed(study.fits["step_1"], "survey")) == len(observed(old, "survey")) == 8
    compared = study.tables["comparison"].groupby("quantity")["year"].max()
    assert [compared["biomass"], compared["catch"]] == [2018, 2017]


def test_the_last_survey_is_simulated(fit):
    (drawn,) = ispm.simulate(fit, seed=1).tables.values()
    assert select(drawn, year=2019)["value"].item() != SURVEY[-1]
