"""Quantile residuals of simulated samples, the tests of residuals, and reweighting."""

import itertools
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ispm
from ispm.diagnostics.residuals import approximate_normality, runs_test
from ispm.observations.one_step_ahead import one_step_ahead, whole_counts
from tests.support import NO_STOCK, observed, table, write_spec

SHARES = np.array([0.05, 0.3, 0.4, 0.2, 0.05])
LENGTHS = np.arange(60, 110, 10)
SAMPLES = f"""
format = 1
axes.year = {{ first = 1, last = 400 }}
axes.length = {{ first = 60, width = 10, bins = 5 }}
parameters.peak = {{ start = 85 }}
observations.sizes.kind = "lengths"
observations.sizes.data = "sizes.csv"
observations.sizes.predicted = "normal_lengths(peak + 0 * year, 10)"
outputs.centre = "peak + 0 * year"
{NO_STOCK}"""
DIRICHLET = {"observations.sizes": {"distribution": "dirichlet_multinomial", "theta": 0.2}}


def samples(folder, counts=12, **columns):
    sizes = table(counts, year=range(1, 401), length=LENGTHS).assign(**columns)
    return write_spec(folder, SAMPLES, sizes=sizes)


def spread_of(run):
    return ispm.residuals(run).tables["sdnr"].iloc[0]


@pytest.mark.parametrize("overrides", [{}, DIRICHLET, {"observations.sizes.weight": 0.1}])
@pytest.mark.parametrize("size", [3.4, 60])
def test_residuals_of_simulated_data_are_independent_and_standard_normal(tmp_path, overrides, size):
    run = ispm.evaluate(
        ispm.simulate(samples(tmp_path, sample_size=size), seed=1, overrides=overrides)
    )
    z = observed(run, "sizes", "quantile_residual").reshape(-1, 5)
    found, kept = spread_of(run), z[np.isfinite(z)]
    assert np.isnan(z[:, -1]).all()
    assert stats.kstest(kept, "norm").pvalue > 0.01
    assert found["normality_p"] == pytest.approx(stats.kstest(kept, "norm").pvalue)
    assert found["sdnr"] == pytest.approx(1, abs=0.07)
    assert abs(pd.DataFrame(z).corr().iloc[1, 2]) < 0.15


@pytest.mark.parametrize("truth", [DIRICHLET, {"parameters.peak.start": 87}])
def test_they_fail_under_a_wrong_model(tmp_path, truth):
    spec = samples(tmp_path / "spec")
    ispm.simulate(spec, seed=1, overrides=truth, out=tmp_path / "data")
    assert spread_of(ispm.evaluate(spec, data=tmp_path / "data"))["normality_p"] < 1e-6


def test_a_trend_that_the_model_misses_fails_the_runs_test(tmp_path):
    spec = samples(tmp_path / "spec")
    drifting = {"observations.sizes.predicted": "normal_lengths(peak + (year - 200) / 100, 10)"}
    chances = []
    for truth in ({}, drifting):
        ispm.simulate(spec, seed=1, overrides=truth, out=tmp_path / "data")
        chances += list(
            ispm.residuals(ispm.evaluate(spec, data=tmp_path / "data")).tables["runs_tests"]["p"]
        )
    assert chances[0] > 0.05
    assert chances[1] < 1e-3


@pytest.mark.parametrize("is_dirichlet", [False, True])
def test_each_residual_lies_within_its_conditional_step(is_dirichlet):
    random = np.random.default_rng(0)
    counts, alpha = random.multinomial(40, SHARES, 50), np.tile(20 * SHARES, (50, 1))
    chance = stats.norm.cdf(one_step_ahead(counts, alpha, random, is_dirichlet=is_dirichlet)[:, 2])
    left = counts[:, 2:].sum(axis=1)
    given = stats.betabinom(left, 8, 5) if is_dirichlet else stats.binom(left, 8 / 13)
    assert ((given.cdf(counts[:, 2] - 1) <= chance) & (chance <= given.cdf(counts[:, 2]))).all()


def test_fractional_counts_are_rounded_without_bias():
    counts = whole_counts(
        np.tile(SHARES, (20_000, 1)), np.full((20_000, 1), 7.2), np.random.default_rng(0)
    )
    assert (counts.sum(axis=1) == 7).all()
    assert_allclose(counts.mean(axis=0), 7 * SHARES, atol=0.015)


