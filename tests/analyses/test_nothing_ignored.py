"""No method passes over a column of counts, or a setting, in silence."""

import pandas as pd
import pytest

import ispm
from ispm.analyses.catalogue import find_method
from tests.support import ROOT


def on_example(method, change=lambda rows: rows, tables=None, **settings):
    folder = ROOT / "examples" / method
    files = [folder / f"{role}.csv" for role in find_method(method).tables]
    first, *others = [pd.read_csv(file) for file in files if file.exists()][:tables]
    return ispm.analyse(method, change(first), *others, overrides=settings)


@pytest.mark.parametrize("column", ["count", "n"])
@pytest.mark.parametrize(
    ("method", "settings"),
    [
        ("tag_reporting", {"factors": "history"}),
        ("tag_distance", {"beyond_km": 5}),
        ("juvenile_index", {"max_length": 70}),
    ],
)
def test_a_count_is_as_good_as_repeated_rows(method, settings, column):
    def counted(rows):
        return rows.drop(columns="count", errors="ignore").assign(**{column: 1 + rows.index % 3})

    def repeated(rows):
        return rows.drop(columns="count", errors="ignore").loc[
            rows.index.repeat(1 + rows.index % 3)
        ]

    found, expected = (on_example(method, x, **settings).estimates for x in (counted, repeated))
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize("method", ["tag_ibm", "moult_increment", "fecundity", "length_weight"])
def test_a_count_that_cannot_be_used_is_refused(method):
    with pytest.raises(ispm.InputError, match=r"column 'n'.*a row for each animal"):
        on_example(method, lambda rows: rows.assign(n=2))


def test_two_columns_of_counts_are_refused():
    with pytest.raises(ispm.InputError, match="both 'count' and 'n'"):
        on_example("fabens", lambda rows: rows.assign(n=2, count=1))


@pytest.mark.parametrize(
    ("method", "tables", "columns", "settings"),
    [
        ("brownie", 1, {}, {"model": "classic", "high_grading": 0.1}),
        ("catch_rate", 1, {}, {"season_start": "11-15"}),
        ("catch_rate", 1, {}, {"distribution": "poisson", "weights": "equal"}),
        ("double_logistic", 1, {}, {"selectivity_l50": 60}),
        ("double_logistic", 1, {}, {"area_cv": 0.2}),
        ("double_logistic", 1, {}, {"sex_cv": 0.2}),
        ("egg_index", 2, {}, {"moult_increment": 3}),
        ("fabens", 1, {}, {"matrix_years": 0.5}),
        ("grade_prediction", 2, {}, {"estimate_creep": True}),
        ("growth_matrix", 1, {"moults": 1}, {"moults_per_year": 2}),
        ("maturity", 1, {}, {"seed": 2}),
        ("moult_timing", 1, {"moulted": 1}, {"min_increment": 2}),
        ("vulnerability", 1, {}, {"l_inf": 200, "k": 0.19, "estimator": "joint", "bootstraps": 9}),
    ],
)
def test_a_setting_that_would_do_nothing_is_refused(method, tables, columns, settings):
    with pytest.raises(ispm.InputError, match=f"'{[*settings][-1]}' has no effect"):
        on_example(method, lambda rows: rows.assign(**columns), tables, **settings)


@pytest.mark.parametrize(
    ("method", "settings", "message"),
    [
        ("brownie", {"by": "name", "mean_catch": 5}, "cannot be every group's"),
        ("brownie", {"fixed": {"F": 0.1}}, "F is q times it"),
        ("catch_prediction", {"covariates": "effort"}, "a term of the model"),
        ("grotag", {"measurement_sd": 2, "fixed": {"measurement_sd": 1}}, "Use the setting"),
        ("inverse_logistic", {"minimum": "zero"}, "minimum.*should be 0 or more, or 'est"),
        ("maturity", {"seed": 2}, r"^The settings: 'seed' has no effect.* Leave it out\.$"),
        ("recreational_prediction", {"covariates": "licences"}, "a term of the model"),
        ("tag_exploitation", {"season_start_weeks": 2020}, "all are after week"),
        ("tag_reporting", {"factors": "name"}, "a column of the results"),
    ],
)
def test_a_setting_that_would_mislead_is_refused(method, settings, message):
    with pytest.raises(ispm.InputError, match=message):
        on_example(method, lambda rows: rows.assign(name=rows.index % 2), **settings)
