"""The egg rule's draws and their Monte Carlo error, joint probabilities, and pools of runs."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.signal
import xarray as xr
from numpy.testing import assert_allclose

import ispm
from ispm.advice.procedures.monte_carlo import Events, WeightedEvents
from ispm.runs.study import identity
from tests.support import select

ZONES = ["N", "S"]
REFERENCE = {"reference": {"years": [2008, 2010]}}
RULE = {"kind": "egg_production", "years": 2}
WHOLE = {**RULE, "by": "all"}


def messages(study):
    return {x.code: x for x in study.summary["warnings"]}


def posterior_of(fit, **draws):
    """A stand-in for a converged MCMC. Parameters that are not given keep their estimates."""
    count = len(next(iter(draws.values())))
    variables = {}
    for name, rows in fit.parameters.groupby("parameter", sort=False):
        values = np.tile(rows["estimate"].to_numpy(), (1, count, 1))
        values = values * np.reshape(draws.get(name, 1.0), (1, -1, 1))
        variables[name] = (("chain", "draw", f"{name}_cell"), values)
    summary = {"command": "mcmc", "base": identity(fit)}
    tree = xr.DataTree.from_dict({"posterior": xr.Dataset(variables)})
    return ispm.Study({**summary, "failures": [], "warnings": []}, {}, draws=tree)


@pytest.fixture(scope="module")
def runs(stock_fit, tmp_path_factory):
    file = tmp_path_factory.mktemp("pool") / "runs.toml"
    file.write_text("[scenarios.high_M]\nparameters.M.prior.normal = [0.4, 0.01]")
    return ispm.sensitivity(stock_fit, file)


def test_the_error_of_a_probability_is_its_spread_over_autocorrelated_chains():
    random = np.random.default_rng(1)
    found = []
    for _ in range(400):
        chain = scipy.signal.lfilter([0.6], [1, -0.8], random.normal(size=1050))[50:]
        positions = random.permutation(1000)[np.arange(3000) % 1000]
        happened = chain[positions] + 0.5 * random.normal(size=3000) > -0.75
        events = WeightedEvents([Events(happened, np.ones(3000, bool), positions)], [1.0])
        found.append((events.probability, events.replicate_variance, events.chain_variance))
    shares, of_replicates, of_chains = np.transpose(found)
    assert of_replicates.mean() == pytest.approx(0.75 * 0.25 / 3000, rel=0.02)
    assert np.sqrt(np.mean(of_replicates + of_chains)) == pytest.approx(shares.std(), rel=0.15)


def test_the_error_of_a_difference_allows_for_common_random_numbers():
    uniform = (np.arange(1000) + 0.5) / 1000
    pair = [Events(uniform < x, np.ones(1000, bool)) for x in (0.75, 0.65)]
    gap = WeightedEvents(pair, [1.0, -1.0])
    assert (gap.probability, gap.replicate_variance) == pytest.approx((0.1, 0.1 * 0.9 / 1000))


def test_the_rule_draws_until_each_limit_meets_its_target(stock_fit):
    rule = {**RULE, "monte_carlo_error": 0.12}
    few = ispm.advise(stock_fit, {**REFERENCE, "rule": rule}, draws=40)
    assert few.summary["draws"] == 40
    assert "the target is 12%" in messages(few)["monte_carlo_error"]
    study = ispm.advise(stock_fit, {**REFERENCE, "rule": {**rule, "max_draws": 5000}}, draws=40)
    rows = select(study.tables["advice"], area=ZONES)
    assert 40 < study.summary["draws"] < 5000
    assert (rows["monte_carlo_se"] <= 0.12 * rows["catch_limit"]).all()
    assert "monte_carlo_error" not in messages(study)
    stated = ispm.advise(stock_fit, {**REFERENCE, "rule": rule}, draws=study.summary["draws"])
    assert_allclose(stated.tables["advice"]["catch_limit"][:2], rows["catch_limit"], rtol=0.01)
    assert_allclose(rows["p_above_threshold"], 0.75, atol=0.011)


def test_a_projection_stops_at_the_cap_and_says_so(stock_fit):
    scenarios = {"a": {"rule": {**WHOLE, "monte_carlo_error": 0.001, "max_draws": 200}}}
    study = ispm.project(stock_fit, {**REFERENCE, "scenarios": scenarios}, years=2, draws=64)
    assert study.summary["draws"] == 200
    assert messages(study)["monte_carlo_error"].problem.startswith("With 200 draws")
    assert select(study.tables["decision"], area="all")["p_above_threshold"].item() == 0.75


def test_more_replicates_do_not_make_up_for_a_short_posterior(stock_fit):
    posterior = posterior_of(stock_fit, R=np.linspace(0.8, 1.6, 40))
    scenarios = {"a": {"rule": {**WHOLE, "monte_carlo_error": 0.05}}}
    plan = {**REFERENCE, "scenarios": scenarios, "recruitment": {"method": "hold"}}
    study = ispm.project(stock_fit, plan, mcmc=posterior, years=2)
    assert study.summary["draws"] < 5000
    assert "run the MCMC for longer" in messages(study)["monte_carlo_error"].fix


def test_the_joint_probability_is_counted_draw_by_draw(stock_fit):
    """The north's limit is bounded by its supply, and the south's by its threshold."""
    plan = {"reference": {"years": [2008, 2010], "threshold": {"N": 1e-4, "S": 1}}, "draws": 64}
    others = {"recreational": {"catch": 0}}
    rows = ispm.advise(stock_fit, {**plan, "rule": RULE, "fleets": others}).tables["advice"]
    limits = rows["catch_limit"].to_numpy()[:2]
    fleets = {**others, "commercial": {"catch": dict(zip(ZONES, limits, strict=True))}}
    plan |= {"scenarios": {"a": {"fleets": fleets}}, "worms": 64, "years": 2}
    worms = ispm.project(stock_fit, plan).tables["worms"]
    status, taken = (
        select(worms, quantity=x, area=ZONES)["value"].to_numpy().reshape(64, 2, 2)
        for x in ("status", "catch_taken")
    )
    is_taken = (taken >= 0.99 * limits).all(axis=1)
    both = is_taken & (status[:, -1] > 1)
    assert_allclose(rows["p_catch_taken"], [*is_taken.mean(0), is_taken.all(1).mean()])
    assert_allclose(rows["p_joint"], [*both.mean(0), both.all(1).mean()])
    assert list(rows["bounded_by"][:2]) == ["the catch that can be taken", "the threshold"]
    assert both.all(1).mean() < 0.75


def test_advice_warns_only_where_the_posterior_gives_other_risks(stock_fit):
    exact = replace(stock_fit, covariance=1e-8 * stock_fit.covariance)
    rule = {"kind": "constant_catch", "catch": 40_000, "by": "all"}
    plan = {**REFERENCE, "rule": rule, "draws": 128, "years": 2}
    near, far = (
        messages(ispm.advise(exact, plan, mcmc=posterior_of(exact, R=np.full(64, x))))
        for x in (1.002, 0.7)
    )
    assert "hessian_and_mcmc_differ" not in near
    assert "uncertainty = 'mcmc'" in far["hessian_and_mcmc_differ"].fix


@pytest.mark.slow
def test_a_pool_has_the_weighted_mean_of_its_runs_risks(stock_fit, runs, tmp_path):
    plan = {**REFERENCE, "rule": WHOLE, "draws": 128, "pool": {"base": 1, "high_M": 3}}
    study = ispm.advise(stock_fit, plan, sensitivity=runs, out=tmp_path)
    (row,) = select(study.tables["advice"], area="all").to_dict("records")
    fleets = {"commercial": {"catch": row["catch_limit"]}}
    alone = {**REFERENCE, "draws": 128, "years": 2, "scenarios": {"a": {"fleets": fleets}}}
    shares = [
        select(ispm.project(x, alone).tables["decision"], area="all")["p_above_threshold"].item()
        for x in (stock_fit, runs.fits["high_M"])
    ]
    assert shares[0] != shares[1]
    assert row["p_above_threshold"] == pytest.approx(np.dot(shares, [0.25, 0.75]))
    assert 0.75 <= row["p_above_threshold"] < 0.76
    base, high, pooled = select(study.tables["sensitivity"], area="all")["catch_limit"]
    assert min(base, high) < pooled == row["catch_limit"] < max(base, high)
    assert "base (0.25), high_M (0.75)" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"pool": {"hihg_M": 1}}, "Did you mean 'high_M'"),
        ({"pool": {"high_M": 0}}, "pool.high_M"),
        ({"pool": {"high_M": 1}, "uncertainty": "mcmc"}, "each run needs a posterior"),
        ({"rule": {**RULE, "max_draws": 100}}, "fewer than the 500 draws"),
    ],
)
def test_a_bad_pool_or_cap_is_refused(stock_fit, runs, keys, message):
    with pytest.raises(ispm.InputError, match=message):
        ispm.advise(stock_fit, {**REFERENCE, "rule": RULE, **keys}, sensitivity=runs)


def test_runs_that_failed_or_are_not_comparable_are_not_pooled(stock_fit, runs):
    plan = {**REFERENCE, "rule": RULE, "pool": {"base": 1, "high_M": 1}}
    others = {
        "no sensitivity runs": None,
        "has no converged fit": replace(runs, fits={}),
        "its uncertainty: it has none": replace(
            runs, fits={"high_M": replace(runs.fits["high_M"], covariance=None)}
        ),
    }
    for message, study in others.items():
        with pytest.raises(ispm.InputError, match=message):
            ispm.advise(stock_fit, plan, sensitivity=study)


def test_a_closed_loop_refuses_a_target_that_it_would_not_draw_to(stock):
    procedures = {"a": {"rule": {**RULE, "max_draws": 900}, "assessment": {}}}
    with pytest.raises(ispm.InputError, match=r"assessment\.draws"):
        ispm.mse(stock, {**REFERENCE, "procedures": procedures})
