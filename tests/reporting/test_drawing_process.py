"""Figures that a second process draws are those that this one would."""

import subprocess
import sys

import numpy as np
import psutil
import pytest

from ispm.charts import Chart, Panel, Trace
from ispm.reporting import drawing
from ispm.reporting.drawing_process import begin_svg, drawing_process
from tests.support import command

CHART = Chart([Panel("", [Trace(np.arange(3.0), np.array([2.0, 7.0, 1.0]))])], "year", "catch", "")


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr("os.cpu_count", lambda: 2)


def test_the_figure_is_drawn_elsewhere_and_the_process_ends(monkeypatch):
    expected = drawing.image(CHART, "svg", "note").decode()
    monkeypatch.setattr(drawing, "image", None)
    with drawing_process():
        assert begin_svg(CHART, "note")() == expected
        (worker,) = workers()
        assert not any("jaxlib" in x.path for x in worker.memory_maps())
    assert not worker.is_running()


def test_the_loss_of_the_process_costs_no_figure():
    expected = drawing.image(CHART, "svg").decode()
    with drawing_process():
        (worker,) = workers()
        worker.suspend()
        pending = begin_svg(CHART, "")
        worker.kill()
        assert pending() == expected
        assert begin_svg(CHART, "")() == expected


def test_the_program_writes_the_same_figures_as_a_call_does(line, tmp_path):
    assert command("fit", line, "--out", tmp_path / "called").exit_code == 0
    words = [sys.executable, "-m", "ispm", "fit", line, "--out", tmp_path / "program"]
    assert "Traceback" not in subprocess.run(words, check=True, capture_output=True).stderr.decode()
    called, program = (
        {x.name: x.read_bytes() for x in (tmp_path / name / "figures").iterdir()}
        for name in ("called", "program")
    )
    assert called
    assert program == called


def workers():
    children = psutil.Process().children()
    return [x for x in children if x.status() != "zombie" and "LokyProcess" in str(x.cmdline())]
