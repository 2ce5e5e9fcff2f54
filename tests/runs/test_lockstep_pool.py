"""Studies in lockstep give the results of runs that go one at a time. All data are simulated."""

import numpy as np
import pandas as pd
import psutil
import pytest
from numpy.testing import assert_allclose

import ispm
from ispm.numerics import lockstep, vectorised
from ispm.numerics.batches import Batches
from ispm.observations.objective import evaluate, value_and_gradient
from ispm.runs.parallel import batch, lockstep_pool
from ispm.runs.parallel.batch import Batch
from ispm.runs.parallel.jobs import Job
from tests.advice.stock import write_stock
from tests.inference import test_random_effects as random_effects
from tests.runs.test_batch import assert_only_the_third_failed, ten_scenarios
from tests.support import command, table, write_spec

FAILING = "observations.points.predicted = 'trend * sqrt(-a)'"


@pytest.fixture
def small_batches(monkeypatch):
    """Few sizes to compile, and requests that run over from one batch to the next."""
    monkeypatch.setattr(vectorised, "LARGEST_BATCH", 4)


@pytest.fixture
def in_processes(monkeypatch):
    """As beside a GPU, on a machine with cores to spare."""
    monkeypatch.setattr(Batch, "_may_use_processes", True)
    for module in (batch, lockstep_pool):
        monkeypatch.setattr(module, "process_count", lambda runs: min(runs, 2))


def assert_same_tables(found, expected):
    assert found.summary["failures"] == expected.summary["failures"]
    assert found.tables.keys() == expected.tables.keys()
    for name, frame in expected.tables.items():
        # The path of a search may differ, though not where it ends.
        kept = frame.columns.difference(["seconds", "iterations", "max_gradient", "reason"])
        pd.testing.assert_frame_equal(found.tables[name][kept], frame[kept], rtol=1e-5, atol=1e-7)


@pytest.mark.usefixtures("small_batches")
def test_a_failed_run_and_another_shape_cost_the_others_nothing(line_fit, tmp_path, batched_calls):
    scenarios = ten_scenarios(tmp_path, FAILING)
    expected = ispm.sensitivity(line_fit, scenarios)
    assert not batched_calls
    found, again = (ispm.sensitivity(line_fit, scenarios, lockstep=True) for _ in range(2))
    assert batched_calls
    assert_only_the_third_failed(found)
    assert_same_tables(found, expected)
    pd.testing.assert_frame_equal(found.tables["series"], again.tables["series"], check_exact=True)


def test_on_a_gpu_one_size_is_compiled(line_fit, tmp_path, monkeypatch):
    compiled = []

    def watched(signature, arrays, point, size, device):
        compiled.append((signature.program, size))
        return vectorised.vectorise(signature, arrays, point, size, device)

    monkeypatch.setattr(lockstep, "takes_batches", lambda _: True)
    monkeypatch.setattr(lockstep, "vectorise", watched)
    scenarios = ten_scenarios(tmp_path, "observations.points.weight = 0.5")
    found = ispm.sensitivity(line_fit, scenarios, lockstep=True)
    assert sorted(compiled, key=repr) == [(evaluate, 64), (value_and_gradient, 64)]
    assert_same_tables(found, ispm.sensitivity(line_fit, scenarios))


