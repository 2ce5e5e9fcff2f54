"""Raw records become a spec's tables, and every total is accounted for."""

import io
import re
from collections import Counter
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ispm
from ispm.analyses.framework.method import Settings
from ispm.preparation import settings as schema
from tests.support import ROOT, command, select, write_tables

AREAS = """block,min_depth,max_depth,area
A,,36,shallow
A,36,,deep
B,,36,shallow
B,36,90,deep
C,,,bank"""
STEPS = {"first": "11-15", "second": "12-15", "third": "03-01"}
BINS = {"first": 70, "width": 10, "bins": 3}
LOGBOOKS = """date,block,depth,catch,effort
2009-12-14,A,36,10,10
2009-12-15,A,20,30,10
2009-12-31,A,37,60,20
2009-11-20,B,10,30,10
2009-11-30,B,50,10,10
"""


def frame(text):
    return pd.read_csv(io.StringIO(text))


def prepare(settings=(), **tables):
    given = {"areas": AREAS, **tables}
    frames = {k: frame(x) if isinstance(x, str) else x for k, x in given.items() if x is not None}
    result = ispm.prepare(data=frames, overrides={"step": STEPS, "length": BINS, **dict(settings)})
    assert result.summary["reconciled"]
    return result


def cells(result, amount="catch"):
    rows = result.tables[amount].query(f"{amount} > 0")
    return pytest.approx({tuple(row[:-1]): row[-1] for row in rows.itertuples(index=False)})


def lengths(result, **labels):
    return select(result.tables["lengths"], **labels)[["70", "80", "90"]].to_numpy()


def test_dates_and_depths_fall_on_the_right_side_of_each_boundary():
    result = prepare(
        landings="date,block,depth,catch\n2011-11-14,A,36,1\n2011-11-15,a,36.5,2\n"
        "2012-02-29,B,0,4\n2012-03-01,C,,8"
    )
    assert cells(result) == {
        (2010, "third", "shallow"): 1,
        (2011, "first", "deep"): 2,
        (2011, "second", "shallow"): 4,
        (2011, "third", "bank"): 8,
    }
    assert len(result.tables["catch"]) == 2 * 3 * 3
    assert_allclose(result.tables["steps"]["duration"], np.array([30, 76, 259]) / 365)


def test_a_monthly_return_is_split_as_its_blocks_logbooks_are():
    result = prepare(
        landings="season,month,block,catch,effort\n2009,12,A,1000,400", logbooks=LOGBOOKS
    )
    parts = [(2009, "first", "shallow"), (2009, "second", "shallow"), (2009, "second", "deep")]
    assert cells(result) == dict(zip(parts, [100, 300, 600], strict=True))
    assert cells(result, "effort") == dict(zip(parts, [100, 100, 200], strict=True))
    assert list(result.tables["logbooks"]["area"]) == ["shallow"] * 2 + ["deep", "shallow", "deep"]


@pytest.mark.parametrize(
    ("row", "expected", "rule"),
    [
        ("2009,12,C", {(2009, "first", "bank"): 10, (2009, "second", "bank"): 90}, "all logbooks"),
        ("2010,11,B", {(2010, "first", "shallow"): 75, (2010, "first", "deep"): 25}, "other years"),
        (
            "2010,1,A",
            {(2009, "second", "shallow"): 40, (2009, "second", "deep"): 60},
            "all the block",
        ),
    ],
)
def test_a_return_with_no_logbooks_of_its_own_borrows_the_nearest(row, expected, rule):
    result = prepare(landings=f"calendar_year,month,block,catch\n{row},100", logbooks=LOGBOOKS)
    assert cells(result) == expected
    assert rule in result.summary["findings"][0]


def test_without_logbooks_a_month_is_split_by_days_even_across_seasons():
    settings = {"landings.monthly": True, "year": {"first": 2009, "last": 2010}}
    result = prepare(settings, landings="date,block,catch\n2009-11-01,C,300\n2009-11-01,A,7")
    assert cells(result) == {(2009, "first", "bank"): 160}
    assert list(result.left_out["catch"]) == [140, 7]
    warnings = " ".join(result.summary["warnings"])
    for text in (
        "spread over all the days",
        "no landings in 2010",
        "1 row, .*catch of 7, could not",
    ):
        assert re.search(text, warnings)


