"""Growth from individual tags and moult increments."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ispm
from tests.support import observed, write_spec

SPEC = """
format = 1

[axes]
year = { first = 2001, last = 2004 }
sex = ["female", "male"]
length = { first = 40, width = 5, bins = 12, unit = "mm" }

[parameters]
l_inf = { by = ["sex"], start = "110 + 20 * (sex == 'male')", scale = "log" }
k = { start = 0.2, scale = "log" }
sigma = { start = 3, scale = "log" }

[quantities]
recruits = 1000
elapsed = 1
increment = "von_bertalanffy(length.mid, l_inf, k * elapsed)"
increment_sd = "sigma * sqrt(elapsed)"
growth = "growth_matrix(increment, increment_sd, shrink = true)"

[[events]]
name = "deaths"
kind = "mortality"
natural = 0.3

[[events]]
name = "moult"
kind = "growth"

[[events]]
name = "settling"
kind = "recruitment"

[observations.tags]
kind = "increments"
data = "tags.csv"
predicted = "increment"
sd = "increment_sd"
quantities = { elapsed = "data.days / 365" }
measurement_sd = 0.5
"""
COUNT = 2000


@pytest.fixture(scope="module")
def tags():
    """Simulated returns, with the true mean and sd of their increments."""
    random = np.random.default_rng(1)
    tags = pd.DataFrame(
        {
            "year": random.integers(2001, 2005, COUNT),
            "sex": random.choice(["female", "male"], COUNT),
            "length": random.uniform(35, 80, COUNT).round(1),
            "days": random.integers(200, 900, COUNT),
        }
    )
    years = tags["days"] / 365
    l_inf = np.where(tags["sex"] == "male", 130, 110)
    tags["mean"] = (l_inf - tags["length"]) * (1 - np.exp(-0.2 * years))
    tags["spread"] = 3 * np.sqrt(years)
    grown = random.normal(tags["mean"], np.hypot(tags["spread"], 0.5)).clip(0.1)
    return tags.assign(recapture_length=tags["length"] + grown)


@pytest.fixture(scope="module")
def spec(tmp_path_factory, tags):
    return write_spec(tmp_path_factory.mktemp("tags"), SPEC, tags=tags)


def settings(**keys):
    return {f"observations.tags.{key}": value for key, value in keys.items()}


HALF_LOG_2PI = np.log(2 * np.pi) / 2


def normal(x, mean, spread):
    return -stats.norm.logpdf(x, mean, np.hypot(spread, 0.5)) - HALF_LOG_2PI


def robust(x, mean, spread):
    sd = np.hypot(spread, 0.5)
    return -np.log(stats.norm.pdf(x, mean, sd) + 0.01 * stats.norm.pdf(0, 0, sd)) - HALF_LOG_2PI


def lognormal(x, mean, spread):
    sd = np.hypot(spread / 20, 0.5 / mean)
    return -stats.lognorm.logpdf(x, sd, scale=mean) - HALF_LOG_2PI - np.log(x)


def gamma(x, mean, spread):
    variance = spread**2 + 0.25
    return -stats.gamma.logpdf(x, mean**2 / variance, scale=variance / mean)


CASES = {
    normal: {},
    robust: settings(robust=0.01),
    lognormal: settings(distribution="lognormal", sd="increment_sd / 20"),
    gamma: settings(distribution="gamma"),
}


@pytest.mark.parametrize("density", CASES)
def test_each_animal_is_scored_at_its_own_length_and_time(spec, tags, density):
    run = ispm.evaluate(spec, overrides=CASES[density])
    grown = tags["recapture_length"] - tags["length"]
    np.testing.assert_allclose(observed(run, "tags", "observed"), grown, rtol=1e-12)
    np.testing.assert_allclose(observed(run, "tags", "length"), tags["length"])
    np.testing.assert_allclose(observed(run, "tags"), tags["mean"], rtol=1e-12)
    expected = density(grown, tags["mean"], tags["spread"]).sum()
    assert run.summary["components"]["tags"] == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("density", CASES)
def test_residuals_of_simulated_increments_are_standard_normal(spec, tags, density):
    simulation = ispm.simulate(spec, overrides=CASES[density], seed=3)
    drawn = simulation.tables["tags.csv"]
    assert (drawn["length"] == tags["length"]).all()
    assert (drawn["recapture_length"] != tags["recapture_length"]).all()
    z = observed(ispm.evaluate(simulation), "tags", "quantile_residual")
    assert stats.kstest(z, "norm").pvalue > 0.01
    assert z.std() == pytest.approx(1, abs=0.05)
