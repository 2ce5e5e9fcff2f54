"""The yearly cycle: decide, fish, observe."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ispm.advice.operating_model.allocation import Fishery
from ispm.advice.operating_model.fishing_controls import Order
from ispm.advice.operating_model.model import World
from ispm.advice.operating_model.trajectories import Course
from ispm.advice.plan import schema
from ispm.advice.procedures.control_rules import within_limits
from ispm.advice.uncertainty.parameter_draws import Streams
from ispm.numerics.arrays import Floats

Decide: TypeAlias = Callable[[Course, Floats], Floats]
"""Proposes the next limits, given the course so far and the current ones; NaN if it cannot."""

EXACT = schema.Errors(observation=0.0)


@dataclass(frozen=True)
class Log:
    """What was decided and asked for, by replicate and year.

    Attributes:
        requested: Then by area.
        limits: Then by the rule's regions; None without a rule.
        fallbacks: In how many decisions each replicate's rule had nothing to go on.
    """

    fishery: Fishery
    requested: Floats
    limits: Floats | None
    fallbacks: Floats


def ruled(world: World) -> Order | None:
    return next((order for order in world.orders if order.kind == "rule"), None)


def current_limit(fishery: Fishery, order: Order) -> Floats:
    """The rule's own `current`, or else what its fleets last landed."""
    world, rule = fishery.world, fishery.world.scenario.rule
    if rule is None or rule.current is None:
        return fishery.last_catch(order)
    given = world.geography.each(
        rule.current, order.regions, f"{order.key}.current", is_amount=True
    )
    return np.tile(given, (fishery.course.size, 1))


def limit_in_force(course: Course) -> Floats:
    """By replicate and region, for a course that has a rule."""
    order = ruled(course.world)
    assert order is not None
    return current_limit(Fishery(course), order)


def manage(
    course: Course,
    years: int,
    decide: Decide | None,
    streams: Streams | None = None,
    errors: schema.Errors = EXACT,
    fixed: Floats | None = None,
) -> Log:
    """Run a course on. Without streams, no data are drawn.

    Args:
        fixed: Limits that hold in every year, in place of any decision.
    """
    world, fishery = course.world, Fishery(course)
    rule, order, zones = world.scenario.rule, ruled(world), world.geography.zones
    limit = None if order is None else current_limit(fishery, order)
    if limit is not None and fixed is not None:
        limit, decide = np.broadcast_to(fixed, limit.shape), None
    factors = None
    if streams is not None and (errors.implementation or errors.overrun):
        by_zone = streams.lognormal("implementation", errors.implementation, years, len(zones))
        factors = (1 + errors.overrun) * (1 + zones.spread(by_zone - 1))
    requested, limits, fallbacks = [], [], []
    for k in range(years):
        if rule and decide and limit is not None and k % rule.every == 0:
            proposed = decide(course, limit)
            fallbacks.append(np.isnan(proposed).any(axis=1))
            limit = np.where(
                np.isnan(proposed), rule.fallback * limit, within_limits(proposed, limit, rule)
            )
        season = fishery.fish(limit, None if factors is None else factors[:, k])
        course.accept(season.attempt)
        if streams is not None:
            course.observe(
                season.attempt,
                streams.seed[0],
                np.array(streams.replicates, np.uint32),
                errors.observation,
            )
        requested.append(season.requested)
        limits += [] if limit is None else [limit]
    failed = np.sum([np.zeros(course.size), *fallbacks], axis=0)
    return Log(
        fishery, np.stack(requested, axis=1), np.stack(limits, axis=1) if limits else None, failed
    )
