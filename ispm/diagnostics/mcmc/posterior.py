"""Sample a fit's posterior, judge the chains, and set the result beside the Hessian's."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ispm.diagnostics.mcmc import checks
from ispm.diagnostics.mcmc.chains import Chains
from ispm.diagnostics.mcmc.coordinates import model_at
from ispm.diagnostics.mcmc.draws import labelled
from ispm.diagnostics.mcmc.mixing import mixing
from ispm.diagnostics.mcmc.rounds import Settings, rounds
from ispm.errors import Message, counted
from ispm.numerics.arrays import Floats
from ispm.option_names import option
from ispm.runs.labels import cell_names, final_totals
from ispm.runs.parallel.batch import Batch
from ispm.runs.result import Fit, finite
from ispm.runs.study import Study, summarise
from ispm.spec.model import Model

_BULKY = ("log_likelihood", "posterior_predictive")


def described(rows: pd.DataFrame, draws: Floats) -> pd.DataFrame:
    """Each parameter or output with its Hessian interval, its posterior, and how well it mixed.

    Args:
        draws: By chain, draw and row.
    """
    pooled = draws.reshape(-1, len(rows))
    with np.errstate(all="ignore"):
        lower, median, upper = np.quantile(pooled, [0.025, 0.5, 0.975], axis=0)
        mean = pooled.mean(axis=0)
        sd = pooled.std(axis=0, ddof=1)
    r_hat, bulk, tail = mixing(draws)
    return rows.iloc[:, : list(rows.columns).index("se") + 1].assign(
        hessian_lower=rows["lower_95"],
        hessian_upper=rows["upper_95"],
        mean=mean,
        sd=sd,
        lower=lower,
        median=median,
        upper=upper,
        r_hat=r_hat,
        ess_bulk=bulk,
        ess_tail=tail,
    )


class _Judgement(NamedTuple):
    """What the checks make of some draws.

    Attributes:
        every, finals: All parameters and outputs, and the last year's totals; each with its `name`.
    """

    tables: dict[str, pd.DataFrame]
    every: pd.DataFrame
    finals: pd.DataFrame
    warnings: list[Message]
    failures: list[Message]


def _judged(base: Fit, model: Model, chains: Chains) -> _Judgement:
    arrays = {name: chains.joined(name) for name in chains.names if not name.startswith(_BULKY)}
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
        tables["traces"] = _traces(finals, arrays["outputs"], list(chains.parts))

    warnings, failures = checks.check_draws(arrays)
    warnings += checks.warn_not_finite(every)
    has_drifted = checks.drifting(model.arguments.parameters, arrays["distances"])
    if has_drifted.any():
        warning, failure = checks.warn_drift(parameters.loc[has_drifted, "name"])
        warnings.insert(0, warning)
        failures.insert(0, failure)
    else:
        failures += checks.check_mixing(finals, every, parameters)
    return _Judgement(tables, every, finals, warnings, failures)


def mcmc(base: Fit, batch: Batch, settings: Settings) -> Study:
    """Draws from a fit's posterior, with their summaries and checks."""
    model = model_at(base, batch.here)
    chains = None
    for chains in rounds(base, batch, settings):
        batch.progress(f"judging the chains at {chains.draws} draws")
        tables, every, finals, warnings, failures = _judged(base, model, chains)
        if not checks.need_only_draws(failures):
            break
    runs = batch.statuses()
    options: dict[str, Any] = {
        "chains": 0,
        "warmup": settings.warmup,
        "draws": settings.draws,
        "max_draws": settings.max_draws,
        "seed": settings.seed,
    }
    if chains is None or not chains.parts:
        return Study(summarise("mcmc", base, runs, [], **options), {"runs": runs})
    options |= {
        "chains": len(chains.parts),
        "draws": chains.draws,
        "acceptance": chains.acceptance,
        "straightened": len(chains.transport.bend),
        "gradients": chains.gradients,
    }
    arrays = {name: chains.taken(name) for name in chains.names}
    divergences = int(arrays["sample_stats diverging"].sum())
    verdict = _verdict(bool(failures), len(chains.parts), settings.chains)
    findings = [
        f"{verdict}. Over all parameters and outputs, the "
        f"largest R-hat is {every['r_hat'].max():.3f}, and the smallest effective sample size "
        f"(ESS) is {every['ess_bulk'].min():.0f} in the bulk and {every['ess_tail'].min():.0f} in "
        f"the tails. {counted(divergences, 'draw')} diverged.",
        *map(_beside_hessian, finals.to_dict("records")),  # type: ignore[arg-type]
        *_efforts(chains, settings, failures),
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
    return Study(
        summary, {**tables, "runs": runs}, draws=labelled(model, arrays, list(chains.parts))
    )


def _verdict(has_failed: bool, finished: int, asked: int) -> str:
    """Whether the draws can be used, given how many of the chains ran to their end."""
    if has_failed:
        return "Do not use these draws yet"
    if finished < asked:
        return f"Only {finished} of the {asked} chains finished, but their draws pass the checks"
    return "The chains have mixed" if finished > 1 else "The two halves of the one chain agree"


def _efforts(chains: Chains, settings: Settings, failures: list[Message]) -> Iterator[str]:
    """What the sampler did beyond its first round, and whether that spent its budget."""
    if chains.acceptance != settings.acceptances[0]:
        yield (
            f"Too many draws diverged at an acceptance of {settings.acceptances[0]:g}, so the "
            f"chains were run again at {chains.acceptance:g}."
        )
    if chains.draws > settings.draws:
        text = f"The chains went on from {settings.draws} draws each to {chains.draws}"
        if checks.need_only_draws(failures):
            text += f", which is the budget. With a larger {option('max_draws')} they go on"
        yield f"{text}."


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
