"""Say what is wrong with the replicates of some scenarios."""

from collections.abc import Iterator, Mapping

import pandas as pd

from ispm.advice.operating_model.stock_status import status_warnings
from ispm.advice.simulation.replicates import Replicates
from ispm.runs.labels import totals
from ispm.runs.result import Fit

_TOLERATED = 0.01


def disagreement(fit: Fit, history: pd.DataFrame, quantity: str) -> list[str]:
    """A warning, if the draws are not centred near the estimate of the last year that they fit."""
    last = (
        totals(history.rename(columns={"mean": "estimate"})).query("quantity == @quantity").tail(1)
    )
    for row in last.merge(totals(fit.series), on=["quantity", "year"]).to_dict("records"):
        if abs(row["q50"] - row["estimate_y"]) > row["se"] > 0:
            return [
                f"The draws put {quantity} in {row['year']} at {row['q50']:.4g}, and the fit at "
                f"{row['estimate_y']:.4g}, with a standard error of {row['se']:.2g}. Use more "
                "draws, or compare the Hessian with MCMC."
            ]
    return []


def faults(outcomes: Mapping[str, Replicates]) -> tuple[list[str], list[str]]:
    """The warnings and the failures of some scenarios' replicates."""
    warnings: list[str] = []
    failures: list[str] = []
    for name, outcome in outcomes.items():
        count = len(outcome.checks["is_sound"])
        if lost := int((outcome.checks["is_sound"] == 0).sum()):
            messages = failures if lost > _TOLERATED * count else warnings
            messages.append(
                f"{name}: in {lost} of {count} draws the numbers are not finite, or are negative, "
                "and those are left out. An input leaves its range there; bound its parameters."
            )
        if failed := outcome.failed_refits:
            total = count * outcome.decisions
            reason = max(outcome.checks["refit_failure"], key=bool)
            messages = failures if 2 * failed > total else warnings
            messages.append(
                f"{name}: {failed} of {total} refits failed, so the results are those of the "
                f"rule's fallback as well as the rule. In the first, {reason}."
            )
        warnings.extend(_cautions(name, outcome, count))
    return list(dict.fromkeys(warnings)), failures


def _cautions(name: str, outcome: Replicates, count: int) -> Iterator[str]:
    if small := int(outcome.checks["fails_history"].sum()):
        yield (
            f"In {small} of {count} draws the stock is too small to supply a past catch. They are "
            "kept, and make the risks larger."
        )
    if short := int(outcome.performance_metrics["p_shortfall"].any(axis=1).sum()):
        yield (
            f"{name}: in {short} of {count} draws the stock cannot supply the catch that is "
            "requested, in some year. See catch_taken."
        )
    if blind := int(outcome.checks["fallbacks"].sum()) - outcome.failed_refits:
        yield (
            f"{name}: {blind} of {count * outcome.decisions} decisions used the rule's fallback in "
            "some zone, for want of data. Gaps in the recent years recur; 'average' spans them."
        )
    yield from status_warnings(outcome.om)
    yield from outcome.om.partial_measures(outcome.om.scope)
    if outcome.om.dropped:
        yield (
            "These outputs are not projected, since they read what drove the fleets in the past: "
            f"{', '.join(outcome.om.dropped)}."
        )
