"""A damaged file is refused at once, or worked out again. It gives no wrong numbers."""

import subprocess
import sys

import numpy as np
import pytest

import ispm
from ispm.runs.parallel.checkpoints import Checkpoints
from ispm.runs.study import read_study
from tests.support import ROOT

RELEASED = ROOT / "tests/format_1/run/fit.nc"

# In a process of its own, since a loop within HDF5 cannot be interrupted.
READ_EACH = """
import sys
from pathlib import Path
from ispm.runs.integrity import check_netcdf

for file in map(Path, sys.argv[1:]):
    try:
        check_netcdf(file)
    except ValueError as fault:
        print(fault)
"""


def zeroed(content, start, count=512):
    return content[:start] + bytes(count) + content[start + count :]


def test_a_released_file_that_has_lost_text_or_numbers_is_refused(tmp_path):
    content = RELEASED.read_bytes()
    heap, index = content.index(b"GCOL"), content.index(b"TREE\x01")
    files = {
        tmp_path / "headers.nc": zeroed(content, heap + 16),
        tmp_path / "summary.nc": zeroed(content, content.index(b'"input_hash"'), 8),
        tmp_path / "chunks.nc": zeroed(content, index + 6),
    }
    for file, damaged in files.items():
        file.write_bytes(damaged)
    command = [sys.executable, "-c", READ_EACH, *files, RELEASED]
    said = subprocess.check_output(command, cwd=ROOT, text=True, timeout=120).splitlines()
    assert said == ["some of its text is lost"] * 2 + ["some of its numbers are lost"]


def test_any_changed_byte_of_a_new_run_or_study_is_found(line):
    ispm.residuals(ispm.fit(line, out=line / "run"), out=line / "study")
    for file, read in ((line / "run/fit.nc", ispm.load), (line / "study/study.nc", read_study)):
        content = file.read_bytes()
        for position in [*range(0, len(content), 4099), len(content) - 1]:
            flipped = bytes([content[position] ^ 1])
            file.write_bytes(content[:position] + flipped + content[position + 1 :])
            with pytest.raises(ispm.InputError, match="is damaged"):
                read(file.parent)


@pytest.mark.parametrize("kept_bytes", [0, 100, -1])
def test_a_checkpoint_that_is_empty_or_cut_short_is_done_again(line_fit, tmp_path, kept_bytes):
    checkpoints = Checkpoints(tmp_path / "study", "cpu")
    results = {"fit": line_fit, "draws": {"x": np.arange(50.0)}}
    for key, result in results.items():
        checkpoints.keep(key, result)
    for file in checkpoints.folder.iterdir():
        file.write_bytes(file.read_bytes()[:kept_bytes])
    assert checkpoints.recall("draws") is None
    # With only its checksum cut, the fit itself is whole.
    assert (checkpoints.recall("fit") is None) == (kept_bytes != -1)
    for key, result in results.items():
        checkpoints.keep(key, result)
    assert checkpoints.recall("fit").objective == line_fit.objective
    assert checkpoints.recall("draws")["x"].tolist() == list(range(50))
