"""What the benchmarks share: timing in fresh processes, and printing what they find."""

import json
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ispm.inference.problem import Problem
from ispm.runs.runtime import choose_devices
from ispm.spec.build import build_model
from ispm.spec.document.bundled import find_spec
from ispm.spec.document.document import load_document
from ispm.spec.model import Model

ROOT = Path(__file__).resolve().parent.parent
SHARED = Path(os.environ.get("ISPM_SHARED") or ROOT.parent / "shared")

Results = dict[str, Any]


def hardware(device: str = "cpu") -> Results:
    info = Path("/proc/cpuinfo")
    names = [x for x in info.read_text().splitlines() if "model name" in x] if info.exists() else []
    return {
        "processor": names[0].split(": ")[1] if names else platform.processor(),
        "cores": os.cpu_count(),
        "devices": [x.device_kind for x in choose_devices(device)],
        "python": platform.python_version(),
        **{name: version(name) for name in ("ispm", "jax")},
    }


def model_of(
    spec: str | Path, data: Path | None = None, overrides: Mapping[str, object] = {}
) -> Model:
    return build_model(load_document(find_spec(spec), data, overrides.items()))


def problem_of(model: Model, device: str = "cpu") -> Problem:
    return model.problem(model.calls(choose_devices(device)))


def race(calls: Mapping[str, Callable[[], object]], rounds: int = 15) -> dict[str, float]:
    """The median seconds of each call. They take turns, so that noise falls on all alike."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            call()  # To compile it, and to warm the processor's caches.
            for _ in range(3):
                start = time.perf_counter()
                call()
                times[name].append(time.perf_counter() - start)
    return {name: statistics.median(found) for name, found in times.items()}


# A child's peak memory starts from its parent's, so a small process stands between.
_WATCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(peak * (1 if sys.platform == "darwin" else 1024))
"""


def environment(cache: Path, code: Path = ROOT) -> dict[str, str]:
    """That of a process which is to run the ispm in some folder."""
    path = os.pathsep.join(filter(None, [str(code), os.environ.get("PYTHONPATH")]))
    return {**os.environ, "ISPM_CACHE": str(cache), "ISPM_SHARED": str(SHARED), "PYTHONPATH": path}


def command(arguments: Sequence[object], out: Path, cache: Path, code: Path = ROOT) -> Results:
    """Run `ispm` as a user does, from starting Python to writing the report."""
    words = [sys.executable, "-P", "-m", "ispm", *map(str, arguments), "--out", str(out)]
    start = time.perf_counter()
    run = subprocess.run(
        [sys.executable, "-c", _WATCHER, *words],
        env=environment(cache, code),
        capture_output=True,
        text=True,
    )
    seconds = time.perf_counter() - start
    if not (out / "summary.json").exists():
        raise SystemExit(f"{' '.join(words[2:])} failed:\n{run.stderr}")
    summary = json.loads((out / "summary.json").read_text())
    return {"seconds": seconds, "memory": int(run.stdout), "summary": summary}


def scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="ispm-benchmark-")


def show(heading: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print a Markdown table."""
    lines = [list(heading), ["---"] * len(heading), *([str(x) for x in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    print("\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines), "\n")
    sys.stdout.flush()


def duration(seconds: float) -> str:
    if seconds < 1:
        return f"{1000 * seconds:.{1 if seconds < 0.01 else 0}f} ms"
    return f"{seconds:.{1 if seconds < 20 else 0}f} s"


def gigabytes(size: float) -> str:
    return f"{size / 1e9:.2f} GB"
