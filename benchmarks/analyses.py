"""Time the two heaviest stand-alone analyses on SIMULATED tags, as whole commands."""

import argparse
import json
import sys
from pathlib import Path

import pandas as pd
from measure import ROOT, Results, command, duration, gigabytes, hardware, scratch, show

from ispm.tables.files import SIMULATED_MARK

sys.path.append(str(ROOT))  # The simulations are the tests', which share no code with ispm.

from tests.analyses import tag_simulations, tagged_coast


def tag_ibm() -> tuple[dict[str, pd.DataFrame], list[str]]:
    """Growth is by sex and by three zones, which makes about as many parameters as published."""
    tables, _ = tagged_coast.study(40_000, areas=8, years=5)
    tables["tags"]["zone"] = (tables["tags"]["release_area"] - 1) // 3
    return tables, ["--set", 'growth_by=["sex", "zone"]']


def tag_loss() -> tuple[dict[str, pd.DataFrame], list[str]]:
    return {"trial": tag_simulations.shedding(1000)}, ["--set", "bootstraps=5000"]


CASES = {
    "tag_ibm": (tag_ibm, "40,000 releases, 8 areas, 5 years, standard errors", 120),
    "tag_loss": (tag_loss, "5,000 bootstraps of 1,000 recaptures", 20),
}


def measure(method: str) -> Results:
    """With nothing compiled beforehand."""
    tables, options = CASES[method][0]()
    with scratch() as name:
        folder = Path(name)
        (folder / SIMULATED_MARK).touch()
        files = [folder / f"{role}.csv" for role in tables]
        for file, table in zip(files, tables.values(), strict=True):
            table.to_csv(file, index=False)
        return command(["analyse", method, *files, *options], folder / "out", folder / "cache")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--json", type=Path, metavar="FILE", help="save what was measured")
    options = parser.parse_args()
    print(hardware(), "\n")
    results = {method: measure(method) for method in options.only}
    show(
        ["Method", "Simulated case", "Parameters", "Converged", "Time", "Target", "Peak memory"],
        [
            (
                f"`{method}`",
                CASES[method][1],
                int(x["summary"]["statistics"][0]["n_parameters"]),
                "yes" if x["summary"]["converged"] else "no",
                duration(x["seconds"]),
                duration(CASES[method][2]),
                gigabytes(x["memory"]),
            )
            for method, x in results.items()
        ],
    )
    if options.json:
        options.json.write_text(json.dumps({"hardware": hardware(), **results}, indent=2) + "\n")


if __name__ == "__main__":
    main()
