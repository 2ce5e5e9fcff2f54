"""Recruitment that depends on the stock of earlier years, against a loop in NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ispm
from tests.support import differences, output, problem_of, table, write_spec

SPEC = """
format = 1
events = [{ name = "settling", kind = "recruitment" }, { name = "deaths", kind = "mortality" }]
fleets.pots = { driven_by = "F", driver = "F * (1 + (year > 10))", selectivity = 1 }
initial = { quantities = { luck = 1 }, fleets.pots = { driven_by = "F" } }
equilibria.unfished.quantities = { recruits = "R0" }
axes = { year = { first = 1, last = 30 }, step = [1, 2], length = { edges = [60, 70] } }
tables = { warmth = "warmth.csv", shock = "shock.csv" }

[parameters]
R0 = { start = 1e6, scale = "log" }
h = { start = 0.7 }
F = { start = 0.05 }
rho = { start = 0.6 }

[quantities]
M = 0.3
spawners = "sum(before(deaths)[step == 2], over = length)"
depletion = "lag(spawners, 2) / unfished(spawners)"
luck = "exp(0.2 * warmth + autoregress(shock, rho))"
recruits = "R0 * beverton_holt(depletion, h) * luck"

[outputs]
spawners = "spawners"
recruits = {}
"""

WARMTH, SHOCK = np.random.default_rng(0).normal(0, [[1], [0.3]], (2, 30))
CURVES = {
    "beverton_holt": lambda d: 4 * 0.7 * d / (0.3 + 2.5 * d),
    "ricker": lambda d: d * 3.5 ** (1.25 * (1 - d)),
}


@pytest.fixture
def spec(tmp_path):
    years = range(1, 31)
    return write_spec(
        tmp_path, SPEC, warmth=table(WARMTH, year=years), shock=table(SHOCK, year=years)
    )


@pytest.mark.parametrize("curve", CURVES)
def test_stock_recruitment_with_a_lag_a_covariate_and_autocorrelation(spec, curve):
    unfished = 1e6 * np.exp(-0.15) / (1 - np.exp(-0.3))
    alive, error, spawners, recruits = 1e6, 0, [1e6, 1e6], []
    for year in range(-2000, 31):
        luck = 1
        if year > 0:
            error = SHOCK[0] if year == 1 else 0.6 * error + 0.8 * SHOCK[year - 1]
            luck = np.exp(0.2 * WARMTH[year - 1] + error)
        recruits.append(1e6 * CURVES[curve](spawners[-2] / unfished) * luck)
        survival = np.exp(-0.15 - 0.05 * (1 + (year > 10)))
        spawners.append((alive + recruits[-1]) * survival)
        alive = spawners[-1] * survival
    formula = f"R0 * {curve}(depletion, h) * (luck)"
    run = ispm.evaluate(spec, overrides={"quantities.recruits": formula})
    assert_allclose(output(run, "spawners"), spawners[-30:], rtol=1e-9)
    assert_allclose(output(run, "recruits"), recruits[-30:], rtol=1e-9)


def test_gradient_through_what_is_remembered(spec):
    problem = problem_of(spec, {"penalties.size.value": "log(spawners) - 14"})
    slopes = differences(lambda x: problem.value_and_gradient(x)[0], problem.start)
    assert np.abs(slopes).min() > 0.01
    assert_allclose(problem.value_and_gradient(problem.start)[1], slopes, rtol=1e-7)


def test_previous_is_the_step_before_even_across_years(spec):
    by_step = {"by": ["step"], "totals": False}
    run = ispm.evaluate(
        spec,
        overrides={
            "remove": ["initial.quantities", "initial.fleets"],
            "initial.numbers": 5e5,
            "quantities.depletion": "0.5",
            "quantities.alive": "sum(after(deaths), over = length)",
            "quantities.M": "previous(alive, start = 7e5) / 1e7",
            "outputs.alive": {"value": "alive", **by_step},
            "outputs.M": {"value": "M", **by_step},
        },
    )
    alive = output(run, "alive").ravel()
    assert_allclose(output(run, "M").ravel(), np.append(7e5, alive[:-1]) / 1e7, rtol=1e-12)
    assert alive[3] / alive[2] == pytest.approx(np.exp(-alive[2] / 2e7 - 0.05))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("spawners / 1e6", "has not yet happened"),
        ("lead(spawners) / 1e6", "ends in 29"),
        ("cumsum(spawners, over = year)", "not yet known"),
        ("lag(depletion, start = 1)", "circular"),
        ("lag(warmth)", "start = 0"),
        ("autoregress(shock, warmth)", "cannot vary by year"),
    ],
)
def test_what_cannot_be_known_is_refused(spec, formula, message):
    with pytest.raises(ispm.InputError, match=message):
        ispm.check(spec, overrides={"quantities.depletion": formula})
