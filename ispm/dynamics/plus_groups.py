"""A sex's own last bin is its plus group: it holds all of that sex that would be beyond it."""

import numpy as np

from ispm.fields.axes import Axes
from ispm.fields.field import Field
from ispm.fields.graph import Applied, Constant, Node, Operation
from ispm.fields.operations import calculate


def _past_last(last_bins: tuple[int, ...], bins: int, axis: str) -> Field:
    """How many bins beyond its last each bin is, by sex."""
    return Field(np.arange(bins)[None] - np.array(last_bins)[:, None], ("sex", axis))


def _flags(condition: np.ndarray, like: Field) -> Field:
    return Field(1.0 * condition, like.axes)


def pool_into_last_bins(amounts: Field, last_bins: tuple[int, ...], axis: str = "length") -> Field:
    """The same amounts, with those beyond each sex's last bin added to it."""
    past = _past_last(last_bins, amounts.sizes[axis], axis)
    beyond = (amounts * _flags(past.values > 0, past)).sum([axis])
    return amounts * _flags(past.values <= 0, past) + beyond * _flags(past.values == 0, past)


def below_last_bin(axes: Axes) -> Field:
    """1 in the bins from which each sex can grow to a larger one, and 0 in the rest."""
    past = _past_last(axes.last_bins, axes.size("length"), "length")
    return _flags(past.values < 0, past)


def pooled(node: Node, axes: Axes, axis: str = "length") -> Node:
    """The node of `pool_into_last_bins`; the very same node if no sex has its own last bin."""
    if not (last_bins := axes.last_bins):
        return node
    shape = axes.shape(["sex", axis])
    operation = Operation(
        ("pool", axis, last_bins),
        lambda x: pool_into_last_bins(x.expand(shape), last_bins, axis),
        frozenset(shape),
        adds=shape,
    )
    return Applied(operation, node)


def pooled_matrix(matrix: Node, axes: Axes) -> Node:
    """A growth matrix that stops at each sex's last bin, whatever its rows beyond it hold."""
    if not axes.last_bins:
        return matrix
    rows = _past_last(axes.last_bins, axes.size("length"), "length")
    is_empty = Constant(_flags(rows.values > 0, rows))
    to_last = Constant(_flags(rows.values == 0, rows).rename(length="to_length"))
    return pooled(calculate("where", is_empty, to_last, matrix), axes, "to_length")
