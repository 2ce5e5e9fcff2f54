"""Advice from a fit that has a survey at the start of the first year to be decided."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ispm
from ispm.advice.operating_model.sampling_design import SamplingDesign
from ispm.spec.build import build_model
from tests import surveyed
from tests.support import observed, output, select
from tests.surveyed import SURVEY, SURVEY_YEARS

pytestmark = pytest.mark.slow

# The survey's catchability is solved for. M has no 'ahead', so must not begin the block of 2019.
CHANGES = {
    "remove": ["parameters.q", "quantities.M"],
    "parameters.M": {"by": "gear", "start": 0.4, "prior": {"normal": [0.25, 0.01]}},
    "observations.survey.predicted": "before(deaths) * weight",
    "observations.survey.catchability": {"solved_by": []},
    "observations.survey.sd": 0.01,
    "observations.sizes.timing": "0.5 * (year > 2020)",
}
LOOP = {"years": 3, "worms": 10, "uncertainty": "none", "errors": {"observation": 0}}
RATE = {"kind": "constant_rate", "rate": 0.1}


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    spec = surveyed.write_surveyed(tmp_path_factory.mktemp("next_start") / "surveyed")
    return ispm.fit(spec, overrides=CHANGES)


def worm(study, quantity, **labels):
    rows = select(study.tables["worms"], quantity=quantity, area="all", replicate=1, **labels)
    return rows["value"].to_numpy()


def test_rules_read_the_latest_survey_and_biomass_and_the_projection_begins_there(fit):
    latest = {"survey": SURVEY[-1], "biomass": output(fit, "biomass")[-1]}
    for name, value in latest.items():
        plan = {"rule": RATE | {"biomass": name}, "reference": {"years": [2011, 2012]}, "years": 3}
        study = ispm.advise(fit, plan | {"uncertainty": "none"}, draws=1)
        assert study.tables["advice"]["catch_limit"].item() == pytest.approx(0.1 * value)
        assert study.tables["workings"]["years"][0] == "2019"
        assert "newer_data_unread" not in [x.code for x in study.summary["warnings"]]
    assert study.tables["history"]["year"].max() == 2018
    first = select(study.tables["projection"], scenario="advised", year=2019)
    start, later = (select(first, quantity=x)["mean"].item() for x in ("biomass", "late_biomass"))
    assert start == pytest.approx(latest["biomass"])
    natural = fit.parameters.query("parameter == 'M'")["estimate"].item()
    assert later / start == pytest.approx(np.exp(-natural / 2) - 0.1)


def test_each_decision_has_its_own_years_survey_and_nothing_later(fit):
    seen = {}

    def rule(evidence):
        seen.setdefault(evidence.year, evidence)
        return 30

    plan = LOOP | {"procedures": {"a": {"rule": {"kind": "function", "name": "mine"}}}}
    study = ispm.mse(fit, plan, replicates=1, rules={"mine": rule})
    ends = [x.observations.groupby("observation")["year"].max() for x in seen.values()]
    assert [x["survey"] for x in ends] == [2019, 2020, 2021]
    assert [x["sizes"] for x in ends] == [2019, 2020, 2020]  # From 2021 they are taken later.
    survey = select(seen[2021].observations, observation="survey")
    assert list(survey["year"]) == [*SURVEY_YEARS, 2020, 2021]
    q = observed(fit, "survey", "catchability")[0]
    assert_allclose(survey["value"], [*SURVEY, *(q * worm(study, "biomass")[1:])], rtol=1e-9)
    sizes = [select(seen[x].observations, observation="sizes", year=2020) for x in (2020, 2021)]
    assert list(sizes[0]["value"]) == list(sizes[1]["value"])


def test_an_assessment_has_the_same_years_as_the_fit_and_a_lag_delays_them(fit):
    procedures = {
        "refit": {"rule": RATE | {"biomass": "biomass"}, "assessment": {}},
        "perfect": {"rule": RATE | {"biomass": "biomass"}, "assessment": {"perfect": True}},
        "late": {"rule": RATE | {"biomass": "survey"}, "lag": 2},
    }
    boom = {"operating_models": {"boom": {"changes": {"recruits": 300}}}}
    study = ispm.mse(fit, LOOP | boom | {"procedures": procedures}, replicates=1)
    assert study.summary["refits"] == {"total": 3, "failed": 0}
    limits = {x: worm(study, "catch_limit", procedure=x) for x in procedures}
    assert_allclose(limits["perfect"], 0.1 * worm(study, "biomass", procedure="perfect"))
    assert limits["refit"][0] == pytest.approx(0.1 * output(fit, "biomass")[-1], rel=1e-5)
    # The recruits of 2019 add a quarter to the stock, which only the survey of 2020 can show.
    true = worm(study, "biomass", procedure="refit")
    assert true[1] > 1.25 * true[0]
    assert limits["refit"][1] == pytest.approx(0.1 * true[1], rel=0.1)
    assert_allclose(limits["late"][:2], 0.1 * SURVEY[-2:])


def test_the_recent_surveys_that_recur_include_the_last(fit):
    model = build_model(fit.document)
    design = SamplingDesign(model.data[0], 8, 2, next_start=model.next_start_records["survey"])
    assert design.future_rows(range(8, 11)) == [(7, 9), (8, 10)]


def test_an_assessment_without_the_next_start_is_refused(fit):
    assessment = {"set": {"axes.year.next_start": False, "axes.gear.starts": [2011]}}
    procedure = {"rule": RATE | {"biomass": "biomass"}, "assessment": assessment}
    with pytest.raises(ispm.InputError, match="next_start is not the operating model's"):
        ispm.mse(fit, LOOP | {"procedures": {"a": procedure}}, replicates=1)
