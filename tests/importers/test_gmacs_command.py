"""`ispm import gmacs`, on a folder whose files were edited after its run."""

import json

import pandas as pd

from ispm.importers.gmacs.files import read_run
from tests.importers.gmacs_runs import copy_run, set_token
from tests.support import command


def test_an_index_that_was_edited_after_the_run_is_found(shared, tmp_path):
    folder = copy_run(shared, "st_matthew_blue_king", tmp_path / "run")
    set_token(folder / "sm24.dat", read_run(folder).data.indices["line"].iloc[0], 7, "90000")
    ran = command("import", "gmacs", folder, "--out", tmp_path / "out")
    assert ran.exit_code == 0
    assert "do not belong together" in ran.stdout
    assert "The difference is in Index 1." in ran.stdout
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert (summary["reproduced"], summary["program_version"]) == (False, "2.20.17")
    assert summary["biomass_difference"] < 1e-5
    points = pd.read_csv(tmp_path / "out/comparison/reference_points.csv", index_col="quantity")
    assert points.loc["OFL(tot)"].round(1).tolist() == [129.5, 32.1]
    assert points.loc["Fmsy (Pot_Fishery)", "estimate"] == 0.23


def test_a_malformed_file_is_bad_input_and_nothing_is_written(shared, tmp_path):
    folder = copy_run(shared, "st_matthew_blue_king", tmp_path / "run")
    (folder / "sm24.ctl").write_text("# Blocks\nthree\n")
    ran = command("import", "gmacs", folder, "--out", tmp_path / "out")
    assert ran.exit_code == 2
    assert "sm24.ctl, line 2: expected the number of block groups" in ran.stderr
    assert list(tmp_path.iterdir()) == [folder]
