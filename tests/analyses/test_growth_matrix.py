import numpy as np
import pandas as pd
import pytest

import ispm
from ispm.analyses.growth._transitions import BinTransitions
from ispm.analyses.growth.growth_matrix import expected_shares
from ispm.dynamics.growth import growth_matrix
from tests.analyses.results import assert_recovers, objective, value
from tests.analyses.tag_simulations import moulting
from tests.support import output, write_spec

CRAB_EDGES = 63.5 + 10 * np.arange(9)
L50 = 124.97663207
ANNUAL = {"07-01": (lambda x: 22 - 0.12 * x, lambda x: 2.5)}


@pytest.fixture(scope="module")
def crab(shared):
    folder = shared / "tagging"
    published = pd.read_csv(folder / "growth_norton_king_crab_published_stm.csv")
    return folder / "growth_norton_king_crab_tags.csv", published


def fit_crab(crab, **settings):
    bins = {"length.edges": CRAB_EDGES.tolist()}
    selectivity = crab[1]["recapture_selectivity"].tolist()
    overrides = {**bins, "recapture_rate": selectivity, **settings}
    return ispm.analyse("growth_matrix", crab[0], overrides=overrides)


def test_the_published_crab_matrix_and_its_likelihood(crab):
    tags, published = pd.read_csv(crab[0]), crab[1].filter(like="to_class").to_numpy()
    mid = CRAB_EDGES[:-1] + 5
    moult = 1 / (1 + np.exp((mid - L50) / (0.12581388 * L50)))
    matrix = growth_matrix(CRAB_EDGES, 35.0589656 - 0.22266877 * mid, 3.87008608, moult)
    assert np.abs(matrix - published).max() == pytest.approx(1.2e-7, abs=0.05e-7)
    start, end, years, n = tags.to_numpy().T
    animals = BinTransitions(start - 1, end - 1, 0 * n, years, 0.0 * n)
    shares = expected_shares(published[None], animals, crab[1]["recapture_selectivity"].values, 3)
    chance = np.asarray(shares)[np.arange(len(n)), end - 1]
    assert -n @ np.log(chance) == pytest.approx(1735.551, abs=5e-4)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        (
            {"moult": "logistic", "fixed.moult_l50": L50, "fixed.moult_scale": 0.12581388 * L50},
            (37.10, -0.2426, 4.143, 1732.286),
        ),
        ({}, (44.36, -0.3327, 5.190, 1690.468)),
        ({"moult": "logistic"}, (44.36, -0.3327, 5.190, 1690.468)),
    ],
)
def test_the_crab_refits(crab, settings, expected):
    fit = fit_crab(crab, **settings)
    found = [*(value(fit, name) for name in ("mean_0", "mean_1", "sd_0")), objective(fit)]
    assert [round(x, n) for x, n in zip(found, (2, 4, 3, 3), strict=True)] == list(expected)
    if settings == {
        "moult": "logistic"
    }:  # Every crab moults, so the curve is lost, and it says so.
        assert fit.tables["increments"]["moult"][:-1].min() > 0.999
        assert "moult_" in " ".join(fit.summary["failures"] + fit.summary["warnings"])
    else:
        assert fit.converged


def test_each_season_has_its_own_polynomials():
    truth = {
        "10-01": (lambda x: 6.0 + 0 * x, lambda x: 1.5),
        "03-01": (lambda x: 2 + 0.3 * x - 0.002 * x**2, lambda x: 4 - 0.02 * x),
    }
    settings = {"moult_dates": list(truth), "steps": ["spring", "autumn"], "mean_degree": 2}
    bins = {"length": {"first": 60, "width": 2, "bins": 40}, "sd_degree": 1}
    fit = ispm.analyse("growth_matrix", moulting(2500, truth), overrides={**settings, **bins})
    assert list(fit.estimates["step"].unique()) == ["autumn", "spring"]
    assert_recovers(fit, mean_0=[2, 6], mean_1=[0.3, 0], mean_2=[-0.002, 0], sd_1=[-0.02, 0])
    grown = fit.tables["growth"].query("length == 80")
    gain = (grown["value"] * (grown["to_length"] - 80)).groupby(grown["step"]).sum()
    np.testing.assert_allclose(gain[["autumn", "spring"]], [13.18, 6], atol=0.3)


@pytest.mark.parametrize("distribution", ["normal", "gamma"])
def test_time_at_liberty_will_do_without_the_day_of_the_moult(distribution):
    fit = ispm.analyse(
        "growth_matrix", moulting(800, ANNUAL), overrides={"distribution": distribution}
    )
    assert_recovers(fit, mean_0=22, mean_1=-0.12)


