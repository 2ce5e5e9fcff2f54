"""What all methods share, tried on Leslie's and on a method made for the test."""

import json
import shlex
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import ispm
from ispm.analyses.framework.method import Method, MethodResult, Settings, estimates
from ispm.analyses.removal import leslie
from ispm.errors import InputError
from tests.support import command
from tests.test_docs import blocks, read


def depleted(start, area):
    catch = 0.2 * start * 0.8 ** np.arange(6)
    dates = pd.date_range("2020-03-01", periods=6).strftime("%Y-%m-%d")
    return pd.DataFrame(
        {"area": area, "day": range(1, 7), "date": dates, "catch": catch, "effort": 100}
    )


PERIODS = pd.concat([depleted(1000, "north"), depleted(3000, "south")])


def stocks(table=PERIODS, **settings):
    result = ispm.analyse("leslie", table, overrides=settings)
    return result.estimates.query("name == 'N0'")["estimate"].tolist(), result


@pytest.fixture
def file(tmp_path):
    PERIODS.to_csv(tmp_path / "periods.csv", index=False)
    return tmp_path / "periods.csv"


@pytest.fixture
def standing_in(monkeypatch):
    def put(run):
        method = Method("A test", {"first": "", "second": ""}, Settings, run, optional=1)
        monkeypatch.setattr(leslie, "METHOD", method)

    return put


def test_groups_are_analysed_apart():
    found, result = stocks(by="area")
    assert found == pytest.approx([1000, 3000])
    assert list(result.estimates.columns) == ["name", "area", "estimate", "se", "lower", "upper"]
    assert result.tables["fitted"]["area"].tolist() == PERIODS["area"].tolist()
    assert [x["area"] for x in result.summary["statistics"]] == ["north", "south"]


@pytest.mark.parametrize(
    ("settings", "expected", "reasons"),
    [
        ({"only.area": "south"}, [3000], {"all but area south": 6}),
        ({"exclude.area": "south"}, [1000], {"area south": 6}),
        ({"by": "area", "between.day": [2, 5]}, [800, 2400], {"all but day 2 to 5": 4}),
        (
            {"only.area": "north", "between.date": ["2020-03-03", "2020-04-01"]},
            [640],
            {"all but area north": 6, "all but date 2020-03-03 to 2020-04-01": 2},
        ),
    ],
)
def test_rows_are_picked_and_the_rest_are_listed(settings, expected, reasons):
    found, result = stocks(**settings)
    assert found == pytest.approx(expected)
    count = result.summary["rows"]["periods"]
    assert count["reasons"] == {f"the settings leave out {x}": n for x, n in reasons.items()}
    assert count["used"] + count["unused"] == 12
    assert "because the settings leave out" in repr(result)


def test_columns_that_nothing_reads_are_listed():
    _, result = stocks(PERIODS.assign(zone=1, swel=2), by="area", only={"zone": 1})
    assert result.summary["rows"]["periods"]["unread_columns"] == ["swel"]
    assert "that were not read: swel." in repr(result)


def test_messages_give_a_renamed_column_its_name_in_the_file():
    table = depleted(1000, "north").rename(columns={"effort": "lifts"})
    assert stocks(table, rename={"lifts": "effort"})[0] == pytest.approx([1000])
    with pytest.raises(InputError, match=r"no column 'effort'.*rename"):
        stocks(table)
    table.loc[2, "lifts"] = -1
    with pytest.raises(InputError, match="row 4, column 'lifts'"):
        stocks(table, rename={"lifts": "effort"})


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("acumulate_to=middle", "Did you mean 'accumulate_to'"),
        ("accumulate_to=end", "'start' or 'middle'"),
        ("by=zone", "no column 'zone', which the setting 'by' names"),
        ("by=se", "a column of the results"),
        ("by=day", "For day 1: "),
        ("rename.pots=effort", "no column 'pots', which the setting 'rename' names"),
        ("rename.day=effort", "effort twice"),
        ("exclude.area=nroth", "Did you mean 'north'"),
        ("between.day=[9, 12]", "too few rows: none, since the settings leave out all but day 9"),
        ("between.day=[1]", "at least 2"),
        ("between.date=[1, 2]", "is not a number"),
        ("by", "KEY=VALUE"),
    ],
)
def test_a_bad_setting_is_refused(file, tmp_path, setting, message):
    result = command("analyse", "leslie", file, "--set", setting, "--out", tmp_path / "out")
    assert (result.exit_code, message in result.output) == (2, True), result.output
    assert not (tmp_path / "out").exists()


