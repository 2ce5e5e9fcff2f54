"""The South Australian management simulation: its baseline, and its fleet's behaviour."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ispm
from tests.support import ROOT, output

SPEC = ROOT / "model_specs" / "sarlmod"
pytestmark = pytest.mark.slow


def test_uniform_effort_gives_the_northern_baseline(shared):
    fit = ispm.fit(SPEC / "uniform.toml")
    baseline = pd.read_csv(shared / "south_australia" / "sarlmod_baseline_series.csv", index_col=0)
    assert (fit.converged, fit.summary["n_parameters"]) == (True, 1)
    catch = output(fit, "catch", area="northern", year=list(range(1970, 1983)))
    assert_allclose(catch, 1e6 * baseline.loc[1970:1982, "northern_catch_1000_t"], rtol=0.05)


@pytest.fixture(scope="module")
def by_step():
    """By year, step and cell, under a southern quota that is soon used up."""
    names = ("pot_lifts", "landings", "catch_rate")
    changes = {f"outputs.{x}_by_step": {"value": x, "by": ["step"], "totals": False} for x in names}
    changes |= {"quantities.quota": "rules.quota / 2", "quantities.quota_slowing": 1000}
    run = ispm.evaluate(SPEC, overrides=changes)
    return [output(run, f"{x}_by_step") for x in names]


@pytest.fixture(scope="module")
def cells():
    return pd.read_csv(SPEC / "report" / "cells.csv").merge(
        pd.read_csv(SPEC / "report" / "map.csv")
    )


def test_effort_goes_where_catch_rates_were_high(by_step, cells):
    lifts, landings, rate = by_step
    north, year, step = (cells["zone"] == "northern").to_numpy(), 1980 - 1963, 6
    assert_allclose(landings[year, step], lifts[year, step] * rate[year, step])
    expected = (rate[year - 1, step] + rate[year, step - 1]) / 2
    attraction = (expected / (1 + cells["offshore"].to_numpy()) ** 2)[north]
    effort = 669200 / 1.3975 / 14  # The season's catch over its catch rate, in 14 open steps.
    assert_allclose(lifts[year, step, north], effort * attraction / attraction.sum())
    assert not lifts[year, [0, 1, 16, 23]][:, north].any()


def test_the_season_closes_at_the_quota(by_step, cells):
    lifts, landings, _ = (
        x[..., (cells["zone"] == "southern").to_numpy()].sum(axis=2) for x in by_step
    )
    assert_allclose(landings[[1994 - 1963, 1995 - 1963]].sum(axis=1), [870000, 860000], rtol=1e-9)
    assert_allclose(lifts[1993 - 1963, :14], 1.6e6 / 14)
    open_steps = lifts[1995 - 1963] > 1e-3
    assert 3 < open_steps.sum() < 13
    assert (np.diff(1 * open_steps) <= 0).all()
