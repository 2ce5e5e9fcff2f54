"""Time this code beside a past commit's, in turns, and check that their results agree.

It needs git, and a clone that has the commit. Cold times have an empty cache of compiled code.
"""

import argparse
import io
import statistics
import subprocess
import sys
import tarfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
from advice import EMPIRICAL
from measure import ROOT, SHARED, command, duration, environment, hardware, scratch, show

EIGHT = "wrl_8area"
OTHERS = ("golden_king_crab", "example", "lenmod", "wrl_2012")
PARTS = ("gradient", "fit", "diagnostics", "mse", "large", *OTHERS)
DIAGNOSTICS: dict[str, list[object]] = {
    "retro": ["--peels", 7],
    "jitter": ["--runs", 10],
    "profile": ["legal_biomass", "--points", 10],
}
# Each version times its own gradient, whenever it is sent a line.
GRADIENTS = f"""
import sys, pathlib, threadpoolctl
from measure import SHARED, model_of, problem_of, race
problem = problem_of(model_of("{EIGHT}", SHARED / "{EIGHT}"))
problem.value_and_gradient(problem.start)
threadpoolctl.threadpool_limits(1, "blas")
for _ in sys.stdin:
    print(race({{"": lambda: problem.value_and_gradient(problem.start)}}, 1)[""], flush=True)
"""
# Its gradient costs almost nothing, which leaves the algebra of a large Hessian.
LARGE = """
format = 1
events = [{ name = "deaths", kind = "mortality", natural = 0.2 }]
initial.numbers = 1
outputs.level = "level"

[axes]
year = { first = 1, last = 60 }
area = { first = 1, last = 50 }
length = { edges = [60, 70] }

[parameters]
level = { by = ["year"], start = 0 }
deviation = { by = ["year", "area"], prior = { normal = [0, 0.4] } }

[observations.index]
kind = "index"
data = "index.csv"
predicted = "exp(level + deviation)"
catchability = 1
sd = 0.3
"""

Row = list[object]


def row(title: str, seconds: Sequence[float], gaps: Sequence[object] = ("", "")) -> Row:
    return [title, *map(duration, seconds), f"{seconds[1] / seconds[0]:.2f}", *gaps]


def gaps(folders: Sequence[Path]) -> list[str]:
    """The largest relative differences in the outputs' estimates, and in their standard errors."""
    old, new = (pd.read_csv(x / "series.csv", low_memory=False) for x in folders)
    scales = {
        "estimate": old["estimate"].abs(),
        "se": np.fmax(old["se"], 1e-6 * old["estimate"].abs()),
    }
    return [f"{((new[x] - old[x]).abs() / y).max():.0e}" for x, y in scales.items()]


class Comparison:
    """Runs each part by the past code and then by this, in folders of their own."""

    def __init__(self, codes: Mapping[str, Path], folder: Path) -> None:
        self.codes, self.folder = codes, folder

    def timed(
        self, title: str, run: str, spec: str, *words: object
    ) -> tuple[list[float], list[Path]]:
        """A command by each version, in whose words `FIT` is that version's fit of the spec."""
        seconds, folders = [], []
        for name, code in self.codes.items():
            home = self.folder / name / spec
            asked = [home / "fit" if x == "FIT" else x for x in words]
            seconds.append(command(asked, home / run, home / "cache", code)["seconds"])
            folders.append(home / run)
        print(title, *map(duration, seconds), sep="; ", file=sys.stderr, flush=True)
        return seconds, folders

    def gradient(self) -> Iterator[Row]:
        times: list[list[float]] = [[], []]
        with ExitStack() as stack:
            children = [
                stack.enter_context(
                    subprocess.Popen(
                        [sys.executable, "-c", GRADIENTS],
                        cwd=code / "benchmarks",
                        env=environment(self.folder / name / EIGHT / "cache", code),
                        stdin=subprocess.PIPE,
                        stdout=subprocess.PIPE,
                        text=True,
                    )
                )
                for name, code in self.codes.items()
            ]
            for _ in range(41):
                for child, found in zip(children, times, strict=True):
                    print(file=child.stdin, flush=True)
                    found.append(float(next(child.stdout)))
        yield row("Gradient", [statistics.median(x[1:]) for x in times])

    def fits(self, spec: str) -> Iterator[Row]:
        asked: list[object] = ["fit", spec]
        if spec in ("example", "lenmod"):  # These have changed, so both fit the past ones.
            asked[1] = next(iter(self.codes.values())) / "model_specs" / spec
        if (SHARED / spec).is_dir() and spec in (EIGHT, "golden_king_crab"):
            asked += ["--data", SHARED / spec]
        seconds, folders = self.timed(title := f"`{spec}`, cold", "fit", spec, *asked)
        yield row(title, seconds, gaps(folders))
        # Each has a folder of its own, or it would reuse the figures of the one before.
        runs = [self.timed(f"`{spec}`, warm", f"warm_{k}", spec, *asked) for k in range(3)]
        medians = np.median([seconds for seconds, _ in runs], axis=0)
        yield row(f"`{spec}`, warm: the median of 3", list(medians), gaps(runs[-1][1]))

    def large(self) -> Iterator[Row]:
        (spec := self.folder / "large").mkdir()
        (spec / "model.toml").write_text(LARGE)
        cells = pd.MultiIndex.from_product([range(1, 61), range(1, 51)], names=["year", "area"])
        values = np.random.default_rng(0).lognormal(0, 0.5, len(cells))
        pd.Series(values, cells, name="value").to_csv(spec / "index.csv")
        title = "A regression of 3,060 parameters (simulated), cold"
        seconds, folders = self.timed(title, "fit", "large", "fit", spec)
        yield row(title, seconds, gaps(folders))

    def diagnostics(self) -> Iterator[Row]:
        totals = np.zeros(2)
        for name, words in DIAGNOSTICS.items():
            title = f"`{' '.join(map(str, [name, *words]))}`"
            seconds, folders = self.timed(title, name, EIGHT, name, "FIT", *words)
            totals += seconds
            yield row(title, seconds, gaps(folders) if name == "retro" else ("", ""))
        yield row("The three together", list(totals))

    def mse(self) -> Iterator[Row]:
        (plan := self.folder / "mse.toml").write_text(EMPIRICAL)
        for count in (32, 1000):  # The first only compiles.
            title = f"`mse`, {count:,} replicates of 30 years, warm"
            seconds = self.timed(title, "mse", EIGHT, "mse", "FIT", plan, "--replicates", count)[0]
        yield row(title, seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--commit", default="0731c55", help="by default, that of version 0.1.0")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    options = parser.parse_args()
    print(hardware(), "\n")
    archive = subprocess.check_output(["git", "archive", options.commit], cwd=ROOT)
    rows: list[Row] = []
    with scratch() as name, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(past := Path(name, "code"), filter="data")
        comparison = Comparison({"past": past, "present": ROOT}, Path(name))
        if not set(options.only) <= {"large", *OTHERS}:
            rows += comparison.fits(EIGHT)
        for part in options.only:
            if part != "fit":
                rows += comparison.fits(part) if part in OTHERS else getattr(comparison, part)()
    show(["Work", options.commit, "Now", "Ratio", "Estimates", "Standard errors"], rows)


if __name__ == "__main__":
    main()
