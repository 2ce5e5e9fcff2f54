"""A real assessment against GMACS. Tolerances are ten times the pack's "Reached" column."""

import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import gammaln, xlogy

import ispm
from tests.support import ROOT, observed, output, parameter

SPEC = ROOT / "model_specs" / "golden_king_crab"
K = 0.5 * np.log(2 * np.pi)


@pytest.fixture(scope="module")
def pack(shared):
    return shared / "golden_king_crab"


@pytest.fixture(scope="module")
def read(pack):
    return lambda name: pd.read_csv(next(pack.glob(f"*/{name}.csv")))


@pytest.fixture(scope="module")
def published(pack):
    curves = ("moult_probability", "pot_selectivity", "pot_retention")
    outputs = {f"outputs.{x}": {"value": x, "by": ["length"]} for x in curves}
    outputs["outputs.growth"] = {"value": "growth", "by": ["length", "to_length"]}
    return ispm.evaluate(SPEC / "published.toml", data=pack, overrides=outputs)


@pytest.fixture(scope="module")
def refit(pack):
    return ispm.fit(SPEC, data=pack)


def test_curves(published, read):
    curves, transition = read("curves"), read("transition")
    selectivity = output(published, "pot_selectivity", year=[2004, 2005]).T
    assert_allclose(
        selectivity, curves[["selectivity_early", "selectivity_late"]], atol=4e-7, rtol=0
    )
    assert_allclose(output(published, "pot_retention"), curves["retention"], atol=4e-7, rtol=0)
    assert_allclose(
        output(published, "moult_probability"), curves["moult_probability"], atol=4e-7, rtol=0
    )
    matrix = output(published, "growth")[np.triu_indices(17)]
    assert_allclose(matrix, transition["probability"], atol=2e-6, rtol=0)


def test_numbers_and_biomass(published, read):
    assert_allclose(output(published, "numbers_end"), read("numbers").iloc[:, 1:], rtol=1e-5)
    biomass = read("mature_male_biomass")["mmb_t"]
    assert_allclose(output(published, "mature_male_biomass"), biomass, rtol=3e-7)


def test_predictions(published, read):
    catches = ("retained_numbers", "retained", "total")
    expected = read("expected_catch")
    pot = np.concatenate([observed(published, f"catch_{name}") for name in catches])
    assert_allclose(pot, expected.query("fleet == 'pot'")["predicted"], rtol=3e-6)
    lengths = np.concatenate([observed(published, f"lengths_{x}") for x in ("retained", "total")])
    for ours, theirs in (
        (observed(published, "catch_discarded"), expected.query("fleet != 'pot'")["predicted"]),
        (observed(published, "index"), read("expected_index")["predicted"]),
        (lengths, read("expected_lengths").iloc[:, 4:].to_numpy().ravel()),
    ):
        assert_allclose(ours, theirs, atol=6e-4, rtol=0)


def in_their_terms(run, read):
    """Each of GMACS's components, unweighted: ours, with the constants that it includes."""
    ours, found = run.summary["components"], {}
    for name in ("retained_numbers", "retained", "total", "discarded"):
        rows = read(f"catch_{name}")
        constant = np.sum(K + 0.5 * np.log(np.log(1 + rows["cv"] ** 2)))
        found[f"catch_{name}"] = ours[f"catch_{name}"] / rows["likelihood_weight"][0] + constant
    found["catch_retained"] += found.pop("catch_retained_numbers")
    index = run.observations.query("observation == 'index'")
    each = np.log(index["sd"]) + index["residual"] ** 2 / 2
    assert each.sum() == pytest.approx(ours["index"], abs=1e-10)
    found.update(each.groupby(index["series"]).sum())
    for name in ("lengths_retained", "lengths_total"):
        rows = read(name)
        n, shares = rows["sample_size"].to_numpy(), rows.iloc[:, 5:].to_numpy()
        shares = shares / shares.sum(1, keepdims=True)
        k = n[:, None] * shares
        found[name] = (
            ours[name] - xlogy(k, shares).sum() - gammaln(n).sum() + gammaln(k[k > 0]).sum()
        )
    tags = read("tags")
    released = tags.groupby(["length", "years_at_liberty"])["count"].transform("sum")
    found["tags"] = ours["tags"] - np.sum(tags["count"] * np.log(tags["count"] / released))
    found["recruitment"] = ours["recruitment"] + 64 * K
    return {**found, "F_penalty": ours["F_penalty"]}


