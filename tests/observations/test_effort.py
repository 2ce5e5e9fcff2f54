"""Effort standing in for blank catches, against plain NumPy. The fishery is made up."""

import numpy as np
import pandas as pd
import pytest

import ispm
from ispm.diagnostics.residuals import spread_tests
from tests.support import (
    YEARS,
    differences,
    edit,
    observed,
    output,
    problem_of,
    table,
    write_spec,
    write_tables,
)

SPEC = """
format = 1

[axes]
year = { first = 2001, last = 2006 }
sex = { labels = ["male", "female"], total = "both" }
length = { edges = [60, 70, 80] }

[tables]
start_F = "start_F.csv"

[parameters]
F = { by = ["year", "fleet"], start = "start_F", scale = "log" }
female = { start = 0.4, scale = "log", prior = { lognormal = [0.4, 0.3] } }

[quantities]
weight = "length.mid / 100"

[[events]]
name = "settling"
kind = "recruitment"
recruits = 400

[[events]]
name = "deaths"
kind = "mortality"
natural = 0.2

[initial]
numbers = 1000

[fleets.pots]
driven_by = "F"
selectivity = "length.mid / 75"
retention = 0.7
discard_mortality = 0.5
relative_F = "where(sex == 'female', female, 1)"

[fleets.trawl]
driven_by = "F"
selectivity = 1
retention = 0.1
discard_mortality = 1

[observations.bycatch]
kind = "catch"
part = "discarded"
data = { file = "bycatch.csv", value = "catch" }
effort = "data.effort"

[outputs]
biomass = "sum(before(deaths) * weight, over = [sex, length])"
"""

F = np.array([[0.3, 0.1], [0.5, 0.15], [0.2, 0.1], [0.4, 0.05], [0.3, 0.12], [0.25, 0.1]])
ROWS = pd.DataFrame(
    [
        (2001, "pots", "both", 130, 31, 0.1),
        (2002, "pots", "male", 120, 48, 0.1),
        (2002, "pots", "female", 60, 48, 0.2),
        (2003, "pots", "both", None, 22, 0.3),
        (2004, "pots", "female", None, 37, 0.2),
        (2004, "pots", "male", 65, 0, 0.1),
        (2005, "pots", "both", 70, None, 0.1),
        (2006, "pots", "both", 58, 26, 0.1),
        (2001, "trawl", "both", None, 0.9, 0.25),
        (2002, "trawl", "both", 250, 1.6, 0.1),
        (2003, "trawl", "both", 170, 1.1, 0.1),
        (2004, "trawl", "both", 70, 0.4, 0.1),
        (2005, "trawl", "both", 160, 1.3, 0.1),
        (2006, "trawl", "both", None, 1.0, 0.2),
    ],
    columns=["year", "fleet", "sex", "catch", "effort", "cv"],
)
BLANK = ROWS["catch"].isna().to_numpy()
SD = ROWS["cv"].to_numpy()


def by_hand(rates=F, female=0.4):
    """Each row's prediction, and its catch or what stands in for it."""
    selectivity = {"pots": np.array([65, 75]) / 75, "trawl": np.ones(2)}
    relative = {"pots": np.array([1, female]), "trawl": np.ones(2)}
    discarded = {"pots": 0.3, "trawl": 0.9}
    numbers = np.full((2, 2), 1000.0)
    exposed = []
    for pots, trawl in rates:
        numbers[:, 0] += 200
        z = 0.2 + pots * np.outer(relative["pots"], selectivity["pots"]) * 0.85 + trawl
        exposed.append(numbers * -np.expm1(-z) / z)
        numbers = numbers * np.exp(-z)
    predicted, at_effort = [], []
    for row in ROWS.itertuples():
        sexes = {"male": [0], "female": [1], "both": [0, 1]}[row.sex]
        unit = (
            exposed[row.year - 2001]
            @ (selectivity[row.fleet] * [0.65, 0.75])
            * discarded[row.fleet]
        )
        rate = rates[row.year - 2001, int(row.fleet == "trawl")] * relative[row.fleet]
        predicted.append((rate * unit)[sexes].sum())
        at_effort.append(row.effort * unit[sexes].sum())
    rows = ROWS.assign(predicted=predicted, at_effort=at_effort)
    both = rows[~BLANK & (rows["effort"] > 0)]
    q = np.exp(np.log(both["predicted"] / both["at_effort"]).groupby(both["fleet"]).mean())
    scored = rows["catch"].fillna(rows["fleet"].map(q) * rows["at_effort"])
    return np.array(predicted), scored.to_numpy()


def residuals(x):
    predicted, scored = by_hand(np.exp(x[:-1]).reshape(6, 2), np.exp(x[-1]))
    return np.append(np.log(scored / predicted) / SD, (x[-1] - np.log(0.4)) / 0.3)


def write(folder):
    start = table(F, year=YEARS, fleet=["pots", "trawl"])
    return write_spec(folder, SPEC, start_F=start, bycatch=ROWS)


@pytest.fixture
def spec(tmp_path):
    return write(tmp_path / "spec")


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    return ispm.fit(write(tmp_path_factory.mktemp("effort")))


