"""Leave-one-out comparison against closed forms, and the draws that go to ArviZ."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ispm
from ispm.diagnostics.mcmc.chains import THINNING
from ispm.diagnostics.mcmc.draws import labelled
from ispm.fields.graph import Evaluator
from ispm.observations.normalising import log_constants
from ispm.runs.convergence import run_once
from ispm.runs.runtime import choose_devices
from ispm.runs.study import identity
from ispm.spec.build import build_model
from ispm.spec.document.document import load_document
from tests import support
from tests.support import LINE_SD, LINE_X, LINE_Y, command, least_squares

SD_FACTORS = {"tight": 1, "loose": 4}


@pytest.fixture(scope="module")
def fits(tmp_path_factory):
    """The line's fits under two sds."""
    spec = support.write_line(tmp_path_factory.mktemp("line"))
    return {
        name: ispm.fit(spec, overrides={"observations.points.sd": f"{factor} * data.sd"})
        for name, factor in SD_FACTORS.items()
    }


@pytest.fixture
def posteriors(fits):
    return [exact_posterior(fits[name], factor * LINE_SD) for name, factor in SD_FACTORS.items()]


def exact_posterior(fit, sd):
    """A study like that of `mcmc`, with independent draws from the closed form."""
    values = np.random.default_rng(0).multivariate_normal(*least_squares(sd=sd), (2, 1000))
    mean = values[..., :1] + values[..., 1:] * LINE_X
    arrays = {
        "parameters": values,
        "outputs": np.zeros((2, 1000, len(fit.series))),
        "log_likelihood points": -(((LINE_Y - mean) / sd) ** 2) / 2,
        "posterior_predictive points": mean[:, ::THINNING],
    }
    return ispm.Study(
        {"command": "mcmc", "base": identity(fit), "failures": []},
        {"parameters": pd.DataFrame({"ess_bulk": [2000.0]})},
        draws=labelled(build_model(fit.document), arrays, [1, 2]),
    )


def exact_elpd(factor):
    """Each point's log predictive density under the regression on the others."""
    found = []
    for k, (x, y, sd) in enumerate(zip(LINE_X, LINE_Y, factor * LINE_SD, strict=True)):
        line, covariance = least_squares(
            *(np.delete(a, k) for a in (LINE_X, LINE_Y, factor * LINE_SD))
        )
        at = np.array([1, x])
        found.append(stats.norm(line @ at, np.sqrt(sd**2 + at @ covariance @ at)).logpdf(y))
    return np.array(found)


def assert_exact(study):
    exact = {name: exact_elpd(factor) for name, factor in SD_FACTORS.items()}
    for name, rows in study.tables["loo_pointwise"].groupby("run"):
        assert list(rows["row"]) == list(range(2, 14))
        assert_allclose(rows["elpd"], exact[name], atol=0.15)
    best, other = study.tables["loo"].to_dict("records")
    gaps = exact["loose"] - exact["tight"]
    assert (best["run"], best["elpd_diff"], best["n"]) == ("tight", 0, 12)
    assert_allclose(
        [other["elpd_diff"], other["se_diff"]], [gaps.sum(), np.sqrt(12) * gaps.std()], atol=0.3
    )
    assert "That of loose is lower by" in study.summary["findings"][1]


def test_the_elpd_is_that_of_refitting_without_each_point(fits, posteriors):
    assert_exact(ispm.compare(fits, mcmc=posteriors))


@pytest.mark.slow
def test_the_command_cross_validates_saved_chains(fits, tmp_path):
    for name, fit in fits.items():
        ispm.mcmc(ispm.fit(fit, out=tmp_path / name), draws=500, out=tmp_path / name / "mcmc")
    out = tmp_path / "both"
    ran = command("compare", tmp_path / "loose", tmp_path / "tight", "--loo", "--out", out)
    assert ran.exit_code == 0, ran.output
    assert_exact(ispm.load(out))
    assert "elpd_diff" in (out / "report.html").read_text(encoding="utf-8")


def test_a_point_that_rules_the_posterior_is_warned_of(fits, posteriors):
    tight, loose = posteriors
    # Importance ratios with a Pareto tail of shape 2; one value; and a tail of one value.
    terms = loose.draws["log_likelihood"]["points"].values
    terms[..., 0] = -2 * np.random.default_rng(0).exponential(size=terms.shape[:2])
    terms[..., 1] = -1.0
    terms[..., 2] = np.where(np.arange(terms.shape[1]) % 2, -1.0, -2.0)
    study = ispm.compare(fits, mcmc=[tight, loose])
    rows = study.tables["loo_pointwise"].query("run == 'loose'")
    assert list(rows["high_pareto_k"][:3]) == [True, False, True]
    assert rows["pareto_k"].iloc[0] == pytest.approx(2, abs=0.6)
    assert np.isfinite(rows["elpd"]).all()
    assert ("high_pareto_k", "loose") in [(x.code, x.place) for x in study.summary["warnings"]]
    assert "unreliable" in study.summary["findings"][1]


