"""The most profitable catch or effort, against a stock of one size written out in plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ispm
from ispm.reporting.display import displays_of
from ispm.reporting.profit import profit_sections
from ispm.runs.study import read_study
from tests.support import ROOT, select, write_spec

SPEC = """
format = 1

[axes]
year = { first = 2001, last = 2012 }
length = { edges = [60, 70] }

[tables]
past = { by = "year", default = 0, values = { 2002 = 0.5, 2004 = -0.6, 2007 = 0.4, 2010 = -0.3 } }

[parameters]
deviation = { by = ["year"], start = "past", prior = { normal = [0, 0.4] } }

[quantities]
M = 0.2
weight = 2
selectivity = 1
recruits = "1000 * exp(deviation)"

[[events]]
name = "settling"
kind = "recruitment"

[[events]]
name = "deaths"
kind = "mortality"

[fleets.pots]
driven_by = "effort"
driver = 200
catchability = 0.001

[initial]
quantities = { recruits = 1000 }

[outputs]
recruits = {}
catch = { unit = "kg" }
eggs = "after(deaths)"
"""
YEARS, DRAWS = 6, 40
ECONOMICS = {"price": 5, "cost_per_lift": 10, "discount_rate": 0.08}
EXACT = {"uncertainty": "none", "draws": 1, "recruitment": {"method": "hold", "years": 2012}}


def killed(rate):
    """The share of the stock that is landed in a year."""
    return rate / (0.2 + rate) * -np.expm1(-0.2 - rate)


def present_values(start, recruits, kind, amounts):
    """By amount and draw. `recruits` is by draw and year."""
    amounts = np.reshape(amounts, (-1, 1))
    numbers, value = np.full((len(amounts), len(recruits)), start), 0
    for year, arrivals in enumerate(recruits.T):
        numbers = numbers + arrivals
        rate = 0.001 * amounts
        if kind == "catch":
            low, high = 0 * numbers, 0 * numbers + 5
            for _ in range(45):
                rate = (low + high) / 2
                is_over = 2 * numbers * killed(rate) > amounts
                low, high = np.where(is_over, low, rate), np.where(is_over, rate, high)
        value = value + (5 * 2 * numbers * killed(rate) - 10 * rate / 0.001) / 1.08**year
        numbers = numbers * np.exp(-0.2 - rate)
    return value


def searched(run, years=YEARS, economics=ECONOMICS, **ranges):
    plan = {**EXACT, "years": years, "economics": economics}
    return ispm.project(run, {**plan, "scenarios": {"best": {"maximise_profit": ranges}}})


def optimum(study, column="amount"):
    return study.tables["profit_optimum"][column].item()


def codes(study):
    return {x.code for x in study.summary["warnings"]}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return ispm.evaluate(write_spec(tmp_path_factory.mktemp("profit"), SPEC))


@pytest.fixture(scope="module")
def start(run):
    return select(run.series, quantity="eggs", year=2012)["estimate"].item()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("profit") / "projection"


@pytest.fixture(scope="module")
def study(run, folder):
    ranges = {"effort": [0, 1000], "catch": [0, 1600]}
    plan = {"years": YEARS, "draws": DRAWS, "worms": DRAWS, "uncertainty": "none"}
    scenarios = {kind: {"maximise_profit": {kind: x}} for kind, x in ranges.items()}
    return ispm.project(run, {**plan, "economics": ECONOMICS, "scenarios": scenarios}, out=folder)


def recruits_of(study):
    rows = select(study.tables["worms"], scenario="effort", quantity="recruits")
    return rows["value"].to_numpy().reshape(DRAWS, YEARS)


@pytest.mark.parametrize(("kind", "top"), [("effort", 1000), ("catch", 1600)])
def test_the_optimum_and_its_uncertainty_are_those_of_a_brute_force(study, start, kind, top):
    amounts = np.arange(0.0, top)
    values = present_values(start, recruits_of(study), kind, amounts)
    found = select(study.tables["profit_optimum"], scenario=kind).iloc[0]
    assert found["amount"] == pytest.approx(amounts[values.mean(axis=1).argmax()], abs=1)
    assert found["net_present_value"] == pytest.approx(values.mean(axis=1).max(), rel=1e-5)

    own = np.quantile(amounts[values.argmax(axis=0)], [0.05, 0.5, 0.95])
    assert own[2] > 1.1 * own[0]
    assert_allclose(found[["q05", "q50", "q95"]].astype(float), own, rtol=0.02)
    resampled = np.random.default_rng(0).multinomial(DRAWS, [1 / DRAWS] * DRAWS, 2000)
    bootstrap = amounts[(values @ resampled.T).argmax(axis=0)].std()
    assert found["monte_carlo_se"] == pytest.approx(bootstrap, rel=0.2)

    decided = select(study.tables["decision"], scenario=kind)["net_present_value"].item()
    assert decided == pytest.approx(found["net_present_value"], rel=1e-12)


def test_every_amount_of_the_curve_has_the_same_draws(study, start):
    curve = select(study.tables["profit_curve"], scenario="effort")
    values = present_values(start, recruits_of(study), "effort", curve["amount"].to_numpy())
    assert len(curve) == 22
    assert_allclose(curve["net_present_value"], values.mean(axis=1), rtol=1e-9)
    assert_allclose(curve["q05"], np.quantile(values, 0.05, axis=1), rtol=1e-9)


@pytest.mark.slow
def test_a_short_horizon_is_warned_of_and_a_long_one_is_not(run, start):
    amounts = np.arange(0, 1000, 0.1)
    two, longer = (
        amounts[present_values(start, np.full((1, n), 1000), "effort", amounts).argmax()]
        for n in (2, 32)
    )
    short = searched(run, 2, effort=[0, 1000])
    assert optimum(short, "longer_horizon_ratio") == pytest.approx(longer / two, rel=1e-3)
    assert "short_horizon" in codes(short)
    assert "short_horizon" not in codes(searched(run, 20, effort=[0, 1000]))


@pytest.mark.slow
def test_a_range_that_is_far_too_wide_hides_no_peak(run, start):
    amounts = np.arange(0.0, 1600)
    best = present_values(start, np.full((1, YEARS), 1000), "catch", amounts).argmax()
    assert optimum(searched(run, catch=[0, 2e6])) == pytest.approx(amounts[best], abs=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ends", "price", "expected"), [([0, 50], 5, 50), ([700, 900], 5, 700), ([0, 900], 0.01, 0)]
)
def test_an_optimum_at_an_end_is_warned_of(run, ends, price, expected):
    study = searched(run, economics={**ECONOMICS, "price": price}, effort=ends)
    assert optimum(study) == expected
    assert "optimum_at_end_of_range" in codes(study)


@pytest.mark.slow
def test_a_catch_that_cannot_be_taken_is_warned_of(run):
    assert "optimum_not_taken" in codes(searched(run, economics={"price": 5}, catch=[0, 9000]))
    costly = searched(run, economics={**ECONOMICS, "cost_per_lift": 20}, catch=[0, 1600])
    assert not {"optimum_not_taken", "optimum_at_end_of_range"} & codes(costly)


def test_the_chart_marks_the_top_of_the_curve(study):
    (section,) = profit_sections(study, displays_of(study))
    for chart, best in zip(section.charts, study.tables["profit_optimum"]["amount"], strict=True):
        curve, mark = chart.panels[0].traces
        assert mark.x.item() == best == curve.x[curve.y.argmax()]
        assert curve.interval[0].min() >= 0


def test_the_results_are_saved(study, folder):
    saved = read_study(folder)
    assert saved.tables["profit_optimum"]["amount"].equals(study.tables["profit_optimum"]["amount"])
    assert "expected net present value of pots" in saved.summary["maximise_profit"]["notes"][0]


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"maximise_profit": {}}, "give the range of one of"),
        ({"maximise_profit": {"catch": [0, 9], "F": [0, 1]}}, "give the range of one of"),
        ({"maximise_profit": {"catch": 9}}, "the least and the greatest"),
        ({"maximise_profit": {"catch": [9, 1]}}, "the least and the greatest"),
        ({"maximise_profit": {"F": [0, 1]}, "catch": 9}, "sets the fishing of pots"),
        ({"maximise_profit": {"F": [0, 1]}, "fleets.pots.catch": 9}, "sets the fishing of pots"),
    ],
)
def test_an_unclear_search_is_refused(run, scenario, message):
    plan = {**EXACT, "economics": ECONOMICS}
    with pytest.raises(ispm.InputError, match=message):
        ispm.project(run, plan, overrides={f"scenarios.best.{k}": x for k, x in scenario.items()})


def test_a_search_needs_economics(run):
    with pytest.raises(ispm.InputError, match="no prices or costs"):
        ispm.project(run, {**EXACT, "scenarios": {"best": {"maximise_profit": {"F": [0, 1]}}}})


@pytest.mark.slow
def test_other_fleets_and_measures_stay_as_the_scenario_has_them(stock_fit):
    economics = {"price": 5, "cost_per_lift": 3, "catch_rate": "index", "discount_rate": 0.05}
    plan = {"draws": 20, "years": 4, "economics": economics}
    rest = {"minimum_size": 80, "fleets": {"recreational": {"catch": 4000}}}
    best = {**rest, "maximise_profit": {"relative_effort": [0, 8]}}
    study = ispm.project(stock_fit, {**plan, "scenarios": {"best": best}})
    scenarios = {
        str(k): {**rest, "fleets": {**rest["fleets"], "commercial": {"relative_effort": x}}}
        for k, x in enumerate(optimum(study) * np.array([0.98, 1, 1.02]))
    }
    decision = ispm.project(stock_fit, {**plan, "scenarios": scenarios}).tables["decision"]
    less, at, more = select(decision, area="all")["net_present_value"]
    assert at == pytest.approx(optimum(study, "net_present_value"), rel=1e-12)
    assert less < at > more


def test_the_manual_shows_the_plan_of_the_example():
    plan = (ROOT / "model_specs" / "example" / "profit.toml").read_text("utf-8")
    assert plan.partition("\n")[2] in (ROOT / "docs" / "economics.md").read_text("utf-8")
