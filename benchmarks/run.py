"""Time every bundled model, refits, and the eight-area model beside TMB."""

import argparse
import json
import shutil
import time
from pathlib import Path

import numpy as np
import peer
from measure import ROOT, SHARED, Results, command, duration, gigabytes, hardware, scratch, show

import ispm
from ispm.observations.objective import evaluate, value_and_gradient

JOBS: dict[str, tuple[str | Path, Path | None]] = {
    "wrl_8area": ("wrl_8area", peer.DATA),
    "golden_king_crab": ("golden_king_crab", SHARED / "golden_king_crab"),
    "example": ("example", None),
    "lenmod": ("lenmod", None),
    "wrl_2012": ("wrl_2012", None),
    "growth_from_tags": (ROOT / "model_specs" / "wrl_2012" / "growth_from_tags.toml", None),
}
REFITS: dict[str, dict[str, object]] = {
    "M's prior up 20%": {"parameters.M.prior.normal": [0.18, 0.02]},
    "length weight doubled": {"observations.lengths.weight": 0.1},
    "ibss dropped": {
        "observations.index.data.exclude.fleet": "ibss",
        "observations.lengths.data.exclude.fleet": ["iss", "ibss"],
    },
}


def whole_jobs(names: list[str], folder: Path, device: str) -> Results:
    results, rows = {}, []
    for name in names:
        spec, data = JOBS[name]
        if data is not None and not data.is_dir():
            print(f"Skipping {name}: {data} is absent. Set ISPM_SHARED to the folder that has it.")
            continue
        asked = ["fit", spec, "--device", device, *(["--data", data] if data else [])]
        if name == "example":  # Like the others, it is timed as a penalised fit.
            asked += ["--set", "parameters.deviation.random=false"]
        cold, warm = (command(asked, folder / name, folder / f"cache-{name}") for _ in range(2))
        results[name], summary = {"cold": cold, "warm": warm}, cold["summary"]
        rows.append(
            (
                name + " (simulated)" * summary["simulated"],
                summary["n_parameters"],
                duration(cold["seconds"]),
                duration(warm["seconds"]),
                gigabytes(cold["memory"]),
                "yes" if summary["converged"] and warm["summary"]["converged"] else "NO",
            )
        )
    show(["Whole job", "Parameters", "Cold", "Warm cache", "Peak memory", "Converged"], rows)
    return results


def refits(base: ispm.Fit, device: str) -> Results:
    """Each refit starts from the base fit, and is checked against one from the spec's starts."""

    def programs() -> int:
        return int(value_and_gradient.compiled._cache_size() + evaluate.compiled._cache_size())

    ispm.fit(base, start=base, device=device)  # As if this process had made the base fit.
    results = {}
    for name, change in REFITS.items():
        overrides, before, start = (
            {**change, "fit.hessian": "none"},
            programs(),
            time.perf_counter(),
        )
        warm = ispm.fit(base, overrides=overrides, start=base, device=device)
        seconds, compiled = time.perf_counter() - start, programs() - before
        cold = ispm.fit(base, overrides=overrides, device=device)
        results[name] = {
            "seconds": seconds,
            "compiled": compiled,
            "converged": warm.converged and cold.converged,
            "objective_gap": abs(warm.objective - cold.objective),
            "output_gap": np.max(np.abs(warm.series["estimate"] / cold.series["estimate"] - 1)),
        }
    show(
        ["Refit", "Time", "Programs compiled", "Converged", "Objective, from cold", "Outputs"],
        [
            (
                name,
                duration(x["seconds"]),
                x["compiled"],
                "yes" if x["converged"] else "NO",
                f"{x['objective_gap']:.1g}",
                f"{x['output_gap']:.1g}",
            )
            for name, x in results.items()
        ],
    )
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", type=Path, metavar="FILE", help="save the results")
    parser.add_argument("--no-peer", action="store_true", help="skip TMB")
    parser.add_argument("--peer-minutes", type=float, default=20, help="limit on TMB's optimiser")
    parser.add_argument("--only", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--device", choices=["cpu", "gpu"], default="cpu")
    parser.add_argument("--summaries", type=Path, metavar="DIR", help="save each summary.json")
    options = parser.parse_args()
    if not options.no_peer and not shutil.which("Rscript"):
        parser.error(
            "R is not installed. Install r-cran-tmb and r-cran-jsonlite, or use --no-peer."
        )

    results: Results = {"hardware": hardware(options.device)}
    print(results["hardware"], "\n")
    with scratch() as name:
        folder = Path(name)
        jobs = results["jobs"] = whole_jobs(options.only, folder, options.device)
        if "wrl_8area" in jobs:
            base, cold = ispm.load(folder / "wrl_8area"), jobs["wrl_8area"]["cold"]
            results["refits"] = refits(base, options.device)
            minutes = None if options.no_peer else options.peer_minutes
            results["eight_areas"] = peer.compare(cold, base, folder, options.device, minutes)
    if options.json:
        options.json.write_text(json.dumps(results, indent=2) + "\n")
    for name, job in jobs.items() if options.summaries else ():
        # The counts of rows name their files, whose paths differ between machines.
        summary = {k: x for k, x in job["cold"]["summary"].items() if k not in ("rows", "seconds")}
        options.summaries.mkdir(parents=True, exist_ok=True)
        (options.summaries / f"{name}.json").write_text(json.dumps(summary, indent=2) + "\n")


if __name__ == "__main__":
    try:
        main()
    except ispm.InputError as fault:
        raise SystemExit(f"Error: {fault}") from None
