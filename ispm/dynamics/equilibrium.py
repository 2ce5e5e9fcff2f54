"""The stock that a year of events leaves unchanged.

With its rates fixed, a year is N -> A N + r, so the equilibrium solves (I - A) N = r. The blocks
of A that join lengths within one area, sex and age are inverted outright, and sweeps then carry
animals between blocks. If the rates read the stock, that solve steers Newton's method instead.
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
from ispm.dynamics.year import Schedule, Year, needs, remembered
from ispm.fields.field import Field
from ispm.fields.graph import Applied, Node, Operation, Reads, Shape, joint_shape
from ispm.numerics.solvers import find_root, over_blocks, solve_by_sweeps

Given = Mapping[Node, Field]

_ORIGIN = "_origin"
_STATE = "_state"
_TOO_MANY = 1e15
_MOST_APPROACHES = 100


def equilibrium(schedule: Schedule, stock: Shape) -> Node:
    """The equilibrium at the start of a year, under the first year's inputs."""
    steady = _Steady(schedule, stock)
    state = steady.node()
    return _in_first_year(
        ("stock at equilibrium",), lambda x: steady.unpack(x[state].values)[0], [state], stock
    )


def at_equilibrium(schedule: Schedule, stock: Shape, node: Node) -> Node:
    """The value of a node during a year that starts at the equilibrium."""
    steady = _Steady(schedule, stock)
    state = steady.node()
    shape = {axis: size for axis, size in node.shape.items() if axis != "year"}

    def read(given: Given) -> Field:
        return steady.year(schedule, given, given[state].values).value(node)

    wanted = [state, *needs(schedule, [node])]
    return _in_first_year(("at equilibrium", schedule, node), read, wanted, shape)


def steady_year(schedule: Schedule, stock: Shape, given: Given) -> Year:
    """The year that repeats under some inputs, none of which is by year."""
    steady = _Steady(schedule, stock)
    return steady.year(schedule, given, steady.solve(given))


def _in_first_year(
    key: tuple[object, ...], function: Callable[[Given], Field], wanted: list[Node], shape: Shape
) -> Node:
    def apply(*fields: Field) -> Field:
        return function({n: x.take("year", 0) for n, x in zip(wanted, fields, strict=True)})

    every = frozenset({"year", *joint_shape(wanted), *shape})
    return Applied(Operation(key, apply, every, every, shape, Reads.EQUILIBRIUM), *wanted)


