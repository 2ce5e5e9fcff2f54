"""Run small cases of the commands on the CPU and on a GPU, and compare every table that they write.

The commands run side by side, so this is no measure of their speed. `gpu.py` is.
"""

import argparse
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from measure import ROOT, SHARED, command, hardware, scratch, show

from ispm.numerics.threads import all_cores

EXAMPLE, EIGHT = (ROOT / "model_specs" / name for name in ("example", "wrl_8area"))
PENALISED = ["example", "--set", "parameters.deviation.random=false"]
METHODS = ("tag_ibm", "tag_loss", "tag_exploitation", "brownie", "grotag", "growth_matrix")
# These describe the search, and not its result.
UNCOMPARED = {"seconds", "iterations", "max_gradient"}
ROUNDING_ONLY = 1e-6  # The least scale: a jitter's change in the objective may be 1e-13.

Cases = dict[str, list[object]]


def bundled_cases(fit: Path) -> Cases:
    return {
        "fit wrl_2012": ["fit", "wrl_2012"],
        "fit, exact Hessian": ["fit", *PENALISED, "--set", "fit.hessian=exact"],
        "fit, L-BFGS-B": ["fit", *PENALISED, "--set", "fit.optimizer=lbfgsb"],
        "mse": ["mse", fit, EXAMPLE / "mse.toml", "--replicates", 2, "--years", 7],
        "sensitivity": ["sensitivity", fit, EXAMPLE / "scenarios.toml", "--workers", 1],
        "retro": ["retro", fit, "--peels", 2],
        "jitter": ["jitter", fit, "--runs", 4],
        "profile": ["profile", fit, "legal_biomass", "--points", 4],
        "selftest": ["selftest", fit, "--replicates", 3],
        "refpoints": ["refpoints", fit, EXAMPLE / "refpoints.toml"],
        "project": ["project", fit, EXAMPLE / "projection.toml"],
        "advise": ["advise", fit, EXAMPLE / "rule.toml"],
        **{f"analyse {name}": ["analyse", name, "--example"] for name in METHODS},
    }


def real_cases(eight_areas: Path) -> Cases:
    return {
        "fit cra5": ["fit", "cra5", "--data", SHARED / "new_zealand_cra5"],
        "fit golden_king_crab": ["fit", "golden_king_crab", "--data", SHARED / "golden_king_crab"],
        "refpoints, eight areas": ["refpoints", eight_areas],
        "advise, eight areas": ["advise", eight_areas, EIGHT / "rule.toml", "--draws", 100],
    }


def largest_difference(found: Path, expected: Path) -> tuple[float, str]:
    """The largest in the tables of two folders, and its place.

    It is relative to the value, or to a thousandth of its column's largest if that is more.
    """
    gaps = [(0.0, "")]
    for file in expected.glob("*.csv"):
        ours, theirs = (pd.read_csv(x / file.name, low_memory=False) for x in (found, expected))
        if ours.shape != theirs.shape or not ours.isna().equals(theirs.isna()):
            return np.inf, file.name
        for name in set(theirs.select_dtypes("number")) - UNCOMPARED:
            size = theirs[name].abs().replace(np.inf, 0)
            scale = size.clip(lower=max(size.max() / 1e3, ROUNDING_ONLY))
            gap = ((ours[name] - theirs[name]).abs() / scale).max()
            gaps.append((0.0 if np.isnan(gap) else gap, f"{file.name}, {name}"))
    return max(gaps)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--eight-areas", type=Path, metavar="FIT", help="add the real stocks")
    parser.add_argument("--device", default="gpu", help="what to set beside the CPU")
    parser.add_argument("--only", nargs="+", metavar="CASE", help="the cases to run")
    options = parser.parse_args()
    print(hardware(options.device), "\n")
    with scratch() as name:
        folder = Path(name)
        cache, fit = folder / "cache", folder / "fit"
        command(["fit", *PENALISED], fit, cache)
        cases = real_cases(options.eight_areas) if options.eight_areas else {}
        cases |= bundled_cases(fit)

        def compare(title: str) -> list[object]:
            outs = [folder / title / side for side in ("device", "cpu")]
            try:
                runs = [
                    command([*cases[title], "--device", device], out, cache)["summary"]
                    for device, out in zip((options.device, "cpu"), outs, strict=True)
                ]
            except SystemExit as fault:
                print(fault, flush=True)
                return [title, "failed", "", ""]
            gap, place = largest_difference(*outs)
            row = [title, " and ".join(str(x["converged"]) for x in runs), f"{gap:.1e}", place]
            print(*row, sep="; ", flush=True)
            return row

        with ThreadPoolExecutor(max(1, all_cores() * 3 // 4)) as threads:
            rows = list(threads.map(compare, options.only or cases))
    show(["Command", "Converged", "Largest difference", "In"], rows)


if __name__ == "__main__":
    main()