@pytest.mark.slow
def test_many_runs_take_at_most_twice_the_calls_of_the_slowest(
    small_fit, tmp_path, batched_calls, monkeypatch
):
    monkeypatch.setattr(lockstep_pool, "most_runs", lambda: 256)
    weights = np.geomspace(0.3, 3, 16).tolist()
    grid = tmp_path / "grid.toml"
    grid.write_text(
        f"[grids.run]\nobservations.sizes.weight = {weights}\n"
        f"observations.cpue.weight = {weights}\n"
    )
    found = ispm.sensitivity(small_fit, grid, lockstep=True)
    assert found.summary["runs"] == {"total": 256, "failed": 0, "restarted": 0}

    slowest = max(found.fits.values(), key=lambda fit: fit.summary["iterations"])
    points = []
    at, each = Batches.at, Batches.map
    monkeypatch.setattr(Batches, "at", lambda *x: points.append(x[2]) or at(*x))
    monkeypatch.setattr(
        Batches, "map", lambda *x: points.extend(x[2] if len(x[2]) > 1 else ()) or each(*x)
    )
    alone = ispm.fit(slowest, start=small_fit)
    assert len(batched_calls) <= 2 * len(points)
    assert_allclose(slowest.series["estimate"], alone.series["estimate"], rtol=1e-6)
    assert_allclose(slowest.series["se"], alone.series["se"], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("small_batches")
@pytest.mark.parametrize(
    ("verb", "arguments"),
    [
        (ispm.jitter, {"runs": 3}),
        (ispm.profile, {"name": "M", "points": 3}),
        (ispm.profile, {"name": "biomass", "points": 3}),
        (ispm.selftest, {"replicates": 3}),
        (ispm.retro, {"peels": 2}),
    ],
    ids=["jitter", "profile", "profile of an output", "selftest", "retro"],
)
def test_a_diagnostic_is_the_same(small_fit, batched_calls, verb, arguments):
    assert_same_tables(verb(small_fit, **arguments, lockstep=True), verb(small_fit, **arguments))
    assert batched_calls


@pytest.mark.slow
@pytest.mark.usefixtures("small_batches")
def test_random_effects_are_the_same(tmp_path, batched_calls):
    points = table(random_effects.Y, year=range(1, 16), area=["north", "south"])
    fit = ispm.fit(write_spec(tmp_path, random_effects.SPEC, points=points))
    (tmp_path / "grid.toml").write_text("[grids.sd]\nobservations.points.sd = [0.3, 0.5]\n")
    found, expected = (
        ispm.sensitivity(fit, tmp_path / "grid.toml", lockstep=x) for x in (True, False)
    )
    assert batched_calls
    for column, tolerance in (("estimate", 1e-6), ("se", 1e-3)):
        assert_allclose(*(x.tables["series"][column] for x in (found, expected)), rtol=tolerance)


@pytest.mark.slow
@pytest.mark.usefixtures("small_batches")
def test_chains_are_the_same(line_fit, batched_calls):
    found, expected = (
        ispm.mcmc(line_fit, chains=3, warmup=20, draws=60, lockstep=x) for x in (True, False)
    )
    assert batched_calls
    for group in ("posterior", "sample_stats", "log_likelihood", "posterior_predictive"):
        for name, values in expected.draws[group].items():
            assert_allclose(found.draws[group][name], values, rtol=1e-5, atol=1e-7)


@pytest.mark.slow
@pytest.mark.usefixtures("small_batches")
def test_an_mse_with_refits_is_the_same(tmp_path, batched_calls):
    fit = ispm.fit(ispm.simulate(write_stock(tmp_path / "stock"), seed=3))
    procedure = {"rule": {"kind": "constant_rate", "rate": 0.1, "every": 2}, "assessment": {}}
    plan = {"procedures": {"assessed": procedure}, "replicates": 3, "years": 6}
    found, expected = (ispm.mse(fit, plan, lockstep=x) for x in (True, False))
    assert batched_calls
    assert found.summary["refits"] == {"total": 9, "failed": 0}
    assert_same_tables(found, expected)


@pytest.mark.slow
@pytest.mark.usefixtures("small_batches")
def test_other_processes_give_the_very_same_results(line_fit, tmp_path, request):
    scenarios, functions = ten_scenarios(tmp_path, FAILING), {"same": lambda x: x}
    with scenarios.open("a") as file:
        file.write("observations.points.predicted = 'same(trend)'\n")
    here = ispm.sensitivity(line_fit, scenarios, lockstep=True, functions=functions)
    request.getfixturevalue("in_processes")
    out = tmp_path / "study"
    apart = ispm.sensitivity(line_fit, scenarios, lockstep=True, functions=functions, out=out)
    assert_only_the_third_failed(apart)
    pd.testing.assert_frame_equal(here.tables["series"], apart.tables["series"], check_exact=True)
    assert ispm.load(out / "run_10").objective == here.fits["run_10"].objective
    ispm.sensitivity(line_fit, ten_scenarios(tmp_path, FAILING), lockstep=True, out=out)
    assert len(list((tmp_path / ".study.unfinished").iterdir())) == 10


@pytest.mark.slow
@pytest.mark.usefixtures("in_processes")
def test_a_bad_scenario_is_refused_from_another_process(line_fit, tmp_path):
    scenarios = ten_scenarios(tmp_path, "observations.points.wieght = 2")
    with pytest.raises(ispm.InputError, match=r"run 'run_3'.*Did you mean 'weight'"):
        ispm.sensitivity(line_fit, scenarios, lockstep=True)


@pytest.mark.slow
@pytest.mark.usefixtures("in_processes")
def test_a_killed_process_costs_only_the_run_that_killed_it():
    def job(number):
        def work(worker):
            if number == 0:
                psutil.Process().kill()
            return {"number": np.array(number)}

        return Job(number, work)

    with Batch(lambda _: None, lockstep=True) as runs:
        outcomes = runs.run({str(number): job(number) for number in range(3)})
    assert "killed" in outcomes.pop("0").error
    assert [x.result["number"] for x in outcomes.values()] == [1, 2]


@pytest.mark.slow
@pytest.mark.usefixtures("small_batches")
def test_an_interrupted_lockstep_ends_and_resumes(line_fit, tmp_path, monkeypatch):
    def interrupt(text):
        if text.endswith("4 of 10"):
            raise KeyboardInterrupt

    monkeypatch.setattr(lockstep_pool, "most_runs", lambda: 5)
    scenarios = ten_scenarios(tmp_path, "observations.points.weight = 0.5")
    options = {"out": tmp_path / "study", "lockstep": True}
    with pytest.raises(KeyboardInterrupt):
        ispm.sensitivity(line_fit, scenarios, **options, progress=interrupt)
    resumed = ispm.sensitivity(line_fit, scenarios, **options)
    assert resumed.tables["runs"]["resumed"].sum() in (4, 5)
    expected = ispm.sensitivity(line_fit, scenarios)
    pd.testing.assert_frame_equal(resumed.tables["series"], expected.tables["series"])


@pytest.mark.slow
def test_the_command_shares_a_lockstep_out_over_workers(line, tmp_path):
    fit, scenarios = ispm.fit(line, out=tmp_path / "fit"), ten_scenarios(tmp_path, FAILING)
    ran = command("sensitivity", tmp_path / "fit", scenarios, "--lockstep", "--workers", 2)
    assert ran.exit_code == 3
    found = pd.read_csv(tmp_path / "fit" / "sensitivity" / "series.csv")
    expected = ispm.sensitivity(fit, scenarios).tables["series"]
    assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-6)
