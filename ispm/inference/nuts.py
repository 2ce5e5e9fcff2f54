"""The No-U-Turn sampler, a segment at a time, for a density that is near the standard normal."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from blackjax.adaptation.step_size import DualAveragingAdaptationState, dual_averaging_adaptation
from blackjax.mcmc import hmc, nuts
from jax import Array

from ispm.numerics import trace_cache
from ispm.numerics.arrays import Values
from ispm.numerics.compilation import Program

SEGMENT = 50
MAX_TREE_DEPTH = 10


@trace_cache.result
class Chain(NamedTuple):
    """All that is carried from one segment to the next.

    Attributes:
        tuning: The state of the search for a step size, as a vector.
    """

    position: Values
    log_density: Values
    gradient: Values
    tuning: Values

    @staticmethod
    def at(position: Values, log_density: Values, gradient: Values) -> "Chain":
        """A chain that begins at a position, with its step size yet to be tuned."""
        first = dual_averaging_adaptation(0.8)[0](0.5 * len(position) ** -0.25)
        return Chain(position, log_density, gradient, jnp.array(first, float))


class Segment(NamedTuple):
    """Which iterations to run: `count` of them from `first`, of which `warmup` tune the step."""

    seed: Values
    chain: Values
    first: Values
    count: Values
    warmup: Values
    acceptance: Values


@Program
def advance(
    static: tuple[Callable[[Any, Any, Array], Array], Any],
    arguments: Any,
    point: tuple[Chain, Segment],
) -> tuple[Chain, dict[str, Array]]:
    """The chain after a segment, and its positions and statistics, padded to `SEGMENT` rows.

    Args:
        static: The log density, and what is static in it.
    """
    log_density, structure = static
    start, segment = point
    density = partial(log_density, structure, arguments)
    kernel = nuts.build_kernel()
    _, tune, tuned = dual_averaging_adaptation(segment.acceptance)
    key = jax.random.fold_in(jax.random.key(segment.seed), segment.chain)
    names = ("lp", "acceptance_rate", "diverging", "energy", "n_steps", "tree_depth", "step_size")

    def iterate(
        k: Array, carried: tuple[Chain, dict[str, Array]]
    ) -> tuple[Chain, dict[str, Array]]:
        chain, record = carried
        number = segment.first + k
        tuning = DualAveragingAdaptationState(*chain.tuning)
        is_warmup = number < segment.warmup
        step = jnp.where(is_warmup, jnp.exp(tuning.log_step_size), tuned(tuning))
        state, info = kernel(
            jax.random.fold_in(key, number),
            hmc.HMCState(*chain[:3]),
            density,
            step,
            jnp.ones_like(chain.position),
            MAX_TREE_DEPTH,
        )
        retuned = jnp.where(is_warmup, jnp.array(tune(tuning, info.acceptance_rate)), chain.tuning)
        row = {
            "position": state.position,
            "lp": state.logdensity,
            "acceptance_rate": info.acceptance_rate,
            "diverging": info.is_divergent,
            "energy": info.energy,
            "n_steps": info.num_integration_steps,
            "tree_depth": info.num_trajectory_expansions,
            "step_size": step,
        }
        moved = Chain(state.position, state.logdensity, state.logdensity_grad, retuned)
        return moved, {n: x.at[k].set(1.0 * row[n]) for n, x in record.items()}

    empty = {name: jnp.zeros(SEGMENT) for name in names}
    empty["position"] = jnp.zeros((SEGMENT, len(start.position)))
    result: tuple[Chain, dict[str, Array]] = jax.lax.fori_loop(
        0, segment.count, iterate, (start, empty)
    )
    return result
