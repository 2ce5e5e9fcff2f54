"""Penalties that are written as negative log-likelihoods, against SciPy and closed forms."""

import jax
import numpy as np
import pytest
from scipy import stats

import ispm
from ispm.spec.build import build_model
from ispm.spec.document.document import load_document
from ispm.spec.likelihood.masks import RowMask
from tests.support import least_squares, parameter, problem_of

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


def test_it_loses_its_masked_years(line):
    model = build_model(load_document(line / "model.toml", None, POISSON.items()))
    model = model.with_maskable_penalties()
    values = []
    for years in (6, 4):
        masked = model.masked({"counts": RowMask(used=np.arange(6) < years)})
        problem = masked.problem(masked.calls(jax.devices("cpu")[:1]))
        values.append(problem.value_and_gradient(problem.start)[0])
    wanted = -stats.poisson.logpmf(COUNTS, 2500 * ALIVE)[4:].sum() / 2
    assert values[0] - values[1] == pytest.approx(wanted)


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
