"""Follow the stock through its years, keeping only what is asked for."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np
from jax import lax

from ispm.dynamics.catch_equation import SOLVED
from ispm.dynamics.year import Schedule, Year, remembered, year_inputs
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
    """The evaluator, once the model has been run for it to work out the wanted nodes."""
    recorded = [node for node in frontier(wanted, _within_one_year) if node.reads_stock]
    if not recorded:
        return value
    inputs = year_inputs(dynamics.schedule, recorded)
    constant = {node: value(node) for node in inputs if "year" not in value(node).axes}
    yearly = [node for node in inputs if node not in constant]
    lagged = remembered(dynamics.schedule, recorded)

    def one_year(state: list[Field], slices: list[Values]) -> tuple[list[Field], list[Field]]:
        numbers, *lagged_values = state
        this_year = {n: Field(x, value(n).axes[1:]) for n, x in zip(yearly, slices, strict=True)}
        this_year.update(zip(lagged, lagged_values, strict=True))
        year = Year(dynamics.schedule, {**constant, **this_year}, numbers)
        return [year.end, *year.remember(lagged)], [year.value(node) for node in recorded]

    # To reach the start of the year after the last, that year is run too, on held inputs. The spec
    # has seen to it that nothing reads more of it than its start.
    years = max(dynamics.years, *(node.shape["year"] for node in recorded))
    start = value(dynamics.start).expand(dict(dynamics.stock))
    # Working a year out again in the backward pass is faster than storing its parts.
    policy = jax.checkpoint_policies.save_only_these_names(SOLVED)
    _, records = lax.scan(
        jax.checkpoint(one_year, policy=policy, prevent_cse=False),
        [start, *(ZERO.expand(node.cells) for node in lagged)],
        [_through(value(node).values, years) for node in yearly],
        length=years,
    )
    for node, record in zip(recorded, records, strict=True):
        value.known[node] = Field(
            _through(record.values, node.shape["year"]), ("year", *record.axes)
        )
    return value


def _through(values: Values, years: int) -> Values:
    """The first years of an array, which holds its last if it is too short."""
    if len(values) >= years:
        return values[:years]
    return values[np.arange(years).clip(max=len(values) - 1)]


def _within_one_year(node: Node) -> bool:
    return Reads.WHOLE_HISTORY not in node.reads
