"""Nothing that other code worked out is passed off as this code's."""

import os
import shutil
import subprocess
import sys
from dataclasses import replace

import jax
import numpy as np
import pytest

import ispm
from ispm import source_code
from ispm.runs.parallel import batch
from ispm.runs.parallel.checkpoints import Checkpoints
from tests.support import ROOT

NO_DIAGNOSTICS = {"peels": 0, "jitters": 0, "points": 0}

# Imports a module of a copy of ispm, upgrades it on disk if asked, and then traces it.
NOTEBOOK = """
import sys
from pathlib import Path
from ispm import toy
from ispm.numerics.compilation import Program

file = Path(toy.__file__)
if sys.argv[1] == "upgrade":
    file.write_text(file.read_text().replace("2 * x", "30 * x"))
print(Program(toy.scale)(None, None, 1.0))
"""


def test_an_upgrade_under_a_running_process_leaves_the_cache_sound(tmp_path):
    shutil.copytree(ROOT / "ispm", tmp_path / "ispm", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "ispm/toy.py").write_text("def scale(static, arguments, x):\n    return 2 * x\n")
    (tmp_path / "cache").mkdir()
    variables = {**os.environ, "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}

    def run(step):
        command = [sys.executable, "-c", NOTEBOOK, step]
        return float(subprocess.check_output(command, cwd=tmp_path, env=variables))

    assert [run("upgrade"), run("fresh")] == [2, 30]
    assert len(list(tmp_path.glob("cache/trace-*"))) == 2


def test_a_process_is_told_when_its_source_has_changed(line, monkeypatch):
    fit = ispm.fit(line, overrides={"axes.year.last": 2005})
    monkeypatch.setattr(source_code, "_IMPORTED", [])
    assert [x.code for x in ispm.check(line).warnings] == ["code_changed"]
    study, analysis = ispm.residuals(fit), ispm.analyse("leslie", example=True)
    for result in (study, analysis, ispm.update(fit, data=line)):
        assert "code_changed" in [x.code for x in result.summary["warnings"]]


def test_other_code_neither_resumes_a_batch_nor_reuses_a_fit(line, monkeypatch):
    def is_fitted_again():
        stages = []
        ispm.assess(line, out=line / "run", progress=stages.append, **NO_DIAGNOSTICS)
        return "compiling" in stages

    Checkpoints(line / "study", "cpu").keep("job", {"x": np.ones(1)})
    assert [is_fitted_again(), is_fitted_again()] == [True, False]
    assert Checkpoints(line / "study", "cpu").recall("job") is not None
    monkeypatch.setattr(source_code, "SOURCE_DIGEST", "another commit")
    assert is_fitted_again()
    assert Checkpoints(line / "study", "cpu").recall("job") is None


def test_a_worker_with_other_code_does_no_work(line_fit, monkeypatch):
    monkeypatch.setattr(batch, "SOURCE_DIGEST", "another commit")
    [run] = ispm.jitter(line_fit, runs=1).tables["runs"].query("run != 'base'").to_dict("records")
    assert run["status"] == "failed"
    assert "its worker runs other code" in run["reason"]


def test_a_fit_by_other_code_is_studied_only_if_this_code_gives_its_numbers(line_fit):
    summary = {**line_fit.summary, "versions": {"ispm": "0.1.0"}}
    assert ispm.jitter(replace(line_fit, summary=summary), runs=1).converged
    series = line_fit.series.assign(estimate=1.001 * line_fit.series["estimate"])
    with pytest.raises(ispm.InputError, match=r"differ for trend.* change in ispm's code"):
        ispm.jitter(replace(line_fit, summary=summary, series=series), runs=1)


def test_a_fit_is_not_studied_with_a_function_that_reads_other_values(line):
    def times(factor):
        return {"times": lambda x: factor * x}

    overrides = {"observations.points.predicted": "times(trend)"}
    fit = ispm.fit(line, overrides=overrides, functions=times(2))
    for verb in (ispm.jitter, ispm.selftest, ispm.project):
        with pytest.raises(ispm.InputError, match=r"for points.* the values that times read"):
            verb(fit, functions=times(3))


def test_32_bit_floats_are_refused(line):
    for verb in (ispm.check, ispm.fit):
        with jax.enable_x64(False), pytest.raises(ispm.InputError, match="64-bit floats"):
            verb(line)
