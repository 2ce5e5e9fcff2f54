"""What becomes of each tagged animal in the individual-based model.

Deaths and capture do not depend on length, so they are worked out once for each time and area.
Animals are followed one by one only through the moments at which they may migrate.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ispm.analyses.growth._increments import logistic_rate
from ispm.analyses.statistics.maximum_likelihood import Named
from ispm.analyses.tagging._ibm_data import Animals, Migrations, Returns
from ispm.dynamics.catch_equation import mean_survival
from ispm.numerics.arrays import Floats, Integers, Values

GROWTH = ("maximum", "minimum", "inflection", "scale")

_CHUNK = 500  # Animals whose whole history fits in the processor's cache.


class World(NamedTuple):
    """What all animals share.

    Attributes:
        months: From the model's start to the start of each time, and to the end of the last.
        z: By time and area: deaths, captures and tag loss.
        sizes: Length, by whole month since release and by curve.
        peak: The greatest share that leaves each area, at `peak_length`, with spread `peak_sd`.
    """

    months: Array
    z: Array
    retention: Values
    sizes: Array
    migrations: Migrations
    peak: Array
    peak_length: Array
    peak_sd: Array

    @property
    def hazard(self) -> Array:
        """Z added up from the model's start."""
        return jnp.cumsum(jnp.pad(self.z, ((1, 0), (0, 0))), axis=0)

    def hazard_at(self, x: Animals) -> Array:
        return self.hazard[x.time, x.area] + x.passed * self.z[x.time, x.area]

    def length(self, x: Animals, month: Values) -> Array:
        since = jnp.maximum(month - x.month, 0.0)
        whole = since.astype(int)
        cell = whole * self.sizes.shape[1] + x.curve
        before, after = (self.sizes[k:].ravel()[cell] for k in (0, 1))
        grown: Array = before + (since - whole) * (after - before)
        return grown


def trajectories(p: Named, groups: Integers, lengths: Floats, months: int) -> Array:
    own = {name: p[name][groups] for name in GROWTH}

    def month(size: Array, _: None) -> tuple[Array, Array]:
        return size + logistic_rate(own, size), size

    return lax.scan(month, jnp.asarray(lengths), length=months + 2)[1]


def exposure(z: Values) -> Array:
    return mean_survival(z, jnp.exp(-z))


def follow(
    world: World, x: Animals, rate: Array, until: Values, at_the_end: Values = 0.0
) -> tuple[Array, Array]:
    """Each animal's chance of the fate that has this rate, and its chance of being in each area.

    Args:
        rate: By time and area.
        until: The moment after which each animal's chances by area are wanted.
        at_the_end: 1 to count being alive and tagged when the model ends.
    """

    def earlier(later: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        worth = now[0] * exposure(now[1]) + jnp.exp(-now[1]) * later
        return worth, worth

    # The chance of the fate, from each time on, for an animal that stays in each area.
    last = jnp.full(rate.shape[1], at_the_end, float)
    worth = jnp.vstack([lax.scan(earlier, last, (rate, world.z), reverse=True)[1], last])
    left, cell = 1 - x.passed, (x.time, x.area)
    z = left * world.z[cell]
    at_home = left * rate[cell] * exposure(z) + jnp.exp(-z) * worth[x.time + 1, x.area]
    if not len(world.migrations.order):
        return world.retention * at_home, jnp.zeros((len(z), rate.shape[1]))
    gains, chances = _migrate(world, x, worth, until)
    return world.retention * (at_home + gains), world.retention * chances


def _migrate(world: World, x: Animals, worth: Array, until: Values) -> tuple[Array, Array]:
    """What migration adds to each animal's `worth`, and its chances by area after `until`."""
    order, sources, flow = world.migrations
    times, areas = (order + 1) // 2, jnp.arange(world.z.shape[1])[:, None]
    hazard = world.hazard[times]
    entering = jnp.exp(world.hazard_at(x) - hazard[jnp.minimum(x.moment, len(order) - 1), x.area])
    lengths = world.length(Animals._make(part[None] for part in x), world.months[times][:, None])
    moments = (
        jnp.arange(len(order)),
        jnp.exp(-jnp.diff(hazard, axis=0, prepend=hazard[:1]))[:, :, None],
        sources,
        flow * world.peak[sources][:, None] / 2,
        world.peak_length[sources][:, :, None],
        -0.5 / world.peak_sd[sources][:, :, None] ** 2,
        worth[times],
    )

    def some_animals(own: Values) -> tuple[Array, Array]:
        area, first, last, entering, lengths = own

        def move(state: Values, now: Values) -> tuple[Values, Array]:
            (moment, survival, sources, flow, middle, narrowness, worth), length = now
            chances = state[0] * survival + (areas == area) * (first == moment) * entering
            moving = chances[sources] * jnp.exp(narrowness * (length[None] - middle) ** 2)
            chances = chances + flow @ moving
            return (chances, jnp.where(last == moment, chances, state[1])), worth @ flow @ moving

        nowhere = jnp.zeros((len(areas), lengths.shape[1]))
        (_, kept), gains = lax.scan(move, (nowhere, nowhere), (moments, lengths))
        return gains.sum(axis=0), kept.T

    count = len(x.area)
    size = min(_CHUNK, count)

    def in_chunks(part: Array) -> Array:
        padded = jnp.pad(jnp.atleast_2d(part), ((0, 0), (0, -count % size)))
        return padded.reshape(len(padded), -1, size).transpose(1, 0, 2)

    each = [in_chunks(jnp.asarray(part)) for part in (x.area, x.moment, until, entering, lengths)]
    gains, chances = lax.map(jax.checkpoint(some_animals, prevent_cse=False), each)
    return gains.ravel()[:count], chances.reshape(-1, len(areas))[:count]


def reported_in(
    world: World, x: Animals, returns: Returns, reporting: Array, after_moving: Array
) -> Array:
    """By area and animal: the chance of being reported in the step, and by the fleet, that it was.

    Args:
        reporting: The rate of captures that are reported, by fleet, time and area.
        after_moving: From `follow`, until the last moment before each recapture.
    """
    hazard, is_first = world.hazard, returns.time == x.time
    spent = jnp.where(is_first, 0.0, hazard[returns.time, x.area] - world.hazard_at(x))
    chances = jnp.eye(hazard.shape[1])[x.area] * (world.retention * jnp.exp(-spent))[:, None]
    if len(world.migrations.order):
        then = jnp.minimum((world.migrations.order[returns.moment] + 1) // 2, returns.time)
        moved = after_moving * jnp.exp(hazard[then] - hazard[returns.time])
        chances = jnp.where((returns.moment >= x.moment)[:, None], moved, chances)
    left = (1 - x.passed * is_first)[:, None]
    rate = reporting[returns.fleet, returns.time]
    return jnp.transpose(chances * left * rate * exposure(left * world.z[returns.time]))
