"""The stock that a year of events leaves unchanged.

With its rates fixed, a year is N -> A N + r, so the equilibrium solves (I - A) N = r. The blocks
of A that join lengths and states within one area and age are inverted outright, and sweeps then
carry animals between blocks. If the rates read the stock, that solve steers Newton's method.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ispm.dynamics.harvest import Harvest
from ispm.dynamics.mortality import Mortality
from ispm.dynamics.shapes import EquilibriumState
from ispm.dynamics.year import Schedule, Year, remembered, year_inputs
from ispm.fields.field import Field
from ispm.fields.graph import Applied, Node, Operation, Reads, Shape, cells_of, joint_shape
from ispm.numerics.solvers import find_root, inverses_of, solve_by_sweeps

NodeValues = Mapping[Node, Field]

_ORIGIN = "_origin"
_STATE = "_state"
_ABOVE_ANY_STOCK = 1e15
_MOST_APPROACHES = 100


def equilibrium(schedule: Schedule, stock: Shape) -> Node:
    """The equilibrium at the start of a year, under the first year's inputs."""
    solver = _EquilibriumSolver(schedule, stock)
    state = solver.node()
    return _in_first_year(
        ("stock at equilibrium",), lambda x: solver.unpack(x[state].values)[0], [state], stock
    )


def at_equilibrium(schedule: Schedule, stock: Shape, node: Node) -> Node:
    """The value of a node during a year that starts at the equilibrium."""
    solver = _EquilibriumSolver(schedule, stock)
    state = solver.node()
    shape = cells_of(node)

    def read(inputs: NodeValues) -> Field:
        return solver.year(schedule, inputs, inputs[state].values).value(node)

    arguments = [state, *year_inputs(schedule, [node])]
    return _in_first_year(("at equilibrium", schedule, node), read, arguments, shape)


def steady_year(schedule: Schedule, stock: Shape, inputs: NodeValues) -> Year:
    """The year that repeats under some inputs, none of which is by year."""
    solver = _EquilibriumSolver(schedule, stock)
    return solver.year(schedule, inputs, solver.solve(inputs))


def _in_first_year(
    key: tuple[object, ...],
    function: Callable[[NodeValues], Field],
    arguments: list[Node],
    shape: Shape,
) -> Node:
    """A node that applies a function to the first year's values of some others."""

    def apply(*fields: Field) -> Field:
        return function({n: x.take("year", 0) for n, x in zip(arguments, fields, strict=True)})

    all_axes = frozenset({"year", *joint_shape(arguments), *shape})
    return Applied(Operation(key, apply, all_axes, all_axes, shape, Reads.EQUILIBRIUM), *arguments)


