"""Rebuilding analyses, against a geometric series and against counts of the draws."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ispm
from ispm.runs.study import read_study
from tests.advice.depleted import PAST, RECENT, RECRUITS, TRAWL, M
from tests.advice.stock import projected
from tests.support import select

EXACT = {
    **RECENT,
    "uncertainty": "none",
    "draws": 1,
    "years": 12,
    "recruitment": {"method": "hold", "years": 2010},
}
VALUES = {"N": 3400, "S": 2600}
STATED = {"reference": {"value": VALUES}}


def years_to(level, start, z, recruits=RECRUITS):
    """The first t at which B + (start - B) exp(-z t) is above a level, where B is its limit."""
    limit = recruits / np.expm1(z)
    return np.floor(np.log((limit - start) / (limit - level)) / z) + 1


@pytest.mark.parametrize(("bycatch", "z"), [(False, M), (True, M + 2 * TRAWL)])
def test_tmin_is_that_of_a_geometric_series(depleted, bycatch, z):
    study = ispm.project(depleted, {**EXACT, **STATED, "rebuilding": {"bycatch": bycatch}})
    levels = np.array([3400, 2600, 6000])
    starts = np.append(PAST[-1], PAST[-1].sum())
    years = years_to(levels, starts, z, RECRUITS * np.array([1, 1, 2]))
    rows = select(study.tables["rebuilding"], scenario="no_fishing")
    assert list(rows["years"]) == list(years)
    assert list(rows["year"]) == list(rows["q50"]) == list(2010 + years)
    fishing = "only the bycatch of trawl" if bycatch else "no fishing by any fleet"
    assert f"Tmin, with {fishing}, is {years[-1]:g} years." in str(study)


def test_a_stock_that_does_not_rebuild_is_given_no_year(depleted, tmp_path):
    plan = {**EXACT, "reference": {"value": {"N": 4500, "S": 900}}, "rebuilding": {}}
    scenarios = {"pulse": {"F": [0, 0, 0, 0, 0, 0, 3]}}
    study = ispm.project(depleted, {**plan, "scenarios": scenarios}, out=tmp_path)
    rows = pd.read_csv(tmp_path / "rebuilding.csv").set_index(["scenario", "area"])
    assert years_to(4500, PAST[-1, 0], M) > 12
    assert rows.loc[("no_fishing", "N"), "outcome"] == "not within the years run"
    assert rows.loc[("no_fishing", "N"), ["year", "years", "q05", "q95"]].isna().all()
    assert "zone N: does not rebuild by 2022" in str(study)
    assert "is over 12 years" in str(study)
    south = rows.loc[("pulse", "S")]
    assert (south["outcome"], south["years"], south["falls_back"]) == ("already above", 0, 2017)
    assert np.isnan(south["year"])
    assert "after 2022" in (tmp_path / "report.html").read_text()
    drawn = pd.read_csv(min((tmp_path / "figures").glob("*_rebuilding.csv")))
    line = select(drawn, panel="whole stock", series="pulse")["y: probability"]
    assert list(line) == [0, 0, 0, 1, 1, 1, 0, 0, 0, 0, 0, 0]
    figures = [x.read_text(encoding="utf-8") for x in (tmp_path / "figures").glob("*.svg")]
    in_legend = r"stroke: (#\w+)[^>]*>\s*</g>\s*<g[^>]*>\s*<text[^>]*>pulse<"
    colours = [re.findall(in_legend, x) for x in figures]
    assert colours[0]
    assert all(x == colours[0] for x in colours)
    pd.testing.assert_frame_equal(
        read_study(tmp_path).tables["rebuilding"], study.tables["rebuilding"]
    )


def test_the_probabilities_and_years_are_counts_of_the_draws(depleted):
    plan = {
        **EXACT,
        "draws": 60,
        "worms": 60,
        "recruitment": {"years": [2008, 2010]},
        "reference": {"years": [2001, 2003], "threshold": 1.7},
        "rebuilding": {"probability": 0.6},
        "scenarios": {"open": {"F": 0.01}},
    }
    study = ispm.project(depleted, plan)
    threshold = 1.7 * PAST[:3].sum(axis=1).mean()
    assert "threshold: survivors at 1.7 times the mean of 2001-2003" in str(study)
    for scenario in ("open", "no_fishing"):
        at = {"scenario": scenario, "area": "all"}
        worms = select(study.tables["worms"], quantity="survivors", **at)
        is_above = worms["value"].to_numpy().reshape(60, 12) > threshold
        own = np.sort([2011 + list(x).index(True) if any(x) else 9999 for x in is_above])
        risks = select(study.tables["risk"], **at)
        assert_allclose(risks["p_above_threshold"], is_above.mean(axis=0))
        assert_allclose(risks["p_rebuilt"], [np.mean(own <= x) for x in range(2011, 2023)])
        assert (risks["p_rebuilt"] > risks["p_above_threshold"]).any()
        row = select(study.tables["rebuilding"], **at).fillna({"q95": 9999}).iloc[0]
        assert row["year"] == 2011 + list(is_above.sum(axis=0) >= 36).index(True) > 2011
        assert list(row[["q05", "q50", "q95"]]) == list(own[[2, 29, 56]])


def test_a_closed_loop_rebuilds_as_a_projection_does(depleted):
    plan = {**EXACT, **STATED, "rebuilding": {}}
    rule = {"rule": {"kind": "constant_catch", "by": "all", "catch": 50}}
    projection = ispm.project(depleted, {**plan, "scenarios": {"a": rule}})
    plan["replicates"] = plan.pop("draws")
    study = ispm.mse(depleted, {**plan, "procedures": {"a": rule}})
    ours, theirs = (x.tables["rebuilding"].loc[:, "area":] for x in (study, projection))
    pd.testing.assert_frame_equal(ours, theirs)
    assert "base, no_fishing: rebuilds in" in str(study)


def test_a_stated_threshold_is_scaled_and_is_checked_against_the_stock(depleted):
    reference = {"value": {"N": 3400, "S": 2.6}, "threshold": 0.5}
    study = ispm.project(depleted, {**EXACT, "reference": reference})
    assert_allclose(
        projected(study, "status", area="N"), projected(study, "survivors", area="N") / 1700
    )
    assert "rebuilding" not in study.tables
    assert set(study.tables["risk"]["scenario"]) == {"recent_catch"}
    (warning,) = (x for x in study.summary["warnings"] if x.code == "threshold_out_of_scale")
    assert "it is 2.6 in S" in warning


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "no threshold to rebuild to"),
        ({"reference": {"value": 6000}}, "Give it for each zone"),
        ({"reference": {"value": VALUES, "years": 2001}}, "reference.years is given too"),
        ({**STATED, "scenarios": {"no_fishing": {}}}, "adds one of that name"),
        ({**STATED, "rebuilding": {"probability": 50}}, "less than 1"),
    ],
)
def test_a_bad_rebuilding_plan_is_refused(depleted, keys, message):
    with pytest.raises(ispm.InputError, match=message):
        ispm.project(depleted, {**EXACT, "rebuilding": {}, **keys})
