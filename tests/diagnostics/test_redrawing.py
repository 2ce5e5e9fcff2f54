"""A self-test's fresh deviations and catches, and its scores of bias and calibration."""

import shutil

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import ispm
from ispm.diagnostics.calibration import Recovered, calibration_table, warn_miscalibrated
from ispm.diagnostics.process_error import ProcessError
from ispm.diagnostics.rescaled_catches import catch_factors, with_catch_factors
from ispm.inference.intervals import POSITIVE
from ispm.numerics.stopwatch import Stopwatch
from ispm.runs.fitting import evaluate_model
from ispm.spec.build import build_model
from ispm.spec.document.document import load_document
from tests.advice.stock import write_stock
from tests.support import output

WOBBLY = {"quantities.trend": "a + b * (year - 2001) + e"}
NORMAL = {"normal": [0, 0.5]}


def draws_of(line, e, count=2000, **more):
    """Draws of the deviations `e`, beside which nothing else may move."""
    overrides = {**WOBBLY, "parameters.e": {"by": ["year"], **e}, **more}
    model = build_model(load_document(line / "model.toml", None, overrides.items()))
    truth = model.arguments.parameters.start
    process = ProcessError.of(model, truth, jax.devices())
    random = np.random.default_rng(1)
    draws = np.array([process.draw(random) for _ in range(count)])
    is_deviation = np.array([cell.parameter == "e" for cell in model.cells])
    assert (draws == truth)[:, ~is_deviation].all()
    return draws[:, is_deviation]


def codes(study):
    return {x.code: x for x in study.summary["warnings"]}


def test_deviations_that_sum_to_zero_have_their_conditional_covariance(line):
    draws = draws_of(line, {"prior": NORMAL, "sum_to_zero": True})
    assert_allclose(draws.sum(axis=1), 0, atol=1e-12)
    assert_allclose(np.cov(draws.T), 0.25 * (np.eye(6) - 1 / 6), atol=0.025)


def test_a_penalty_on_innovations_gives_an_autoregression(line):
    penalty = {"value": "e - 0.6 * lag(e, start = 0)", "mean": 0.1, "sd": 0.5, "weight": 4}
    draws = draws_of(line, {"start": 0.3}, **{"penalties.ar": penalty})
    innovations = draws - 0.6 * np.pad(draws, [(0, 0), (1, 0)])[:, :-1]
    assert_allclose(innovations.mean(axis=0), 0.1, atol=0.02)
    assert_allclose(np.cov(innovations.T), np.eye(6) / 16, atol=0.007)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"prior": NORMAL, "bounds": [-0.25, 1]}, scipy.stats.truncnorm(-0.5, 2, scale=0.5)),
        ({"prior": {"lognormal": [2, 0.3]}, "scale": "log"}, scipy.stats.lognorm(0.3, scale=2)),
        ({"prior": {"gamma": [2, 4]}, "scale": "log"}, scipy.stats.gamma(2, scale=0.25)),
    ],
)
def test_deviations_follow_their_prior(line, settings, expected):
    draws = draws_of(line, settings, 300).ravel()
    assert scipy.stats.kstest(draws, expected.cdf).pvalue > 0.001


def test_each_replicate_is_scored_against_its_own_deviations(line):
    """In a linear model, the errors of the deviations are those that their posterior states."""
    fit = ispm.fit(line, overrides={**WOBBLY, "parameters.e": {"by": ["year"], "prior": NORMAL}})
    study, kept = (ispm.selftest(fit, replicates=n, redraw=x) for n, x in ((8, True), (1, False)))
    assert (study.summary["redrawn"], kept.summary["redrawn"]) == (["e"], [])
    assert_allclose(kept.tables["parameters"]["truth"], fit.parameters["estimate"])
    assert not np.allclose(study.tables["parameters"]["truth"], fit.parameters["estimate"])
    assert study.tables["outputs"]["coverage"].mean() > 0.85
    assert not study.summary["warnings"]


def test_deviations_with_no_distribution_are_kept_and_named(line):
    overrides = {
        **WOBBLY,
        "parameters.e": {"by": ["year"], "start": 0, "random": True},
        "penalties.own": {"negative_log_likelihood": "2 * e ^ 2"},
    }
    model = build_model(load_document(line / "model.toml", None, overrides.items()))
    process = ProcessError.of(model, model.arguments.parameters.start, jax.devices())
    assert (process.names, process.kept) == ([], ["e"])


@pytest.mark.parametrize("shift", [0.0, 1.0])
def test_calibration_is_the_share_of_truths_above_each_stated_level(shift):
    z = scipy.stats.norm.ppf((np.arange(100) + 0.5) / 100) + shift
    truth = pd.DataFrame({"quantity": ["B"], "year": 1, "estimate": 10.0})
    fits = {
        str(k): truth.assign(estimate=x, se=0.4 * x, lower_95=0, upper_95=0)
        for k, x in enumerate(10 * np.exp(0.4 * z))
    }
    table = calibration_table(truth, Recovered.of(truth, fits), {"B": POSITIVE})
    expected = scipy.stats.norm.cdf(scipy.stats.norm.ppf(table["stated"]) - shift)
    assert_allclose(table["observed"], expected, atol=0.006)
    assert any(warn_miscalibrated(table)) == bool(shift)


@pytest.mark.slow
def test_rescaled_catches_take_the_same_f_from_another_stock(tmp_path):
    usual = ispm.evaluate(write_stock(tmp_path / "stock"))
    model = build_model(usual.document)
    truth = model.arguments.parameters.start
    drawn = ProcessError.of(model, truth, jax.devices()).draw(np.random.default_rng(1))
    (factors,) = catch_factors(model, truth, [drawn], jax.devices())
    other = build_model(with_catch_factors(usual.document, factors))
    run = evaluate_model(other.starting_at(drawn), jax.devices(), Stopwatch(), lambda _: None)
    assert factors["value"].std() > 0.02
    assert_allclose(output(run, "rate"), output(usual, "rate"), rtol=1e-8)


@pytest.mark.slow
def test_the_bias_of_a_penalised_fit_of_a_hard_fished_stock_is_caught(shared, tmp_path):
    shutil.copy(shared / "hard_stock" / "model.toml", tmp_path)
    shutil.copy(shared / "hard_stock" / "fishery_19.csv", tmp_path / "fishery.csv")
    warnings = codes(ispm.selftest(ispm.fit(tmp_path)))
    assert "M by +" in warnings["biased_estimates"]
    assert "random = true for deviation" in warnings["biased_estimates"].fix
