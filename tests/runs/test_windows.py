"""Folders as Windows and file browsers leave them. Windows' own refusals are mocked."""

import os
from pathlib import Path

import pytest

import ispm
from ispm.runs import retries
from tests.support import command

OTHER_START = ["parameters.a.start=3"]


@pytest.fixture
def left_open(monkeypatch):
    """Open a file as Excel does: neither it nor a folder that holds it can then be replaced."""
    pauses = []
    monkeypatch.setattr(retries.time, "sleep", pauses.append)

    def open_in_excel(file, closed_after=float("inf")):
        def guarded(call):
            def attempt(*paths, **keywords):
                if len(pauses) < closed_after and any(file.is_relative_to(x) for x in paths):
                    raise PermissionError(13, "Access is denied")
                return call(*paths, **keywords)

            return attempt

        for name in ("rename", "replace"):
            monkeypatch.setattr(os, name, guarded(getattr(os, name)))

    return open_in_excel


def start_of(run):
    return ispm.load(run).parameters["start"][0]


def test_a_file_that_is_open_for_a_moment_is_waited_for(line, left_open):
    ispm.evaluate(line, out=line / "fits/run")
    left_open(line / "fits/run/series.csv", closed_after=3)
    ispm.evaluate(line, out=line / "fits/run", overrides=OTHER_START)
    assert start_of(line / "fits/run") == 3
    assert os.listdir(line / "fits") == ["run"]


def test_a_refit_is_kept_beside_a_run_that_is_left_open(line, left_open):
    out = line / "fits/run"
    before = ispm.fit(line, out=out).parameters["start"][0]
    left_open(out / "series.csv")
    for kept in (line / "fits/run.new", line / "fits/run.new-2"):
        ran = command("fit", line, "--out", out, "--set", *OTHER_START)
        assert ran.exit_code == 2
        assert (
            f"such as Excel. It is unchanged, and the new results are kept in {kept}." in ran.stderr
        )
        assert (start_of(out), start_of(kept)) == (before, 3)
        assert (kept / "report.html").exists()
    assert sorted(os.listdir(line / "fits")) == ["run", "run.new", "run.new-2"]


def test_an_assessment_goes_on_if_its_report_cannot_be_replaced(line, left_open):
    ispm.fit(line, out=line / "run")
    left_open(line / "run/report.html")
    study = ispm.assess(line, out=line / "run", peels=0, jitters=1, points=0)
    assert (line / "run/jitter/report.html").exists()
    assert "run_not_updated" in [x.code for x in study.summary["warnings"]]


@pytest.mark.parametrize("name", [".DS_Store", "Thumbs.db", "desktop.ini", "._.DS_Store"])
def test_a_folder_with_only_a_file_browsers_file_is_empty(tmp_path, name):
    (tmp_path / name).write_text("view settings")
    ispm.init(out=tmp_path)
    assert (tmp_path / "model.toml").exists()


def test_a_missing_drive_is_refused_before_any_work(line, monkeypatch):
    drive = Path("/no-such-drive").resolve()
    absent = {drive, *drive.parents}
    exists = os.path.exists
    monkeypatch.setattr(os.path, "exists", lambda x: Path(x) not in absent and exists(x))
    stages = []
    for verb in (ispm.fit, ispm.assess):
        with pytest.raises(ispm.InputError, match="there is no drive"):
            verb(line, out=drive / "fits/run", progress=stages.append)
    assert stages == []


def test_a_name_that_the_disk_refuses_is_refused_before_any_work(line):
    stages = []
    for name in ("x" * 300, "a\0b"):
        with pytest.raises(ispm.InputError) as refusal:
            ispm.fit(line, out=line / "fits" / name, progress=stages.append)
        assert refusal.value.code == "unwritable"
    assert stages == []
    assert sorted(os.listdir(line)) == ["model.toml", "points.csv"]
