from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ispm.advice.plan import schema
from ispm.advice.uncertainty.autoregression import Autoregression
from ispm.advice.uncertainty.future_deviations import Deviation, draw_future_deviations
from ispm.advice.uncertainty.parameter_draws import RandomStreams, TruncatedNormal
from ispm.observations.parameters import Parameters


def settings(count, lower=-np.inf, upper=np.inf, on_log=False, prior_sd=np.inf):
    full, no = (lambda x: np.broadcast_to(x, count).copy()), np.zeros(count, bool)
    start, precision = full(1.0 * on_log), full(prior_sd**-2.0)
    return Parameters(
        start,
        full(lower),
        full(upper),
        full(1),
        full(on_log),
        no,
        full(0.0),
        precision,
        no,
        full(-1),
        no,
    )


@pytest.mark.parametrize("count", [2, 14])  # With 14, chance seldom misses all the bounds.
def test_draws_are_the_normal_cut_at_its_bounds(count):
    covariance = 0.4 * np.ones((count + 1, count + 1)) + 0.6 * np.eye(count + 1)
    signs = np.resize([1, -1], count + 1)
    covariance *= np.outer(signs, signs)
    lower, upper = np.append(-np.inf, np.full(count, -0.7)), np.append(np.inf, np.full(count, 2.0))
    normal = TruncatedNormal(
        settings(count + 1, lower, upper), np.zeros(count + 1), np.arange(count + 1), covariance
    )
    ours = normal.draw(RandomStreams((1,), range(6000)))
    tries = np.random.default_rng(0).multivariate_normal(np.zeros(count + 1), covariance, 1_500_000)
    theirs = tries[((tries > lower) & (tries < upper)).all(axis=1)]
    assert ((ours > lower) & (ours < upper)).all()
    error = 4 * np.sqrt(1 / len(ours) + 1 / len(theirs))
    assert_allclose(ours.mean(axis=0), theirs.mean(axis=0), atol=error)
    assert_allclose(np.cov(ours.T), np.cov(theirs.T), atol=error)


def test_a_parameter_on_the_log_scale_is_lognormal_and_others_stay():
    normal = TruncatedNormal(
        settings(2, 0.0, on_log=True), np.array([5.0, 7.0]), np.array([0]), np.array([[0.25]])
    )
    drawn = normal.draw(RandomStreams((1,), range(5000)))
    assert_allclose(
        [np.log(drawn[:, 0]).mean(), np.log(drawn[:, 0]).std()], [np.log(5), 0.5], atol=0.02
    )
    assert (drawn[:, 1] == 7).all()


def carried(past, years, rule, replicates=400, **given):
    """Two areas' deviations, of which the second is a parameter of its own."""
    at = np.arange(2 * (len(past) + years)).reshape(-1, 2)
    values = np.tile(np.append(past, np.zeros(2 * years)), (replicates, 1))
    deviations = [Deviation(name, at[:, [k]], 0, True, False, False) for k, name in enumerate("ab")]
    spans = (range(len(past)),) * 2
    streams = RandomStreams((1,), range(replicates))
    return draw_future_deviations(
        values,
        deviations,
        settings(at.size, **given),
        schema.FutureRecruitment(**rule),
        spans,
        streams,
    )[:, at[len(past) :]]


def moments(x):
    """The mean and sd, the autocorrelation, and the correlation between the areas."""
    pairs = [(x[..., 1:, 0], x[..., :-1, 0]), (x[..., 0], x[..., 1])]
    return [x.mean(), x.std(), *(np.corrcoef(a.ravel(), b.ravel())[0, 1] for a, b in pairs)]


@pytest.fixture(scope="module")
def past():
    """So long that it leaves little doubt of its mean, variance or autocorrelation."""
    random, x = np.random.default_rng(1), np.zeros((600, 2))
    for k in range(1, 600):
        x[k] = 0.6 * x[k - 1] + random.multivariate_normal([0, 0], [[0.1, 0.07], [0.07, 0.1]])
    return x + 0.5


def test_resampling_keeps_the_mean_the_spread_and_both_correlations(past):
    assert_allclose(moments(carried(past, 100, {})), moments(past), atol=0.02)


def test_the_first_year_follows_on_from_the_last(past):
    low = np.vstack([past, [-2, -2]])
    rho = moments(low)[2]
    expected = low[:, 0].mean() + rho * (-2 - low[:, 0].mean())
    assert carried(low, 1, {}, 400)[:, 0, 0].mean() == pytest.approx(expected, abs=0.15)


