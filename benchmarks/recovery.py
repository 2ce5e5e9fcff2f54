"""Refit SIMULATED data sets from the specs' own starts, and compare with their truth."""

import argparse
import json
from pathlib import Path

import numpy as np
import pandas as pd
from measure import ROOT, Results, scratch, show

import ispm

SPECS = {
    "lenmod": "lenmod/model.toml",
    "wrl_2012": "wrl_2012/model.toml",
    "growth_from_tags": "wrl_2012/growth_from_tags.toml",
}


def final_eggs(series: pd.DataFrame) -> pd.Series:
    return series.query("quantity == 'egg_production' and area == 'all'").iloc[-1]


def replicate(spec: Path, seed: int) -> Results:
    """Only the data pass from the truth to the fit. A failed fit is a miss."""
    with scratch() as folder:
        data = Path(folder, "data")
        drawn = ispm.simulate(spec.with_name("truth.toml"), seed=seed, out=data)
        fit = ispm.fit(spec, data=data)
    true, found = final_eggs(drawn.truth)["estimate"], final_eggs(fit.series)
    return {
        "seed": seed,
        "converged": fit.converged,
        "error": float(found["estimate"] / true - 1),
        "covered": bool(fit.converged and abs(found["estimate"] - true) < 1.96 * found["se"]),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SPECS, default=["lenmod", "wrl_2012"])
    parser.add_argument("--replicates", type=int, default=20)
    parser.add_argument("--json", type=Path, metavar="FILE", help="save each replicate")
    options = parser.parse_args()
    results: dict[str, list[Results]] = {name: [] for name in options.only}
    for name, found in results.items():
        for seed in range(101, 101 + options.replicates):
            found.append(replicate(ROOT / "model_specs" / SPECS[name], seed))
            print(name, found[-1], flush=True)
    show(
        ["Final-year eggs (simulated)", "Fits", "Converged", "Median bias", "95% interval covers"],
        [
            (
                name,
                len(found),
                sum(x["converged"] for x in found),
                f"{np.median([x['error'] for x in found]):+.1%}",
                sum(x["covered"] for x in found),
            )
            for name, found in results.items()
        ],
    )
    if options.json:
        options.json.write_text(json.dumps(results, indent=2) + "\n")


if __name__ == "__main__":
    main()
