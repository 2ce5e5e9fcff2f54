"""Lengths in classes, blanks and words, and zeros at extreme covariates. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

from ispm.errors import InputError
from tests.analyses.biology_simulations import steady_lengths
from tests.analyses.results import analyse, value, values
from tests.support import ROOT

GROWTH = {"l_inf": 200, "k": 0.19, "legal_size": 100}


def codes(result):
    return [warning.code for warning in result.summary["warnings"]]


@pytest.mark.parametrize("resolution", [1e-6, 0.1, 1, 5])
@pytest.mark.parametrize(
    ("method", "settings"),
    [
        ("length_z", {}),
        ("length_z", {"estimator": "jones_van_zalinge"}),
        ("length_z", {"estimator": "jones_van_zalinge", "bin_width": 10}),
        ("vulnerability", {"bootstraps": 0, "full_size": 110}),
    ],
)
def test_rows_and_counts_give_one_answer(method, settings, resolution):
    animals = steady_lengths(0, 3000, l50=90)
    rows = (animals[["length"]] // resolution * resolution).round(6)
    tables = [rows, rows.assign(count=1), rows.value_counts().reset_index()]
    first, *others = (analyse(method, x, **GROWTH, **settings).estimates for x in tables)
    for other in others:
        pd.testing.assert_frame_equal(other, first)


@pytest.mark.parametrize(("offset", "length_is"), [(0, "lower_edge"), (0.5, "midpoint")])
def test_lengths_in_whole_mm_give_the_true_z(offset, length_is):
    survival = (np.arange(4000) + 0.5) / 4000
    exact = 200 - (100 + offset) * survival ** (0.19 / 1.6)
    rows = pd.DataFrame({"length": np.floor(exact + offset)})
    result = analyse("length_z", rows, **GROWTH, length_is=length_is)
    assert value(result, "Z") == pytest.approx(1.6, rel=2e-3)


@pytest.mark.parametrize("method", ["length_z", "vulnerability"])
def test_midpoints_draw_a_warning_until_they_are_declared(method):
    lengths = steady_lengths(0, 3000, l50=90)[["length"]] // 5 * 5
    edges = lengths.value_counts().reset_index()
    midpoints = edges.assign(length=edges["length"] + 2.5)
    settings = GROWTH | ({"bootstraps": 0} if method == "vulnerability" else {})
    assert "midpoints_as_edges" in codes(analyse(method, midpoints, **settings))
    declared = analyse(method, midpoints, **settings, length_is="midpoint")
    expected = analyse(method, edges, **settings)
    pd.testing.assert_frame_equal(declared.estimates, expected.estimates)
    assert codes(declared) == codes(expected) == []


def test_a_mistyped_edge_is_refused():
    bins = pd.DataFrame({"length": [100, 105, 110, 117, 120, 125, 130], "count": 50})
    with pytest.raises(InputError, match=r"row 5.*not the lower edge of a bin 5 wide"):
        analyse("length_z", bins, **GROWTH)


def test_maturity_and_eggs_take_lower_edges():
    edges = np.arange(60, 125, 5)
    mature = np.round(1e6 * expit(0.2 * (edges + 2.5 - 90)))
    totals = pd.DataFrame({"length": edges, "n_examined": 1_000_000, "n_mature": mature})
    assert value(analyse("maturity", totals, length_is="lower_edge"), "l50") == pytest.approx(90)
    assert "midpoints of classes 5 wide" in analyse("maturity", totals).summary["findings"][0]

    folder = ROOT / "examples" / "egg_index"
    females, curve = (pd.read_csv(folder / f"{x}.csv") for x in ("measurements", "maturity"))
    lower = females["length"] // 4 * 4
    result = analyse("egg_index", females.assign(length=lower), curve, length_is="lower_edge")
    expected = analyse("egg_index", females.assign(length=lower + 2), curve)
    assert values(result) == pytest.approx(values(expected))


@pytest.mark.parametrize("words", [("Immature", "Mature"), ("N", "Y"), ("not mature", "MATURE")])
def test_maturity_takes_words_and_lists_blanks(words):
    rng = np.random.default_rng(0)
    length = rng.uniform(60, 120, 200)
    mature = rng.random(200) < expit(0.2 * (length - 90))
    double = mature & (rng.random(200) < expit(0.2 * (length - 105)))
    typed = pd.DataFrame({"length": length, "mature": np.take(words, 1 * mature)})
    typed["double"] = np.where(mature, double, np.nan)
    blanks = pd.DataFrame({"length": [88, None], "mature": ["NA", words[1]]})
    result = analyse("maturity", pd.concat([typed, blanks]))
    for name, outcome in (("l50", mature), ("double_l50", double)):
        intercept, slope = sm.Logit(outcome, sm.add_constant(length)).fit(disp=0).params
        assert value(result, name) == pytest.approx(-intercept / slope)
    reasons = result.summary["rows"]["animals"]["reasons"]
    assert reasons == {"they have no length": 1, "they have no mature": 1}


def sets_to(deepest):
    depth = np.tile([*range(20, 201, 20), 250, deepest], 3)
    year = np.repeat([2020, 2021, 2022], 12)
    catch = np.round(200 * np.exp(-(((depth - 80) / 56) ** 2)) / 2.0 ** (year - 2020))
    return pd.DataFrame({"year": year, "depth": depth, "effort": 10, "catch": catch})


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("deepest", [420, 2000])
@pytest.mark.parametrize(("distribution", "power"), [("poisson", 1), ("tweedie", 1.5)])
def test_zeros_far_beyond_a_species_depths_are_fitted(deepest, distribution, power):
    sets = sets_to(deepest)
    covariates = ["depth", "depth^2"]
    result = analyse("catch_rate", sets, distribution=distribution, covariates=covariates)
    assert result.converged
    # The deepest sets expect no catch, so a fit without them has the same coefficients.
    numeric = np.column_stack([sets["depth"] / 100, (sets["depth"] / 100) ** 2])
    design = np.column_stack([pd.get_dummies(sets["year"], dtype=float), numeric])
    is_near = sets["depth"] < deepest
    family = sm.families.Poisson() if power == 1 else sm.families.Tweedie(var_power=power, eql=True)
    glm = sm.GLM(sets["catch"][is_near] / 10, design[is_near], family)
    coefficients = glm.fit(tol=1e-12, tol_criterion="params").params
    expected = np.exp(coefficients[:3] + numeric.mean(axis=0) @ coefficients[3:])
    assert values(result) == pytest.approx(expected, rel=1e-4, abs=0)


def test_a_covariate_that_separates_the_zeros_is_named():
    sets = sets_to(420).assign(closed=lambda x: 1 * (x["catch"] == 0))
    result = analyse("catch_rate", sets, distribution="poisson", covariates="closed")
    [failure] = result.summary["failures"]
    assert failure.code == "separation"
    assert "closed" in failure
    assert "factor" not in failure
