"""Time `ispm prepare` and a standardised index on large simulated files."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import ispm


def write_records(folder: Path, size: int) -> None:
    """Logbooks of 250 vessels over 30 years and 40 blocks, their returns, and as many animals."""
    rng = np.random.default_rng(1)
    days = np.datetime64("1990-11-15") + rng.integers(0, 30 * 365, size)
    logbooks = pd.DataFrame({"date": days, "vessel": rng.integers(0, 250, size)}).assign(
        block=rng.integers(0, 40, size),
        depth=rng.integers(5, 90, size),
        effort=rng.integers(40, 150, size),
        catch=rng.lognormal(4.5, 0.5, size).round(1),
    )
    dates = logbooks["date"].dt
    months = logbooks.assign(calendar_year=dates.year, month=dates.month)
    returns = months.groupby(["calendar_year", "month", "block", "vessel"])[["catch", "effort"]]
    trips = logbooks[: size // 100].drop_duplicates(["date", "vessel"]).drop(columns="effort")
    animals = trips.sample(size, replace=True, random_state=1).assign(
        sex=rng.choice(["female", "male"], size), length=rng.normal(85, 9, size).round()
    )
    depths = [(None, 36, "shallow"), (36, None, "deep")]
    rows = [(k, low, high, f"{name}{k // 10}") for k in range(40) for low, high, name in depths]
    tables = {
        "areas": pd.DataFrame(rows, columns=["block", "min_depth", "max_depth", "area"]),
        "landings": (3 * returns.sum()).round(1).reset_index(),
        "logbooks": logbooks,
        "measurements": animals,
    }
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
        print(f"{name}: {len(table):,} rows")
    (folder / "prepare.toml").write_text(
        'step = { a = "11-15", b = "12-15", c = "03-15", d = "07-01" }\n'
        "length = { first = 60, width = 2, bins = 35 }\n"
        + "".join(f'{name}.file = "{name}.csv"\n' for name in tables)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=200_000, help="Of each raw file.")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_records(folder, parser.parse_args().rows)
        prepare, analyse = ispm.prepare, ispm.analyse
        start = time.process_time()
        assert prepare(folder, out=folder / "prepared").summary["reconciled"]
        middle = time.process_time()
        terms = {"factors": ["vessel", "month", "block"], "covariates": ["depth"]}
        analyse(
            "catch_rate", folder / "prepared/logbooks.csv", overrides=terms, out=folder / "index"
        )
        seconds = middle - start, time.process_time() - middle
        print("CPU seconds: prepare {:.1f}, catch_rate {:.1f}".format(*seconds))


if __name__ == "__main__":
    main()
