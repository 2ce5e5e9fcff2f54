"""Advice from a penalised fit is checked against Laplace's, on simulated hard-fished stocks."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import ispm
from ispm.advice.uncertainty import penalised_fit
from ispm.advice.uncertainty.penalised_fit import Effect, PenalisedFit
from ispm.numerics import trace_cache
from ispm.spec.build import build_model
from ispm.spec.document.document import load_document, revise

RANDOM = {"parameters.deviation.random": True}
REFERENCE = {"reference": {"years": [2015, 2019]}}
EGG_RULE = {**REFERENCE, "rule": {"kind": "egg_production"}, "draws": 256}


def warned(study):
    return [x for x in study.summary["warnings"] if x.code == "penalised_fit"]


def stated_change(study, figure):
    (warning,) = warned(study)
    way, size = re.search(rf"(raise|lower) {figure} by about (\d+)%", warning).groups()
    return float(size) / (100 if way == "raise" else -100)


@pytest.fixture(scope="module")
def hard_fit(shared):
    def fit(number, overrides=()):
        rows = pd.read_csv(shared / "hard_stock" / f"fishery_{number}.csv")
        spec = shared / "hard_stock" / "model.toml"
        return ispm.fit(spec, data={"catch": rows, "cpue": rows}, overrides=overrides)

    return fit


@pytest.fixture(scope="module")
def fits(hard_fit):
    return hard_fit(19), hard_fit(19, RANDOM)


@pytest.mark.slow
@pytest.mark.parametrize("number", [12, 15])
def test_laplace_converges_along_a_thin_curved_ridge(hard_fit, number):
    fit = hard_fit(number, RANDOM)
    assert fit.converged
    study = ispm.profile(fit, "legal_biomass", points=2)
    changes = study.tables["profile"].query("component == 'objective' and run != 'base'")["change"]
    assert len(changes) == 2
    assert changes.between(2, 8).all()  # Three standard errors away, a normal's is 4.5.


@pytest.mark.slow
@pytest.mark.parametrize("rule", [EGG_RULE["rule"], {"kind": "constant_rate", "rate": 0.3}])
def test_the_stated_change_in_a_limit_is_about_what_refitting_gives(fits, rule):
    penalised, integrated = (ispm.advise(x, {**EGG_RULE, "rule": rule}) for x in fits)
    limits = [x.tables["advice"]["catch_limit"].item() for x in (penalised, integrated)]
    assert not warned(integrated)
    change = limits[1] / limits[0] - 1
    assert stated_change(penalised, "the catch limit") == pytest.approx(change, abs=0.06)


@pytest.mark.slow
def test_a_penalised_run_in_a_pool_is_checked(fits, tmp_path):
    (tmp_path / "runs.toml").write_text("scenarios.penalised.parameters.deviation.random = false")
    runs = ispm.sensitivity(fits[1], tmp_path / "runs.toml")
    study = ispm.advise(fits[1], {**EGG_RULE, "pool": {"penalised": 1}}, sensitivity=runs)
    (warning,) = warned(study)
    assert warning.place == "run 'penalised'"


@pytest.mark.slow
def test_reference_points_projections_and_closed_loops_are_checked_too(fits):
    penalised, integrated = (ispm.refpoints(x) for x in fits)
    rates = [
        x.tables["reference_points"]
        .query("point == 'spr_35' and quantity == 'F'")["estimate"]
        .item()
        for x in (penalised, integrated)
    ]
    change = stated_change(penalised, "the F at spr_35")
    assert change == pytest.approx(rates[1] / rates[0] - 1, abs=0.02)
    (warning,) = warned(ispm.project(fits[0], REFERENCE, years=5, catch=50_000, draws=64))
    assert "lower the probability" in warning
    plan = {**REFERENCE, "procedures": {"constant": {"catch": 50_000}}}
    (warning,) = warned(ispm.mse(fits[0], plan, years=5, replicates=64))
    assert warning.place == "operating model 'base'"


@pytest.mark.slow
def test_a_limit_that_integrating_hardly_moves_is_not_warned_of(hard_fit):
    penalised, integrated = (ispm.advise(hard_fit(15, x), EGG_RULE) for x in ({}, RANDOM))
    limits = [x.tables["advice"]["catch_limit"].item() for x in (penalised, integrated)]
    assert limits[1] == pytest.approx(limits[0], rel=0.05)
    assert not warned(penalised)


def test_the_warning_names_all_that_the_spec_must_change(stock_spec):
    bounded = [("parameters.deviation.bounds", [-3, 3])]
    model = build_model(load_document(stock_spec / "model.toml", None, bounded))
    start = model.arguments.parameters.start
    effects = [Effect("a", 0.04), Effect("b", -0.2), Effect("c", 0.1), Effect("p", 0.07, True)]
    (warning,) = PenalisedFit(model.spec, ["deviation"], start).warnings(effects)
    assert "would lower b by about 20%, and raise p by about 0.07." in warning.problem
    assert "parameters.deviation random = true, remove its bounds" in warning.fix
    assert not list(PenalisedFit(model.spec, ["deviation"], start).warnings(effects[:1]))
    (unknown,) = PenalisedFit(model.spec, ["deviation"], None).warnings([])
    assert "could not be worked out" in unknown


def test_the_search_is_kept_on_disk_for_the_same_fit_alone(stock_fit, tmp_path, monkeypatch):
    searches = []
    found = iter([np.arange(3.0), None, np.ones(3), np.zeros(3), np.zeros(3)])
    monkeypatch.setattr(penalised_fit, "_integrated", lambda *_: searches.append(1) or next(found))
    monkeypatch.setattr(trace_cache, "_folder", lambda: tmp_path)
    model = build_model(stock_fit.document)

    def as_a_new_command(fit, model=model):
        monkeypatch.setattr(penalised_fit, "_LATEST", {})
        return PenalisedFit.of(fit, model, None).integrated

    rows = stock_fit.parameters
    moved = replace(stock_fit, parameters=rows.assign(estimate=rows["estimate"] * (1 + 1e-12)))
    for _ in range(2):
        assert list(as_a_new_command(stock_fit)) == [0, 1, 2]
        assert as_a_new_command(moved) is None
    assert len(searches) == 2
    other = revise(stock_fit.document, None, [("parameters.deviation.prior.normal", [0, 0.123])])
    assert list(as_a_new_command(replace(stock_fit, document=other))) == [1, 1, 1]
    for _ in range(2):
        as_a_new_command(stock_fit, replace(model, functions={"mine": "its source"}))
    assert len(searches) == 5
