"""What a method says in words is what it computed, whatever the settings."""

import numpy as np
import pandas as pd
import pytest

from tests.analyses.results import analyse
from tests.analyses.test_nothing_ignored import on_example
from tests.support import ROOT


def example(method, role):
    return pd.read_csv(ROOT / "examples" / method / f"{role}.csv")


def warnings_of(result, code):
    return [x for x in result.summary["warnings"] if x.code == code]


def test_brownie_counts_the_recaptures_while_tags_mix_and_names_only_what_it_assumes():
    table = example("brownie", "recaptures")
    settings = {"mixing_steps": 1, "initial_retention": 0.9, "fixed": {"M": 0.2}}
    result = analyse("brownie", table, example("brownie", "effort"), **settings)
    total, fitted, *_ = result.summary["findings"]
    assert total.startswith(f"{table['n_recaptured'].sum()} of ")
    assert fitted.startswith(f"{result.tables['fitted']['n_recaptured'].sum():.0f} of those")
    [warning] = warnings_of(result, "full_reporting")
    assert warning.problem == "Every tag is taken to be reported, so F may be far too low."


def test_a_site_that_was_not_visited_for_a_year_counts_as_filled_in():
    levels = {"site": ["a", "b"], "year": [2001, 2002, 2003], "month": [8, 9, 10, 11]}
    rows = pd.MultiIndex.from_product(levels.values(), names=[*levels]).to_frame(index=False)
    rows = rows.assign(count=5 + rows.index % 7).query("site == 'a' or year > 2001")[:-1]
    [finding] = analyse("puerulus_index", rows).summary["findings"]
    assert finding == "19 monthly means were observed, and 5 were filled in."


@pytest.mark.parametrize(
    ("method", "name", "scale"),
    [("catch_prediction", "ln(catch)", np.log), ("recreational_prediction", "catch", np.abs)],
)
def test_the_variance_explained_is_on_the_scale_that_is_named(method, name, scale):
    result = on_example(method)
    observed, fitted = scale(result.tables["fitted"].dropna()[["catch", "fitted"]].to_numpy()).T
    explained = 1 - np.var(observed - fitted) / np.var(observed)
    assert f"{explained:.0%} of the variance of {name}." in result.summary["findings"][0]


def test_indicators_blame_only_the_months_and_clusters_that_were_set():
    rows = {"year": [1, 1, 2, 2], "boat": "a", "effort": 5, "catch": 3, "undersize": [1, 2, "", ""]}
    result = analyse("indicators", pd.DataFrame(rows), pre_recruit_months=[], cluster="boat")
    assert result.summary["warnings"] == [
        "There is no pre_recruit in 2: no row gives one.",
        "One boat gives no standard error, in 1, 2.",
    ]


def test_a_warning_that_holds_for_every_group_is_given_once():
    rows = pd.concat(example("catch_rate", "logbooks").assign(part=x) for x in "ab")
    [warning] = analyse("catch_rate", rows, by="part", distribution="tweedie").summary["warnings"]
    assert (warning.code, warning.place) == ("not_standardised", "Every group")


@pytest.mark.parametrize(
    ("column", "cells", "code"),
    [
        ("Freq", [3, 1], "unread_count"),
        ("No. of lobsters", [3, 1], "unread_count"),
        ("length_unit", ["mm", "cm"], "unread_unit"),
        ("Freq", [1], None),
        ("units", ["mm"], None),
        ("number", range(1000), None),
        ("pot_number", [3, 1], None),
    ],
)
def test_an_unread_column_that_looks_like_a_count_or_a_unit_draws_a_warning(column, cells, code):
    rows = example("length_weight", "animals")[:100]
    result = analyse("length_weight", rows.assign(**{column: np.resize(cells, 100)}))
    warnings = result.summary["warnings"]
    assert [x.code for x in warnings] == ([code] if code else [])
    assert all(f"column '{column}'" in x.place for x in warnings)