def test_likelihood(published, read):
    theirs, ours = read("likelihood").set_index("component"), in_their_terms(published, read)
    tolerances = {"catch": 1e-5, "cpue": 1e-6, "lengths": 1e-4, "tags": 1e-3, "": 3e-7}
    assert list(ours) == list(theirs.index[:-2])
    for name, value in ours.items():
        tolerance = next(x for start, x in tolerances.items() if name.startswith(start))
        assert value == pytest.approx(theirs["nll"][name], abs=tolerance), name
    total = np.dot(list(ours.values()), theirs["likelihood_weight"][:-2]) + theirs["nll"]["priors"]
    assert total == pytest.approx(theirs["nll"]["total"], abs=1.1e-3)


@pytest.mark.slow
def test_refit_from_neutral_starts(refit, read):
    ours = refit.parameters[~refit.parameters["fixed"]]
    label = ours["block"].fillna(ours["series"])
    ours = ours.assign(parameter=ours["parameter"] + ("_" + label).fillna(""))
    theirs = read("parameters").query("estimated == 1").astype({"year": "Int64"})
    both = theirs.merge(ours, on=["parameter", "fleet", "year"], suffixes=("", "_ours"))
    assert refit.converged
    assert len(both) == refit.summary["n_parameters"] == 161
    assert (np.abs(both["estimate"] - both["value"]) < 1e-3 * both["se"]).all()
    assert_allclose(both["se_ours"], both["se"], rtol=1e-3)
    biomass = read("mature_male_biomass")["mmb_t"]
    assert_allclose(output(refit, "mature_male_biomass"), biomass, rtol=2e-5)


@pytest.mark.slow
def test_the_exact_hessian_agrees(pack, refit):
    exact = ispm.fit(SPEC, data=pack, overrides={"fit.hessian": "exact"})
    assert_allclose(refit.parameters["se"], exact.parameters["se"], rtol=1e-3)


@pytest.mark.slow
def test_a_stock_whose_fleets_fish_in_other_years(pack, tmp_path):
    data = shutil.copytree(pack / "data", tmp_path / "data", copy_function=shutil.copyfile)
    closed = {"pot": [1981, 2000], "groundfish": [1991, 1992, 2010]}
    for file in data.glob("*.csv"):
        rows = pd.read_csv(file)
        if {"year", "fleet"} <= set(rows.columns):
            is_open = [x.year not in closed[x.fleet] for x in rows.itertuples()]
            rows[is_open].to_csv(file, index=False)
    fit = ispm.fit(SPEC, data=tmp_path)
    assert fit.converged
    assert len(parameter(fit, "log_F_deviation")) == 76 - 5
    for fleet, years in closed.items():
        assert (output(fit, "fishing_mortality", fleet=fleet, year=years) == 0).all()


@pytest.mark.slow
def test_reference_points(refit, read):
    """The OFL has the death rate in its catch equation, where GMACS has the capture rate."""
    rows = ispm.refpoints(refit, SPEC / "refpoints.toml").tables["reference_points"]
    ours, theirs = (
        rows.set_index(["point", "quantity"]),
        read("reference_points").set_index("quantity"),
    )
    pairs = {
        "unfished_mmb_t": ("unfished", "mature_male_biomass"),
        "mean_recruits_thousands": ("unfished", "recruits"),
        "B35_t": ("spr_35", "mature_male_biomass"),
        "F35_pot": ("spr_35", "F"),
        "F_ofl_pot": ("ofl", "F"),
        "projected_mmb_over_B35": ("ofl", "relative_to_target"),
    }
    assert_allclose(
        ours.loc[list(pairs.values()), "estimate"], theirs.loc[list(pairs), "value"], rtol=2e-5
    )
    assert_allclose(ours.loc[list(pairs.values()), "se"], theirs.loc[list(pairs), "se"], rtol=1e-3)
    assert ours.loc[("ofl", "dead_catch"), "estimate"] == pytest.approx(2847.47, rel=2e-5)
