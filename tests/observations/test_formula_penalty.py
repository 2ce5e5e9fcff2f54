"""Penalties that are written as negative log-likelihoods, against SciPy and closed forms."""

import jax
import numpy as np
import pytest
from scipy import stats

import ispm
from ispm.spec.build import build_model
from ispm.spec.document.document import load_document
from ispm.spec.likelihood.masks import RowMask
from tests.support import LINE_X, LINE_Y, least_squares, parameter, problem_of

COUNTS = 1000.0 * np.arange(1, 7)
POISSON = {
    "parameters.rate": {"start": 2500.0, "scale": "log"},
    "parameters.c": {"start": 0.1},
    "quantities.count": "1000 * (year - 2000)",
    "quantities.mu": "rate * sum(before(deaths), over = [area, length]) / 2",
    "penalties.counts": {
        "negative_log_likelihood": "mu - count * log(mu) + lgamma(count + 1)",
        "weight": 0.5,
    },
    "penalties.tie": {"negative_log_likelihood": "((c - 2 * b) / 0.01) ^ 2 / 2"},
}
ALIVE = np.exp(-0.2 * np.arange(6))


def test_a_fit_scores_the_formula_and_estimates_what_only_it_informs(line):
    fit = ispm.fit(line, overrides=POISSON)
    rate = COUNTS.sum() / ALIVE.sum()
    assert fit.converged
    assert parameter(fit, "rate") == pytest.approx(rate)
    assert parameter(fit, "rate", "se") == pytest.approx(rate / np.sqrt(COUNTS.sum() / 2), rel=1e-5)
    assert parameter(fit, "c") == pytest.approx(2 * least_squares()[0][1], rel=1e-5)
    wanted = -stats.poisson.logpmf(COUNTS, rate * ALIVE).sum() / 2
    assert fit.summary["components"]["counts"] == pytest.approx(wanted)
    assert set(fit.observations["observation"]) == {"points"}


def test_the_search_is_seeded_with_its_curvature(line):
    problem = problem_of(line, POISSON)
    steps = np.full(4, 1e-6)
    seed = problem.information([problem.start, *(problem.start + np.diag(steps))], steps)
    wanted = np.outer([0, -2, 0, 1], [0, -2, 0, 1]) / 0.01**2
    wanted[:2, :2] += np.linalg.inv(least_squares()[1])
    wanted[2, 2] = COUNTS.sum() / 2
    np.testing.assert_allclose(seed, wanted, rtol=1e-5, atol=1e-6)


def test_masked_years_add_nothing_even_if_they_are_not_finite(line):
    overrides = {**POISSON, "quantities.mu": "rate * (year < 2005)"}
    model = build_model(load_document(line / "model.toml", None, overrides.items()))
    model = model.with_maskable_penalties().masked({"counts": RowMask(used=np.arange(6) < 4)})
    problem = model.problem(model.calls(jax.devices("cpu")[:1]))
    x = problem.start + np.array([0, 0, 0.1, 0])
    assert problem.value_and_gradient(x)[1][2] == pytest.approx(
        (2500 * np.exp(0.1) - COUNTS[:4]).sum() / 2
    )


@pytest.mark.parametrize(
    ("penalty", "message"),
    [
        ({"weight": 2}, "or a 'negative_log_likelihood'"),
        ({"negative_log_likelihood": "a ^ 2", "sd": 2}, "no effect"),
        ({"negative_log_likelihood": "a ^ 2", "value": "a"}, "no effect"),
        ({"negative_log_likelihood": "a ^ 2", "weight": -1}, "cannot be negative"),
    ],
)
def test_refusals(line, penalty, message):
    with pytest.raises(ispm.InputError, match=message):
        ispm.check(line, overrides={"penalties.p": penalty})


@pytest.mark.slow
def test_it_can_be_the_distribution_of_random_effects(line):
    effects = {
        "parameters.e": {"by": ["year", "area"], "random": True, "start": 0.0},
        "parameters.tau": {"start": 0.3, "scale": "log"},
        "observations.points.predicted": "trend + e",
        "observations.points.sd": 0.1,
        "penalties.e": {"negative_log_likelihood": "log(tau) + (e / tau) ^ 2 / 2"},
    }
    residuals = LINE_Y - np.polyval(np.polyfit(LINE_X, LINE_Y, 1), LINE_X)
    tau = parameter(ispm.fit(line, overrides=effects), "tau")
    assert tau == pytest.approx(np.sqrt(np.mean(residuals**2) - 0.1**2), rel=1e-4)
