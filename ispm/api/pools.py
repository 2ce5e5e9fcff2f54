"""Find the runs that a plan of advice pools, and refuse those that have not converged."""

from collections.abc import Mapping
from pathlib import Path

from ispm.advice.plan import schema
from ispm.advice.plan.plan import Plan
from ispm.api.plans import FoundStudy, study_of
from ispm.diagnostics.comparison import BASE
from ispm.errors import choices
from ispm.option_names import option
from ispm.runs.result import Fit
from ispm.runs.study import Study


def check_pool(plan: Plan[schema.Advice], runs: Mapping[str, Fit], sensitivity: FoundStudy) -> None:
    """Refuse a pool that names any run but the base and the sensitivity runs that converged."""
    for name in plan.settings.pool:
        if name == BASE or name in runs:
            continue
        key = f"pool.{name}"
        if sensitivity is None:
            raise plan.error(
                key,
                "no sensitivity runs of this fit were found.",
                "Run sensitivity on the fit first, and keep it in the fit's folder or give "
                f"{option('sensitivity')}.",
                code="missing",
            )
        if name in set(sensitivity[0].tables["runs"]["run"]):
            raise plan.error(
                key,
                "the run has no converged fit.",
                "Mend it, or leave it out of the pool.",
                code="unusable_run",
            )
        advice = choices(name, [BASE, *runs])
        raise plan.error(key, "it is not a sensitivity run.", advice, code="unknown_name")


def pooled_posteriors(
    plan: Plan[schema.Advice], runs: Mapping[str, Fit], sensitivity: FoundStudy, base: FoundStudy
) -> dict[str, tuple[Study, Path | None]]:
    """If a plan pools posteriors, those of its sensitivity runs, each from the run's own folder.

    Args:
        base: The posterior of the base fit.
    """
    folder = sensitivity[1] if sensitivity else None
    posteriors = {}
    for name in plan.settings.pool if plan.settings.uncertainty == "mcmc" else ():
        posterior = base
        if name != BASE:
            posterior = study_of(None, folder / name, runs[name], "mcmc") if folder else None
        if posterior is None or not posterior[0].converged:
            fault = "none" if posterior is None else "one that has not converged"
            raise plan.error(
                f"pool.{name}",
                f"with uncertainty = 'mcmc' each run needs a posterior, and this has {fault}.",
                "Run mcmc on the run's own folder until it converges, and keep the result there.",
                code="missing" if posterior is None else "unusable_run",
            )
        posteriors[name] = posterior
    return {name: x for name, x in posteriors.items() if name != BASE}
