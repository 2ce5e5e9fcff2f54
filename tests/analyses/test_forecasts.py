"""The methods that relate one yearly series to another."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

import ispm
from tests.analyses import index_simulations as simulate
from tests.analyses.results import analyse, values
from tests.support import select


def by_term(rows):
    return rows.set_index(rows.get("term", rows["name"]).fillna(rows["name"]))


def assert_recovers(result, truths, **labels):
    """Each key is the name of an estimate, or the term of an effect."""
    for name, truth in truths.items():
        estimate, se = by_term(select(result.estimates, **labels)).loc[name, ["estimate", "se"]]
        assert abs(estimate - truth) < 3 * se < abs(truth), name


def covered(result, truth, name="catch"):
    return (values(result, name, "lower") < truth) & (truth < values(result, name, "upper"))


@pytest.mark.parametrize("model", ["I", "II", "III", "IV", "V"])
def test_the_recreational_ratios_are_those_published(model, shared):
    folder = shared / "report217"
    years = pd.read_csv(folder / "recreational_ratios.csv").set_index("model").loc[model, "years"]
    years = [int(year) for year in years.split(";")]
    surveys = pd.read_csv(folder / "recreational_surveys.csv")
    surveys = surveys.rename(columns=lambda x: x.removesuffix("_t"))
    result = analyse("recreational_calibration", surveys, years=years)
    checks = pd.read_csv(folder / "check_values.csv").set_index("quantity")
    for what, column in (("mail to diary ratio", "estimate"), ("se of the ratio", "se")):
        check, found = checks.loc[f"4.8 {what}; model {model}"], values(result, "ratio", column)
        assert_allclose(found, check["published"], atol=check["tolerance"])
        assert f"{found.item():.6g}" == f"{check['recomputed']:.6g}"


def test_mail_catches_are_calibrated_in_years_with_no_diary():
    rows = pd.DataFrame(
        {"year": [1, 2, 3], "mail_catch": [19, 21, 50], "diary_catch": [10, 10, None]}
    )
    catch = analyse("recreational_calibration", rows).tables["catch"]
    assert_allclose(catch[["value", "cv"]], [[9.5, 0.05], [10.5, 0.05], [25, 0.05]])


def test_the_lag_and_its_correlation_are_recovered():
    earlier, later = simulate.settlement_and_pre_recruits(2, years=200)
    result = analyse("lagged_correlation", earlier, later[::-1])
    assert result.summary["statistics"][0]["best_lag"] == 4
    assert_recovers(result, {"correlation": 0.8}, lag=4)
    r = np.corrcoef(earlier["value"][:-4], later["value"])[0, 1]
    found = select(result.estimates, lag=4)[["estimate", "lower", "upper"]].to_numpy()[0]
    assert_allclose(found, np.tanh(np.arctanh(r) + np.array([0, -1, 1]) * 1.959964 / np.sqrt(197)))


def test_creep_minimises_the_reports_sum_of_squares():
    logbook, survey = simulate.logbook_and_survey(2)
    rate, standard, grid = (
        logbook["value"].to_numpy(),
        survey["value"].to_numpy(),
        np.arange(0, 6, 1e-3),
    )
    gaps = (
        rate / (1 + grid[:, None] / 100) ** np.arange(20) - standard - (rate - standard)[:2].mean()
    )
    result = analyse("efficiency_creep", logbook, survey)
    assert_allclose(values(result, "creep"), grid[(gaps**2).sum(axis=1).argmin()], atol=1e-3)
    growth = (1 + values(result, "creep") / 100) ** np.arange(20)
    assert_allclose(result.tables["efficiency"]["value"], growth)


def test_the_error_of_creep_matches_its_spread():
    results = [
        analyse("efficiency_creep", *simulate.logbook_and_survey(seed)) for seed in range(30)
    ]
    creep, se = np.array(
        [[values(x, "creep", c).item() for x in results] for c in ("estimate", "se")]
    )
    assert abs(creep.mean() - 3) < 0.25
    assert 0.7 < creep.std() / se.mean() < 1.3


def test_creep_by_ratio_needs_no_common_unit():
    _, survey = simulate.logbook_and_survey(2)
    logbook = survey.assign(value=survey["value"] * 40 * 1.02 ** np.arange(20))
    assert_allclose(
        analyse("efficiency_creep", logbook, survey, model="ratio").estimates["estimate"], [2, 40]
    )


def test_catch_prediction_is_nonlinear_least_squares_and_recovers_its_truth():
    catches, puerulus, _ = simulate.commercial(2, years=60, sd=0.02)
    result = analyse("catch_prediction", catches, puerulus, covariates="temperature")
    truth = {"intercept": 5, "settlement": 0.3, "lag_share": 0.4, "effort": 0.6, "creep": 1.2}
    assert_recovers(result, truth := {**truth, "temperature": 0.05})
    past, settled = catches[:-3], puerulus["value"].to_numpy()

    def logs(year, a, b, w, c, r, d):
        mixed = w * settled[1:-3] + (1 - w) * settled[:-4]
        effort = past["effort"] * (1 + r / 100) ** year
        return a + b * np.log(mixed) + c * np.log(effort) + d * past["temperature"]

    best, covariance = curve_fit(logs, np.arange(57), np.log(past["catch"]), list(truth.values()))
    rows = by_term(result.estimates).loc[list(truth)]
    assert_allclose(rows["estimate"], best, rtol=1e-5)
    assert_allclose(rows["se"], np.sqrt(np.diag(covariance)), rtol=1e-3)


def test_prediction_intervals_cover_the_catches_to_come():
    commercial, recreational = [], []
    for seed in range(12):
        *tables, future = simulate.commercial(seed)
        commercial.append(
            covered(analyse("catch_prediction", *tables, covariates="temperature"), future)
        )
        *tables, future = simulate.recreational(seed)
        recreational.append(covered(analyse("recreational_prediction", *tables), future))
    assert np.mean(commercial) > 0.85
    assert np.mean(recreational) > 0.85


def test_forecasts_hold_the_last_effort_and_flag_extrapolation():
    catches, puerulus, _ = simulate.commercial(2)
    puerulus.loc[32, "value"] = 1.0
    held = analyse("catch_prediction", catches[:-3], puerulus)
    catches.loc[29:, "effort"] = catches.loc[28, "effort"]
    assert_allclose(
        values(held, "catch"), values(analyse("catch_prediction", catches, puerulus), "catch")
    )
    assert list(select(held.estimates, name="catch")["year"]) == [2013, 2014, 2015]
    assert "no effort is given" in held.summary["findings"][1]
    assert "2015 rest on settlement outside" in held.summary["warnings"][0]


def test_a_share_on_its_bound_is_flagged():
    _, puerulus, _ = simulate.commercial(2)
    settled = puerulus["value"].to_numpy()
    catches = simulate.yearly(1984, settled[1:] ** 0.5 / settled[:-1] ** 0.1, "catch")
    result = analyse("catch_prediction", catches, puerulus)
    assert values(result, "lag_share") == 1
    assert "on its bound of 1" in result.summary["warnings"][0]


def test_each_grade_has_its_own_prediction():
    result = analyse("grade_prediction", *simulate.grades(2, years=60))
    assert_recovers(result, {"settlement": 0.5, "lag_share": 0.7}, grade="A")
    assert_recovers(result, {"settlement": 0.3, "lag_share": 0.3}, grade="B")
    a, b = (values(result, "catch", grade=x) for x in "AB")
    assert_allclose(select(result.tables["fitted"], grade="A")["share"][-3:], a / (a + b))


def test_recreational_prediction_recovers_its_truth():
    catches, puerulus, _ = simulate.recreational(2, years=200)
    result = analyse("recreational_prediction", catches, puerulus)
    assert_recovers(result, {"lag_3": 1.5, "lag_4": 1, "licences": 0.012}, response="catch")
    assert_recovers(result, {"lag_3": 100, "lag_4": 60}, response="licences")
    # With licences forecast too, catch is as regressed on settlement alone.
    design = np.c_[np.ones(200), puerulus["value"][1:], puerulus["value"][:-1]]
    slopes, squares, *_ = np.linalg.lstsq(design[:-3], catches["catch"])
    assert_allclose(values(result, "catch"), design[-3:] @ slopes)
    assert_allclose(values(result, "catch", "se"), np.sqrt(squares.item() / 194), rtol=0.03)


def test_stock_recruitment_recovers_its_truth():
    rows = simulate.stock_and_recruits(2, years=60)
    result = analyse("stock_recruitment", rows, covariates=["sea_level", "rainfall"])
    assert_recovers(result, {"a": 120, "b": 0.5})
    assert_recovers(result, {"sea_level": 0.06, "rainfall": 0.01})
    assert "Recruitment depends on the stock" in result.summary["findings"][1]
    rows["recruits"] = (300 * rows["stock"] * np.exp(-1.5 * rows["stock"])).shift(2)
    ricker = analyse("stock_recruitment", rows, model="ricker", lag=2)
    assert_allclose(ricker.estimates["estimate"], [300, 1.5])


@pytest.mark.parametrize(("a", "b"), [(0.819, 0.426), (0.430, 0.208)])
def test_the_published_spawning_curves_are_recovered(a, b):
    exact = analyse("spawning_effort", simulate.effort_and_stock(2, a, b, sd=0))
    assert_allclose(exact.estimates["estimate"], [a, b], atol=5e-4)
    assert_recovers(
        analyse("spawning_effort", simulate.effort_and_stock(2, a, b)), {"a": a, "b": b}
    )
    rising = analyse("spawning_effort", simulate.effort_and_stock(2, a, -b))
    assert "impossible" in rising.summary["warnings"][0]


CATCHES, PUERULUS, _ = simulate.commercial(2)
ANGLERS, SETTLED, _ = simulate.recreational(2)
STOCK = simulate.stock_and_recruits(2)
SURVEYS = pd.DataFrame({"year": [1], "mail_catch": [2], "diary_catch": [1]})


@pytest.mark.parametrize(
    ("method", "tables", "message"),
    [
        ("recreational_calibration", [SURVEYS], "too few rows"),
        ("lagged_correlation", [PUERULUS[:3], PUERULUS], "too few rows"),
        ("lagged_correlation", [PUERULUS, PUERULUS.assign(value=1)], "no contrast"),
        ("efficiency_creep", [PUERULUS, PUERULUS[:2]], "too few rows: they share 2 years"),
        ("efficiency_creep", [pd.concat([PUERULUS] * 2), PUERULUS], "it is repeated"),
        ("catch_prediction", [CATCHES[:4], PUERULUS], "too few rows"),
        ("catch_prediction", [CATCHES, PUERULUS[:1]], "none is complete and has settlement"),
        ("catch_prediction", [CATCHES.assign(effort=3), PUERULUS], "singular.*effort"),
        ("grade_prediction", [CATCHES[:3].assign(grade="A"), PUERULUS], "For grade A.*too few"),
        ("recreational_prediction", [ANGLERS.assign(licences=9), SETTLED], "no contrast"),
        ("stock_recruitment", [STOCK.assign(stock=2)], "no contrast.*stock"),
        ("stock_recruitment", [STOCK[:2]], "too few rows"),
        ("spawning_effort", [STOCK[:2].assign(effort=1)], "too few rows: 0 are usable"),
    ],
)
def test_a_fault_is_named(method, tables, message):
    with pytest.raises(ispm.InputError, match=message):
        analyse(method, *tables)
