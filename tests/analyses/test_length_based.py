"""Mortality and vulnerability from a sample of lengths."""

import numpy as np
import pandas as pd
import pytest
import scipy.integrate
from scipy.special import expit

from ispm.analyses.biology._length_frequency import harvest_rate
from ispm.errors import InputError
from tests.analyses.biology_simulations import fished_lengths, steady_lengths
from tests.analyses.results import analyse, assert_printed, covers, value, warned

GROWTH = {"l_inf": 200, "k": 0.19}
LEGAL = {**GROWTH, "legal_size": 98.5}
BOTH = pytest.mark.parametrize("estimator", ["beverton_holt", "jones_van_zalinge"])


def expected_bins(first, width, z=0.5):
    edges = np.append(np.arange(first, 200, width), 200)
    alive = 1e6 * ((200 - edges) / (200 - first)) ** (z / 0.19)
    return pd.DataFrame({"length": edges[:-1], "n": -np.diff(alive)})


def test_the_constructed_mean_length_gives_its_z():
    bins = expected_bins(98.5, 0.05)
    assert_printed(np.average(bins["length"] + 0.025, weights=bins["n"]), "126.449")
    result = analyse("length_z", pd.DataFrame({"length": [116.449, 136.449]}), **LEGAL)
    assert_printed(value(result, "Z"), "0.500")


@BOTH
@pytest.mark.parametrize("first", [98.5, 81.0])  # The second has a bin astride the legal size.
def test_a_steady_stock_gives_its_z(estimator, first):
    result = analyse("length_z", expected_bins(first, 1), estimator=estimator, **LEGAL)
    assert_printed(value(result, "Z"), "0.500")
    assert_printed(value(result, "F"), "0.400")
    assert_printed(value(result, "harvest_rate"), "0.330")


@BOTH
def test_intervals_of_z_cover_a_simulated_truth(estimator):
    runs = pd.concat([steady_lengths(seed, 500).assign(run=seed) for seed in range(80)])
    result = analyse("length_z", runs, by="run", estimator=estimator, **LEGAL)
    assert 0.88 <= covers(result, "Z", 0.5).mean() < 1
    assert value(result, "Z", "se").mean() == pytest.approx(value(result, "Z").std(), rel=0.2)
    assert list(result.summary["rows"]["lengths"]["reasons"]) == ["they are below legal_size"]


def test_each_group_takes_its_growth_from_a_table():
    sexes = pd.concat([expected_bins(98.5, 1).assign(sex=x) for x in ("female", "male")])
    biology = pd.DataFrame({"sex": ["male", "female"], "l_inf": 200, "k": [0.19, 0.019]})
    result = analyse("length_z", sexes, biology, by="sex", legal_size=98.5)
    assert value(result, "Z") == pytest.approx([0.05, 0.5], rel=1e-3)
    assert value(result, "F", sex="female") < 0
    assert warned(result, "sex female: F is negative")
    with pytest.raises(InputError, match="both a setting and a column"):
        analyse("length_z", sexes, biology, by="sex", legal_size=98.5, k=0.2)
    with pytest.raises(InputError, match="only one row"):
        analyse("length_z", sexes, biology, legal_size=98.5)


def test_table_25_is_the_harvest_rate_table_24(shared):
    cells = pd.read_csv(shared / "south_australia" / "mortality_estimates.csv")
    cells = cells.dropna(subset=["f_per_yr", "u_percent"])
    agrees = np.abs(100 * harvest_rate(cells["f_per_yr"].to_numpy()) - cells["u_percent"]) <= 0.8
    assert (agrees.sum(), len(agrees)) == (235, 241)
    assert cells["note"][~agrees].str.startswith("U repeats the male row").all()


