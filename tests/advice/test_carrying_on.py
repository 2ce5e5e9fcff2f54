"""What a model's less usual parts do in the future."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ispm
from tests.advice.stock import CATCH, DEVIATIONS, EXACT, YEARS, projected, write_stock
from tests.support import select, write_tables

pytestmark = pytest.mark.slow

RANDOM = {"uncertainty": "none", "draws": 400, "years": 6}


def test_deviations_that_stop_before_the_last_year_begin_again(stock_spec):
    ended = {"cells": "year <= 2010", "elsewhere": 0, "by": ["year"], "start": "past"}
    # So short a window keeps its own variance, where a longer one's would be drawn.
    plan = {**RANDOM, "recruitment": {"years": [2004, 2012]}}
    study = ispm.project(ispm.evaluate(stock_spec, overrides={"parameters.deviation": ended}), plan)
    low, high = (projected(study, "recruits", x, area="north")[-1] for x in ("q10", "q90"))
    assert np.log(high / low) == pytest.approx(2 * 1.28 * DEVIATIONS[3:10].std(), rel=0.25)


def test_a_parameter_by_year_with_no_prior_stays_about_its_estimates(stock_spec):
    by_year = {"by": ["year"], "start": "where(year < 2012, 3 + past, 9)"}
    fit = ispm.evaluate(
        stock_spec, overrides={"parameters.other": by_year, "outputs.shown": {"value": "other"}}
    )
    assert_allclose(
        projected(ispm.project(fit, EXACT, years=40, draws=300), "shown")[10:].mean(),
        np.append(3 + DEVIATIONS[:-1], 9).mean(),
        rtol=0.02,
    )


def test_a_random_walk_does_not_drift_and_has_no_low_year(stock_spec):
    walk = {"quantities.recruits": "R * exp(cumsum(deviation, over = year))"}
    fit = ispm.evaluate(stock_spec, overrides=walk)
    held = ispm.project(fit, {**EXACT, "recruitment": {"method": "hold"}}, years=3)
    assert_allclose(projected(held, "recruits", area="north"), 2e5 * np.exp(DEVIATIONS.sum()))
    with pytest.raises(ispm.InputError, match="acts in later years too"):
        ispm.project(fit, {**EXACT, "recruitment": {"method": "low"}})


def test_tables_with_a_default_and_with_years_as_columns(tmp_path):
    spec = write_stock(tmp_path)
    wide = f"area,{','.join(map(str, YEARS))}\nnorth{',1' * 11},2\nsouth{',1' * 11},3\n"
    write_tables(spec, warm=wide, heatwave="year,value\n2014,10\n")
    fit = ispm.evaluate(
        spec,
        overrides={
            "tables.warm": {"file": "warm.csv", "wide": "year"},
            "outputs.shown": {"value": "warm", "totals": True},
        },
    )
    plan = {
        **EXACT,
        "tables": {"heatwave": {"file": str(spec / "heatwave.csv"), "default": 0}},
        "scenarios": {"a": {"changes": {"warm": "warm + heatwave"}}},
    }
    assert_allclose(projected(ispm.project(fit, plan, years=3), "shown", area="south"), [3, 13, 3])


def test_a_size_limit_leaves_high_grading_alone_and_refuses_a_slot(stock_spec):
    def sizes(overrides):
        shown = {"kept": {"value": "deaths.landed[fleet == 'commercial']", "by": ["length"]}}
        plan = {**EXACT, "years": 1, "outputs": shown, "scenarios": {"a": {"minimum_size": 80}}}
        study = ispm.project(ispm.evaluate(stock_spec, overrides=overrides), plan)
        return list(projected(study, "kept", area="all") > 0)

    graded = {"fleets.commercial.high_grading": "legal_share(minimum = 100)"}
    assert sizes(graded) == [False, False, True, True, False]
    with pytest.raises(ispm.InputError, match="several minima"):
        sizes({"fleets.commercial.retention": "legal * (1 - legal_share(minimum = 100))"})


def test_pot_lifts_follow_a_catchability_that_goes_on_rising(stock_spec):
    def lifts(catchability):
        fit = ispm.evaluate(stock_spec, overrides={"observations.index.catchability": catchability})
        plan = {**EXACT, "years": 3, "economics": {"price": 1, "catch_rate": "index"}}
        return projected(ispm.project(fit, plan), "pot_lifts", area="all")

    assert_allclose(lifts(1e-5) / lifts("1e-5 * 1.1 ^ (year - 2012)"), 1.1 ** np.arange(1, 4))


def test_a_rule_reopens_a_zone_as_it_was_fished_before(tmp_path):
    catch = CATCH.copy()
    catch[-5:, :, :, 0] = 0
    rule = {"kind": "constant_catch", "catch": {"N": 6000, "S": 20000}}
    plan = {**EXACT, "years": 1, "scenarios": {"a": {"rule": rule}}}
    study = ispm.project(ispm.evaluate(write_stock(tmp_path, catch)), plan)
    assert_allclose(projected(study, "landed", area="N", fleet="commercial"), [4000, 2000])


def test_a_threshold_needs_its_years_and_a_stand_in_for_eggs_is_named(stock, stock_spec):
    with pytest.raises(ispm.InputError, match=r"needs reference\.years"):
        ispm.project(stock, {**EXACT, "reference": {"limit": 0.5}})
    fit = ispm.evaluate(stock_spec, overrides={"remove": ["outputs.egg_production"]})
    study = ispm.project(fit, {**EXACT, "years": 1, "reference": {"years": 2010}})
    assert "judged by legal_biomass" in " ".join(study.summary["warnings"])
    assert len(select(study.tables["projection"], quantity="status")) == 3


def test_a_size_limit_does_not_move_the_yardstick(stock):
    reference = {"quantity": "legal_biomass", "years": [2008, 2010]}
    scenarios = {
        "same": {"catch": 0},
        "larger": {"catch": 0, "minimum_size": 90},
        "replaced": {"catch": 0, "changes": {"legal": "legal_share(90)"}},
    }
    study = ispm.project(stock, {**EXACT, "reference": reference, "scenarios": scenarios}, years=2)
    assert_allclose(*(projected(study, "status", scenario=x) for x in ("same", "larger")))
    (warning,) = study.summary["warnings"][study.summary["base_warnings"] :]
    assert warning.startswith("scenarios.replaced.changes.legal alters both")
    plan = {"reference": reference, "minimum_sizes": [70, 90]}
    rows = ispm.refpoints(stock, plan).tables["per_recruit"]
    assert_allclose(rows.loc[rows["F"] == 0, "spr"], 1)
