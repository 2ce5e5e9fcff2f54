"""Self-tests and cross-tests of a regression, whose bias and coverage are known."""

import numpy as np
import pandas as pd
import pytest

import ispm
from ispm.diagnostics.calibration import Recovered
from ispm.diagnostics.selftest import recovery
from tests.support import command, least_squares, write_tables


@pytest.mark.slow
def test_a_right_model_is_unbiased_and_covers(line):
    study = ispm.selftest(line, replicates=100)
    se = np.sqrt([1, 5] @ least_squares()[1] @ [1, 5]) / 3.5
    last = study.tables["outputs"].query("year == 2006").iloc[0]
    assert study.summary["simulated"]
    assert abs(study.summary["median_error"]["trend"]) < 0.4 * se
    assert last["error_95"] - last["error_5"] == pytest.approx(2 * 1.645 * se, rel=0.25)
    assert 0.88 <= study.summary["coverage"]["trend"] <= 1
    assert not study.summary["warnings"]


def test_a_cross_test_shows_the_bias_of_a_wrong_model(line, tmp_path):
    (line / "flat.toml").write_text(
        "extends = 'model.toml'\nparameters.b = { start = 0, fixed = true }"
    )
    options = "--fit-with", line / "flat.toml", "--replicates", 10, "--out", tmp_path / "out"
    done = command("selftest", line, *options)
    last = pd.read_csv(tmp_path / "out" / "outputs.csv").query("year == 2006").iloc[0]
    assert last["median_error"] == pytest.approx(2.25 / 3.5 - 1, abs=0.03)
    assert "cover the truth only 0%" in done.output
    assert "Simulated data" in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_data_that_were_not_simulated_are_never_fitted(line, line_fit):
    write_tables(line, real="year,value,sd\n2006,7,1\n")
    real = {"kind": "index", "data": "real.csv", "predicted": "trend", "catchability": 1}
    ispm.check(line, overrides={"observations.real": real})
    with pytest.raises(ispm.InputError, match=r"does not draw real\.csv"):
        ispm.selftest(line_fit, fit_with=line, overrides={"observations.real": real})


def test_a_failed_fit_counts_as_a_miss():
    truth = pd.DataFrame({"quantity": ["B"], "year": 1, "estimate": 10.0})
    found = {
        name: truth.assign(estimate=x, se=1.0, lower_95=x - 2, upper_95=x + 2)
        for name, x in zip("abc", (9, 11.5, 13), strict=True)
    }
    row = recovery(truth, Recovered.of(truth, found), 4).iloc[0]
    assert (row["coverage"], row["median_error"]) == pytest.approx((0.5, 0.15))


def test_nor_is_another_column_of_a_file_that_was(line):
    write_tables(line, points=pd.read_csv(line / "points.csv").assign(real=2.0))
    with pytest.raises(ispm.InputError, match="does not draw the column 'real'"):
        ispm.selftest(line, overrides={"observations.points.data.value": "real"})
