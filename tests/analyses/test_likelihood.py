import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from ispm.analyses.statistics.glm import regress
from ispm.analyses.statistics.maximum_likelihood import MLEParameter, maximise
from ispm.errors import InputError


def test_a_normal_sample_has_its_closed_form():
    x, counts = np.array([3.0, 4.5, 5.0, 7.0, 9.5]), np.array([1, 2, 3, 2, 1])
    found = maximise(
        lambda p, x: jnp.log(p["sd"]) + ((x - p["mean"]) / p["sd"]) ** 2 / 2,
        {"sd": MLEParameter(10.0, log=True), "mean": MLEParameter(0.0)},
        x,
        counts=counts,
        derived=lambda p, _: {"doubled": 2 * p["mean"]},
    )
    mean, sd = np.repeat(x, counts).mean(), np.repeat(x, counts).std()
    assert found.failures == []
    values, errors = (
        [x[n] for n in ("mean", "sd", "doubled")] for x in (found.values, found.errors)
    )
    np.testing.assert_allclose(values, [mean, sd, 2 * mean], rtol=1e-5)
    np.testing.assert_allclose(errors, [sd / 3, sd / np.sqrt(18), 2 * sd / 3], rtol=1e-4)


X, Y = np.arange(6.0), np.array([2.1, 2.2, 2.9, 2.7, 3.6, 3.7])


def test_least_squares_agrees_with_regression():
    found = maximise(
        lambda p, _: (Y - p["a"] - p["b"] * X) / 7,
        {"a": MLEParameter(0.0), "b": MLEParameter(0.0)},
        None,
        squared=True,
    ).rescaled(len(X))
    line = scipy.stats.linregress(X, Y)
    reach = scipy.stats.t.ppf(0.975, 4) * line.stderr
    expected = [line.slope, line.stderr, line.slope - reach, line.slope + reach]
    np.testing.assert_allclose(found.rows("b").iloc[0, 1:].astype(float), expected, rtol=1e-5)
    row = regress(Y, {"a": 1.0, "b": X}, "points").derived("b", line.slope, [0, 1])
    np.testing.assert_allclose(row.iloc[0, 1:].astype(float), expected)


def test_parameters_that_are_held_or_on_a_bound_have_no_standard_error():
    found = maximise(
        lambda p, _: (Y - p["a"] - p["b"] * X) ** 2,
        {"a": MLEParameter(2.0, fixed=True), "b": MLEParameter(0.0, upper=0.1)},
        None,
    )
    assert (found.values["a"], found.values["b"], found.n_parameters) == (2.0, 0.1, 1)
    assert np.isnan([found.errors["a"], found.errors["b"]]).all()
    assert found.failures == []
    assert "On a bound: b" in found.warnings[0]


def test_confounded_parameters_are_named():
    found = maximise(
        lambda p, _: (Y - p["a"] - p["b"]) ** 2,
        {"a": MLEParameter(0.0), "b": MLEParameter(0.0)},
        None,
    )
    assert "a, b are confounded. The data lack the contrast" in found.failures[0]
    assert np.isnan(found.errors["a"])


def test_a_regression_names_what_it_cannot_estimate():
    with pytest.raises(InputError, match=r"singular.*no contrast.*: a, c\."):
        regress(Y, {"a": 1.0, "b": X, "c": 3.0}, "points")
    with pytest.raises(InputError, match="too few rows: 2 are usable, and 2 coefficients need 3"):
        regress(Y[:2], {"a": 1.0, "b": X[:2]}, "points")
    shares = np.array([0.3, 0.5, 0.4, 0, 0, 0])
    fit = regress(shares, {"a": 1.0, "late": X > 2}, "points", family="binomial", weights=10)
    assert "do not determine late" in fit.failures[0]
