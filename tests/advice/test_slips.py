"""Slips in a plan, or in data that only a rule reads, are named. So are the models' doubts."""

import numpy as np
import pandas as pd
import pytest

import ispm
from ispm.advice.simulation.indicator_slips import suspect_values
from ispm.errors import Message
from ispm.runs.study import split_warnings
from tests.advice.stock import EXACT, YEARS, write_stock

REFERENCE = {"reference": {"years": [2008, 2010]}}
SERIES = np.array([4.2, 3.7, 3.3, 3.4, 2.0, 1.7, 1.5, 1.1, 1.1, 1.4, 1.5, 1.8])
STICK = {"kind": "hockey_stick", "by": "all", "limit": 1, "trigger": 2, "catch": 40000}
RATE = {"kind": "constant_rate", "rate": 0.1, "by": "all"}


def warnings_of(study):
    """A study's own warnings, by code."""
    return {x.code: x for x in split_warnings(study.summary)[1]}


def advised(fit, rule, **plan):
    return warnings_of(ispm.advise(fit, {**EXACT, **REFERENCE, "years": 1, "rule": rule, **plan}))


@pytest.mark.parametrize("at", [[0], [5], [11], [9, 10, 11]])
@pytest.mark.parametrize("factor", [0.001, 0.1, 10, 100])
def test_a_slipped_decimal_or_unit_is_found_in_a_series(at, factor):
    series = SERIES.copy()
    series[at] *= factor
    assert list(suspect_values(series)) == at


@pytest.mark.parametrize("code", [999, 99, -9, -1, 0])
def test_a_missing_value_code_is_found_in_a_series(code):
    assert list(suspect_values(np.append(SERIES, code))) == [len(SERIES)]


@pytest.mark.parametrize("sd", [0.1, 0.3, 0.8])
def test_clean_simulated_series_are_seldom_flagged_in_their_last_year(sd):
    random = np.random.default_rng(0)
    logs = random.normal(0, 0.15, (500, 25)).cumsum(axis=1) + random.normal(0, sd, (500, 25))
    assert np.mean([24 in suspect_values(x) for x in np.exp(logs)]) < 0.02


@pytest.fixture(scope="module")
def unscored(tmp_path_factory):
    """The stock with a survey of no weight, whose value for 2012 is 180 for 1.8."""
    spec = write_stock(tmp_path_factory.mktemp("slips") / "stock")
    rows = pd.DataFrame({"year": YEARS, "value": np.append(SERIES[:-1], 180)})
    rows.assign(step="summer", fleet="commercial", cv=0.1).to_csv(spec / "survey.csv", index=False)
    survey = {"kind": "index", "data": "survey.csv", "weight": 0, "catchability": {"solved_by": []}}
    return ispm.evaluate(spec, overrides={"observations.survey": survey})


def test_a_slip_in_a_row_with_no_weight_is_named_wherever_a_rule_reads_it(unscored):
    rule = {**STICK, "indicator": "survey"}
    loop = {"uncertainty": "none", "years": 1, "replicates": 1}
    studies = [
        advised(unscored, rule),
        warnings_of(ispm.project(unscored, {**EXACT, "scenarios": {"a": {"rule": rule}}}, years=1)),
        warnings_of(ispm.mse(unscored, {**loop, "procedures": {"a": {"rule": rule}}})),
    ]
    for warnings in studies:
        assert warnings["indicator_slip"].place.endswith("survey.csv, row 13, column 'value'")


def test_a_slip_in_a_plans_own_table_is_named(stock, tmp_path):
    values = np.append(SERIES[:-1], 0.018)
    pd.DataFrame({"year": YEARS, "value": values}).to_csv(tmp_path / "new.csv", index=False)
    plan = {"tables": {"new": str(tmp_path / "new.csv")}, "outputs": {"fresh": "new"}}
    message = advised(stock, {**STICK, "indicator": "fresh"}, **plan)["indicator_slip"]
    assert "for 2012" in message
    assert "new.csv" in message


@pytest.mark.parametrize(
    ("rule", "code", "key"),
    [
        (
            {**STICK, "indicator": "legal_biomass", "relative_to": [2008, 2010], "trigger": 3},
            "threshold_out_of_scale",
            "rule.trigger",
        ),
        ({**STICK, "indicator": 18.0}, "threshold_out_of_scale", "rule.trigger"),
        ({**STICK, "indicator": 0.18}, "threshold_out_of_scale", "rule.trigger"),
        (
            {**STICK, "indicator": "legal_biomass", "limit": 100, "trigger": 300},
            "threshold_out_of_scale",
            "rule.trigger",
        ),
        ({**STICK, "indicator": 1.8, "limit": 0.001}, "threshold_out_of_scale", "rule.limit"),
        ({**STICK, "indicator": 1.8, "catch": 40}, "amount_out_of_scale", "rule.catch"),
        ({**RATE, "current": 40, "max_increase": 0.1}, "amount_out_of_scale", "rule.current"),
        ({**RATE, "current": 4e7, "max_decrease": 0.1}, "amount_out_of_scale", "rule.current"),
        ({**RATE, "rate": 10, "max_increase": 0.1}, "limit_far_above_catches", "rule"),
        ({**RATE, "biomass": 400}, "limit_far_below_catches", "rule"),
        ({**RATE, "max_increase": 10}, "share_out_of_scale", "rule.max_increase"),
    ],
)
def test_a_number_in_the_wrong_unit_is_named(stock, rule, code, key):
    warnings = advised(stock, rule)
    assert warnings[code].place == f"The plan, key '{key}'"
    assert warnings.keys() <= {code, "catch_shortfall"}


@pytest.mark.parametrize("rule", [RATE, {**STICK, "indicator": 1.8}, {**RATE, "current": 5e4}])
def test_a_clean_plan_draws_no_warning(stock, rule):
    assert not advised(stock, rule)


def test_like_slips_of_several_scenarios_are_one_warning(stock):
    study = ispm.project(stock, EXACT, years=1, catch=[0, 30, 40, 30000])
    (message,) = warnings_of(study).values()
    assert "scenarios.catch_30.catch" in message.place
    assert "Likewise: The plan, key 'scenarios.catch_40.catch'." in message


def test_the_warnings_of_each_operating_model_are_told(stock_spec, stock, tmp_path):
    spare = {"quantities.spare": 1}
    plan = {
        "uncertainty": "none",
        "operating_models": {"plain": {}, "other": {"set": spare}},
        "procedures": {"a": {"catch": 30000}},
    }
    study = ispm.mse(stock, plan, years=1, replicates=1, out=tmp_path)
    (message,) = warnings_of(study).values()
    assert "operating_models.other" in message.place
    assert "spare" in message
    assert "operating_models.other" in (tmp_path / "report.html").read_text()


def test_the_fits_warnings_head_each_command(stock_spec, tmp_path):
    fit = ispm.evaluate(stock_spec)
    doubt = Message("extreme_residual", "A row is far from the fit.")
    fit.summary["warnings"].insert(0, doubt)
    loop = {"uncertainty": "none", "years": 1, "replicates": 1, "procedures": {"a": {"catch": 1}}}
    for study in (
        ispm.project(fit, EXACT, years=1, catch=1, out=tmp_path / "project"),
        ispm.advise(fit, {**EXACT, **REFERENCE, "rule": RATE}, out=tmp_path / "advise"),
        ispm.mse(fit, loop, out=tmp_path / "mse"),
    ):
        assert study.summary["warnings"][0] == doubt
        assert doubt in str(study).splitlines()[1]
        page = (tmp_path / study.summary["command"] / "report.html").read_text()
        assert page.index(doubt) < page.index("<table")
