"""Follow the stock through its years, keeping only what is asked for."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
from jax import lax

from ispm.dynamics.catch_equation import SOLVED
from ispm.dynamics.year import Schedule, Year, needs, remembered
from ispm.fields.field import ZERO, Field
from ispm.fields.graph import Evaluator, Node, Reads, frontier
from ispm.numerics.arrays import Values


@dataclass(frozen=True)
class Dynamics:
    """Everything that decides the stock's history.

    Attributes:
        stock: The name and size of each axis of the stock.
        start: The stock at the start of the first year.
    """

    years: int
    stock: tuple[tuple[str, int], ...]
    schedule: Schedule
    start: Node


def run_history(dynamics: Dynamics, value: Evaluator, wanted: Sequence[Node]) -> Evaluator:
    """Run the model, so that the evaluator can work out the wanted nodes."""
    kept = [node for node in frontier(wanted, _within_one_year) if node.reads_stock]
    if not kept:
        return value
    given = needs(dynamics.schedule, kept)
    constant = {node: value(node) for node in given if "year" not in value(node).axes}
    yearly = [node for node in given if node not in constant]
    earlier = remembered(dynamics.schedule, kept)

    def one_year(state: list[Field], slices: list[Values]) -> tuple[list[Field], list[Field]]:
        numbers, *memory = state
        now = {n: Field(x, value(n).axes[1:]) for n, x in zip(yearly, slices, strict=True)}
        now.update(zip(earlier, memory, strict=True))
        year = Year(dynamics.schedule, {**constant, **now}, numbers)
        return [year.end, *year.remember(earlier)], [year.value(node) for node in kept]

    start = value(dynamics.start).expand(dict(dynamics.stock))
    # Working a year out again in the backward pass is faster than storing its parts.
    policy = jax.checkpoint_policies.save_only_these_names(SOLVED)
    _, records = lax.scan(
        jax.checkpoint(one_year, policy=policy, prevent_cse=False),
        [start, *(ZERO.expand(node.cells) for node in earlier)],
        [value(node).values[: dynamics.years] for node in yearly],
        length=dynamics.years,
    )
    for node, record in zip(kept, records, strict=True):
        value.known[node] = Field(record.values, ("year", *record.axes))
    return value


def _within_one_year(node: Node) -> bool:
    return Reads.WHOLE_HISTORY not in node.reads
