"""The risks of catch limits, alone and jointly, and whether the Hessian and MCMC agree on them."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ispm.advice.procedures.feedback_loop import rule_control
from ispm.advice.procedures.monte_carlo import Events, WeightedEvents
from ispm.advice.simulation.replicates import Replicates
from ispm.advice.simulation.wording import chance, probability
from ispm.errors import Message
from ispm.spec.population.outputs import ALL

_EVENTS = {
    "p_above_threshold": "ending above the threshold",
    "p_above_limit": "ending above the limit",
    "p_catch_taken": "taking the catch in every year",
    "p_joint": "both ending above the threshold and taking the catch",
}
_STANDARD_ERRORS = 2.0
_MATTERS = 0.05
_MATTERS_IF_DOUBLED = 0.02


def _events(outcome: Replicates) -> Events:
    """Each of `_EVENTS`, by zone and then for the whole stock.

    For the whole stock, the last two must happen in every one of the rule's regions at once. If it
    has only one, the zones have no catch of their own, and never take one.
    """
    om = outcome.om
    control = rule_control(om)
    assert control is not None
    above, above_limit = (outcome.performance_metrics[x] > 0 for x in list(_EVENTS)[:2])
    columns = om.geography.reported.positions(control.regions)
    is_taken = outcome.checks["is_limit_taken"] > 0
    happened = np.zeros((outcome.count, len(_EVENTS), above.shape[1]), bool)
    happened[:, 0], happened[:, 1] = above, above_limit
    for k, by_region in enumerate([is_taken, is_taken & above[:, columns]], start=2):
        happened[:, k, columns] = by_region
        happened[:, k, -1] = by_region.all(axis=1)
    return Events(happened, outcome.is_sound, outcome.positions)


def probability_table(outcome: Replicates) -> pd.DataFrame:
    """The probabilities of some replicates whose limits were solved for, by zone."""
    control = rule_control(outcome.om)
    assert control is not None
    areas = outcome.om.geography.reported.labels
    shares = _events(outcome).probability
    shares[2:, [x not in (*control.regions.labels, ALL) for x in areas]] = np.nan
    return pd.DataFrame({"area": list(map(str, areas)), **dict(zip(_EVENTS, shares, strict=True))})


def joint_finding(probabilities: pd.DataFrame, draws: int) -> str:
    """The whole stock's joint probability, in words."""
    joint = probabilities["p_joint"]
    subject = "Every zone at once is" if joint.count() > 1 else "The stock is"
    return (
        f"{subject} above its threshold, having supplied its catch in every year, "
        f"{chance(joint.iloc[-1], draws)}."
    )


def warn_risks_differ(hessian: Replicates, mcmc: Replicates) -> Iterator[Message]:
    """A warning, if a risk differs between the two by more than chance and by enough to matter."""
    if hessian.count != mcmc.count:  # Some replicates were lost, which is a failure already.
        return
    gap = WeightedEvents([_events(hessian), _events(mcmc)], [1.0, -1.0])
    shares = np.array([x.probability for x in gap.runs])
    size = np.abs(gap.probability)
    error = np.sqrt(gap.replicate_variance + gap.chain_variance)
    lesser_risk = 1 - shares.max(axis=0)
    matters = size >= lesser_risk.clip(_MATTERS_IF_DOUBLED, _MATTERS)
    if not (differs := matters & (size > _STANDARD_ERRORS * error)).any():
        return
    event, zone = np.unravel_index(np.argmax(size * differs), size.shape)
    label = hessian.om.geography.reported.labels[zone]
    by_hessian, by_mcmc = map(probability, shares[:, event, zone])
    is_used = getattr(mcmc.om.plan.settings, "uncertainty", None) == "mcmc"
    how = ", as this advice does" if is_used else ": give the plan uncertainty = 'mcmc'"
    yield Message(
        "hessian_and_mcmc_differ",
        f"Under the advised limits, the probability of {list(_EVENTS.values())[event]}"
        f"{'' if label == ALL else f' in {label}'} is {by_hessian} by the Hessian but {by_mcmc} by "
        f"MCMC. The Monte Carlo error of the difference is {error[event, zone]:.2g}.",
        f"The Hessian is only an approximation, so if the MCMC has converged, go by that{how}.",
    )
