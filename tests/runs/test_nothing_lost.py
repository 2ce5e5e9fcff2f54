"""Kills, full disks, rival runs and changed inputs."""

import errno
import itertools
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import ispm
from ispm.api.results import refresh
from ispm.runs import atomic_write
from tests.support import ROOT, command, edit

NAMES = ("a.csv", "b.csv", "figures/c.svg")

# Forks a writer for each step in turn, and kills it at that step: any call on the file system.
KILLER = """
import os, signal, sys
from pathlib import Path
from ispm.runs import atomic_write

for step in range(1, 1000):
    target = Path(sys.argv[1], str(step), "run")
    def write(way, text):
        with way(target, "run") as draft:
            (draft / "figures").mkdir()
            for name in sys.argv[3:]:
                (draft / name).write_text(text)
    write(atomic_write.writing, "old")
    (target / "notes.txt").write_text("mine")
    if not (child := os.fork()):
        def count(event, _, left=[step]):
            if event.startswith(("open", "os.", "fcntl.")) and event != "os.kill":
                left[0] -= 1
                left[0] or os.kill(os.getpid(), signal.SIGKILL)
        sys.addaudithook(count)
        write(getattr(atomic_write, sys.argv[2]), "new")
        os._exit(0)
    if not os.waitpid(child, 0)[1]:
        break
"""


def write(target, text, kind="run", way=atomic_write.writing):
    with way(target, kind) as draft:
        (draft / "figures").mkdir()
        for name in NAMES:
            (draft / name).write_text(text)


def held(target):
    return {(target / name).read_text() for name in NAMES}


@pytest.mark.skipif(not hasattr(os, "fork"), reason="Windows cannot fork a process")
@pytest.mark.parametrize("way", ["writing", "amending"])
def test_a_kill_at_any_step_leaves_whole_results(tmp_path, way):
    subprocess.run([sys.executable, "-c", KILLER, tmp_path, way, *NAMES], cwd=ROOT, check=True)
    targets = [step / "run" for step in tmp_path.iterdir()]
    assert 20 < len(targets) < 999
    results = list(tmp_path.glob("*/run*"))
    assert {x.parent for x in results} == {x.parent for x in targets}
    assert {(x / "notes.txt").read_text() for x in results} == {"mine"}
    # Only between the two renames is the folder missing. The earlier results are then beside it.
    missing = [target for target in targets if not target.exists()]
    assert len(missing) == (1 if way == "writing" else 0)
    found = {frozenset(held(x)) for x in results}
    whole = {frozenset(["old"]), frozenset(["new"])}
    assert found == (whole if way == "writing" else {*whole, frozenset(["old", "new"])})
    for target in targets:  # The next run clears up after it.
        spare = list(target.parent.glob("run.earlier-*")) if target.exists() else []
        write(target, "next")
        assert set(target.parent.iterdir()) == {target, *spare}
        assert {x.name for x in target.iterdir()} == {".ispm", "figures", "notes.txt", *NAMES[:2]}
    assert len(list(tmp_path.glob("*/run.earlier-*"))) <= 1


def test_a_disk_that_fills_at_any_file_leaves_the_old_run(line):
    resource = pytest.importorskip("resource")
    out = line / "runs" / "one"
    ispm.evaluate(line, out=out)
    before = {x: x.read_bytes() for x in out.rglob("*") if x.is_file()}
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    for room in (0, (out / "fit.nc").stat().st_size // 2):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
        try:
            ran = command("evaluate", line, "--out", out, "--set", "parameters.a.start=3")
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert (ran.exit_code, "cannot write the results" in ran.stderr) == (2, True)
        assert {x: x.read_bytes() for x in out.parent.rglob("*") if x.is_file()} == before


def test_rival_runs_never_mix(tmp_path):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, itertools.repeat(tmp_path / "run"), map(str, range(40))))
    assert len(held(tmp_path / "run")) == 1
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


