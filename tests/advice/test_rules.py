import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ispm
from ispm.advice.procedures.control_rules import traffic_light
from tests.advice.stock import CATCH, EXACT, projected
from tests.support import command, output, select

LEVELS = np.array([950, 1250, 1400, 1600.0])
BREAKPOINTS = np.array([[0.4, 0.5, 0.78], [0.5, 0.7, 0.95], [0.7, 0.9, 1.14], [0.8, 1.05, 9]])
ZONES = ["N", "S"]
EGGS = {"reference": {"years": [2008, 2010]}, "rule": {"kind": "egg_production"}, "draws": 120}


def limits(fit, years=4, **rule):
    study = ispm.project(fit, {**EXACT, "years": years, "scenarios": {"a": {"rule": rule}}})
    return study, projected(study, "catch_limit", area=ZONES).reshape(years, 2)


def known(study, fit, quantity):
    """An output in the year before each decision, by zone."""
    later = projected(study, quantity, area=ZONES).reshape(-1, 2)
    return np.vstack([output(fit, quantity, area=ZONES)[-1], later[:-1]])


@pytest.mark.parametrize(
    ("current", "rate", "is_vetoed", "expected"),
    [
        (1250, 1.0, True, 1250),  # The decision of Linnane et al. (2015), section 6.3.
        (1250, 1.0, False, 1400),
        (1250, 0.8, False, 1250),
        (1400, 0.8, True, 1250),
        (1400, 0.6, False, 950),
        (1250, 0.1, False, 950),
        (1600, 99, False, 1600),
    ],
)
def test_the_traffic_light(current, rate, is_vetoed, expected):
    given = (np.array([x]) for x in (current, rate, is_vetoed))
    assert traffic_light(*given, LEVELS, BREAKPOINTS) == [expected]


@pytest.mark.parametrize(("pre_recruits", "expected"), [(1.12, 1250), (1.3, 1400)])
def test_south_australias_decision_for_2014(stock, pre_recruits, expected):
    rule = {"kind": "traffic_light", "by": "all", "current": 1250, "indicator": 1.0}
    rule |= {
        "levels": LEVELS,
        "breakpoints": BREAKPOINTS,
        "pre_recruits": pre_recruits,
        "pre_recruit_limit": 1.3,
    }
    study = ispm.advise(stock, {**EXACT, "reference": {"years": 2010}, "rule": rule})
    assert select(study.tables["advice"], area="all")["catch_limit"].item() == expected


def test_the_page_shows_what_a_rule_read_and_asked_for(stock, tmp_path):
    rule = {"kind": "constant_rate", "rate": 0.5, "max_increase": 0.1}
    study = ispm.advise(stock, {**EXACT, "reference": {"years": 2010}, "rule": rule}, out=tmp_path)
    rows, biomass = study.tables["workings"], output(stock, "legal_biomass", area=ZONES)[-1]
    assert_allclose(select(rows, quantity="biomass", source="legal_biomass")["value"], biomass)
    assert_allclose(select(rows, quantity="unconstrained_limit")["value"], biomass / 2)
    limits = select(study.tables["advice"], area=ZONES)["catch_limit"]
    assert_allclose(limits, 1.1 * CATCH[-1, :, 0].sum(axis=0))
    assert "What the rule read" in (tmp_path / "report.html").read_text()


def test_a_name_of_both_data_and_an_output_is_refused(stock):
    plan = {**EXACT, "reference": {"years": 2010}, "outputs": {"index": "deaths.landed"}}
    rule = {"kind": "constant_rate", "rate": 100, "biomass": "index"}
    with pytest.raises(ispm.InputError, match="both a data set and an output"):
        ispm.advise(stock, {**plan, "rule": rule})
    rule["biomass"] = {"name": "index", "only": {}}
    rows = ispm.advise(stock, {**plan, "rule": rule}).tables["advice"]
    assert_allclose(select(rows, area=ZONES)["catch_limit"], 100 * 1.5)


@pytest.mark.parametrize(
    ("value", "unit"), [("weight * legal", " kg"), ("weight * legal / 1000", "")]
)
def test_a_limit_has_an_outputs_unit_only_if_it_is_the_catchs(stock, value, unit):
    biomass = {"value": f"mean(before(deaths) * {value}, over = step)", "unit": unit.strip() or "t"}
    fit = ispm.evaluate(stock, overrides={"outputs.legal_biomass": biomass})
    rule = {"kind": "constant_catch", "catch": 12.5, "by": "all"}
    study = ispm.advise(fit, {**EXACT, "reference": {"years": 2010}, "rule": rule})
    assert f"a limit of 12.5{unit} for 2013" in study.summary["findings"][-1]


def test_a_constant_rate_is_of_last_years_biomass(stock):
    study, found = limits(stock, kind="constant_rate", rate={"N": 0.2, "S": 0.1})
    assert_allclose(found, known(study, stock, "legal_biomass") * [0.2, 0.1])
    commercial = projected(study, "landed", area=ZONES, fleet="commercial").reshape(4, 2, 2)
    assert_allclose(commercial.sum(axis=1), found)


