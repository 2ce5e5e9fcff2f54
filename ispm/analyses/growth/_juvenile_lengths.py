"""The lengths of juveniles, as cohorts that settle each month, grow, die and enter pots."""

from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from pydantic import Field

from ispm.analyses.framework.length_bins import midpoints
from ispm.analyses.framework.records import Records
from ispm.analyses.framework.seasons import months_of
from ispm.analyses.growth._increments import CurveSettings
from ispm.analyses.statistics.maximum_likelihood import NamedArrays
from ispm.dynamics.growth import growth_matrix
from ispm.errors import InputError, listing
from ispm.fields.axes import Label
from ispm.numerics.arrays import Flags, Floats, Values

_BINS_BELOW = 3
_BINS_ABOVE = 6
_MIN_SHARE = 1e-7


class JuvenileSettings(CurveSettings):
    """The settings of a growth curve that is also fitted to juveniles' lengths."""

    settlement_length: float = Field(8.7, ge=4, description="Length at settlement, in mm.")
    juveniles_below: int = Field(70, le=300, description="Larger animals are left out.")
    selectivity_l50: float = Field(75.0, description="The length at which pots select a half.")
    age_months: Annotated[
        list[Annotated[int, Field(ge=1, le=240)]], Field(min_length=2, max_length=2)
    ] = Field([1, 60], description="The youngest and oldest juveniles, in months since settlement.")


class JuvenileLengths(NamedTuple):
    """Counts by group, month and 1 mm bin, and the share that settles by group and month."""

    lengths: Floats
    counts: Floats
    settling: Floats


def selectivity(length: Values, l50: float, theta: Values) -> Array:
    """The logistic selectivity of pots, which rises with length if `theta` is negative."""
    return jax.nn.sigmoid((l50 - length) / theta)


def survival(mortality: Values, months: Values) -> Array:
    """The share that survives so many months of a yearly mortality rate."""
    return jnp.exp(-mortality * months / 12)


def _edges(settings: JuvenileSettings) -> Floats:
    """The edges of 1 mm bins, with a margin below settlement and above the largest juvenile."""
    first = int(settings.settlement_length) - _BINS_BELOW
    return np.arange(first, settings.juveniles_below + _BINS_ABOVE + 1, dtype=float)


def read_juveniles(
    settings: JuvenileSettings,
    juveniles: Records,
    settlement: Records | None,
    groups: Sequence[Mapping[str, Label]],
) -> JuvenileLengths:
    """The juveniles' length compositions and the settlement by month, for each group of tags."""
    if settlement is None:
        raise InputError(
            "Juveniles need a third table, of the share that settles in each month.", code="missing"
        )
    if settings.age_months[0] > settings.age_months[1]:
        raise InputError("give the youngest first.", place="age_months")
    edges = _edges(settings)
    top = settings.juveniles_below
    juveniles = juveniles.without(
        juveniles.positive("length") >= top, f"they are {top} mm or longer"
    )
    juveniles.need(1, "a length composition")
    size = juveniles.numbers("length")
    month = months_of(juveniles) - 1
    juveniles.refuse(
        size < edges[0], "length", "it is well below settlement_length.", "Correct it."
    )
    lengths = midpoints(edges)[:-_BINS_ABOVE]
    number = juveniles.counts()
    counts = np.zeros((len(groups), 12, len(lengths)))
    settling = np.zeros((len(groups), 12))
    used = np.zeros(len(settlement), bool)
    known = np.zeros(len(juveniles), bool)
    for k, labels in enumerate(groups):
        in_group = _has_labels(juveniles, labels)
        np.add.at(
            counts[k], (month[in_group], (size[in_group] - edges[0]).astype(int)), number[in_group]
        )
        in_area = _has_labels(
            settlement, {key: x for key, x in labels.items() if key in settlement}
        )
        shares = settlement.not_negative("share")[in_area]
        settling[k] = np.bincount(months_of(settlement)[in_area] - 1, shares, 12)
        if in_group.any() and not settling[k].any():
            raise InputError(
                f"{settlement.name} has no settlement for {listing(labels.values())}.",
                code="missing",
                place=settlement.name,
            )
        known = known | in_group
        used = used | in_area
    juveniles.without(~known, "no tag is of their sex and area")
    settlement.without(~used, "no tag is from their area")
    return JuvenileLengths(lengths, counts, np.where(settling.any(1, keepdims=True), settling, 1.0))


def _has_labels(table: Records, labels: Mapping[str, Label]) -> Flags:
    """Whether each row has all of these labels."""
    chosen = np.ones(len(table), bool)
    for column, label in labels.items():
        chosen &= table.labels(column) == label
    return chosen


def expected_shares(
    settings: JuvenileSettings,
    p: NamedArrays,
    monthly: Callable[[Floats], Array],
    juveniles: JuvenileLengths,
) -> Array:
    """The expected length compositions, by group, month and bin.

    A cohort is a month old at the end of the month in which it settles.
    """
    edges = _edges(settings)
    youngest, oldest = settings.age_months
    mid = midpoints(edges)
    matrices = jnp.asarray(growth_matrix(edges, monthly(mid), p["monthly_sd"], shrink=True))
    # Shared between two bins, so that the cohort's mean is the length at settlement.
    settlers = np.maximum(1 - np.abs(mid - settings.settlement_length), 0)

    def month(cohort: Array, _: None) -> tuple[Array, Array]:
        grown = jnp.sum(cohort[:, :, None] * matrices, axis=1)
        return grown, grown

    at_age = jax.lax.scan(month, jnp.tile(settlers, (len(matrices), 1)), length=oldest)[1]
    ages = np.arange(1, oldest + 1)
    alive = survival(p["M"], ages) * (ages >= youngest)
    settled = juveniles.settling[:, (np.arange(12)[:, None] - ages + 1) % 12]
    numbers = jnp.einsum("gma,a,agl->gml", settled, alive, at_age[:, :, :-_BINS_ABOVE])
    caught = (
        numbers * selectivity(juveniles.lengths, settings.selectivity_l50, p["theta"])[None, None]
    )
    return caught / caught.sum(axis=2, keepdims=True) + _MIN_SHARE
