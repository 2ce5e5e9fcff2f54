"""Look for slips in all that a simulation's plan gives, and that its rules read."""

from collections.abc import Iterator

import numpy as np

from ispm.advice.operating_model.trajectories import Trajectories
from ispm.advice.plan import schema
from ispm.advice.procedures.control_rules import RuleEvaluation, sources_of
from ispm.advice.procedures.evidence import AvailableData
from ispm.advice.procedures.feedback_loop import limit_in_force, rule_control
from ispm.advice.shapes import RegionCatches
from ispm.advice.simulation import plan_slips
from ispm.advice.simulation.indicator_slips import indicator_slips
from ispm.advice.simulation.recruitment_doubts import recruitment_doubts
from ispm.errors import InputError, Message


def slips_of(trajectories: Trajectories, asked: RegionCatches | None = None) -> list[Message]:
    """The warnings of one scenario, with causes before their effects.

    Args:
        trajectories: At the estimates, at the start of the projection.
        asked: What its rule asks for before any limit on change, if that has been worked out.
    """
    om = trajectories.om
    amounts = [
        *plan_slips.amount_slips(trajectories),
        *plan_slips.lost_discard_mortality(trajectories),
    ]
    settings = [*plan_slips.threshold_slips(trajectories), *plan_slips.setting_slips(om)]
    settings += recruitment_doubts(om)
    rule = om.scenario.rule
    control = rule_control(om)
    if rule is None or control is None:
        return [*amounts, *settings]
    current = limit_in_force(trajectories)
    full = None if isinstance(rule, schema.EggProduction) else asked
    indicators: list[Message] = []
    if not isinstance(rule, schema.EggProduction | schema.Function):
        reads_outputs = not set(sources_of(rule)) <= om.extended.designs.keys()
        estimates = trajectories.known_outputs() if reads_outputs else None
        available = AvailableData(trajectories, getattr(om.scenario, "lag", 1), estimates)
        evaluation = RuleEvaluation(control, available, current)
        try:
            asked = np.array(evaluation.by(rule, {})[0])
        except InputError:  # In an MSE, it may read an output that only the assessment has.
            return [*amounts, *settings]
        full = None if evaluation.full_harvest is None else evaluation.full_harvest[0]
        indicators = list(indicator_slips(evaluation, rule))

    def limits() -> Iterator[Message]:
        is_of_amounts = getattr(rule, "catch", None) or isinstance(rule, schema.TrafficLight)
        if asked is not None and not is_of_amounts:
            yield from plan_slips.high_limit(trajectories, control, asked)
        if full is not None:
            yield from plan_slips.low_limit(trajectories, control, full, current[0])

    return [*indicators, *amounts, *settings, *limits()]