def test_more_years_or_replicates_change_no_earlier_draw(past):
    assert_array_equal(carried(past, 5, {}, 3), carried(past, 9, {}, 7)[:3, :5])


def test_a_past_that_does_not_vary_is_drawn_from_the_prior():
    drawn = carried(np.zeros((10, 2)), 100, {"autocorrelation": 0.5}, prior_sd=0.3)
    assert_allclose(moments(drawn), [0, 0.3, 0.5, 0], atol=0.02)


class OneStream(RandomStreams):
    """Quicker than a generator for each replicate."""

    def normal(self, process, *shape):
        return self.each(process)[0].standard_normal((len(self), *shape))

    def uniform(self, process, *shape):
        return self.each(process)[0].random((len(self), *shape))

    def each(self, process):
        return RandomStreams(self.seed, [0]).each(process)


def recruitment(pasts, years, **rule):
    """The future of each row of past log recruits."""
    count, known = pasts.shape
    exponential = SimpleNamespace(exponents=lambda values: np.ones(len(values)))
    at = np.arange(known + years)[:, None]
    return draw_future_deviations(
        np.pad(pasts, [(0, 0), (0, years)]),
        [Deviation("a", at, 0, True, False, False, exponential)],
        settings(at.size),
        schema.FutureRecruitment(**rule),
        (range(known),) * 2,
        OneStream((1,), range(count)),
    )[:, known:]


def autoregressions(count, years, rho):
    correlation = rho ** np.abs(np.subtract.outer(np.arange(years), np.arange(years)))
    return np.random.default_rng(2).multivariate_normal(np.zeros(years), 0.25 * correlation, count)


@pytest.mark.parametrize("rho", [0, 0.5])
@pytest.mark.parametrize("known", [14, 25])
def test_intervals_of_future_recruitment_cover_the_truth(known, rho):
    """The least and the greatest of 19 draws are a 90% interval."""
    truth = autoregressions(1500, known + 5, rho)
    drawn = recruitment(truth[:, :known].repeat(19, axis=0), 5).mean(axis=1).reshape(-1, 19)
    mean = truth[:, known:].mean(axis=1)
    assert 0.85 < np.mean((drawn.min(axis=1) < mean) & (mean < drawn.max(axis=1))) < 0.95


def test_the_autocorrelation_is_drawn_from_its_posterior():
    """Against generalised least squares on the series' whole correlation matrix."""
    (series,) = autoregressions(1, 14, 0.5)
    lags = np.abs(np.subtract.outer(np.arange(14), np.arange(14)))
    grid, density = np.linspace(-0.95, 0.95, 96), []
    for rho in grid:
        precision = np.linalg.inv(rho**lags)
        residuals = series - precision.sum(axis=0) @ series / precision.sum()
        squares = residuals @ precision @ residuals
        density.append(np.sqrt(np.linalg.det(precision) / precision.sum() / squares**13))
    mean = np.average(grid, weights=density)
    sd = np.average((grid - mean) ** 2, weights=density) ** 0.5
    pasts = np.tile((series - series.mean())[:, None], (10_000, 1, 1))
    drawn = Autoregression.drawn(pasts, None, OneStream((1,), range(10_000))).rho
    assert_allclose([drawn.mean(), drawn.std()], [mean, sd], atol=0.01)


def test_a_stated_autocorrelation_is_every_replicates():
    drawn = recruitment(autoregressions(1, 14, 0).repeat(20, axis=0), 4000, autocorrelation=0.7)
    assert_allclose([np.corrcoef(x[1:], x[:-1])[0, 1] for x in drawn], 0.7, atol=0.04)


def test_long_run_recruits_are_centred_on_the_arithmetic_mean_of_a_skewed_past():
    series = np.log(np.random.default_rng(3).gamma(1.0, size=(1, 40)))
    means = np.exp(recruitment(series.repeat(2000, axis=0), 500)).mean(axis=1)
    assert np.median(means) == pytest.approx(np.exp(series).mean(), rel=0.02)


def test_two_years_are_enough_to_draw_finite_recruits():
    drawn = recruitment(np.tile([0.3, -0.3], (2000, 1)), 20)
    assert 0.3 < drawn.std() < 2
