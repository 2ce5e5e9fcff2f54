"""A run, a study and a posterior that a release saved still open whole, and can be used further.

The run's tables are as Excel writes them in France: Windows-1252, with semicolons and decimal
commas. The 'œ' of one area's name is a byte that Latin-1 reads differently.
"""

import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ispm
from tests.release.comparison import RELEASES, breaking_changes, read_json
from tests.release.outputs import copy_project

ABSOLUTE_PATH = re.compile(r"""(^|[\s"'(=,;])(/\w+/|[A-Za-z]:\\)""")


@pytest.fixture(params=RELEASES, ids=lambda release: release.name, autouse=True)
def project(request, tmp_path, monkeypatch):
    """Work in a copy of the release's inputs/ and run/."""
    copy_project(request.param, tmp_path)
    monkeypatch.chdir(tmp_path)


def assert_holds(table, file, rtol):
    """The table has every column and row of a saved CSV file."""
    saved = pd.read_csv(file)
    assert len(table) == len(saved)
    for name, column in saved.items():
        assert list(table[name].isna()) == list(column.isna()), name
        found, expected = table[name].dropna(), column.dropna()
        if pd.api.types.is_float_dtype(column):
            assert_allclose(found.astype(float), expected, rtol=rtol, atol=rtol, err_msg=name)
        else:
            assert list(found) == list(expected), name


@pytest.mark.parametrize("folder", ["run", "run/sensitivity/high_M"])
def test_a_run_opens_whole(folder):
    fit = ispm.load(folder)
    assert fit.converged
    assert fit.summary["simulated"]
    assert fit.summary["warnings"] == []
    assert breaking_changes(read_json(Path(folder, "summary.json")), fit.summary) == []
    for name in ("parameters", "series", "observations", "curves"):
        assert_holds(getattr(fit, name), f"{folder}/{name}.csv", rtol=1e-9)
    estimated = fit.parameters[~fit.parameters["fixed"]]
    assert_allclose(fit.covariance.values.diagonal() ** 0.5, estimated["se"])


@pytest.mark.parametrize("source", ["inputs", "run"])
def test_the_tables_and_the_runs_copies_of_them_give_the_same_fit(source):
    if source == "run":
        shutil.rmtree("inputs")
    saved, again = ispm.load("run"), ispm.fit(source)
    assert again.objective == pytest.approx(saved.objective, abs=1e-8)
    assert {"Côte", "Cœur"} <= set(again.series["area"])
    assert_holds(again.series, "run/series.csv", rtol=1e-4)
    assert_allclose(again.observations["observed"], saved.observations["observed"], rtol=1e-12)
    # Studies know their fit by this hash, so those of the saved run belong to a refit too.
    assert again.summary["input_hash"] == saved.summary["input_hash"]


def test_a_run_knows_an_edited_table_from_one_that_is_only_saved_again():
    file = Path("inputs/catch.csv")
    text = file.read_bytes().decode("cp1252")
    file.write_bytes(text.encode("utf-8"))
    assert ispm.load("run").summary["warnings"] == []
    file.write_bytes(text.replace("35008,75", "35009,75").encode("cp1252"))
    [warning] = ispm.load("run").summary["warnings"]
    assert "catch.csv" in warning


def test_a_new_fit_replaces_the_run_and_reports_on_its_studies():
    assert ispm.fit("inputs", out="run").converged
    assert not list(Path("run").rglob("*.edited.*"))
    page = Path("run/report.html").read_text(encoding="utf-8")
    assert "high_M" in page
    assert "R-hat" in page


def test_a_study_in_python_has_its_tables_by_the_names_of_their_files():
    study = ispm.sensitivity("run", "inputs/scenarios.toml")
    assert study.converged
    assert study.fits["high_M"].converged
    assert {file.stem for file in Path("run/sensitivity").glob("*.csv")} <= study.tables.keys()
    assert_holds(study.tables["series"], "run/sensitivity/series.csv", rtol=1e-4)


@pytest.mark.slow
def test_a_projection_from_the_posterior_has_the_posteriors_past():
    """With as many replicates as there are draws, each draw is used once."""
    summary = read_json(Path("run/mcmc/summary.json"))
    draws = summary["chains"] * summary["draws"]
    history = ispm.project("run", years=1, draws=draws, mcmc="run/mcmc").tables["history"]
    posterior = pd.read_csv("run/mcmc/series.csv")
    both = history.merge(posterior, on=["quantity", "year", "area"], suffixes=("", "_saved"))
    assert set(both["quantity"]) == set(posterior["quantity"])
    assert_allclose(both["mean"], both["mean_saved"], rtol=1e-6)
    assert_allclose(both["q50"], both["median"], rtol=1e-6)


@pytest.mark.slow
def test_advice_finds_the_study_and_the_posterior_in_the_runs_folder():
    views = ispm.advise("run", "inputs/rule.toml", draws=16).tables["sensitivity"]
    found = set(zip(views["run"], views["uncertainty"], strict=True))
    assert found == {("base", "hessian"), ("base", "mcmc"), ("high_M", "hessian")}
    # The rule is a hockey stick on the last catch rate, which is 1.399 in the table.
    limits = views.loc[views["area"] == "A", "catch_limit"]
    assert_allclose(limits, 22000 * (1.399 - 0.5) / (2 - 0.5))


def texts_in(file):
    """A file's text or, for NetCDF, that of each attribute and variable."""
    if file.suffix != ".nc":
        return [file.read_text(encoding="utf-8")]
    with h5py.File(file) as root:
        parts = [root]
        root.visititems(lambda _, part: parts.append(part))
        values = [part.attrs[name] for part in parts for name in part.attrs]
        values += [part[()] for part in parts if isinstance(part, h5py.Dataset)]
    texts = []
    for value in map(np.ravel, values):
        items = [value.tobytes()] if value.dtype == np.uint8 else value.tolist()
        texts += [x.decode("latin-1") if isinstance(x, bytes) else x for x in items]
    return [text for text in texts if isinstance(text, str)]


def test_no_saved_file_holds_an_absolute_path():
    texts = [x for file in Path("run").rglob("*") if file.is_file() for x in texts_in(file)]
    assert "../inputs/catch.csv" in texts
    assert [text for text in texts if ABSOLUTE_PATH.search(text)] == []
