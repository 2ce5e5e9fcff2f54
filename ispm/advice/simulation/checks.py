"""Say what is wrong with the replicates of some scenarios."""

from collections.abc import Callable, Iterator, Mapping
from operator import methodcaller

import numpy as np
import pandas as pd

from ispm.advice.operating_model.stock_status import status_warnings
from ispm.advice.plan import schema
from ispm.advice.procedures.control_rules import CLOSURE_OVERRIDDEN
from ispm.advice.procedures.refit_doubts import DOUBTS
from ispm.advice.simulation.replicates import Replicates
from ispm.errors import Message, listing
from ispm.runs.labels import totals
from ispm.runs.result import Fit

Outcomes = Mapping[str, Replicates]
"""The replicates of some scenarios, by name."""

_TOLERATED = 0.01


def disagreement(fit: Fit, history: pd.DataFrame, quantity: str) -> list[Message]:
    """A warning, if the draws are not centred near the estimate of the last year that they fit."""
    last = (
        totals(history.rename(columns={"mean": "estimate"})).query("quantity == @quantity").tail(1)
    )
    for row in last.merge(totals(fit.series), on=["quantity", "year"]).to_dict("records"):
        if abs(row["q50"] - row["estimate_y"]) > row["se"] > 0:
            problem = (
                f"The draws put {quantity} in {row['year']} at {row['q50']:.4g}, and the fit at "
                f"{row['estimate_y']:.4g}, with a standard error of {row['se']:.2g}."
            )
            fix = "Use more draws, or compare the Hessian with MCMC."
            return [Message("draws_off_centre", problem, fix)]
    return []


def faults(outcomes: Outcomes) -> tuple[list[Message], list[Message]]:
    """The warnings, gravest first, and the failures of some scenarios' replicates."""
    many_unsound = {n: x for n, x in outcomes.items() if x.unsound > _TOLERATED * x.count}
    many_failed = {n: x for n, x in outcomes.items() if 2 * x.failed_refits > x.total_decisions}
    failures = [*_unsound(many_unsound), *_failed_refits(many_failed)]
    warnings = [
        *_overridden_closures(outcomes),
        *_unsound({n: x for n, x in outcomes.items() if n not in many_unsound}),
        *_failed_refits({n: x for n, x in outcomes.items() if n not in many_failed}),
        *_doubtful_refits(outcomes),
        *_shortfalls(outcomes),
        *_fallbacks(outcomes),
        *_identical_draws(outcomes),
        *(message for outcome in outcomes.values() for message in _of_the_model(outcome)),
    ]
    return list(dict.fromkeys(warnings)), failures


def _in_draws(outcomes: Outcomes, count: Callable[[Replicates], float]) -> str:
    """How many of each scenario's draws have some fault; empty if none has."""
    return listing(
        f"{n:,.0f} of {x.count:,} {x.noun}s ({name})"
        for name, x in outcomes.items()
        if (n := count(x))
    )


def _in_decisions(outcomes: Outcomes, count: Callable[[Replicates], float], what: str) -> str:
    """The same, of the decisions of all draws."""
    return listing(
        f"{n:,.0f} of {x.total_decisions:,} {what} ({name})"
        for name, x in outcomes.items()
        if (n := count(x))
    )


def _unsound(outcomes: Outcomes) -> Iterator[Message]:
    if counts := _in_draws(outcomes, lambda x: x.unsound):
        yield Message(
            "unsound_draws",
            f"The numbers are not finite, or are negative, in {counts}. Those are left out of "
            "every probability and mean.",
            "If an input leaves its range there, bound its parameters.",
        )


def _failed_refits(outcomes: Outcomes) -> Iterator[Message]:
    if counts := _in_decisions(outcomes, lambda x: x.failed_refits, "refits failed"):
        reasons = (x for y in outcomes.values() for x in y.checks.get("refit_failure", ()) if x)
        yield Message(
            "failed_refits",
            f"{counts}, so the results are those of the rule's fallback as well as the rule. In "
            f"the first, {next(reasons)}.",
        )


def _doubtful_refits(outcomes: Outcomes) -> Iterator[Message]:
    for code, (fault, fix) in DOUBTS.items():
        if counts := _in_decisions(outcomes, methodcaller("tally", code), "refits"):
            examples = (x for y in outcomes.values() for x in y.checks.get(f"{code}_in", ()) if x)
            problem = f"In {counts}, {fault}; in the first, {next(examples)}. The rule used them."
            yield Message(code, problem, fix)


def _overridden_closures(outcomes: Outcomes) -> Iterator[Message]:
    by_eggs = {
        n: x for n, x in outcomes.items() if isinstance(x.om.scenario.rule, schema.EggProduction)
    }
    others = {n: x for n, x in outcomes.items() if n not in by_eggs}
    kinds = {"called for a closure": others, "failed even at the least catch allowed": by_eggs}
    for call, some in kinds.items():
        if counts := _in_decisions(some, lambda x: x.tally("overridden_closures"), "decisions"):
            yield Message(
                CLOSURE_OVERRIDDEN,
                f"The rule {call}, but max_decrease kept the fishery open, in {counts}.",
                "If a closure should come before the limit on change, remove max_decrease.",
            )


def _shortfalls(outcomes: Outcomes) -> Iterator[Message]:
    def short(outcome: Replicates) -> float:
        return float(outcome.performance_metrics["p_shortfall"][outcome.is_sound].any(axis=1).sum())

    if counts := _in_draws(outcomes, short):
        yield Message(
            "catch_shortfall",
            "The stock cannot supply the catch that is requested, or it is closed to it, in some "
            f"year of {counts}.",
            "See catch_taken.",
        )
    if counts := _in_draws(outcomes, lambda x: x.checks["fails_history"][x.is_sound].sum()):
        yield Message(
            "past_catch_shortfall",
            f"The stock is too small to supply a past catch in {counts}. Those are kept.",
        )


def _fallbacks(outcomes: Outcomes) -> Iterator[Message]:
    if counts := _in_decisions(
        outcomes, lambda x: x.tally("fallbacks") - x.failed_refits, "decisions"
    ):
        yield Message(
            "rule_fallback",
            f"The rule gave no catch in some zone, so its fallback was used, in {counts}.",
            "Gaps in the recent years' data recur; 'average' spans them.",
        )


def _identical_draws(outcomes: Outcomes) -> Iterator[Message]:
    def is_constant(outcome: Replicates) -> bool:
        metrics = (outcome.performance_metrics[x] for x in ("final_ratio", "mean_catch"))
        return all(np.allclose(x, x[0], rtol=1e-12, atol=0) for x in metrics)

    if names := [name for name, x in outcomes.items() if x.count > 1 and is_constant(x)]:
        yield Message(
            "identical_draws",
            f"Every draw has the same outcome ({'; '.join(names)}), so its probabilities are 0 or "
            "1 and do not measure risk.",
            "Draw the parameters or recruitment, or ask for one draw.",
        )


def _of_the_model(outcome: Replicates) -> Iterator[Message]:
    om = outcome.om
    yield from status_warnings(om)
    yield from om.partial_measures(om.scope)
    if om.dropped:
        yield Message(
            "outputs_not_projected",
            "These outputs are not projected, since they read what drove the fleets in the past, "
            f"or end before the projection does: {listing(om.dropped, 50)}.",
        )
