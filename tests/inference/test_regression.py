"""Parameters and standard errors, against weighted least squares in closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ispm
from tests.support import LINE_SD, LINE_X, LINE_Y, output, parameter

DESIGN = np.column_stack([np.ones(12), LINE_X])


def least_squares(design=DESIGN, y=LINE_Y, sd=LINE_SD):
    """The estimates and their covariance."""
    scaled = design / sd[:, None]
    covariance = np.linalg.inv(scaled.T @ scaled)
    return covariance @ scaled.T @ (y / sd), covariance


def assert_solution(fit, estimates, covariance):
    assert fit.converged
    free = fit.parameters[~fit.parameters["fixed"] & ~fit.parameters["at_bound"]]
    assert_allclose(free["estimate"], estimates, rtol=1e-6)
    assert_allclose(free["se"], np.sqrt(np.diag(covariance)), rtol=1e-6)
    assert_allclose(fit.covariance, covariance, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize(
    "overrides",
    [
        {},
        {"fit.hessian": "exact"},
        {"parameters.a.scale": "log", "parameters.b.scale": "logit"},
        {"parameters.a.scale": "log", "parameters.a.bounds": [0.5, 9]},
        {"parameters.b.phase": 2},
    ],
    ids=["plain", "exact", "scales", "bounded log", "phases"],
)
def test_estimates_and_the_delta_method(line, overrides):
    fit = ispm.fit(line, overrides=overrides)
    (a, b), covariance = least_squares()
    assert_solution(fit, [a, b], covariance)
    assert fit.objective == pytest.approx(np.sum(((LINE_Y - DESIGN @ [a, b]) / LINE_SD) ** 2) / 2)
    yearly, slope = DESIGN[::2], np.exp(b) * np.array([1, a])
    trend_errors = np.sqrt(np.diag(yearly @ covariance @ yearly.T))
    assert_allclose(output(fit, "trend", "se"), trend_errors, rtol=1e-6)
    assert_allclose(output(fit, "growth"), a * np.exp(b), rtol=1e-6)
    assert_allclose(output(fit, "growth", "se"), np.sqrt(slope @ covariance @ slope), rtol=1e-6)


def test_a_later_phase_is_held_until_the_earlier_has_settled(line):
    overrides = {"parameters.b.phase": 2, "parameters.a.start": 500, "fit.max_iterations": 1}
    fit = ispm.fit(line, overrides={**overrides, "quantities.trend": "a ^ 3 + b * year / 2000"})
    assert parameter(fit, "a") != 500
    assert parameter(fit, "b") == 0.5


def test_a_fixed_parameter_keeps_its_start(line):
    fit = ispm.fit(line, overrides={"parameters.b.fixed": True})
    assert_solution(fit, *least_squares(DESIGN[:, :1], LINE_Y - 0.5 * LINE_X))
    assert parameter(fit, "b") == 0.5
    assert np.isnan(parameter(fit, "b", "se"))
    assert fit.summary["n_parameters"] == 1


@pytest.mark.parametrize("scale", ["linear", "log", "logit"])
def test_errors_are_conditional_on_a_bound_and_say_so(line, scale):
    fit = ispm.fit(line, overrides={"parameters.b": {"bounds": [0.4, 0.9], "scale": scale}})
    assert_solution(fit, *least_squares(DESIGN[:, :1], LINE_Y - 0.4 * LINE_X))
    assert parameter(fit, "b") == 0.4
    assert fit.parameters["at_bound"].tolist() == [False, True]
    assert fit.summary["on_bound"] == ["b"]
    assert any("On a bound" in text and "b" in text for text in fit.summary["warnings"])


@pytest.mark.parametrize("scale", ["linear", "log"])
def test_a_normal_prior_acts_as_one_more_point(line, scale):
    prior = {"prior": {"normal": [0.2, 0.05]}, "scale": scale}
    fit = ispm.fit(line, overrides={"parameters.b": prior})
    more = np.vstack([DESIGN, [0, 1]]), np.append(LINE_Y, 0.2), np.append(LINE_SD, 0.05)
    assert_solution(fit, *least_squares(*more))
    expected = ((parameter(fit, "b")[0] - 0.2) / 0.05) ** 2 / 2
    assert fit.summary["components"]["prior"] == pytest.approx(expected)


def test_a_parameter_with_no_start_begins_at_its_prior(line):
    overrides = {"remove": ["parameters.b.start"], "parameters.b.prior.lognormal": [0.25, 0.1]}
    result = ispm.evaluate(line, overrides=overrides)
    assert parameter(result, "b") == 0.25
    assert result.summary["components"]["prior"] == pytest.approx(0, abs=1e-20)


def test_parameters_shared_by_groups_and_covering_only_some_cells(line):
    overrides = {
        "axes.period": {"of": "year", "starts": [2002, 2005]},
        "parameters.a": {"by": ["period"], "elsewhere": 2},
        "parameters.b": {"by": ["area"], "cells": "area == 'south'", "elsewhere": 0.1},
        "remove": ["outputs.trend", "outputs.growth"],
    }
    fit = ispm.fit(line, overrides=overrides)
    south = np.tile([0, 1], 6)
    design = np.column_stack([(LINE_X >= 1) & (LINE_X < 4), LINE_X >= 4, south * LINE_X])
    known = 2 * (LINE_X == 0) + 0.1 * (1 - south) * LINE_X
    assert_solution(fit, *least_squares(design, LINE_Y - known))
    assert fit.covariance["parameter"].values.tolist() == ["a[2002]", "a[2005]", "b[south]"]


@pytest.mark.parametrize(
    "overrides",
    [
        {"observations.points.sigma": {"solved_by": []}},
        {"observations.points.sigma": "s", "parameters.s": {"start": 2, "scale": "log"}},
        {"observations.points.sd": "data.sd * s", "parameters.s": {"start": 2, "scale": "log"}},
    ],
    ids=["solved", "estimated", "inside sd"],
)
def test_sigma_is_the_root_mean_square_of_the_residuals(line, overrides):
    fit = ispm.fit(line, overrides=overrides)
    estimates, covariance = least_squares()
    sigma = np.sqrt(np.mean(((LINE_Y - DESIGN @ estimates) / LINE_SD) ** 2))
    assert_allclose(fit.observations["sd"], sigma * LINE_SD, rtol=1e-6)
    assert_allclose(fit.parameters["se"][:2], sigma * np.sqrt(np.diag(covariance)), rtol=1e-5)


def test_no_hessian_means_no_standard_errors(line):
    fit = ispm.fit(line, overrides={"fit.hessian": "none"})
    assert fit.converged
    assert fit.summary["hessian_positive_definite"] is None
    assert fit.parameters["se"].isna().all()
    assert_allclose(fit.parameters["estimate"], least_squares()[0], rtol=1e-5)
