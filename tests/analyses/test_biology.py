"""Maturity, fecundity and weight."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats

import ispm
from ispm.errors import InputError
from tests.analyses.biology_simulations import females, measured, steady_lengths
from tests.analyses.results import analyse, assert_printed, covers, value, warned
from tests.support import NO_STOCK, output, write_spec

FEMALES = females(0, 9000)
STANDARD = {"factors": ["year", "month"], "reference": {"month": 11}}


def test_maturity_is_standardised_to_a_month():
    result, truth = analyse("maturity", FEMALES, **STANDARD), np.array([85, 84, 83])
    assert result.tables["maturity"]["year"].tolist() == [2001, 2002, 2003]
    assert covers(result, "l50", truth).all()
    assert covers(result, "l95", truth + 4 * np.log(19)).all()
    assert covers(result, "double_l50", truth + 9).all()
    assert covers(result, "slope", 0.25)
    assert covers(result, "slope_at_l50", 0.25 / 4)
    assert value(result, "double_ratio") == pytest.approx(1 + 9 / truth, abs=0.015)
    assert not covers(analyse("maturity", FEMALES, factors="year"), "l50", 83, year=2003)


def test_two_length_classes_have_a_closed_form():
    result = analyse(
        "maturity", pd.DataFrame({"length": [80, 90], "n_examined": 100, "n_mature": [20, 80]})
    )
    slope = np.log(16) / 10
    assert [value(result, "l50"), value(result, "slope")] == pytest.approx([85, slope])
    assert value(result, "l50", "se") == pytest.approx(np.sqrt(2 / 16) / 2 / slope)


def test_counts_and_words_give_what_single_animals_do():
    animals = FEMALES[:500].drop(columns="double")
    counts = (
        animals.groupby("length")["mature"].agg(n_examined="size", n_mature="sum").reset_index()
    )
    expected = analyse("maturity", animals).estimates
    alike = animals[["length", "mature"]].value_counts().reset_index()
    for table in (counts, alike, animals.assign(mature=animals["mature"] == 1)):
        pd.testing.assert_frame_equal(analyse("maturity", table).estimates, expected)


def test_the_bootstrap_agrees_with_the_delta_method():
    plain, resampled = (analyse("maturity", FEMALES, bootstraps=n, **STANDARD) for n in (0, 100))
    assert resampled.estimates["estimate"].tolist() == plain.estimates["estimate"].tolist()
    known = plain.estimates["se"].notna()
    assert (resampled.estimates["se"] / plain.estimates["se"])[known].between(0.75, 1.25).all()
    error = value(resampled, "double_ratio") - (1 + 9 / np.array([85, 84, 83]))
    assert (np.abs(error) < 3 * value(resampled, "double_ratio", "se")).all()


def test_doubtful_maturity_is_flagged():
    lengths = pd.DataFrame({"length": [70, 80, 90, 100], "n_examined": 10})
    assert warned(analyse("maturity", lengths.assign(n_mature=[9, 6, 4, 1])), "impossible")
    assert warned(analyse("maturity", lengths.assign(n_mature=[0, 1, 1, 3])), "extrapolated")
    apart = analyse("maturity", lengths.assign(n_mature=[0, 0, 10, 10]))
    assert "do not overlap" in apart.summary["failures"][0]
    few = analyse("maturity", lengths.assign(n_mature=[0, 1, 9, 10]), bootstraps=10)
    assert warned(few, "resamples could not be fitted")


def curves(years, l50, **labels):
    return pd.DataFrame({"year": years, "l50": l50, "l95": 1.1 * np.array(l50), **labels})


def test_a_series_is_scaled_smoothed_and_filled():
    commercial = curves([2001, 2002, 2003, 2005, 2006], [100, 104, 96, 92, 88], survey="pots")
    both = pd.concat([commercial, curves([2005, 2006], [44, 46], survey="trawl")])
    result = analyse("maturity_series", both, scale_to="trawl", first_year=2000, last_year=2008)
    smooth = np.array([100, 100, 96, 92, 88]) / 2
    line = np.polynomial.Polynomial.fit(commercial["year"], smooth, 1)
    expected = [line(2000), *smooth[:3], line(2004), *smooth[3:], 46, 46]
    assert value(result, "scale") == 0.5
    assert value(result, "l50") == pytest.approx(expected)
    assert value(result, "l95") == pytest.approx(1.1 * np.array(expected))


def test_double_breeding_has_the_ratios_of_report_217(shared):
    sites = pd.read_csv(shared / "report217" / "maturity_sites_2002.csv")
    checks = pd.read_csv(shared / "report217" / "check_values.csv")
    checks = checks[checks["quantity"].str.startswith("3.6")]
    years = pd.concat([curves([2001, 2002, 2003], [81, 80, 78], site=x) for x in sites["site"]])
    names = {"female_l50_mm": "l50", "double_breeding_l50_mm": "double_l50"}
    result = analyse("maturity_series", years, sites.rename(columns=names), by="site")
    assert len(checks) == 6
    for check in checks.itertuples():
        site = check.quantity.split("; ")[1]
        ratio = value(result, "double_ratio", site=site)
        assert ratio == pytest.approx(check.published, abs=check.tolerance)
        assert_printed(ratio, str(check.recomputed))
        assert value(result, "double_l50", site=site, year=2001) == pytest.approx(81 * ratio)


@pytest.mark.parametrize(
    ("method", "column", "a", "b", "length", "printed"),
    [
        ("fecundity", "eggs", 0.235, 2.912, 100, "1.567e5"),  # Prescott et al. (1997)
        ("length_weight", "weight", 0.00054, 2.9796, 100, "492"),
        ("length_weight", "weight", 0.0009, 2.8875, 100, "536"),
        ("length_weight", "weight", 2.8e-7, 3.12, 100, "0.487"),
        ("fecundity", "eggs", 1.92, 2.69, 133, "1.0e6"),  # de Lestang et al. (2012)
    ],
)
def test_published_curves_give_their_published_values(method, column, a, b, length, printed):
    result = analyse(method, measured(0, column, a, b, 0), predict_at=length)
    assert result.estimates["estimate"][:2].tolist() == pytest.approx([a, b])
    assert_printed(value(result, column), printed)


def test_a_power_curve_covers_its_truth_and_gives_the_mean():
    animals = measured(1, "eggs", 1.92, 2.69, 0.3, 3000)
    result = analyse("fecundity", animals, predict_at=[120])
    line = scipy.stats.linregress(np.log(animals["length"]), np.log(animals["eggs"]))
    assert [value(result, "fecundity_b"), value(result, "fecundity_b", "se")] == pytest.approx(
        [line.slope, line.stderr]
    )
    assert covers(result, "fecundity_a", 1.92 * np.exp(0.3**2 / 2))
    a = value(result, "fecundity_a")
    assert a / value(result, "bias_correction") == pytest.approx(np.exp(line.intercept))
    assert result.tables["fecundity"]["fecundity_a"].item() == a
    assert covers(result, "eggs", 1.92 * 120**2.69 * np.exp(0.3**2 / 2))
    assert not covers(result, "eggs", 1.92 * 120**2.69)
    assert result.summary["warnings"] == []


def test_normal_errors_are_least_squares():
    animals = measured(2, "weight", 0.00054, 2.98, 0.05)
    expected, v = scipy.optimize.curve_fit(lambda x, a, b: a * x**b, *animals.T.values, [5e-4, 3])
    rows = analyse("length_weight", animals, distribution="normal").estimates[:2]
    assert rows["estimate"].tolist() == pytest.approx(expected, rel=1e-5)
    assert rows["se"].tolist() == pytest.approx(np.sqrt(np.diag(v)), rel=1e-3)


def test_a_slip_in_a_weight_is_named():
    animals = measured(2, "weight", 0.00054, 2.98, 0.05)
    animals.loc[7, "weight"] *= 10
    assert warned(analyse("length_weight", animals), "still fitted: row 9.")


SPEC = f"""
format = 1