def test_all_that_is_left_out_is_listed_and_reconciled():
    landings = """date,block,depth,catch,effort,gear
2010-01-05,A,10,1,1,pot
,A,10,2,1,pot
2010-01-05,Z,10,4,1,pot
2010-01-05,,10,8,1,pot
2010-01-05,B,95,16,1,pot
2010-01-05,A,10,,1,pot
2010-01-05,A,10,32,1,dive
1910-01-05,A,10,64,1,pot
2010-01-06,A,10,128,,pot
2010-01-05,A,10,1,1,pot
"""
    settings = {"landings.only.gear": "pot", "year": {"first": 2009, "last": 2009}}
    result = prepare(settings, landings=landings)
    words = [
        "no date",
        "block z is not",
        "no block",
        "their depth",
        "no catch",
        "gear pot",
        "season",
    ]
    assert list(result.left_out["row"]) == list(range(3, 10))
    assert all(word in why for word, why in zip(words, result.left_out["reason"], strict=True))
    assert_allclose(
        result.reconciliation[["raw", "prepared", "left_out"]], [[256, 130, 126], [9, 2, 7]]
    )
    assert result.summary["rows"]["landings"]["used"] == 3
    warnings = " ".join(result.summary["warnings"])
    for text in ("no effort in row 10", "row 11 repeats", "5 rows.*catch of 30,"):
        assert re.search(text, warnings)


def test_a_season_that_the_records_cut_short_is_warned_of():
    months = [(year, month, 100) for year in (2001, 2002, 2003) for month in (1, 2, 3, 12)]
    landings = pd.DataFrame(months, columns=["calendar_year", "month", "catch"])

    def warnings(**settings):
        given = {"season_start": "12-01", **settings}
        return ispm.prepare(data={"landings": landings}, overrides=given).summary["warnings"]

    first, last = warnings()
    assert f"2000 start late: other seasons take {3 / 9:.0%}" in first
    assert f"2003 end early: other seasons take {9 / 11:.0%}" in last
    assert warnings(year={"first": 2001, "last": 2002}) == []


def test_a_fishery_with_no_areas_splits_its_months_by_logbooks():
    landings = "season,month,catch\n2009,12,1000"
    result = prepare(areas=None, landings=landings, logbooks=LOGBOOKS)
    assert cells(result) == {(2009, "first"): 100, (2009, "second"): 900}


def test_effort_that_is_split_as_catch_is_warned_of():
    landings = "season,month,block,catch,effort\n2009,12,A,1000,400"
    result = prepare(landings=landings, logbooks=LOGBOOKS.replace("effort", "pots"))
    assert "effort is split as catch is" in result.summary["warnings"][0]


def test_files_may_be_as_a_spreadsheet_saves_them():
    areas = frame(AREAS).assign(zone="west").rename(columns=str.title)
    landings = "Date,Block,Depth,Fleet,KG\n05/01/2010,A,9,Pots,3\n06/01/2010,A,9,pots,4\nTotal,,,,7"
    measured = "date,block,depth,fleet,sex,length\n2010-01-05,a,9,POTS,F,75"
    settings = {"date_order": "dmy", "landings.rename.kg": "catch"}
    result = prepare(settings, areas=areas, landings=landings, measurements=measured)
    assert cells(result) == {(2009, "second", "Pots", "shallow"): 7}
    assert result.summary["warnings"] == []
    assert "1 of 1 cells are weighted" in result.summary["findings"][1]
    assert_allclose(lengths(result, sex="female"), [[1, 0, 0]])


def test_many_returns_agree_with_a_plain_loop():
    rng = np.random.default_rng(1)
    days = [date(2009, 1, 1) + timedelta(int(x)) for x in rng.integers(0, 730, 3000)]
    logbooks = pd.DataFrame({"date": days, "block": rng.choice(["A", "B"], 3000)})
    logbooks = logbooks.assign(depth=rng.uniform(1, 80, 3000), catch=rng.uniform(1, 99, 3000))
    months = [
        (y, m, b, rng.uniform(1e3, 1e4)) for y in (2009, 2010) for m in range(1, 13) for b in "AB"
    ]
    expected = Counter()
    for year, month, block, catch in months:
        own = [
            x
            for x in logbooks.itertuples()
            if (x.date.year, x.date.month, x.block) == (year, month, block)
        ]
        for x in own:
            day = (x.date.month, x.date.day)
            step = (
                "third"
                if (3, 1) <= day < (11, 15)
                else "first"
                if (11, 15) <= day < (12, 15)
                else "second"
            )
            cell = (year - (day < (11, 15)), step, "deep" if x.depth > 36 else "shallow")
            expected[cell] += catch * x.catch / sum(y.catch for y in own)
    landings = pd.DataFrame(months, columns=["calendar_year", "month", "block", "catch"])
    assert cells(prepare(landings=landings, logbooks=logbooks)) == dict(expected)


