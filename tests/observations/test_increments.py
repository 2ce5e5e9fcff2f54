"""Growth from individual tags and moult increments."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ispm
from ispm.library import schnute
from ispm.reporting.data_fits import data_sections
from ispm.spec.build import build_model
from ispm.spec.document.document import load_document
from tests.support import differences, observed, parameter, write_spec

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


@pytest.fixture(scope="module")
def spoilt_fit(tmp_path_factory, tags):
    """A robust fit, from the wrong starts, to returns of which one in fifty is a slip."""
    slips = tags.assign(recapture_length=tags["recapture_length"] + 60 * (tags.index % 50 == 0))
    folder = write_spec(tmp_path_factory.mktemp("spoilt"), SPEC, tags=slips)
    starts = {"parameters.k.start": 0.3, "parameters.sigma.start": 10}
    return ispm.fit(folder, overrides=CASES[robust] | starts, out=folder / "fit"), folder / "fit"


def test_a_robust_fit_recovers_growth_despite_outliers(spoilt_fit):
    fit, _ = spoilt_fit
    assert fit.converged
    assert not fit.summary["warnings"]
    for name, truth in {"l_inf": [110, 130], "k": 0.2}.items():
        assert (abs(parameter(fit, name) - truth) < 3 * parameter(fit, name, "se")).all()
    assert parameter(fit, "sigma") == pytest.approx(3, rel=0.1)


def test_the_report_shows_mean_increments_by_length(spoilt_fit, tags):
    fit, folder = spoilt_fit
    assert "2,000 animals." in (folder / "report.html").read_text(encoding="utf-8")
    means = data_sections(fit.observations, {}, {}, ["tags"])[0].charts[0]
    panel = next(x for x in means.panels if x.title == "male")
    males = tags[tags["sex"] == "male"]
    assert (np.diff(panel.traces[0].x) > 0).all()
    assert panel.traces[0].y.mean() == pytest.approx(males["mean"].mean(), rel=0.02)


def test_a_fit_that_takes_every_row_for_an_outlier_fails(spec):
    starts = {"parameters.k.start": 2, "parameters.sigma.start": 0.01}
    fit = ispm.fit(spec, overrides=CASES[robust] | starts)
    assert "sigma_collapse" in [failure.code for failure in fit.summary["failures"]]


def test_a_field_by_length_is_read_at_the_bin_and_a_peel_drops_later_years(spec, tags):
    changes = settings(predicted="length.lower * elapsed") | {"axes.year.through": 2003}
    run = ispm.evaluate(spec, overrides=changes)
    kept = tags[tags["year"] <= 2003]
    lower = (kept["length"] // 5 * 5).clip(40, 95)
    np.testing.assert_allclose(observed(run, "tags"), lower * kept["days"] / 365)


def test_a_time_at_liberty_that_is_not_read_draws_a_warning(spec):
    changes = [("observations.tags.quantities.elapsed", 1)]
    model = build_model(load_document(spec / "model.toml", None, changes))
    assert any("time at liberty" in warning for warning in model.warnings)


@pytest.mark.parametrize(
    ("table", "keys", "message"),
    [
        ("length,days,gain\n50,9,1", {}, "needs a column 'increment' or 'recapture_length'"),
        ("length,days,increment,recapture_length\n50,9,1,51", {}, "it has both"),
        ("length,days,increment\n50,9,1\n-99,9,1", {}, "row 3, column 'length'"),
        ("length,days,increment\n50,9,1\n50,9,", {}, "row 3, column 'increment'"),
        ("length,days,increment\n50,9,0", {"distribution": "gamma"}, "a gamma is above 0"),
        ("length,days,increment\n50,9,1", {"distribution": "gamma", "robust": 0.01}, "the gamma"),
        ("length,days,increment\n50,9,1", {}, "it varies by sex, but the data do not"),
        ("sex,length,days,increment\nmale,50,-9,1", {}, "row 2"),
        ("sex,length,days,increment\nmale,50,9,1", {"robust": "k"}, "cannot be estimated"),
        ("sex,length,days,increment\nmale,50,9,1", {"quantities.elapse": 1}, "not defined"),
        ("sex,length,days,increment\nmale,50,9,1", {"quantities.recruits": 1}, "do not read it"),
    ],
)
def test_refusals(tmp_path, table, keys, message):
    with pytest.raises(ispm.InputError, match=message):
        ispm.check(write_spec(tmp_path, SPEC, tags=table), overrides=settings(**keys))


def plain_schnute(length, first, second, shape, time):
    rho = ((80 + second) ** shape - (50 + first) ** shape) / (80**shape - 50**shape)
    c = ((50 + first) ** shape - rho * 50**shape) / (1 - rho)
    return (c + (length**shape - c) * rho**time) ** (1 / shape) - length


@pytest.mark.parametrize("shape", [-0.5, 1.0, 5.4])
def test_schnute_is_the_curve_through_its_two_increments(shape):
    lengths = np.array([35.0, 50.0, 80.0, 95.0])
    for time in (0.1, 1.0, 7.5):
        expected = plain_schnute(lengths, 4.0, 2.5, shape, time)
        np.testing.assert_allclose(schnute(lengths, 50, 80, 4, 2.5, shape, time), expected, 1e-9)
    np.testing.assert_allclose(schnute(lengths[1:3], 50, 80, 4, 2.5, shape), [4, 2.5], rtol=1e-12)


@pytest.mark.parametrize("point", [[3.0, 3.0, 1.0], [3.0, 2.0, 0.0]], ids=["rho 1", "shape 0"])
def test_schnute_has_slopes_where_its_usual_form_divides_by_zero(point):
    point = np.array(point)
    slopes = jax.jit(jax.grad(lambda x: schnute(60.0, 50.0, 80.0, *x, 2.5)))(point)

    def either_side(x):
        """The usual form's mean at shapes just above and below, where it is defined."""
        return np.mean([plain_schnute(60.0, x[0], x[1], x[2] + h, 2.5) for h in (-1e-3, 1e-3)])

    np.testing.assert_allclose(slopes, differences(either_side, point, 1e-2), atol=1e-5)
