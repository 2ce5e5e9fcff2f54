"""Batches, in this process and on a real local Dask cluster."""

import os
import subprocess
import sys
import time

import jax
import numpy as np
import pandas as pd
import psutil
import pytest

import ispm
from ispm.observations.one_program import predict
from ispm.runs.parallel.batch import Batch
from ispm.runs.parallel.jobs import Job
from ispm.runs.parallel.pools import worker_environments
from tests.support import command


def ten_scenarios(folder, third):
    runs = {k: f"observations.points.weight = {k + 1}" for k in range(1, 11)} | {3: third}
    path = folder / "scenarios.toml"
    path.write_text("".join(f"[scenarios.run_{k}]\n{text}\n" for k, text in runs.items()))
    return path


def assert_only_the_third_failed(study):
    assert list(study.tables["runs"]["status"] == "converged") == [k != 3 for k in range(1, 11)]
    assert (study.summary["runs"]["total"], study.summary["runs"]["failed"]) == (10, 1)
    assert not study.converged
    assert "run_3" not in set(study.tables["series"]["run"])


def test_a_failed_run_costs_only_itself_whatever_the_workers(line_fit, tmp_path):
    scenarios = ten_scenarios(tmp_path, "observations.points.predicted = 'trend * sqrt(-a)'")
    here, apart = (ispm.sensitivity(line_fit, scenarios, workers=n) for n in (None, 2))
    for study in (here, apart):
        assert_only_the_third_failed(study)
        assert "NaN" in study.summary["failures"][0]
    pd.testing.assert_frame_equal(here.tables["series"], apart.tables["series"], check_exact=True)


@pytest.mark.slow
def test_a_killed_worker_costs_only_its_run(line_fit, tmp_path):
    parent = os.getpid()

    def fatal(x):
        if os.getpid() != parent:
            psutil.Process().kill()
        return x

    scenarios = ten_scenarios(tmp_path, "observations.points.predicted = 'fatal(trend)'")
    study = ispm.sensitivity(line_fit, scenarios, workers=2, functions={"fatal": fatal})
    assert_only_the_third_failed(study)
    assert "worker was killed" in study.summary["failures"][0]


def test_a_run_whose_worker_dies_once_is_run_again(tmp_path):
    def work(worker):
        if not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            psutil.Process().kill()
        return {"answer": np.array(42)}

    with Batch(lambda _: None, workers=1) as batch:
        outcome = batch.run({"only": Job(1, work)})["only"]
    assert outcome.restarted
    assert outcome.result["answer"] == 42


def test_joining_a_cluster_whose_worker_cannot_see_the_inputs(line, tmp_path):
    ispm.fit(line, out=tmp_path / "fit")
    line.rename(tmp_path / "gone")
    address, dask = tmp_path / "scheduler.json", [sys.executable, "-m", "dask"]
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    local += ["--scheduler-file", address]
    roles = (["scheduler", "--port", "0"], ["worker", "--nthreads", "1", "--no-nanny"])
    running = [subprocess.Popen([*dask, *x, *local], stderr=subprocess.DEVNULL) for x in roles]
    try:
        for _ in range(600):
            if address.exists() and address.read_text().endswith("}"):
                break
            time.sleep(0.1)
        scheduler = pd.read_json(address, typ="series")["address"]
        done = command("jitter", tmp_path / "fit", "--runs", 2, "--scheduler", scheduler)
    finally:
        for process in running:
            process.kill()
            process.wait()
    assert done.exit_code == 0
    assert "2 came back" in done.output


@pytest.mark.slow
def test_an_interrupted_batch_resumes(line_fit, tmp_path):
    def interrupt(text):
        if text.endswith("4 of 10"):
            raise KeyboardInterrupt

    out, lines = tmp_path / "study", []
    scenarios = ten_scenarios(tmp_path, "observations.points.weight = 0.5")
    with pytest.raises(KeyboardInterrupt):
        ispm.sensitivity(line_fit, scenarios, out=out, progress=interrupt)
    assert not out.exists()
    kept = sorted((tmp_path / ".study.unfinished").iterdir())
    kept[0].write_bytes(kept[0].read_bytes()[:100])
    resumed = ispm.sensitivity(line_fit, scenarios, out=out, progress=lines.append)
    assert resumed.tables["runs"]["resumed"].sum() == 3
    assert any(text.endswith(": converged, 10 of 10") for text in lines)
    assert not (tmp_path / ".study.unfinished").exists()
    whole = ispm.sensitivity(line_fit, scenarios)
    pd.testing.assert_frame_equal(resumed.tables["series"], whole.tables["series"])


def test_a_batch_compiles_once_for_a_shape_even_with_a_users_function(line, tmp_path):
    functions = {"twice": lambda x: 2 * jax.numpy.asarray(x)}
    fit = ispm.fit(
        line, overrides={"quantities.trend": "a + twice(b) * (year - 2001)"}, functions=functions
    )
    before = predict.compiled._cache_size()
    assert ispm.jitter(fit, runs=4, functions=functions).converged
    assert predict.compiled._cache_size() == before + 1


def test_work_with_a_users_function_is_not_resumed_after_its_values_change(line, tmp_path):
    def times(factor):
        return {"times": lambda x: factor * x}

    scenarios = tmp_path / "scenarios.toml"
    scenarios.write_text(
        "[scenarios.scaled]\nobservations.points.predicted = 'times(trend)'\n"
        "[scenarios.failing]\nobservations.points.predicted = 'trend * sqrt(-a)'\n"
    )
    fit = ispm.fit(line)
    for factor in (1.5, 3.0):
        study = ispm.sensitivity(fit, scenarios, functions=times(factor), out=tmp_path / "study")
        assessed = ispm.assess(
            line,
            overrides={"observations.points.predicted": "times(trend)"},
            functions=times(factor),
            peels=0,
            jitters=0,
            points=0,
            out=tmp_path / "assessed",
        )
        for found in (study.fits["scaled"], assessed.fits["base"]):
            expected = fit.parameters["estimate"] / factor
            np.testing.assert_allclose(found.parameters["estimate"], expected, rtol=1e-6)


def test_a_scenario_and_a_grid_may_share_a_name(line_fit, tmp_path):
    (tmp_path / "scenarios.toml").write_text(
        "[scenarios.w]\nparameters.a.prior = { normal = [1, 0.1] }\n"
        "[grids.w]\nobservations.points.weight = [0.5, 2]\n"
    )
    assert list(ispm.sensitivity(line_fit, tmp_path / "scenarios.toml").fits) == ["w", "w_1", "w_2"]


def test_one_worker_for_each_gpu(monkeypatch):
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    assert [x["CUDA_VISIBLE_DEVICES"] for x in worker_environments(4, 2)] == ["0", "1"]
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5,7")
    assert [x["CUDA_VISIBLE_DEVICES"] for x in worker_environments(2, 3)] == ["3", "5"]
    assert len(worker_environments(3, 0)) == 3


@pytest.mark.parametrize(
    "options", [{"workers": 0}, {"workers": 2, "scheduler": "x"}, {"scheduler": "no://such"}]
)
def test_bad_options(line_fit, options):
    with pytest.raises(ispm.InputError, match=r"workers|scheduler"):
        ispm.jitter(line_fit, **options)