class _Steady:
    """Finds the state that repeats: the stock and all that is remembered, as one vector."""

    def __init__(self, schedule: Schedule, stock: Shape) -> None:
        self.schedule = schedule
        self.earlier = remembered(schedule)
        # Catches are first left out, so that the search falls to the larger of two equilibria.
        self.uncaught = _without_catches(schedule)
        self.shapes = [stock, *(node.cells for node in self.earlier)]
        self.ends = np.cumsum([math.prod(shape.values()) for shape in self.shapes]).tolist()

    def node(self) -> Node:
        return _in_first_year(
            ("equilibrium", self.schedule, tuple(self.shapes[0].items())),
            lambda given: Field(self.solve(given), (_STATE,)),
            needs(self.schedule),
            {_STATE: self.ends[-1]},
        )

    def unpack(self, state: Array) -> list[Field]:
        parts = zip(jnp.split(state, self.ends[:-1]), self.shapes, strict=True)
        return [Field(x.reshape(tuple(shape.values())), tuple(shape)) for x, shape in parts]

    def year(self, schedule: Schedule, given: Given, state: Array) -> Year:
        numbers, *memory = self.unpack(state)
        return Year(schedule, {**given, **dict(zip(self.earlier, memory, strict=True))}, numbers)

    def with_numbers(self, schedule: Schedule, given: Given, state: Array, numbers: Field) -> Array:
        """The state with another stock, and what a year would remember of that stock."""
        state = _pack([numbers, *self.unpack(state)[1:]])
        return _pack([numbers, *self.year(schedule, given, state).remember(self.earlier)])

    def solve(self, given: Given) -> Array:
        state = jnp.full(self.ends[-1], _TOO_MANY)
        reads_stock = any(node.reads_stock for node in jax.tree.leaves(self.uncaught))
        if self.uncaught == self.schedule and not reads_stock:
            return _pack([_linear_equilibrium(self.year(self.schedule, given, state))])
        held = {node: lax.stop_gradient(field) for node, field in given.items()}
        if reads_stock:
            state = self.approach(held, state)
        first = self.year(self.uncaught, held, state)
        guess = self.with_numbers(self.schedule, held, state, _linear_equilibrium(first))
        return self.newton(given, guess, _block_inverses(first))

    def approach(self, given: Given, start: Array) -> Array:
        """Come down to near the largest equilibrium; an empty stock may be one too."""

        def closer(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            state, _, count = search
            now = self.unpack(state)[0]
            lasting = _linear_equilibrium(self.year(self.uncaught, given, state)).values
            lasting = jnp.maximum(jnp.nan_to_num(lasting), 1e-6 * now.values)
            gap = jnp.abs(lasting - now.values).sum() / now.values.sum()
            halfway = Field(jnp.sqrt(now.values * lasting), now.axes)
            return self.with_numbers(self.uncaught, given, state, halfway), gap, count + 1

        return lax.while_loop(
            lambda search: (search[1] > 0.05) & (search[2] < _MOST_APPROACHES),
            closer,
            (start, jnp.array(jnp.inf), jnp.array(0)),
        )[0]

    def newton(self, given: Given, guess: Array, inverses: Array) -> Array:
        scale = _pack([_scale(part) for part in self.unpack(guess)])

        def change(x: Array) -> Array:
            year = self.year(self.schedule, given, x * scale)
            gap, *others = self.unpack(x * scale - _pack([year.end, *year.remember(self.earlier)]))
            steered = Field((gap.values[..., :, None] * inverses).sum(-2), gap.axes)
            return _pack([steered, *others]) / scale

        return find_root(change, guess / scale, np.arange(len(guess)) < self.ends[0]) * scale


def _pack(parts: Sequence[Field]) -> Array:
    return jnp.concatenate([jnp.ravel(part.values) for part in parts])


def _scale(part: Field) -> Field:
    """Each area is measured against its own size, so that a small one is solved as closely."""
    size = jnp.abs(part.values)
    others = tuple(i for i, axis in enumerate(part.axes) if axis != "area")
    scale = size.max(others, keepdims=True) + 1e-6 * size.max()
    return Field(jnp.broadcast_to(jnp.where(scale > 0, scale, 1.0), size.shape), part.axes)


def _without_catches(schedule: Schedule) -> Schedule:
    return tuple(
        replace(moment, event=replace(event, fleets=tuple(f for f in event.fleets if not f.weight)))
        if isinstance(event := moment.event, Mortality | Harvest)
        else moment
        for moment in schedule
    )


def _block_inverses(year: Year) -> Array:
    """(I - B)^-1 for the block B of each area, sex and age, indexed [..., from, to]."""
    bins = year.end.sizes["length"]
    each_length = Field(jnp.eye(bins), (_ORIGIN, "length")).expand(year.end.sizes)
    stayed = year.stayers(each_length)
    blocks = lax.stop_gradient(jnp.moveaxis(stayed.values, stayed.axes.index(_ORIGIN), -2))
    matrices = jnp.eye(bins)[None] - blocks.reshape(-1, bins, bins)
    inverses: Array = over_blocks(jnp.linalg.inv, matrices)
    return inverses.reshape(blocks.shape)


def _linear_equilibrium(year: Year) -> Field:
    inverses = _block_inverses(year)
    axes = year.end.axes
    solution = solve_by_sweeps(
        lambda x: x - year.survivors(Field(x, axes)).values,
        year.newcomers().values,
        lambda x: (x[..., :, None] * inverses).sum(-2),
        lambda x: (x[..., None, :] * inverses).sum(-1),
    )
    return Field(solution, axes)
