"""Time advice and closed loops, each as a user runs it."""

import argparse
import shutil
from pathlib import Path

from measure import ROOT, SHARED, Results, command, duration, gigabytes, scratch, show

SPECS = ROOT / "model_specs"
EIGHT = SPECS / "wrl_8area"
EMPIRICAL = """
years = 30
reference.years = [1983, 1986]
errors.implementation = 0.05

[procedures.catch_rate.rule]
kind = "hockey_stick"
indicator = { name = "index", only = { fleet = "commercial" } }
relative_to = [2018, 2022]
limit = 0.3
trigger = 0.9
catch = { A = 1.1e6, B = 2.1e6, C = 3.3e6 }
max_increase = 0.1
"""
REFITTED = """
years = 20
replicates = 100
errors.implementation = 0.05

[procedures.assessed]
assessment = {}
rule = { kind = "constant_rate", rate = 0.12, every = 2 }
"""
GROUPS = ("empirical", "memory", "refitted", "advice", "egg_rule")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=GROUPS)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep the runs in this folder")
    options = parser.parse_args()
    results: Results = {}
    with scratch() as name:
        cache, folder = Path(name, "cache"), options.keep or Path(name)
        folder.mkdir(exist_ok=True)
        for plan, text in (("empirical", EMPIRICAL), ("refitted", REFITTED)):
            (folder / f"{plan}.toml").write_text(text)
        eight, example = folder / "eight", folder / "example"
        specs = {
            eight: [EIGHT, "--data", SHARED / "wrl_8area"],
            example: ["example", "--set", "parameters.deviation.random=false"],
        }
        for out, spec in specs.items():
            if not out.exists():
                command(["fit", *spec], out, Path(name, "other cache"))
        loop = ["mse", eight, folder / "empirical.toml", "--replicates"]
        cases: dict[str, dict[str, list[object]]] = {
            "empirical": {
                "Eight areas, 1,000 x 30 years, first run": [*loop, 1000],
                "Eight areas, 1,000 x 30 years, compiled": [*loop, 1000],
            },
            "memory": {f"Eight areas, {n:,} x 30 years": [*loop, n] for n in (250, 4000)},
            "refitted": {
                "Example, 1,000 penalised refits": ["mse", example, folder / "refitted.toml"]
            },
            "advice": {
                "Eight areas, reference points": ["refpoints", eight],
                "Eight areas, egg rule on 500 draws": [
                    "advise",
                    eight,
                    EIGHT / "rule.toml",
                    "--draws",
                    500,
                ],
            },
            "egg_rule": {"Eight areas, egg rule in the loop": ["mse", eight, EIGHT / "mse.toml"]},
        }
        for group in options.only:
            for title, asked in cases[group].items():
                shutil.rmtree(out := folder / f"run{len(results)}", ignore_errors=True)
                results[title] = found = command(asked, out, cache)
                said = (x for key in ("findings", "warnings") for x in found["summary"][key])
                print(title, duration(found["seconds"]), *said, sep="\n", flush=True)
    rows = [(title, duration(x["seconds"]), gigabytes(x["memory"])) for title, x in results.items()]
    show(["Advice", "Time", "Peak memory"], rows)


if __name__ == "__main__":
    main()
