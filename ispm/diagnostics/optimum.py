"""Follow up any run that found a lower objective than the fit it was testing."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from ispm.runs.batch import Batch
from ispm.runs.jobs import Job, fits_of, refit
from ispm.runs.result import Fit
from ispm.runs.study import identity

BETTER = "better"
SAME_OPTIMUM = 1e-3  # Objectives this close are taken to be of one optimum.


def better_fit(base: Fit, runs: Mapping[str, Fit], batch: Batch) -> dict[str, Fit]:
    """The base's model, refitted freely from the lowest run, if that beats it."""

    def beats(fit: Fit) -> bool:
        return fit.objective < base.objective - SAME_OPTIMUM

    lower = [fit for fit in runs.values() if beats(fit)]
    if not lower:
        return {}
    best = min(lower, key=lambda fit: (bool(fit.summary["failures"]), fit.objective))
    start = replace(best, parameters=best.parameters.assign(fixed=base.parameters["fixed"]))
    job = Job([BETTER, identity(base), identity(best)], partial(refit, base._document, start))
    return {name: fit for name, fit in fits_of(batch.run({BETTER: job})).items() if beats(fit)}


def flags(base: Fit, better: Mapping[str, Fit], command: str) -> list[str]:
    return [
        f"The base fit is not the best: {command} found an objective of {fit.objective:.4f}, lower "
        f"by {base.objective - fit.objective:.4g}, and saved it as '{name}'"
        + (". Use that fit." if fit.converged else ", though it has not converged.")
        for name, fit in better.items()
    ]
