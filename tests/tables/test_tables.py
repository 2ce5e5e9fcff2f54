"""Tables are read as people save them, and never in a way that loses or invents a value."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import ispm
from tests.support import NO_STOCK, output, write_spec

SPEC = f"""
format = 1

[axes]
year = {{ first = 2001, last = 2002 }}
area = ["north", "south"]
sex = {{ labels = ["female", "male"], total = "both" }}
length = {{ edges = [60, 62.5, 65] }}
zone = {{ of = "area", groups = {{ coast = ["north", "south"] }} }}

[tables]
x = "x.csv"

[outputs]
x = {{ value = "x", totals = false }}
{NO_STOCK}"""


def read(folder, content, **keys):
    spec = write_spec(folder, SPEC)
    (spec / "x.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    overrides = {f"tables.x.{key}": value for key, value in keys.items() if key != "by"}
    return ispm.evaluate(
        spec, overrides={**overrides, **({"outputs.x.by": keys["by"]} if "by" in keys else {})}
    )


@pytest.mark.parametrize(
    ("content", "keys", "expected"),
    [
        ("area,value\nsouth,2\nnorth,1\n", {}, [1, 2]),
        ('\ufeff"area", kg ,\r\n north ,1.0,\r\n,,\r\n"south",2e0,\r\n', {}, [1, 2]),
        ("# From logbooks, 2002\narea,kg\nnorth,1\n# Revised\nsouth,2", {}, [1, 2]),
        ("area,x,note\nnorth,1,a\nsouth,2,b\n", {}, [1, 2]),
        ("area,mean,se\nnorth,1,5\nsouth,2,6\n", {"value": "mean"}, [1, 2]),
        ("site,kg\nnorth,1\nsouth,2\n", {"rename": {"site": "area"}}, [1, 2]),
        ("area,value\nsouth,2\n", {"default": 1}, [1, 2]),
        ("value\n2\n", {"at": {"area": "south"}, "default": 1}, [1, 2]),
        ("zone,value\ncoast,3\n", {}, [3, 3]),
        ("North,SOUTH\n1,2\n", {"wide": "area"}, [1, 2]),
        ("Site,KG\nNorth,1\nsouth,2\n", {"rename": {"site": "area"}, "value": "kg"}, [1, 2]),
        (
            "sex,area,value\nF,north,1\nF,south,2\nM,north,9\n",
            {"only": {"sex": "female"}, "default": 0, "by": ["sex"]},
            [[1, 0], [2, 0]],
        ),
        ("north,south\n1,2\n", {"wide": "area"}, [1, 2]),
        ("name,area,value\nM,north,1\nM,south,2\nq,,9\n", {"only": {"name": "M"}}, [1, 2]),
        ("name,area,value\nM,north,1\nM,south,2\nq,,9\n", {"only": {"name": "q"}}, 9),
        ("area,value\nnorth,1\nsouth,2\neast,9\n", {"exclude": {"area": "east"}}, [1, 2]),
        ("first_year,last_year,value\n1990,2001,1\n2002,2050,2\n", {}, [1, 2]),
        ("year,value\n2000,9\n2001.0,1\n2002,2\n", {}, [1, 2]),
        ("sex,6.25E+01,6e1\nBoth,2,1\n", {"by": ["sex", "length"]}, [[1, 2], [1, 2]]),
        ("area,2002,2001\nnorth,3,1\nsouth,4,2\n", {}, [[1, 2], [3, 4]]),
        ("sex,L60,L62.5\nboth,1,2\n", {"by": ["sex", "length"]}, [[1, 2], [1, 2]]),
        ("length,value\n62.5+,2\n60-62.4,1\n", {"by": ["length"]}, [1, 2]),
        ("sex,62.50,60\nboth,2,1\n", {"by": ["sex", "length"]}, [[1, 2], [1, 2]]),
    ],
)
def test_layouts(tmp_path, content, keys, expected):
    values = output(read(tmp_path, content, **keys), "x")
    assert_array_equal(values, np.array(expected, float), strict=True)


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        ("", {}, "is empty"),
        ("area,value,value\nnorth,1,2\n", {}, "the column value twice"),
        ('area,value\nnorth,"1\n', {}, "row 2: it cannot be read"),
        ("area,value\nnorth,NaN\nsouth,1\n", {}, "row 2, column 'value': the value is missing"),
        ("area,value\nnorth,1e999\nsouth,1\n", {}, "'1e999' is not a number"),
        ("area,value\nnorth,NA\n", {"default": 0}, "row 2, column 'value': the value is missing"),
        ("area,value\n#N/A,5\nsouth,1\n", {"default": 0}, "row 2, column 'area': '#N/A'"),
        ("area,value\n,5\n", {"default": 0}, "row 2, column 'area': the area is missing"),
        ("area,mean,sd\nnorth,1,2\n", {}, "Pick one"),
        ("area\nnorth\nsouth\n", {}, "no column of values"),
        ("area,kg\nnorth,\nsouth,2\n", {"only": {"area": "north"}, "default": 0}, "is missing"),
        ("name,value,sd\nM,,2\n", {"only": {"name": "M"}}, "column 'value': the value is missing"),
        ("area,value\nnorth,1\n", {"only": {"area": "nroth"}}, "Did you mean 'north'"),
        ("sex,value\nboth,1\nmale,2\n", {}, "row 3: it duplicates or overlaps row 2"),
        ("first_year,last_year,value\n2002,2001,1\n", {}, "before first_year"),
        ("year,north,south\n2001,1,2\n2002,3,4\n", {}, 'wide = "area"'),
        ("year,value\n01,1\n02,2\n", {"default": 0}, "row 2, column 'year': 01 is a two-digit"),
        ("year,value\n01/02,1\n", {}, "a season with two-digit years"),
        ("year,area,value\n2001,north,1\n,south,2\n", {}, "merged cells"),
        ("length,value\n60+,1\n", {"default": 0}, "'60+' is not among"),
        ("year,value\n2001.5,1\n", {}, "not a year"),
        ("year,step,value\n2001,1,1\n2002,2,1\n", {}, "column 'step': the model has no such axis"),
        ("sex,60,63\nboth,1,2\n", {}, "column '63'"),
    ],
)
def test_refusals(tmp_path, content, keys, message):
    with pytest.raises(ispm.InputError, match=r"x\.csv") as fault:
        read(tmp_path, content, **keys)
    assert message in str(fault.value)


def test_rows_that_are_not_used_are_counted_with_the_reason(tmp_path):
    content = "year,source,value\n2000,a,9\n2001,a,1\n2002,a,2\n2002,b,9\n"
    rows = read(tmp_path, content, exclude={"source": "b"}).summary["rows"]["tables.x"]
    assert (rows["used"], rows["unused"]) == (2, 2)
    assert sorted(rows["reasons"]) == [
        "its year is outside the model's",
        "the spec leaves out source b",
    ]


@pytest.mark.parametrize(("year", "key"), [(2001, "carry_forward"), (2002, "carry_back")])
def test_a_year_is_carried_only_when_asked_and_only_that_way(tmp_path, year, key):
    content = f"year,area,value\n{year},north,1\n{year},south,2\n"
    assert_array_equal(output(read(tmp_path, content, **{key: True}), "x"), [[1, 2], [1, 2]])
    other = {"carry_forward": "carry_back", "carry_back": "carry_forward"}[key]
    with pytest.raises(ispm.InputError, match="is missing"):
        read(tmp_path, content, **{other: True})
