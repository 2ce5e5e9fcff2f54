"""The delta-lognormal index of CPUE."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import ispm
from tests.analyses.index_simulations import logbooks, logbooks_with_zeros
from tests.analyses.results import analyse, covers, value, values, warned
from tests.support import run_r

TERMS = {"factors": "vessel", "covariates": "depth"}

# The gradient of the probability is numerical, and so shares nothing with ispm's.
IN_R = """
d <- transform(read.csv("logbooks.csv"), year = factor(year), vessel = factor(vessel))
b <- suppressWarnings(glm(catch > 0 ~ year + vessel + depth, binomial, d, epsilon = 1e-12))
g <- lm(log(catch / effort) ~ year + vessel + depth, d, subset = catch > 0)
index <- sapply(levels(d$year), function(y) {
  at <- transform(d, year = factor(y, levels(d$year)))
  log_p <- function(beta) log(mean(plogis(model.matrix(~ year + vessel + depth, at) %*% beta)))
  steps <- diag(1e-5, length(coef(b)))
  slope <- apply(steps, 1, function(h) (log_p(coef(b) + h) - log_p(coef(b) - h)) / 2e-5)
  grid <- data.frame(year = at$year[1], vessel = sort(unique(d$vessel)), depth = mean(d$depth))
  x <- colMeans(model.matrix(~ year + vessel + depth, grid))
  variance <- slope %*% vcov(b) %*% slope + x %*% vcov(g) %*% x + sigma(g)^4 / 2 / g$df.residual
  c(value = exp(log_p(coef(b)) + sum(x * coef(g)) + sigma(g)^2 / 2), cv = sqrt(variance))
})
write.csv(t(index), "index.csv")
write.csv(coef(summary(b))[-(1:10), 1:2], "effects.csv")
"""


def delta(rows, **settings):
    return analyse("catch_rate", rows, distribution="delta_lognormal", **settings)


@pytest.mark.parametrize("never_zero", [None, 1, 5])
def test_the_index_and_its_cv_are_those_of_rs_glm(never_zero, tmp_path):
    rows, _ = logbooks_with_zeros(0, size=600)
    rows = rows[(rows["vessel"] != never_zero) | (rows["catch"] > 0)]
    rows.to_csv(tmp_path / "logbooks.csv", index=False)
    run_r(IN_R, tmp_path)
    result = delta(rows, **TERMS)
    assert result.converged
    expected = pd.read_csv(tmp_path / "index.csv")[["value", "cv"]]
    assert_allclose(result.tables["index"][["value", "cv"]], expected, rtol=1e-4)
    effects = result.tables["binomial_effects"].set_index("term")
    depth = pd.read_csv(tmp_path / "effects.csv", index_col=0).loc["depth"]
    assert_allclose(effects.loc["depth"], depth, rtol=1e-4)
    assert effects["effect"].isna().any() == (never_zero is not None)


@pytest.mark.slow
def test_the_intervals_cover_the_true_mean_cpue():
    runs = [logbooks_with_zeros(seed) for seed in range(200)]
    rows = pd.concat([table.assign(run=k) for k, (table, _) in enumerate(runs)])
    truth = np.concatenate([index for _, index in runs])
    result = delta(rows, by="run", **TERMS)
    assert result.converged
    assert 0.935 < covers(result, "index", truth).mean() < 0.965
    assert abs(np.log(values(result) / truth).mean()) < 0.015


def test_with_years_alone_it_has_the_closed_form():
    catches = {2001: [0, 0, 1, 2, 8], 2002: [0, 3, 5, 4], 2003: [2, 6, 3], 2004: [0, 0]}
    rows = pd.DataFrame([(y, x, 1) for y in catches for x in catches[y]])
    result = delta(rows.set_axis(["year", "catch", "effort"], axis=1), smooth_years=3)
    logs = np.log([[1, 2, 8], [3, 5, 4], [2, 6, 3]])
    variance = logs.var(axis=1, ddof=1).mean()
    index = [3 / 5, 3 / 4, 1] * np.exp(logs.mean(axis=1) + variance / 2)
    assert_allclose(values(result), index, rtol=1e-5)
    assert value(result, "smoothed", year=2002) == pytest.approx(index.mean(), rel=1e-5)
    assert_allclose(values(result), values(result, "probability") * values(result, "positive_rate"))

    jeffreys = scipy.stats.beta(3.5, 0.5)
    no_zeros = jeffreys.expect(lambda p: np.log(p) ** 2) - jeffreys.expect(np.log) ** 2
    binomial = np.array([2 / 5 / 3, 1 / 4 / 3, no_zeros])  # (1 - p) / (n p)
    cv = np.sqrt(binomial + variance / 3 + variance**2 / 2 / 6)
    assert_allclose(result.tables["index"]["cv"], cv, rtol=1e-5)
    assert warned(result, "no zeros in year 2003")
    assert warned(result, "no catch at all: year 2004. Such a year's index is 0")


@pytest.mark.parametrize("weights", ["equal", "effort"])
def test_without_zeros_it_is_the_lognormal_index_with_its_bias_correction(weights):
    rows = logbooks(1, size=200)
    settings = {**TERMS, "weights": weights, "creep": 2}
    median = analyse("catch_rate", rows, **settings)
    variance = median.summary["statistics"][0]["dispersion"]
    variance /= rows["effort"].mean() if weights == "effort" else 1
    assert_allclose(values(delta(rows, **settings)), values(median) * np.exp(variance / 2))


def test_years_that_only_a_year_without_zeros_links_are_a_failure():
    fished = {2001: "a", 2002: "ab", 2003: "b"}
    records = [(y, v, x, 1) for y in fished for v in fished[y] for x in (1, 2, 3 * (y == 2002))]
    rows = pd.DataFrame(records, columns=["year", "vessel", "catch", "effort"])
    assert "the zeros do not tell" in delta(rows, factors="vessel").summary["failures"][0]


def test_positive_catches_that_are_too_few_are_named():
    rows = pd.DataFrame({"year": [1, 1, 2, 2], "catch": [0, 1, 0, 2], "effort": 1})
    with pytest.raises(ispm.InputError, match=r"without its zeros.* too few rows"):
        delta(rows)
