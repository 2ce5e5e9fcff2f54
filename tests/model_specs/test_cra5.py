"""A real rock lobster assessment against MSLM, at the tolerances that come with its data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import xlogy

import ispm
from tests.support import ROOT, observed, output, select

SPEC = ROOT / "model_specs" / "cra5"
INDICES = ("cpue", "early_catch_rate", "puerulus")
SAMPLES = ("lengths", "stage_shares")
STAGES = ["male", "immature_female", "mature_female"]
OUTPUTS = {
    "maturation": {"value": "maturation", "by": ["length"]},
    "curves": {"value": "selectivity_by_era", "by": ["sex", "era", "length"]},
    "increment": {"value": "increment[span == 0.5]", "by": ["sex", "length"]},
    "increment_sd": {"value": "increment_sd[span == 0.5]", "by": ["sex", "length"]},
    "first": {"value": "before(deaths) * in_stage", "step": 1, "by": ["stage", "length"]},
    "by_stage": {"value": "before(deaths) * weight * in_stage", "by": ["step", "stage"]},
    "by_step": {"value": "before(deaths) * weight * reference_share", "by": ["step"]},
    "index": {"value": "index_biomass", "by": ["step"]},
    "exploitable": {
        "value": "before(deaths) * weight * fleet.selectivity * fleet.retention",
        "by": ["step", "fleet"],
    },
}


@pytest.fixture(scope="module")
def pack(shared):
    return shared / "new_zealand_cra5"


@pytest.fixture(scope="module")
def read(pack):
    return lambda name, folder="mslm_run": pd.read_csv(pack / folder / f"{name}.csv")


@pytest.fixture(scope="module")
def published(pack):
    outputs = {f"outputs.{name}": keys for name, keys in OUTPUTS.items()}
    return ispm.evaluate(SPEC / "published.toml", data=pack, overrides=outputs)


def at_rows(run, quantity, rows, axes=("year", "step")):
    """An output at the labels of each row of one of their tables."""
    ours = select(run.series, quantity=quantity).astype(dict.fromkeys(axes, str))
    theirs = rows[list(axes)].astype(str)
    return theirs.merge(ours, how="left", validate="1:1")["estimate"].to_numpy(float)


def test_curves(published, read):
    curves = read("curves")
    assert_allclose(output(published, "maturation"), curves["maturation"], atol=1e-6, rtol=0)
    for sex in ("male", "female"):
        for era in ("early", "late"):
            ours = output(published, "curves", sex=sex, era=era)
            assert_allclose(ours, curves[f"selectivity_{sex}_{era}"], atol=1e-6, rtol=0)
        for name in ("increment", "increment_sd"):
            ours = output(published, name, sex=sex)
            assert_allclose(ours, curves[f"{name}_{sex}"], atol=1e-4, rtol=0)


def test_numbers_biomass_and_exploitation(published, read):
    biomass = read("biomass")
    for stage in STAGES:
        first = output(published, "first", stage=stage, year=1945)
        assert_allclose(first + 1, read("numbers_1945")[stage] + 1, rtol=1e-4)
        rows = biomass.assign(stage=stage)
        ours = at_rows(published, "by_stage", rows, ("year", "step", "stage"))
        assert_allclose(ours, biomass[f"{stage}_t"], rtol=2e-5)
    assert_allclose(at_rows(published, "by_step", biomass), biomass["reference_t"], rtol=2e-5)
    assert_allclose(at_rows(published, "index", biomass), biomass["index_t"], rtol=2e-5)
    catch = read("catch", "data")
    rates = catch["catch_t"] / at_rows(published, "exploitable", catch, ("year", "step", "fleet"))
    assert_allclose(rates, read("catch_taken")["exploitation_rate"], rtol=2e-5)


def reference_biomasses(run):
    """B_ref, B_min and the biomass as 2015 begins."""
    yearly = output(run, "reference_biomass")
    usual = output(run, "reference_biomass", year=list(range(1979, 1989))).mean()
    return [usual, yearly.min(), float(output(run, "reference_biomass", year=2015))]


def test_reference_biomass(published, read):
    theirs = read("reference_points").set_index("quantity")["estimate"]
    expected = theirs[["B_ref_t", "B_min_t", "B_2015_t"]]
    assert_allclose(reference_biomasses(published), expected, rtol=2e-5)


def test_predictions(published, read):
    for name in INDICES:
        theirs = select(read("expected_indices"), series=name)
        sd = observed(published, name, "sd")
        mean = observed(published, name) * np.exp(sd**2 / 2 * (name != "puerulus"))
        assert_allclose(np.c_[mean, sd], theirs[["predicted", "sd"]], rtol=2e-5)
    recaptured = observed(published, "tags", "length") + observed(published, "tags")
    tags = np.c_[recaptured, observed(published, "tags", "sd")]
    assert_allclose(tags, read("expected_tags"), rtol=2e-5)
    for name in SAMPLES:
        theirs = read(f"expected_{name}")
        labels = list(theirs.columns[:-3])
        ours = select(published.observations, observation=name).dropna(subset="predicted")
        ours = ours.astype(theirs[labels].dtypes.to_dict())
        both = theirs.merge(ours, on=labels, suffixes=("", "_ours"), validate="1:1")
        assert len(both) == len(theirs)
        for column in ("observed", "predicted"):
            assert_allclose(both[f"{column}_ours"], both[column], atol=2e-6, rtol=0)
        assert_allclose(both["sample_size_ours"], both["sample_size"], rtol=2e-5)


def in_their_terms(run):
    """Each component, with the terms that MSLM includes although no parameter affects them."""
    terms = dict(run.summary["components"])
    for name in INDICES:
        terms[name] += np.log(observed(run, name, "sd")).sum()
    for name in SAMPLES:
        shares = observed(run, name, "observed")
        terms[name] -= np.nansum(observed(run, name, "sample_size") * xlogy(shares, shares))
    return terms


def test_likelihood(published):
    ours = in_their_terms(published)
    theirs = {
        "cpue": (-129.68507, 1e-3),
        "early_catch_rate": (-23.11586, 1e-3),
        "puerulus": (0.112878, 1e-3),
        "lengths": (2593.74778, 2e-3),
        "stage_shares": (1533.85067, 2e-3),
        "tags": (7741.59015, 1e-3),
        "prior": (12.75387 + 128.75393, 1e-4),
        "M_prior": (-0.87828, 1e-4),
    }
    for name, (value, tolerance) in theirs.items():
        assert ours[name] == pytest.approx(value, abs=tolerance), name
    assert sum(ours.values()) == pytest.approx(11857.13007, abs=5e-3)


def test_real_data_draw_no_warning_of_a_slip(published):
    assert not published.summary["warnings"]


@pytest.mark.slow
def test_msy(published, read):
    """Theirs is the best of a grid of 0.01, and half a step of that is 6e-4 of the biomass."""
    plan = SPEC / "refpoints.toml"
    tables = ispm.refpoints(published, plan, overrides={"minimum_sizes": [54]}).tables
    ours = select(tables["reference_points"], point="msy").set_index("quantity")["estimate"]
    theirs = read("reference_points").set_index("quantity")["estimate"]
    msy = select(tables["by_fleet"], point="msy", quantity="catch", fleet="size_limited")
    assert msy["estimate"].item() == pytest.approx(theirs["msy_t"], rel=2e-5)
    assert ours["relative_effort"] == pytest.approx(theirs["msy_multiplier"], abs=0.005)
    assert ours["reference_biomass"] == pytest.approx(theirs["B_msy_t"], rel=6e-4)
    assert ours["catch_rate"] == pytest.approx(theirs["msy_cpue"], rel=1e-3)
    threshold = select(tables["reference_points"], point="threshold")["estimate"].item()
    assert threshold == pytest.approx(theirs["B_ref_t"], rel=2e-5)


def check_fit(fit, read):
    labels = ["parameter", "sex", "era", "year"]
    theirs = read("parameters", "exact_fit").astype({"year": "Int64"})
    both = theirs.merge(fit.parameters, on=labels, suffixes=("", "_ours"))
    assert fit.converged
    assert len(both) == fit.summary["n_parameters"] == 98
    assert sum(in_their_terms(fit).values()) == pytest.approx(11857.16088, abs=2e-3)
    free = both[~both["at_bound"]]
    assert len(free) == 97
    assert (np.abs(free["estimate"] - free["value"]) < 0.02 * free["se"]).all()
    assert_allclose(free["se_ours"], free["se"], rtol=0.01)
    usual, _, last = reference_biomasses(fit)
    assert_allclose([usual, last], [759.857, 1848.98], rtol=1e-3)
    assert output(fit, "reference_biomass", "se", year=2015) == pytest.approx(284.35, rel=0.01)
    assert [x.code for x in fit.summary["warnings"]] == ["prior_conflict", "on_bound"]


@pytest.mark.slow
def test_fit_from_their_starts(pack, read):
    check_fit(ispm.fit(SPEC, data=pack), read)
