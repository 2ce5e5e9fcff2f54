"""Growth from a uniform start within the bin, and the warning of a biased mean increment."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import ispm
from ispm.dynamics.growth_bias import GrowthMatrixInputs, growth_bias
from ispm.library import growth_matrix, von_bertalanffy
from tests.support import differences, output, table, write_spec

FORMS = [
    {"distribution": distribution, "shrink": shrink}
    for distribution in ("normal", "gamma")
    for shrink in (False, True)
]
FIVES = np.arange(100.0, 161, 5)
SPEC = """
    format = 1
    events = [{ name = "moult", kind = "growth" }]
    initial = { numbers = "1000 * (length.lower == 100)" }
    [axes]
    year = { first = 2001, last = 2011 }
    length = { first = 100, width = 5, bins = 12, unit = "mm" }
    [quantities]
    growth = "growth_matrix(1.5, sd = 0.5)"
    [outputs]
    mean_length = { value = "before(moult) * length.mid", per = "before(moult)" }
"""


def gamma(mean, sd, loc=0.0):
    return stats.gamma((mean / sd) ** 2, loc=loc, scale=sd**2 / mean)


@pytest.mark.parametrize("form", FORMS, ids=str)
@pytest.mark.parametrize(("mean", "sd"), [(1.5, 0.5), (12.0, 6.0), (1.0, 3.0)])
def test_a_uniform_start_is_the_average_over_the_bin(form, mean, sd):
    edges = np.array([60.0, 70, 75, 80, 95, 110])
    matrix = growth_matrix(edges, mean, sd, 0.8, within_bin="uniform", **form)
    increment = stats.norm(mean, sd)
    if form["distribution"] == "gamma":
        increment = gamma(72.5 + mean, sd, -72.5) if form["shrink"] else gamma(mean, sd)
    below = np.array([integrate.quad(increment.cdf, c - 75, c - 70)[0] / 5 for c in edges[1:-1]])
    below[0] *= form["shrink"]
    expected = 0.8 * np.diff([0, *below, 1]) + [0, 0.2, 0, 0, 0]
    assert_allclose(matrix[1], expected, atol=1e-9)


@pytest.mark.parametrize("form", FORMS, ids=str)
@pytest.mark.parametrize(("mean", "sd"), [(1.5, 0.01), (4.0, 0.5), (1.0, 1.5), (-1.0, 2.0)])
def test_a_uniform_start_keeps_the_mean(form, mean, sd):
    edges = np.arange(50.0, 300, 5)
    matrix = growth_matrix(edges, mean, sd, within_bin="uniform", **form)
    expected = mean if form["shrink"] else max(mean, 0)
    if form == {"distribution": "normal", "shrink": False}:
        expected = integrate.quad(stats.norm(mean, sd).sf, 0, 20, points=[abs(mean)])[0]
    assert (matrix >= 0).all()
    assert matrix[10] @ (edges[:-1] - edges[10]) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("distribution", ["normal", "gamma"])
def test_a_uniform_start_has_two_derivatives(distribution):
    def mean_square(x):
        increment = x[0] - np.arange(5.0)  # The larger animals have stopped growing.
        matrix = growth_matrix(
            FIVES[:6], increment, x[1], distribution=distribution, within_bin="uniform"
        )
        return (matrix**2).sum()

    at = np.array([2.5, 1.2])
    gradient, hessian = jax.jit(lambda x: (jax.grad(mean_square)(x), jax.hessian(mean_square)(x)))(
        at
    )
    assert_allclose(gradient, differences(mean_square, at), rtol=1e-7)
    second = differences(lambda x: differences(mean_square, x, 1e-3), at, 1e-3)
    assert_allclose(hessian, second, rtol=1e-4)


@pytest.mark.parametrize(
    ("inputs", "causes"),
    [
        (GrowthMatrixInputs(FIVES, 1.5, 0.5), ("midpoint",)),
        (GrowthMatrixInputs(FIVES, 4.0, 0.5, distribution="gamma"), ("midpoint",)),
        (GrowthMatrixInputs(FIVES, np.repeat([20, 1.5], [7, 5]), 0.5), ("midpoint",)),
        (GrowthMatrixInputs(FIVES, 0.03, 0.01), ("midpoint",)),
        (GrowthMatrixInputs(FIVES, 1.0, 1.4), ("midpoint", "no_shrinkage")),
        (GrowthMatrixInputs(FIVES, 1.0, 4.0), ("no_shrinkage",)),
        (GrowthMatrixInputs(FIVES, 0.0, 3.0), ("no_shrinkage",)),
        (
            GrowthMatrixInputs(np.array([60.0, 65, 70, 90, 110]), 3, 1, within_bin="uniform"),
            ("unequal_bins",),
        ),
    ],
)
def test_a_bias_is_found_with_its_causes(inputs, causes):
    assert growth_bias(inputs).causes == causes


@pytest.mark.parametrize(
    "inputs",
    [
        GrowthMatrixInputs(FIVES, 5.0, 0.01),
        GrowthMatrixInputs(FIVES, 30.0, 5.0),
        GrowthMatrixInputs(np.append(FIVES, 300), 8.0, 3.0),
        GrowthMatrixInputs(FIVES, 1.0, 6.0, shrink=True),
        GrowthMatrixInputs(FIVES, von_bertalanffy(FIVES[1:] - 2.5, 145, 0.25), 3.0),
        GrowthMatrixInputs(FIVES, 1.5, 0.5, moult=0.0),
        GrowthMatrixInputs(FIVES, 1.0, 4.0, distribution="gamma", within_bin="uniform"),
    ],
    ids=["whole bins", "plus group", "wide plus group", "first bin", "l_inf", "no moult", "gamma"],
)
def test_what_a_modeller_means_is_no_bias(inputs):
    assert growth_bias(inputs) is None


def test_a_spec_is_told_by_how_much_and_the_fix_works(tmp_path):
    spec = write_spec(tmp_path / "spec", SPEC)
    rounded = ispm.evaluate(spec)
    (warning,) = ispm.check(spec).warnings
    assert rounded.summary["warnings"] == [warning]
    assert (warning.code, warning.place) == ("growth_bias", "events.moult.matrix")
    assert f"{5 * stats.norm.sf(2):.3g} mm, not 1.5 mm" in warning.problem
    assert "within_bin = uniform" in warning.fix
    uniform = "growth_matrix(1.5, sd = 0.5, within_bin = uniform, distribution = gamma)"
    spread = ispm.evaluate(spec, overrides={"quantities.growth": uniform})
    assert spread.summary["warnings"] == []
    assert_allclose(output(spread, "mean_length"), 102.5 + 1.5 * np.arange(11), rtol=1e-8)


@pytest.mark.parametrize(
    ("growth", "words"),
    [
        ("growth_matrix(where(year == 2005, 4, 5), 0.5)", "(year 2005)"),
        ("growth_matrix(1500 / sum(numbers, over = length), 0.5)", "depend on the stock"),
    ],
)
def test_growth_that_varies_is_checked(growth, words, tmp_path):
    spec = write_spec(tmp_path / "spec", SPEC)
    (warning,) = ispm.check(spec, overrides={"quantities.growth": growth}).warnings
    assert words in warning


def test_a_negative_sd_is_refused(tmp_path):
    growth = {"quantities.growth": "growth_matrix(1.5, -0.5, within_bin = uniform)"}
    with pytest.raises(ispm.InputError, match="an sd of 0 or less"):
        ispm.check(write_spec(tmp_path / "spec", SPEC), overrides=growth)


def test_growth_fitted_to_tags_is_judged_at_its_estimates(tmp_path):
    """The recaptures are simulated, an animal at a time, with an increment of 1.5."""
    random = np.random.default_rng(1)
    recaptured = random.uniform(100, 105, 4000) + random.normal(1.5, 0.5, 4000)
    counts = np.bincount(((recaptured - 100) // 5).astype(int), minlength=2)[:2]
    tags = table(counts, "count", to_length=[100, 105]).assign(length=100, moults=1)
    text = f"""{SPEC}
        [parameters]
        increment = {{ start = 2.5, bounds = [0.1, 4] }}
        [observations]
        tags = {{ kind = "tag_growth", data = "tags.csv" }}
    """
    spec = write_spec(tmp_path / "spec", text, tags=tags)

    def growth(within_bin):
        return {"quantities.growth": f"growth_matrix(increment, 0.5, within_bin = {within_bin})"}

    assert ispm.check(spec, overrides=growth("midpoint")).warnings == []
    rounded, spread = (ispm.fit(spec, overrides=growth(x)) for x in ("midpoint", "uniform"))
    (warning,) = [x for x in rounded.summary["warnings"] if x.code == "growth_bias"]
    assert warning.problem.startswith("at the estimates")
    assert f"{5 * counts[1] / counts.sum():.3g} mm, not" in warning
    assert "growth_bias" not in [x.code for x in spread.summary["warnings"]]
    estimate, se = spread.parameters.iloc[0][["estimate", "se"]]
    assert abs(estimate - 1.5) < 3 * se < 0.15
