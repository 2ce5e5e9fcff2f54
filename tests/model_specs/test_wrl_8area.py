"""The real assessment. Every figure and tolerance is from the README beside its data."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ispm
from tests.advice.stock import assert_same_series
from tests.support import ROOT, command, output

SPEC = ROOT / "model_specs" / "wrl_8area"
THREE_YEARS = [1975, 2000, 2022]


@pytest.fixture(scope="module")
def pack(shared):
    return shared / "wrl_8area"


@pytest.fixture(scope="module")
def replay(pack):
    return ispm.evaluate(SPEC / "replay.toml", data=pack)


@pytest.fixture(scope="module")
def reference(pack, tmp_path_factory):
    out = tmp_path_factory.mktemp("wrl_8area") / "run"
    ran = command("fit", SPEC, "--data", pack, "--out", out)
    assert ran.exit_code == 0, ran.output
    assert json.loads((out / "summary.json").read_text())["converged"] is True
    return ispm.load(out)


def matched(theirs, ours, keys):
    """Each of their rows beside ours, whose clashing columns end in _ours."""

    def labelled(frame):
        return frame.assign(
            **{key: frame[key].map(str, na_action="ignore").astype(object) for key in keys}
        ).replace({key: {r"\.0$": ""} for key in keys}, regex=True)

    both = labelled(theirs).merge(labelled(ours), on=keys, suffixes=("", "_ours"), validate="1:1")
    assert len(both) == len(theirs)
    return both


def quantity(fit, name):
    return fit.series[fit.series["quantity"] == name]


def test_check_counts_parameters_and_rows(pack):
    outline = ispm.check(SPEC, data=pack)
    rows = outline.rows.set_index("name")
    assert outline.parameters["estimated"].sum() == 532
    used = rows.loc[["tables.catch", "index", "lengths", "puerulus"], "used"]
    assert used.tolist() == [1775, 1873, 2902 - 26, 384]
    assert rows.loc["lengths", "unused"] == 26


def test_replay_components(replay):
    expected = {"index": 3565.16945, "lengths": 585.30443, "puerulus": 53.59269}
    components = replay.summary["components"]
    assert {name: components[name] for name in expected} == pytest.approx(expected, abs=1e-4)
    assert components["catch_shortfall"] == 0
    assert replay.summary["failures"] == []


def test_replay_numbers(replay, pack):
    keys = ["year", "step", "area", "sex", "age"]
    theirs = pd.read_csv(pack / "imult_run/expected_numbers.csv").melt(keys, var_name="length")
    ours = quantity(replay, "numbers").query("year in [1975, 1976, 2000, 2022]")
    both = matched(theirs, ours, [*keys, "length"])
    assert_allclose(both["estimate"] + 1, both["value"] + 1, rtol=1e-6)


def test_replay_index(replay, pack):
    theirs = pd.read_csv(pack / "imult_run/expected_index.csv")
    ours = replay.observations.query("observation == 'index'")
    both = matched(theirs, ours, ["year", "step", "area", "fleet", "sex"])
    assert_allclose(both["predicted_ours"], both["predicted"], rtol=1e-6)


def test_replay_legal_biomass(replay, pack):
    theirs = pd.read_csv(pack / "imult_run/expected_legal_biomass.csv")
    both = matched(theirs, quantity(replay, "legal_biomass"), ["year", "area"])
    assert_allclose(both["estimate"], both["legal_biomass_kg"], rtol=1e-6)


def test_replay_egg_production(replay):
    eggs = output(replay, "egg_production", area="all", year=THREE_YEARS)
    assert_allclose(eggs, [2.699479e13, 1.537999e13, 2.552855e13], rtol=1e-6)


@pytest.mark.slow
def test_reference_optimum(reference):
    summary = reference.summary
    expected = {"index": 3523.7061, "lengths": 547.8931, "puerulus": 60.9531, "prior": 62.8064}
    assert summary["objective"] == pytest.approx(4195.35874, abs=1e-3)
    assert {n: summary["components"][n] for n in expected} == pytest.approx(expected, abs=0.02)
    assert summary["components"]["catch_shortfall"] == 0
    assert summary["max_gradient"] < 1e-4
    assert summary["hessian_positive_definite"] is True
    assert summary["n_parameters"] == 532
    assert reference.parameters["at_bound"].sum() == 24


@pytest.mark.slow
def test_reference_legal_biomass(reference, pack):
    at = {"area": "all", "year": THREE_YEARS}
    tonnes, errors = (output(reference, "legal_biomass", c, **at) / 1e3 for c in ("estimate", "se"))
    assert_allclose(tonnes, [41984, 40209, 77231], rtol=1e-3)
    assert_allclose(errors, [3952, 3093, 3331], rtol=1e-2)

    theirs = pd.read_csv(pack / "reference_fit/legal_biomass.csv")
    both = matched(theirs, quantity(reference, "legal_biomass"), ["year", "area"])
    assert_allclose(both["estimate"], both["legal_biomass_kg"], rtol=1e-3)
    assert_allclose(both["se_ours"], both["se"], rtol=1e-2)


@pytest.mark.slow
def test_reference_parameters(reference, pack):
    theirs = pd.read_csv(pack / "reference_fit/parameters.csv")
    ours = reference.parameters
    ours = ours.assign(year=ours["year"].fillna(ours["creep_period"]))
    both = matched(theirs, ours, ["parameter", "area", "creep_group", "year"])
    assert both["at_bound"].tolist() == both["se"].isna().tolist()
    assert_allclose(both["se_ours"], both["se"], rtol=1e-2)
    # The README gives no tolerance for these: a hundredth of a standard error, or the very bound.
    gaps = np.abs(both["estimate_ours"] - both["estimate"])
    assert (gaps <= both["se"].fillna(0) / 100).all()


@pytest.mark.slow
def test_projecting_the_last_five_years_gives_the_fit_back(reference):
    fleets = {name: {"driven_by": "catch"} for name in ("commercial", "recreational")}
    plan = {
        "uncertainty": "none",
        "draws": 1,
        "first_year": 2018,
        "scenarios": {"a": {"fleets": fleets}},
    }
    assert_same_series(ispm.project(reference, plan, years=5), reference, rtol=1e-8)
