import json
import subprocess
import sys
from pathlib import Path

import pytest

import ispm
from tests.support import ROOT, command


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_check_prints_the_shape_the_parameters_and_the_rows(small):
    ran = command("check", small, "--device", "cpu")
    lines = [" ".join(line.split()) for line in ran.stdout.splitlines()]
    assert ran.exit_code == 0
    for line in ("area 2 north, south", "Parameters (5 estimated)", "M 1 1 0.3 0.05 1 1 linear"):
        assert line in lines
    assert f"cpue {small / 'cpue.csv'} 12 0" in lines
    assert not Path("fits").exists()


def test_runs_go_to_fits_and_do_not_replace_each_other(line):
    for arguments in (["evaluate"], ["fit"], ["fit", "--set", "parameters.b.fixed=true"]):
        assert command(*arguments, line).exit_code == 0
    summaries = [json.loads(path.read_text()) for path in Path("fits").glob("*/summary.json")]
    found = {(summary["converged"], summary["n_parameters"]) for summary in summaries}
    assert found == {(None, 2), (True, 2), (True, 1)}


def test_a_run_on_other_data_does_not_replace_the_base(line):
    ispm.simulate(line, seed=1, out="drawn")
    for arguments in ([], ["--data", "drawn"]):
        assert command("evaluate", line, *arguments).exit_code == 0
    assert {ispm.load(x).summary["simulated"] for x in Path("fits").iterdir()} == {True, False}


def test_simulate_suggests_a_command_that_works(line):
    ran = command("simulate", line, "--seed", 3)
    assert ran.exit_code == 0
    fitted = command(*ran.stdout.split("ispm ")[-1].split())
    assert fitted.exit_code == 0, fitted.output
    assert "(simulated data)" in fitted.stdout
    assert "Converged." in fitted.stdout


def test_init_copies_a_spec_and_never_overwrites_it():
    assert command("init").exit_code == 0
    assert ispm.check("./example").simulated
    original = ROOT / "model_specs" / "example" / "model.toml"
    assert Path("example/model.toml").read_bytes().endswith(original.read_bytes())
    Path("example/model.toml").write_text("edited")
    assert command("init").exit_code == 2
    assert Path("example/model.toml").read_text() == "edited"


def test_init_of_an_unknown_spec():
    ran = command("init", "exmaple", "--out", "mine")
    assert ran.exit_code == 2
    assert "Did you mean 'example'?" in ran.stderr
    assert not Path("mine").exists()


def test_the_package_runs_as_a_module():
    printed = subprocess.check_output([sys.executable, "-m", "ispm", "--version"], cwd=ROOT)
    assert printed.decode().split() == ["ispm", ispm.__version__]
