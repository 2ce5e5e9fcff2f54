"""The feedback loop of an MSE: each year, set a limit, fish, and collect data."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ispm.advice.operating_model.allocation import FleetAllocator
from ispm.advice.operating_model.fishing_controls import FishingControl
from ispm.advice.operating_model.model import OperatingModel
from ispm.advice.operating_model.trajectories import Trajectories
from ispm.advice.plan import schema
from ispm.advice.procedures.control_rules import within_limits
from ispm.advice.shapes import ByRegion, RegionCatches
from ispm.advice.uncertainty.parameter_draws import RandomStreams
from ispm.numerics.arrays import Floats

Decide: TypeAlias = Callable[[Trajectories, Floats], Floats]
"""Proposes the next limits, given the trajectories and the current limits; NaN if it cannot."""

EXACT = schema.Errors(observation=0.0)


@dataclass(frozen=True)
class ManagementLog:
    """The limits that were set and the catches that were requested, by replicate and year.

    Attributes:
        requested: Then by area.
        limits: Then by the rule's regions; None without a rule.
        fallbacks: In how many decisions each replicate's rule had nothing to go on.
        overridden_closures: In how many it called for a closure that a limit on change overrode.
    """

    allocator: FleetAllocator
    requested: Floats
    limits: Floats | None
    fallbacks: Floats
    overridden_closures: Floats


def rule_control(om: OperatingModel) -> FishingControl | None:
    """The fishing control that the scenario's rule sets, if it has a rule."""
    return next((control for control in om.controls if control.kind == "rule"), None)


def current_limit(allocator: FleetAllocator, control: FishingControl) -> ByRegion:
    """The rule's own `current`, or else what its fleets last landed."""
    om = allocator.om
    rule = allocator.om.scenario.rule
    if rule is None or rule.current is None:
        return allocator.last_catch(control)
    zone_limits = om.geography.each(
        rule.current, control.regions, f"{control.key}.current", is_amount=True
    )
    return np.tile(zone_limits, (allocator.trajectories.size, 1))


def limit_in_force(trajectories: Trajectories) -> ByRegion:
    """The current limit by replicate and region, in a scenario that has a rule."""
    control = rule_control(trajectories.om)
    assert control is not None
    return current_limit(FleetAllocator(trajectories), control)


def run_feedback_loop(
    trajectories: Trajectories,
    years: int,
    decide: Decide | None,
    streams: RandomStreams | None = None,
    errors: schema.Errors = EXACT,
    fixed: RegionCatches | None = None,
) -> ManagementLog:
    """Advance trajectories under management. Without streams, no data are drawn.

    Args:
        fixed: Limits that hold in every year, in place of any decision.
    """
    om = trajectories.om
    allocator = FleetAllocator(trajectories)
    rule = om.scenario.rule
    control = rule_control(om)
    zones = om.geography.zones
    limit = None if control is None else current_limit(allocator, control)
    if limit is not None and fixed is not None:
        limit = np.broadcast_to(fixed, limit.shape)
        decide = None
    factors = None
    if streams is not None and (errors.implementation or errors.overrun):
        by_zone = streams.lognormal("implementation", errors.implementation, years, len(zones))
        factors = (1 + errors.overrun) * (1 + zones.spread(by_zone - 1))
    replicates = np.array([] if streams is None else streams.replicates, np.uint32)
    requested = []
    limits = []
    fallbacks = np.zeros(trajectories.size)
    overridden_closures = np.zeros(trajectories.size)
    for k in range(years):
        if rule and decide and limit is not None and k % rule.every == 0:
            if streams is not None:
                trajectories.observe_start(streams.seed[0], replicates, errors.observation)
            proposed = decide(trajectories, limit)
            fallbacks += np.isnan(proposed).any(axis=1)
            limit = np.where(
                np.isnan(proposed), rule.fallback * limit, within_limits(proposed, limit, rule)
            )
            overridden_closures += ((proposed == 0) & (limit > 0)).any(axis=1)
        season = allocator.fish(limit, None if factors is None else factors[:, k])
        trajectories.accept(season.result)
        if streams is not None:
            trajectories.observe(season.result, streams.seed[0], replicates, errors.observation)
        requested.append(season.requested)
        if limit is not None:
            limits.append(limit)
    return ManagementLog(
        allocator,
        np.stack(requested, axis=1),
        np.stack(limits, axis=1) if limits else None,
        fallbacks,
        overridden_closures,
    )
