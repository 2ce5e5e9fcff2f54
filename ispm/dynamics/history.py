"""Follow the stock through its years, keeping only what is asked for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import jax
import numpy as np
from jax import lax

from ispm.dynamics.catch_equation import SOLVED, Root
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


class History:
    """The years of a stock, as they are run to work out some wanted nodes.

    Attributes:
        recorded, lagged: What is kept of each year, and what is carried to the next.
        inputs: What the years must be given.
    """

    def __init__(self, dynamics: Dynamics, wanted: Sequence[Node]) -> None:
        self.dynamics = dynamics
        self.wanted = wanted
        self.recorded = [node for node in frontier(wanted, _within_one_year) if node.reads_stock]
        self.lagged = remembered(dynamics.schedule, self.recorded)
        self.inputs = year_inputs(dynamics.schedule, self.recorded)
        # To reach the start of the year after the last, that year is run too, on held inputs. The
        # spec has seen to it that nothing reads more of it than its start.
        self.years = max([dynamics.years, *(node.shape["year"] for node in self.recorded)])

    def run(self, value: Evaluator) -> None:
        """Run all the years, after which the evaluator can work out the wanted nodes."""
        if not self.recorded:
            return
        constant, yearly = self.given(value)

        def one_year(state: list[Field], slices: list[Values]) -> tuple[list[Field], list[Field]]:
            now = {n: Field(x, value(n).axes[1:]) for n, x in zip(yearly, slices, strict=True)}
            return self.advance(constant | now, state)[:2]

        # Working a year out again in the backward pass is faster than storing its parts.
        policy = jax.checkpoint_policies.save_only_these_names(SOLVED)
        _, records = lax.scan(
            jax.checkpoint(one_year, policy=policy, prevent_cse=False),
            self.start(value),
            list(yearly.values()),
            length=self.years,
        )
        self.tell(value, records)

    def given(self, value: Evaluator) -> tuple[dict[Node, Field], dict[Node, Values]]:
        """The inputs that are the same in all years, and the arrays of the others."""
        constant = {node: value(node) for node in self.inputs if "year" not in value(node).axes}
        yearly = (node for node in self.inputs if node not in constant)
        return constant, {node: _through(value(node).values, self.years) for node in yearly}

    def start(self, value: Evaluator) -> list[Field]:
        """The state that starts the first year: the stock, and then each lagged node."""
        stock = value(self.dynamics.start).expand(dict(self.dynamics.stock))
        return [stock, *(ZERO.expand(node.cells) for node in self.lagged)]

    def advance(
        self, inputs: Mapping[Node, Field], state: list[Field], roots: Mapping[str, Root] = {}
    ) -> tuple[list[Field], list[Field], dict[str, Values]]:
        """The state a year later, the year's records, and its solved ln F."""
        numbers, *lagged_values = state
        inputs = {**inputs, **dict(zip(self.lagged, lagged_values, strict=True))}
        year = Year(self.dynamics.schedule, inputs, numbers, roots)
        records = [year.value(node) for node in self.recorded]
        return [year.end, *year.remember(self.lagged)], records, year.roots

    def tell(self, value: Evaluator, records: Sequence[Field]) -> None:
        """Give an evaluator the records, whose arrays are by year besides their own axes."""
        for node, record in zip(self.recorded, records, strict=True):
            by_year = _through(record.values, node.shape["year"])
            value.known[node] = Field(by_year, ("year", *record.axes))


def _through(values: Values, years: int) -> Values:
    """The first years of an array, which holds its last if it is too short."""
    if len(values) >= years:
        return values[:years]
    return values[np.arange(years).clip(max=len(values) - 1)]


def _within_one_year(node: Node) -> bool:
    return Reads.WHOLE_HISTORY not in node.reads
