"""A slip that is put into a table is named, with its file and rows, before any fit."""

import numpy as np
import pandas as pd
import pytest

import ispm
from ispm.spec.document.bundled import find_spec
from ispm.spec.plausibility.breaks import find_breaks
from ispm.spec.plausibility.pounds import pound_steps
from tests import crab
from tests.support import AREAS, LENGTHS, YEARS, command, edit, table

DATA = find_spec("example").parent / "data"
NO_ROW_IS_NIL = {"tables.catch.default": 0}
MATURITY = {"outputs.mature": "before(deaths) * mature"}


def example(name, change, overrides=()):
    """The warnings of the example with one table changed. A frame's row i is a file's i + 2."""
    rows = change(pd.read_csv(DATA / f"{name}.csv"))
    return ispm.check("example", data={name: rows}, overrides=overrides).warnings


def times(column, factor, where):
    return lambda x: x.assign(**{column: x[column] * np.where(x.eval(where), factor, 1)})


def put(column, value, where):
    return lambda x: x.assign(**{column: np.where(x.eval(where), value, x[column])})


def without(where):
    return lambda x: x[~x.eval(where)]


@pytest.mark.parametrize(
    ("name", "change", "code", "words"),
    [
        ("catch", times("catch", 10, "index == 0"), "input_spike", "row 2,"),
        ("catch", times("catch", 0.1, "index == 49"), "input_spike", "row 51,"),
        ("catch", times("catch", 10, "index == 99"), "input_spike", "row 101,"),
        ("catch", times("catch", 0.1, "year == 2024"), "input_spike", "rows 98 to 101,"),
        ("catch", times("catch", 10, "year > 2014"), "unit_change", "rows 62 to 101,"),
        ("catch", times("catch", 1e3, "2004 < year < 2008"), "unit_change", "rows 22 to 33,"),
        ("catch", times("catch", 1e-3, "area == 'inshore'"), "unit_mismatch", "rows 2, 4, 6"),
        ("catch", times("catch", 1e-3, "area == 'offshore' and year > 2019"), "unit_change", "83"),
        ("catch", put("catch", 9999, "index == 7"), "missing_value_code", "row 9,"),
        ("catch", put("catch", 0, "year == 2024"), "missing_catch", "2024, the last year"),
        ("rules", put("gap", -99, "index == 1"), "missing_value_code", "row 3, column 'gap'"),
        ("rules", times("gap", 2.2, "index == 1"), "unit_change", "row 3, column 'gap'"),
        ("rules", times("minimum_size", 0.1, "gap > 0"), "input_spike", "rows 2, 3,"),
        (
            "index",
            times("value", 1e3, "fleet == 'survey' and year > 2015"),
            "unit_change",
            "survey",
        ),
        ("index", times("value", 1e3, "step == 'winter'"), "unit_mismatch", "share a catchability"),
        ("index", times("cv", 100, "fleet == 'survey'"), "implausible_precision", "102 to 139,"),
        ("index", times("cv", 0.1, "index == 3"), "implausible_precision", "row 5, column 'cv'"),
        ("lengths", times("sample_size", 10, "index == 3"), "implausible_precision", "row 5,"),
        ("lengths", put("84", 999, "index == 3"), "missing_value_code", "row 5, column '84'"),
    ],
)
def test_a_slip_in_the_example(name, change, code, words):
    (warning,) = example(name, change)
    assert warning.code == code
    assert name in warning.place
    assert words in warning


@pytest.mark.parametrize(
    ("dropped", "closed", "words"),
    [
        ("2010 <= year <= 2012", [2010, 2011, 2012], "2010 to 2012, between years with some"),
        ("year == 2024", 2024, "2024, the last year"),
        ("year < 2004", "year < 2004", "has its catch rates"),
        ("area == 'offshore' and year > 2020", None, "(area offshore) is nil in 2021 to 2024"),
        ("area == 'offshore'", None, "offshore"),
        ("step == 'summer' and year == 2015", None, "(step summer) is nil in 2015"),
    ],
)
def test_a_dropped_block_is_named_unless_it_is_a_declared_closure(dropped, closed, words):
    (warning,) = example("catch", without(dropped), NO_ROW_IS_NIL)
    assert warning.code == "missing_catch"
    assert words in warning
    declared = {**NO_ROW_IS_NIL, "fleets.commercial.closed": closed or dropped}
    assert example("catch", without(dropped), declared) == []


