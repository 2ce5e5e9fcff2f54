"""What integrating over a penalised fit's recruitment would do to its limits and risks.

Each scenario is run without noise, once from the fit's estimates and once from the integrated ones.
"""

from collections.abc import Iterator, Mapping
from typing import TypeAlias

import numpy as np
from scipy.special import ndtr

from ispm.advice.operating_model.stock_status import StockStatus
from ispm.advice.operating_model.trajectories import Trajectories
from ispm.advice.plan import schema
from ispm.advice.procedures.control_rules import RuleEvaluation, within_limits
from ispm.advice.procedures.evidence import AvailableData
from ispm.advice.procedures.feedback_loop import limit_in_force, rule_control, run_feedback_loop
from ispm.advice.simulation.replicates import Replicates
from ispm.advice.simulation.runner import Runner
from ispm.advice.uncertainty.penalised_fit import Effect, PenalisedFit
from ispm.errors import Message
from ispm.numerics.arrays import Floats, ratio
from ispm.runs.parallel.jobs import Worker
from ispm.spec.population.outputs import ALL

_YEARS = 5  # For which the present limit is held, in place of a rule that reacts to the stock.
_CUT = 0.1  # Of a limit, for the slope of the stock's status.
_QUARTILE_SPAN = 1.349  # In standard deviations.

Pair: TypeAlias = list[Trajectories]
"""A stock by the fit's estimates, and by the integrated ones."""


def warn_penalised_fit(
    runner: Runner,
    outcomes: Mapping[str, Replicates],
    limits: Mapping[str, Floats],
    worker: Worker,
    place: str = "",
) -> list[Message]:
    """A warning, if the fit is penalised and that matters to any of some scenarios.

    Args:
        limits: Those that have been solved for, by scenario.
    """
    conditioned = runner.conditioned
    if conditioned.inputs.source == "mcmc":  # Its draws integrate over everything.
        return []
    if (penalised := PenalisedFit.of(conditioned.inputs.fit, conditioned.model, worker)) is None:
        return []
    effects: list[Effect] = []
    if penalised.integrated is not None:
        moved = conditioned.lengthened(penalised.integrated[None])
        pasts: dict[str, Pair] = {}
        for name, outcome in outcomes.items():
            om = runner.operating_models[name]
            pair = [runner.start_at(name, x) for x in (conditioned.centre, moved)]
            if om.history_key not in pasts:
                pasts[om.history_key] = [x.run_history(runner.start).fork() for x in pair]
            pair = [x.after(past) for x, past in zip(pair, pasts[om.history_key], strict=True)]
            under = f" under '{name}'" if len(outcomes) > 1 else ""
            effects += _on_status(pair, outcome, limits.get(name), runner.setup.years, under)
            if runner.setup.om_settings is None:  # In a closed loop, no rule reads the truth.
                effects += _on_limit(pair, limits.get(name), under)
    return list(penalised.warnings(effects, place))


def _final_status(start: Trajectories, limit: Floats | None, years: int) -> Floats:
    """By region, the stock after some years, over its threshold or else over its size before."""
    status = StockStatus(start.om)
    trajectories = start.fork()
    run_feedback_loop(trajectories, years, None, fixed=limit)
    values = status.indicator(trajectories)[0]
    base = status.threshold(trajectories)[0] if status.has_threshold else values[start.year - 1]
    return ratio(values[-1], base, np.nan)


def _on_status(
    pair: Pair, outcome: Replicates, limit: Floats | None, years: int, under: str
) -> Iterator[Effect]:
    """The effect on the risk to the stock where that can be told, and otherwise on its status."""
    om = pair[0].om
    status = StockStatus(om)
    is_reacting = om.scenario.rule is not None and limit is None
    years = min(years, _YEARS) if is_reacting else years
    before, after = (_final_status(x, limit, years) for x in pair)
    factors = ratio(after, before, np.nan)
    if is_probability := status.has_threshold and not is_reacting:
        changes = _changes_in_probability(outcome, factors)
        figure = "the probability of ending above the threshold"
    else:
        changes = factors - 1
        base = "its threshold" if status.has_threshold else "its present size"
        figure = f"the ratio of the stock of {om.year(pair[0].year + years - 1)} to {base}"
        under += ", at the present limit," if is_reacting else ""
    for label, change in zip(status.regions.labels, changes, strict=True):
        yield Effect(f"{figure}{_within(label)}{under}", float(change), is_probability)


def _on_limit(pair: Pair, limit: Floats | None, under: str) -> Iterator[Effect]:
    """The effect on the first limit that a rule sets from the estimates."""
    om = pair[0].om
    rule, control = om.scenario.rule, rule_control(om)
    if rule is None or control is None or isinstance(rule, schema.Function):
        return
    current = limit_in_force(pair[0])
    if isinstance(rule, schema.EggProduction):
        assert limit is not None
        # The limit that leaves the integrated stock the margin that the rule left the fit's.
        columns = om.geography.reported.positions(control.regions)
        wanted, found, at_less = (
            _final_status(x, share * limit, rule.years)[columns]
            for x, share in ((pair[0], 1), (pair[1], 1), (pair[1], 1 - _CUT))
        )
        asked = limit * np.maximum(1 - _CUT * ratio(wanted - found, at_less - found, np.nan), 0)
        ends = [within_limits(np.full_like(limit, x), current[0], rule) for x in (0.0, np.inf)]
        is_capped = np.isclose(ends, limit).any(axis=0)  # Its margin is then not the rule's.
        old, new = limit, np.where(is_capped, limit, within_limits(asked, current[0], rule))
    else:
        evaluations = (
            RuleEvaluation(control, AvailableData(x, 1, x.known_outputs()), current) for x in pair
        )
        old, new = (within_limits(x.by(rule, {}), current, rule)[0] for x in evaluations)
    for label, change in zip(control.regions.labels, ratio(new, old, np.nan) - 1, strict=True):
        yield Effect(f"the catch limit{_within(label)}{under}", float(change))


def _changes_in_probability(outcome: Replicates, factors: Floats) -> Floats:
    """Those of ending above the threshold, if each region's final status were multiplied.

    The status is taken as lognormal, so that a few draws which cross it are not taken for a change.
    """
    if not outcome.sound:
        return np.full_like(factors, np.nan)
    statuses = outcome.performance_metrics["final_status"][outcome.is_sound]
    with np.errstate(all="ignore"):
        low, median, high = np.log(np.quantile(statuses, [0.25, 0.5, 0.75], axis=0))
        sd = (high - low) / _QUARTILE_SPAN
        return np.asarray(ndtr((median + np.log(factors)) / sd) - ndtr(median / sd))


def _within(label: object) -> str:
    return "" if label == ALL else f" in {label}"
