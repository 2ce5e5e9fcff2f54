"""Trials of tag loss, in which each animal carries two tags, or a tag and a clipped pleopod."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ispm.analyses.framework import time_at_liberty
from ispm.analyses.framework.records import Records
from ispm.analyses.statistics.maximum_likelihood import MLEParameter, NamedArrays
from ispm.errors import InputError, listing
from ispm.numerics.arrays import Flags, Floats, Integers, Values

DOUBLE = ("n_both_tags", "n_one_tag")
CLIPPED = ("n_tag_and_pleopod", "n_pleopod_only", "n_tag_only")
COLUMNS = f"{time_at_liberty.LIBERTY}; {' and '.join(DOUBLE)}, or {listing(CLIPPED)} (if any)"

_MIN_PROBABILITY = 1e-12


class SheddingTrials(NamedTuple):
    """The outcomes of tag-loss trials, by table, kind of trial and time at liberty.

    Attributes:
        counts: Of animals with both marks, with the tag lost, and with the pleopod regrown.
    """

    table: Integers
    is_double: Flags
    months: Floats
    counts: Floats


def read_trials(tables: Sequence[Records]) -> SheddingTrials:
    """The trials in these tables, added up by kind and time at liberty."""
    keys = []
    counts = []
    for k, table in enumerate(tables):
        kinds = kinds_of_trial(table)
        months = 12 * time_at_liberty.years_at_liberty(table)
        for kind in kinds:
            keys.append(np.column_stack(np.broadcast_arrays(k, kind is DOUBLE, months)))
            needed = [mark_counts(table, column) for column in kind[:2]]
            regrown = kind is CLIPPED and CLIPPED[2] in table
            tag_only = mark_counts(table, CLIPPED[2]) if regrown else 0 * months
            counts.append(np.transpose([*needed, tag_only]))
    distinct, which = np.unique(np.concatenate(keys), axis=0, return_inverse=True)
    sums = np.column_stack([np.bincount(which, x) for x in np.concatenate(counts).T]).astype(float)
    has_animals = sums.any(axis=1)
    if sums.sum() < 3:
        raise InputError(
            f"{tables[0].name} has too few rows: tag loss needs 3 or more recaptures.",
            code="insufficient_data",
            place=tables[0].name,
        )
    source, is_double, times = distinct[has_animals].T
    return SheddingTrials(source.astype(np.int64), is_double > 0, times, sums[has_animals])


def kinds_of_trial(table: Records) -> list[tuple[str, ...]]:
    """The columns of counts of each kind of trial that the table has."""
    kinds: list[tuple[str, ...]] = [x for x in (DOUBLE, CLIPPED) if any(c in table for c in x)]
    if not kinds:
        raise InputError(
            f"{table.name} has no counts of marks.",
            f"Give it {COLUMNS}.",
            code="missing",
            place=table.name,
        )
    return kinds


def mark_counts(table: Records, column: str) -> Floats:
    """A column of counts, with 0 for a blank.

    A blank is none, so that one table can hold both kinds of trial.
    """
    counts = np.zeros(len(table))
    has_value = ~table.blank(column)
    counts[has_value] = table.where(has_value).whole(column)
    return counts


def loss_parameters(trials: SheddingTrials | None) -> dict[str, MLEParameter]:
    """The parameters of tag loss, and of the regrowth of pleopods if any was seen."""
    marks = ["", "pleopod_"] if trials and trials.counts[:, 2].any() else [""]
    return {
        mark + name: x
        for mark in marks
        for name, x in (
            ("initial_retention", MLEParameter(0.9, lower=1e-6, upper=1.0)),
            ("shedding_rate", MLEParameter(0.06, lower=0.0, upper=120.0)),
        )
    }


def retained(p: NamedArrays, months: Values, mark: str = "") -> Array:
    """The probability that a tag, or with the prefix 'pleopod_' a clip, lasts so many months."""
    initial = p.get(f"{mark}initial_retention", 1.0)
    rate = p.get(f"{mark}shedding_rate", 0.0)
    return initial * jnp.exp(-rate * months / 12)


def outcome_probabilities(p: NamedArrays, trials: SheddingTrials) -> Array:
    """The probability of each column of `counts`, given that the animal was recognised."""
    tag = retained(p, trials.months)
    clip = retained(p, trials.months, "pleopod_")
    double = jnp.stack([tag, 2 * (1 - tag), 0 * tag], axis=1)  # Each over one factor of `tag`.
    clipped = jnp.stack([tag * clip, (1 - tag) * clip, tag * (1 - clip)], axis=1)
    by_outcome = jnp.where(trials.is_double[:, None], double, clipped)
    return by_outcome / by_outcome.sum(axis=1, keepdims=True) + _MIN_PROBABILITY