def test_a_closure_may_hold_a_survey_catch_but_not_a_full_one():
    closed = {"fleets.commercial.closed": [2020]}
    assert example("catch", times("catch", 0.01, "year == 2020"), closed) == []
    (warning,) = ispm.check("example", overrides=closed).warnings
    assert warning.code == "catch_in_closure"
    assert "rows 82 to 85" in warning.place


@pytest.mark.parametrize("closed", [[1990], "length.mid > 80", "R > 0", "2003", 0.5])
def test_a_closure_that_makes_no_sense_is_refused(small, closed):
    with pytest.raises(ispm.InputError, match=r"fleets\.pots\.closed"):
        ispm.check(small, overrides={"fleets.pots.closed": closed})


def test_observed_catches_that_stop_early_or_have_no_fishing(small):
    rows = pd.read_csv(small / "catch.csv").assign(cv=0.1)

    def warnings(observed, fished):
        overrides = {
            "fleets.pots": {"driven_by": "F", "driver": "0.3 * fished"},
            "remove": "tables.catch",
            "tables.fished": {"file": table(1, year=fished), "default": 0},
            "observations.landed": {"kind": "catch", "data": observed},
        }
        return ispm.check(small, overrides=overrides).warnings

    assert warnings(rows, YEARS) == []
    assert "2005, 2006, at the end" in warnings(rows.query("year < 2005"), YEARS)[0]
    (warning,) = warnings(rows, YEARS[2:])
    assert "fished" in warning.place
    assert "does not fish in 2001, 2002" in warning


def test_erratic_discards_are_named_only_if_they_rival_the_landings(small):
    def codes(discards):
        rows = table(discards, year=YEARS).assign(cv=1.3)
        observed = {"kind": "catch", "part": "discarded", "data": rows}
        return [
            x.code for x in ispm.check(small, overrides={"observations.lost": observed}).warnings
        ]

    assert codes([2, 3, 900, 4, 2, 3]) == []
    assert codes([200, 300, 90_000, 400, 200, 300]) == ["input_spike"]


@pytest.mark.parametrize(
    ("name", "values", "rows"),
    [
        ("weight", [0.25, 0.4, 5.5, 0.75, 1], "rows 3, 4,"),
        ("weight", [0.25, 0.4, 0.55, 0.75, 0.1], "rows 5, 6,"),
        ("weight", [0.25, 0.55, 0.4, 0.75, 1], "rows 3, 4,"),
        ("weight", [0.25, 0, 0.55, 0.75, 1], "rows 2, 3,"),
        ("weight", [0.25, 0.4, 0.55, 0.75, 1.8], None),
        ("mature", [0, 0.3, 1, 0.1, 1], "row 5,"),
        ("mature", [0, 3, 0.8, 1, 1], "row 3,"),
        ("mature", [0, 0.3, 1, 1, 0], "rows 5, 6,"),
        ("mature", [0, 0, 1, 0.95, 1], None),
    ],
)
def test_a_slip_in_a_curve(small, name, values, rows):
    overrides = {f"tables.{name}": table(values, length=LENGTHS)}
    overrides |= MATURITY if name == "mature" else {}
    places = [x.place for x in ispm.check(small, overrides=overrides).warnings]
    assert [name in x and rows in x for x in places] == ([True] if rows else [])


@pytest.mark.parametrize("mean", [20, 0])
def test_a_slip_in_a_covariate(mean):
    def warnings(change):
        rows = table(mean + np.sin(np.arange(25) + 1), year=range(2000, 2025))
        overrides = {
            "tables.heat": {"file": change(rows), "default": mean},
            "fleets.survey.selectivity": "selectivity * exp(heat / 100)",
        }
        return ispm.check("example", overrides=overrides).warnings

    assert warnings(lambda x: x) == []
    assert "row 9," in warnings(times("value", 10, "year == 2007"))[0].place
    assert "no rows for 2010 to 2013" in warnings(without("2010 <= year <= 2013"))[0]


def test_noisy_series_have_no_breaks_but_those_that_are_put_in():
    random = np.random.default_rng(0)
    walks = np.cumsum(random.normal(0, 0.2, (300, 30)), axis=1)
    clean = np.exp(walks + random.normal(0, 0.1, walks.shape))
    assert not any(list(find_breaks(series, 4)) for series in clean)
    slipped = clean * np.where(np.arange(30) == 12, 10, 1)
    named = [[x[:2] for x in find_breaks(series, 4)] == [(12, 12)] for series in slipped]
    assert np.mean(named) > 0.95


