"""Gamma and beta priors, against SciPy."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import ispm
from ispm.advice.plan.schema import FutureRecruitment
from ispm.advice.uncertainty.future_deviations import Deviation, draw_future_deviations
from ispm.advice.uncertainty.parameter_draws import RandomStreams
from ispm.inference.unbounded import Box
from ispm.observations.density import log_jacobian
from ispm.reporting.listings import parameter_sections
from ispm.runs.prior_distances import prior_distances
from ispm.spec.build import build_model
from ispm.spec.document.document import load_document
from tests.support import LINE_SD, LINE_X, LINE_Y, problem_of

SKEWED = {
    "parameters.a": {"start": 1.0, "scale": "log", "prior": {"gamma": [6.0, 4.0]}},
    "parameters.b": {"start": 0.5, "bounds": [-1.0, 2.0], "prior": {"beta": [2.0, 5.0]}},
}
GAMMA = stats.gamma(6, scale=1 / 4)
BETA = stats.beta(2, 5, loc=-1, scale=3)


def log_posterior(a, b):
    data = stats.norm.logpdf(LINE_Y, a + b * LINE_X, LINE_SD).sum()
    return data + GAMMA.logpdf(a) + BETA.logpdf(b)


def settings_of(line, overrides):
    return build_model(load_document(line / "model.toml", None, overrides.items())).arguments[1]


def test_a_fit_finds_the_mode_with_no_jacobian_and_reports_the_priors(line):
    fit = ispm.fit(line, overrides=SKEWED)
    best = optimize.minimize(lambda x: -log_posterior(*x), [2, 0.3], method="Nelder-Mead", tol=1e-9)
    rows = fit.parameters
    a, b = rows["estimate"]
    np.testing.assert_allclose([a, b], best.x, rtol=1e-5)
    kernels = 4 * a - 5 * np.log(a) - np.log((b + 1) / 3) - 4 * np.log((2 - b) / 3)
    assert fit.summary["components"]["prior"] == pytest.approx(kernels)
    assert list(rows["prior"]) == ["gamma", "beta"]
    np.testing.assert_allclose(rows["prior_centre"], [GAMMA.mean(), BETA.mean()])
    np.testing.assert_allclose(rows["prior_sd"], [GAMMA.std(), BETA.std()])
    np.testing.assert_allclose(prior_distances(rows), special.ndtri([GAMMA.cdf(a), BETA.cdf(b)]))
    listed = parameter_sections(rows, None)[0].tables[0].rows
    assert [row[6] for row in listed] == ["gamma(6, 4)", "beta(2, 5)"]


def test_the_sampler_has_the_density_of_the_natural_values(line):
    problem = problem_of(line, SKEWED)
    box, settings = Box.of(problem), settings_of(line, SKEWED)
    gaps = []
    for y in np.random.default_rng(0).normal(size=(4, 2)):
        ours = log_jacobian(settings, box, y) - problem.value_and_gradient(box.parameters(y))[0]
        a, share = np.exp(y[0]), special.expit(y[1])
        gaps.append(ours - log_posterior(a, 3 * share - 1) - np.log(a * 3 * share * (1 - share)))
    assert np.ptp(gaps) < 1e-9


@pytest.mark.parametrize(
    ("prior", "is_in_conflict"),
    [({"gamma": [40.0, 80.0]}, True), ({"gamma": [1.0, 1e-4]}, False)],
)
def test_a_conflict_is_with_the_tail_in_which_the_density_falls(line, prior, is_in_conflict):
    fit = ispm.fit(line, overrides={**SKEWED, "parameters.a.prior": prior})
    assert any("Far out in its prior" in x for x in fit.summary["warnings"]) == is_in_conflict


@pytest.mark.parametrize(
    ("keys", "truth"),
    [
        ({"prior": {"gamma": [2.0, 3.0]}}, stats.gamma(2, scale=1 / 3)),
        ({"prior": {"beta": [2.0, 5.0]}, "scale": "logit"}, stats.beta(2, 5)),
    ],
)
def test_future_values_are_drawn_from_the_prior(line, keys, truth):
    settings = settings_of(line, {"parameters.c": {"by": ["year"], **keys}, "outputs.c": "c"})
    deviation = Deviation("c", np.arange(2, 8)[:, None], 0, False, False, False)
    values = np.tile(settings.start, (500, 1))
    streams = RandomStreams((1,), range(500))
    spans = (range(3), range(3))
    drawn = draw_future_deviations(
        values, [deviation], settings, FutureRecruitment(), spans, streams
    )
    np.testing.assert_array_equal(drawn[:, :5], values[:, :5])
    assert stats.kstest(drawn[:, 5:].ravel(), truth.cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"prior": {"gamma": [0, 1]}}, "both numbers of a gamma"),
        ({"prior": {"gamma": [2, 1]}, "start": -1}, "start above 0"),
        ({"prior": {"gamma": [2, 1]}, "random": True}, "random effect has no"),
        ({"prior": {"gamma": [2, 1], "normal": [0, 1]}}, "give either"),
        ({"prior": {"beta": [2, 2]}}, "position between the bounds"),
        ({"prior": {"beta": [2, 2]}, "bounds": [0, 1]}, "off the bounds"),
    ],
)
def test_refusals(line, keys, message):
    with pytest.raises(ispm.InputError, match=message):
        ispm.check(line, overrides={f"parameters.a.{key}": x for key, x in keys.items()})
