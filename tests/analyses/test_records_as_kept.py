"""Classes, blanks, years and dates, as records hold them, give the right result or are named."""

import numpy as np
import pandas as pd
import pytest

import ispm

GROWTH = {"l_inf": 160, "k": 0.2, "legal_size": 88.9}
Z = 0.8
# Simulated: evenly spaced quantiles of the lengths of a steady stock.
AGES = -np.log(1 - (np.arange(3000) + 0.5) / 3000) / Z
LENGTHS = 160 - (160 - 76.2) * np.exp(-0.2 * AGES)


def codes(result):
    return [warning.code for warning in result.summary["warnings"]]


def tally(lengths):
    return pd.Series(lengths, name="length").value_counts().sort_index().reset_index()


@pytest.mark.parametrize(("width", "decimals"), [(25.4 / 8, 0), (25.4 / 8, 1), (25.4 / 16, 1)])
def test_classes_of_inches_may_be_written_in_mm(width, decimals):
    lengths = (np.floor(LENGTHS / width) * width).round(decimals)
    for table in (pd.DataFrame({"length": lengths}), tally(lengths)):
        result = ispm.analyse("length_z", table, overrides=GROWTH)
        assert result.estimates["estimate"].iloc[0] == pytest.approx(Z, rel=0.01)
        assert not codes(result)


@pytest.mark.parametrize(
    ("edges", "expected"),
    [
        (range(75, 160, 5), []),
        ([75, 80, 85, 90, 95, 100, 110, 120, 125, 130, 135, 140, 145], ["uneven_classes"]),
        (range(75, 120, 5), ["plus_group"]),
    ],
)
def test_uneven_classes_and_a_plus_group_are_named(edges, expected):
    table = pd.DataFrame({"length": edges, "count": np.histogram(LENGTHS, [*edges, 999])[0]})
    assert codes(ispm.analyse("length_z", table, overrides=GROWTH | {"legal_size": 90})) == expected


def test_maturity_names_blanks_that_may_be_immature_and_animals_far_from_the_curve():
    rng = np.random.default_rng(0)
    length = rng.uniform(60, 120, 200).round()
    mature = (rng.logistic(90, 4, 200) < length).astype(float)  # Simulated.

    def warnings(length, mature):
        return codes(ispm.analyse("maturity", pd.DataFrame({"length": length, "mature": mature})))

    assert warnings(length, mature) == []
    is_blank = (mature == 0) & (np.arange(200) > 40)
    assert warnings(length, np.where(is_blank, np.nan, mature)) == ["blank_maturity"]
    assert warnings(np.r_[length, 190], np.r_[mature, 0]) == ["outlying_value"]


@pytest.mark.parametrize("years", [(2018, 2019, 9999), (2018, 2019, 20), (98, 99, 0)])
def test_a_year_unlike_the_others_is_refused(years):
    table = pd.DataFrame({"year": np.repeat(years, 2), "catch": range(5, 11), "effort": 1})
    with pytest.raises(ispm.InputError, match=r"row 6, column 'year': .* all four digits"):
        ispm.analyse("catch_rate", table)


@pytest.mark.parametrize("day", ["1899-12-30", "1970-01-01", "9999-12-31"])
def test_a_placeholder_for_a_date_is_named_though_its_season_is_left_out(day):
    rows = pd.DataFrame({"date": ["2020-03-14", "2020-04-02", day], "catch": [1, 2, 3]})
    result = ispm.prepare(
        data={"landings": rows}, overrides={"year": {"first": 2020, "last": 2020}}
    )
    [warning] = result.summary["warnings"]
    assert warning.code == "outlying_date"
    assert warning.place.endswith("row 4, column 'date'")


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        *[({"length": range(first, 120, 5), "count": 9}, []) for first in (80, 82)],
        ({"length": range(80, 120), "count": 9}, []),
        ({"length": range(80, 120, 4), "count": 9}, ["classes_straddle_bins"]),
        ({"length": [853, 917, 1042]}, ["lengths_outside_bins"]),
        ({"length": [85, 95], "freq": [3, 30]}, ["unread_count"]),
        ({"length": [85, 95], "gender": ["F", "M"]}, ["unread_sex"]),
        ({"length": [85, 95], "unit": ["mm", "cm"]}, ["unread_unit"]),
    ],
)
def test_prepare_names_measurements_that_it_may_have_misread(columns, expected):
    rows = pd.DataFrame({"date": "2020-03-14", **columns})
    bins = {"length": {"first": 80, "width": 10, "bins": 4}}
    assert codes(ispm.prepare(data={"measurements": rows}, overrides=bins)) == expected


def test_prepare_names_landings_in_two_units():
    rows = pd.DataFrame({"date": "2020-03-14", "catch": [100, 0.2], "unit": ["kg", "t"]})
    assert codes(ispm.prepare(data={"landings": rows})) == ["unread_unit"]
