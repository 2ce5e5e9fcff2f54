"""Laplace's approximation against exact marginal likelihoods and quadrature, on simulated data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import ispm
from tests.support import NO_STOCK, differences, output, parameter, table, write_spec

YEARS, SD = 15, 0.4
SPEC = f"""
format = 1
axes.year = {{ first = 1, last = {YEARS} }}
axes.area = ["north", "south"]
axes.length = {{ edges = [60, 70] }}
outputs.level = "level"
quantities.level = "a + u"

[observations.points]
kind = "index"
data = "points.csv"
predicted = "level"
distribution = "normal"
catchability = 1
sd = {SD}

[parameters]
a = {{ start = 1 }}
sigma = {{ start = 1, scale = "log" }}
u = {{ by = ["year"], random = true, prior = {{ normal = [0, "sigma"] }} }}
{NO_STOCK}"""
_RANDOM = np.random.default_rng(4)
Y = np.exp(1.2 + 0.3 * _RANDOM.normal(size=(YEARS, 1))) + SD * _RANDOM.normal(size=(YEARS, 2))
AS_PENALTY = {
    "remove": ["parameters.u.prior"],
    "parameters.u.start": 0,
    "penalties.spread": {"value": "u", "sd": "sigma"},
}
FIXED_POINT = {"fit.random": "fixed_point"}
LBFGSB = {"fit.optimizer": "lbfgsb"}
CONSTANTS = Y.size * np.log(SD * np.sqrt(2 * np.pi))


@pytest.fixture
def spec(tmp_path):
    return write_spec(
        tmp_path, SPEC, points=table(Y, year=range(1, YEARS + 1), area=["north", "south"])
    )


def best(marginal, start):
    """The estimates of a and sigma, the objective, and the standard errors."""
    x = optimize.minimize(
        marginal, start, method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-12}
    ).x
    hessian = differences(lambda v: differences(marginal, v, 2e-3), x, 2e-3)
    return x, marginal(x) - CONSTANTS, np.linalg.inv(hessian)


def linear(x):
    return -stats.multivariate_normal([x[0]] * 2, x[1] ** 2 + SD**2 * np.eye(2)).logpdf(Y).sum()


@pytest.mark.parametrize(
    "overrides", [{}, AS_PENALTY, FIXED_POINT, LBFGSB, {**FIXED_POINT, **LBFGSB}]
)
def test_a_linear_model_has_its_exact_marginal_likelihood(spec, overrides):
    fit, (x, objective, covariance) = ispm.fit(spec, overrides=overrides), best(linear, [3, 1])
    assert fit.converged
    assert fit.objective == pytest.approx(objective, abs=1e-6)
    assert_allclose(fit.parameters["estimate"][:2], x, rtol=2e-4)
    assert_allclose(fit.parameters["se"][:2], np.sqrt(np.diag(covariance)), rtol=1e-3)

    def level(v):
        share = v[1] ** 2 / (v[1] ** 2 + SD**2 / 2)
        return v[0] + share * (Y.mean(axis=1) - v[0])

    slopes = differences(level, x) * [[1], ["fit.random" not in overrides]]
    variance = 1 / (1 / x[1] ** 2 + 2 / SD**2) + np.diag(slopes.T @ covariance @ slopes)
    assert_allclose(output(fit, "level"), level(x), rtol=1e-4)
    assert_allclose(output(fit, "level", "se"), np.sqrt(variance), rtol=1e-3)


def joint(u, y, x):
    return -stats.norm.logpdf(y, np.exp(x[0] + u), SD).sum() - stats.norm.logpdf(u, 0, x[1])


def by_laplace(x):
    u = np.log(Y.mean(axis=1)) - x[0]
    for _ in range(30):
        m = np.exp(x[0] + u)
        curvature = (4 * m**2 - Y.sum(axis=1) * m) / SD**2 + x[1] ** -2
        u = u - ((2 * m**2 - Y.sum(axis=1) * m) / SD**2 + u / x[1] ** 2) / curvature
    peak = sum(joint(*pair, x) for pair in zip(u, Y, strict=True))
    return peak + np.log(curvature / (2 * np.pi)).sum() / 2


def by_quadrature(x):
    u = np.linspace(-2, 2, 801)
    likelihood = stats.norm.pdf(Y[..., None], np.exp(x[0] + u), SD).prod(axis=1)
    return -np.log(integrate.simpson(likelihood * stats.norm.pdf(u, 0, x[1]), x=u)).sum()


def test_a_nonlinear_model_against_laplace_by_hand_and_against_quadrature(spec):
    curved = {"quantities.level": "exp(a + u)"}
    fit, (x, objective, covariance) = ispm.fit(spec, overrides=curved), best(by_laplace, [1.2, 0.3])
    assert fit.converged
    assert fit.objective == pytest.approx(objective, abs=1e-5)
    assert_allclose(fit.parameters["estimate"][:2], x, rtol=1e-5)
    errors = np.sqrt(np.diag(covariance))
    assert_allclose(fit.parameters["se"][:2], errors, rtol=1e-3)
    exact = best(by_quadrature, x)[0]
    assert (np.abs(x - exact) < 0.02 * errors).all()
    by_turns = ispm.fit(spec, overrides={**curved, "fit.random": "fixed_point"})
    assert (np.abs(by_turns.parameters["estimate"][:2] - exact) < 0.2 * errors).all()


def test_mcmc_samples_the_sd_with_its_effects(spec):
    draws = (
        ispm.mcmc(ispm.fit(spec), chains=2, draws=500).draws["posterior"]["sigma"].values.ravel()
    )
    sigma = np.geomspace(0.3, 4, 2000)  # Flat in its logarithm, with a integrated out.
    variance = sigma**2 + SD**2 / 2
    density = variance ** (-(YEARS - 1) / 2) * np.exp(
        -YEARS * Y.mean(axis=1).var() / (2 * variance)
    )
    assert (
        stats.kstest(
            draws, lambda x: np.interp(x, sigma, density.cumsum() / density.sum())
        ).statistic
        < 0.07
    )


@pytest.mark.parametrize("method", ["laplace", "fixed_point"])
def test_an_sd_that_the_data_put_at_zero_rests_on_its_bound(spec, method):
    overrides = {"observations.points.sd": 5, "parameters.sigma.bounds": [0.1, 10]}
    fit = ispm.fit(
        spec, overrides={**overrides, **({"fit.random": method} if method != "laplace" else {})}
    )
    assert fit.converged
    assert fit.summary["on_bound"] == ["sigma"]
    assert parameter(fit, "a") == pytest.approx(Y.mean())


def test_with_no_bound_the_fixed_point_says_that_it_vanishes(spec):
    fit = ispm.fit(spec, overrides={"observations.points.sd": 5, "fit.random": "fixed_point"})
    assert "sigma tends to zero" in fit.summary["failures"][0]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"parameters.u.random": False}, "would shrink to zero"),
        ({"parameters.sigma.scale": "linear"}, "scale = 'log'"),
        ({"parameters.u.bounds": [-5, 5]}, "no bounds"),
        ({**AS_PENALTY, "fit.random": "fixed_point"}, "needs a prior whose sd is a parameter"),
        ({"fit.random": "fixed_point", "observations.points.sd": "sigma"}, "a formula reads it"),
        ({**FIXED_POINT, "fit.bias_correct": True}, "fitted by Laplace"),
        ({"parameters.sigma.by": ["area"]}, "varies by area"),
    ],
)
def test_refusals(spec, overrides, message):
    with pytest.raises(ispm.InputError, match=message):
        ispm.check(spec, overrides=overrides)


def test_effects_that_are_fixed_do_not_shrink_the_sd(spec):
    def marginal(x):
        later = stats.multivariate_normal([x[0]] * 2, x[1] ** 2 + SD**2 * np.eye(2)).logpdf(Y[5:])
        return -later.sum() - stats.norm.logpdf(Y[:5], x[0], SD).sum()

    fit = ispm.fit(spec, overrides={"parameters.u.fixed": "year <= 5"})
    assert_allclose(fit.parameters["estimate"][:2], best(marginal, [3, 1])[0], rtol=1e-5)


def test_the_sd_can_be_profiled_but_not_an_effect(spec):
    fit = ispm.fit(spec)
    rows = ispm.profile(fit, "sigma", values=[0.7]).tables["profile"]
    found = rows.query("component == 'objective' and run == 'point_1'")["value"]
    assert_allclose(found, linear([Y.mean(), 0.7]) - CONSTANTS, atol=1e-6)
    with pytest.raises(ispm.InputError, match="random effect"):
        ispm.profile(fit, "u[3]")
    with pytest.raises(ispm.InputError, match="fixed-point"):
        ispm.profile(ispm.fit(spec, overrides=FIXED_POINT), "level")


def test_the_profile_of_an_output_is_the_marginal_likelihood_times_its_predictive_density(spec):
    def held(x, level):
        variance = 1 / (1 / x[1] ** 2 + 2 / SD**2)
        mean = x[0] + variance * (Y[-1] - x[0]).sum() / SD**2
        return linear(x) + (level - mean) ** 2 / variance / 2

    levels = Y[-1].mean() + np.array([-1.0, 0.7])
    rows = ispm.profile(ispm.fit(spec), "level", values=levels).tables["profile"]
    found = rows.query("component == 'objective' and run != 'base'")["value"]
    expected = [best(lambda x, level=level: held(x, level), [3, 1])[1] for level in levels]
    assert_allclose(found, expected, atol=1e-4)


def test_bias_corrected_outputs_against_their_means_by_quadrature(spec, tmp_path):
    overrides = {"quantities.level": "exp(a + u)", "fit.bias_correct": True}
    fit = ispm.fit(spec, overrides=overrides, out=tmp_path / "fit")
    a, sigma = fit.parameters["estimate"][:2]
    u = np.linspace(-2, 2, 801)
    likelihood = stats.norm.pdf(Y[..., None], np.exp(a + u), SD).prod(axis=1)
    density = likelihood * stats.norm.pdf(u, 0, sigma)
    exact = density @ np.exp(a + u) / density.sum(axis=1)
    corrected = output(ispm.load(tmp_path / "fit"), "level", "bias_corrected")
    assert np.abs(corrected - exact).max() < 0.1 * np.abs(output(fit, "level") - exact).max()
    assert "bias-corrected value" in (tmp_path / "fit" / "report.html").read_text("utf-8")
    compared = ispm.profile(fit, "a", values=[1.2]).tables["series"]
    assert list(compared).index("bias_corrected") > list(compared).index("estimate")  # No label.


def test_a_model_with_nothing_but_random_effects(spec):
    fit = ispm.fit(spec, overrides={"parameters.a.fixed": True, "parameters.sigma.fixed": True})
    assert fit.converged
    assert fit.objective == pytest.approx(linear([1, 1]) - CONSTANTS, abs=1e-6)


def test_with_no_bound_laplace_says_that_the_sd_is_not_determined(spec):
    fit = ispm.fit(spec, overrides={"observations.points.sd": 5})
    collapse, undetermined = fit.summary["failures"]
    assert "the sd sigma has collapsed" in collapse
    assert "do not determine sigma" in undetermined
