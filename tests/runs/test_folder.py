"""A run's folder: what it holds, that it loads, and that it appears whole or not at all."""

import json
import shutil

import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import ispm
from tests.support import NO_STOCK, output, write_spec


@pytest.fixture(scope="module")
def run(simulation, tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved") / "run"
    return ispm.fit(simulation, out=folder), folder


def assert_same(loaded, fit):
    for name in ("parameters", "series", "observations", "curves"):
        assert_frame_equal(getattr(loaded, name), getattr(fit, name), check_exact=True)
    assert loaded.summary == fit.summary


def test_files(run):
    names = {path.name for path in run[1].glob("[!.]*")}
    tables = {"parameters.csv", "series.csv", "observations.csv", "curves.csv"}
    assert names == {"summary.json", "fit.nc", "report.html", "figures", *tables}


def test_summary(run):
    summary = json.loads((run[1] / "summary.json").read_text())
    assert summary["format"] == 1
    assert summary["converged"] is summary["hessian_positive_definite"] is True
    assert summary["simulated"] is True
    assert summary["components"].keys() >= {"cpue", "sizes", "prior"}
    assert summary["objective"] == pytest.approx(sum(summary["components"].values()))
    assert summary["max_gradient"] < 1e-4
    assert summary["n_parameters"] == 5
    assert summary["warnings"] == []
    assert (summary["rows"]["cpue"]["used"], summary["rows"]["cpue"]["unused"]) == (12, 0)
    assert summary["seconds"].keys() >= {"read", "optimise", "report"}
    assert summary["versions"]["ispm"] == ispm.__version__
    assert len(summary["input_hash"]) == 64


def test_columns(run):
    fit, folder = run
    parameters, series, observations = (
        pd.read_csv(folder / f"{name}.csv") for name in ("parameters", "series", "observations")
    )
    assert list(parameters)[:5] == ["parameter", "area", "estimate", "se", "at_bound"]
    assert list(series) == [
        "quantity",
        "year",
        "area",
        "estimate",
        "se",
        "unit",
        "lower_95",
        "upper_95",
    ]
    assert series["area"].unique().tolist() == ["north", "south", "all"]
    assert series["unit"].unique().tolist() == ["kg", "animals"]
    assert_allclose(series["se"], fit.series["se"], rtol=1e-12)
    assert observations.groupby("observation").size().to_dict() == {"cpue": 12, "sizes": 60}
    assert (
        observations[["year", "area", "observed", "predicted", "residual"]].notna().all(axis=None)
    )


def test_round_trip(run):
    fit, folder = run
    loaded = ispm.load(folder)
    assert_same(loaded, fit)
    xr.testing.assert_identical(loaded.covariance, fit.covariance)


def test_round_trip_with_no_parameters_or_data_and_numbers_for_areas(tmp_path):
    axes = "[axes]\nyear = [2001]\narea = [1, 2]\nlength = { edges = [1.5, 2] }"
    text = f'format = 1\n{axes}\n[outputs]\nleft = "after(deaths)"\n{NO_STOCK}'
    result = ispm.evaluate(write_spec(tmp_path, text), out=tmp_path / "run")
    assert result.series["area"].tolist() == ["1", "2", "all"]
    assert_same(ispm.load(tmp_path / "run"), result)


def test_the_netcdf_file_alone_can_be_refitted(run, tmp_path):
    fit, folder = run
    again = ispm.fit(shutil.copy(folder / "fit.nc", tmp_path))
    assert again.summary["input_hash"] == fit.summary["input_hash"]
    assert again.summary["simulated"] is True
    assert_allclose(output(again, "biomass"), output(fit, "biomass"), rtol=1e-9)


def test_a_damaged_run_is_refused(run, tmp_path):
    (tmp_path / "fit.nc").write_bytes((run[1] / "fit.nc").read_bytes()[:2000])
    with pytest.raises(ispm.InputError, match="damaged"):
        ispm.load(tmp_path)


def test_a_new_run_replaces_the_old_but_keeps_the_users_files(line):
    out = line / "run"
    ispm.evaluate(line, out=out)
    (out / "notes.txt").write_text("mine")
    ispm.evaluate(line, out=out, overrides=["parameters.a.start=3"])
    assert ispm.load(out).parameters["estimate"][0] == 3
    assert (out / "notes.txt").read_text() == "mine"


def test_a_folder_of_other_files_is_never_written_to(line):
    with pytest.raises(ispm.InputError, match="already holds other files"):
        ispm.evaluate(line, out=line)
    assert {path.name for path in line.iterdir()} == {"model.toml", "points.csv"}


def test_a_failure_while_writing_leaves_the_old_run_whole(line, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    old = ispm.evaluate(line, out=line / "runs" / "one")
    monkeypatch.setattr(xr.DataTree, "to_netcdf", full)
    for name in ("one", "two"):
        with pytest.raises(ispm.InputError, match="No space left"):
            ispm.evaluate(line, out=line / "runs" / name, overrides=["parameters.a.start=3"])
    assert [path.name for path in (line / "runs").iterdir()] == ["one"]
    assert_same(ispm.load(line / "runs" / "one"), old)
