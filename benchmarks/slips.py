"""Put slips into tables one at a time, and count those that move the advice unnoticed.

A slip matters if it moves the headline output of the last year by over 25%. It is caught if the
fit is refused, or has a warning that the clean fit lacks, and that message names the file.
False alarms are counted on SIMULATED data sets with no slip.
"""

import argparse
import json
import re
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from measure import ROOT, SHARED, Results, scratch, show
from slip_kinds import KINDS, Table

import ispm
from ispm.errors import as_message
from ispm.runs.labels import final_totals

_MATTERS = 0.25


@dataclass(frozen=True)
class Stock:
    """A model, and the tables of it that slips go into."""

    headline: str
    tables: tuple[Table, ...]


STOCKS = {
    "small": Stock("legal_biomass", (Table("catch.csv", "catch"), Table("cpue.csv", "cpue"))),
    "example": Stock(
        "legal_biomass",
        (
            Table("data/catch.csv", "catch", ("area", "step")),
            Table("data/index.csv", "value", ("fleet", "area")),
            Table("data/index.csv", "cv", ("fleet", "area")),
            Table("data/settlement.csv", "value"),
            Table("data/lengths.csv", None, ("fleet", "area", "sex")),
            Table("data/lengths.csv", "sample_size", ("fleet", "area", "sex")),
            Table("data/rules.csv", "minimum_size"),
            Table("data/rules.csv", "gap"),
        ),
    ),
    "golden_king_crab": Stock(
        "mature_male_biomass",
        (
            Table("data/catch_retained.csv", "catch_t"),
            Table("data/catch_total.csv", "catch_t"),
            Table("data/catch_discarded.csv", "catch_t"),
            Table("data/index.csv", "value", ("series",)),
            Table("data/index.csv", "cv", ("series",)),
            Table("data/lengths_retained.csv", None),
            Table("data/lengths_total.csv", None),
            Table("data/lengths_total.csv", "sample_size"),
            Table("data/tags.csv", "count", ("years_at_liberty",)),
            Table("data/weight.csv", "weight_kg"),
            Table("data/maturity.csv", "mature"),
            Table("data/handling_mortality.csv", "mortality", ("fleet",)),
        ),
    ),
}


def write_stock(name: str, folder: Path) -> None:
    """Write a model and its clean tables. The small one's catch and CPUE get a file each."""
    if name != "small":
        shutil.copytree(ROOT / "model_specs" / name, folder)
        if name == "golden_king_crab":
            shutil.copytree(SHARED / name / "data", folder / "data", copy_function=shutil.copyfile)
        return
    page = (ROOT / "docs" / "small_model.md").read_text()
    spec = re.findall(r"```toml\n(.*?)```", page, re.DOTALL)[0]
    table = pd.read_excel(ROOT / "docs" / "fishery.xlsx", "Fishery")
    folder.mkdir()
    for column in ("catch", "cpue"):
        table[["year", column]].to_csv(folder / f"{column}.csv", index=False)
        spec = spec.replace(
            f'"fishery.xlsx", sheet = "Fishery", value = "{column}"', f'"{column}.csv"'
        )
    (folder / "model.toml").write_text(spec)


def headline(fit: ispm.Fit, name: str) -> float:
    return float(final_totals(fit.series).set_index("quantity").loc[name, "estimate"])


def new_warnings(fit: ispm.Fit, clean: ispm.Fit) -> list[ispm.Message]:
    """The warnings that differ from the clean fit's by more than their figures."""

    def outline(text: str) -> tuple[str, str, str]:
        message = as_message(text)
        return message.code, message.place, re.sub(r"[\d.]+", "", message.problem)

    known = set(map(outline, clean.summary["warnings"]))
    return [as_message(text) for text in fit.summary["warnings"] if outline(text) not in known]


