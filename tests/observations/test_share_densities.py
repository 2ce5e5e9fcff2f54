"""The Dirichlet and the logistic-normal, against SciPy and their definitions."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

import ispm
from ispm.observations.share_densities import LogisticNormal, dirichlet
from tests.support import NO_STOCK, observed, parameter, table, write_spec

SPEC = f"""
format = 1

[axes]
year = {{ first = 1, last = 300 }}
sex = ["female", "male"]
length = {{ first = 10, width = 10, bins = 4 }}

[parameters]
spread = {{ start = 0.5, scale = "log" }}
rho = {{ start = 0.6, scale = "logit" }}

[observations.sizes]
kind = "lengths"
data = "sizes.csv"
predicted = "(length.lower / 10) ^ where(sex == 'female', 1, 2)"
joint = ["sex"]
first_bin = "where(sex == 'female', 20, 10)"
constant = 0
{NO_STOCK}"""

EXPECTED = np.array([3, 3, 4, 1, 4, 9, 16]) / 40
COUNTS = np.random.default_rng(0).integers(1, 20, (300, 8))
POOLED = np.column_stack([COUNTS[:, :2].sum(axis=1), COUNTS[:, 2:]])
SHARES = POOLED / POOLED.sum(axis=1, keepdims=True)
KEY = "observations.sizes"
DIRICHLET = {
    f"{KEY}.distribution": "dirichlet",
    f"{KEY}.theta": "spread",
    "remove": ["parameters.rho"],
}
LOGISTIC = {
    f"{KEY}.distribution": "logistic_normal",
    f"{KEY}.sigma": "spread",
    f"{KEY}.correlation": "rho",
}


def write(folder, counts=COUNTS):
    labels = {"year": range(1, 301), "sex": ["female", "male"], "length": [10, 20, 30, 40]}
    return write_spec(folder, SPEC, sizes=table(counts.reshape(300, 2, 4), **labels))


def covariance_of_log_ratios(sigma=0.5, rho=0.6):
    """Of each bin to the last, as Francis (2014) writes it. The sexes are independent."""
    errors = linalg.block_diag(*(linalg.toeplitz(rho ** np.arange(n)) for n in (3, 4)))
    contrast = np.column_stack([np.eye(6), -np.ones(6)])
    return sigma**2 * contrast @ errors @ contrast.T


def log_ratios(shares):
    return np.log(shares[..., :-1] / shares[..., -1:])


def test_dirichlet(tmp_path):
    densities = [
        stats.dirichlet.logpdf(x, 0.5 * n * EXPECTED)
        for x, n in zip(SHARES, POOLED.sum(axis=1), strict=True)
    ]
    run = ispm.evaluate(write(tmp_path), overrides=DIRICHLET)
    assert run.objective == pytest.approx(-sum(densities), rel=1e-12)


def test_logistic_normal(tmp_path):
    normal = stats.multivariate_normal(log_ratios(EXPECTED), covariance_of_log_ratios())
    expected = np.log(SHARES).sum() - normal.logpdf(log_ratios(SHARES)).sum()
    run = ispm.evaluate(write(tmp_path), overrides=LOGISTIC)
    assert run.objective == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("overrides", [DIRICHLET, LOGISTIC], ids=["dirichlet", "logistic"])
def test_it_simulates_what_it_scores(tmp_path, overrides):
    simulation = ispm.simulate(write(tmp_path), overrides=overrides, seed=1)
    run = ispm.evaluate(simulation)
    z = observed(run, "sizes", "quantile_residual").reshape(300, 7)
    z = z[:, np.isfinite(z).all(axis=0)]
    assert stats.kstest(z.ravel(), "norm").pvalue > 0.01
    assert_allclose(np.cov(z.T), np.eye(6), atol=0.25)  # Three standard errors of a variance.
    assert_allclose(observed(run, "sizes", "residual").reshape(300, 7).std(axis=0), 1, atol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("overrides", [DIRICHLET, LOGISTIC], ids=["dirichlet", "logistic"])
def test_its_parameters_are_recovered(tmp_path, overrides):
    simulation = ispm.simulate(write(tmp_path), overrides=overrides, seed=1)
    fit = ispm.fit(simulation, overrides={"parameters.spread.start": 2})
    for name in fit.parameters["parameter"]:
        truth = {"spread": 0.5, "rho": 0.6}[name]
        assert abs(parameter(fit, name) - truth) < 3 * parameter(fit, name, "se") < 0.15


def test_what_stands_in_for_a_zero(tmp_path):
    counts = COUNTS.copy()
    counts[0, -1] = 0
    spec = write(tmp_path, counts)
    with pytest.raises(ispm.InputError, match=r"row 9.*cannot score a share of 0"):
        ispm.check(spec, overrides=DIRICHLET)
    default = ispm.check(spec, overrides={**DIRICHLET, f"{KEY}.constant": 1e-5})
    assert "zero_shares" in [x.code for x in default.warnings]

    run = ispm.evaluate(spec, overrides={**DIRICHLET, f"{KEY}.constant_observed": 0.01})
    pooled = np.column_stack([POOLED[:, :-1], counts[:, -1]])
    sizes = pooled.sum(axis=1)
    shares = np.where(pooled > 0, pooled / sizes[:, None], 0.01)
    densities = [
        stats.dirichlet.logpdf(x / x.sum(), 0.5 * n * EXPECTED)
        for x, n in zip(shares, sizes, strict=True)
    ]
    assert run.objective == pytest.approx(-sum(densities), rel=1e-12)


def information_of(density):
    """The information about the logs of the expected numbers, from its coordinates and weights."""

    @jax.jit
    def information(logs):
        def pairs(x):
            return density(jax.nn.softmax(x)[None]).information

        slopes = jax.jacfwd(lambda x: [m[0] for m, _ in pairs(x)])(logs)
        return sum((x.T * w) @ x for x, (_, w) in zip(slopes, pairs(logs), strict=True))

    return information(np.log(EXPECTED))


def test_expected_information():
    fitted = np.ones((1, 7), bool)
    rho = 0.6 * np.array([[0, 1, 1, 0, 1, 1, 1]])
    contrast = np.column_stack([np.eye(6), -np.ones(6)])
    assert_allclose(
        information_of(
            lambda p: LogisticNormal(p, np.full((1, 1), 0.5), rho, fitted).density(SHARES[:1])
        ),
        contrast.T @ np.linalg.inv(covariance_of_log_ratios()) @ contrast,
    )
    slopes = 30 * (np.diag(EXPECTED) - np.outer(EXPECTED, EXPECTED))
    assert_allclose(
        information_of(lambda p: dirichlet(SHARES[:1], p, np.full((1, 1), 30.0), fitted)),
        slopes @ np.diag(special.polygamma(1, 30 * EXPECTED)) @ slopes,
    )


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({f"{KEY}.distribution": "logistic_normal"}, "sigma.*missing"),
        ({**DIRICHLET, f"{KEY}.sigma": 1}, "sigma.*no effect"),
        ({**LOGISTIC, f"{KEY}.sample_size": 10}, "sample_size.*no effect"),
        ({**LOGISTIC, f"{KEY}.correlation": "rho + 1"}, "below 1"),
    ],
)
def test_keys_that_do_not_suit_the_distribution(tmp_path, overrides, message):
    with pytest.raises(ispm.InputError, match=message):
        ispm.check(write(tmp_path), overrides=overrides)
