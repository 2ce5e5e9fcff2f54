"""Parameters that sum to zero, against constrained least squares."""

import numpy as np
import pytest
import scipy.linalg

import ispm
from ispm.advice.uncertainty.parameter_draws import RandomStreams, TruncatedNormal
from ispm.spec.build import build_model
from ispm.spec.document.document import load_document
from tests.advice.stock import write_stock
from tests.support import LINE_SD, LINE_X, LINE_Y, parameter, write_line

EFFECTS = {
    "parameters.e": {
        "by": ["year"],
        "sum_to_zero": True,
        "prior": {"normal": [0.0, "0.1 * (year - 2000)"]},
    },
    "remove": ["parameters.b", "outputs.growth"],
    "quantities.trend": "a + e",
}


def constrained(years=6):
    """The intercept and the effects, and their covariance, in a basis of those that sum to zero."""
    rows = years > LINE_X
    data = np.column_stack([np.ones(12), LINE_X[:, None] == np.arange(years)]) / LINE_SD[:, None]
    precision = data[rows].T @ data[rows] + np.diag([0, *(0.1 * np.arange(1, years + 1)) ** -2])
    basis = scipy.linalg.null_space([[0] + [1] * years])
    covariance = basis @ np.linalg.inv(basis.T @ precision @ basis) @ basis.T
    return covariance @ data[rows].T @ (LINE_Y / LINE_SD)[rows], covariance


def built(spec, overrides):
    return build_model(load_document(spec / "model.toml", None, overrides.items()))


@pytest.fixture(scope="module")
def spec(tmp_path_factory):
    return write_line(tmp_path_factory.mktemp("zero_sums"))


@pytest.fixture(scope="module")
def fit(spec):
    return ispm.fit(spec, overrides=EFFECTS)


def test_estimates_and_errors_are_those_of_constrained_least_squares(fit):
    estimates, covariance = constrained()
    assert fit.converged
    assert fit.summary["n_parameters"] == 6
    assert abs(parameter(fit, "e").sum()) < 1e-14
    np.testing.assert_allclose(fit.parameters["estimate"], estimates, atol=1e-6)
    np.testing.assert_allclose(fit.parameters["se"], np.sqrt(np.diag(covariance)), rtol=1e-5)


def test_draws_sum_to_zero(spec, fit):
    settings = built(spec, EFFECTS).arguments.parameters
    estimates = fit.parameters["estimate"].to_numpy()
    normal = TruncatedNormal(settings, estimates, np.arange(6), fit.covariance.values)
    draws = normal.draw(RandomStreams((1,), range(2000)))
    assert np.abs(draws[:, 1:].sum(axis=1)).max() < 1e-14
    np.testing.assert_allclose(draws.std(axis=0), np.sqrt(np.diag(constrained()[1])), rtol=0.05)


def test_a_start_is_centred_and_then_scored_as_without_the_constraint(spec):
    run = ispm.evaluate(spec, overrides={**EFFECTS, "parameters.e.start": "(year - 2001) / 10"})
    effects = (np.arange(6) - 2.5) / 10
    np.testing.assert_allclose(parameter(run, "e"), effects, atol=1e-15)
    z = [*(LINE_Y - 1 - effects.repeat(2)) / LINE_SD, *effects / (0.1 * np.arange(1, 7))]
    assert run.objective == pytest.approx(np.sum(np.square(z)) / 2, rel=1e-12)


def test_a_peel_centres_its_own_years(spec, fit):
    peel = ispm.fit(spec, overrides={**EFFECTS, "axes.year.through": 2004}, start=fit)
    np.testing.assert_allclose(peel.parameters["estimate"], constrained(4)[0], atol=1e-6)


def test_the_value_that_balances_the_sum_can_be_profiled(fit):
    estimates, covariance = constrained()
    study = ispm.profile(fit, "e[2006]", values=[estimates[-1] + 2 * covariance[-1, -1] ** 0.5])
    rises = study.tables["profile"].query("component == 'objective'")["change"]
    assert rises.max() == pytest.approx(2, abs=1e-5)


def test_sums_along_one_axis_take_in_fixed_values_but_not_those_of_elsewhere(spec):
    keys = {
        "by": ["year", "area"],
        "sum_to_zero": "year",
        "start": "where(area == 'north', 1, 2)",
        "fixed": "year == 2006",
        "cells": "year > 2001",
        "elsewhere": 7,
    }
    overrides = {**EFFECTS, **{f"parameters.e.{key}": x for key, x in keys.items()}}
    overrides["outputs.trend"] = "a"
    settings = built(spec, overrides).arguments.parameters
    np.testing.assert_allclose(settings.start[1:].reshape(5, 2), [[-0.25, -0.5]] * 4 + [[1, 2]])
    assert list(settings.search_phase[1:]) == [1] * 6 + [0] * 4


@pytest.mark.slow
def test_mcmc_samples_within_the_constraint(fit):
    estimates, covariance = constrained()
    draws = ispm.mcmc(fit, chains=2, warmup=200, draws=600, seed=1).draws["posterior"]["e"].values
    sd = np.sqrt(np.diag(covariance))[1:]
    assert np.abs(draws.sum(axis=-1)).max() < 1e-13
    assert (np.abs(draws.mean(axis=(0, 1)) - estimates[1:]) < 0.15 * sd).all()
    np.testing.assert_allclose(draws.std(axis=(0, 1)), sd, rtol=0.12)


@pytest.mark.slow
def test_a_projection_leaves_the_past_as_it_was(tmp_path):
    """The stock's deviations sum to 0.1, so that model is the free one with them centred."""
    spec = write_stock(tmp_path)
    plan = {"uncertainty": "none", "draws": 4}
    free, summed = (
        ispm.project(ispm.evaluate(spec, overrides=x), plan, years=3).tables["projection"]
        for x in (
            {"parameters.deviation.start": "past - 0.1 / 12"},
            {"parameters.deviation.sum_to_zero": True},
        )
    )
    np.testing.assert_allclose(summed["mean"], free["mean"], rtol=1e-10)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"e.bounds": [-1, 1]}, "has no bounds or scale"),
        ({"e.random": True}, "not a random effect"),
        ({"e.sum_to_zero": "area"}, "not by 'area'"),
        ({"e.start": 0.1, "e.fixed": True}, "all fixed, and sum to 0.6"),
        ({"a.sum_to_zero": True}, "only one value"),
    ],
)
def test_refusals(spec, keys, message):
    with pytest.raises(ispm.InputError, match=message):
        ispm.check(spec, overrides={**EFFECTS, **{f"parameters.{k}": x for k, x in keys.items()}})
