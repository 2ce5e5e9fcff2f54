"""Set the egg rule's limits on SIMULATED hard stocks beside those of their posteriors.

Each stock's results are kept in the folder, so a run that is stopped goes on where it was.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import pandas as pd
from hard_stocks import INTEGRATED, HardStock, hard_stock
from measure import Results, show

import ispm

DRAWS = 1000
TOO_HIGH = 1.15


def advice(stock: HardStock, fit: ispm.Fit, seed: int) -> Results:
    """The limits of the penalised fit, of the fit by Laplace and of the posterior."""
    penalised = ispm.fit(stock.spec)
    by_penalised = ispm.advise(penalised, stock.rule, draws=DRAWS, seed=seed)
    posterior = ispm.mcmc(fit, chains=1, warmup=50, draws=DRAWS, seed=seed)
    by_laplace = ispm.advise(fit, stock.rule, draws=DRAWS, seed=seed, mcmc=posterior)
    views = by_laplace.tables["sensitivity"].set_index("uncertainty")
    draws = posterior.tables["parameters"].set_index("parameter")
    return {
        "penalised": float(by_penalised.tables["advice"]["catch_limit"].item()),
        "warned": any(x.code == "penalised_fit" for x in by_penalised.summary["warnings"]),
        "laplace": float(views.loc["hessian", "catch_limit"]),
        "posterior": float(views.loc["mcmc", "catch_limit"]),
        "stated": float(views.loc["hessian", "p_above_threshold"]),
        "probability": float(views.loc["mcmc", "p_above_threshold"]),
        "least_ess": float(draws["ess_bulk"].min()),
        "M_penalised": float(penalised.parameters["estimate"].iloc[-1]),
        "M_posterior": float(draws.loc["M", "mean"]),
    }


def results_of(number: int, folder: Path, with_posterior: bool) -> Results:
    file = folder / "results.json"
    results: Results = json.loads(file.read_text()) if file.exists() else {}
    if results and ("posterior" in results or not (with_posterior and results["converged"])):
        return results
    stock = hard_stock(number, folder)
    fit = ispm.fit(stock.spec, overrides=INTEGRATED)
    estimate = float(fit.parameters["estimate"].iloc[-1])
    results = {"converged": fit.converged, "M_true": stock.M, "M_laplace": estimate}
    if with_posterior and fit.converged:
        results |= advice(stock, fit, seed=number)  # One seed for all would share its error.
    file.write_text(json.dumps(results, indent=2) + "\n")
    print(number, results, flush=True)
    return results


def report(stocks: pd.DataFrame) -> None:
    print(f"Laplace converged on {stocks['converged'].sum()} of {len(stocks)} stocks.\n")
    if "posterior" not in stocks:
        return
    sampled = stocks.dropna(subset="posterior")
    # Where the rule fails even with no catch, there is no limit at which 0.75 is stated.
    rows = sampled[sampled["laplace"] > 0]
    error = rows["probability"].sem()
    figures: list[tuple[str, object]] = [
        ("Stocks with a posterior; with a limit above 0", f"{len(sampled)}; {len(rows)}"),
        (
            "Least bulk ESS: median, lowest",
            sampled["least_ess"].quantile([0.5, 0]).round().tolist(),
        ),
        ("Probability stated by Laplace", f"{rows['stated'].mean():.3f}"),
        ("Posterior probability there", f"{rows['probability'].mean():.3f} (se {error:.3f})"),
        ("Its range", f"{rows['probability'].min():.2f} to {rows['probability'].max():.2f}"),
    ]
    for method in ("true", "penalised", "laplace", "posterior"):
        figures.append((f"Mean M: {method}", f"{sampled[f'M_{method}'].mean():.3f}"))
    open_ = sampled[sampled["posterior"] > 0]
    for method in ("penalised", "laplace"):
        low, median, high = np.quantile(open_[method] / open_["posterior"] - 1, [0.1, 0.5, 0.9])
        text = f"{median:+.0%} ({low:+.0%} to {high:+.0%})"
        figures.append((f"Limit over the posterior's, median (10% to 90%): {method}", text))
    excess = sampled["penalised"] - sampled["posterior"]
    for title, chosen in (
        ("over 15% too high", sampled["penalised"] > TOO_HIGH * sampled["posterior"]),
        ("within 5%", excess.abs() <= 0.05 * sampled["posterior"]),
    ):
        warned = f"{sampled['warned'][chosen].sum()} of {chosen.sum()}"
        figures.append((f"Warned, of the penalised limits {title}", warned))
    show(["Hard stocks (simulated)", ""], figures)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where each stock and its results are kept")
    parser.add_argument("--stocks", type=int, default=100)
    parser.add_argument("--posteriors", type=int, default=100, help="how many of them to sample")
    options = parser.parse_args()
    numbers = range(1, options.stocks + 1)
    found = [results_of(k, options.folder / str(k), k <= options.posteriors) for k in numbers]
    report(pd.DataFrame(found))


if __name__ == "__main__":
    main()
