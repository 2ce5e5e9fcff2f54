"""Fits of the small fishery."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ispm
from tests.support import (
    FAR_STARTS,
    YEARS,
    differences,
    observed,
    output,
    problem_of,
    write_tables,
)

TRUTH = [1e5, 1e5, 0.3, 75, 0.2]


def test_simulated_data_give_back_the_truth(simulation, small_fit):
    assert small_fit.converged
    assert small_fit.summary["max_gradient"] < 1e-4
    assert_allclose(simulation.parameters["estimate"], TRUTH)
    for found, truth in (
        (small_fit.parameters, TRUTH),
        (small_fit.series, simulation.truth["estimate"]),
    ):
        assert (np.abs(found["estimate"] - truth) < 3 * found["se"]).all()
        assert (found["se"] < 0.2 * found["estimate"]).all(), "wide intervals would prove nothing"


@pytest.mark.parametrize("recruits", [3e5, 5e3], ids=["feasible start", "infeasible start"])
def test_exact_data_give_back_the_truth_exactly(small, recruits):
    true = ispm.evaluate(small)
    cpue, sizes = (pd.read_csv(small / f"{name}.csv") for name in ("cpue", "sizes"))
    write_tables(
        small,
        cpue=cpue.assign(value=observed(true, "cpue")),
        sizes=sizes.assign(value=observed(true, "sizes"), sample_size=5000),
    )
    starts = {**FAR_STARTS, "parameters.R.start": recruits}
    at_start = ispm.evaluate(small, overrides=starts).summary
    assert (at_start["components"]["catch_shortfall"] > 0) == (recruits < 1e4)
    fit = ispm.fit(small, overrides=starts)
    assert fit.converged
    assert fit.summary["components"]["catch_shortfall"] == 0
    assert_allclose(fit.parameters["estimate"], TRUTH, rtol=1e-6)
    assert_allclose(output(fit, "biomass"), output(true, "biomass"), rtol=1e-6)


@pytest.mark.parametrize("recruits", [1e5, 2e4], ids=["feasible", "infeasible"])
def test_gradient_and_hessian_against_differences(small, recruits):
    problem = problem_of(small, {"parameters.R.start": recruits + 1})
    x = problem.start
    slopes = differences(lambda at: problem.value_and_gradient(at)[0], x)
    curvature = differences(lambda at: problem.value_and_gradient(at)[1], x)
    exact = list(problem.hessian_times([np.stack([x, unit]) for unit in np.eye(len(x))]))
    assert_allclose(problem.value_and_gradient(x)[1], slopes, rtol=1e-7)
    assert_allclose(exact, curvature, rtol=1e-6)


def test_the_two_hessians_give_the_same_standard_errors(simulation, small_fit):
    exact = ispm.fit(simulation, overrides={**FAR_STARTS, "fit.hessian": "exact"})
    assert exact.converged
    assert (exact.series["se"] > 0).all()
    assert_allclose(small_fit.parameters["se"], exact.parameters["se"], rtol=1e-5)
    assert_allclose(small_fit.series["se"], exact.series["se"], rtol=1e-5)


def test_errors_of_totals_allow_for_covariance(small_fit):
    covariance = small_fit.covariance.values[:2, :2]
    expected = np.sqrt([*np.diag(covariance), covariance.sum()])
    assert abs(covariance[0, 1]) > 0.1 * covariance[0, 0]
    assert_allclose(output(small_fit, "recruits", "se", year=2003), expected, rtol=1e-6)


def test_a_catch_that_is_still_untaken_at_the_end_fails_the_fit(simulation):
    too_few = {"parameters.R.start": 2e3, "parameters.R.fixed": True}
    fit = ispm.fit(simulation, overrides=too_few)
    assert not fit.converged
    assert any("cannot supply the catch" in reason for reason in fit.summary["failures"])


def test_progress_is_shown(simulation):
    lines = []
    ispm.fit(simulation, progress=lines.append)
    assert any("iteration" in text and "objective" in text for text in lines)


def test_a_flat_pair_that_has_all_but_met_a_bound_ends_on_it(line):
    """Only c - d is measured, and exp(c) pulls both down too slightly for the search to see."""
    changes = {
        "parameters.c": {"start": -19.999, "bounds": [-20, 5]},
        "parameters.d": {"start": -16.999, "bounds": [-20, 5]},
        "penalties.difference": {"value": "d - c", "mean": 3, "sd": 0.5},
        "penalties.slope": {"negative_log_likelihood": "exp(c)"},
    }
    fit = ispm.fit(line, overrides=changes)
    estimates = fit.parameters.set_index("parameter")
    assert fit.converged
    assert (estimates.estimate["c"], estimates.at_bound["c"]) == (-20, True)
    assert [estimates.estimate["d"], estimates.se["d"]] == pytest.approx([-17, 0.5], rel=1e-5)
    changes["parameters.c"]["bounds"] = changes["parameters.d"]["bounds"] = [-60, 5]
    assert not ispm.fit(line, overrides=changes).converged


def test_a_fit_that_starts_on_a_knife_edge_finds_the_curve(line):
    """At the start only the middle year sees the curve, so its two parameters are confounded."""
    middle = YEARS[2]
    changes = {
        "parameters.l50": {"start": 0.01},
        "parameters.width": {"start": 0.01, "bounds": [0.001, 5]},
        "penalties.curve": {
            "value": f"inv_logit((year - {middle} - l50) / width)",
            "mean": f"inv_logit((year - {middle + 0.5}) / 0.5)",
            "sd": 0.1,
        },
    }
    fit = ispm.fit(line, overrides=changes)
    estimates = fit.parameters.set_index("parameter").estimate
    assert fit.converged
    assert [estimates["l50"], estimates["width"]] == pytest.approx([0.5, 0.5], rel=1e-5)