SLOW = {"07-01": (lambda x: 1.5 + 0 * x, lambda x: 0.5)}
COARSE = {"length": {"first": 60, "width": 5, "bins": 13}}


def mean_increment(fit, length):
    row = fit.tables["growth"].query(f"length == {length}")
    return row["value"] @ (row["to_length"] - length)


def test_a_uniform_start_recovers_an_increment_far_smaller_than_a_bin():
    settings = {**COARSE, "moult_dates": ["07-01"], "mean_degree": 0}
    tags = moulting(1500, SLOW)
    rounded = ispm.analyse("growth_matrix", tags, overrides=settings)
    assert value(rounded, "mean_0") > 1.2 * mean_increment(rounded, 80)
    assert "within_bin" in " ".join(rounded.summary["warnings"])
    spread = ispm.analyse("growth_matrix", tags, overrides={**settings, "within_bin": "uniform"})
    assert value(spread, "mean_0") == pytest.approx(1.5, abs=0.1)
    assert mean_increment(spread, 80) == pytest.approx(value(spread, "mean_0"), rel=0.01)
    assert "mean increment" not in " ".join(spread.summary["warnings"])


def test_a_curve_warns_of_a_matrix_that_loses_its_growth():
    random = np.random.default_rng(1)
    released = random.uniform(60, 120, 200)
    recaptured = released + (160 - released) * 0.02 + random.normal(0, 0.5, 200)
    tags = pd.DataFrame({"release_length": released, "recapture_length": recaptured})
    tags["liberty_years"] = 1
    rounded = ispm.analyse("fabens", tags, overrides=COARSE)
    (warning,) = rounded.summary["warnings"]
    assert warning.code == "growth_bias"
    settings = {**COARSE, "within_bin": "uniform", "shrink": True, "matrix_years": 0.25}
    spread = ispm.analyse("fabens", tags, overrides=settings)
    assert [x.code for x in spread.summary["warnings"]] == ["growth_sd_span"]
    fitted = (value(spread, "l_inf") - 82.5) * -np.expm1(-value(spread, "k") / 4)
    assert mean_increment(spread, 80) == pytest.approx(fitted, rel=1e-9)


def test_a_spec_reads_the_matrix_unchanged(tmp_path):
    tags = moulting(400, ANNUAL).assign(sex=["female", "male"] * 200)
    bins = {"length": {"first": 60.5, "width": 10, "bins": 6}, "moult_dates": ["07-01"]}
    fit = ispm.analyse("growth_matrix", tags, overrides={"by": "sex", **bins}, out=tmp_path / "a")
    spec = """
        format = 1
        tables = { growth = "../a/growth.csv" }
        events = [{ name = "moult", kind = "growth", steps = [1] }]
        initial = { numbers = 1 }
        outputs = { grown = { value = "after(moult)", by = ["sex", "length"] } }
        [axes]
        year = { first = 2001, last = 2001 }
        step = [1]
        sex = ["female", "male"]
        length = { first = 60.5, width = 10, bins = 6 }
    """
    grown = output(ispm.evaluate(write_spec(tmp_path / "spec", spec)), "grown")
    matrices = fit.tables["growth"]["value"].to_numpy().reshape(2, 6, 6)
    np.testing.assert_allclose(grown, matrices.sum(axis=1), rtol=1e-6)
    assert "not at liberty over a moult" in str(fit.summary["rows"])


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (lambda x: x.assign(recapture_date="2014-01-01"), {}, "row 2.*before its release"),
        (lambda x: x[:3], {}, "too few rows"),
        (lambda x: x.assign(release_length=60), {}, "no contrast in the bin of release"),
        (lambda x: x.assign(recapture_length=x["release_length"]), {}, "no animal grew"),
        (lambda x: x.drop(columns="release_date"), {}, "no time at liberty"),
        (lambda x: x, {"length.width": 2}, "give first, width and bins"),
        (lambda x: x, {"moult_dates": ["13-01"]}, "a month and a day"),
        (lambda x: x, {"recapture_rate": [1, 2]}, "one for each bin"),
        (lambda x: x, {"fixed.moult_l50": 100}, "cannot be held"),
    ],
)
def test_bad_input_is_named(change, settings, message):
    with pytest.raises(ispm.InputError, match=message):
        ispm.analyse("growth_matrix", change(moulting(30, ANNUAL)), overrides=settings)
