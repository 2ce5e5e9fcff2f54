"""Tag recaptures within the model, against Brownie's sums and a simulated truth."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ispm
from ispm.diagnostics.samples import is_lengths
from tests.analyses.tag_simulations import recoveries
from tests.observations.test_tags import GROWTH, SELECTIVITY
from tests.support import (
    differences,
    edit,
    observed,
    output,
    parameter,
    problem_of,
    table,
    write_spec,
    write_tables,
)

ONE_POOL = """
format = 1
events = [{ name = "deaths", kind = "mortality" }]
initial = { numbers = 1 }
fleets.pots = { driven_by = "F", selectivity = 1 }
outputs = { deaths = {} }

[axes]
year = { first = 1960, last = 1962 }
length = { edges = [60, 70] }

[observations.tags]
kind = "tag_recaptures"
data = "tags.csv"
reporting_rate = 0.18
constant = 0

[parameters]
F = { by = ["year"], start = 0.3, bounds = [0, 3] }
M = { start = 0.3, bounds = [0, 3] }
"""


def as_releases(rows, start, period, first_year=0):
    liberty = rows[period] - rows[start] + 1
    columns = {"year": rows[start] + first_year, "n_released": rows["n_released"]}
    return pd.DataFrame({**columns, "steps_at_liberty": liberty, "count": rows["n_recovered"]})


def test_one_pool_gives_the_estimates_of_hoenig_et_al(shared, tmp_path):
    rows = pd.read_csv(shared / "tagging" / "brownie_hoenig1998.csv")
    tags = as_releases(rows, "release_year", "recovery_year")
    fit = ispm.fit(write_spec(tmp_path, ONE_POOL, tags=tags))
    assert parameter(fit, "F").round(4).tolist() == [0.5545, 0.6965, 0.4314]
    assert [parameter(fit, "M", x).round(4).item() for x in ("estimate", "se")] == [0.1575, 0.0820]


def test_tags_and_catches_alone_give_the_size_of_the_stock(tmp_path):
    fishing, numbers, catch = np.array([0.3, 0.5, 0.2]), 1e6, []
    for f in fishing:
        catch.append(numbers * f / (f + 0.2) * (1 - np.exp(-f - 0.2)))
        numbers *= np.exp(-f - 0.2)
    rows = recoveries({0: 4000, 1: 4000}, fishing, 0.2 + 0.1, reporting=0.6, retention=0.9)
    tags, years = as_releases(rows, "start", "period", 1960), [1960, 1961, 1962]
    spec = write_spec(tmp_path, ONE_POOL, tags=tags, catch=table(catch, year=years))
    changes = {
        "remove": ["parameters.F"],
        "tables.catch": "catch.csv",
        "parameters.N": {"start": 5e6, "scale": "log"},
        "parameters.M": {"start": 0.2, "fixed": True},
        "initial.numbers": "N",
        "fleets.pots": {"driven_by": "catch", "catch_in": "numbers"},
        "observations.tags": {
            "reporting_rate": 0.6,
            "initial_retention": 0.9,
            "shedding_rate": 0.1,
        },
        "outputs.F": {"value": "sum(deaths.F, over = fleet)"},
    }
    fit = ispm.fit(spec, overrides=changes)
    assert parameter(fit, "N", "se") < 25_000
    assert abs(parameter(fit, "N") - 1e6) < 3 * parameter(fit, "N", "se")
    assert (np.abs(output(fit, "F") - fishing) < 3 * output(fit, "F", "se")).all()


TAGS = {
    "observations.tags": {
        "kind": "tag_recaptures",
        "data": "tags.csv",
        "reporting_rate": "0.4 + 0.2 * (area == 'south')",
        "initial_retention": 0.9,
        "shedding_rate": 0.1,
        "longest": 3,
    },
    "outputs.F": {"value": "sum(deaths.F, over = fleet)", "totals": False},
}
RELEASES = """year,area,length,n_released,steps_at_liberty,to_area,count
2002,north,70,2000,1,north,60
2002,north,70,2000,3,south,25
2002,south,60,3,1,south,0
2005,south,90,1000,2,north,9
"""


@pytest.fixture
def tagged(small):
    write_tables(small, tags=RELEASES)
    return small


def test_tags_grow_move_and_die_as_the_stock_does(tagged):
    run = ispm.evaluate(tagged, overrides=TAGS, out=tagged / "run")
    fishing, expected = output(run, "F")[:, :, None] * SELECTIVITY, []
    for area, length, first in ((0, 1, 1), (1, 0, 1), (1, 3, 4)):
        cohort, seen = np.zeros((2, 5)), np.zeros((3, 2))
        cohort[area, length] = 0.9
        for k, f in enumerate(fishing[first : first + 3]):
            z = f + 0.3 + 0.1
            seen[k] = (cohort * f / z * (1 - np.exp(-z))).sum(axis=1) * [0.4, 0.6]
            cohort = [[0.8, 0.2], [0.2, 0.8]] @ (cohort * np.exp(-z) @ GROWTH)
        expected += [*seen.ravel(), 1 - seen.sum()]
    assert_allclose(observed(run, "tags"), expected, rtol=1e-10)
    assert_allclose(observed(run, "tags", "observed")[:7] * 2000, [60, 0, 0, 0, 0, 25, 1915])
    assert "by area of recapture" in (tagged / "run" / "report.html").read_text()


def test_steps_fleets_mixtures_and_harvests(tmp_path):
    spec = """
        format = 1
        initial = { numbers = "1 + 2 * (sex == 'male')" }
        outputs = { deaths = {} }
        [axes]
        year = { first = 2001, last = 2002 }
        step = [1, 2]
        sex = ["female", "male"]
        colour = ["white", "red"]
        length = { edges = [60, 70] }
        [[events]]
        name = "deaths"
        kind = "mortality"
        natural = 0.2
        duration = "0.25 + 0.5 * (step == 2)"
        mixture = { axis = "colour", shares = "0.3 + 0.4 * (colour == 'red')" }
        [[events]]
        name = "dive"
        kind = "harvest"
        steps = [2]
        [fleets.pots]
        event = "deaths"
        driven_by = "F"
        driver = 0.4
        selectivity = "1 + (colour == 'white')"
        retention = "0.5 + 0.5 * (sex == 'male')"
        discard_mortality = 0.1
        [fleets.divers]
        driven_by = "harvest_rate"
        driver = 0.1
        selectivity = 1
        [observations.tags]
        kind = "tag_recaptures"
        data = "tags.csv"
        reporting_rate = "0.5 + 0.5 * (fleet == 'divers')"
        shedding_rate = 0.08
        mixing_steps = 1
    """
    tags = (
        "year,step,n_released,steps_at_liberty,fleet,n\n2001,2,100,1,pots,7\n2001,2,100,3,divers,2"
    )
    run = ispm.evaluate(write_spec(tmp_path, spec, tags=tags))
    kept, f, shares = np.array([[0.5], [1]]), np.array([0.8, 0.4]), np.array([0.3, 0.7])

    def step(animals, duration, harvest):
        z = f * (kept + 0.1 * (1 - kept)) + 0.28 * duration
        left = animals * (np.exp(-z) @ shares)
        pots = 0.5 * animals @ (f * kept / z * (1 - np.exp(-z))) @ shares
        return left * (1 - harvest), [pots, harvest * left.sum()]

    stock = np.array([1, 3]) * (np.exp(-f * (kept + 0.1 * (1 - kept)) - 0.05) @ shares)
    animals, _ = step(stock / stock.sum(), 0.75, 0.1)
    animals, second = step(animals, 0.25, 0)
    seen = [0, 0, *second, *step(animals, 0.75, 0.1)[1]]
    assert_allclose(observed(run, "tags"), [*seen, 1 - sum(seen)], rtol=1e-10)
    assert_allclose(observed(run, "tags", "observed"), [0, 0, 0, 0, 0, 0.02, 0.98])
    assert "7 recaptures count as never seen" in " ".join(run.summary["warnings"])


def test_releases_by_length_are_not_taken_for_length_samples(tmp_path):
    tags = "year,length,n_released,steps_at_liberty,count\n1960,60,100,1,5\n"
    assert not is_lengths(ispm.evaluate(write_spec(tmp_path, ONE_POOL, tags=tags)).observations)


def test_gradient(tagged):
    problem = problem_of(tagged, {**TAGS, "remove": ["observations.cpue", "observations.sizes"]})
    slopes = differences(lambda x: problem.value_and_gradient(x)[0], problem.start)
    assert np.abs(slopes).min() > 0.01
    assert_allclose(problem.value_and_gradient(problem.start)[1], slopes, rtol=1e-6)


@pytest.mark.slow
def test_simulated_releases_keep_their_sizes_and_have_normal_residuals(tagged):
    cells = {
        "year": [2001, 2002, 2003, 2004],
        "area": ["north", "south"],
        "length": [60, 70, 80, 90],
    }
    releases = table(0, "count", **cells).assign(
        n_released=2000, steps_at_liberty=1, to_area="north"
    )
    releases.loc[0, "n_released"] = 1
    write_tables(tagged, tags=releases)
    drawn = ispm.simulate(tagged, seed=1, overrides=TAGS)
    rows = drawn.tables["tags.csv"]
    assert rows.groupby(list(cells))["n_released"].first().sum() == 62_001
    assert rows["count"].iloc[0] == 0
    residuals = observed(ispm.evaluate(drawn), "tags", "quantile_residual")
    assert np.isfinite(residuals).sum() == 32 * 5
    assert abs(np.nanmean(residuals)) < 0.25
    assert 0.8 < np.nanstd(residuals) < 1.2


@pytest.mark.parametrize("key", ["axes.year.through", "observations.tags.data.through"])
def test_a_peel_follows_releases_only_to_its_last_year(tmp_path, key):
    tags = "year,n_released,steps_at_liberty,count\n1960,100,1,5\n1960,100,3,2\n1962,50,1,3\n"
    run = ispm.evaluate(write_spec(tmp_path, ONE_POOL, tags=tags), overrides={key: 1961})
    seen = 0.18 * 0.5 * (1 - np.exp(-0.6)) * np.exp([0, -0.6])
    assert_allclose(observed(run, "tags"), [*seen, 1 - seen.sum()])
    assert_allclose(observed(run, "tags", "observed"), [0.05, 0, 0.95])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2000,1,north", "2000,0,north", "row 2.*cannot be before its release"),
        ("2000,3,south", "1500,3,south", "row 3.*differs from row 2"),
        ("2000,3,south", "2000,1,north", "row 3: it duplicates"),
        ("3,1,south,0", "3,1,south,4", "4 of these 3 were recaptured"),
        ("north,60", "north,-6", "whole number, 0 or more"),
        ("n_released", "tagged", "no column 'n_released'"),
    ],
)
def test_bad_rows(tagged, old, new, message):
    edit(tagged / "tags.csv", old, new)
    with pytest.raises(ispm.InputError, match=message):
        ispm.check(tagged, overrides=TAGS)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"reporting_rate": 1.2}, "reporting_rate"),
        ({"sample_size": 50}, "sample size is its n_released"),
        ({"mixing_steps": 3}, "no step after mixing_steps"),
        (
            {"data": {"file": "tags.csv", "value": "count", "rename": {"length": "cl"}}},
            "what sizes",
        ),
    ],
)
def test_bad_keys(tagged, change, message):
    with pytest.raises(ispm.InputError, match=message):
        ispm.check(tagged, overrides={"observations.tags": TAGS["observations.tags"] | change})
