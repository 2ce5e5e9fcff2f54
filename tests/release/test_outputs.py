"""Each command of a release still runs, and writes the same files, columns and summary keys."""

import pytest

from tests.release.comparison import RELEASES, breaking_changes, read_json
from tests.release.outputs import copy_project, run_and_describe

QUICK = ("init", "simulate", "fit", "compare", "residuals")


def cases():
    for release in RELEASES:
        for line, written in read_json(release / "outputs.json").items():
            marks = [] if line.startswith(QUICK) and "last_year" not in line else [pytest.mark.slow]
            yield pytest.param(release, line, written, marks=marks, id=f"{release.name}: {line}")


@pytest.mark.parametrize(("release", "line", "written"), list(cases()))
def test_a_command_writes_all_that_it_did(release, line, written, tmp_path, monkeypatch):
    copy_project(release, tmp_path)
    monkeypatch.chdir(tmp_path)
    changes = breaking_changes(written, run_and_describe(line))
    assert not changes, "\n".join(changes)
