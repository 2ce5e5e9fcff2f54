"""The sampler's density, and a posterior that is known in closed form."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit

import ispm
from ispm.diagnostics.mcmc.checks import drifting
from ispm.diagnostics.mcmc.posterior import mcmc
from ispm.diagnostics.mcmc.rounds import Settings
from ispm.inference.unbounded import Box
from ispm.observations.density import Space, log_density
from ispm.runs.parallel.batch import Batch
from ispm.runs.runtime import choose_devices
from ispm.runs.study import split_warnings
from ispm.spec.build import build_model
from ispm.spec.document.bundled import find_spec
from ispm.spec.document.document import load_document
from tests import support
from tests.inference.maps import curved_map
from tests.support import LINE_SD, LINE_X, LINE_Y, least_squares

# The slope sits on its bound. The others have only their priors, on every scale.
KNOWN = {
    "parameters.b": {"start": 0.1, "bounds": [-np.inf, 0.25]},
    "parameters.c": {"prior": {"lognormal": [2, 0.5]}, "bounds": [0, np.inf]},
    "parameters.d": {"prior": {"normal": [1, 0.6]}, "scale": "log"},
    "parameters.e": {"prior": {"normal": [0.7, 0.3]}, "scale": "logit"},
    "parameters.f": {"prior": {"lognormal": [1, 0.5]}, "scale": "log", "bounds": [0.8, 3]},
    "parameters.g": {"start": 3, "fixed": True},
    "outputs.others": "c + d + e + f + g",
}


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    return ispm.fit(support.write_line(tmp_path_factory.mktemp("line")), overrides=KNOWN)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("mcmc") / "out"


@pytest.fixture(scope="module")
def study(fit, folder):
    return ispm.mcmc(fit, chains=2, draws=1500, acceptance=0.95, out=folder)


def test_the_density_is_minus_the_objective_plus_the_documented_jacobian(line):
    model = build_model(load_document(find_spec(line), None, KNOWN.items()))
    problem = model.problem(model.calls(choose_devices("cpu")))
    random = np.random.default_rng(0)
    space = Space(Box.of(problem), curved_map(6, random))
    density = jax.jit(log_density, static_argnums=0)
    for w in random.normal(size=(5, 6)):
        (y, of_map), width = space.transport.forward(w), np.log(3 / 0.8)
        x = np.array(
            [
                y[0],
                0.25 - np.exp(y[1]),
                np.exp(y[2]),
                y[3],
                y[4],
                np.log(0.8) + width * expit(y[5]),
                3,
            ]
        )
        # d/dy of a, b, ln c, d, e and ln f: the scales of their priors.
        slopes = [
            1,
            np.exp(y[1]),
            1,
            np.exp(y[3]),
            expit(y[4]) * expit(-y[4]),
            width * expit(y[5]) * expit(-y[5]),
        ]
        expected = np.log(slopes).sum() - problem.value_and_gradient(x)[0]
        found = density(model.structure, (model.arguments, space), w)
        assert found == pytest.approx(expected + of_map, abs=1e-9)


def test_the_known_posterior_is_recovered(fit, study):
    (_, b), covariance = least_squares()
    se, posterior = np.sqrt(covariance[1, 1]), study.draws["posterior"]
    known = {
        "b": (posterior["b"], stats.truncnorm(-np.inf, (0.25 - b) / se, b, se)),
        "c": (posterior["c"], stats.lognorm(0.5, scale=2)),
        "d": (posterior["d"], stats.truncnorm(-1 / 0.6, np.inf, 1, 0.6)),
        "e": (posterior["e"], stats.truncnorm(-0.7 / 0.3, 1, 0.7, 0.3)),
        "f": (np.log(posterior["f"]), stats.truncnorm(np.log(0.8) / 0.5, np.log(3) / 0.5, 0, 0.5)),
    }
    assert fit.summary["on_bound"] == ["b"]
    assert study.converged
    assert "have mixed" in study.summary["findings"][0]
    for name, (draws, truth) in known.items():
        # Three standard errors of a distribution function, from a thousand independent draws.
        assert stats.kstest(draws.values.ravel(), truth.cdf).statistic < 0.05, name
    assert_allclose(posterior["trend"].sel(year=2006), posterior["a"] + 5 * posterior["b"])


def test_pointwise_likelihoods_and_predictions(study):
    posterior = study.draws["posterior"]
    mean = posterior["a"].values[..., None] + posterior["b"].values[..., None] * LINE_X
    assert_allclose(
        study.draws["log_likelihood"]["points"], -(((LINE_Y - mean) / LINE_SD) ** 2) / 2, atol=1e-12
    )
    z = (study.draws["posterior_predictive"]["points"].values - mean[:, ::10]) / LINE_SD
    assert stats.kstest(z.ravel(), "norm").pvalue > 0.01
    assert_array_equal(study.draws["observed_data"]["points"], LINE_Y)


def test_arviz_reads_the_file_and_agrees(study, folder):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz

        saved = arviz.from_netcdf(folder / "posterior.nc")
        names, ours = list("abcdef"), study.tables["parameters"]
        for column, found in (("r_hat", arviz.rhat(saved)), ("ess_bulk", arviz.ess(saved))):
            assert_allclose(
                ours[column],
                [float(found[name]) for name in names],
                rtol=0.002 if column == "r_hat" else 0.03,
            )
        assert np.isfinite(arviz.loo(saved).se)


def test_short_chains_are_refused_and_go_on_to_the_same_draws(fit, study, tmp_path):
    options = {"chains": 2, "acceptance": 0.95, "out": tmp_path / "out"}
    short = ispm.mcmc(fit, draws=50, **options)
    assert "Do not use these draws" in short.summary["findings"][0]
    assert "Give more `draws`" in short.summary["failures"][-1]
    longer = ispm.mcmc(fit, draws=70, **options)
    assert list(longer.tables["runs"]["resumed"]) == [True] * 11 + [False] * 2
    whole = study.draws["posterior"].to_dataset()
    xr.testing.assert_equal(longer.draws["posterior"].to_dataset(), whole.isel(draw=slice(70)))


def test_chains_go_on_until_they_pass_or_the_budget_is_spent(fit, study):
    options = {"chains": 2, "draws": 25, "acceptance": 0.95}
    spent = ispm.mcmc(fit, max_draws=60, **options)
    assert (spent.summary["draws"], spent.converged) == (60, False)
    assert "With a larger `max_draws` they go on" in spent.summary["findings"][-1]
    whole = study.draws["posterior"].to_dataset()
    xr.testing.assert_equal(spent.draws["posterior"].to_dataset(), whole.isel(draw=slice(60)))
    assert spent.summary["gradients"]["draws"] == spent.draws["sample_stats"]["n_steps"].sum()
    passed = ispm.mcmc(fit, max_draws=5000, **options)
    assert passed.converged
    assert 60 < passed.summary["draws"] < 1500


def test_only_what_is_not_given_is_left_to_the_sampler(line, tmp_path, monkeypatch):
    def asked(*words):
        seen = []

        def note(base, batch, settings):
            seen.append((settings.draws, settings.max_draws, settings.acceptances))
            raise ispm.InputError("That is all.")

        monkeypatch.setattr("ispm.diagnostics.mcmc.posterior.mcmc", note)
        ran = support.command("mcmc", tmp_path / "fit", *words)
        return seen[0] if seen else ran.output

    ispm.fit(line, out=tmp_path / "fit")
    assert asked() == (1000, 5000, [0.8, 0.95, 0.99])
    assert asked("--draws", 1000, "--acceptance", 0.8) == (1000, 1000, [0.8])
    assert asked("--max-draws", 400)[:2] == (400, 400)
    assert "500 or more" in asked("--draws", 500, "--max-draws", 400)


def test_chains_that_diverge_start_again_with_shorter_steps(fit, study):
    with Batch(lambda _: None) as batch:
        found = mcmc(fit, batch, Settings(2, 200, 50, 50, [0.02, 0.95], 1))
    assert found.summary["acceptance"] == 0.95
    assert "run again at 0.95" in found.summary["findings"][-1]
    assert_array_equal(found.draws["posterior"]["b"], study.draws["posterior"]["b"][:, :50])


def test_the_saved_density_is_that_of_the_unbounded_scale(fit, study):
    draws = study.draws["posterior"].to_dataset().sel(chain=1)
    a, b, c, d, e, f = (draws[name].values for name in "abcdef")
    share = np.log(f / 0.8) / np.log(3 / 0.8)
    expected = (
        stats.norm.logpdf(LINE_Y, a[:, None] + b[:, None] * LINE_X, LINE_SD).sum(axis=1)
        + stats.norm.logpdf(np.log(c), np.log(2), 0.5)
        + stats.norm.logpdf(d, 1, 0.6)
        + stats.norm.logpdf(e, 0.7, 0.3)
        + stats.norm.logpdf(np.log(f), 0, 0.5)
        + np.log((0.25 - b) * d * e * (1 - e) * share * (1 - share))
    )
    assert np.ptp(study.draws["sample_stats"]["lp"].sel(chain=1).values - expected) < 1e-8


def test_each_effective_sample_size_is_labelled(study):
    rows = pd.concat([study.tables["parameters"], study.tables["series"]])
    bulk, tail = rows[["ess_bulk", "ess_tail"]].min()
    assert f"{bulk:.0f} in the bulk and {tail:.0f} in the tails" in study.summary["findings"][0]
    assert (study.summary["min_ess"], study.summary["min_ess_tail"]) == (bulk, tail)


def test_a_chain_that_drifts_off_is_told_from_one_that_is_short(line):
    """As b falls to 0, the objective rises by only 1.5: its integral over ln b is infinite."""
    weak = {"parameters.b.scale": "log", "observations.points.weight": 0.05}
    study = ispm.mcmc(ispm.fit(line, overrides=weak), chains=1, warmup=30, draws=30)
    warning = split_warnings(study.summary)[1][0]
    assert warning.code == "improper_posterior"
    assert "improper in b:" in warning
    assert study.summary["failures"][0].code == "chains_drifted"
    assert "low_ess" not in [x.code for x in study.summary["failures"]]


def test_only_an_open_side_with_no_prior_can_drift(line):
    model = build_model(load_document(find_spec(line), None, KNOWN.items()))
    rising, falling = (
        list(drifting(model.arguments.parameters, np.full((1, 1, 6), x))) for x in (30.0, -30.0)
    )
    assert rising == [True, True, False, False, False, False]
    assert falling == [True, False, False, False, False, False], "b has then neared its bound"


@pytest.mark.slow
def test_chains_on_a_cluster_are_the_same(fit, study):
    apart = ispm.mcmc(fit, chains=2, draws=20, acceptance=0.95, workers=2)
    assert_array_equal(apart.draws["posterior"]["a"], study.draws["posterior"]["a"][:, :20])


@pytest.mark.slow
def test_a_stock_with_length_samples(small_fit):
    study = ispm.mcmc(small_fit, chains=2, warmup=100, draws=150)
    rows, draws = study.tables["series"], study.draws
    assert_allclose(rows["sd"], rows["se"], rtol=0.25)
    assert draws["posterior"]["R"].dims == ("chain", "draw", "R_area")
    assert draws["posterior_predictive"]["sizes"].shape == (2, 15, 12, 5)
    expected = -small_fit.summary["components"]["sizes"]
    assert expected - 10 < draws["log_likelihood"]["sizes"].sum("sizes_row").mean() < expected
