"""Solve the egg-production rule on as many draws as its Monte Carlo error calls for."""

from collections.abc import Iterator, Mapping

import numpy as np

from ispm.advice.plan import schema
from ispm.advice.procedures.egg_production_rule import CatchLimits, EggRule
from ispm.advice.shapes import RegionCatches
from ispm.advice.simulation.runner import Runner
from ispm.errors import Message, counted, listing
from ispm.inference.optimise import Progress
from ispm.numerics.arrays import Flags, ratio
from ispm.spec.population.outputs import ALL

_MAX_DRAWS = 20_000
_MAX_BYTES = 3e9
_MARGIN = 1.2  # On the draws that are needed, since the error is itself an estimate.
_NEGLIGIBLE = 0.5  # Of the target. An error so small adds little to that of a posterior's chains.
_ROUND = 100


def solve_egg_rule(
    pool: Mapping[Runner, float],
    name: str,
    current: RegionCatches,
    progress: Progress,
    count: int | None = None,
) -> CatchLimits:
    """The limits that a scenario's egg-production rule sets, on the pooled draws of some runs.

    It begins with the plan's `draws`. If the plan allows, it then adds draws and solves again until
    the Monte Carlo error of each limit is under the rule's target.

    Args:
        pool: Each run's weight. They sum to 1.
        count: How many draws to end with, whatever the error.
    """
    runners, weights = list(pool), list(pool.values())
    runs = [x.egg_draws(name, x.setup.count) for x in runners]
    rule = runs[0].rule
    most = _most_draws(runners[0], name, sum(x.bytes_per_draw for x in runs))
    limits = EggRule(runs, weights, current).solve()
    while (wanted := count or min(_draws_needed(limits, rule), most)) > limits.draws:
        progress(f"solving again with {wanted:,} draws")
        runs = [x.egg_draws(name, wanted, y) for x, y in zip(runners, runs, strict=True)]
        limits = EggRule(runs, weights, current).solve(limits)
    return limits


def _most_draws(runner: Runner, name: str, bytes_per_draw: float) -> int:
    """The rule's `max_draws`; or else the plan's `draws`, if it states them; or else a default."""
    scenario, key = runner.setup.scenarios[name]
    assert isinstance(scenario.rule, schema.EggProduction)
    first = runner.setup.count
    is_stated = "draws" in runner.settings.model_fields_set
    if (most := scenario.rule.max_draws) is None:
        affordable = int(_MAX_BYTES / bytes_per_draw) // _ROUND * _ROUND
        return first if is_stated else min(_MAX_DRAWS, affordable)
    if most < first:
        raise runner.plan.error(
            f"{key}rule.max_draws",
            f"it is fewer than the {first:,} draws that the rule begins with.",
            "Raise it, or lower 'draws'.",
            code="conflict",
        )
    return most


def _misses_target(limits: CatchLimits, rule: schema.EggProduction) -> Flags:
    """Where a limit's error is over the target, or is not known."""
    return ~(limits.noise <= rule.monte_carlo_error * limits.catch)


def _is_limited_by_chains(limits: CatchLimits, rule: schema.EggProduction) -> Flags:
    """Where the error is so largely that of a posterior that more replicates would not help."""
    return limits.replicate_noise <= _NEGLIGIBLE * rule.monte_carlo_error * limits.catch


def _draws_needed(limits: CatchLimits, rule: schema.EggProduction) -> int:
    """How many draws should meet the target. An error falls with their square root."""
    is_wanted = _misses_target(limits, rule) & ~_is_limited_by_chains(limits, rule)
    if not is_wanted.any():
        return limits.draws
    reducible = np.minimum(limits.noise, limits.replicate_noise / _NEGLIGIBLE)
    excess = ratio(reducible, rule.monte_carlo_error * limits.catch, np.nan)
    factor = _MARGIN * np.nan_to_num(excess[is_wanted], nan=2.0).max() ** 2
    return int(np.ceil(factor * limits.draws / _ROUND)) * _ROUND


def warn_monte_carlo_error(
    limits: CatchLimits, rule: schema.Rule, place: str = ""
) -> Iterator[Message]:
    """A warning of the limits whose Monte Carlo error is over the rule's target."""
    if (
        not isinstance(rule, schema.EggProduction)
        or not (missed := _misses_target(limits, rule)).any()
    ):
        return
    errors = [
        (f"about {x:.1%}" if np.isfinite(x) else "unknown") + ("" if y == ALL else f" in {y}")
        for x, y, is_missed in zip(
            ratio(limits.noise, limits.catch, np.nan), limits.regions.labels, missed, strict=True
        )
        if is_missed
    ]
    needed = _draws_needed(limits, rule)
    if needed == limits.draws:
        fix = "The posterior has too few effective draws, so run the MCMC for longer."
    elif np.isnan(limits.noise).any():
        fix = "The limit may change much with the seed. Give the rule a larger max_draws."
    else:
        fix = f"It needs about {needed:,}: give the rule a max_draws of at least that."
    yield Message(
        "monte_carlo_error",
        f"With {counted(limits.draws, 'draw')}, the Monte Carlo error of the limit is "
        f"{listing(errors)}, and the target is {100 * rule.monte_carlo_error:g}%.",
        fix,
        place=place,
    )
