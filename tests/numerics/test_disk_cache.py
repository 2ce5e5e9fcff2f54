"""The cache heals, and keeps within its size."""

import os
import subprocess
import sys

from ispm.numerics import disk_cache
from tests.support import ROOT

COMPILE = """
import jax
from ispm.runs.runtime import choose_devices

choose_devices("cpu")
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
print(jax.jit(lambda x: 3 * x)(2.0))
"""


def test_compiled_code_that_is_cut_short_is_written_again(tmp_path):
    def run():
        command = [sys.executable, "-W", "error", "-c", COMPILE]
        variables = {**os.environ, "ISPM_CACHE": str(tmp_path)}
        return float(subprocess.check_output(command, cwd=ROOT, env=variables))

    run()
    [entry] = tmp_path.glob("*-cache")
    disk_cache.remove_damaged(tmp_path)
    entry.write_bytes(entry.read_bytes()[:100])
    assert run() == 6
    disk_cache.remove_damaged(tmp_path)
    assert entry.stat().st_size > 100


def test_the_oldest_entries_go_first_and_other_files_never(tmp_path, monkeypatch):
    monkeypatch.setattr(disk_cache, "MOST_BYTES", 250)
    traces = [f"trace-{digit * 64}" for digit in "abc"]
    names = ["notes.txt", f"jit_f-{'0' * 64}-cache", *traces]
    for age, name in enumerate(names):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (age, age))
    disk_cache.evict(tmp_path)  # A folder that the user gave to JAX.
    assert set(os.listdir(tmp_path)) == {*names[:2], *traces[1:]}
    monkeypatch.setenv("ISPM_CACHE", str(tmp_path))
    disk_cache.evict(tmp_path)
    assert set(os.listdir(tmp_path)) == {"notes.txt", *traces[1:]}