[axes]
year = {{ first = 2000, last = 2004 }}
sex = ["female", "male"]
length = {{ edges = [90, 100] }}

[tables]
maturity = "series/maturity.csv"
single = "single/maturity.csv"
fecundity = "eggs/fecundity.csv"
length_weight = "weights/length_weight.csv"
vulnerability = "pots/vulnerability.csv"

[quantities]
batch = "fecundity.fecundity_a * length.mid ^ fecundity.fecundity_b"
weight = "length_weight.weight_a * length.mid ^ length_weight.weight_b"
batches = '''logistic(length.mid, maturity.l50, maturity.l95)
  + logistic(length.mid, maturity.double_l50, maturity.double_l95)'''

[outputs]
spawn = {{ value = "batches * batch", totals = true }}
mature = {{ value = "logistic(length.mid, single.l50, single.l95)", totals = true }}
mass = {{ value = "weight[sex == 'male']", totals = true }}
caught = {{ value = "logistic(length.mid, vulnerability.l50, vulnerability.l95)", totals = true }}
{NO_STOCK}"""


def test_a_spec_reads_the_tables_unchanged(tmp_path):
    def run(folder, method, *tables, **settings):
        return ispm.analyse(method, *tables, overrides=settings, out=tmp_path / folder)

    run("yearly", "maturity", FEMALES, **STANDARD)
    yearly = tmp_path / "yearly" / "maturity.csv"
    series = run("series", "maturity_series", yearly, yearly, first_year=2000, last_year=2004)
    single = run("single", "maturity", FEMALES)
    eggs = run("eggs", "fecundity", measured(0, "eggs", 1.92, 2.69, 0.2), predict_at=95)
    sexes = [
        measured(0, "weight", a, 3, 0.1).assign(sex=x) for x, a in (("female", 2), ("male", 1))
    ]
    weights = run("weights", "length_weight", pd.concat(sexes), by="sex", predict_at=95)
    pots = run(
        "pots", "vulnerability", steady_lengths(0, 9000, l50=90), l_inf=200, k=0.19, bootstraps=0
    )
    fit = ispm.evaluate(write_spec(tmp_path, SPEC))

    def at_95(result, prefix=""):
        l50, l95 = value(result, f"{prefix}l50"), value(result, f"{prefix}l95")
        return 1 / (1 + 19 ** ((l50 - 95) / (l95 - l50)))

    batches = at_95(series) + at_95(series, "double_")
    assert output(fit, "spawn") == pytest.approx(batches * value(eggs, "eggs"))
    assert output(fit, "mature") == pytest.approx(at_95(single))
    assert output(fit, "mass") == pytest.approx(value(weights, "weight", sex="male"))
    assert output(fit, "caught") == pytest.approx(at_95(pots))


FEW = FEMALES[:300]
YEARS = curves([2001, 2002, 2003], [81, 80, 78], survey="pots")
WEIGHED = measured(0, "weight", 1, 3, 0.1, 10)


@pytest.mark.parametrize(
    ("method", "table", "settings", "message"),
    [
        ("maturity", FEW[:1], {}, "too few rows"),
        ("maturity", FEW.assign(mature=1), {}, "no contrast in 'mature', which holds for all"),
        ("maturity", FEW.assign(double=0), {}, "no contrast in 'double', which holds for none"),
        ("maturity", FEW.assign(length=80), {}, "no contrast.*same length"),
        ("maturity", FEW.assign(double=1), {}, "must also be mature"),
        ("maturity", FEW.assign(n_examined=5, n_mature=0.4), {}, "whole number"),
        ("maturity", FEW.assign(n=5, mature=3), {}, "Call totals n_examined"),
        ("maturity", FEW.assign(n_examined=5, n_mature=6), {}, "more than n_examined"),
        ("maturity", FEW, {"reference.month": 10}, "no animal has '10'"),
        (
            "maturity",
            FEW.assign(rule=np.where(FEW["year"] > 2002, "after", "before")),
            {"factors": ["year", "rule"]},
            "singular.*rule",
        ),
        ("maturity_series", YEARS[:2], {}, "too few rows"),
        ("maturity_series", pd.concat([YEARS, YEARS]), {}, "repeated"),
        ("maturity_series", YEARS, {"scale_to": "trawl"}, "no row is of the survey"),
        ("maturity_series", YEARS.assign(survey=[*"abc"]), {"scale_to": "a"}, "share one scale"),
        ("maturity_series", YEARS, {"last_year": 2002}, "must take in"),
        ("length_weight", WEIGHED[:2], {}, "too few rows"),
        ("length_weight", WEIGHED.assign(length=90), {}, "singular.*no contrast.*length"),
        ("fecundity", WEIGHED.assign(eggs=0), {}, "must be above 0"),
    ],
)
def test_the_cause_of_a_refusal_is_named(method, table, settings, message):
    with pytest.raises(InputError, match=message):
        analyse(method, table, **settings)
