"""The shares of whites and of ovigerous females, from monitoring samples."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

import ispm
from tests.analyses.results import analyse, covers, value, warned
from tests.analyses.share_simulations import CURVES, WHITES, one_row_each, samples
from tests.support import output


def expected_counts(method, **changes):
    """Samples so large that they have no noise."""
    column, curve, truth = CURVES[method]
    rows = samples(method, 0).assign(n_examined=10**8)
    share = curve(rows["length"], rows["year"], **{**truth, **changes})
    return rows.assign(**{column: (10**8 * share).round()})


@pytest.mark.parametrize("method", CURVES)
def test_the_table_is_the_row_of_the_appendix_that_gave_the_samples(method):
    result = analyse(method, expected_counts(method))
    assert result.converged
    assert result.tables[method].iloc[0].to_dict() == pytest.approx(CURVES[method][2], rel=1e-6)


@pytest.mark.parametrize("method", CURVES)
def test_the_fit_is_the_maximum_of_scipys_binomial_likelihood(method):
    column, curve, truth = CURVES[method]
    rows = samples(method, 1)
    counts, examined, length, year = rows[[column, "n_examined", "length", "year"]].to_numpy().T

    def nll(x):
        p = dict(zip(truth, x, strict=True))
        for key in {"mean_intercept", "sd_intercept", "l50", "l95"} & set(p):
            p[key] -= 1995 * (p["slope"] - truth["slope"])  # So that the search is well scaled.
        return -scipy.stats.binom.logpmf(counts, examined, curve(length, year, **p)).sum()

    simplex = [*truth.values()] + np.r_[np.zeros((1, 4)), 0.02 * np.eye(4)]
    options = {"initial_simplex": simplex, "xatol": 1e-6, "fatol": 1e-9, "maxfev": 3000}
    best = scipy.optimize.minimize(nll, simplex[0], method="Nelder-Mead", options=options)
    table = analyse(method, rows).tables[method].iloc[0]
    ours = -scipy.stats.binom.logpmf(counts, examined, curve(length, year, **table)).sum()
    assert ours == pytest.approx(best.fun, abs=1e-6)
    assert table["slope"] == pytest.approx(dict(zip(truth, best.x, strict=True))["slope"], abs=1e-4)


def replicates(method, n, **options):
    return pd.concat([samples(method, seed, **options).assign(run=seed) for seed in range(n)])


@pytest.mark.slow
@pytest.mark.parametrize("method", CURVES)
def test_intervals_cover_the_truth_and_clusters_allow_for_years_that_differ(method):
    truth = CURVES[method][2]
    name, intercept = ("mean", "mean_intercept") if method == "whites" else ("l50", "l50")
    result = analyse(method, replicates(method, 200), by="run")
    assert result.converged
    assert 0.91 < covers(result, "slope", truth["slope"]).mean() < 0.99
    last = truth[intercept] + 2009 * truth["slope"]
    assert 0.91 < covers(result, name, last, year=2009).mean() < 0.99
    assert not warned(result, "too narrow")

    uneven = replicates(method, 200, year_sd=4.0)
    naive = analyse(method, uneven, by="run")
    assert covers(naive, "slope", truth["slope"]).mean() < 0.8
    assert warned(naive, "too narrow")
    robust = analyse(method, uneven, by="run", cluster="year")
    assert 0.9 < covers(robust, "slope", truth["slope"]).mean() < 0.99


@pytest.mark.slow
def test_wrl_2012_reads_the_tables_unchanged(tmp_path):
    ispm.init("wrl_2012", out=tmp_path / "model")
    overrides = {}
    for method, column in (("whites", "n_white"), ("ovigerous", "n_ovigerous")):
        rows = expected_counts(method).assign(area=1, step=2)
        rows = pd.concat([rows, rows.assign(step=7, **{column: 0})])
        ispm.analyse(method, rows, overrides={"by": ["area", "step"]}, out=tmp_path / method)
        overrides[f"tables.{method}.file"] = str(tmp_path / method / f"{method}.csv")
    for method, share in (("whites", "white"), ("ovigerous", "share_ovigerous")):
        for step in (2, 7):
            formula = f"{share}[area == 1][step == {step}] * (length.mid == 90)"
            overrides[f"outputs.{method}_{step}"] = {"value": formula, "totals": True}
    run = ispm.evaluate(tmp_path / "model", overrides=overrides)
    for method, (_, curve, truth) in CURVES.items():
        expected = curve(90, np.arange(1965, 2011), **truth)
        assert_allclose(output(run, f"{method}_2"), expected, rtol=1e-5)
        assert not output(run, f"{method}_7").any()


def test_animals_give_what_their_totals_do_and_males_are_left_out():
    totals = samples("ovigerous", 2, per_year=60)
    females = one_row_each(totals, "ovigerous").assign(sex="F")
    result = analyse("ovigerous", pd.concat([females, females[:50].assign(sex="M", ovigerous=0)]))
    pd.testing.assert_frame_equal(result.estimates, analyse("ovigerous", totals).estimates)
    assert result.summary["rows"]["animals"]["reasons"] == {"they are males": 50}


def test_a_trend_in_the_mean_alone_is_not_named_as_one_in_the_sd():
    rows = expected_counts("whites")
    share = 0.6 * np.exp(-(((rows["length"] - 85 + 0.2 * (rows["year"] - 2000)) / 15) ** 2) / 2)
    table = analyse("whites", rows.assign(n_white=(1e8 * share).round()), trend="mean").tables
    scale = 0.6 * 15 * np.sqrt(2 * np.pi)
    assert table["whites"].iloc[0].to_dict() == pytest.approx(
        {"mean_intercept": 485, "sd_intercept": 15, "mean_slope": -0.2, "scale": scale}, rel=1e-6
    )


def test_the_year_in_which_the_trend_takes_the_peak_above_one_is_given():
    years = np.arange(2010, 2100)
    peaks = (
        WHITES["scale"] / (WHITES["sd_intercept"] + WHITES["slope"] * years) / (2 * np.pi) ** 0.5
    )
    findings = analyse("whites", expected_counts("whites")).summary["findings"]
    assert f"above 1 from {years[np.argmax(peaks > 1)]}." in " ".join(findings)


def test_one_year_needs_no_trend_and_no_year():
    rows = expected_counts("ovigerous").query("year == 2001")
    for table in (rows, rows.drop(columns="year")):
        with pytest.raises(ispm.InputError, match=r"a trend cannot be estimated.*none"):
            analyse("ovigerous", table)
        result = analyse("ovigerous", table, trend="none")
        assert value(result, "l50") == pytest.approx(755.8692933 - 0.335219499 * 2001)


def test_a_maximum_of_one_is_held_on_its_bound():
    rows = samples("ovigerous", 3, maximum=1.0)
    rows["n_ovigerous"] = rows["n_ovigerous"].where(rows["length"] < 104, rows["n_examined"])
    result = analyse("ovigerous", rows)
    assert result.converged
    assert value(result, "maximum") == pytest.approx(1)
    assert warned(result, "On a bound: maximum")
    assert value(result, "slope", "se") > 0


@pytest.mark.parametrize(
    ("method", "share"),
    [
        ("ovigerous", lambda length: length > 88),
        ("ovigerous", lambda length: 0.5 * (length > 88)),
        ("ovigerous", lambda length: 0.5),
        ("ovigerous", lambda length: 1 - length / 130),
        ("whites", lambda length: 0.5 * (length == 86)),
        ("whites", lambda length: 0.5),
    ],
)
def test_samples_that_cannot_show_the_curve_fail(method, share):
    rows = samples(method, 4).assign(n_examined=20)
    rows[CURVES[method][0]] = np.round(20 * share(rows["length"]))
    result = analyse(method, rows)
    assert not result.converged
    assert result.estimates["se"].isna().all()


def test_a_white_of_a_mistyped_length_is_named():
    animals = one_row_each(samples("whites", 6, per_year=60), "white")
    assert not warned(analyse("whites", animals), "far from the curve")
    animals.loc[0, "length"] = 186
    assert warned(analyse("whites", animals), "far from the curve, and widen it: at 186")


def test_blanks_that_may_mean_no_are_not_passed_over():
    animals = one_row_each(samples("whites", 5, per_year=40), "white")
    with pytest.raises(ispm.InputError, match="If a blank means not white"):
        analyse("whites", animals.replace({"white": {"no": None}}))
    animals.loc[animals.index % 3 == 0, "white"] = None
    assert warned(analyse("whites", animals), "If a blank means not white")


@pytest.mark.parametrize(("column", "sexes"), [("Gender", [1, 2]), ("S", ["F", "M"])])
def test_a_sex_under_another_heading_is_not_passed_over(column, sexes):
    animals = pd.DataFrame({"length": [70, 80], "ovigerous": [1, 0], column: sexes})
    with pytest.raises(ispm.InputError, match=rf"seems to give the sex.*rename\.{column}"):
        analyse("ovigerous", animals, trend="none")
