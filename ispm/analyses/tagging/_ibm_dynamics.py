"""The survival, growth, migration and recapture of each animal in the individual-based model.

Deaths and capture do not depend on length, so they are worked out once for each time and area.
Animals are followed one by one only through the moments at which they may migrate.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ispm.analyses.growth._increments import logistic_rate
from ispm.analyses.statistics.maximum_likelihood import NamedArrays
from ispm.analyses.tagging._ibm_data import IbmRecaptures, IbmReleases, Migrations
from ispm.dynamics.catch_equation import mean_survival
from ispm.numerics.arrays import Floats, Integers, Values

GROWTH = ("maximum", "minimum", "inflection", "scale")

_CHUNK = 500  # Animals whose whole history fits in the processor's cache.


class SharedRates(NamedTuple):
    """The mortality, growth and migration that all tagged animals share.

    Attributes:
        months: From the model's start to the start of each time, and to the end of the last.
        z: By time and area: deaths, captures and tag loss.
        sizes: Length, by whole month since release and by curve.
        peak: The greatest share that leaves each area, at `peak_length`, with sd `peak_sd`.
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
        """The cumulative hazard: Z added up from the model's start, by time and area."""
        return jnp.cumsum(jnp.pad(self.z, ((1, 0), (0, 0))), axis=0)

    def hazard_at(self, releases: IbmReleases) -> Array:
        """The cumulative hazard at each animal's time and place of release."""
        return (
            self.hazard[releases.time, releases.area]
            + releases.passed * self.z[releases.time, releases.area]
        )

    def length(self, releases: IbmReleases, month: Values) -> Array:
        """Each animal's expected length at this month, counted from the model's start."""
        months_since_release = jnp.maximum(month - releases.month, 0.0)
        whole = months_since_release.astype(int)
        cell = whole * self.sizes.shape[1] + releases.curve
        before, after = (self.sizes[k:].ravel()[cell] for k in (0, 1))
        expected: Array = before + (months_since_release - whole) * (after - before)
        return expected


def growth_trajectories(p: NamedArrays, groups: Integers, lengths: Floats, months: int) -> Array:
    """Length by whole month since release, for each pair of growth group and release length."""
    growth = {name: p[name][groups] for name in GROWTH}

    def month(size: Array, _: None) -> tuple[Array, Array]:
        return size + logistic_rate(growth, size), size

    return lax.scan(month, jnp.asarray(lengths), length=months + 2)[1]


def exposure(z: Values) -> Array:
    """The mean share that is alive during a step whose total mortality is `z`."""
    return mean_survival(z, jnp.exp(-z))


