"""A fit that cannot be trusted says why, exits 3, and still leaves its results."""

import json

import numpy as np
import pandas as pd
import pytest

from tests.support import LINE_SD, LINE_X, LINE_Y, command

CONFOUNDED = ["parameters.c={ start = 0.3 }", "quantities.trend=a + c + b * (year - 2001)"]
CASES = {
    "NaN objective": (["quantities.trend=log(a - 5) + b * year"], "the objective is NaN"),
    "NaN gradient": (["quantities.trend=sqrt((a - 1) ^ 2) + b * year"], "gradient is NaN"),
    "iteration cap": (
        ["fit.max_iterations=1", "parameters.a.start=-500", "parameters.b.start=300"],
        "limit of 1 iterations",
    ),
    "confounded": (CONFOUNDED, "not positive definite"),
    "undetermined": (["quantities.trend=a + 0 * b * year"], "do not determine b"),
    "out of range": (["events.deaths.natural=b - 0.45"], "'natural' is -0.1"),
}


def fit(line, settings):
    out = line / "run"
    ran = command("fit", line, "--out", out, *(f"--set={text}" for text in settings))
    return ran, json.loads((out / "summary.json").read_text()), pd.read_csv(out / "parameters.csv")


@pytest.mark.parametrize("case", CASES)
def test_not_converged_with_the_reason(line, case):
    settings, reason = CASES[case]
    ran, summary, parameters = fit(line, settings)
    assert ran.exit_code == 3
    assert "Not converged" in ran.stdout
    assert reason in ran.stdout
    assert summary["converged"] is False
    assert any(reason in text for text in summary["warnings"])
    assert parameters["estimate"].notna().all()
    assert parameters["se"].isna().all()
    assert "not converged" in (line / "run" / "report.html").read_text().lower()


def test_confounded_parameters_are_named_and_their_estimates_saved(line):
    _, summary, parameters = fit(line, CONFOUNDED)
    (reason,) = summary["failures"]
    assert "a, c are confounded" in reason or "c, a are confounded" in reason
    assert summary["hessian_positive_definite"] is False
    a, b, c = parameters["estimate"]
    slope, intercept = np.polyfit(LINE_X, LINE_Y, 1, w=1 / LINE_SD)
    assert (a + c, b) == pytest.approx((intercept, slope), rel=1e-5)


def test_an_evaluation_that_is_not_finite_exits_3(line):
    ran = command("evaluate", line, "--out", line / "run", "--set", CASES["NaN objective"][0][0])
    assert ran.exit_code == 3
    assert "'points' is NaN" in ran.stdout
    assert "points.csv, row 2" in ran.stdout
