"""Run MCMC at its defaults, and give its effective sample size (ESS) for each 1,000 gradients.

The ESS is the least, in the bulk or the tails, over all parameters and outputs. The gradients are
all that were taken: to set up the sampler's coordinates, in the warm-up, and for the draws.
"""

import argparse
import statistics
import sys
import time
from collections.abc import Iterator
from contextlib import chdir
from pathlib import Path
from typing import Any

from hard_stocks import hard_stock
from measure import SHARED, duration, hardware, scratch, show

import ispm

CASES = ("tutorial", "bound", "hard", "st_matthew", "cra5", "lenmod", "wrl_8area")
AGAINST_A_BOUND = {"parameters.M": {"start": 0.1, "bounds": [0.05, 0.13]}}
# The published chain hardly moved this parameter from its bound.
PEAK_HELD = {
    "parameters.selectivity_peak.fixed": (
        "not by_era.estimated[name == 'selectivity_peak'] or (era == 'early' and sex == 'female')"
    ),
    "parameters.selectivity_peak.start": (
        "where(era == 'early' and sex == 'female', 90, by_era.start[name == 'selectivity_peak'])"
    ),
}
PUBLISHED = {0.05: 1673, 0.5: 2074, 0.95: 2582}
"""Quantiles of CRA 5's reference biomass as 2015 begins, in tonnes."""


def tutorial(folder: Path) -> Path:
    """The tutorial's spec, with the tables that its first steps make."""
    home = folder / "from_records"
    if not home.exists():
        ispm.init("from_records", out=home)
        with chdir(home):
            ispm.prepare("prepare.toml", out="prepared")
            ispm.analyse("growth_matrix", "raw/tags.csv", settings="growth.toml", out="growth")
            ispm.analyse("catch_rate", "prepared/logbooks.csv", settings="index.toml", out="index")
    return home / "model.toml"


def fits(case: str, stocks: range, folder: Path) -> Iterator[tuple[str, ispm.Fit]]:
    """Each fit of a case, with its name."""
    if case == "hard":
        for k in stocks:
            yield f"hard {k}", ispm.fit(hard_stock(k, folder / f"hard_{k}").spec)
    elif case in ("tutorial", "bound"):
        yield case, ispm.fit(tutorial(folder), overrides=AGAINST_A_BOUND if case == "bound" else {})
    elif case == "st_matthew":
        ispm.import_gmacs(SHARED / "gmacs" / "st_matthew_blue_king", out=folder / case)
        yield case, ispm.fit(folder / case)
    elif case == "cra5":
        yield case, ispm.fit(case, data=SHARED / "new_zealand_cra5", overrides=PEAK_HELD)
    else:
        yield case, ispm.fit(case, data=SHARED / case if case == "wrl_8area" else None)


def efficiency(summary: dict[str, Any]) -> float:
    least = min(summary["min_ess"], summary["min_ess_tail"])
    return float(1000 * least / sum(summary["gradients"].values()))


def divergent(summary: dict[str, Any]) -> float:
    return float(summary["divergences"] / summary["chains"] / summary["draws"])


def row(name: str, summary: dict[str, Any], processor: float) -> list[object]:
    return [
        name,
        "yes" if summary["converged"] else "NO",
        f"{summary['chains']} of {summary['draws']}",
        summary["straightened"],
        " + ".join(f"{x:,}" for x in summary["gradients"].values()),
        f"{divergent(summary):.2%}",
        f"{efficiency(summary):.1f}",
        duration(summary["seconds"]["runs"]),
        duration(processor),
    ]


def beside_published(study: ispm.Study) -> None:
    assert study.draws is not None
    biomass = study.draws["posterior"]["reference_biomass"].sel(year=2015)
    found = {p: float(biomass.quantile(p)) for p in PUBLISHED}
    rows = [[p, f"{found[p]:.0f}", x, f"{found[p] / x - 1:+.1%}"] for p, x in PUBLISHED.items()]
    show(["Quantile", "Reference biomass in 2015, t", "Published", "Difference"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--stocks", type=int, default=20, help="how many hard stocks")
    parser.add_argument("--chains", type=int, help="for a shorter run than the default")
    parser.add_argument("--draws", type=int, help="likewise")
    parser.add_argument("--max-draws", type=int, help="the budget of such a run")
    options = parser.parse_args()
    given = {name: x for name in ("chains", "draws", "max_draws") if (x := getattr(options, name))}
    print(hardware())
    heading = [
        *("Model", "Passes", "Draws", "Straightened", "Gradients: set-up + warm-up + draws"),
        *("Divergent", "ESS per 1,000", "Time", "Processor time"),
    ]
    with scratch() as folder:
        for case in options.only:
            rows, summaries = [], []
            for name, fit in fits(case, range(1, options.stocks + 1), Path(folder)):
                start = time.process_time()
                study = ispm.mcmc(fit, **given)
                print(name, study.summary["findings"][0], file=sys.stderr)
                summaries.append(study.summary)
                rows.append(row(name, study.summary, time.process_time() - start))
            show(heading, rows)
            if case == "cra5":
                beside_published(study)
            if case == "hard":
                median = statistics.median(map(efficiency, summaries))
                smooth = sum(divergent(x) < 0.01 for x in summaries)
                print(f"Median ESS per 1,000: {median:.1f}. Under 1% divergent: {smooth}.\n")


if __name__ == "__main__":
    main()
