"""Run only the later years of a history, taking the earlier ones from the trail of another run.

Most parameters of a large model are by year, and a change in one leaves the years before it as they
were. JAX cannot differentiate a loop whose length varies, so the backward loop is written out here.
"""

from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values

from ispm.dynamics.catch_equation import Root
from ispm.dynamics.history import History
from ispm.dynamics.mortality import Mortality
from ispm.fields.field import Field
from ispm.fields.graph import Evaluator, Node, Reads, cells_of
from ispm.numerics import trace_cache
from ispm.numerics.arrays import Values

Arrays: TypeAlias = dict[str, Values]


@trace_cache.result
class Trail(NamedTuple):
    """A run's arrays by year.

    Attributes:
        starts: The stock as each year starts, and then each lagged node.
        records, roots: The recorded nodes; and the ln F of the fleets that are driven by catch.
    """

    starts: Arrays
    records: Arrays
    roots: Arrays


def blank_trail(history: History) -> Trail:
    """The trail that is given to a run from the first year."""
    areas = [size for axis, size in history.dynamics.stock if axis == "area"]
    roots = {
        moment.key: (len(moment.event.catch_driven), *areas)
        for moment in history.dynamics.schedule
        if isinstance(moment.event, Mortality) and moment.event.catch_driven
    }
    starts, records = (
        {key: tuple(x.values()) for key, x in cells.items()} for cells in _cells(history)
    )
    return Trail(
        *(
            {key: np.full((history.years, *shape), np.nan) for key, shape in shapes.items()}
            for shapes in (starts, records, roots)
        )
    )


def _cells(history: History) -> tuple[dict[str, dict[str, int]], dict[str, dict[str, int]]]:
    """The shapes, within a year, of what starts it and of what is recorded."""
    starts = {"stock": dict(history.dynamics.stock)} | {x.digest: x.cells for x in history.lagged}
    records = {node.digest: cells_of(node) for node in history.recorded}
    return starts, records


def resume(history: History, value: Evaluator, other: Trail, first: Array, stop: Values) -> Trail:
    """Run a history from one year on, after which the evaluator can work out its wanted nodes.

    Args:
        other: The trail of a run whose inputs are the same before that year. Its ln F, unless they
            are NaN, start the search for this run's.
        stop: The year from which the other run's records stand again.
    """
    start_cells, record_cells = _cells(history)
    constant, yearly = history.given(value)
    given = {node: x.values for node, x in constant.items()} | yearly
    free = [node for node in given if node.reads]

    def in_year(node: Node, values: Values, year: Array) -> Values:
        return _at(year, values) if node in yearly else values

    def run_year(year: Array, roots: dict[str, Root], state: Arrays, own: list[Values]) -> Any:
        now = {node: in_year(node, x, year) for node, x in given.items() if not node.reads}
        now.update(zip(free, own, strict=True))
        inputs = {node: Field(x, value(node).axes[node in yearly :]) for node, x in now.items()}
        started = [Field(state[key], tuple(cells)) for key, cells in start_cells.items()]
        ended, records, solved = history.advance(inputs, started, roots)
        return (_filled(start_cells, ended), _filled(record_cells, records)), solved

    def forward(start: Arrays, inputs: list[Values]) -> Trail:
        def one_year(year: Array, carried: tuple[Arrays, Trail]) -> tuple[Arrays, Trail]:
            state, trail = carried
            guesses = {key: Root(_at(year, x), is_exact=False) for key, x in other.roots.items()}
            own = [in_year(*pair, year) for pair in zip(free, inputs, strict=True)]
            (end, records), roots = run_year(year, guesses, state, own)
            return end, jax.tree.map(partial(_put, year), trail, Trail(state, records, roots))

        trail = other._replace(
            starts={key: other.starts[key] for key in start_cells},
            records={key: other.records[key] for key in record_cells},
        )
        whole: Trail = lax.fori_loop(first, stop, one_year, (start, trail))[1]
        return whole

    def saving(*primals: Any) -> Any:
        start, inputs = custom_vjp_primal_tree_values(primals)
        trail = forward(start, inputs)
        return trail, (trail.starts, trail.roots, inputs)

    def backward(saved: Any, by_trail: Trail) -> Any:
        starts, roots, inputs = saved
        scored = {k: x for k, x in by_trail.records.items() if not isinstance(x, SymbolicZero)}

        def one_year(count: Array, carried: Any) -> Any:
            by_state, by_inputs = carried
            year = stop - 1 - count
            known = {key: Root(_at(year, x), is_exact=True) for key, x in roots.items()}

            def scored_year(state: Arrays, own: list[Values]) -> tuple[Arrays, Arrays]:
                end, records = run_year(year, known, state, own)[0]
                return end, {key: records[key] for key in scored}

            own = [in_year(*pair, year) for pair in zip(free, inputs, strict=True)]
            pull_back = jax.vjp(scored_year, _each_at(year, starts), own)[1]
            by_state, parts = pull_back((by_state, _each_at(year, scored)))
            sums = zip(free, by_inputs, parts, strict=True)
            return by_state, [_put(year, x, y) if n in yearly else x + y for n, x, y in sums]

        zeros = jax.tree.map(jnp.zeros_like, (_each_at(first, starts), inputs))
        return lax.fori_loop(0, stop - first, one_year, zeros)

    through_years: Any = jax.custom_vjp(forward)
    through_years.defvjp(saving, backward, symbolic_zeros=True)
    # An equilibrium that formulas read as well is solved in any case, and so only once.
    if any(Reads.EQUILIBRIUM in node.reads for node in (*history.wanted, *history.inputs)):
        history.start(value)
    start = lax.cond(
        first > 0,
        lambda: {key: _at(first, other.starts[key]) for key in start_cells},
        lambda: _filled(start_cells, history.start(value.copy())),
    )
    trail: Trail = through_years(start, [jnp.asarray(given[node]) for node in free])
    history.tell(value, [Field(trail.records[k], tuple(x)) for k, x in record_cells.items()])
    return trail


def _filled(cells: dict[str, dict[str, int]], fields: list[Field]) -> Arrays:
    pairs = zip(cells.items(), fields, strict=True)
    return {key: jnp.asarray(x.expand(sizes).values, float) for (key, sizes), x in pairs}


def _at(year: Array, values: Values) -> Values:
    return lax.dynamic_index_in_dim(values, year, keepdims=False, allow_negative_indices=False)


def _each_at(year: Array, arrays: Arrays) -> Arrays:
    return {key: _at(year, x) for key, x in arrays.items()}


def _put(year: Array, values: Array, part: Array) -> Values:
    return lax.dynamic_update_index_in_dim(values, part, year, 0, allow_negative_indices=False)
