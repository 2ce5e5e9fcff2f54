"""On a SIMULATED hard-fished stock: the egg rule's Monte Carlo error, and what a self-test sees."""

import argparse
import time
from pathlib import Path

import numpy as np
from hard_stocks import INTEGRATED, HardStock, hard_stock
from measure import scratch, show

import ispm

GROUPS = ("egg_rule", "selftest")


def egg_rule(stock: HardStock, seeds: int) -> None:
    """The spread of the limit between seeds, beside the error that is stated."""
    fit = ispm.fit(stock.spec, overrides=INTEGRATED)
    rows = []
    for title, draws in (("500 draws", 500), ("The default", None)):
        found = []
        for seed in range(1, seeds + 1):
            start = time.process_time()
            study = ispm.advise(fit, stock.rule, draws=draws, seed=seed)
            limit, error = study.tables["advice"][["catch_limit", "monte_carlo_se"]].iloc[0]
            found.append(
                (limit, error / limit, study.summary["draws"], time.process_time() - start)
            )
            print(title, *found[-1], flush=True)
        limits, errors, counts, seconds = np.transpose(found)
        rows.append(
            (
                title,
                f"{counts.min():,.0f} to {counts.max():,.0f}",
                f"{np.median(errors):.1%}",
                f"{limits.std(ddof=1) / limits.mean():.1%}",
                f"{np.median(seconds):.1f}",
            )
        )
    show(["Egg rule", "Draws", "Stated error", "Spread between seeds", "CPU-seconds"], rows)


def selftest(stock: HardStock) -> None:
    """A self-test of each kind of fit, and of the penalised one with its own deviations kept."""
    cases = {
        "Penalised, deviations kept": ({}, False),
        "Penalised": ({}, True),
        "Laplace": (INTEGRATED, True),
    }
    rows = []
    for title, (overrides, redraw) in cases.items():
        study = ispm.selftest(ispm.fit(stock.spec, overrides=overrides), redraw=redraw)
        error = study.tables["parameters"].set_index("parameter").loc["M", "median_error"]
        eggs = (study.summary[x]["egg_production"] for x in ("median_error", "calibration"))
        codes = ", ".join(x.code for x in study.summary["warnings"])
        rows.append((title, f"{error:+.3f}", f"{next(eggs):+.1%}", f"{next(eggs):.2f}", codes))
    show(["Self-test", "Error in M", "Error in eggs", "Observed at 0.75", "Warnings"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=GROUPS)
    parser.add_argument("--stock", type=int, default=1, help="the number of the stock")
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    with scratch() as folder:
        stock = hard_stock(options.stock, Path(folder))
        if "egg_rule" in options.only:
            egg_rule(stock, options.seeds)
        if "selftest" in options.only:
            selftest(stock)


if __name__ == "__main__":
    main()
