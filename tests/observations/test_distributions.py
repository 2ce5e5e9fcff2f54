"""The distributions beyond the normal and the multinomial, against SciPy and closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import ispm
from tests.support import (
    AREAS,
    LENGTHS,
    LINE_SD,
    LINE_X,
    LINE_Y,
    NO_STOCK,
    YEARS,
    observed,
    parameter,
    table,
    write_spec,
    write_tables,
)

SAMPLES = f"""
format = 1
axes = {{ year = {{ first = 1, last = 400 }}, length = {{ first = 60, width = 10, bins = 5 }} }}
parameters.theta = {{ start = 0.25, scale = "log" }}

[observations.sizes]
kind = "lengths"
data = "sizes.csv"
predicted = "length.lower - 50"
distribution = "dirichlet_multinomial"
theta = "theta"
constant = 0
{NO_STOCK}"""
SHARES = np.arange(1, 6) / 15
COUNTS = np.random.default_rng(0).multinomial(40, [0.02, 0.18, 0.2, 0.2, 0.4], 400)


@pytest.fixture
def samples(tmp_path):
    return write_spec(tmp_path, SAMPLES, sizes=table(COUNTS, year=range(1, 401), length=LENGTHS))


def test_dirichlet_multinomial(samples):
    expected = -stats.dirichlet_multinomial.logpmf(COUNTS, 0.25 * 40 * SHARES, 40).sum()
    assert ispm.evaluate(samples).objective == pytest.approx(expected, rel=1e-12)


def test_dirichlet_multinomial_simulates_what_it_scores(samples):
    fit = ispm.fit(ispm.simulate(samples, seed=1), overrides={"parameters.theta.start": 2})
    assert abs(parameter(fit, "theta") - 0.25) < 3 * parameter(fit, "theta", "se") < 0.08
    assert np.std(observed(fit, "sizes", "residual")) == pytest.approx(1, abs=0.05)


def test_robust_normal(samples):
    plain = ["parameters", "observations.sizes.theta", "observations.sizes.constant"]
    run = ispm.evaluate(
        samples, overrides={"remove": plain, "observations.sizes.distribution": "robust_normal"}
    )
    seen = COUNTS / 40
    sd = np.sqrt((seen * (1 - seen) + 0.1 / 5) / 40)
    likelihood = np.sqrt(2 * np.pi) * stats.norm.pdf((seen - SHARES) / sd) + 0.01
    assert run.objective == pytest.approx(-np.log(likelihood / 1.01).sum(), rel=1e-12)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"observations.sizes.distribution": "multinomial"}, "theta.*no effect"),
        ({"remove": ["observations.sizes.theta"]}, "theta.*missing"),
        ({"observations.sizes.theta": "-theta"}, "above 0"),
    ],
)
def test_keys_that_do_not_suit_the_distribution(samples, overrides, message):
    with pytest.raises(ispm.InputError, match=message):
        ispm.check(samples, overrides=overrides)


def t_misfit(error, sd):
    return -stats.t.logpdf(error, 3, scale=sd).sum() - np.sum(np.log(LINE_SD * np.sqrt(2 * np.pi)))


def test_student_t(line):
    run = ispm.evaluate(line, overrides={"observations.points.student_t": 3})
    assert run.objective == pytest.approx(t_misfit(LINE_Y - 1 - 0.5 * LINE_X, LINE_SD), rel=1e-12)


def test_student_t_solves_for_its_own_catchability_and_sigma(line):
    values = LINE_Y * np.where(np.arange(12) == 4, 9, 1)
    write_tables(
        line, points=table(values.reshape(6, 2), year=YEARS, area=AREAS).assign(cv=LINE_SD)
    )
    solved = {"solved_by": []}
    keys = {"student_t": 3, "distribution": "lognormal", "catchability": solved, "sigma": solved}
    run = ispm.evaluate(line, overrides={"observations.points": keys})
    error = np.log(values / (1 + 0.5 * LINE_X))
    best = optimize.minimize(lambda x: t_misfit(error - x[0], np.exp(x[1]) * LINE_SD), [0, 0])
    assert run.objective == pytest.approx(best.fun, abs=1e-8)
    assert observed(run, "points", "catchability")[0] == pytest.approx(np.exp(best.x[0]), rel=1e-5)


def test_student_t_simulates_what_it_scores(line):
    write_tables(line, points=pd.DataFrame({"year": [2001] * 4000, "value": 1, "sd": 0.5}))
    keys = {"student_t": 3, "data": {"repeats": True}}
    drawn = ispm.simulate(line, seed=1, overrides={"observations.points": keys})
    z = (drawn.tables["points.csv"]["value"] - 1) / 0.5
    assert stats.kstest(z, stats.t(3).cdf).pvalue > 0.01 > stats.kstest(z, "norm").pvalue


def test_a_catch_rate_over_several_areas_and_years_is_weighted_by_effort(line):
    effort = np.arange(1.0, 13).reshape(6, 2)
    points = "first_year,last_year,value,sd\n2001,2003,5,1\n2004,2004,5,1\n"
    write_tables(line, effort=table(effort, year=YEARS, area=AREAS), points=points)
    keys = {"predicted": "trend * (1 + (area == 'south'))", "average": "effort"}
    run = ispm.evaluate(
        line, overrides={"tables.effort": "effort.csv", "observations.points": keys}
    )
    rates = (1 + 0.5 * np.arange(6))[:, None] * [1, 2]
    expected = [np.average(rates[k], weights=effort[k]) for k in (slice(3), 3)]
    assert_allclose(observed(run, "points"), expected)


def test_a_catchability_that_no_row_informs_is_refused(line):
    solved = {"solved_by": ["area"], "using": "area == 'north'"}
    with pytest.raises(ispm.InputError, match=r"points\.csv, row 3: no row of its group"):
        ispm.check(line, overrides={"observations.points.catchability": solved})
