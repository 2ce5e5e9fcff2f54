"""What formulas mean, against NumPy, and what they refuse."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ispm
from tests.support import NO_STOCK, YEARS, output, table, write_spec

AREAS = ["bay", "reef", "bank"]
X = np.random.default_rng(0).uniform(1, 3, (6, 3))
AHEAD = np.arange(1.0, 9) ** 2
YEAR = np.array(YEARS)

SPEC = f"""
format = 1

[axes]
year = {{ first = 2001, last = 2006 }}
area = "areas.csv"
length = {{ edges = [60, 70, 90] }}
period = {{ of = "year", starts = [2001, 2004] }}

[tables]
x = "x.csv"
early = {{ file = "early.csv", ahead = 2 }}
some = {{ by = "area", values = {{ reef = 7 }} }}

[quantities]
lambda = 2
yield = "lambda + 1"
{NO_STOCK}"""

MEANINGS = {
    "1 + 2 * 3 - 4 / 8": 6.5,
    "-2 ^ 2 + 2 ^ 3 ^ 2 + 2 ** -1": 508.5,
    "1e-3 + .5": 0.501,
    "lambda * yield": 6,
    "exp(x) - log(x) * sqrt(x) + abs(2 - x)": np.exp(X) - np.log(X) * np.sqrt(X) + abs(2 - X),
    "1.5 < x <= 2.5": (X > 1.5) & (X <= 2.5),
    "x > 1.5 & x < 2 | !(x < 2.5)": ((X > 1.5) & (X < 2)) | (X >= 2.5),
    "(x > 2) + (x > 2) + TRUE": 2 * (X > 2) + 1,
    "where(area == 'reef', x, -1)": np.where([0, 1, 0], X, -1),
    "x * (zone != 'west')": X * [0, 0, 1],
    "area not in ['bay', 'bank']": [0, 1, 0],
    "x * area.depth": X * [1.5, 20, 40],
    "year - period": [0, 1, 2, 0, 1, 2],
    "x[area == 'bank']": X[:, 2],
    "x[year == 2002, area == 'bay']": X[1, 0],
    "sum(length.mid * (length.upper - length.lower), over = length)": 65 * 10 + 80 * 20,
    "sum(x, over = [year, area])": X.sum(),
    "sum(x, within = zone)": X @ [[1, 1, 0], [1, 1, 0], [0, 0, 1]],
    "mean(x, over = year)": X.mean(0),
    "normalise(x, over = area)": X / X.sum(1, keepdims=True),
    "min(x, 2, year - 2000)": np.minimum(X.clip(max=2), YEAR[:, None] - 2000),
    "max(x, over = area)": X.max(1),
    "cumsum(x, over = area)": X.cumsum(1),
    "cumprod(x, over = year)": X.cumprod(0),
    "lead(early, 2)": AHEAD[2:],
    "lag(x, 2, start = 9)": np.vstack([np.full((2, 3), 9), X[:-2]]),
    "lag(x, start = 0, over = area)": np.column_stack([np.zeros(6), X[:, :-1]]),
    "early * x": AHEAD[:6, None] * X,
    "mean(early, over = year)": AHEAD[:6].mean(),
    "sum(early, within = period)": np.repeat([AHEAD[:3].sum(), AHEAD[3:6].sum()], 3),
    "sum(x * destination(x), over = to_area)": X * X.sum(1, keepdims=True),
    "listed(some)": [0, 1, 0],
    "some[area == 'reef']": 7,
    "logistic(l95 = 3, l50 = 2, x = x)": 1 / (1 + 19 ** (2 - X)),
    "legal_share(maximum = 75)[length == 70]": 0.25,
    "growth_matrix(-15, 3, shrink = true)[length == 70, to_length == 60]": 0.9522096477271853,
    "cumsum(before(deaths)[length == 60, area == 'bay'], over = year)": np.cumsum(
        np.exp(-0.2 * np.arange(6))
    ),
}

REFUSALS = {
    "x +": "cannot be read",
    "x if x else 1": "cannot be read",
    "x # note": "comments outside",
    "x % 2": "not allowed",
    "'text'": "not allowed",
    "[1, 2]": "not allowed",
    "x.value.real": "not allowed",
    "open('x.csv')": "no function 'open'",
    "exp(x, 2)": "It takes",
    "logistic(x, 1)": "l95",
    "x.mean": "no values called 'mean'",
    "length": "Write length.mid",
    "area + 1": "Compare it with a label",
    "area == 'ref'": "Did you mean 'reef'",
    "x[1]": "Select by label",
    "x[zone == 'west']": "is a grouping",
    "x[year == 2008]": "ends before",
    "sum(x)": "needs the axes",
    "sum(x, over = length)": "works along 'length'",
    "sum(x, over = [area, area])": "each axis once",
    "lead(x, 6)": "past the field's last year",
    "lead(x, 1.5)": "whole number",
    "lead(x, -1)": "written out",
    "growth_matrix(1, 1, distribution = 'beta')": "normal, gamma",
    "before(death)": "Did you mean 'deaths'",
    "numbers": "means nothing outside",
    "some": "area bay and 1 more cells is missing",
    "1 + " * 200 + "1": "levels of nesting",
}


@pytest.fixture(scope="module")
def spec(tmp_path_factory):
    return write_spec(
        tmp_path_factory.mktemp("formulas"),
        SPEC,
        areas="area,zone,depth\nbay,west,1.5\nreef,west,20\nbank,east,40\n",
        x=table(X, year=YEARS, area=AREAS),
        early=table(AHEAD, year=range(2001, 2009)),
    )


@pytest.fixture(scope="module")
def result(spec):
    outputs = {f"outputs.f{i}": {"value": x, "totals": False} for i, x in enumerate(MEANINGS)}
    return ispm.evaluate(spec, overrides=outputs)


@pytest.mark.parametrize("formula", MEANINGS)
def test_meaning(result, formula):
    values = output(result, f"f{list(MEANINGS).index(formula)}")
    assert_allclose(values, np.asarray(MEANINGS[formula], float), rtol=1e-12, strict=True)


@pytest.mark.parametrize("formula", REFUSALS, ids=lambda formula: formula[:40])
def test_refusal(spec, formula):
    with pytest.raises(ispm.InputError) as fault:
        ispm.check(spec, overrides={"outputs.f": {"value": formula, "totals": False}})
    assert REFUSALS[formula] in str(fault.value)
