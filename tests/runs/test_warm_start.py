"""A fit that starts from another gives what a cold one does, sooner and without compiling."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ispm
from ispm.observations.one_program import coordinates, predict, score
from tests.support import FAR_STARTS, command, parameter

KEEP = {"totals": False}
CHANGES = {
    "a weight": {"observations.sizes.weight": 2},
    "a weight by label": {"observations.cpue.weight": "area == 'north' or year > 2002"},
    "a prior": {"parameters.M.prior": {"normal": [0.35, 0.01]}},
    "a bound that cuts off the estimate": {
        "parameters.l50.bounds": [76, 100],
        # From the far starts, rounding decides which of two optima a cold fit finds.
        "parameters.l50.start": 80,
        "parameters.M.start": 0.3,
        "parameters.move.start": 0.3,
        "parameters.R.start": 1e5,
    },
    "a fixed parameter": {"parameters.l50.fixed": True, "parameters.l50.start": 76},
    "a whole group of rows": {"observations.cpue.data.exclude": {"area": "south"}},
    "some samples": {"observations.sizes.data.only": {"year": [2002, 2005, 2006]}},
}


@pytest.fixture(scope="module", autouse=True)
def has_run(small_fit):
    """The fit may be another file's, whose compiled code has since been dropped."""
    ispm.fit(small_fit)


def compiled():
    return [program.compiled._cache_size() for program in (predict, score, coordinates)]


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_a_refit_matches_a_cold_fit_and_compiles_nothing(small_fit, change):
    before = compiled()
    warm = ispm.fit(small_fit, overrides=change, start=small_fit)
    assert compiled() == before
    cold = ispm.fit(small_fit, overrides=change)
    assert warm.converged
    assert warm.summary["iterations"] < cold.summary["iterations"]
    assert warm.summary["started_from"] == small_fit.summary["input_hash"]
    assert warm.summary["rows"] == cold.summary["rows"]
    assert warm.summary["components"] == pytest.approx(cold.summary["components"], abs=1e-6)
    for table in ("series", "observations"):
        pd.testing.assert_frame_equal(
            getattr(warm, table), getattr(cold, table), rtol=1e-5, atol=1e-5
        )


def test_rows_that_the_start_left_out_come_back(simulation, small_fit):
    fewer = ispm.fit(simulation, overrides=CHANGES["some samples"])
    again = ispm.fit(simulation, overrides=FAR_STARTS, start=fewer)
    assert again.objective == pytest.approx(small_fit.objective, abs=1e-8)
    assert len(again.observations) == len(small_fit.observations)


def test_excluded_rows_may_be_faulty_even_if_the_start_used_them(line):
    base = ispm.fit(line)
    with (line / "points.csv").open("a") as points:
        points.write("2003,north,oops,0.2\n")
    without = {"observations.points.data.exclude": {"year": 2003}}
    warm, cold = (ispm.fit(line, overrides=without, start=x) for x in (base, None))
    assert warm.objective == pytest.approx(cold.objective, abs=1e-9)


def test_the_saved_hessian_solves_a_quadratic_in_one_step(line):
    base = ispm.fit(line)
    pd.read_csv(line / "points.csv").eval("value = value + 0.1").to_csv(
        line / "points.csv", index=False
    )
    lines = []
    warm = ispm.fit(line, start=base, progress=lines.append)
    assert warm.summary["iterations"] == 1
    assert not any("information" in text for text in lines)
    assert_allclose(parameter(warm, "a"), parameter(base, "a") + 0.1)


def test_estimates_are_matched_by_label_and_new_parameters_keep_their_start(line):
    base = ispm.fit(line)
    by_area = {
        "parameters.a.by": ["area"],
        "parameters.b.scale": "log",
        "outputs": {"trend": KEEP, "growth": KEEP},
    }
    warm, cold = (ispm.fit(line, overrides=by_area, start=x) for x in (base, None))
    assert_allclose(warm.parameters["start"], np.r_[1, 1, parameter(base, "b")])
    assert_allclose(warm.parameters["estimate"], cold.parameters["estimate"], rtol=1e-6)


def test_a_fit_that_ran_out_of_iterations_can_go_on(simulation, small_fit):
    stopped = ispm.fit(simulation, overrides={**FAR_STARTS, "fit.max_iterations": 3})
    assert not stopped.converged
    assert ispm.fit(simulation, start=stopped).objective == pytest.approx(small_fit.objective)


def test_the_command(line, small, tmp_path):
    ispm.fit(line, out=tmp_path / "base")
    options = "--start", tmp_path / "base", "--out", tmp_path / "next"
    assert command("fit", line, *options).exit_code == 0
    assert ispm.load(tmp_path / "next").summary["iterations"] == 0
    unlike = command("fit", small, *options)
    assert unlike.exit_code == 2
    assert "estimated none of this model's parameters" in unlike.output
    assert "is not a run" in command("fit", line, "--start", small, *options[2:]).output


def test_by_default_a_refit_does_not_replace_its_start(line, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command("fit", line)
    assert command("fit", line, "--start", "fits/line").exit_code == 0
    assert ispm.load("fits/line").summary["started_from"] is None
    assert ispm.load("fits/line-refitted").summary["started_from"]
