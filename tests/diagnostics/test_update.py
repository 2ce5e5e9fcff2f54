"""The annual update, and the bridge across it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ispm
from tests.support import (
    AREAS,
    LINE_SD,
    LINE_X,
    LINE_Y,
    command,
    cut,
    least_squares,
    output,
    table,
    write_tables,
)

TO_2005 = {"axes.year.last": 2005}


@pytest.fixture
def old(line, tmp_path):
    """The line to 2005, scaled by a table that has a default."""
    write_tables(line, boost="year,value\n2005,2\n")
    spec = {"tables.boost": {"file": "boost.csv", "default": 1}, "outputs.trend": "trend * boost"}
    return ispm.fit(cut(line, tmp_path / "old", 2005, "points"), overrides={**TO_2005, **spec})


def test_an_update_is_a_fresh_fit(small, tmp_path):
    ispm.simulate(small, seed=3, out=tmp_path / "new")
    before = cut(tmp_path / "new", tmp_path / "old", 2005, "catch", "cpue", "sizes")
    ispm.fit(before, overrides=TO_2005, out=tmp_path / "fit")
    done = command(
        "update", tmp_path / "fit", "--data", tmp_path / "new", "--out", tmp_path / "next"
    )
    assert done.exit_code == 0
    updated, fresh = ispm.load(tmp_path / "next"), ispm.fit(tmp_path / "new")
    assert updated.summary["input_hash"] == fresh.summary["input_hash"]
    assert updated.summary["simulated"]
    assert_allclose(updated.parameters["start"], ispm.load(tmp_path / "fit").parameters["estimate"])
    pd.testing.assert_frame_equal(updated.series, fresh.series, rtol=1e-5)


def test_a_table_with_a_default_that_ends_early_must_be_settled(old, line):
    with pytest.raises(ispm.InputError, match=r"boost.csv ends in 2005.*carry_forward=\['boost'\]"):
        ispm.update(old, data=line)
    last = least_squares()[0] @ [1, 5]
    for choice, boost in (("carry_forward", 2), ("use_default", 1)):
        fit = ispm.update(old, data=line, **{choice: ["boost"]})
        assert output(fit, "trend")[-1] == pytest.approx(boost * last)
        assert "'boost' ends in 2005" in fit.summary["warnings"][0]


def test_carrying_forward_never_alters_the_past(old, line):
    write_tables(line, boost="year,value\n2003,2\n")
    fit = ispm.update(old, data=line, carry_forward="boost")
    trend = least_squares()[0] @ [np.ones(6), np.arange(6)]
    assert_allclose(output(fit, "trend") / trend, [1, 1, 2, 1, 1, 1])


def test_what_is_missing_from_the_new_data_is_said(old, line):
    (line / "points.csv").unlink()
    write_tables(line, boost="year,value\n2006,2\n")
    warnings = " ".join(ispm.update(old, data=line, last_year=2006).summary["warnings"])
    assert "kept from the old fit: points.csv" in warnings
    assert "no data after 2005 in: points" in warnings


def test_an_area_whose_rows_stop_is_warned_of(line, tmp_path):
    write_tables(line, boost="year,area,value\n2005,north,2\n2005,south,2\n2006,north,2\n")
    spec = {
        "tables.boost": {"file": "boost.csv", "default": 1},
        "observations.points.weight": "boost",
    }
    fit = ispm.update(ispm.fit(line, overrides={**TO_2005, **spec}), data=line)
    assert "lacks a new year for (area south)" in fit.summary["warnings"][0]


def test_refusals(old, line, tmp_path):
    for options, message in (
        ({"data": tmp_path / "old"}, "no year after 2005"),
        ({"data": tmp_path}, "none of the fit's tables"),
        ({"data": line, "carry_forward": ["bost"]}, "Did you mean 'boost'"),
        ({"data": line, "carry_forward": ["boost"], "use_default": ["boost"]}, "Choose one"),
    ):
        with pytest.raises(ispm.InputError, match=message):
            ispm.update(old, **options)


def test_a_bridge_makes_one_change_at_a_time_between_the_two_fits(old, line, tmp_path):
    revised = LINE_Y + (np.arange(12) == 2)
    write_tables(line, points=pd.read_csv(line / "points.csv").assign(value=revised))
    changes = {
        "parameters.c": {"start": 0},
        "quantities.trend": "a + b * (year - 2001) + c * (year - 2001) ^ 2",
        "observations.points.weight": "1 + (area == 'north')",
    }
    new = ispm.update(old, data=line, carry_forward="boost", overrides=changes)
    study = ispm.bridge(old, new, out=tmp_path / "bridge")
    assert list(study.tables["steps"]["description"]) == [
        "",
        "revised history: observations.points",
        "new years",
        "new data: observations.points",
        "spec: quantities.trend; spec: parameters.c",
        "spec: observations.points",
    ]
    early = LINE_X < 5
    history = least_squares(LINE_X[early], revised[early], LINE_SD[early])[0]
    for step, expected in (
        ("step_1", history),
        ("step_2", history),
        ("step_3", least_squares(y=revised)[0]),
    ):
        assert_allclose(study.fits[step].parameters["estimate"], expected)
    curved = np.polyfit(LINE_X, revised, 2, w=1 / LINE_SD)[::-1]
    assert_allclose(study.fits["step_4"].parameters["estimate"], curved)
    rows = study.tables["comparison"]
    ends = [output(fit, "trend")[4] for fit in (old, new)]
    assert list(rows["estimate"].iloc[[0, -1]]) == ends
    assert (1 + rows["step_change"]).prod() == pytest.approx(ends[1] / ends[0])
    assert ispm.load(tmp_path / "bridge" / "new").objective == new.objective


def test_one_fleet_in_one_area_that_stops_is_warned_of(line):
    rows = table(2, year=[2005, 2006], area=AREAS, fleet=["pots", "nets"])
    write_tables(line, effort=rows.iloc[:-1])
    spec = {
        "fleets": {"pots": {"selectivity": 1}, "nets": {"selectivity": 1}},
        "tables.effort": {"file": "effort.csv", "default": 0},
        "outputs.effort": {"value": "effort", "totals": True},
    }
    fit = ispm.update(ispm.fit(line, overrides={**TO_2005, **spec}), data=line)
    assert "for (fleet nets, area south), which" in fit.summary["warnings"][0]


def test_a_repeated_catch_must_be_asked_for_every_year(small, tmp_path):
    ispm.simulate(small, seed=3, out=tmp_path / "whole")
    short = cut(tmp_path / "whole", tmp_path / "short", 2004, "catch")
    old = ispm.fit(short, overrides={**TO_2005, "tables.catch.carry_forward": True})
    with pytest.raises(ispm.InputError, match=r"catch\.csv ends in 2004"):
        ispm.update(old, data=short, last_year=2006)
    assert ispm.update(old, data=short, last_year=2006, carry_forward=["catch"]).converged


def test_a_bridge_does_not_credit_a_new_first_year_to_the_new_years(old, line):
    new = ispm.update(old, data=line, use_default="boost", overrides={"axes.year.first": 2002})
    study = ispm.bridge(old, new)
    assert study.tables["steps"]["description"].iloc[-1] == "spec: axes.year"
    assert_allclose(study.fits["step_2"].parameters["estimate"], least_squares()[0])


def test_refits_of_an_update_still_say_what_was_carried_over(old, line, tmp_path):
    def is_warned(fit):
        return "table_carried_forward" in [message.code for message in fit.summary["warnings"]]

    new = ispm.update(old, data=line, carry_forward="boost")
    (tmp_path / "runs.toml").write_text("scenarios.heavy.observations.points.weight = 1.1\n")
    assert is_warned(ispm.fit(new, overrides={"parameters.a.start": 2}))
    assert is_warned(ispm.sensitivity(new, tmp_path / "runs.toml").fits["heavy"])
    boost = pd.DataFrame({"year": [2005, 2006], "value": 2})
    assert not is_warned(ispm.fit(new, data={"boost": boost}))


def test_a_data_frame_renews_one_of_two_tables_that_share_a_file(line, tmp_path):
    errors = {
        "tables.errors": {"file": "points.csv", "value": "sd"},
        "observations.points.weight": "errors / errors",
    }
    old = ispm.fit(cut(line, tmp_path / "old", 2005, "points"), overrides={**TO_2005, **errors})
    data = {"points": pd.read_csv(line / "points.csv")}
    new = ispm.update(old, data=data, carry_forward="errors")
    assert_allclose(new.parameters["estimate"], least_squares()[0], rtol=1e-5)