def test_a_t_residual_is_put_on_the_normal_scale(line):
    run = ispm.evaluate(line, overrides={"observations.points.student_t": 3})
    expected = stats.norm.ppf(stats.t.cdf(observed(run, "points", "residual"), 3))
    assert_allclose(observed(run, "points", "quantile_residual"), expected)


def test_the_runs_test_against_every_order_of_the_signs():
    def runs(signs):
        return len(list(itertools.groupby(signs)))

    orders = [x for x in itertools.product([-1, 1], repeat=9) if x.count(1) == 4]
    counts = np.array([runs(x) for x in orders])
    for signs in orders[::7]:
        expected = runs(signs), counts.mean(), np.mean(counts <= runs(signs))
        assert runs_test(np.array(signs, float)) == pytest.approx(expected)
    assert runs_test(np.ones(9))[2] == 2 / 2**9


@pytest.mark.parametrize("method", ["francis", "mcallister_ianelli"])
def test_reweighting_finds_the_true_sample_size(tmp_path, method):
    shares = np.diff(stats.norm.cdf(LENGTHS[1:], 85, 10), prepend=0, append=1)
    counts = np.random.default_rng(1).multinomial(50, shares, 400)
    study = ispm.reweight(ispm.fit(samples(tmp_path, counts, sample_size=500)), method=method)
    fit = study.fits["reweighted"]
    seen, expected = counts / 50, observed(fit, "sizes")[:5]
    if method == "francis":
        variance = expected @ LENGTHS**2 - (expected @ LENGTHS) ** 2
        size = variance / np.var(seen @ LENGTHS, ddof=1)
    else:
        size = stats.hmean(expected @ (1 - expected) / ((seen - expected) ** 2).sum(axis=1))
    assert study.converged
    assert_allclose(observed(fit, "sizes", "weight"), size / 500, rtol=1e-5)
    assert size == pytest.approx(50, rel=0.2)
    assert study.summary["overrides"] == pytest.approx(
        {"observations.sizes.weight": size / 500}, rel=1e-5
    )


def test_nothing_to_reweight(line_fit):
    with pytest.raises(ispm.InputError, match="nothing to reweight"):
        ispm.reweight(line_fit)


def test_each_fleet_gets_its_own_weight_even_if_it_goes_by_a_number(tmp_path):
    shares = np.diff(stats.norm.cdf(LENGTHS[1:], 85, 10), prepend=0, append=1)
    random = np.random.default_rng(1)
    counts = [random.multinomial(size, shares, 400) for size in (20, 80)]
    sizes = table(counts, fleet=[0, 1], year=range(1, 401), length=LENGTHS).assign(sample_size=100)
    fleets = {"fleets": {"0": {"selectivity": 1}, "1": {"selectivity": 1}}}
    study = ispm.reweight(ispm.fit(write_spec(tmp_path, SAMPLES, sizes=sizes), overrides=fleets))
    weights = study.fits["reweighted"].observations.groupby("fleet")["weight"].mean()
    assert_allclose(weights, [0.2, 0.8], rtol=0.2)
    assert list(study.tables["weights"]["fleet"][:2]) == ["0", "1"]


def test_animals_where_the_model_has_none_are_counted_apart(tmp_path):
    legal = {"observations.sizes.predicted": "(peak + 0 * year) * (length.lower >= 70)"}
    counts = np.random.default_rng(0).multinomial(40, [0, 0.25, 0.25, 0.25, 0.25], 400)
    counts[:30, 0] = 1
    found = spread_of(ispm.evaluate(samples(tmp_path, counts), overrides=legal))
    assert found["impossible"] == 30
    assert found["sdnr"] == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize("count", [10, 40, 5000])
def test_a_reports_normality_test_is_near_the_exact_one(count):
    random = np.random.default_rng(count)
    for shift in np.linspace(-3, 3, 25) / np.sqrt(count):
        z = random.normal(shift, 1, count)
        assert approximate_normality(z) == pytest.approx(stats.kstest(z, "norm").pvalue, abs=0.003)


def test_a_report_does_not_import_scipy_stats(line, tmp_path):
    ispm.evaluate(line, out=tmp_path / "run")
    script = (
        "import sys, ispm; from ispm.reporting.run import run_page;"
        "run_page(ispm.load(sys.argv[1])); print('scipy.stats' in sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path / "run"], text=True)
    assert printed.strip() == "False"
