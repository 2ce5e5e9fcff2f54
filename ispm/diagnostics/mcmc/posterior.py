"""Sample a fit's posterior, judge the chains, and set the result beside the Hessian's."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from blackjax import diagnostics

from ispm.diagnostics.mcmc import checks
from ispm.diagnostics.mcmc.chains import model_at, run_chains
from ispm.diagnostics.mcmc.draws import labelled
from ispm.errors import counted
from ispm.inference.estimate import Z95
from ispm.numerics.arrays import Floats
from ispm.runs.labels import cell_names, final_totals
from ispm.runs.parallel.batch import Batch
from ispm.runs.result import Fit, finite
from ispm.runs.study import Study, summarise

_AT_ONCE = 256


@jax.jit
def _mixing(draws: Floats) -> list[jax.Array]:
    statistics = (diagnostics.rhat, diagnostics.ess_bulk, diagnostics.ess_tail)
    with jax.numpy_rank_promotion("allow"):
        return [statistic(draws) for statistic in statistics]


def described(rows: pd.DataFrame, draws: Floats) -> pd.DataFrame:
    """Each parameter or output with its Hessian interval, its posterior, and how well it mixed.

    Args:
        draws: By chain, draw and row.
    """
    pooled = draws.reshape(-1, len(rows))
    padded = np.pad(draws, [(0, 0), (0, 0), (0, -len(rows) % _AT_ONCE)], constant_values=np.nan)
    parts = [_mixing(padded[..., k : k + _AT_ONCE]) for k in range(0, len(rows), _AT_ONCE)]
    with np.errstate(all="ignore"):
        lower, median, upper = np.quantile(pooled, [0.025, 0.5, 0.975], axis=0)
        mean = pooled.mean(axis=0)
        sd = pooled.std(axis=0, ddof=1)
        # A catch that drives a fleet, say, differs between draws only by rounding.
        varies = sd > 1e-9 * np.abs(mean)
    r_hat, bulk, tail = np.where(varies, np.concatenate(parts, axis=1)[:, : len(rows)], np.nan)
    return rows.iloc[:, : list(rows.columns).index("se") + 1].assign(
        hessian_lower=rows["estimate"] - Z95 * rows["se"],
        hessian_upper=rows["estimate"] + Z95 * rows["se"],
        mean=mean,
        sd=sd,
        lower=lower,
        median=median,
        upper=upper,
        r_hat=r_hat,
        ess_bulk=bulk,
        ess_tail=tail,
    )


def mcmc(
    base: Fit, batch: Batch, chains: int, warmup: int, draws: int, acceptance: float, seed: int
) -> Study:
    """Draws from a fit's posterior, with their summaries and checks."""
    model = model_at(base, batch.here)
    by_chain = run_chains(base, batch, chains, warmup, draws, acceptance, seed)
    runs = batch.statuses()
    options: dict[str, Any] = {
        "chains": len(by_chain),
        "warmup": warmup,
        "draws": draws,
        "seed": seed,
    }
    if not by_chain:
        return Study(summarise("mcmc", base, runs, [], **options), {"runs": runs})
    batch.progress("judging the chains")
    arrays = {
        name: np.stack([x.pop(name) for x in by_chain.values()])
        for name in list(by_chain[min(by_chain)])
    }
    estimated = ~base.parameters["fixed"].to_numpy()
    parameters = described(base.parameters[estimated], arrays["parameters"][..., estimated])
    tables = {"parameters": parameters.reset_index(drop=True)}
    parameters = parameters.assign(name=cell_names(parameters, "parameter"))
    every = parameters
    finals = every.iloc[:0].assign(quantity="")
    if len(base.series):
        outputs = described(base.series, arrays["outputs"]).assign(unit=base.series["unit"])
        tables["series"] = outputs
        named = outputs.assign(name=cell_names(outputs))
        finals = named.loc[final_totals(base.series).index].dropna(subset="r_hat")
        every = pd.concat([every, named], ignore_index=True)
        tables["traces"] = _traces(finals, arrays["outputs"], list(by_chain))

    warnings, failures = checks.check_draws(arrays)
    warnings += checks.warn_not_finite(every)
    has_drifted = checks.drifting(model.arguments.parameters, arrays["distances"])
    if has_drifted.any():
        warning, failure = checks.warn_drift(parameters.loc[has_drifted, "name"])
        warnings.insert(0, warning)
        failures.insert(0, failure)
    else:
        failures += checks.check_mixing(finals, every, parameters)

    divergences = int(arrays["sample_stats diverging"].sum())
    findings = [
        f"{_verdict(bool(failures), len(by_chain), chains)}. Over all parameters and outputs, the "
        f"largest R-hat is {every['r_hat'].max():.3f}, and the smallest effective sample size "
        f"(ESS) is {every['ess_bulk'].min():.0f} in the bulk and {every['ess_tail'].min():.0f} in "
        f"the tails. {counted(divergences, 'draw')} diverged.",
        *map(_beside_hessian, finals.to_dict("records")),  # type: ignore[arg-type]
    ]
    figures = {
        name: {x["quantity"]: finite(x[column]) for x in finals.to_dict("records")}
        for name, column in (("r_hat", "r_hat"), ("ess", "ess_bulk"), ("ess_tail", "ess_tail"))
    }
    summary = summarise(
        "mcmc",
        base,
        runs,
        findings,
        warnings,
        failures,
        **options,
        **figures,
        divergences=divergences,
        max_r_hat=finite(every["r_hat"].max()),
        min_ess=finite(every["ess_bulk"].min()),
        min_ess_tail=finite(every["ess_tail"].min()),
    )
    return Study(summary, {**tables, "runs": runs}, draws=labelled(model, arrays, list(by_chain)))


def _verdict(has_failed: bool, finished: int, asked: int) -> str:
    """Whether the draws can be used, given how many of the chains ran to their end."""
    if has_failed:
        return "Do not use these draws yet"
    if finished < asked:
        return f"Only {finished} of the {asked} chains finished, but their draws pass the checks"
    return "The chains have mixed" if finished > 1 else "The two halves of the one chain agree"


def _traces(finals: pd.DataFrame, outputs: Floats, chains: list[int]) -> pd.DataFrame:
    levels = [chains, range(outputs.shape[1]), list(finals["name"])]
    index = pd.MultiIndex.from_product(levels, names=["chain", "draw", "quantity"])
    return pd.DataFrame({"value": outputs[..., finals.index].ravel()}, index).reset_index()


def _beside_hessian(row: dict[str, float]) -> str:
    text = f"{row['name']}: median {row['median']:.4g}, "
    text += f"95% from {row['lower']:.4g} to {row['upper']:.4g}"
    if np.isfinite(row["se"]):
        text += f" (by the Hessian, {row['hessian_lower']:.4g} to {row['hessian_upper']:.4g})"
    text += f"; R-hat {row['r_hat']:.3f}"
    return f"{text}, bulk ESS {row['ess_bulk']:.0f}, tail ESS {row['ess_tail']:.0f}."