def test_a_blank_catch_is_scored_as_q_times_its_prediction_at_the_effort(spec):
    run = ispm.evaluate(spec)
    predicted, scored = by_hand()
    np.testing.assert_allclose(observed(run, "bycatch"), predicted, rtol=1e-12)
    np.testing.assert_array_equal(observed(run, "bycatch", "observed"), ROWS["catch"])
    np.testing.assert_allclose(
        observed(run, "bycatch", "from_effort"), np.where(BLANK, scored, np.nan), rtol=1e-12
    )
    np.testing.assert_array_equal(np.isnan(observed(run, "bycatch", "quantile_residual")), BLANK)
    assert run.objective == pytest.approx(np.sum((np.log(scored / predicted) / SD) ** 2) / 2)
    assert run.summary["rows"]["bycatch"]["used"] == len(ROWS)
    assert not run.summary["unread_columns"]


def test_derivatives_and_information_pass_through_q(spec):
    problem = problem_of(spec)
    x = problem.start
    slopes = differences(residuals, x)
    np.testing.assert_allclose(problem.value_and_gradient(x)[1], slopes @ residuals(x), atol=1e-7)
    steps = np.full(len(x), 1e-6)
    information = problem.information([x, *(x + np.diag(steps))], steps)
    np.testing.assert_allclose(information, slopes @ slopes.T, rtol=1e-4, atol=1e-3)


def test_a_fit_raises_no_alarm_and_tests_only_real_residuals(fit):
    assert fit.converged
    assert fit.summary["warnings"] == []
    tests = spread_tests(fit.observations).set_index("fleet")
    is_real = ~BLANK & (ROWS["fleet"] == "pots")
    pearson = observed(fit, "bycatch", "residual")[is_real]
    assert tests.loc["pots", "pearson_sdnr"] == pytest.approx(pearson.std(ddof=1))


def test_they_stay_blank_in_a_simulation(fit):
    drawn = ispm.simulate(fit, seed=1).tables["bycatch.csv"]
    np.testing.assert_array_equal(drawn["catch"].isna(), BLANK)
    np.testing.assert_array_equal(drawn["effort"], ROWS["effort"])
    assert (drawn["catch"] != ROWS["catch"]).all()


def test_a_harvest_in_numbers_where_one_sex_is_spared(spec):
    """A harvest takes its rate times the stock, so E needs only the stock before it."""
    edit(spec / "model.toml", 'kind = "mortality"\nnatural = 0.2', 'kind = "harvest"')
    overrides = {
        **{f"fleets.{fleet}.driven_by": "harvest_rate" for fleet in ("pots", "trawl")},
        **{f"fleets.{fleet}.driver": "F" for fleet in ("pots", "trawl")},
        "fleets.pots.relative_F": "where(sex == 'female' and year == 2003, 0, female)",
        "observations.bycatch.measure": "numbers",
        "outputs.seen": {"value": "0.3 * before(deaths) * length.mid / 75", "by": ["sex"]},
    }
    run = ispm.evaluate(spec, overrides=overrides)
    seen = output(run, "seen", year=2003, sex=["male", "female"])
    q = np.exp(np.log(0.4 * F[[0, 1, 1, 5], 0] / [31, 48, 48, 26]).mean())
    assert observed(run, "bycatch")[3] == pytest.approx(0.4 * 0.2 * seen[0])
    assert observed(run, "bycatch", "from_effort")[3] == pytest.approx(q * 22 * seen.sum())


def test_a_row_with_neither_is_listed_as_unused(spec):
    neither = pd.DataFrame([(2005, "trawl", "male", None, 0, None)], columns=ROWS.columns)
    write_tables(spec, bycatch=pd.concat([ROWS, neither]))
    run = ispm.evaluate(spec)
    assert run.summary["rows"]["bycatch"]["reasons"] == {"its catch is blank, with no effort": 1}
    assert run.objective == pytest.approx(np.sum(residuals(np.log([*F.ravel(), 0.4])) ** 2) / 2)


@pytest.mark.parametrize(
    ("keys", "rows", "message"),
    [
        ({"distribution": "normal"}, ROWS, "only for lognormal"),
        ({"sigma": {"solved_by": []}}, ROWS, "cannot be solved"),
        ({"effort": "data.effort * female"}, ROWS, "only the data's columns"),
        ({"effort": "data.lifts"}, ROWS, "no column 'lifts'"),
        ({}, ROWS.assign(effort=-ROWS["effort"]), "row 2.*cannot be negative"),
        ({}, ROWS.assign(effort=ROWS["effort"].where(BLANK)), "row 5.*no row of its fleet"),
        ({}, ROWS.rename(columns={"cv": "se"}), "row 5.*gives no cv"),
        ({}, pd.concat([ROWS, ROWS.iloc[[0]].assign(catch=np.nan)]), "duplicates"),
    ],
)
def test_refusals(spec, keys, rows, message):
    write_tables(spec, bycatch=rows)
    with pytest.raises(ispm.InputError, match=message):
        ispm.check(spec, overrides={f"observations.bycatch.{k}": x for k, x in keys.items()})


@pytest.mark.parametrize("formula", ["deaths.discarded + 1", "deaths.F", "deaths.landed ^ 2"])
def test_a_prediction_must_be_in_proportion_to_the_catch(spec, formula):
    edit(spec / "model.toml", 'part = "discarded"', f'predicted = "{formula}"')
    with pytest.raises(ispm.InputError, match="in proportion"):
        ispm.check(spec)
