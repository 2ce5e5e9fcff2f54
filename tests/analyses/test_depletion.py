import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats

import ispm
from ispm.errors import InputError
from tests.analyses.removal_simulations import season
from tests.analyses.results import analyse, assert_printed, covers, value, warned

BOTH = pytest.mark.parametrize("method", ["leslie", "delury"])
PEI = {
    "rename": {"catch_1000_lb": "catch", "effort_1000_traps": "effort"},
    "between.day": [17, 33],
}
CRAB = {"rename": {"catch_lb": "catch", "effort_lines_per_day": "effort"}}
SLIPPER = {"rename": {"n_legal": "catch", "trap_hauls": "effort"}}


@pytest.mark.parametrize(
    ("method", "data", "settings", "stock", "q"),
    [
        ("leslie", "pei_lobster", PEI, "120.52", "0.0073655"),
        ("delury", "pei_lobster", PEI, "115.20", "0.0077478"),
        ("delury", "pei_lobster", {**PEI, "accumulate_to": "middle"}, "117.50", "0.0078024"),
        ("leslie", "blue_crab", CRAB, "329426", "0.00056319"),
        ("leslie", "slipper_lobster", SLIPPER, "280780", "1.0009e-5"),
    ],
)
def test_real_series_give_the_reference_refits(shared, method, data, settings, stock, q):
    result = analyse(method, shared / "tagging" / f"depletion_{data}.csv", **settings)
    assert_printed(value(result, "N0"), stock)
    assert_printed(value(result, "q"), q)


def test_a_weighted_index_with_earlier_catch_gives_the_reference_refit(shared):
    months = pd.read_csv(shared / "tagging" / "depletion_linkdeplete_monthly.csv")
    months = months[(months["year"] * 100 + months["month"]).between(199611, 199705)]
    months = months.assign(catch=months["catch_kg"] / 1000, se=months["cpue2_se"])
    with_blanks = months.assign(cpue2=months["cpue2"].where(months["year"] == 1997))
    for table, before in ((with_blanks, 0), (months.query("year == 1997"), 31.201)):
        result = analyse("leslie", table, rate="cpue2", weights="se", catch_before=before)
        assert_printed(value(result, "N0"), "874.87")
        assert_printed(value(result, "q"), "0.0017302")


def test_leslies_interval_is_fiellers():
    table = season(1)
    x, y = table["catch"].cumsum() - table["catch"], table["catch"] / table["effort"]
    (slope, intercept), v = np.polyfit(x, y, 1, cov=True)
    t2 = scipy.stats.t.ppf(0.975, 12) ** 2
    quadratic = [slope**2, 2 * slope * intercept, intercept**2] - t2 * np.array(
        [v[0, 0], 2 * v[0, 1], v[1, 1]]
    )
    result, gradient = analyse("leslie", table), np.array([intercept / slope**2, -1 / slope])
    limits = [value(result, "N0", end) for end in ("lower", "upper")]
    assert limits == pytest.approx(sorted(np.roots(quadratic)), rel=1e-6)
    assert value(result, "N0", "se") == pytest.approx(np.sqrt(gradient @ v @ gradient))
    assert value(result, "harvest_rate", "upper") == pytest.approx(table["catch"].sum() / limits[0])


@BOTH
def test_intervals_cover_a_simulated_truth(method):
    tables = pd.concat([season(seed, q=3e-5).assign(run=seed) for seed in range(100)])
    result = analyse(method, tables, by="run")
    assert 0.88 <= covers(result, "N0", 60_000).mean() <= 0.99
    assert np.median(value(result, "N0")) == pytest.approx(60_000, rel=0.04)


@BOTH
def test_the_environment_is_estimated_or_given(method):
    table = season(2, stock=6_000_000, q=2e-5, periods=50, warmth=0.15, noise=0.02)
    result = analyse(method, table, covariates="temperature", reference={"temperature": 20})
    known = table.assign(factor=np.exp(0.15 * (table["temperature"] - 20)))
    for found in (result, analyse(method, known, q_multiplier="factor")):
        assert [value(found, "N0"), value(found, "q")] == pytest.approx([6e6, 2e-5], rel=0.04)
        assert value(found, "N0", "se") < value(analyse(method, table), "N0", "se") / 5
    assert covers(result, "effect", 0.15, term="temperature")


