"""What advice prints is what it computed, under settings other than the defaults too."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ispm
from ispm.advice.simulation.wording import chance
from tests.advice.stock import CATCH, DEVIATIONS, EXACT, projected
from tests.support import select

REFERENCE = {"reference": {"years": [2008, 2010]}}
LAST = CATCH[-1, :, 0].sum(axis=0)
CLOSING = {
    "kind": "hockey_stick",
    "indicator": "egg_production",
    "relative_to": [2001, 2002],
    "limit": 2,
    "trigger": 3,
    "rate": 0.1,
}


def assumption(study, name):
    return select(study.tables["assumptions"], input=name)["rule"].item()


def warning(study, code):
    (message,) = (x for x in study.summary["warnings"] if x.code == code)
    return message


def codes(study):
    return [x.code for x in study.summary["warnings"]]


def test_the_autocorrelation_that_is_printed_is_the_one_that_is_used(stock):
    plan = {"uncertainty": "none", "draws": 1, "years": 1}
    centred = DEVIATIONS - DEVIATIONS.mean()
    fitted = centred[1:] @ centred[:-1] / (centred @ centred)
    text = assumption(ispm.project(stock, plan), "deviation")
    assert f"own autocorrelation ({fitted:.2f} as given)" in text
    assert "between its cells" not in text
    for value in (0, 0.8):
        study = ispm.project(stock, {**plan, "recruitment": {"autocorrelation": value}})
        assert f"the plan's autocorrelation of {value}" in assumption(study, "deviation")


def test_one_year_of_recruitment_is_said_to_be_its_centre(stock):
    plan = {"uncertainty": "none", "draws": 640, "years": 1, "recruitment": {"years": 2005}}
    study = ispm.project(stock, plan)
    assert "drawn about its value for 2005 with its prior's sd" in assumption(study, "deviation")
    logs = np.log([projected(study, "recruits", x, area="north") / 2e5 for x in ("q25", "q75")])
    assert_allclose(logs.ravel(), DEVIATIONS[4] + 0.3 * 0.6745 * np.array([-1, 1]), atol=0.05)


def test_a_change_that_ends_before_the_last_year_is_not_called_level(stock):
    scenario = {"changes": {"rules.size": "where(year == 2014, 90, rules.size)"}}
    study = ispm.project(stock, {**EXACT, "years": 3, "scenarios": {"a": scenario}})
    assert assumption(study, "legal").startswith("follows its formula")
    assert assumption(study, "legal").endswith("in 2014")
    assert assumption(study, "rules").endswith("but for its change")


@pytest.mark.parametrize(
    ("share", "count", "words"),
    [
        (1, 500, "in all 500 draws"),
        (0, 500, "in none of 500 draws"),
        (0.998, 500, "with probability >0.99"),
        (0.002, 500, "with probability <0.01"),
        (0.75, 500, "with probability 0.75"),
        (1, 1, "in the only draw"),
    ],
)
def test_no_certainty_is_claimed_from_a_finite_number_of_draws(share, count, words):
    assert chance(share, count) == words


def test_advice_says_when_a_limit_on_change_overrides_a_closure(stock, tmp_path):
    plan = {**EXACT, **REFERENCE, "draws": 3, "rule": {**CLOSING, "max_decrease": 0.2}}
    study = ispm.advise(stock, plan, out=tmp_path)
    assert_allclose(select(study.tables["advice"], area=["N", "S"])["catch_limit"], 0.8 * LAST)
    message = warning(study, "closure_overridden")
    assert "calls for a closure, but max_decrease holds the limit at 11,520 and 20,160" in message
    assert "The rule asks for 0, which max_decrease does not allow" in str(study)
    assert "identical_draws" in codes(study)
    page = (tmp_path / "report.html").read_text()
    assert "calls for a closure" in page
    assert "above the limit in all 3 draws" in page
    assert ">1.00<" not in page
    assert "rest on the Hessian" not in page
    assert "closure_overridden" not in codes(ispm.advise(stock, {**plan, "rule": CLOSING}))


def test_a_projection_counts_the_closures_that_were_overridden(stock):
    scenarios = {
        "capped": {"rule": {**CLOSING, "max_decrease": 0.2, "every": 2}},
        "free": {"rule": CLOSING},
    }
    study = ispm.project(stock, {**EXACT, "draws": 3, "years": 4, "scenarios": scenarios})
    message = warning(study, "closure_overridden")
    assert "in 6 of 6 decisions (capped)." in message


def test_the_egg_rule_leaves_out_the_draws_that_the_probabilities_do(stock):
    """Recruits are negative in the draws that have a very poor year."""
    changes = {"recruits": "recruits * where(deviation < -0.35, -1000, 1)"}
    rule = {"kind": "egg_production", "by": "all"}
    plan = {**REFERENCE, "uncertainty": "none", "draws": 64, "changes": changes, "rule": rule}
    study = ispm.advise(stock, plan)
    (failure,) = study.summary["failures"]
    assert failure.code == "unsound_draws"
    assert "identical_draws" not in codes(study)
    sound = int(study.summary["findings"][0].split()[3])
    assert sound < 60
    row = select(study.tables["advice"], area="all")
    assert row["p_above_threshold"].item() == pytest.approx(np.ceil(0.75 * sound) / sound)


def test_the_egg_rule_has_no_monte_carlo_error_if_nothing_varies(stock):
    study = ispm.advise(stock, {**EXACT, **REFERENCE, "rule": {"kind": "egg_production"}})
    assert (study.tables["advice"]["monte_carlo_se"] == 0).all()
    assert "monte_carlo_error" not in codes(study)


def test_reference_points_say_what_is_held_and_why_a_point_is_missing(stock_spec):
    overrides = {
        "parameters.wobble": {"by": ["year"], "start": "past / 10", "prior": {"normal": [0, 0.1]}},
        "events.deaths.natural": "M * exp(wobble)",
    }
    plan = {"fleets": ["recreational"], "share": 0.95, "recent_years": 50, "minimum_sizes": [76]}
    study = ispm.refpoints(ispm.evaluate(stock_spec, overrides=overrides), plan)
    assert assumption(study, "wobble").endswith("and then held at its prior's centre")
    assert "pattern of 2001-2012, while that by commercial stays" in study.summary["findings"][0]
    reasons = [x for x in study.summary["warnings"] if x.code == "no_reference_point"]
    assert "the other fleets alone" in reasons[-1]
    assert select(study.tables["curves"], area="all")["spr"].max() < 0.95