class _EquilibriumSolver:
    """Finds the state that repeats: the stock and all that is remembered, as one vector."""

    def __init__(self, schedule: Schedule, stock: Shape) -> None:
        self.schedule = schedule
        self.lagged = remembered(schedule)
        # Catches are first left out, so that the search falls to the larger of two equilibria.
        self.without_catches = _drop_catch_driven_fleets(schedule)
        self.shapes = [stock, *(node.cells for node in self.lagged)]
        self.ends = np.cumsum([math.prod(shape.values()) for shape in self.shapes]).tolist()

    def node(self) -> Node:
        """The node whose value is the equilibrium state."""
        return _in_first_year(
            ("equilibrium", self.schedule, tuple(self.shapes[0].items())),
            lambda inputs: Field(self.solve(inputs), (_STATE,)),
            year_inputs(self.schedule),
            {_STATE: self.ends[-1]},
        )

    def unpack(self, state: EquilibriumState) -> list[Field]:
        """The stock and then each lagged value, from the state's vector."""
        parts = zip(jnp.split(state, self.ends[:-1]), self.shapes, strict=True)
        return [Field(x.reshape(tuple(shape.values())), tuple(shape)) for x, shape in parts]

    def year(self, schedule: Schedule, inputs: NodeValues, state: EquilibriumState) -> Year:
        """A year of events that starts from this state."""
        numbers, *lagged_values = self.unpack(state)
        return Year(
            schedule, {**inputs, **dict(zip(self.lagged, lagged_values, strict=True))}, numbers
        )

    def with_numbers(
        self, schedule: Schedule, inputs: NodeValues, state: EquilibriumState, numbers: Field
    ) -> EquilibriumState:
        """The state with another stock, and what a year would remember of that stock."""
        state = _pack([numbers, *self.unpack(state)[1:]])
        return _pack([numbers, *self.year(schedule, inputs, state).remember(self.lagged)])

    def solve(self, inputs: NodeValues) -> EquilibriumState:
        """The equilibrium state under these inputs."""
        state = jnp.full(self.ends[-1], _ABOVE_ANY_STOCK)
        reads_stock = any(node.reads_stock for node in jax.tree.leaves(self.without_catches))
        if self.without_catches == self.schedule and not reads_stock:
            return _pack([_linear_equilibrium(self.year(self.schedule, inputs, state))])
        constant_inputs = {node: lax.stop_gradient(field) for node, field in inputs.items()}
        if reads_stock:
            state = self.approach(constant_inputs, state)
        first = self.year(self.without_catches, constant_inputs, state)
        guess = self.with_numbers(self.schedule, constant_inputs, state, _linear_equilibrium(first))
        return self.newton(inputs, guess, _BlockInverses(first))

    def approach(self, inputs: NodeValues, start: EquilibriumState) -> EquilibriumState:
        """A state near the largest equilibrium, reached from above.

        An empty stock may be an equilibrium too, so the search cannot start low.
        """

        def closer(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            state, _, count = search
            now = self.unpack(state)[0]
            at_these_rates = _linear_equilibrium(
                self.year(self.without_catches, inputs, state)
            ).values
            at_these_rates = jnp.maximum(jnp.nan_to_num(at_these_rates), 1e-6 * now.values)
            gap = jnp.abs(at_these_rates - now.values).sum() / now.values.sum()
            halfway = Field(jnp.sqrt(now.values * at_these_rates), now.axes)
            return self.with_numbers(self.without_catches, inputs, state, halfway), gap, count + 1

        return lax.while_loop(
            lambda search: (search[1] > 0.05) & (search[2] < _MOST_APPROACHES),
            closer,
            (start, jnp.array(jnp.inf), jnp.array(0)),
        )[0]

    def newton(
        self, inputs: NodeValues, guess: EquilibriumState, inverses: "_BlockInverses"
    ) -> EquilibriumState:
        """The equilibrium state by Newton's method, preconditioned by the block inverses."""
        scale = _pack([_scale(part) for part in self.unpack(guess)])

        def residual(x: Array) -> Array:
            year = self.year(self.schedule, inputs, x * scale)
            gap, *others = self.unpack(x * scale - _pack([year.end, *year.remember(self.lagged)]))
            preconditioned = Field(inverses.apply(gap.values), gap.axes)
            return _pack([preconditioned, *others]) / scale

        return find_root(residual, guess / scale, np.arange(len(guess)) < self.ends[0]) * scale


def _pack(parts: Sequence[Field]) -> Array:
    """Fields end to end, as one vector."""
    return jnp.concatenate([jnp.ravel(part.values) for part in parts])


def _scale(part: Field) -> Field:
    """The size against which each cell's error is measured.

    Each area is measured against its own size, so that a small one is solved as closely.
    """
    size = jnp.abs(part.values)
    others = tuple(i for i, axis in enumerate(part.axes) if axis != "area")
    scale = size.max(others, keepdims=True) + 1e-6 * size.max()
    return Field(jnp.broadcast_to(jnp.where(scale > 0, scale, 1.0), size.shape), part.axes)


def _drop_catch_driven_fleets(schedule: Schedule) -> Schedule:
    """The schedule without the fleets that are driven by catch."""
    return tuple(
        replace(moment, event=replace(event, fleets=tuple(f for f in event.fleets if not f.weight)))
        if isinstance(event := moment.event, Mortality | Harvest)
        else moment
        for moment in schedule
    )


class _BlockInverses:
    """(I - B)^-1 for each block B of a year: the cells that growth and transitions join."""

    def __init__(self, year: Year) -> None:
        self.stock = year.end.sizes
        block = {axis: size for axis, size in self.stock.items() if axis in year.mixed_axes}
        self.order = (*(axis for axis in self.stock if axis not in block), *block)
        size = math.prod(block.values())
        each_cell = Field.of(jnp.eye(size).reshape(size, *block.values()), (_ORIGIN, *block))
        stayed = year.survivors_in_place(each_cell.expand(self.stock))
        order = (*self.order[: -len(block)], _ORIGIN, *block)
        blocks = lax.stop_gradient(stayed.values.transpose([stayed.axes.index(a) for a in order]))
        matrices = jnp.eye(size)[None] - blocks.reshape(-1, size, size)
        inverses = inverses_of(matrices)
        self.inverses = inverses.reshape(*blocks.shape[: -len(block) - 1], size, size)

    def apply(self, numbers: Array) -> Array:
        """An array over the stock's axes, times the inverses."""
        return self._in_blocks(lambda x: (x[..., :, None] * self.inverses).sum(-2), numbers)

    def apply_transposed(self, numbers: Array) -> Array:
        """An array over the stock's axes, times the transposed inverses."""
        return self._in_blocks(lambda x: (x[..., None, :] * self.inverses).sum(-1), numbers)

    def _in_blocks(self, function: Callable[[Array], Array], numbers: Array) -> Array:
        arranged = numbers.transpose([list(self.stock).index(axis) for axis in self.order])
        result = function(arranged.reshape(self.inverses.shape[:-1])).reshape(arranged.shape)
        return result.transpose([self.order.index(axis) for axis in self.stock])


def _linear_equilibrium(year: Year) -> Field:
    """The stock that would repeat if this year's rates held, whatever the stock."""
    inverses = _BlockInverses(year)
    axes = year.end.axes
    solution = solve_by_sweeps(
        lambda x: x - year.survivors(Field(x, axes)).values,
        year.surviving_recruits().values,
        inverses.apply,
        inverses.apply_transposed,
    )
    return Field(solution, axes)
