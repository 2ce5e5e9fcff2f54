"""Peels that share the whole model's gradient, against peels that compile their own."""

import numpy as np
import pandas as pd
import pytest

import ispm
from ispm.diagnostics import retro
from ispm.runs.borrowing import Borrowed
from tests import support

DEVIATIONS = {
    "axes.block": {"of": "year", "starts": [2001, 2005]},
    "parameters.l50.by": ["block"],
    "parameters.deviation": {"by": ["year"], "start": 0},
    "penalties.recruitment": {"value": "deviation", "sd": 0.3},
    "quantities.recruits": "R * exp(deviation)",
    "initial.quantities.recruits": "R",
}


@pytest.fixture
def data(small, tmp_path):
    ispm.simulate(small, seed=2, out=tmp_path / "data")
    return tmp_path / "data"


@pytest.fixture
def verdicts(monkeypatch):
    """Gains the result of each check of a borrowed gradient."""
    found = []
    check = Borrowed.is_exact
    monkeypatch.setattr(Borrowed, "is_exact", lambda *x: found.append(check(*x)) or found[-1])
    return found


def studied(fit, monkeypatch, *, borrows):
    monkeypatch.setattr(retro, "_FEWEST_TO_BORROW", 1 if borrows else 99)
    return ispm.retro(fit, peels=2)


def assert_same(found, expected):
    assert found.converged
    for name, peel in expected.fits.items():
        assert found.fits[name].objective == pytest.approx(peel.objective, abs=1e-8)
        for table in ("parameters", "series"):
            ours, theirs = getattr(found.fits[name], table), getattr(peel, table)
            np.testing.assert_allclose(ours["estimate"], theirs["estimate"], rtol=1e-6, atol=1e-7)
            np.testing.assert_allclose(ours["se"], theirs["se"], rtol=1e-5)
    pd.testing.assert_frame_equal(found.tables["hindcast"], expected.tables["hindcast"], rtol=1e-5)


@pytest.mark.slow
def test_peels_and_forecasts_are_the_same_by_a_borrowed_gradient(data, verdicts, monkeypatch):
    fit = ispm.fit(data, overrides=DEVIATIONS)
    found = studied(fit, monkeypatch, borrows=True)
    assert verdicts
    assert all(verdicts)
    assert_same(found, studied(fit, monkeypatch, borrows=False))


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        {"quantities.recruits": "R * exp(deviation - mean(deviation, over = year))"},
        {"outputs.relative": {"value": "exp(deviation) / mean(exp(deviation), over = year)"}},
    ],
)
def test_nothing_is_borrowed_where_later_years_would_have_a_say(
    data, verdicts, monkeypatch, change
):
    fit = ispm.fit(data, overrides=DEVIATIONS | change)
    found = studied(fit, monkeypatch, borrows=True)
    assert not any(verdicts[:2])
    assert_same(found, studied(fit, monkeypatch, borrows=False))


@pytest.mark.slow
def test_a_peel_is_fitted_again_if_the_two_differ_only_near_its_estimates(data, monkeypatch):
    # The penalty is 0 at the start, where M is low, and it reads a mean over all the years.
    sneaking = {
        "parameters.M.start": 0.1,
        "penalties.late": {
            "value": "max(M - 0.2, 0) ^ 3 * mean(year - 2000, over = year)",
            "sd": 0.01,
        },
    }
    fit = ispm.fit(data, overrides=DEVIATIONS | sneaking)
    assert support.parameter(fit, "M") > 0.2
    assert_same(*(studied(fit, monkeypatch, borrows=x) for x in (True, False)))