def test_settings_come_from_a_file_and_then_from_the_command(file, tmp_path):
    settings, out = tmp_path / "settings.toml", tmp_path / "out"
    settings.write_text('only.area = "north"\nbetween.date = [2020-03-02, 2020-03-06]\n')
    arguments = ["--settings", settings, "--set", "only.area=south", "--out", out]
    assert command("analyse", "Leslie", file, *arguments).exit_code == 0
    assert pd.read_csv(out / "estimates.csv")["estimate"][0] == pytest.approx(2400)
    assert json.loads((out / "summary.json").read_text())["settings"]["only"] == {"area": ["south"]}


def test_the_command_lists_and_describes_methods(file):
    assert "Leslie depletion" in command("analyse").output
    assert 'accumulate_to (default "start")' in command("analyse", "leslie").output
    assert "Did you mean 'leslie'" in command("analyse", "lesley", file).output
    assert "Too many tables" in command("analyse", "leslie", file, file).output
    assert "Cannot read" in command("analyse", "leslie", file.with_name("absent.csv")).output


def test_results_do_not_replace_their_own_input(tmp_path):
    ispm.analyse("leslie", example=True, out=tmp_path / "out")
    table = tmp_path / "out" / "example" / "periods.csv"
    with pytest.raises(InputError, match="which the results would replace"):
        ispm.analyse("leslie", table, out=tmp_path / "out")
    assert ispm.analyse("leslie", table).summary["simulated"]


def test_a_failed_fit_is_written_with_status_3(file, tmp_path, standing_in):
    found = MethodResult(estimates("x", 1.0), [])
    standing_in(
        lambda _, rows: replace(found, failures=["lost"] * ("south" in rows.labels("area")))
    )
    result = command("analyse", "leslie", file, "--set", "by=area", "--out", tmp_path / "out")
    assert result.exit_code == 3
    assert "Failed: area south: lost." in result.output
    assert not json.loads((tmp_path / "out" / "summary.json").read_text())["converged"]
    assert "Do not use the numbers" in (tmp_path / "out" / "report.html").read_text()


def test_an_estimate_that_is_not_finite_is_warned_of(standing_in):
    standing_in(lambda *_: MethodResult(estimates(["x", "y"], [1.0, np.nan]), []))
    assert stocks()[1].summary["warnings"] == ["There is no finite estimate of y."]


def test_whole_labels_stay_whole_beside_rows_that_have_none(standing_in):
    rows = pd.concat([estimates("x", 1.0, month=11), estimates("y", 2.0)])
    standing_in(lambda *_: MethodResult(rows, []))
    assert stocks()[1].estimates["month"].dtype == "Int64"


def test_a_group_does_not_relabel_a_methods_own_column(standing_in):
    standing_in(lambda *_: MethodResult(estimates("x", [1.0, 2.0], area=["north", "south"]), []))
    with pytest.raises(InputError, match="names 'area', which is a column of the results"):
        stocks(by="area")


def test_a_second_table_is_split_by_the_groups_that_it_has(standing_in):
    def run(_, first, second):
        used = second.without(second.labels("near") != first.labels("area")[0], "it is far")
        return MethodResult(estimates("x", used.numbers("x").sum()), [])

    standing_in(run)
    second = pd.DataFrame({"near": ["north", "south", "west"], "x": [1, 2, 4]})
    for column, reason in (("zone", "it is far"), ("area", "the first table has no such group")):
        table = second.assign(**{column: second["near"]})
        result = ispm.analyse("leslie", PERIODS, table, overrides={"by": "area"})
        assert result.estimates["estimate"].tolist() == [1, 2]
        assert result.summary["rows"]["second"]["reasons"] == {reason: 1}


def test_the_manuals_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = read("analyses/README")
    for line in blocks(page, "sh")[0].splitlines():
        assert command(*shlex.split(line, comments=True)[1:]).exit_code == 0, line
    names = {}
    exec(blocks(page, "python")[0], names)
    assert names["result"].summary["rows"]["periods"]["used"] == 10
    assert [key for key in Settings.model_fields if f"| `{key}` |" not in page] == []
