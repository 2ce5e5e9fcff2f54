"""Length samples give the same counts however their bins are named, or if they are not binned."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import ispm
from ispm.advice.operating_model.extend_years import FutureRows, future_context
from ispm.api.inputs import model_of, opened
from ispm.spec.build import model_in
from tests.support import write_spec

SPEC = """
format = 1

[axes]
year = { first = 2019, last = 2020 }
sex = ["female", "male"]
length = { first = 80, width = 10, bins = 3 }

[parameters]
R = { start = 1e5, scale = "log" }

[quantities]
M = 0.25
recruits = "R"
growth = "growth_matrix(von_bertalanffy(length.mid, 165, 0.25), sd = 5)"

[[events]]
name = "settling"
kind = "recruitment"

[[events]]
name = "deaths"
kind = "mortality"

[[events]]
name = "moult"
kind = "growth"

[initial]

[observations.lengths]
kind = "lengths"
data = "lengths.csv"
predicted = "deaths.natural_deaths"
"""
BY_MM = "year,length,count\n2019,81,2\n2019,89,5\n2019,100,7\n2020,83,1\n2020,97,4\n"


def model(folder, table, **keys):
    spec = write_spec(folder, SPEC)
    (spec / "lengths.csv").write_text(table, encoding="utf-8")
    overrides = {f"observations.lengths.{key}": value for key, value in keys.items()}
    return model_of(opened(spec), None, overrides, None)


@pytest.mark.parametrize(
    "names",
    [
        ("80", "90", "100+"),
        ("80-89", "90-99", "100+"),
        ("80 - 89.9 mm", "90 - 99.9 mm", "100 mm +"),
        ("80_90", "90_100", "100plus"),
        ("L80", "L90", "L100"),
        ("len_80", "len_90", "len_100"),
        ("X80", "X90", "X100"),
        ("80", "90", ">=100"),
        ('"[80,90)"', '"[90,100)"', '"[100,Inf)"'),
    ],
)
def test_bins_may_be_named_in_many_ways(tmp_path, names):
    wide = f"year,{','.join(names)}\n2019,1,2,4\n"
    assert_array_equal(model(tmp_path, wide).data[0].values, [[1, 2, 4]])
    long = "year,length,n\n" + "".join(f"2019,{x},{2**k}\n" for k, x in enumerate(names))
    assert_array_equal(model(tmp_path, long).data[0].values, [[1, 2, 4]])


def test_named_tails_are_folded_as_numbered_ones_are(tmp_path):
    built = model(tmp_path, "year,<80,80-89,90-99,100-109,110+\n2019,9,1,2,4,8\n")
    assert_array_equal(built.data[0].values, [[1, 2, 12]])
    assert any("below the first bin" in warning for warning in built.warnings)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("year,80,90+\n2019,1,2\n", "plus group, '90\\+', starts below the last bin"),
        ("year,length,n\n2019,81,1\n2019,82,1\n2019,90+,2\n", "starts below the last bin"),
        ("year,80-99,90-99,100+\n2019,1,2,3\n", "'80-99' and '90-99' overlap"),
        ("year,81-90,91-100,101+\n2019,1,2,3\n", "'81' is not among"),
        ("year,length,n\n2019,85,1\n2019,95,2\n2019,105,2\n", "'85' is not among"),
        ("year,length,n\n2019,80,1\n2019,91,2\n2019,100,2\n", "'91' is not among"),
        (BY_MM + "2019,81,2\n", "row 7: it duplicates or overlaps row 2"),
        (BY_MM + "2019,82,-2\n", "row 7, column 'count': -2 is negative"),
    ],
)
def test_bins_that_are_in_doubt_are_refused(tmp_path, table, message):
    with pytest.raises(ispm.InputError, match=message):
        model(tmp_path, table)


def test_counts_by_the_millimetre_agree_with_a_histogram(tmp_path):
    rng = np.random.default_rng(1)
    animals = pd.DataFrame({"year": 2019, "length": rng.integers(75, 115, 300)})
    animals["sex"] = rng.choice(["female", "male"], 300)
    table = animals.value_counts().to_csv()
    female, male = (x for _, x in animals.groupby("sex")["length"])
    for bins in ([80, 90, 100], [80, 100]):
        built = model(tmp_path, table, joint=["sex"], bins=bins)
        expected = [np.histogram(x, [*bins, np.inf])[0] for x in (female, male)]
        assert_array_equal(built.data[0].values, [np.concatenate(expected)])
    assert built.rows["lengths"].used == len(animals.query("length >= 80").drop_duplicates())
    assert any("above the last bin" in warning for warning in built.warnings)


def test_counts_by_the_millimetre_are_fitted_and_simulated_as_binned_ones_are(tmp_path):
    results = []
    for table in (BY_MM, "year,80,90,100\n2019,7,0,7\n2020,1,4,0\n"):
        assert model(tmp_path, table).warnings == []
        drawn = model_of(opened(ispm.simulate(tmp_path, seed=1)), None, (), None)
        results.append(
            (ispm.evaluate(tmp_path).summary["objective"], drawn.data[0].values.tolist())
        )
    assert results[0] == results[1]


def test_a_future_sample_is_as_large_as_the_one_that_it_copies(tmp_path):
    past = model(tmp_path, BY_MM)
    rows = {"lengths": FutureRows(past.data[0], [(0, 2021)])}
    future = model_in(future_context(past.document, past.spec, {}, 1, rows), {})
    assert_array_equal(future.data[0].values, [[7, 0, 7], [1, 4, 0], [7, 0, 7]])
