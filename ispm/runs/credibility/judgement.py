"""The credibility check of a fit: which tests are made, and the order of their warnings."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial

from ispm.errors import Message, as_message
from ispm.inference.estimate import Estimate
from ispm.inference.problem import Problem
from ispm.numerics.arrays import Floats
from ispm.observations.objective import Evaluation
from ispm.runs.credibility import leaps, outputs, parameters, priors, residuals, step_changes
from ispm.runs.credibility.scored_data import scored_data
from ispm.runs.result import Fit
from ispm.spec.model import Model
from ispm.spec.roles import declared_status

UNTRUSTED = "untrusted"
"""The code of the warning that repeats a failure."""

_OTHERS = ""  # Where codes that are not listed stand: those of the inputs, which name a cause.
_GRAVEST_FIRST = (
    UNTRUSTED,
    _OTHERS,
    "abrupt_change",
    "step_change",
    "extreme_residual",
    "mean_residual",
    "empty_bins",
    "improper_posterior",
    "imprecise_output",
    "imprecise_parameter",
    "growth_bias",
    "extreme_sample",
    "prior_conflict",
    "penalty_conflict",
    "on_bound",
    "level_to_bound",
    "sdnr_high",
    "sdnr_low",
    "undefined_output",
)


def credibility_warnings(
    fit: Fit,
    model: Model,
    run: Evaluation,
    problem: Problem,
    fitted: Estimate | None,
    run_at: Callable[[Floats], Evaluation],
) -> Iterator[Message]:
    """All that a reviewer would query in a fit, or in a run at the starting values."""
    files = {data.name: data.keyed.sheet.name for data in model.data}
    yield from outputs.undefined_outputs(fit.series)
    yield from residuals.observed_in_empty_bins(fit.observations, files)
    if fitted is None:
        return
    yield from parameters.on_bounds(model, problem.on_bound(fitted.point.x))
    yield from parameters.level_to_bounds(model, fitted)
    yield from parameters.loose_without_hessian(model, problem, fitted)
    yield from residuals.mean_residuals(fit.observations, files)
    yield from priors.penalty_conflicts(model, run)
    pulled_by = partial(priors.strongest_pull, model, run_at, fitted.point.x)
    yield from warnings_from_tables(fit, pulled_by)
    headline = outputs.headline_cvs(fit.series, model.spec.roles.status)
    if len(headline):
        yield from parameters.improper_posterior(model, problem, fitted, headline["cv"].median())


def warnings_from_tables(fit: Fit, pulled_by: priors.PulledBy | None = None) -> Iterator[Message]:
    """The warnings that need only the tables of a fit, so that a saved one can be judged too."""
    if fit.summary["command"] == "evaluate" or fit.summary["objective"] is None:
        return
    data_sets = list(scored_data(fit))
    yield from leaps.followed_leaps(data_sets)
    yield from step_changes.step_changes(data_sets)
    yield from residuals.extreme_residuals(data_sets)
    yield from residuals.extreme_samples(data_sets)
    yield from residuals.sdnr_far_from_one(data_sets)
    yield from priors.prior_conflicts(fit.parameters, pulled_by)
    yield from outputs.imprecise_headline(fit)


def judged_afresh(fit: Fit) -> Fit:
    """A fit that was saved before there was a credibility check, with what its tables show."""
    summary = fit.summary
    failures = list(outputs.undetermined_headline(fit.series, declared_status(fit.document)))
    warnings = [*untrusted(failures), *summary["warnings"], *warnings_from_tables(fit)]
    verdict = {"converged": False, "failures": failures} if failures else {}
    return replace(fit, summary={**summary, **verdict, "warnings": gravest_first(warnings)})


def gravest_first(warnings: Iterable[str]) -> list[Message]:
    """Warnings in the order in which to read them, each once."""

    def rank(warning: Message) -> int:
        return _GRAVEST_FIRST.index(warning.code if warning.code in _GRAVEST_FIRST else _OTHERS)

    return sorted(map(as_message, dict.fromkeys(warnings)), key=rank)


def untrusted(failures: Iterable[str]) -> list[Message]:
    """Failures as warnings, for readers who look only at those."""
    return [
        Message(UNTRUSTED, f"Not to be trusted: {failure.removesuffix('.')}.")
        for failure in failures
    ]
