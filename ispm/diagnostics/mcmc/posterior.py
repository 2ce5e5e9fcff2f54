"""Sample a fit's posterior, judge the chains, and set the result beside the Hessian's."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd
from blackjax import diagnostics

from ispm.diagnostics.mcmc.chains import model_at, run_chains
from ispm.diagnostics.mcmc.draws import labelled
from ispm.errors import listing
from ispm.inference.estimate import Z95
from ispm.inference.nuts import MAX_TREE_DEPTH
from ispm.numerics.arrays import Floats
from ispm.option_names import option
from ispm.runs.labels import cell_names, final_totals
from ispm.runs.parallel.batch import Batch
from ispm.runs.parallel.jobs import Arrays
from ispm.runs.result import Fit, finite
from ispm.runs.study import Study, summarise

# The last year's totals, on which advice rests, are held to the first of each pair.
_R_HAT = (1.01, 1.05)
_ESS = (400, 100)
_DIVERGENT = 0.01
_AT_ONCE = 256


@jax.jit
def _mixing(draws: Floats) -> list[jax.Array]:
    checks = (diagnostics.rhat, diagnostics.ess_bulk, diagnostics.ess_tail)
    with jax.numpy_rank_promotion("allow"):
        return [check(draws) for check in checks]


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


def _unmixed(names: "pd.Series[str]", rows: pd.DataFrame, level: int) -> Iterator[str]:
    if (apart := rows["r_hat"] > _R_HAT[level]).any():
        yield (
            f"The chains disagree about {listing(names[apart], 5)}: R-hat reaches "
            f"{rows['r_hat'].max():.3f}, and should be under {_R_HAT[level]}. "
            f"Give more {option('draws')}."
        )
    size = rows[["ess_bulk", "ess_tail"]].min(axis=1)
    if (few := size < _ESS[level]).any():
        yield (
            f"The draws of {listing(names[few], 5)} are worth as few as {size.min():.0f} "
            f"independent ones, and should be worth {_ESS[level]}. "
            f"Give more {option('draws')}."
        )


def _judged(draws: Arrays) -> tuple[list[str], list[str]]:
    """The warnings and the failures that do not concern one quantity."""
    warnings: list[str] = []
    failures: list[str] = []
    diverging = draws["sample_stats diverging"]
    if diverging.any():
        (failures if diverging.mean() > _DIVERGENT else warnings).append(
            f"{diverging.sum():.0f} of {diverging.size} draws diverged, so part of the posterior "
            f"may be missed. An {option('acceptance')} nearer 1 makes that rarer."
        )
    if deep := (draws["sample_stats tree_depth"] >= MAX_TREE_DEPTH).sum():
        warnings.append(f"{deep} draws took the most steps allowed. A parameter may need a prior.")
    if untaken := draws["untaken"].sum():
        warnings.append(
            f"In {untaken} of {diverging.size} draws the stock cannot supply all the catch."
        )
    if violations := [text for text in draws["breach"].ravel() if text]:
        failures.append(
            f"An input is out of range in some draws; bound its parameters. {violations[0]}"
        )
    return warnings, failures


def mcmc(
    base: Fit, batch: Batch, chains: int, warmup: int, draws: int, acceptance: float, seed: int
) -> Study:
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
    found = {
        name: np.stack([x.pop(name) for x in by_chain.values()])
        for name in list(by_chain[min(by_chain)])
    }
    estimated = ~base.parameters["fixed"].to_numpy()
    parameters = described(base.parameters[estimated], found["parameters"][..., estimated])
    tables = {"parameters": parameters.reset_index(drop=True)}
    every = parameters.assign(name=cell_names(parameters, "parameter"))
    finals = every.iloc[:0].assign(quantity="")
    if len(base.series):
        outputs = tables["series"] = described(base.series, found["outputs"]).assign(
            unit=base.series["unit"]
        )
        named = outputs.assign(name=cell_names(outputs))
        finals = named.loc[final_totals(base.series).index].dropna(subset="r_hat")
        every = pd.concat([every, named], ignore_index=True)
        tables["traces"] = _traces(finals, found["outputs"], list(by_chain))
    warnings, failures = _judged(found)
    failures += list(_unmixed(finals["name"], finals, 0)) or _unmixed(every["name"], every, 1)
    if len(stuck := cell_names(parameters, "parameter")[parameters["r_hat"].isna()]):
        failures.append(
            f"The chains never moved in {listing(stuck, 5)}. Give more {option('warmup')}."
        )
    divergences = int(found["sample_stats diverging"].sum())
    findings = [
        f"{'Do not use these draws yet' if failures else 'The chains have mixed'}: the largest "
        f"R-hat is {every['r_hat'].max():.3f}, the smallest effective sample size is "
        f"{every['ess_bulk'].min():.0f}, and {divergences} draws diverged.",
        *map(_beside_hessian, finals.to_dict("records")),  # type: ignore[arg-type]
    ]
    figures = {
        name: {x["quantity"]: finite(x[column]) for x in finals.to_dict("records")}
        for name, column in (("r_hat", "r_hat"), ("ess", "ess_bulk"))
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
    )
    return Study(summary, {**tables, "runs": runs}, draws=labelled(model, found, list(by_chain)))


def _traces(finals: pd.DataFrame, outputs: Floats, chains: list[int]) -> pd.DataFrame:
    levels = [chains, range(outputs.shape[1]), list(finals["name"])]
    index = pd.MultiIndex.from_product(levels, names=["chain", "draw", "quantity"])
    return pd.DataFrame({"value": outputs[..., finals.index].ravel()}, index).reset_index()


def _beside_hessian(row: dict[str, float]) -> str:
    text = f"{row['name']}: median {row['median']:.4g}, "
    text += f"95% from {row['lower']:.4g} to {row['upper']:.4g}"
    if np.isfinite(row["se"]):
        text += f" (by the Hessian, {row['hessian_lower']:.4g} to {row['hessian_upper']:.4g})"
    return f"{text}; R-hat {row['r_hat']:.3f}, effective sample size {row['ess_bulk']:.0f}."
