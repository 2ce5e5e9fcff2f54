"""Check a GPU's results against the CPU's, and time the two side by side.

    python benchmarks/gpu.py                # the bundled example, which is simulated
    python benchmarks/gpu.py --data DIR     # the eight-area fit, its sensitivity runs and an MSE

It exits with status 1 if the devices disagree. With `--device cpu` it needs no GPU, and sets
lockstep beside runs that go one at a time.
"""

import argparse
import os
import sys
import time
import tomllib
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
import pandas as pd
import tomli_w
from advice import EMPIRICAL
from measure import duration, hardware, model_of, problem_of, race, scratch, show

import ispm
from ispm.numerics.lockstep import BATCHED_CALL
from ispm.numerics.threads import all_cores
from ispm.runs.runtime import running_on

Result = TypeVar("Result")

START = time.perf_counter()
PENALISED = {"parameters.deviation.random": False}  # Laplace's refits would outlast ten minutes.
PARTS = ("fit", "sensitivity", "mcmc", "mse")
MSE = {
    "years": 10,
    "errors": {"implementation": 0.05},
    "procedures": {
        "assessed": {
            "assessment": {},
            "rule": {"kind": "constant_rate", "rate": 0.12, "biomass": "legal_biomass", "every": 2},
        }
    },
}


