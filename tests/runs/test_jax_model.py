"""`ispm.model` gives the fit's objective and outputs, as functions that JAX can transform."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ispm
from tests.support import (
    LINE_SD,
    LINE_X,
    LINE_Y,
    ROOT,
    differences,
    edit,
    least_squares,
    output,
    parameter,
)


def test_the_derivatives_of_a_line_are_those_of_least_squares(line):
    model = ispm.model(line)
    assert {name: float(x) for name, x in model.parameters.items()} == {"a": 1, "b": 0.5}
    (a, b), covariance = least_squares()

    def objective(x):
        return model.objective({"a": x[0], "b": x[1]})

    def misfit(a, b):
        return (((LINE_Y - a - b * LINE_X) / LINE_SD) ** 2).sum() / 2

    best = jnp.array([a, b])
    values = jax.jit(jax.vmap(objective))(jnp.array([[1, 0.5], best]))
    assert values[0] - values[1] == pytest.approx(misfit(1, 0.5) - misfit(a, b), rel=1e-12)
    assert_allclose(jax.grad(objective)(best), 0, atol=1e-10)
    assert_allclose(np.linalg.inv(jax.hessian(objective)(best)), covariance, rtol=1e-10)
    slopes = jax.grad(lambda x: model.outputs(x)["growth"])({"a": 2.0, "b": 0.3})
    assert_allclose([slopes["a"], slopes["b"]], [np.exp(0.3), 2 * np.exp(0.3)])


def test_a_fits_model_is_at_its_optimum_on_the_natural_scale(small_fit):
    model = ispm.model(small_fit)
    assert_allclose(model.parameters["R"], parameter(small_fit, "R"))
    assert list(model.parameter_labels["R"]["area"]) == ["north", "south"]
    assert (model.lower["move"], model.upper["move"], model.upper["M"]) == (0, 1, 1)
    assert model.objective(model.parameters) == pytest.approx(small_fit.objective, rel=1e-12)
    biomass = model.outputs(model.parameters)["biomass"]
    assert list(model.output_labels["biomass"]["area"]) == ["north", "south", "all"]
    assert_allclose(biomass, output(small_fit, "biomass"), rtol=1e-12)

    def objective(x):  # R is estimated on the log scale, and `move` on the logit scale.
        return model.objective({"R": x[:2] * 1e5, "move": x[2]})

    away = np.array([1.2, 0.9, 0.3])
    assert_allclose(jax.grad(objective)(away), differences(objective, away), rtol=1e-6)


def test_only_what_a_fit_would_search_for_is_a_parameter(line):
    declared = (
        "b = { start = 0.5, fixed = true }\n"
        "d = { by = ['area', 'year'], start = 0, fixed = 'year < 2003' }\n"
        "e = { by = ['year', 'area'], start = 0, sum_to_zero = true }"
    )
    edit(line / "model.toml", "b = { start = 0.5 }", declared)
    edit(line / "model.toml", 'predicted = "trend"', 'predicted = "trend + d + e"')
    outputs = "\n".join(f"of_{x} = {{ value = '{x}', totals = true }}" for x in "de")
    edit(line / "model.toml", "[outputs]", "[outputs]\n" + outputs)
    model = ispm.model(line)
    assert {name: x.shape for name, x in model.parameters.items()} == {
        "a": (),
        "d": (2, 4),
        "e": (11,),
    }
    assert list(model.parameter_labels["d"]["year"]) == [2003, 2004, 2005, 2006]
    assert model.parameter_labels["e"]["cell"][3] == (2002, "south")
    d, e = np.arange(1.0, 9).reshape(2, 4), np.arange(11.0)
    outputs = model.outputs({"d": d, "e": e})
    assert_allclose(outputs["of_d"][:, :2], np.vstack([np.zeros((2, 2)), d.T]))
    assert_allclose(outputs["of_e"][:, :2].ravel(), [*e, -55])
    with pytest.raises(ispm.InputError, match=r"it is fixed.*parameters\.b\.fixed"):
        model.objective({"b": 0.4})
    assert ispm.model(line, overrides={"parameters.b.fixed": False}).parameters["b"] == 0.5


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"A": 1.0}, "'A' is not a parameter"),
        ({"a": [1.0, 2.0]}, r"shape \(2,\), and not \(\).*vmap"),
        (np.ones(2), "give a dict"),
        ({"a": pd.Series([1.0])}, "labels of its own"),
    ],
)
def test_parameters_that_are_not_the_models_are_refused(line, given, message):
    with pytest.raises(ispm.InputError, match=message):
        ispm.model(line).objective(given)


def test_the_doubts_of_a_fit_follow_it_into_its_model(line):
    fit = ispm.fit(line, overrides={"parameters.b.bounds": [0.45, 1]})
    model = ispm.model(fit)
    assert "on_bound" in [x.code for x in model.warnings]
    assert "On a bound" in repr(model)


def test_a_fit_whose_function_now_reads_another_value_is_refused(line):
    def scaled_by(factor):
        return {"scaled": lambda x: factor * x}

    trend = {"quantities.trend": "scaled(a) + b * (year - 2001)"}
    fit = ispm.fit(line, overrides=trend, functions=scaled_by(1.0))
    with pytest.raises(ispm.InputError, match="no longer gives"):
        ispm.model(fit, functions=scaled_by(2.0))


def test_random_effects_are_not_integrated_out_and_the_model_says_so(line):
    random = {"parameters.b": {"random": True, "prior": {"normal": [0, 1]}}}
    fit = ispm.fit(line, overrides=random)
    model = ispm.model(fit)
    assert "not_integrated" in [x.code for x in model.warnings]
    joint = fit.objective - fit.summary["components"]["laplace"]
    assert model.objective(model.parameters) == pytest.approx(joint, rel=1e-10)


@pytest.mark.slow
def test_the_manuals_own_likelihood_gives_the_fit_of_the_same_penalty():
    page = (ROOT / "docs" / "jax_model.md").read_text(encoding="utf-8")
    names = {}
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.S)), names)
    biomass = "sum((before(deaths) * weight * legal)[step == 'summer'], over = [area, sex, length])"
    survey = f"(year == 2024) * (log({biomass} / 1.5e6) / 0.1) ^ 2 / 2"
    overrides = {
        "parameters.deviation.random": False,
        "penalties.survey.negative_log_likelihood": survey,
    }
    fit = ispm.fit("example", overrides=overrides)
    assert names["result"].fun == pytest.approx(fit.objective, abs=1e-6)
    assert names["estimates"]["M"] == pytest.approx(parameter(fit, "M").item(), rel=1e-4)
    assert names["over_M"].shape == (5,)