def test_a_run_leaves_alone_the_draft_of_one_that_is_still_going(tmp_path):
    with atomic_write.writing(tmp_path / "run", "run") as draft:
        (draft / "slow.csv").write_text("slow")
        write(tmp_path / "run", "quick")
        write(tmp_path / "run", "quicker")
    assert {x.name for x in (tmp_path / "run").iterdir()} == {".ispm", "slow.csv"}


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_results_are_written_on_a_disk_that_cannot_lock(tmp_path, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    write(tmp_path / "run", "old")
    write(tmp_path / "run", "new")
    assert held(tmp_path / "run") == {"new"}
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


def test_an_interruption_between_the_renames_puts_the_earlier_run_back(tmp_path, monkeypatch):
    def rename_and_interrupt(path, new, rename=Path.rename):
        rename(path, new)
        if path.name == "run":
            raise KeyboardInterrupt

    write(tmp_path / "run", "old")
    monkeypatch.setattr(Path, "rename", rename_and_interrupt)
    with pytest.raises(KeyboardInterrupt):
        write(tmp_path / "run", "new")
    assert held(tmp_path / "run") == {"old"}
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


def test_a_result_may_hold_others(tmp_path):
    with atomic_write.writing(tmp_path / "study", "retro") as draft:
        write(draft / "peel", "inner")
    assert held(tmp_path / "study" / "peel") == {"inner"}


def test_a_run_of_another_kind_that_finishes_first_is_kept(tmp_path):
    def overtaken():
        with atomic_write.writing(tmp_path / "out", "simulation") as draft:
            (draft / "model.toml").write_text("late")
            write(tmp_path / "out", "first")

    with pytest.raises(ispm.InputError, match="already holds other files"):
        overtaken()
    assert not (tmp_path / "out" / "model.toml").exists()


def test_a_study_does_not_write_its_report_over_another_runs(line, line_fit):
    ispm.evaluate(line, out=line / "run")
    before = (line / "run" / "report.html").read_bytes()
    with pytest.raises(ispm.InputError, match="now holds another run"):
        refresh(line / "run", line_fit)
    assert (line / "run" / "report.html").read_bytes() == before


@pytest.mark.parametrize("way", [atomic_write.writing, atomic_write.amending])
def test_whatever_a_user_adds_or_edits_is_kept(tmp_path, way):
    out = tmp_path / "run"
    write(out, "old")
    (out / "empty").mkdir()
    (out / "figures" / "mine.png").write_text("mine")
    for text in ("first edit", "second edit"):
        (out / "a.csv").write_text(text)
        write(out, "new", way=way)
    assert held(out) == {"new"}
    assert {x.read_text() for x in out.glob("a.edited*")} == {"first edit", "second edit"}
    assert (out / "figures" / "mine.png").read_text() == "mine"
    assert (out / "empty").is_dir()


@pytest.mark.parametrize("way", [atomic_write.writing, atomic_write.amending])
def test_a_users_link_is_kept_as_a_link(tmp_path, way):
    out = tmp_path / "run"
    write(out, "old")
    try:
        (out / "link").symlink_to(tmp_path, target_is_directory=True)
    except OSError:
        pytest.skip("Windows lets only some accounts make links")
    write(out, "new", way=way)
    assert (out / "link").is_symlink()
    assert (out / "link").samefile(tmp_path)


def test_a_fit_says_when_its_inputs_have_changed(line, tmp_path):
    ispm.fit(line, out=line / "run")
    home = shutil.move(line, tmp_path / "moved")
    points = home / "points.csv"
    points.write_bytes(points.read_bytes().replace(b"\n", b"\r\n"))
    edit(home / "model.toml", "format = 1", "format = 1  # A comment changes nothing.")
    assert ispm.load(home / "run").summary["warnings"] == []

    edit(points, "2.1", "2.15")
    edit(home / "model.toml", "start = 0.5", "start = 0.6")
    said = "These inputs have changed since they were read: model.toml, points.csv."
    loaded = ispm.load(home / "run")
    assert said in loaded.summary["warnings"][0]
    assert said in repr(loaded)
    for verb in (["check"], ["residuals", "--out", home / "r"], ["fit", "--out", home / "again"]):
        assert command(*verb, home / "run").output.count(said) == 1, verb
    assert "points.csv" not in "".join(ispm.check(home / "run", data=home).warnings)
    alone = shutil.copytree(home / "run", tmp_path / "elsewhere" / "run")
    assert ispm.load(alone).summary["warnings"] == []
