"""Time cold fits of the six GMACS stocks and of CRA 5, and compare their optima."""

import argparse
from pathlib import Path

from measure import SHARED, command, duration, gigabytes, hardware, scratch, show

import ispm

GMACS = (
    *("st_matthew_blue_king", "aleutian_golden_east", "norton_sound_red_king"),
    *("snow", "tanner", "bristol_bay_red_king"),
)


def fit(stock: str, spec: str, folder: Path) -> list[object]:
    """A row of the table, for one cold fit."""
    if stock == "cra5":
        arguments: list[object] = ["cra5", "--data", SHARED / "new_zealand_cra5"]
        target = None
    else:
        imported = ispm.import_gmacs(SHARED / "gmacs" / stock, out=folder / stock).summary
        arguments = [folder / stock / f"{spec}.toml"]
        target = imported["published_objective"] - imported["objective_offset"]
    run = command(["fit", *arguments], folder / f"{stock}-{spec}", folder / f"cache-{stock}-{spec}")
    summary = run["summary"]
    return [
        stock,
        spec,
        summary["n_parameters"],
        duration(run["seconds"]),
        gigabytes(run["memory"]),
        "yes" if summary["converged"] else "NO",
        "" if target is None else f"{summary['objective'] - target:+.5f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*GMACS, "cra5"], default=[*GMACS, "cra5"])
    parser.add_argument("--start", choices=["model", "published"], default="model")
    options = parser.parse_args()
    print(hardware())
    with scratch() as folder:
        rows = [fit(stock, options.start, Path(folder)) for stock in options.only]
    heading = ["Stock", "Start", "Parameters", "Cold", "Peak memory", "Converged"]
    show([*heading, "Objective, less the published"], rows)


if __name__ == "__main__":
    main()