def test_a_hockey_stick_is_relative_to_its_reference_years(stock):
    rule = {
        "indicator": "egg_production",
        "relative_to": [2001, 2002],
        "limit": 0.2,
        "trigger": 0.9,
    }
    study, found = limits(stock, kind="hockey_stick", catch={"N": 1e4, "S": 3e4}, floor=0.1, **rule)
    level = known(study, stock, "egg_production") / output(stock, "egg_production", area=ZONES)[
        :2
    ].mean(0)
    assert ((level > 0.2) & (level < 0.9)).any()
    assert_allclose(found, np.interp(level, [0.2, 0.9], [0.1, 1]) * [1e4, 3e4])


def test_limits_on_change_and_years_between_decisions(stock):
    rule = {"catch": {"N": 0, "S": 1e5}, "max_increase": 0.1, "max_decrease": 0.3, "every": 2}
    last = CATCH[-1, :, 0].sum(axis=0)
    found = limits(stock, kind="constant_catch", **rule)[1]
    assert_allclose(found, last * np.array([0.7, 1.1]) ** np.array([[1], [1], [2], [2]]))


@pytest.fixture(scope="module")
def advice(stock_fit):
    return ispm.advise(stock_fit, {**EGGS, "fleets": {"recreational": {"catch": 2000}}})


def chances(fit, north, south):
    """By an ordinary projection, and each draw's threshold from its own history."""
    fleets = {"commercial": {"catch": {"N": north, "S": south}}, "recreational": {"catch": 2000}}
    plan = {
        "reference": EGGS["reference"],
        "draws": 120,
        "years": 5,
        "scenarios": {"a": {"fleets": fleets}},
    }
    return select(ispm.project(fit, plan).tables["decision"], area=ZONES)[
        "p_above_threshold"
    ].to_numpy()


def test_the_egg_rule_gives_the_largest_catches_that_pass_together(stock_fit, advice):
    rows = select(advice.tables["advice"], area=ZONES)
    north, south = rows["catch_limit"]
    assert_allclose(chances(stock_fit, north, south), rows["p_above_threshold"])
    assert (rows["p_above_threshold"] >= 0.75).all()
    assert chances(stock_fit, 1.01 * north, south)[0] < 0.75
    assert chances(stock_fit, north, 1.01 * south)[1] < 0.75
    assert chances(stock_fit, 1.2 * north, south)[1] < 0.75, "the north's migrants feed the south"
    assert rows["other_catch"].sum() == pytest.approx(2000)
    assert list(rows["bounded_by"]) == ["the threshold"] * 2


@pytest.mark.slow
def test_the_monte_carlo_error_of_a_limit_is_its_spread_between_seeds(stock_fit):
    found = [
        select(ispm.advise(stock_fit, EGGS, seed=k).tables["advice"], area="all") for k in range(10)
    ]
    rows = pd.concat(found)
    # An sd from 10 values has an error of a quarter.
    assert rows["catch_limit"].std() == pytest.approx(rows["monte_carlo_se"].median(), rel=0.5)


def test_each_draw_has_its_own_threshold_in_the_indicator_areas(stock_fit):
    plan = {
        "draws": 3,
        "years": 1,
        "outputs": {"eggs": {"value": "before(deaths) * eggs", "step": "summer"}},
    }
    reference = {"quantity": "eggs", "years": {"N": 2012, "S": 2005}, "areas": {"N": ["south"]}}
    tables = ispm.project(stock_fit, {**plan, "reference": reference}).tables
    now = select(tables["worms"], quantity="eggs", area="S")["value"].to_numpy()
    thresholds = now / select(tables["worms"], quantity="status", area="N")["value"].to_numpy()
    assert len(set(thresholds)) == 3
    then = select(tables["history"], quantity="eggs", area="S", year=2012)
    assert_allclose([thresholds.mean(), np.median(thresholds)], then[["mean", "q50"]].iloc[0])


def test_no_action_is_needed_if_the_current_catch_passes_and_none_helps_if_nothing_can(stock_fit):
    reference = {"years": [2008, 2010], "threshold": {"N": 0.3, "S": 30}}
    study = ispm.advise(
        stock_fit, {**EGGS, "reference": reference, "rule": {**EGGS["rule"], "max_increase": 0}}
    )
    rows = select(study.tables["advice"], area=ZONES)
    assert_allclose(rows["catch_limit"], [CATCH[-1, :, 0, 0].sum(), 0])
    assert "In S the rule fails" in " ".join(study.summary["warnings"])


def test_the_egg_rules_risks_are_those_of_the_limit_that_one_decision_allows(stock_fit):
    reference = {"years": [2008, 2010], "threshold": {"N": 0.05, "S": 30}}
    rule = {**EGGS["rule"], "max_increase": 0.1, "max_decrease": 0.2}
    study = ispm.advise(stock_fit, {**EGGS, "reference": reference, "rule": rule})
    allowed = CATCH[-1, :, 0].sum(axis=0) * [1.1, 0.8]
    assert_allclose(select(study.tables["advice"], area=ZONES)["catch_limit"], allowed)
    every_year = projected(study, "catch_limit", scenario="advised", area=ZONES)
    assert_allclose(every_year, np.tile(allowed, 5))


