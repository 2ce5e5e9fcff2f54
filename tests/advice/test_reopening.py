"""A closed fishery, projected and reopened, against plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ispm
from tests.advice.depleted import (
    AREAS,
    CATCHABILITY,
    EFFORT,
    HANDLING,
    LANDED,
    PAST,
    RECENT,
    RECRUITS,
    STEPS,
    YEARS,
    run,
)
from tests.advice.stock import projected
from tests.support import select, table

PLAN = {
    **RECENT,
    "uncertainty": "none",
    "draws": 1,
    "years": 3,
    "recruitment": {"method": "hold", "years": 2010},
}
LAST = [3, 5]  # The last two years that were fished.
LAST_EFFORT, LAST_LANDED = EFFORT[LAST].mean(axis=0), LANDED[LAST].mean(axis=0)
SCENARIOS = {
    "closed": {},
    "F": {"fleets": {"pot": {"F": 0.18}}},
    "by_zone": {"F": {"N": 0.3, "S": 0}},
    "split": {"fleets": {"pot": {"F": 0.18}}, "split": "step == 'early'"},
    "kinder": {"F": 0.18, "changes": {"handling": "handling / 2"}},
    "effort": {"effort": 200},
    "catch": {"catch": 150},
    "rule": {"rule": {"kind": "constant_catch", "by": "all", "catch": 150}},
}


@pytest.fixture(scope="module")
def study(depleted):
    return ispm.project(depleted, {**PLAN, "scenarios": SCENARIOS})


def rates_of(study, scenario):
    return projected(study, "rate", scenario=scenario).reshape(3, 2, 2)


def landed_after_checking_the_stock(study, scenario, handling=HANDLING):
    survivors, landed = run(PAST[-1], [RECRUITS] * 3, rates_of(study, scenario), handling)
    ours = projected(study, "survivors", scenario=scenario, area=AREAS)
    assert_allclose(ours, survivors.ravel(), rtol=1e-9)
    return landed


def statement(study, name, scenario):
    rows = select(study.tables["assumptions"], input=name)
    return rows.loc[rows["scenario"].str.split(", ").map(lambda x: scenario in x), "rule"].item()


def test_a_closed_fleet_stays_closed_while_bycatch_goes_on(study):
    assert not landed_after_checking_the_stock(study, "closed").any()
    assert statement(study, "pot", "closed") == "stays closed, as in 2009-2010"


def test_an_f_reopens_in_the_last_pattern_with_the_last_handling_mortality(study):
    weights = LAST_LANDED.sum(axis=0) / LAST_LANDED.sum()
    rates = 0.18 * LAST_EFFORT / (LAST_EFFORT.sum(axis=0) @ weights)
    assert_allclose(rates_of(study, "F"), [rates] * 3)
    landed = landed_after_checking_the_stock(study, "F")
    taken = projected(study, "catch_taken", scenario="F", area="all")
    assert_allclose(taken, landed.sum(axis=(1, 2)))
    assert statement(study, "pot", "F") == (
        "F of 0.18, reopened after no fishing in 2009-2010, and split as in 2004, 2006"
    )
    assert "but for pot at those for 2006, when it last fished" in str(study)
    assert "discard_mortality_lost" not in [x.code for x in study.summary["warnings"]]


def test_an_f_may_reopen_one_zone_or_have_its_own_split(study):
    north = 0.3 * LAST_EFFORT / LAST_EFFORT[:, 0].sum() * [1, 0]
    assert_allclose(rates_of(study, "by_zone")[0], north)
    assert "reopened in S" not in statement(study, "pot", "by_zone")
    assert_allclose(rates_of(study, "split")[0], [[0.18, 0.18], [0, 0]])
    assert statement(study, "pot", "split").endswith("and split by step == 'early'")


def test_a_change_acts_on_the_handling_mortality_that_is_held(study):
    assert landed_after_checking_the_stock(study, "kinder", HANDLING / 2).any()


def test_an_effort_a_catch_and_a_rule_reopen_in_the_last_pattern(study):
    effort = rates_of(study, "effort") / CATCHABILITY
    assert_allclose(effort, [200 * LAST_EFFORT / LAST_EFFORT.sum()] * 3)
    for scenario in ("catch", "rule"):
        landed = landed_after_checking_the_stock(study, scenario)
        assert_allclose(landed, [150 * LAST_LANDED / LAST_LANDED.sum()] * 3, rtol=1e-8)
        assert statement(study, "pot", scenario).endswith("and split as in 2004, 2006")


def test_a_closed_fleet_has_no_recent_effort_to_multiply(depleted):
    with pytest.raises(ispm.InputError, match="To reopen a fishery, give its F"):
        ispm.project(depleted, {**PLAN, "scenarios": {"a": {"relative_effort": 1}}})


@pytest.mark.slow
def test_a_handling_mortality_that_is_lost_in_a_formula_is_warned_of(depleted):
    fit = ispm.evaluate(depleted, overrides={"fleets.pot.discard_mortality": "sqrt(handling)"})
    mended = {"F": 0.1, "changes": {"fleets": {"pot": {"discard_mortality": 0.5}}}}
    for scenario, count in (({"F": 0.1}, 1), ({}, 0), (mended, 0)):
        warnings = ispm.project(fit, {**PLAN, "scenarios": {"a": scenario}}).summary["warnings"]
        assert sum("was not in 2006, when it last fished" in x for x in warnings) == count


def with_estimated_rates(depleted, **overrides):
    """The same fishery, whose rates are parameters that exist only where there was a catch."""
    cells = {"year": YEARS, "step": STEPS, "area": AREAS}
    rates = table(CATCHABILITY * EFFORT, **cells).assign(fleet="pot").query("value > 0")
    landed = table(LANDED, **cells).assign(fleet="pot", cv=0.001).query("value > 0")
    by_cell = {"by": ["year", "step", "fleet", "area"], "scale": "log", "elsewhere": 0}
    estimated = {
        "remove": ["fleets.pot.catchability", "tables.effort"],
        "tables.fished": {"file": rates, "default": 0},
        "parameters.f": {**by_cell, "start": "fished", "cells": "listed(fished)"},
        "parameters.deviation.fixed": True,
        "fleets.pot.driven_by": "F",
        "fleets.pot.driver": "f",
        "observations.landed": {"kind": "catch", "data": landed},
    }
    return ispm.evaluate(depleted, overrides={**estimated, **overrides})


@pytest.mark.slow
def test_a_parameter_that_resumes_has_the_settings_of_its_last_row(depleted):
    """It is listed in most years but not the last, so has cells in the future and no rows."""
    rows = table([0.1, 0.3] * 4, year=YEARS[:8])
    overrides = {
        "tables.known": {"file": rows},
        "parameters.deviation": {"start": "known", "cells": "listed(known)", "elsewhere": 0},
    }
    plan = {**PLAN, "recruitment": {"method": "hold"}}
    study = ispm.project(ispm.evaluate(depleted, overrides=overrides), plan)
    past = np.exp([0.1, 0.3] * 4 + [0] * (len(YEARS) - 8))
    assert_allclose(projected(study, "recruits", area="north"), RECRUITS * past.mean())


@pytest.mark.slow
def test_an_assessment_estimates_the_rates_of_a_fleet_that_is_reopened(depleted):
    seen = []

    def rule(evidence):
        seen.append(evidence.series)
        return 150.0

    procedure = {"rule": {"kind": "function", "name": "own", "by": "all"}, "assessment": {}}
    plan = {**PLAN, "errors": {"observation": 0}, "procedures": {"a": procedure}}
    plan["replicates"] = plan.pop("draws")
    plan["recent_years"] = 1  # So that it fishes only where it did in its last year.
    study = ispm.mse(with_estimated_rates(depleted), plan, rules={"own": rule})
    assert study.summary["refits"] == {"total": 3, "failed": 0}
    rates = select(seen[-1], quantity="rate", year=[2011, 2012])["estimate"].to_numpy()
    survivors, landed = run(PAST[-1], [RECRUITS] * 2, rates.reshape(2, 2, 2))
    assert_allclose(landed, [150 * LANDED[5] / LANDED[5].sum()] * 2, rtol=1e-4)
    assert_allclose(survivors.sum(axis=1), projected(study, "survivors", area="all")[:2], rtol=1e-4)

    ended = with_estimated_rates(depleted, **{"fleets.pot.driver": "f * (year < 2007)"})
    with pytest.raises(ispm.InputError, match="its rate for 'pot' is 0 after 2010"):
        ispm.mse(ended, plan, rules={"own": rule})