def timed(work: Callable[[], Result]) -> tuple[Result, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def gap(found: Any, expected: Any, scale: Any = None) -> float:
    """The largest relative difference; infinite if only one of the two has a value somewhere."""
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    if found.shape != expected.shape or (np.isnan(found) != np.isnan(expected)).any():
        return np.inf
    size = np.abs(expected) if scale is None else np.asarray(scale, float)
    return float(np.nanmax(np.abs(found - expected) / np.where(size > 0, size, 1.0)))


class Comparison:
    """Runs each part on both devices, and keeps a row for each check and each time."""

    def __init__(self, options: argparse.Namespace, folder: Path) -> None:
        self.options, self.folder, self.device = options, folder, options.device
        self.spec, self.data = "wrl_8area" if options.data else "example", options.data
        self.checks: list[tuple[str, float, float]] = []
        self.times: list[list[str]] = []
        self.last_report = 0.0
        self.repeats: dict[str, float] = {}
        self.overrides = {} if self.data else PENALISED
        self.run_fit = partial(ispm.fit, self.spec, data=self.data, overrides=self.overrides)
        self.base, self.first_fit = timed(self.run_fit)

    def progress(self, text: str) -> None:
        """Print a line of a study's progress now and then."""
        if (now := time.perf_counter() - START) > self.last_report + 5:
            self.last_report = now
            print(f"{now:.0f} s; {text}", file=sys.stderr)

    def check(self, what: str, difference: float, limit: float) -> None:
        self.checks.append((what, difference, limit))
        print(f"{what}: {difference:.1e}", file=sys.stderr)

    def record(self, what: str, cpu: float | None, device: float) -> None:
        beside = ["", ""] if cpu is None else [duration(cpu), f"{cpu / device:.2f}"]
        self.times.append([what, beside[0], duration(device), beside[1]])
        print(f"{time.perf_counter() - START:.0f} s", *self.times[-1], sep="; ", file=sys.stderr)

    def check_series(self, what: str, found: pd.DataFrame, expected: pd.DataFrame) -> None:
        self.check(f"{what}: outputs", gap(found["estimate"], expected["estimate"]), 1e-6)
        # The error of an output that is known exactly is only rounding.
        scale = np.maximum(expected["se"], 1e-6 * expected["estimate"].abs())
        self.check(f"{what}: their standard errors", gap(found["se"], expected["se"], scale), 1e-3)

    def on_both(self, what: str, study: Callable[..., ispm.Study]) -> tuple[ispm.Study, ispm.Study]:
        on_cpu, cpu = timed(study)
        on_device, device = timed(partial(study, device=self.device, lockstep=True))
        self.record(what, cpu, device)
        return on_device, on_cpu

    def fit(self) -> None:
        if self.device == "gpu":
            used = jax.local_devices(backend="gpu")[0].memory_stats()["peak_bytes_in_use"]
            self.check("Bytes that the CPU's fit took on the GPU", used, 0)
        found, first = timed(partial(self.run_fit, device=self.device))
        again, second = timed(partial(self.run_fit, device=self.device))
        self.record("A fit, with compiling", self.first_fit, first)
        self.record("The same fit again", timed(self.run_fit)[1], second)

        model = model_of(self.spec, self.data, self.overrides)

        def at_start(device: str) -> Callable[[], tuple[float, Any]]:
            problem = problem_of(model, device)
            return running_on(device)(partial(problem.value_and_gradient, problem.start))

        calls = {"cpu": at_start("cpu"), "device": at_start(self.device)}
        (value, gradient), (own_value, own_gradient) = (call() for call in calls.values())
        self.record("One gradient", *race(calls, 3).values())
        self.check("Objective at the start", gap(own_value, value), 1e-10)
        self.check(
            "Gradient at the start", gap(own_gradient, gradient, np.abs(gradient).max()), 1e-9
        )
        self.check("Objective at the optimum", gap(found.objective, self.base.objective), 1e-10)
        ours, theirs = found.parameters, self.base.parameters
        scale = np.fmax(theirs["estimate"].abs(), theirs["se"])
        self.check("Estimates", gap(ours["estimate"], theirs["estimate"], scale), 1e-6)
        self.check("Their standard errors", gap(ours["se"], theirs["se"]), 1e-3)
        self.check_series("Fit", found.series, self.base.series)
        self.repeats["A fit"] = gap(again.series["se"], found.series["se"])
        if not self.data:
            self.laplace()

    def laplace(self) -> None:
        expected, cpu = timed(partial(ispm.fit, self.spec))
        found, device = timed(partial(ispm.fit, self.spec, device=self.device))
        self.record("A fit by Laplace", cpu, device)
        self.check("Laplace: objective", gap(found.objective, expected.objective), 1e-8)
        self.check_series("Laplace", found.series, expected.series)

    def toml(self, name: str, content: Mapping[str, Any]) -> Path:
        path = self.folder / f"{name}.toml"
        path.write_text(tomli_w.dumps(content))
        return path

    def grid(self, name: str, weights: Any, deaths: Any) -> Path:
        keys = {
            "observations": {"lengths": {"weight": weights.tolist()}},
            "fleets": {"commercial": {"discard_mortality": deaths.tolist()}},
        }
        return self.toml(name, {"grids": {"run": keys}})

    def sensitivity(self) -> None:
        """A grid of the length samples' weight and the mortality of discards."""
        side = round(self.options.runs**0.5)
        weights = (0.05 if self.data else 1.0) * np.geomspace(0.5, 2, side)
        deaths = np.linspace(0.011, 0.2, side)
        study = partial(ispm.sensitivity, self.base, self.grid("grid", weights, deaths))
        study = partial(study, device=self.device, lockstep=True, progress=self.progress)
        calls: list[str] = []
        jax.monitoring.register_event_listener(lambda event, **_: calls.append(event))
        found, first = timed(study)
        title = f"{side**2} sensitivity runs"
        self.record(f"{title}, with compiling ({calls.count(BATCHED_CALL)} calls)", None, first)
        self.check(f"{title}: failures", len(found.summary["failures"]), 0)
        series = found.tables["series"]
        del found
        again, second = timed(study)
        print(f"{title} again: {duration(second)}; now for the CPU's", file=sys.stderr)
        self.repeats[title] = gap(again.tables["series"]["se"], series["se"])
        del again

        # The CPU runs the grid, or an evenly spaced part of it, with a worker on each core.
        count = min(side, round(self.options.cpu_runs**0.5))
        kept = np.linspace(0, side - 1, count).round().astype(int)
        part = self.grid("part", weights[kept], deaths[kept])
        expected, cpu = timed(partial(ispm.sensitivity, self.base, part, workers=all_cores()))
        self.record(f"{title} again", cpu if count == side else None, second)
        if count < side:
            self.record(f"Each run (the CPU ran {count**2})", cpu / count**2, second / side**2)
        names = ["base", *(f"run_{side * i + j + 1}" for i in kept for j in kept)]
        self.check_series(title, series[series["run"].isin(names)], expected.tables["series"])

    def mcmc(self) -> None:
        chains = self.options.chains
        sample = partial(ispm.mcmc, self.base, chains=chains, warmup=100, draws=100, acceptance=0.8)
        found, expected = self.on_both(f"MCMC, {chains} chains of 200 iterations", sample)
        # Rounding soon parts two chains, so only their distributions can agree.
        ours, theirs = (
            x.draws["sample_stats"]["lp"].mean("draw").values for x in (found, expected)
        )
        error = np.sqrt((ours.var(ddof=1) + theirs.var(ddof=1)) / chains)
        difference = abs(ours.mean() - theirs.mean()) / error
        self.check("MCMC: mean log density, in Monte Carlo standard errors", difference, 5)

    def mse(self) -> None:
        if self.data:
            plan, count = self.toml("mse", tomllib.loads(EMPIRICAL)), 1000
            what = "MSE, 1,000 replicates of 30 years, with no refits"
        else:
            plan, count = self.toml("mse", MSE), self.options.replicates
            what = f"MSE, {count} replicates of 10 years, with a refit every 2"
        study = partial(ispm.mse, self.base, plan, replicates=count)
        found, expected = self.on_both(what, study)
        if self.data:
            self.on_both("The same MSE again", study)
        ours, theirs = (x.tables["performance"].select_dtypes("number") for x in (found, expected))
        self.check("MSE: performance metrics", gap(ours, theirs, np.fmax(theirs.abs(), 1)), 1e-4)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="the folder of the eight-area model's data")
    parser.add_argument("--device", default="gpu", help="what to set beside the CPU")
    parser.add_argument("--only", nargs="+", choices=PARTS, help="the parts to run")
    parser.add_argument("--runs", type=int, default=256, help="of the sensitivity grid: a square")
    parser.add_argument("--cpu-runs", type=int, default=256, help="of them, for the CPU: a square")
    parser.add_argument("--chains", type=int, default=16)
    parser.add_argument("--replicates", type=int, default=64, help="of the example's MSE")
    options = parser.parse_args()
    with scratch() as folder:
        os.environ.setdefault("ISPM_CACHE", str(Path(folder, "cache")))
        try:
            print(hardware(options.device), "\n")
        except ispm.InputError as fault:
            raise SystemExit(f"Error: {fault}") from None
        comparison = Comparison(options, Path(folder))
        for part in options.only or [x for x in PARTS if not options.data or x != "mcmc"]:
            getattr(comparison, part)()
    print(
        f"{comparison.spec}{' (simulated data)' if comparison.base.summary['simulated'] else ''}\n"
    )
    rows = [[x, f"{y:.2g}", f"{z:g}", "yes" if y <= z else "NO"] for x, y, z in comparison.checks]
    show(["Check", "Difference", "Limit", "Passes"], rows)
    show(
        ["Work", "CPU", "GPU" if options.device == "gpu" else "Lockstep", "Ratio"], comparison.times
    )
    print("The CPU's sensitivity times include starting its workers, which inflates the ratio.\n")
    rows = [[what, f"{difference:.2g}"] for what, difference in comparison.repeats.items()]
    show(["Run twice on the device", "Change in standard errors"], rows)
    if not all(difference <= limit for _, difference, limit in comparison.checks):
        raise SystemExit(1)


if __name__ == "__main__":
    main()
