"""Saved results hold no absolute paths, and still find their inputs."""

import shutil

import pytest

import ispm
from ispm.runs.portable import resolved_origin, saved_origin, without_folders
from ispm.spec.document.bundled import find_spec
from tests.release.test_saved import texts_in
from tests.support import ROOT, edit


@pytest.mark.parametrize(
    ("text", "saved"),
    [
        ("/home/ana/my data/catch.csv, row 3: no.", "catch.csv, row 3: no."),
        (r"In C:\Users\Lee, J\Dept. of Fish\a b.xlsx#Catch.", "In a b.xlsx#Catch."),
        (r"See (\\server\share\plan.toml) and D:/x/fit.nc", "See (plan.toml) and fit.nc"),
        ("../data (2)/catch.csv and ./a/b.csv", None),
        ("kg / pot, as in data/cpue.csv", None),
        ("catch /effort/length.mid", None),
        ("https://example.org/data/catch.csv", None),
    ],
)
def test_only_absolute_paths_are_cut(text, saved):
    assert without_folders(text) == (saved or text)


def test_no_result_names_the_folders_of_its_inputs(line, tmp_path):
    scenarios = tmp_path / "scenarios.toml"
    scenarios.write_text("[scenarios.heavy]\nobservations.points.weight = 2\n")
    table = shutil.copy(ROOT / "examples/leslie/periods.csv", tmp_path)
    out = tmp_path / "results"
    ispm.fit(line, out=out / "run")
    ispm.sensitivity(out / "run", scenarios, out=out / "run/sensitivity")
    ispm.analyse("leslie", table, out=out / "leslie")
    ispm.prepare(ispm.init("from_records", out=tmp_path / "records"), out=out / "tables")
    texts = [x for file in out.rglob("*") if file.is_file() for x in texts_in(file)]
    assert [x[:200] for x in texts if str(tmp_path) in x] == []
    assert ispm.load(out / "run").summary["rows"]["points"]["file"] == "points.csv"

    edit(line / "points.csv", "2.1", "2.15")
    assert "points.csv" in ispm.load(out / "run/sensitivity/heavy").summary["warnings"][0]


def test_a_bundled_spec_is_found_wherever_the_run_goes(tmp_path):
    spec = str(find_spec("example"))
    origin = saved_origin(spec, tmp_path)
    assert origin == "<bundled>/example/model.toml"
    assert resolved_origin(origin, tmp_path / "moved") == spec
