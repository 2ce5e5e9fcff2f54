"""Intervals that are made from standard errors stay in the range of their quantity."""

import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit

import ispm
from ispm.inference.intervals import ANY, POSITIVE, SHARE, Support, wald_interval
from tests import support

Z = stats.norm.ppf([0.025, 0.975])


@pytest.mark.parametrize(
    ("estimate", "se", "allowed", "expected"),
    [
        (2.0, 3.0, ANY, stats.norm(2, 3).interval(0.95)),
        (2.0, 3.0, POSITIVE, stats.lognorm(1.5, scale=2).interval(0.95)),
        (0.9, 0.18, SHARE, expit(stats.norm(logit(0.9), 2).interval(0.95))),
        (2.0, 3.0, Support("log", 1, 5), (1, 5)),
        (0.0, 0.1, POSITIVE, (0, 0.1 * Z[1])),
        (1.0, 0.0, SHARE, (1, 1)),
        (2.0, np.nan, POSITIVE, (np.nan, np.nan)),
        # An impossible estimate is not hidden.
        (-1.0, 0.1, POSITIVE, -1 + 0.1 * Z),
        (2.0, 3.0, SHARE, stats.lognorm(1.5, scale=2).interval(0.95)),
    ],
)
def test_the_rule(estimate, se, allowed, expected):
    assert_allclose(wald_interval(estimate, se, allowed), expected, rtol=1e-6)


def test_the_scale_follows_from_the_formula(tmp_path):
    stock = "before(deaths) * weight"
    landed = "sum(deaths.landed, over = fleet)"
    outputs = {
        "harvest": ("logit", {"value": landed, "per": f"{landed} + after(moult)"}),
        "large": ("logit", {"value": f"{stock} * selectivity", "per": stock}),
        "small": ("log", {"value": f"{stock} - {stock} * selectivity", "totals": True}),
        "survival": ("logit", {"value": "exp(-R)", "totals": False}),
        "staying": ("logit", {"value": "1 - move"}),
        "mean_weight": ("log", {"value": f"{stock} / 2", "per": "before(deaths)"}),
        "of_unfished": ("log", {"value": stock, "per": "unfished(before(deaths)) * weight"}),
        # These are all positive at the start, and the last is under 1.
        "net": ("linear", {"value": "before(deaths) - deaths.natural_deaths"}),
        "log_recruits": ("linear", {"value": "log(R)", "totals": False}),
        "rate": ("log", {"value": landed, "per": "after(moult)"}),
        "declared": ("log", {"value": "log(R)", "totals": False, "scale": "log"}),
    }
    overrides = {f"outputs.{name}": keys for name, (_, keys) in outputs.items()}
    outline = ispm.check(support.write_small(tmp_path), overrides=overrides)
    expected = {name: scale for name, (scale, _) in outputs.items()}
    assert outline.interval_scales == {"biomass": "log", "recruits": "log", **expected}
    assert "net (linear)" in repr(outline)


def test_a_loose_fit_stays_in_range_in_its_tables_and_on_its_page(line):
    loose = {
        "observations.points.weight": 0.05,
        "parameters.b.scale": "log",
        "parameters.a": {"start": 2, "bounds": [1.5, 9]},
        "outputs.rise": "b * (year - 2000)",
        "outputs.gap": "b * (year - 2000) - 1",
    }
    fit = ispm.fit(line, overrides=loose, out=line / "run")
    (a, b), covariance = support.least_squares()
    se_a, se_b = np.sqrt(np.diag(covariance) / 0.05)
    assert b + Z[0] * se_b < 0
    of_b = b * np.exp(Z * se_b / b)
    ends = ["lower_95", "upper_95"]
    assert_allclose(fit.parameters[ends], [[1.5, a + Z[1] * se_a], of_b], rtol=1e-3)
    last = pd.read_csv(line / "run" / "series.csv").query("year == 2006").set_index("quantity")
    expected = [6 * of_b, [-1, 6 * (b + Z[1] * se_b) - 1]]
    assert_allclose(last.loc[["rise", "gap"], ends], expected, rtol=1e-3)
    page = (line / "run" / "report.html").read_text(encoding="utf-8")
    assert "{:.4g} to {:.4g}".format(*last.loc["rise", ends]) in page


def test_a_run_that_was_saved_without_intervals_gets_them(tmp_path):
    shutil.copy(support.ROOT / "tests/release/0.1.0/saved/fit.nc", tmp_path)
    rows = ispm.load(tmp_path).series.query("quantity == 'recruits'")
    assert_allclose(
        rows["upper_95"], rows["estimate"] * np.exp(Z[1] * rows["se"] / rows["estimate"])
    )


def test_an_analysis_cuts_the_intervals_of_rates_and_shares():
    surveys = pd.DataFrame({"index_before": [10], "index_after": 9, "se_before": 2, "se_after": 2})
    row = ispm.analyse("index_removal", surveys).estimates.set_index("name").loc["harvest_rate"]
    assert row["estimate"] == pytest.approx(0.1)
    assert row["estimate"] < row["se"]
    assert row["lower"] == 0
    assert 0.1 < row["upper"] < 1
