"""Runs that skip their early years, against those that run them all."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ispm
from ispm.inference.differences import columns, expected_information
from ispm.inference.hessian import hessian
from ispm.inference.problem import ResumableProbes
from ispm.observations import resumed
from tests import support

BY_YEAR = {
    "axes.block": {"of": "year", "starts": [2001, 2004]},
    "parameters.l50.by": ["block"],
    "parameters.deviation": {"by": ["year", "area"], "prior": {"normal": [0, 0.3]}},
    "parameters.early": {"by": ["year"], "ahead": 1, "prior": {"normal": [0, 0.1]}},
    "parameters.pull": {"start": 0, "prior": {"normal": [0, 0.1]}},
    # Each `early` acts a year before its label, and only through a factor that starts at zero.
    "quantities.recruits": "R * exp(deviation + pull * lead(early, 1))",
    "initial.quantities.recruits": "R",
    "outputs.change": {"value": "sum(after(moult) - lag(after(moult), 1), over = length)"},
}


@pytest.fixture
def both(small, tmp_path, monkeypatch):
    """Gives a spec's problem as it is usually run, and as it is with many parameters by year."""
    ispm.simulate(small, seed=2, out=tmp_path / "data")

    def problems(overrides):
        monkeypatch.setattr(resumed, "FEWEST_BY_YEAR", 1000)
        whole = support.problem_of(tmp_path / "data", overrides)
        monkeypatch.setattr(resumed, "FEWEST_BY_YEAR", 1)
        skipping = support.problem_of(tmp_path / "data", overrides)
        assert [isinstance(x.probes, ResumableProbes) for x in (whole, skipping)] == [False, True]
        return whole, skipping

    return problems


def first_years(problem):
    return dict(zip(problem.names, problem.probes.near(problem.start)[0], strict=True))


def test_each_parameter_resumes_from_the_year_in_which_it_first_acts(both):
    years = first_years(both(BY_YEAR)[1])
    assert years["M"] == years["l50[2001]"] == years["pull"] == 0
    # The parameters of a year go together, and so by the earliest of them.
    assert [years[f"deviation[{x}, north]"] for x in support.YEARS] == [0, 0, 1, 2, 3, 4]
    assert years["l50[2004]"] == 3


@pytest.mark.parametrize(
    "change",
    [
        {"quantities.recruits": "R * exp(deviation - mean(deviation, over = year) + pull * early)"},
        {"initial.quantities.recruits": "R * mean(exp(deviation), over = year)"},
        {"parameters.deviation.sum_to_zero": True, "parameters.deviation.by": ["year"]},
    ],
)
def test_no_year_is_skipped_that_a_later_parameter_reaches(both, change):
    years = first_years(both(BY_YEAR | change)[1])
    late = [year for name, year in years.items() if name.startswith("deviation[2005")]
    assert late
    assert max(late) <= (3 if "parameters.deviation.sum_to_zero" in change else 0)


@pytest.mark.parametrize("formula", ["virgin ^ power", "where(virgin > 2, power, 1)"])
def test_the_stand_in_for_an_equilibrium_hides_no_parameter(both, formula):
    change = {
        "axes.era": {"of": "year", "starts": [2001, 2003]},
        "parameters.power": {"by": ["era"], "prior": {"normal": [1, 0.02]}},
        "quantities.virgin": "unfished(sum(before(deaths), over = length))",
        "outputs.scaled": {
            "value": f"sum(before(deaths), over = length) / {formula}",
            "totals": False,
        },
    }
    years = first_years(both(BY_YEAR | change)[1])
    assert (years["power[2001]"], years["power[2003]"]) == (0, 2)


def test_gradients_and_information_are_those_of_whole_runs(both):
    whole, skipping = both(BY_YEAR)
    x = whole.start + 0.02 * np.cos(np.arange(len(whole.start)))
    every = np.arange(len(x))
    assert_allclose(next(skipping.probes([x])), next(whole.probes([x])), rtol=1e-10, atol=1e-8)
    expected = expected_information(whole, x, every)
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert_allclose(expected_information(skipping, x, every) / scale, expected / scale, atol=1e-5)


def test_a_resumed_column_is_right_for_the_outputs_and_the_later_parameters(both):
    whole, skipping = both(BY_YEAR)
    x, size = whole.start, len(whole.start)
    years, probes = skipping.probes.near(x)
    found, expected = (
        np.array(list(columns(each, whole, x, np.arange(size), np.full(size, 1e-5))))
        for each in (probes, whole.probes)
    )
    is_right = np.ones(found.shape, bool)
    is_right[:, :size] = years[None] >= years[:, None]
    assert_allclose(found[is_right], expected[is_right], rtol=1e-6, atol=1e-3)
    assert np.abs(found - expected)[~is_right].max() > 1


@pytest.mark.parametrize("fault", [None, "years", "slopes"])
def test_the_hessian_is_checked_against_whole_runs(both, tmp_path, monkeypatch, fault):
    monkeypatch.setattr("ispm.inference.hessian._FEW", 0)
    whole, skipping = both(BY_YEAR)
    fit = ispm.fit(tmp_path / "data", overrides=BY_YEAR)
    natural = fit.parameters["estimate"].to_numpy()
    is_log, is_logit = (fit.parameters["parameter"] == name for name in ("R", "move"))
    with np.errstate(all="ignore"):
        x = np.select(
            [is_log, is_logit], [np.log(natural), np.log(natural / (1 - natural))], natural
        )
    counts = []

    class Counted:
        def __call__(self, points):
            counts.append(len(points))
            return skipping.probes(points)

        def near(self, x):
            years, probes = skipping.probes.near(x)
            if fault == "slopes":  # The last output misses every change.
                last = next(probes([x]))[-1]
                return years, lambda points: (np.append(y[:-1], last) for y in probes(points))
            return (np.maximum(years, 3) if fault else years), probes

    every, sizes = np.arange(len(x)), np.full(len(x), 1e-5)
    found = hessian(replace(skipping, probes=Counted()), x, every, sizes, "differences", print)
    exact = hessian(whole, x, every, sizes, "exact", print)
    variances = (np.diag(np.linalg.inv(each.matrix)) for each in (found, exact))
    assert_allclose(*variances, rtol=1e-3)
    assert_allclose(found.output_errors, exact.output_errors, rtol=1e-3, atol=1e-3)
    assert (max(counts) == 2 * len(x)) == bool(fault)