def test_the_weighted_curves_of_table_21_give_table_22(shared):
    folder = shared / "south_australia"
    curves = pd.read_csv(folder / "vulnerability_logistic.csv").query("fit == 'weighted'")
    curves = curves.merge(
        pd.read_csv(folder / "vulnerability_at_legal_size.csv"), on=["mfa", "sex"]
    )
    assert len(curves) == 15
    found = {}
    for x in curves.itertuples():
        bins = expected_bins(60, 1, z=0.3)
        bins["n"] *= expit(x.c_per_mm * (bins["length"] + 0.5 - x.l50_mm))
        settings = {"legal_size": x.legal_minimum_mm, "full_size": 195, "bootstraps": 0}
        result = analyse("vulnerability", bins, **GROWTH, **settings)
        found[x.mfa, x.sex] = value(result, "at_legal_size")
    assert list(found.values()) == pytest.approx(curves["vulnerability_prop"].tolist(), abs=0.006)
    assert_printed(found["58", "female"], "0.928")
    assert_printed(found["40", "male"], "0.289")


def test_two_steps_recover_a_steep_curve():
    animals = steady_lengths(0, 40_000, l50=90)
    result = analyse("vulnerability", animals, **LEGAL, full_size=108, bootstraps=60)
    assert all(covers(result, *x) for x in (("l50", 90), ("slope", 0.3), ("Z", 0.5)))
    legal = steady_lengths(1, 400_000, first=98.5)["length"]
    assert covers(result, "legal_F", 0.4 * expit(0.3 * (legal - 90)).mean())
    # At the mode some animals still escape, so starting there understates Z a little.
    from_mode = analyse("vulnerability", animals, **GROWTH, bootstraps=0)
    assert 0.47 < value(from_mode, "Z") < value(result, "Z")
    assert value(from_mode, "l50") == pytest.approx(90, abs=1.5)


def test_the_joint_fit_recovers_a_stock_whose_undersize_are_released():
    result = analyse("vulnerability", fished_lengths(0, 20_000), **LEGAL, estimator="joint")
    assert result.converged
    assert all(covers(result, *x) for x in (("l50", 95), ("slope", 0.2), ("F", 0.6)))
    assert value(result, "l50", "se") < 0.5


def test_females_take_a_mean_of_two_growth_curves():
    def years_per_mm(length):
        mature = 1 / (1 + 19 ** ((95 - length) / 12))
        return (1 - mature) / (0.3 * (150 - length)) + mature / (0.12 * (140 - length))

    edges = np.arange(60, 131.0)
    ages = np.array([scipy.integrate.quad(years_per_mm, 60, x)[0] for x in edges])
    counts = -np.diff(np.exp(-0.45 * ages), append=0) * expit(0.4 * (edges + 0.5 - 80))
    mature = {"mature_l_inf": 140, "mature_k": 0.12, "maturity_l50": 95, "maturity_l95": 107}
    bins = pd.DataFrame({"length": edges, "n": 1e5 * counts})
    result = analyse("vulnerability", bins, l_inf=150, k=0.3, bootstraps=0, **mature)
    assert [value(result, x) for x in ("l50", "slope", "Z")] == pytest.approx([80, 0.4, 0.45], 0.01)


BINS = expected_bins(98.5, 2)


@pytest.mark.parametrize(
    ("method", "table", "settings", "message"),
    [
        ("length_z", BINS, GROWTH, "legal_size is needed"),
        ("length_z", BINS, {**LEGAL, "l_inf": 90}, "must be below l_inf"),
        ("length_z", BINS.rename(columns={"n": "animals"}), LEGAL, "like bins"),
        ("length_z", BINS[:1], LEGAL, "too few rows"),
        ("length_z", BINS[["length"]].assign(length=120), LEGAL, "no contrast"),
        ("length_z", BINS.assign(n=BINS["n"] / 1e6), LEGAL, "should count animals"),
        ("length_z", BINS, {**LEGAL, "bin_width": 3}, "not the lower edge of a bin 3 wide"),
        ("length_z", BINS[:2], {**LEGAL, "estimator": "jones_van_zalinge"}, "too few rows"),
        ("vulnerability", BINS, GROWTH, "no contrast, since too few bins are smaller"),
        ("vulnerability", BINS[:4], GROWTH, "too few rows"),
        ("vulnerability", BINS, {**GROWTH, "mature_k": 0.1}, "mature_l_inf is needed"),
    ],
)
def test_the_cause_of_a_refusal_is_named(method, table, settings, message):
    with pytest.raises(InputError, match=message):
        analyse(method, table, **settings)