def fate_probabilities(
    shared: SharedRates, releases: IbmReleases, rate: Array, until: Values, at_the_end: Values = 0.0
) -> tuple[Array, Array]:
    """Each animal's probability of the fate that has this rate, and of being in each area.

    Args:
        rate: By time and area.
        until: The moment after which each animal's probabilities by area are wanted.
        at_the_end: 1 to count being alive and tagged when the model ends.
    """

    def earlier(later: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        step_rate, step_z = step
        probability = step_rate * exposure(step_z) + jnp.exp(-step_z) * later
        return probability, probability

    # The probability of the fate, from each time on, for an animal that stays in each area.
    last = jnp.full(rate.shape[1], at_the_end, float)
    fate_probability = jnp.vstack(
        [lax.scan(earlier, last, (rate, shared.z), reverse=True)[1], last]
    )
    step_left = 1 - releases.passed
    cell = (releases.time, releases.area)
    z = step_left * shared.z[cell]
    without_migration = (
        step_left * rate[cell] * exposure(z)
        + jnp.exp(-z) * fate_probability[releases.time + 1, releases.area]
    )
    if not len(shared.migrations.order):
        return shared.retention * without_migration, jnp.zeros((len(z), rate.shape[1]))
    gains, probabilities = _migrate(shared, releases, fate_probability, until)
    return shared.retention * (without_migration + gains), shared.retention * probabilities


def _migrate(
    shared: SharedRates, releases: IbmReleases, fate_probability: Array, until: Values
) -> tuple[Array, Array]:
    """What migration adds to each animal's fate probability, and its areas after `until`."""
    order, sources, flow = shared.migrations
    times = (order + 1) // 2
    areas = jnp.arange(shared.z.shape[1])[:, None]
    hazard = shared.hazard[times]
    entering = jnp.exp(
        shared.hazard_at(releases)
        - hazard[jnp.minimum(releases.moment, len(order) - 1), releases.area]
    )
    lengths = shared.length(
        IbmReleases._make(part[None] for part in releases), shared.months[times][:, None]
    )
    moments = (
        jnp.arange(len(order)),
        jnp.exp(-jnp.diff(hazard, axis=0, prepend=hazard[:1]))[:, :, None],
        sources,
        flow * shared.peak[sources][:, None] / 2,
        shared.peak_length[sources][:, :, None],
        -0.5 / shared.peak_sd[sources][:, :, None] ** 2,
        fate_probability[times],
    )

    def migrate_chunk(chunk: Values) -> tuple[Array, Array]:
        area, first, last, entering, lengths = chunk

        def move(state: Values, now: Values) -> tuple[Values, Array]:
            (moment, survival, sources, flow, peak_length, narrowness, fate_probability), length = (
                now
            )
            probabilities = state[0] * survival + (areas == area) * (first == moment) * entering
            moving = probabilities[sources] * jnp.exp(
                narrowness * (length[None] - peak_length) ** 2
            )
            probabilities = probabilities + flow @ moving
            at_last = jnp.where(last == moment, probabilities, state[1])
            return (probabilities, at_last), fate_probability @ flow @ moving

        nowhere = jnp.zeros((len(areas), lengths.shape[1]))
        (_, kept), gains = lax.scan(move, (nowhere, nowhere), (moments, lengths))
        return gains.sum(axis=0), kept.T

    n_animals = len(releases.area)
    chunk_size = min(_CHUNK, n_animals)

    def in_chunks(part: Array) -> Array:
        padded = jnp.pad(jnp.atleast_2d(part), ((0, 0), (0, -n_animals % chunk_size)))
        return padded.reshape(len(padded), -1, chunk_size).transpose(1, 0, 2)

    chunks = [
        in_chunks(jnp.asarray(part))
        for part in (releases.area, releases.moment, until, entering, lengths)
    ]
    gains, probabilities = lax.map(jax.checkpoint(migrate_chunk, prevent_cse=False), chunks)
    return gains.ravel()[:n_animals], probabilities.reshape(-1, len(areas))[:n_animals]


def reported_in(
    shared: SharedRates,
    releases: IbmReleases,
    recaptures: IbmRecaptures,
    reporting: Array,
    after_moving: Array,
) -> Array:
    """The probability of each recapture's step and fleet, by area and animal.

    Args:
        reporting: The rate of captures that are reported, by fleet, time and area.
        after_moving: From `fate_probabilities`, until the last moment before each recapture.
    """
    hazard = shared.hazard
    is_first = recaptures.time == releases.time
    hazard_since_release = jnp.where(
        is_first, 0.0, hazard[recaptures.time, releases.area] - shared.hazard_at(releases)
    )
    probabilities = (
        jnp.eye(hazard.shape[1])[releases.area]
        * (shared.retention * jnp.exp(-hazard_since_release))[:, None]
    )
    if len(shared.migrations.order):
        then = jnp.minimum((shared.migrations.order[recaptures.moment] + 1) // 2, recaptures.time)
        moved = after_moving * jnp.exp(hazard[then] - hazard[recaptures.time])
        probabilities = jnp.where(
            (recaptures.moment >= releases.moment)[:, None], moved, probabilities
        )
    step_left = (1 - releases.passed * is_first)[:, None]
    rate = reporting[recaptures.fleet, recaptures.time]
    return jnp.transpose(
        probabilities * step_left * rate * exposure(step_left * shared.z[recaptures.time])
    )