def test_a_fishery_may_have_no_steps_and_its_own_areas_or_none():
    landings = frame("year,month,area,catch\n2001,1,1,5\n2001,12,1,6\n2002,3,2,7")
    assert cells(ispm.prepare(data={"landings": landings})) == {(2001, 1): 11, (2002, 2): 7}
    assert cells(ispm.prepare(data={"landings": landings.drop(columns="area")})) == {
        (2001,): 11,
        (2002,): 7,
    }
    by_depth = prepare(
        areas="max_depth,min_depth,area\n36,,1\n,36,2",
        landings="season,month,area,catch\n2009,12,1,40",
        logbooks=LOGBOOKS,
    )
    assert cells(by_depth) == {(2009, "first", 1): 10, (2009, "second", 1): 30}


MEASURED = """date,trip,block,depth,catch,sex,length,count
2010-01-05,1,A,10,100,female,70,3
2010-01-05,1,A,10,100,male,80,1
2010-01-06,2,A,10,300,female,89.9,2
2010-02-06,3,B,10,50,female,150,4
2010-02-06,3,B,10,50,female,69.9,5
2010-02-06,3,B,10,50,,80,6
"""
LANDED = "date,block,depth,catch\n2010-01-20,A,10,8000\n2010-02-20,B,10,2000"


def test_lengths_are_raised_to_trips_and_then_to_landings():
    pooled = prepare({"measurements.raise_to": []}, measurements=MEASURED)
    assert_allclose(lengths(pooled), [[3, 2, 4], [0, 1, 0]])
    by_trip = prepare(measurements=MEASURED)
    assert_allclose(lengths(by_trip), np.array([[75, 300, 50], [0, 25, 0]]) / 45)
    both = prepare(measurements=MEASURED, landings=LANDED)
    assert_allclose(lengths(both), np.array([[1500, 6000, 2000], [0, 500, 0]]) / 1000)
    assert list(both.left_out["count"]) == [5, 6]
    assert len(both.tables["measurements"]) == 6


BY_YEAR = "year,length,count\n2019,71,2\n2019,79,5\n2019,92,7\n2020,73,1\n2020,130,4"


def test_lengths_may_have_only_a_year():
    result = prepare({"step": {}}, areas=None, measurements=BY_YEAR)
    assert_allclose(lengths(result), [[7, 0, 7], [1, 0, 4]])
    assert list(result.tables["lengths"]["sample_size"]) == [14, 5]
    assert [x.code for x in result.summary["warnings"]] == ["sample_size_without_trips"]
    with pytest.raises(ispm.InputError, match="the calendar's or the season's"):
        prepare(areas=None, measurements=BY_YEAR)


def test_lengths_without_dates_take_their_steps_from_a_column_or_a_month():
    rows = frame(BY_YEAR).rename(columns={"year": "season"}).assign(trip=[1, 1, 2, 3, 3])
    whole = prepare(areas=None, measurements=rows)
    assert "step" not in whole.tables["lengths"]
    assert [x.code for x in whole.summary["warnings"]] == ["lengths_without_steps"]
    for column in ({"step": ["Third", *["second"] * 4]}, {"month": [5, 1, 1, 2, 2]}):
        result = prepare(areas=None, measurements=rows.assign(**column))
        assert_allclose(lengths(result, step="second"), [[5, 0, 7], [1, 0, 4]])
        assert_allclose(lengths(result, step="third"), [[2, 0, 0]])
    for column, message in (({"month": 12}, "within this month"), ({"step": "x"}, "not one of")):
        with pytest.raises(ispm.InputError, match=message):
            prepare(areas=None, measurements=rows.assign(**column))


def test_a_count_may_be_called_n_and_any_other_name_is_listed():
    short = prepare({"measurements.raise_to": []}, measurements=MEASURED.replace("count", "n"))
    assert_allclose(lengths(short), [[3, 2, 4], [0, 1, 0]])
    other = prepare(measurements=MEASURED.replace("count", "number"))
    assert other.summary["findings"][-1].endswith("were not read: number.")


def test_a_catch_in_weight_holds_fewer_large_animals():
    rows = "date,trip,block,catch,length\n2010-01-05,1,C,100,70\n2010-01-05,2,C,100,140"
    curve = {"weight_a": 1e-6, "weight_b": 3}
    result = prepare({"measurements": curve}, measurements=rows)
    assert_allclose(lengths(result), [[16 / 9, 0, 2 / 9]])
    assert "taken to weigh the same" in repr(prepare(measurements=rows))
    by_sex = {"measurements": {**curve, "weight_a": {"F": 8e-6, "M": 1e-6}}}
    result = prepare(by_sex, measurements=frame(rows).assign(sex=["female", "male"]))
    assert_allclose(lengths(result), [[1, 0, 0], [0, 0, 1]])
    with pytest.raises(ispm.InputError, match="'weight_a' has no effect"):
        prepare({"measurements": {**curve, "raise_to": []}}, measurements=rows)


