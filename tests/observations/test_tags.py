"""Tag recaptures, against matrices multiplied out by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ispm
from tests.support import differences, edit, observed, output, problem_of, write_tables

GROWTH = np.array(
    [
        [0.2, 0.6, 0.2, 0, 0],
        [0, 0.3, 0.6, 0.1, 0],
        [0, 0, 0.5, 0.5, 0],
        [0, 0, 0, 0.7, 0.3],
        [0, 0, 0, 0, 1],
    ]
)
SELECTIVITY = 1 / (1 + 19 ** (-(np.arange(65, 110, 10) - 75) / 15))
TAGS = {
    "observations.grown": {
        "kind": "tag_growth",
        "data": "grown.csv",
        "recapture_rate": "selectivity",
    },
    "observations.moved": {
        "kind": "tag_movement",
        "data": "moved.csv",
        "recapture_rate": "1 + (area == 'south')",
    },
    "outputs.Z": {"value": "deaths.Z", "by": ["length"], "totals": False},
}


@pytest.fixture
def tagged(small):
    write_tables(
        small,
        grown="length,to_length,moults,count\n60,70,1,300\n60,80,1,100\n70,100,3,200\n",
        moved="year,area,length,to_area,steps_at_liberty,count\n"
        "2002,north,70,south,3,150\n2002,north,70,north,3,50\n2006,south,90,south,1,80\n",
    )
    return small


def test_growth_is_the_matrix_to_a_power_times_the_chance_of_recapture(tagged):
    run = ispm.evaluate(tagged, overrides=TAGS)
    expected = np.array([GROWTH[0], np.linalg.matrix_power(GROWTH, 3)[1]]) * SELECTIVITY
    assert_allclose(observed(run, "grown"), (expected / expected.sum(1, keepdims=True)).ravel())
    assert_allclose(observed(run, "grown", "observed"), [0, 0.75, 0.25, 0, 0, 0, 0, 0, 0, 1])


def test_tagged_animals_take_the_rates_that_the_catches_imply(tagged):
    run = ispm.evaluate(tagged, overrides=TAGS)
    z, expected = output(run, "Z"), []
    for area, length, years in ((0, 1, [1, 2, 3]), (1, 3, [5])):
        cohort = np.zeros((2, 5))
        cohort[area, length] = 1
        for year in years:
            cohort = [[0.8, 0.2], [0.2, 0.8]] @ (cohort * np.exp(-z[year]) @ GROWTH)
        seen = cohort.sum(1) * [1, 2]
        expected += list(seen / seen.sum())
    assert_allclose(observed(run, "moved"), expected, rtol=1e-12)


def test_only_the_chosen_events_act(tagged):
    run = ispm.evaluate(tagged, overrides={**TAGS, "observations.moved.events": ["migration"]})
    stay = (1 + 0.6**3) / 2
    assert observed(run, "moved")[0] == pytest.approx(stay / (2 - stay))


def test_gradient(tagged):
    problem = problem_of(tagged, {**TAGS, "remove": ["observations.cpue", "observations.sizes"]})
    slopes = differences(lambda x: problem.value_and_gradient(x)[0], problem.start)
    assert_allclose(problem.value_and_gradient(problem.start)[1], slopes, rtol=1e-6, atol=1e-8)


def test_simulated_recaptures_get_rows_of_their_own(tagged):
    drawn = ispm.simulate(tagged, seed=1, overrides=TAGS)
    grown, moved = drawn.tables["grown.csv"], drawn.tables["moved.csv"]
    assert grown.groupby("moults")["count"].sum().tolist() == [400, 200]
    assert grown.query("moults == 1")["to_length"].tolist() == [60, 70, 80]
    assert moved.groupby("year")["count"].sum().tolist() == [200, 80]
    again = ispm.evaluate(drawn).observations.query("observation in ['grown', 'moved']")
    assert again["residual"].abs().max() < 4


def test_one_row_for_each_animal(tagged):
    write_tables(
        tagged,
        grown=pd.DataFrame({"length": 60, "to_length": [70, 80, 70, 70], "moults": 1, "count": 1}),
    )
    with pytest.raises(ispm.InputError, match=r"grown\.csv, row 4: it duplicates"):
        ispm.check(tagged, overrides=TAGS)
    run = ispm.evaluate(tagged, overrides={**TAGS, "observations.grown.data.repeats": True})
    assert_allclose(observed(run, "grown", "observed"), [0, 0.75, 0.25, 0, 0])


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("grown", "60,70,1,", "60,70,1.5,", "row 2, column 'moults': it should be a whole number"),
        ("grown", ",300", ",-3", "row 2, column 'count': -3 is negative"),
        ("grown", "60,70,", "60,75,", "row 2, column 'to_length'"),
        ("grown", "moults", "seasons", "no column 'moults'"),
        ("moved", "year,", "season,", "no column 'year'"),
        ("moved", "70,south", "70,suoth", "Did you mean 'south'"),
    ],
)
def test_bad_rows(tagged, file, old, new, message):
    edit(tagged / f"{file}.csv", old, new)
    with pytest.raises(ispm.InputError, match=message):
        ispm.check(tagged, overrides=TAGS)


def test_a_recapture_after_the_last_year_is_listed_as_unused(tagged):
    edit(tagged / "moved.csv", "south,1,80", "south,2,80")
    assert any(
        "after the model's last year" in x for x in ispm.check(tagged, overrides=TAGS).warnings
    )
