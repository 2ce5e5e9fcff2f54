"""The warnings and failures of an MCMC: divergences, chains that drift off, and poor mixing."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ispm.errors import Message, listing
from ispm.inference.nuts import MAX_TREE_DEPTH
from ispm.numerics.arrays import Floats
from ispm.observations.parameters import Parameters
from ispm.option_names import option
from ispm.runs.parallel.jobs import Arrays

# The last year's totals, on which advice rests, are held to the first of each pair.
_R_HAT = (1.01, 1.05)
_ESS = (400, 100)
_KINDS_OF_ESS = {
    "ess_bulk": ("bulk", "means and medians"),
    "ess_tail": ("tail", "the ends of intervals and small probabilities"),
}
DIVERGENT = 0.01
# In sds of the normal approximation. An exponential tail gets this far once in 1e11 draws, while a
# chain on a level posterior does so within a few.
_DRIFTED = 25.0
_MOST_NAMES = 5


def check_draws(draws: Arrays) -> tuple[list[Message], list[Message]]:
    """The warnings and the failures that do not concern one quantity."""
    warnings: list[Message] = []
    failures: list[Message] = []
    diverging = draws["sample_stats diverging"]
    total = diverging.size
    if diverging.any():
        divergences = Message(
            "divergences",
            f"{diverging.sum():.0f} of {total} draws diverged, so part of the posterior may be "
            "missed.",
            f"An {option('acceptance')} nearer 1 makes that rarer.",
        )
        (failures if diverging.mean() > DIVERGENT else warnings).append(divergences)
    if deep := (draws["sample_stats tree_depth"] >= MAX_TREE_DEPTH).sum():
        problem = f"{deep} of {total} draws took the most steps allowed."
        warnings.append(Message("max_tree_depth", problem, "A parameter may need a prior."))
    if untaken := draws["untaken"].sum():
        problem = f"In {untaken} of {total} draws the stock cannot supply all the catch."
        warnings.append(Message("catch_shortfall", problem))
    if violations := [text for text in draws["breach"].ravel() if text]:
        problem = f"An input is out of range in some draws. {violations[0]}"
        failures.append(Message("out_of_range", problem, "Bound its parameters."))
    return warnings, failures


def drifting(settings: Parameters, distances: Floats) -> np.ndarray:
    """Which estimated parameters have no prior, and have gone far out where no bound stops them.

    Args:
        distances: From the mode on the sampler's unbounded scale, in sds of the normal
            approximation; by chain, draw and sampled parameter.
    """
    has_prior = (settings.prior_precision > 0) | (settings.prior_sd_from >= 0)
    open_sides = np.isinf([settings.working(x) for x in (settings.lower, settings.upper)]).sum(0)
    is_sampled = settings.search_phase > 0
    open_sides = np.where(has_prior, 0, open_sides)[is_sampled]
    # With one bound, the unbounded scale is the log of the distance from it.
    rises = distances.max(axis=(0, 1)) > _DRIFTED
    falls = distances.min(axis=(0, 1)) < -_DRIFTED
    has_drifted = np.zeros(len(has_prior), bool)
    has_drifted[is_sampled] = ((open_sides > 0) & rises) | ((open_sides == 2) & falls)
    return np.asarray(has_drifted[settings.phase > 0])


def warn_drift(names: "pd.Series[str]") -> tuple[Message, Message]:
    """The warning and the failure of chains that have drifted off in some parameters."""
    listed = listing(names, _MOST_NAMES)
    warning = Message(
        "improper_posterior",
        f"The posterior appears to be improper in {listed}: the draws went over {_DRIFTED:g} "
        "standard errors from the mode, where there is no prior and no bound to stop them.",
        "Give a prior or bounds, and fit again.",
    )
    failure = Message(
        "chains_drifted",
        f"The chains drifted off in {listed}, as they do if the posterior is improper.",
        "More draws will not help: give a prior or bounds.",
    )
    return warning, failure


def check_mixing(
    finals: pd.DataFrame, every: pd.DataFrame, parameters: pd.DataFrame
) -> list[Message]:
    """The failures of R-hat and of the effective sample sizes. Each table has a column `name`.

    Args:
        finals: The last year's totals, whose failures are told in place of any others.
        every: All the parameters and outputs.
    """
    failures = list(_unmixed(finals, 0)) or list(_unmixed(every, 1))
    if len(stuck := parameters.loc[parameters["r_hat"].isna(), "name"]):
        problem = f"The chains never moved in {listing(stuck, _MOST_NAMES)}."
        failures.append(Message("chains_stuck", problem, f"Give more {option('warmup')}."))
    return failures


def _unmixed(rows: pd.DataFrame, level: int) -> Iterator[Message]:
    fix = f"Give more {option('draws')}."
    if (apart := rows["r_hat"] > _R_HAT[level]).any():
        yield Message(
            "high_r_hat",
            f"The chains, or their halves, disagree about "
            f"{listing(rows.loc[apart, 'name'], _MOST_NAMES)}: R-hat reaches "
            f"{rows['r_hat'].max():.3f}, and should be under {_R_HAT[level]}.",
            fix,
        )
    for column, (kind, affected) in _KINDS_OF_ESS.items():
        if len(few := rows[rows[column] < _ESS[level]].sort_values(column)):
            yield Message(
                "low_ess",
                f"The {kind} effective sample size (ESS) of {listing(few['name'], _MOST_NAMES)} is "
                f"as low as {np.floor(few[column].min()):.0f}, and should reach {_ESS[level]}, so "
                f"{affected} are imprecise.",
                fix,
            )


def need_only_draws(failures: list[Message]) -> bool:
    """Whether there are failures, and more draws could cure them all."""
    return bool(failures) and all(x.code in ("high_r_hat", "low_ess") for x in failures)


def warn_not_finite(rows: pd.DataFrame) -> Iterator[Message]:
    """A warning of the outputs that are finite in the fit, but not in every draw."""
    lost = rows.loc[np.isfinite(rows["estimate"]) & ~np.isfinite(rows["mean"]), "name"]
    if len(lost):
        problem = f"Not finite in some draws, and so not checked: {listing(lost, _MOST_NAMES)}."
        yield Message("undefined_output", problem)