@BOTH
@pytest.mark.parametrize("weights", ["equal", "effort", "se"])
def test_the_environmental_fit_is_weighted_least_squares(method, weights):
    table = season(3, warmth=0.1).assign(se=np.linspace(0.1, 0.3, 14))
    catch, effort, heat, se = (table[x].to_numpy() for x in table.columns[1:])
    rate, scale = catch / effort, np.log if method == "delury" else np.positive

    def predicted(_, stock, q, effect):
        each = q * np.exp(effect * (heat - heat.mean()))
        if method == "leslie":
            return each * (stock - catch.cumsum() + catch)
        return np.log(each * stock) - (each * effort).cumsum() + each * effort

    sd = {"equal": None, "effort": effort**-0.5, "se": se / (rate if method == "delury" else 1)}
    expected, v = scipy.optimize.curve_fit(predicted, 0, scale(rate), [6e4, 6e-5, 0.1], sd[weights])
    result = analyse(method, table, covariates="temperature", weights=weights)
    for k, name in enumerate(["N0", "q", "effect"]):
        assert value(result, name) == pytest.approx(expected[k], rel=1e-5)
        assert value(result, name, "se") == pytest.approx(np.sqrt(v[k, k]), rel=1e-3)


@BOTH
def test_earlier_catch_adds_to_the_stock_and_to_its_exploitation(method):
    table = season(1)
    start = value(analyse(method, table), "N0")
    table = table.assign(whites=[25_000, *[None] * 13], zone="B")
    result = analyse(method, table, catch_before="whites", by="zone")
    assert value(result, "N0") == pytest.approx(start + 25_000)
    expected = (25_000 + table["catch"].sum()) / (25_000 + start)
    assert value(result, "harvest_rate") == pytest.approx(expected)


@BOTH
def test_impossible_estimates_are_flagged_and_kept(method):
    rising = analyse(method, pd.DataFrame({"catch": [10, 13, 15, 19], "effort": 10}))
    assert value(rising, "q") < 0
    assert value(rising, "N0") < 0
    assert warned(rising, "N0 is negative")
    table = pd.DataFrame({"catch": [100, 50, 20, 900], "effort": [10, 10, 10, 900]})
    short = analyse(method, table.assign(cpue=[10, 5, 2, None]), rate="cpue")
    assert 0 < value(short, "N0") < 1070
    assert warned(short, "below the catch that was taken")
    vague = analyse(method, pd.DataFrame({"catch": [20, 14, 21, 15, 17], "effort": 10}))
    assert value(vague, "N0", "lower") < value(vague, "N0") < value(vague, "N0", "upper") == np.inf
    assert warned(vague, "no upper limit")


def test_zero_catches_and_idle_periods():
    effort = np.array([10, 10, 0, 10, 10, 10])
    catch = 50 * effort * np.exp(-0.01 * (effort.cumsum() - effort)) * [1, 1, 1, 0, 1, 1]
    table = pd.DataFrame({"catch": catch, "effort": effort})
    result = analyse("delury", table)
    assert [value(result, "N0"), value(result, "q")] == pytest.approx([5000, 0.01])
    assert warned(result, "row 5 adds its effort but is not fitted")
    assert result.summary["rows"]["periods"]["reasons"] == {"there was no fishing": 1}
    assert analyse("leslie", table).summary["statistics"][0]["n"] == 5


def test_excluding_a_period_is_warned_to_lose_its_catch():
    assert warned(analyse("leslie", season(1), exclude={"period": 5}), "do not accumulate")
    assert warned(analyse("leslie", season(1), between={"effort": [950, 2000]}), "not accumulate")


@BOTH
@pytest.mark.parametrize("catch", [[20, 14, 21, 15, 17], [10, 13, 15, 19], [10, 20, 20, 10]])
def test_a_doubtful_fit_still_has_its_page(method, catch, tmp_path):
    ispm.analyse(method, pd.DataFrame({"catch": catch, "effort": 10}), out=tmp_path / "out")
    assert "read the warnings" in (tmp_path / "out" / "report.html").read_text()


def test_rows_out_of_order_are_warned_of():
    assert warned(analyse("leslie", pd.concat([season(1), season(2)])), "row 16, column 'period'")
    assert analyse("leslie", season(1)).summary["warnings"] == []


@BOTH
@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (lambda x: x[:2], {}, "too few rows: 2 are usable"),
        (lambda x: x.assign(catch=2 * x["effort"]), {}, "no contrast"),
        (lambda x: x.assign(catch=0), {}, "no contrast"),
        (lambda x: x.assign(effort=0), {}, "row 2, column 'effort'"),
        (lambda x: x.assign(catch=-1), {}, "cannot be negative"),
        (lambda x: x.assign(swell=2.1), {"covariates": "swell"}, "singular.*swell"),
        (
            lambda x: x.assign(heat=2 * x["temperature"]),
            {"covariates": ["temperature", "heat"]},
            "singular.*temperature, heat",
        ),
        (lambda x: x, {"reference.swell": 1}, "not a column of 'covariates'"),
        (lambda x: x, {"catch_before": "effort"}, "differs from the first"),
        (lambda x: x.assign(zone=1), {"catch_before": 5, "by": "zone"}, "each group's"),
    ],
)
def test_the_cause_of_a_refusal_is_named(method, change, settings, message):
    with pytest.raises(InputError, match=message):
        analyse(method, change(season(1)), **settings)