def test_a_zone_is_cut_for_the_sake_of_another(stock_fit):
    """The south's threshold is one that it passes only if little is caught in the north."""
    closed = {"a": {"fleets": {"commercial": {"catch": 0}}}}
    plan = {"reference": EGGS["reference"], "draws": 120, "years": 5, "scenarios": closed}
    most = projected(ispm.project(stock_fit, plan), "status", "q25", area="S", year=2017).item()
    reference = {"years": [2008, 2010], "threshold": {"N": 0.3, "S": 0.99 * most}}
    rows = select(
        ispm.advise(stock_fit, {**EGGS, "reference": reference}).tables["advice"], area=ZONES
    )
    assert list(rows["catch_limit"] > 0) == [True, False]
    assert (rows["p_above_threshold"] >= 0.75).all()
    assert rows["bounded_by"].iloc[0] == "another zone's threshold"


@pytest.mark.slow
def test_the_page_sets_the_hessian_beside_mcmc_and_sensitivity_runs(stock_data, tmp_path):
    fit, bounded = tmp_path / "fit", {"parameters.l50": {"start": 65, "bounds": [60, 70]}}
    ispm.fit(stock_data, overrides=bounded, out=fit)
    (tmp_path / "runs.toml").write_text(
        "[scenarios.low_M]\nparameters.M = { fixed = true, start = 0.2 }"
    )
    (tmp_path / "rule.toml").write_text(
        "reference.years = [2008, 2010]\nrule.kind = 'egg_production'"
    )
    ispm.sensitivity(fit, tmp_path / "runs.toml", out=fit / "sensitivity")
    ispm.mcmc(fit, chains=2, warmup=100, draws=200, out=fit / "mcmc")
    ran = command("advise", fit, tmp_path / "rule.toml", "--draws", 300)
    assert ran.exit_code == 0, ran.output
    rows = select(pd.read_csv(fit / "advice" / "sensitivity.csv"), area="all")
    assert list(rows["run"] + " " + rows["uncertainty"]) == [
        "base hessian",
        "base mcmc",
        "low_M hessian",
    ]
    hessian, posterior, other = rows["catch_limit"]
    assert posterior != hessian != other
    noise = select(pd.read_csv(fit / "advice" / "advice.csv"), area="all")["monte_carlo_se"].item()
    assert posterior == pytest.approx(hessian, abs=3 * np.sqrt(2) * noise)
    page = (fit / "advice" / "report.html").read_text()
    assert "leave out their uncertainty: l50" in page
    assert "low_M" in page


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ({"kind": "constant_catch", "catch": 5}, "for each of N, S"),
        ({"kind": "constant_rate", "rate": 0.1, "biomass": "stock"}, "not a data set or an output"),
        ({"kind": "constant_rate", "rate": 0.1, "biomass": "landed"}, "one value a year"),
        (
            {"kind": "hockey_stick", "indicator": 1, "limit": 2, "trigger": 1, "rate": 0.1},
            "above 'limit'",
        ),
        ({"kind": "hockey_stick", "indicator": 1, "limit": 0, "trigger": 1}, "either the full"),
        ({"kind": "constant_rate", "rate": 0.1, "biomass": 1e5}, "for each of N, S"),
        ({"kind": "constant_rate", "rate": 0.1, "biomass": "index", "by": "all"}, "not a biomass"),
        ({"kind": "egg_production"}, "reference.years"),
        ({"kind": "escapement"}, "it is not a kind"),
    ],
)
def test_a_bad_rule_is_refused(stock, rule, message):
    with pytest.raises(ispm.InputError, match=message):
        limits(stock, 5, **rule)


def test_a_survey_is_added_up_over_areas_only_on_request(stock):
    plan = {**EXACT, "reference": {"years": 2010}}
    rule = {"kind": "constant_rate", "rate": 100, "by": "all", "biomass": "index"}
    with pytest.raises(ispm.InputError, match="total = true"):
        ispm.advise(stock, {**plan, "rule": rule})
    rule["biomass"] = {"name": "index", "total": True}
    study = ispm.advise(stock, {**plan, "rule": rule})
    assert_allclose(select(study.tables["advice"], area="all")["catch_limit"], 100 * (1.5 + 1.5))
    assert study.tables["workings"]["combined"][0] == "total of 2 series"
    assert "asks for 0.00758 times the current limit" in " ".join(study.summary["warnings"])


def test_a_size_limit_that_passes_a_fleet_by_is_warned_of(stock_spec):
    fit = ispm.evaluate(stock_spec, overrides={"fleets.commercial.retention": "length.lower > 60"})
    projection = ispm.project(fit, {**EXACT, "years": 1, "scenarios": {"a": {"minimum_size": 85}}})
    points = ispm.refpoints(fit)
    for study in (projection, points):
        assert "to recreational but not to commercial" in " ".join(study.summary["warnings"])
    assert points.tables["per_recruit"]["minimum_size"].nunique() > 1
