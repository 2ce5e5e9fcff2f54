"""Follow up any run that found a lower objective than the fit it was testing."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from ispm.errors import Message
from ispm.runs.doubts import NOT_BEST, SAME_OPTIMUM
from ispm.runs.parallel.batch import Batch
from ispm.runs.parallel.jobs import Job, fits_of, refit
from ispm.runs.result import Fit
from ispm.runs.study import identity

BETTER = "better"


def beats(fit: Fit, other: Fit) -> bool:
    """Whether a fit has a lower objective than another, by more than rounding."""
    return fit.objective < (
        math.inf if math.isnan(other.objective) else other.objective - SAME_OPTIMUM
    )


def better_fit(
    base: Fit, runs: Mapping[str, Fit], batch: Batch, command: str
) -> tuple[dict[str, Fit], list[Message]]:
    """The base's model, refitted freely from the lowest run if that beats it; and the warning."""
    lower = [fit for fit in runs.values() if beats(fit, base)]
    if not lower:
        return {}, []
    best = min(lower, key=lambda fit: (bool(fit.summary["failures"]), fit.objective))
    start = replace(best, parameters=best.parameters.assign(fixed=base.parameters["fixed"]))
    job = Job([BETTER, identity(base), identity(best)], partial(refit, base.document, start))
    better = fits_of(batch.run({BETTER: job})).get(BETTER)
    if better is None:
        problem = f"{_beaten(base, best, command)}, but could not refit from there."
        return {}, [Message(NOT_BEST, problem)]
    return ({BETTER: better}, [flag(base, better, command)]) if beats(better, base) else ({}, [])


def _beaten(base: Fit, fit: Fit, command: str) -> str:
    return (
        f"The base fit is not the best: {command} found an objective of {fit.objective:.4f}, "
        f"against {base.objective:.4f}"
    )


def flag(base: Fit, better: Fit, command: str) -> Message:
    """The warning that a study has found and saved a better fit."""
    problem = f"{_beaten(base, better, command)}, and saved it as '{BETTER}'"
    if better.converged:
        return Message(NOT_BEST, f"{problem}.", "Use that fit.")
    return Message(NOT_BEST, f"{problem}, though it has not converged.")
