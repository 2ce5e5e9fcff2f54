"""Measure the processor time of writing a saved fit's report, with its figures.

    python benchmarks/figures.py FIT [--code OTHER_CHECKOUT]

Each round is a new process, so it includes the import of matplotlib.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

from measure import ROOT, show

_SCRIPT = """
import json, sys, tempfile, time
from pathlib import Path
import ispm
from ispm.reporting.run import write_report

fit = ispm.load(sys.argv[1])
with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
    start = time.process_time()
    write_report(fit, Path(first))
    seconds = [time.process_time() - start]
    reuse = {"earlier": Path(first)} if "earlier" in write_report.__kwdefaults__ else {}
    start = time.process_time()
    write_report(fit, Path(second), **reuse)
    seconds.append(time.process_time() - start)
    print(json.dumps([len(list(Path(first).glob("figures/*.svg"))), *seconds]))
"""


def measure(fit: Path, code: Path, rounds: int) -> list[str]:
    """The number of figures, and the least time for a first report and for a refreshed one."""
    command = [sys.executable, "-P", "-c", _SCRIPT, str(fit)]
    environment = {**os.environ, "PYTHONPATH": str(code)}
    runs = [json.loads(subprocess.check_output(command, env=environment)) for _ in range(rounds)]
    count, first, again = map(min, zip(*runs, strict=True))
    return [str(code), str(count), f"{first:.2f} s", f"{again:.2f} s"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fit", type=Path, help="the folder of a saved fit")
    parser.add_argument("--code", type=Path, help="another checkout of ispm, to compare with")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    checkouts = filter(None, [options.code, ROOT])
    rows = [measure(options.fit, code, options.rounds) for code in checkouts]
    show(["code", "figures", "first report", "refreshed"], rows)
