"""Time the diagnostics of the eight-area model, each as a user runs it, from a cold cache."""

import argparse
import json
from pathlib import Path

from measure import ROOT, SHARED, Results, command, duration, gigabytes, hardware, scratch, show

import ispm

DATA = SHARED / "wrl_8area"
SPECS = ROOT / "model_specs" / "wrl_8area"
STUDIES: dict[str, list[object]] = {
    "retro": ["--peels", 7],
    "jitter": ["--runs", 10],
    "profile": ["legal_biomass", "--points", 10],
    "sensitivity": [SPECS / "scenarios.toml"],
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", nargs="+", choices=[*STUDIES, "random"], default=[*STUDIES, "random"]
    )
    parser.add_argument("--json", type=Path, metavar="FILE", help="save the results")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep the runs in this folder")
    options = parser.parse_args()
    results: Results = {}
    with scratch() as name:
        cache, folder = Path(name, "cache"), options.keep or Path(name)
        base = folder / "base"
        results["fit"] = command(["fit", SPECS, "--data", DATA], base, cache)
        for study in options.only:
            if study == "random":
                asked, out = ["fit", SPECS / "random.toml", "--data", DATA], folder / study
            else:
                asked, out = [study, base, *STUDIES[study]], base / study
            results[study] = found = command(asked, out, cache)
            if study == "random":
                print(
                    ispm.load(out)
                    .parameters.set_index("parameter")
                    .loc[["sigma_eps", "sigma_eta"], ["estimate", "se"]]
                )
            lines = (found["summary"].get(key, []) for key in ("findings", "failures"))
            print(
                study,
                duration(found["seconds"]),
                *(x for part in lines for x in part),
                sep="\n",
                flush=True,
            )
    rows = [
        (
            name,
            duration(x["seconds"]),
            gigabytes(x["memory"]),
            "yes" if x["summary"]["converged"] else "NO",
        )
        for name, x in results.items()
    ]
    show(["Eight areas", "Time", "Peak memory", "Converged"], rows)
    if options.json:
        options.json.write_text(json.dumps({"hardware": hardware(), **results}, indent=2) + "\n")


if __name__ == "__main__":
    main()
