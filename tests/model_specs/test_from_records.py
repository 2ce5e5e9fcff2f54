"""The tutorial's commands lead from raw records to a fit that recovers their truth."""

import contextlib
import os
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.model_specs import fishery
from tests.support import ROOT, command, run_r, select

SPEC = ROOT / "model_specs" / "from_records"


def commands():
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs" / "tutorial.md").read_text(), re.S)
    return "".join(blocks).splitlines()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    home = tmp_path_factory.mktemp("tutorial")
    with contextlib.chdir(home):
        for line in commands():
            program, *arguments = shlex.split(line, comments=True)
            if program == "cd":
                os.chdir(*arguments)
                continue
            ran = command(*arguments)
            assert ran.exit_code == 0, (line, ran.output)
            assert "Warning" not in ran.output, (line, ran.output)
            assert arguments[0] == "init" or "(simulated data)" in ran.output, line
    return home / "from_records"


def test_the_bundled_records_are_the_simulations():
    for name, table in fishery.draw(seed=1).items():
        bundled = pd.read_csv(SPEC / f"{name}.csv")
        pd.testing.assert_frame_equal(bundled, table, check_dtype=False)


def test_the_readme_has_the_tutorials_commands():
    assert set(re.findall("^    (ispm .*)", (SPEC / "README.md").read_text(), re.M)) < {*commands()}


@pytest.mark.slow
def test_the_fit_recovers_the_truth(folder):
    series = select(pd.read_csv(folder / "fit" / "series.csv"), area="all")
    rows = series.merge(pd.read_csv(folder / "truth.csv"))
    assert len(rows) == 5 * 15
    assert_allclose(*select(rows, quantity="catch")[["estimate", "truth"]].T.to_numpy(), rtol=1e-4)
    stock = select(rows, quantity=["biomass", "legal_biomass", "egg_production"])
    assert_allclose(stock["estimate"], stock["truth"], rtol=0.15)
    for quantity, most in {"legal_biomass": 2, "biomass": 3, "recruits": 3}.items():
        own = select(rows, quantity=quantity)
        assert (np.abs(own["estimate"] - own["truth"]) < most * own["se"]).all(), quantity
    parameters = pd.read_csv(folder / "fit" / "parameters.csv").set_index("parameter")
    for name, truth in {"M": fishery.M, "moving": fishery.MOVING}.items():
        assert abs(parameters.loc[name, "estimate"] - truth) < 3 * parameters.loc[name, "se"]


@pytest.mark.slow
def test_each_step_shows_what_the_tutorial_says(folder):
    left_out = pd.read_csv(folder / "prepared" / "left_out.csv")
    assert left_out.value_counts(["table", "reason"]).tolist() == [12, 1]
    rates = pd.read_csv(folder / "index" / "estimates.csv").pivot_table("estimate", "year", "name")
    excess = rates["nominal"] / rates["index"]
    assert excess[2010] < 0.95
    assert excess[2024] > 1.1
    increments = pd.read_csv(folder / "growth" / "increments.csv").query("length < 100")
    truth = fishery.increment(increments["length"] + 2, 1 * (increments["sex"] == "male"))
    assert_allclose(increments["mean"], truth, atol=0.7)


@pytest.mark.slow
def test_the_example_in_r_runs(folder):
    (script,) = re.findall(r"```r\n(.*?)```", (ROOT / "docs" / "tutorial.md").read_text(), re.S)
    run_r(f"{script}\nstopifnot(nrow(legal) == 15)", folder)
