"""The model of de Lestang et al. (2012), against the report's figures and a plain NumPy version."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ispm
from tests.model_specs.report217 import REGIONS, STEPS, YEARS, Report217
from tests.support import ROOT, output, parameter, select

pytestmark = pytest.mark.slow

SPEC = ROOT / "model_specs" / "wrl_2012"
ZONES = {"A": [8, 9, 10], "B": [4, 5, 6, 7], "C": [0, 1, 2, 3]}
BY_CELL = {"by": ["step", "length"], "totals": False}


@pytest.fixture(scope="module")
def pack(shared):
    return shared / "report217"


@pytest.fixture(scope="module")
def pair(pack, tmp_path_factory):
    """Both versions, away from the truth so that every penalty acts."""
    data = shutil.copytree(SPEC / "data", tmp_path_factory.mktemp("wrl") / "data")
    with (data / "tag_movement.csv").open("a") as tags:
        tags.write("1990,3,5,male,12,8,4\n1990,3,5,male,12,5,9\n1990,3,5,male,12,1,1\n")
    engine = ispm.evaluate(
        SPEC / "truth.toml",
        data=data.parent,
        overrides={
            "parameters.creep.start": "truth.creep + 0.02 * (area == 2) - 0.03 * (area == 3)",
            "remove": ["observations.tag_growth"],
            "parameters.initial_F.start": "1.5 * truth.initial_F",
            "observations.catch.sigma": {"solved_by": ["area"]},
            "observations.survey_index.sigma": {"solved_by": ["area", "step"]},
            "observations.survey_index.catchability": {"solved_by": ["area", "step"]},
            "observations.puerulus.catchability": {"solved_by": ["transect"]},
            "outputs.numbers": {"value": "at_start", **BY_CELL, "by": ["step", "sex", "length"]},
        },
    )
    values = {name: parameter(engine, name) for name in engine.parameters["parameter"].unique()}
    return engine, Report217(pack, data, values)


def test_numbers_at_every_step(pair):
    engine, plain = pair
    expected = np.array([[plain.numbers[year, t] for t in STEPS] for year in YEARS])
    # A millionth of an animal covers the rounding in the far tails of the growth matrices.
    assert_allclose(output(engine, "numbers"), expected, rtol=1e-9, atol=1e-6)


def test_every_term(pair):
    engine, plain = pair
    terms = plain.terms()
    assert terms.keys() == engine.summary["components"].keys()
    for name, (value, constant) in terms.items():
        assert abs(value - constant) > 1e-4, f"{name} should be at work"
        assert engine.summary["components"][name] == pytest.approx(value - constant, rel=1e-9), name


def test_outputs_by_region_and_zone(pair):
    engine, plain = pair
    eggs, legal = (
        np.array([f(y) for y in YEARS]) for f in (plain.egg_production, plain.legal_biomass)
    )
    catch, discards = (
        np.array([sum(x[year, t] for t in STEPS) for year in YEARS])
        for x in (plain.catch, plain.discards)
    )
    for label, members in {**{str(r + 1): [r] for r in REGIONS}, **ZONES, "all": REGIONS}.items():
        caught, left = catch[:, members].sum(1), legal[:, members].sum(1)
        expected = {
            "egg_production": eggs[:, members].sum(1),
            "legal_biomass": left,
            "harvest_rate": caught / (caught + left),
            "dead_discards": discards[:, members].sum(1),
        }
        for name, values in expected.items():
            assert_allclose(output(engine, name, area=label), values, rtol=1e-9)


def test_the_packs_worked_values(pack):
    formulas = {
        "proportion white": "white",
        "proportion ovigerous": "share_ovigerous",
        "proportion setose": "share_setose",
    }
    outputs = {f"outputs.{x}": {"value": x, **BY_CELL} for x in formulas.values()}
    outputs["outputs.eggs"] = {"value": "eggs", "by": ["length"], "totals": False}
    outputs["outputs.weight"] = {"value": "weight", "by": ["sex", "length"], "totals": False}
    run = ispm.evaluate(SPEC, overrides={"remove": ["observations.tag_movement"], **outputs})
    checks = pd.read_csv(pack / "check_values.csv").query("quantity.str.startswith('5.5')")
    assert len(checks) == 13
    for text, expected, tolerance in checks[["quantity", "recomputed", "tolerance"]].to_numpy():
        labels = {k: int(x) for k, x in re.findall(r"(region|step|year) (\d+)", text)}
        if "region" in labels:
            labels["area"] = str(labels.pop("region"))
        labels["length"] = int(re.search(r"at (\d+) mm", text)[1]) - 1
        if sex := re.search(r"(\w*male) weight", text):
            name, labels["sex"] = "weight", sex[1]
        else:
            name = formulas.get(text[4:].split(";")[0], "eggs")
        assert output(run, name, **labels) == pytest.approx(expected, abs=tolerance), text


@pytest.fixture(scope="module")
def truth():
    eggs = "unfished((at_start * eggs)[sex == 'female'][step == 11])"
    small = "where(sex == 'female', length.upper <= 85, legal_share(maximum = 88))"
    outputs = {
        "outputs.unfished": {"value": eggs, "totals": True},
        "outputs.small": {"value": f"deaths.landed * weight * {small}"},
        "outputs.catch.by": ["step"],
    }
    return ispm.evaluate(SPEC / "truth.toml", overrides=outputs)


def by_year(run, name, area="all"):
    return select(run.series, quantity=name, area=area).groupby("year")["estimate"].sum()


def test_the_true_fishery_is_like_the_real_one(truth):
    """The figures are the report's, as gathered in the pack's plausibility targets."""
    tonnes = by_year(truth, "catch") / 1000
    assert tonnes.loc[1980:2005].mean() == pytest.approx(11000, rel=0.05)
    assert tonnes.idxmax() == 1999
    assert_allclose(tonnes[[1999, 2008, 2009, 2010]], [14500, 7600, 5750, 5500], rtol=0.025)
    small = (by_year(truth, "small") / 1000 / tonnes).loc[1991:2007].mean()
    assert small == pytest.approx(0.71, abs=0.03)
    daily = (
        output(truth, "catch", area="all")[10:].mean(0)
        / pd.read_csv(SPEC / "report/steps.csv")["duration"]
    )
    assert set(daily.nlargest(3).index + 1) == {3, 6, 7}, "late December, March and April"
    lifts = pd.read_csv(SPEC / "data/effort.csv").groupby("year")["value"].sum()
    assert lifts.loc[1993:2004].max() < 12.9e6
    assert_allclose(1 - lifts[[2008, 2009]] / lifts[2007], [0.44, 0.72], atol=0.005)
    spread = {zone: np.log(by_year(truth, "catch", zone).loc[1975:2007]).std() for zone in ZONES}
    assert min(spread, key=spread.get) == "A"
    zone_b = by_year(truth, "harvest_rate", "B")
    assert_allclose(zone_b[[1992, 1995, 2005]], [0.75, 0.6, 0.75], atol=0.06)
    for zone in ZONES:
        rate = by_year(truth, "harvest_rate", zone)
        assert rate[2009] < 0.8 * rate[2006]


def test_the_true_stock_is_like_the_real_one(truth):
    # Eggs are counted in the November that ends a model year, which opens the next season.
    eggs = by_year(truth, "egg_production")
    assert eggs[1980] / output(truth, "unfished", area="all") == pytest.approx(0.2, abs=0.02)
    coastal = by_year(truth, "egg_production", "B") + by_year(truth, "egg_production", "C")
    assert coastal.idxmin() in (1991, 1992)
    assert coastal.loc[:2007].idxmax() in (1998, 1999, 2000)
    assert coastal.idxmax() == 2010
    settled = pd.Series(parameter(truth, "deviation").reshape(-1, 4).mean(1), range(1963, 2011))
    assert settled[2005] > settled.mean() > settled.loc[2006:].max()
    assert settled.idxmin() == 2008
    spread = {zone: np.log(by_year(truth, "recruits", zone)).std() for zone in ZONES}
    assert spread["B"] < spread["C"]


@pytest.fixture(scope="module")
def fit():
    return ispm.fit("wrl_2012")


def test_the_fit_finds_the_truth(fit):
    true = pd.read_csv(SPEC / "truth.csv")
    assert fit.converged
    assert fit.summary["hessian_positive_definite"]
    assert fit.summary["simulated"]
    eggs = (fit.series["quantity"] == "egg_production") & (fit.series["year"] >= 1975)
    found = fit.series[eggs]
    assert (np.abs(found["estimate"] - true["estimate"][eggs]) < 4 * found["se"]).all()
    assert (found["se"] / found["estimate"]).median() < 0.1, "wide intervals would prove nothing"


def test_real_data_are_not_labelled_as_simulated(tmp_path):
    shutil.copytree(SPEC / "data", tmp_path / "data", ignore=shutil.ignore_patterns("*.txt"))
    assert ispm.check("wrl_2012").simulated
    assert not ispm.check("wrl_2012", data=tmp_path).simulated


def test_growth_is_recovered_from_tags_inside_the_model():
    fit = ispm.fit(SPEC / "growth_from_tags.toml")
    assert fit.converged
    assert pd.read_csv(SPEC / "data" / "tag_growth.csv")["count"].sum() == 20_000
    true = pd.read_csv(SPEC / "report" / "growth.csv")
    columns = {"max_increment": "maximum", "inflection": "inflection", "growth_scale": "scale"}
    for name, column in columns.items():
        found = select(fit.parameters, parameter=name).dropna(axis=1).merge(true)
        assert len(found) == 8
        assert (abs(found["estimate"] - found[column]) < 3.5 * found["se"]).all(), name
        # Taggable lobsters at the Abrolhos are past the inflection, so say little of the maximum.
        coastal = found[found["growth_group"] != "abrolhos"]
        assert (coastal["se"] < 0.25 * coastal[column]).all(), "wide intervals would prove nothing"
    eggs = {"quantity": "egg_production", "area": "all", "year": 2010}
    found, truth = (
        select(x, **eggs).iloc[0] for x in (fit.series, pd.read_csv(SPEC / "truth.csv"))
    )
    assert abs(found["estimate"] - truth["estimate"]) < 3 * found["se"] < 0.2 * truth["estimate"]


def test_priors_on_growth_are_those_of_the_report_and_widen_the_errors(fit):
    with_priors = ispm.fit(SPEC / "growth_priors.toml")
    assert with_priors.converged
    printed = pd.read_csv(SPEC / "report" / "growth.csv")
    penalty = np.sum(parameter(with_priors, "deviation") ** 2) / (2 * 0.4**2)  # Eq 5.5.30
    for name, column, sd, count in [
        ("max_increment", "maximum", 0.1, 4),
        ("inflection", "inflection", 5, 8),
        ("growth_scale", "scale", 2, 8),
    ]:
        found = select(with_priors.parameters, parameter=name).dropna(axis=1).merge(printed)
        found = found.drop_duplicates(["growth_group", column])
        assert len(found) == count
        penalty += np.sum((found["estimate"] - found[column]) ** 2) / (2 * sd**2)  # Eq 5.5.28
        assert (abs(found["estimate"] - found[column]) < 3 * found["se"]).all(), "they are true"
        assert (found["se"] < sd).all()
    assert with_priors.summary["components"]["prior"] == pytest.approx(penalty)

    eggs, fixed, true = (
        select(x, quantity="egg_production", area="all").query("year >= 1975")
        for x in (with_priors.series, fit.series, pd.read_csv(SPEC / "truth.csv"))
    )
    assert (abs(eggs["estimate"] - true["estimate"]) < 4 * eggs["se"]).all()
    assert (eggs["se"] > fixed["se"]).all()
    assert (eggs["se"] / fixed["se"]).median() == pytest.approx(1.44, abs=0.01), "as in the README"