def outcome(folder: Path, stock: Stock, table: Table, clean: ispm.Fit) -> Results:
    """What becomes of a fit to the tables as they now are."""
    file = Path(table.file).name
    try:
        fit = ispm.fit(folder)
    except ispm.InputError as error:
        return {"refused": True, "matters": True, "told": True, "named": file in str(error)}
    shift = headline(fit, stock.headline) / headline(clean, stock.headline) - 1
    warnings = new_warnings(fit, clean)
    return {
        "refused": False,
        "matters": not abs(shift) <= _MATTERS,
        "told": bool(warnings),
        "named": any(file in f"{x.place} {x.problem}" for x in warnings),
        "shift": shift,
        "codes": [x.code for x in warnings],
    }


def slips(name: str, repeats: int, seed: int) -> Iterator[Results]:
    stock = STOCKS[name]
    with scratch() as root:
        folder = Path(root, name)
        write_stock(name, folder)
        clean = ispm.fit(folder)
        for t, table in enumerate(stock.tables):
            file = folder / table.file
            original = file.read_bytes()
            for k, (kind, slip) in enumerate(KINDS.items()):
                for repeat in range(repeats):
                    rows = pd.read_csv(file)
                    made = slip(rows, table, np.random.default_rng([seed, t, k, repeat]))
                    if made is None or made.rows.equals(rows):
                        continue
                    made.rows.to_csv(file, index=False)
                    what = {"stock": name, "file": table.file, "kind": kind, "slip": made.text}
                    yield {**what, **outcome(folder, stock, table, clean)}
                    file.write_bytes(original)


def false_alarms(name: str, count: int, seed: int) -> Iterator[Results]:
    """Fit data drawn from a right model, with the deviations that its own data show."""
    with scratch() as root:
        folder = Path(root, name)
        write_stock(name, folder)
        truth = folder / "truth.toml" if name == "example" else ispm.fit(folder)
        for replicate in range(count):
            data = Path(root, "simulated")
            ispm.simulate(truth, seed=1000 * seed + replicate, out=data)
            fit = ispm.fit(folder, data=data)
            yield {"stock": name, "codes": [as_message(x).code for x in fit.summary["warnings"]]}


def show_slips(results: list[Results]) -> None:
    """Refused slips have no headline, so they are counted apart from those that moved it."""
    lines = []
    for name in [*dict.fromkeys(x["stock"] for x in results), "all"]:
        made = [x for x in results if name in (x["stock"], "all")]
        refused = [x for x in made if x["refused"]]
        moved = [x for x in made if x["matters"] and not x["refused"]]
        counts = (made, refused, [x for x in refused if x["named"]], moved)
        flagged = (sum(x[key] for x in moved) for key in ("told", "named"))
        lines.append((name, *map(len, counts), *flagged))
    show(["", "Slips", "Refused", "by file", "Moved over 25%", "Flagged", "by file"], lines)
    for x in results:
        if x["matters"] and not x["named"]:
            print(f"Not named: {x}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=STOCKS, default=list(STOCKS))
    parser.add_argument("--repeats", type=int, default=2, help="of each kind, in each table")
    parser.add_argument("--clean", type=int, default=50, help="data sets of each simulated stock")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--json", type=Path, metavar="FILE", help="save each result")
    options = parser.parse_args()
    slipped: list[Results] = []
    clean: list[Results] = []
    for name in options.only:
        # The small model has the fewest tables and the least to check a slip against.
        for result in slips(name, options.repeats * (5 if name == "small" else 1), options.seed):
            print(result, flush=True)
            slipped.append(result)
        if name != "golden_king_crab":
            clean += false_alarms(name, options.clean, options.seed)
    show_slips(slipped)
    flagged = [x for x in clean if x["codes"]]
    print(f"Of {len(clean)} clean simulated data sets, {len(flagged)} were flagged: {flagged}")
    if options.json:
        options.json.write_text(json.dumps({"slips": slipped, "clean": clean}, indent=2) + "\n")


if __name__ == "__main__":
    main()