@pytest.mark.parametrize(
    ("column", "said"),
    [("observed", "'observed' is 9"), ("weight", "'weight' is 9"), ("year", "'year' is 9")],
)
def test_other_data_are_refused(fits, posteriors, column, said):
    first, second = fits.values()
    second = replace(second, observations=second.observations.copy())
    second.observations.loc[3, column] = 9
    with pytest.raises(ispm.InputError, match=f"observation 'points': in row 5, {said}"):
        ispm.compare(first, second, mcmc=posteriors)


def test_what_cannot_be_cross_validated_is_refused(fits, posteriors):
    tight, loose = posteriors
    other = loose.draws.copy(deep=True)
    other["log_likelihood_constants"]["points"].attrs["measure"] = "a density of square roots"
    earlier = loose.draws.drop_nodes("log_likelihood_constants")
    for given, said in (
        ([loose, tight], "not the result of 'mcmc' on this fit"),
        ([tight], "one for each of the 2 fits"),
        ([tight, replace(loose, draws=other)], "is a density of square roots, but in tight"),
        ([tight, replace(loose, draws=earlier)], "run mcmc again"),
    ):
        with pytest.raises(ispm.InputError, match=said):
            ispm.compare(fits, mcmc=given)
    with pytest.raises(ispm.InputError, match="needs its posterior"):
        ispm.compare(fits, loo=True)
    with pytest.raises(ispm.InputError, match="A study is not a fit"):
        ispm.compare(tight, loose)


def test_arviz_is_given_whole_log_densities(posteriors):
    data = posteriors[1].to_arviz()
    import arviz  # Only now, since `to_arviz` has silenced its first import.

    a, b = (data.posterior[name].values[..., None] for name in "ab")
    expected = stats.norm(a + b * LINE_X, 4 * LINE_SD).logpdf(LINE_Y)
    assert_allclose(data.log_likelihood["points"], expected)
    means = arviz.summary(data, var_names=["a", "b"])["mean"].astype(float)
    assert_allclose(means, [a.mean(), b.mean()], atol=0.01)


def test_a_released_posterior_goes_to_arviz():
    saved = support.ROOT / "tests/release/0.1.0/saved"
    study = ispm.load(saved / "mcmc")
    means = study.tables["parameters"].groupby("parameter")["mean"].mean()
    posterior = study.to_arviz().posterior
    assert_allclose([float(posterior[name].mean()) for name in means.index], means)
    sensitivity = ispm.load(saved / "sensitivity")
    assert sensitivity.fits["high_M"].converged
    with pytest.raises(ispm.InputError, match="has no draws"):
        sensitivity.to_arviz()


def test_the_constants_complete_each_log_density(small):
    counts = np.random.default_rng(0).integers(0, 9, (6, 2, 5))
    labels = {"year": support.YEARS, "area": support.AREAS, "length": support.LENGTHS}
    support.write_tables(small, sizes=support.table(counts, **labels))
    index = {"kind": "index", "data": "cpue.csv", "catchability": 1e-5}
    sizes = {"kind": "lengths", "data": "sizes.csv", "constant": 0}
    observations = {
        "cpue": {"weight": 0.5},
        "sizes": {"constant": 0},
        "t": {**index, "distribution": "normal", "sd": "M", "student_t": 4},
        "spread": {**sizes, "distribution": "dirichlet_multinomial", "theta": 2},
        "unknown": {**sizes, "weight": "M"},
    }
    overrides = [(f"observations.{name}", keys) for name, keys in observations.items()]
    model = build_model(load_document(small / "model.toml", None, overrides))
    settings = model.arguments.parameters
    run = run_once(model, settings.working(settings.start), model.calls(choose_devices("cpu")))
    cpue, shares, t, spread = (np.asarray(x["predicted"]) for x in run.details[:4])
    counts = counts.reshape(12, 5)
    n = counts.sum(axis=1)
    expected = [
        0.5 * stats.lognorm(run.details[0]["sd"], scale=cpue).logpdf(1.5),
        stats.multinomial.logpmf(counts, n, shares),
        stats.t(4, t, 0.3).logpdf(1.5),
        stats.dirichlet_multinomial.logpmf(counts, 2 * n[:, None] * spread, n),
    ]
    value = Evaluator.of(model.inputs.arrays)
    *found, unknown = (log_constants(term, value, 12) for term in model.structure.terms[:5])
    for constants, details, density in zip(found, run.details, expected, strict=False):
        assert_allclose(constants.values - details["term"], density)
    assert found[0].measure == found[2].measure != found[1].measure == found[3].measure
    assert unknown is None