@pytest.mark.parametrize(
    ("name", "change", "code", "words"),
    [
        (
            "lengths",
            lambda x: x.drop(columns="sample_size").assign(Nsamp=30),
            "precision_column",
            '{ "Nsamp" = "sample_size" }',
        ),
        (
            "lengths",
            lambda x: x.query("sex == 'female'").rename(columns={"sex": "gender"}),
            "axis_column",
            '{ "gender" = "sex" }',
        ),
        (
            "lengths",
            lambda x: x.query("sex == 'female'").drop(columns="sex").assign(Gender_code=2),
            "axis_column",
            '{ "Gender_code" = "sex" }',
        ),
        (
            "lengths",
            lambda x: x.query("area == 'inshore'").rename(columns={"area": "where"}),
            "axis_column",
            '{ "where" = "area" }',
        ),
        (
            "catch",
            lambda x: x.assign(unit=np.where(x.index == 3, "t", "kg")),
            "unit_column",
            "row 5, column 'unit'",
        ),
        ("catch", lambda x: x.assign(measured_in="tonnes"), "unit_column", "as 't'"),
    ],
)
def test_an_unread_column_that_matters(name, change, code, words):
    (warning,) = example(name, change)
    assert warning.code == code
    assert words in warning


def test_other_unread_columns_are_only_listed(small, tmp_path):
    for name, more in {"catch": {"unit": "kg", "notes": "ok"}, "sizes": {"sampler": "AB"}}.items():
        pd.read_csv(small / f"{name}.csv").assign(**more).to_csv(small / f"{name}.csv", index=False)
    outline = ispm.check(small)
    assert outline.warnings == []
    assert list(outline.unread_columns.values()) == [["unit", "notes"], ["sampler"]]
    assert "Columns not read: unit, notes in " in str(outline)
    printed = command("evaluate", small, "--out", tmp_path / "out").output
    assert "Columns not read: unit, notes in " in printed


def test_midpoints_that_are_read_as_edges(small):
    def codes(axis):
        overrides = {
            "remove": ["axes.length", "observations.sizes"],
            "axes.length": axis,
            "quantities.weight": "1e-6 * length.mid ^ 3",
            "quantities.growth": "growth_matrix(10, sd = 5)",
        }
        warnings = ispm.check(small, overrides=overrides).warnings
        return [x.code for x in warnings if x.code == "length_midpoints"]

    assert codes({"first": 62.5, "width": 5, "bins": 9})
    assert codes({"file": table(1, length=[65, 75, 85, 95]), "width": 10})
    assert not codes({"edges": [62.5, 67.5, 72.5, 77.5, 82.5]})
    assert not codes({"first": 61, "width": 2, "bins": 20})
    headed = table(9, year=YEARS, area=AREAS, midpoint=LENGTHS)
    data = {"file": headed, "rename": {"midpoint": "length"}}
    (warning,) = ispm.check(small, overrides={"observations.sizes.data": data}).warnings
    assert warning.code == "length_midpoints"


@pytest.mark.parametrize("factor", [2.20462, 1 / 2.20462])
@pytest.mark.parametrize("year", [2014, 2019, 2024])
def test_a_change_between_pounds_and_kilograms_in_a_steady_catch(tmp_path, year, factor):
    spec = crab.write_crab(tmp_path, catch=crab.CATCH * np.where(year <= crab.YEARS, factor, 1))
    (warning,) = [x for x in ispm.check(spec).warnings if x.code == "unit_change"]
    assert f"row {year - 2009}, column 'catch'" in warning.place


@pytest.mark.parametrize("sd", [0.05, 0.15, 0.5])
def test_catches_that_wander_are_seldom_taken_for_pounds(sd):
    walks = np.exp(np.cumsum(sd * np.random.default_rng(1).standard_normal((500, 30)), axis=1))
    assert np.mean([bool(pound_steps(walk)) for walk in walks]) < 0.01


def test_a_series_that_takes_over_the_label_of_one_long_ended():
    def relabelled(rows):
        early = rows.query("fleet == 'survey' and year < 2010")
        commercial = rows.query("fleet == 'commercial' and step == 'summer'")
        fleet = np.where(commercial["year"] < 2018, "commercial", "survey")
        return pd.concat([early, commercial.assign(fleet=fleet)])

    (warning,) = [x for x in example("index", relabelled) if x.code == "swapped_labels"]
    assert "stops in 2009 and comes back in 2018" in warning


def test_an_unknown_label_names_the_file_that_lists_the_labels(small):
    (small / "areas.csv").write_text("area\nnorth\n")
    edit(small / "model.toml", 'area = ["north", "south"]', 'area = { file = "areas.csv" }')
    with pytest.raises(ispm.InputError, match=r"labels for area, which \S*areas.csv lists"):
        ispm.check(small)
