"""Ctrl-C, and running out of memory, end a command with a sentence and no traceback."""

import os
import signal
import subprocess
import sys
import threading

import jax.numpy as jnp
import numpy as np
import pytest

import ispm
from ispm.api import models
from ispm.runs.parallel.batch import Batch
from ispm.runs.parallel.jobs import Job
from tests.support import ROOT, command

PETABYTES = 2**52


@pytest.fixture(autouse=True)
def heeding_ctrl_c():
    """A shell's background job ignores it, and so would the processes that a test starts."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("library", [np, jnp])
def test_running_out_of_memory(line, monkeypatch, library):
    def exhaust(*_):
        return np.asarray(library.ones(PETABYTES))

    monkeypatch.setattr(models, "fit_model", exhaust)
    ran = command("fit", line, "--out", line / "run")
    assert ran.exit_code == 2
    assert "There is not enough memory." in ran.stderr
    with Batch(lambda _: None) as batch:
        assert batch.run({"big": Job(1, exhaust)})["big"].reason == "it ran out of memory"


def test_ctrl_c_that_lands_in_a_finaliser_still_stops_a_batch():
    class Interrupted:
        def __del__(self):
            raise KeyboardInterrupt

    def work_on():
        Interrupted()
        for _ in range(6000):
            threading.Event().wait(0.01)

    with pytest.raises(KeyboardInterrupt), Batch(lambda _: None):
        work_on()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it has no process groups")
def test_ctrl_c_with_workers(line):
    ispm.fit(line, out=line / "run")
    arguments = ["jitter", line / "run", "--runs", "60", "--workers", "1"]
    with subprocess.Popen(
        [sys.executable, "-m", "ispm", *arguments],
        cwd=ROOT,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        next(text for text in process.stderr if "converged" in text)
        os.killpg(process.pid, signal.SIGINT)  # As a terminal does.
        said = process.stderr.read()  # It ends when the workers have too.
    assert process.returncode == 130
    assert "Interrupted." in said
    assert "Traceback" not in said
