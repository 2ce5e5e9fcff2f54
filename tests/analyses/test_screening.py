"""Codes such as 999, and gross outliers, are named wherever a length or an amount is read."""

import numpy as np
import pandas as pd
import pytest

import ispm
from ispm.analyses.catalogue import find_method
from ispm.tables.suspect_values import suspect_lengths, suspect_numbers
from tests.analyses.results import analyse, value
from tests.support import ROOT

LENGTHS = np.random.default_rng(0).normal(95, 14, 300).round()  # Simulated.
GROWTH = {"l_inf": 160, "k": 0.2, "legal_size": 90}


def kinds(suspects):
    return {kind: np.flatnonzero(x).tolist() for kind, x in suspects._asdict().items() if x.any()}


def with_cell(method, column, cell):
    """A method's example, with the second filled cell of a column changed; and its row."""
    folder = ROOT / "examples" / method
    files = [folder / f"{role}.csv" for role in find_method(method).tables]
    first, *others = [pd.read_csv(file) for file in files if file.exists()]
    first[column] = first[column].astype(float)
    is_filled = first[column].notna() & (first.get("count", 1) > 0)
    index = first.index[is_filled][1]
    first.loc[index, column] = cell
    settings = folder / "settings.toml"
    options = {"settings": settings} if settings.exists() else {}
    return lambda: ispm.analyse(method, first, *others, **options), index + 2


@pytest.mark.parametrize(
    ("unit", "cell", "kind"),
    [
        *[(1, code, "codes") for code in (999, 9999, 999.9, 888, -9, -1, 0)],
        (10, 9999, "codes"),
        (0.1, 99, "possible_codes"),
        (3.5, 999, "possible_codes"),
        (1, 933, "outliers"),
        (1, 9.3, "outliers"),
        (1, 230, None),
        (1, 35, None),
        (1, 99, None),
        (10, 999, None),
    ],
)
def test_a_length_is_judged_against_the_others(unit, cell, kind):
    assert kinds(suspect_lengths(np.r_[cell, unit * LENGTHS])) == ({kind: [0]} if kind else {})


def test_codes_are_found_however_many_there_are():
    assert suspect_lengths(np.r_[LENGTHS, np.full(900, 999)]).codes.sum() == 900
    assert suspect_lengths(np.r_[LENGTHS, np.full(60, 99)]).possible_codes[300:].all()


@pytest.mark.parametrize("first", [0, 1, 2.5])
def test_bins_from_zero_are_not_suspect(first):
    assert kinds(suspect_lengths(np.arange(first, 200, 5))) == {}


def test_lengths_centred_for_a_covariate_are_not_suspect():
    assert kinds(suspect_lengths(LENGTHS - 95)) == {}


def test_simulated_skewed_catches_are_rarely_suspect():
    rng = np.random.default_rng(1)
    samples = [rng.lognormal(4, sd, n).round() for sd in (0.3, 1, 2) for n in (10, 40, 400) * 40]
    assert np.mean([bool(kinds(suspect_numbers(x, is_amount=True))) for x in samples]) < 0.02


@pytest.mark.parametrize(
    ("method", "column"),
    [
        *[(x, "length") for x in ("maturity", "length_z", "vulnerability", "fecundity")],
        *[(x, "length") for x in ("length_weight", "juvenile_index", "egg_index")],
        *[(x, "recapture_length") for x in ("fabens", "grotag", "inverse_logistic")],
        *[(x, "release_length") for x in ("growth_matrix", "double_logistic", "tag_ibm")],
        ("moult_increment", "postmoult_length"),
    ],
)
def test_every_method_refuses_a_code_for_a_length(method, column):
    run, row = with_cell(method, column, 9999)
    with pytest.raises(ispm.InputError, match=f"row {row}, column '{column}'.* 9999 looks like"):
        run()


@pytest.mark.parametrize(
    ("method", "column", "cell", "code"),
    [
        ("maturity", "length", 933, "outlying_value"),
        ("catch_rate", "effort", 99999, "missing_value_code"),
        ("catch_rate", "catch", 123456, "outlying_value"),
        ("length_weight", "weight", 99999, "missing_value_code"),
    ],
)
def test_a_doubtful_value_heads_the_warnings(method, column, cell, code):
    run, row = with_cell(method, column, cell)
    warning = run().summary["warnings"][0]
    assert warning.code == code
    assert warning.place.endswith(f"row {row}, column '{column}'")


def test_there_is_a_way_on():
    legal = np.random.default_rng(2).uniform(90, 130, 100)
    table = pd.DataFrame({"length": np.r_[legal, 999, -9]})
    with pytest.raises(ispm.InputError, match=r"exclude.length': \[999, -9\].* holds for row"):
        analyse("length_z", table, **GROWTH)
    for setting in ({"exclude": {"length": [999, -9]}}, {"between": {"length": [1, 300]}}):
        z = value(analyse("length_z", table, **GROWTH, **setting), "Z")
        assert z == pytest.approx(0.2 * (160 - legal.mean()) / (legal.mean() - 90))
    kept = analyse("length_z", table[:-1], **GROWTH, confirmed={"length": 999})
    assert kept.summary["statistics"][0]["n"] == len(legal) + 1


def test_prepare_refuses_a_code_for_a_length():
    rows = {"trip": [*"AAABB"], "length": [85, 95, 999, 105, 115], "count": [20, 20, 1, 20, 20]}
    measured = pd.DataFrame(rows).assign(date="2021-03-04", catch=500)
    settings = {"length": {"first": 80, "width": 10, "bins": 5}}
    settings |= {"measurements.weight_a": 1e-6, "measurements.weight_b": 3}
    with pytest.raises(ispm.InputError, match=r"row 4, column 'length'.*measurements.exclude"):
        ispm.prepare(data={"measurements": measured}, overrides=settings)
    settings["measurements.exclude.length"] = 999
    bins = ispm.prepare(data={"measurements": measured}, overrides=settings).tables["lengths"]
    small, large = 1 / (85**3 + 95**3), 1 / (105**3 + 115**3)
    assert bins["80"].item() == pytest.approx(40 * small / (small + large))