def test_sample_sizes_count_trips_but_never_exceed_the_animals():
    def sizes(**settings):
        given = {f"measurements.{key}": x for key, x in settings.items()}
        return list(prepare(given, measurements=MEASURED).tables["lengths"]["sample_size"])

    assert sizes() == [3, 1]
    assert sizes(per_trip=2) == [6, 1]
    assert sizes(per_trip=2, joint_sexes=True) == [6, 6]


def test_a_survey_is_not_weighted_by_commercial_catches():
    survey = frame(MEASURED).assign(fleet="survey", catch=None)
    rows = pd.concat([frame(MEASURED).assign(fleet="commercial"), survey])
    with pytest.raises(ispm.InputError, match="several fleets, but the landings name none"):
        prepare(measurements=rows, landings=LANDED)
    result = prepare({"landings.at.fleet": "commercial"}, measurements=rows, landings=LANDED)
    assert_allclose(lengths(result, fleet="survey"), [[3, 2, 4], [0, 1, 0]])
    assert_allclose(lengths(result, fleet="commercial"), [[1.5, 6, 2], [0, 0.5, 0]])


@pytest.mark.parametrize(
    ("settings", "tables", "message"),
    [
        ({}, {}, "nothing to prepare"),
        ({}, {"landings": "year,month,block,catch\n2009,1,C,1"}, "the calendar's or the season's"),
        ({}, {"landings": "season,month,block,catch\n2009,13,C,1"}, "row 2.*not a month"),
        ({}, {"landings": "block,catch\nC,1"}, "needs a column 'date'"),
        ({}, {"landings": LANDED.replace("8000", "-8")}, "row 2, column 'catch'.*negative"),
        ({}, {"landings": LANDED.replace("01-20", "02-30")}, "row 2, column 'date'"),
        ({}, {"landings": LANDED.replace("block", "port")}, "no column 'block'"),
        ({}, {"landings": "date,block,catch\n2010-01-05,Z,1"}, "too few rows.*block z is not"),
        ({}, {"landings": LANDED, "areas": AREAS + "\nA,30,40,mid"}, "another row has its block"),
        (
            {},
            {"measurements": MEASURED.replace("100,male", "90,male")},
            "row 3.*earlier row of its",
        ),
        ({"step.third": "12-01"}, {"landings": LANDED}, "in order"),
        ({"step.third": "13-01"}, {"landings": LANDED}, "a month and a day"),
        ({"season_start": "11-01"}, {"landings": LANDED}, "not the day of the first step"),
        ({"logbooks.only.block": "A"}, {"landings": LANDED}, "logbooks: it names no 'file'"),
        ({"measurements.raise_to": ["landings"]}, {"measurements": MEASURED}, "there are none"),
    ],
)
def test_a_fault_is_named(settings, tables, message):
    with pytest.raises(ispm.InputError, match=message):
        prepare(settings, **tables)


def test_the_command_writes_a_folder_and_spares_its_inputs(tmp_path):
    (tmp_path / "raw").mkdir()
    write_tables(tmp_path / "raw", areas=AREAS, landings=LANDED, measurements=MEASURED)
    files = [f'{x}.file = "raw/{x}.csv"' for x in ("areas", "landings", "measurements")]
    (tmp_path / "prepare.toml").write_text("\n".join(files))
    bins = ("--set", "length.edges=[70, 80, 100]")
    ran = command("prepare", tmp_path, *bins, "--out", tmp_path / "out")
    assert ran.exit_code == 0, ran.output
    assert "1 because they have no sex" in ran.stdout
    assert pd.read_csv(tmp_path / "out" / "catch.csv")["catch"].sum() == 10000
    assert len(pd.read_csv(tmp_path / "out" / "left_out.csv")) == 2
    assert "The totals reconcile" in (tmp_path / "out" / "report.html").read_text()
    assert command("prepare", tmp_path, *bins, "--out", tmp_path / "raw").exit_code == 2
    assert "bins" in command("prepare", tmp_path, "--out", tmp_path / "out").stderr


def test_the_manual_has_every_key():
    kinds = (schema.PrepareSettings, schema.Landings, schema.Measurements)
    keys = {key for kind in kinds for key in kind.model_fields} - Settings.model_fields.keys()
    assert keys - set(re.findall(r"\w+", (ROOT / "docs" / "prepare.md").read_text())) == set()
