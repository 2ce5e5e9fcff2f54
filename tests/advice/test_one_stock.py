"""A draw from the Hessian is one stock, and mean recruitment has one definition."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ispm
from tests.advice.stock import AREAS, CATCH, CURVE, DEVIATIONS, EXACT, projected, write_stock
from tests.support import output, select

COUNTS = ("numbers_start", "numbers_end", "deaths", "catch_numbers", "arrivals", "departures")
PLAN = {"outputs": {name: {} for name in COUNTS}, "years": 1, "draws": 64}
HELD = {**EXACT, "years": 2, "recruitment": {"method": "hold"}}


def widened(fit, times):
    return replace(fit, covariance=fit.covariance * times**2)


def past(study, quantity, column="mean", **labels):
    return select(study.tables["history"], quantity=quantity, **labels)[column].to_numpy(float)


def codes(study):
    return [x.code for x in study.summary["warnings"]]


@pytest.fixture(scope="module")
def drawn(stock_fit):
    """With errors large enough for any of second order to show."""
    return ispm.project(widened(stock_fit, 3), PLAN)


@pytest.mark.parametrize("column", ["mean", "q05", "q95"])
def test_each_year_starts_with_the_animals_that_the_last_ended_with(drawn, column):
    starts = [past(drawn, "numbers_start", column, area="N")[1:]]
    starts.append(projected(drawn, "numbers_start", column, area="N"))
    assert_allclose(np.concatenate(starts), past(drawn, "numbers_end", column, area="N"), 1e-12)


def test_the_accounts_of_the_last_year_balance(drawn):
    def last(*names):
        return sum(past(drawn, x, area="N", year=2012) for x in names)

    gains = last("numbers_start", "recruits", "arrivals")
    assert_allclose(last("numbers_end", "deaths", "catch_numbers", "departures"), gains, 1e-12)


def test_areas_and_lengths_add_up_and_the_catches_are_the_real_ones(drawn):
    for name in ("numbers_end", "legal_biomass", "egg_production", "recruits"):
        zones = past(drawn, name, area="N") + past(drawn, name, area="S")
        assert_allclose(zones, past(drawn, name, area="all"), rtol=1e-12)
    by_length = past(drawn, "numbers", area="all", step="winter").reshape(12, -1)
    assert_allclose(by_length.sum(axis=1), past(drawn, "numbers_end", area="all"), rtol=1e-12)
    assert_allclose(past(drawn, "catch_taken", "q05", area="all"), CATCH.sum((1, 2, 3)), rtol=1e-9)
    assert "past_catch_shortfall" not in codes(drawn)


def test_draws_that_cannot_supply_a_past_catch_are_counted(stock_fit):
    study = ispm.project(widened(stock_fit, 25), PLAN)
    assert (past(study, "catch_taken", "q05", area="all") < 0.99 * CATCH.sum((1, 2, 3))).any()
    assert "past_catch_shortfall" in codes(study)


def test_held_recruits_are_those_of_the_reference_points_and_are_printed(stock):
    mean = 4e5 * np.exp(DEVIATIONS).mean()
    study = ispm.project(stock, HELD)
    points = ispm.refpoints(stock, {"minimum_sizes": [76]})
    rows = select(points.tables["reference_points"], point="unfished", quantity="recruits")
    assert_allclose(projected(study, "recruits", area="all"), mean, rtol=1e-12)
    assert_allclose(select(rows, area="all")["estimate"], mean, rtol=1e-9)
    for text in map(str, (study, points)):
        assert f"{mean:,.0f} a year" in text
        assert "the spec's initial equilibrium has 400,000" in text


def test_each_draw_holds_the_mean_of_its_own_recruits(stock_fit):
    plan = {**PLAN, "recruitment": {"method": "hold"}}
    study = ispm.project(widened(stock_fit, 3), plan)
    mean = past(study, "recruits", area="all").mean()
    assert_allclose(projected(study, "recruits", area="all"), mean, rtol=1e-12)


BY_AREA = {"by": ["year", "area"], "start": "exp(where(area == 'north', past, past ^ 2 - past))"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("recruits", "own"),
    [
        ("R * own * exp(deviation)", {**BY_AREA, "scale": "log"}),
        (
            "R * where(area == 'north', exp(2.5 * deviation), 1 + own)",
            {"by": "year", "start": "past"},
        ),
        ("R * exp(deviation + own - mean(own, over = year))", {"by": "year", "start": "past ^ 2"}),
        (
            "R * exp(0 * deviation + autoregress(log(own), 0.7 - (area == 'north')))",
            {**BY_AREA, "scale": "log"},
        ),
    ],
    ids=["shared and by area", "scaled and linear by area", "less its mean", "autoregressed"],
)
def test_held_recruits_are_the_arithmetic_mean_however_they_are_written(stock_spec, recruits, own):
    overrides = {"quantities.recruits": recruits, "parameters.own": own}
    fit = ispm.evaluate(stock_spec, overrides=overrides)
    held = projected(ispm.project(fit, HELD), "recruits", area=AREAS, year=2014)
    assert_allclose(held, output(fit, "recruits", area=AREAS).mean(axis=0), rtol=1e-9)


@pytest.mark.slow
def test_under_a_curve_held_recruits_settle_at_the_unfished_point(stock_spec):
    spawn = "sum(before(deaths)[step == 'summer'] * eggs, over = [area, length])"
    curve = {"quantities.spawn": spawn, "quantities.recruits": f"R * exp(deviation) * {CURVE}"}
    fit = ispm.evaluate(stock_spec, overrides=curve)
    study = ispm.project(fit, HELD, years=150, catch=0)
    points = ispm.refpoints(fit, {"minimum_sizes": [76]}).tables["reference_points"]
    at = {"quantity": "egg_production", "area": "all"}
    unfished = select(points, point="unfished", **at)["estimate"]
    assert_allclose(projected(study, **at)[-1], unfished, rtol=1e-8)
    assert f"its deviations make {np.exp(DEVIATIONS).mean():.3g}" in str(study)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["resample", "hold"])
def test_an_autoregression_has_the_future_of_the_series_that_it_makes(tmp_path, method):
    series = np.array(DEVIATIONS)
    innovations = np.append(series[0], (series[1:] - 0.8 * series[:-1]) / 0.6)
    plan = {**EXACT, "years": 8, "draws": 20, "recruitment": {"method": method}}
    studies = [
        ispm.project(
            ispm.evaluate(
                write_stock(tmp_path / str(k), deviations=given),
                overrides={"quantities.recruits": f"R * exp({formula})"},
            ),
            plan,
        )
        for k, (given, formula) in enumerate(
            [(series, "deviation"), (innovations, "autoregress(deviation, 0.8)")]
        )
    ]
    for column in ("mean", "q05", "q95"):
        plain, autoregressed = (
            select(x.tables["projection"], quantity="recruits")[column] for x in studies
        )
        assert_allclose(autoregressed, plain, rtol=1e-9)
    assert codes(studies[1]) == codes(studies[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "is_warned"),
    [
        ("deviation + lag(deviation, 1, start = 0)", True),
        ("autoregress(deviation, 0.7 - (area == 'north'))", True),
        ("lag(deviation, 2, start = 0)", False),
    ],
)
def test_a_deviation_that_acts_in_several_years_is_warned_of(stock_spec, formula, is_warned):
    fit = ispm.evaluate(stock_spec, overrides={"quantities.recruits": f"R * exp({formula})"})
    assert ("recruitment_spread_over_years" in codes(ispm.project(fit, HELD))) == is_warned


def test_a_short_window_keeps_its_own_mean_and_is_warned_of(stock):
    study = ispm.project(stock, {**EXACT, "draws": 256, "recruitment": {"years": [2008, 2012]}})
    mean = output(stock, "recruits", area="all", year=[*range(2008, 2013)]).mean()
    assert_allclose(projected(study, "recruits", area="all")[3:].mean(), mean, rtol=0.02)
    assert "few_recruitment_years" in codes(study)
    assert "allowing for the error" not in str(study)
