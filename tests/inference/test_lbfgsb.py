"""The second optimiser, against closed forms and the default one, on simulated data."""

import subprocess
import sys
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ispm
from ispm.inference import lbfgsb as module
from ispm.inference.estimate import estimate
from ispm.inference.lbfgsb import lbfgsb
from ispm.runs.parallel import batch, lockstep_pool
from tests.inference.problems import sum_of_squares
from tests.support import FAR_STARTS, ROOT, least_squares

LBFGSB = {"fit.optimizer": "lbfgsb"}


@pytest.fixture
def searches(monkeypatch):
    """An entry for each search that L-BFGS-B makes during a test."""
    made = []

    def counted(*arguments):
        made.append(lbfgsb(*arguments))
        return made[-1]

    monkeypatch.setattr(module, "lbfgsb", counted)
    return made


@pytest.mark.parametrize("hessian", ["differences", "none"])
def test_a_line_has_the_estimates_and_errors_of_least_squares(line, searches, hessian):
    fit = ispm.fit(line, overrides=LBFGSB | ({"fit.hessian": "none"} if hessian == "none" else {}))
    estimates, covariance = least_squares()
    assert fit.converged
    assert fit.summary["iterations"] == searches[-1].iterations > 0
    assert_allclose(fit.parameters["estimate"], estimates, rtol=1e-6)
    if hessian != "none":
        assert_allclose(fit.covariance, covariance, rtol=1e-6)


def test_a_fishery_has_the_same_fit_by_either_optimiser(simulation, small_fit, searches):
    fit = ispm.fit(simulation, overrides={**FAR_STARTS, **LBFGSB})
    assert fit.converged
    assert searches[-1].point.value == pytest.approx(small_fit.objective, abs=1e-8)
    for column in ("estimate", "se"):
        assert_allclose(fit.parameters[column], small_fit.parameters[column], rtol=1e-5)
        assert_allclose(fit.series[column], small_fit.series[column], rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("name", ["b", "trend"], ids=["parameter", "output"])
def test_a_profile_uses_it_and_is_the_parabola_of_least_squares(line, searches, name):
    fit = ispm.fit(line, overrides=LBFGSB)
    estimates, covariance = least_squares()
    weights = np.array([0.0, 1.0] if name == "b" else [1.0, 5.0])
    values = weights @ estimates + np.array([-1, 2]) * np.sqrt(weights @ covariance @ weights)
    searches.clear()
    table = ispm.profile(fit, name, values=values.tolist()).tables["profile"]
    totals = table[table["component"] == "objective"]
    assert len(searches) >= len(values)
    assert_allclose(totals["change"], [0.5, 0, 2], atol=1e-4)


@pytest.mark.parametrize("processes", [0, pytest.param(2, marks=pytest.mark.slow)])
def test_refits_in_lockstep_are_those_of_least_squares(
    line, tmp_path, monkeypatch, searches, batched_calls, processes
):
    monkeypatch.setattr(batch.Batch, "_may_use_processes", True)
    for pool in (batch, lockstep_pool):
        monkeypatch.setattr(pool, "process_count", lambda runs: processes)
    means = [0.1, 0.6]
    grid = tmp_path / "grid.toml"
    grid.write_text(f"[grids.prior]\nparameters.b.prior.normal = {[[x, 0.1] for x in means]}\n")
    fit = ispm.fit(line, overrides=LBFGSB)
    searches.clear()
    refits = ispm.sensitivity(fit, grid, lockstep=True).fits.values()
    estimates, covariance = least_squares()
    gain = covariance[:, 1] / (covariance[1, 1] + 0.1**2)
    expected = [estimates + gain * (mean - estimates[1]) for mean in means]
    assert batched_calls
    assert len(searches) == (len(means) if processes == 0 else 0)  # Else they are made elsewhere.
    assert all(refit.converged for refit in refits)
    assert_allclose([refit.parameters["estimate"] for refit in refits], expected, rtol=1e-6)


def test_running_out_of_iterations_fails_the_fit_and_gives_no_errors(line):
    fit = ispm.fit(line, overrides={**LBFGSB, "fit.max_iterations": 1})
    assert not fit.converged
    assert fit.summary["failures"][0] == "it reached the limit of 1 iterations"
    assert fit.parameters["se"].isna().all()


def test_a_search_that_stalls_has_not_converged():
    """The gradient is never small on either side of a kink, though SciPy stops there."""
    smooth = sum_of_squares(lambda x: x, [1.0])
    kinked = replace(
        smooth, value_and_gradient=lambda x: (abs(x[0] - 0.3), np.where(x > 0.3, 1.0, -1.0))
    )
    found = estimate(kinked, optimizer=lbfgsb, method=None)
    assert found.point.x[0] == pytest.approx(0.3, abs=1e-3)
    assert "the gradient for x0 is 1, above the tolerance of 0.0001" in found.failures


def test_a_minimum_beyond_where_the_objective_is_a_number_is_a_failure():
    problem = sum_of_squares(lambda x: jnp.where(x < 1, jnp.nan, x), [3.0])
    found = estimate(problem, optimizer=lbfgsb, method=None)
    assert found.failures[0] == "the objective is NaN next to the last estimates"
    assert 1 <= found.point.x[0] < 1.1


def test_confounded_parameters_fail_the_fit(line):
    confounded = {"parameters.c.start": 1, "quantities.trend": "a + c + b * (year - 2001)"}
    fit = ispm.fit(line, overrides=LBFGSB | confounded)
    assert not fit.converged
    assert "are confounded" in fit.summary["failures"][0]


def test_the_default_does_not_import_jaxopt(line):
    script = "import sys, ispm; print(ispm.fit(sys.argv[1]).converged, 'jaxopt' in sys.modules)"
    printed = subprocess.check_output([sys.executable, "-c", script, line], cwd=ROOT, text=True)
    assert printed.split() == ["True", "False"]
