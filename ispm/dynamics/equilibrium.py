"""The stock that a year of events leaves unchanged.

With its rates fixed, a year is N -> A N + r, so the equilibrium solves (I - A) N = r. The blocks
of A that join lengths within one area, sex and age are inverted outright, and sweeps then carry
animals between blocks. If the rates read the stock, that solve steers Newton's method instead.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from ispm.dynamics.mortality import Mortality
from ispm.dynamics.year import Schedule, Year, needs
from ispm.fields.field import Field
from ispm.fields.graph import Applied, Node, Operation, Reads, Shape, joint_shape
from ispm.numerics.solvers import positive_root, solve_by_sweeps

_ORIGIN = "_origin"
_TOO_MANY = 1e15
_MOST_APPROACHES = 100


def equilibrium(schedule: Schedule, stock: Shape) -> Node:
    """The equilibrium at the start of a year, under the first year's inputs."""

    def solve(given: Mapping[Node, Field]) -> Field:
        numbers = Field(jnp.full(tuple(stock.values()), _TOO_MANY), tuple(stock))
        unfished = _without_catches(schedule)
        if schedule == unfished and not _reads_stock(schedule):
            return _linear_equilibrium(Year(schedule, given, numbers))
        held = {node: lax.stop_gradient(field) for node, field in given.items()}
        if _reads_stock(unfished):
            numbers = _approach(lambda x: Year(unfished, held, x), numbers)
        first = Year(unfished, held, numbers)
        guess = _linear_equilibrium(first)
        return _nonlinear_equilibrium(lambda x: Year(schedule, given, x), first, guess)

    return _in_first_year(("equilibrium", schedule), solve, needs(schedule), stock)


def at_equilibrium(schedule: Schedule, stock: Shape, node: Node) -> Node:
    """The value of a node during a year that starts at the equilibrium."""
    start = equilibrium(schedule, stock)
    shape = {axis: size for axis, size in node.shape.items() if axis != "year"}

    def read(given: Mapping[Node, Field]) -> Field:
        return Year(schedule, given, given[start]).value(node)

    wanted = [start, *needs(schedule, [node])]
    return _in_first_year(("at equilibrium", schedule, node), read, wanted, shape)


def _in_first_year(
    key: tuple[object, ...],
    function: Callable[[Mapping[Node, Field]], Field],
    wanted: list[Node],
    shape: Shape,
) -> Node:
    def apply(*fields: Field) -> Field:
        return function({n: x.take("year", 0) for n, x in zip(wanted, fields, strict=True)})

    every = frozenset({"year", *joint_shape(wanted), *shape})
    return Applied(Operation(key, apply, every, every, shape, Reads.EQUILIBRIUM), *wanted)


def _without_catches(schedule: Schedule) -> Schedule:
    """Catches are first left out, so that the search falls to the larger of two equilibria."""
    return tuple(
        replace(moment, event=replace(event, fleets=tuple(f for f in event.fleets if not f.weight)))
        if isinstance(event := moment.event, Mortality)
        else moment
        for moment in schedule
    )


def _reads_stock(schedule: Schedule) -> bool:
    return any(node.reads_stock for node in jax.tree.leaves(schedule))


def _block_inverses(year: Year) -> Array:
    """(I - B)^-1 for the block B of each area, sex and age, indexed [..., from, to]."""
    bins = year.end.sizes["length"]
    each_length = Field(jnp.eye(bins), (_ORIGIN, "length")).expand(year.end.sizes)
    stayed = year.stayers(each_length)
    blocks = lax.stop_gradient(jnp.moveaxis(stayed.values, stayed.axes.index(_ORIGIN), -2))
    # One at a time, because a batched LAPACK call can hang when two programs run at once.
    inverses: Array = lax.map(
        lambda block: jnp.linalg.inv(jnp.eye(bins) - block), blocks.reshape(-1, bins, bins)
    )
    return inverses.reshape(blocks.shape)


def _linear_equilibrium(year: Year) -> Field:
    inverses, axes = _block_inverses(year), year.end.axes
    solution = solve_by_sweeps(
        lambda x: x - year.survivors(Field(x, axes)).values,
        year.newcomers().values,
        lambda x: (x[..., :, None] * inverses).sum(-2),
        lambda x: (x[..., None, :] * inverses).sum(-1),
    )
    return Field(solution, axes)


def _approach(run: Callable[[Field], Year], start: Field) -> Field:
    """Come down to near the largest equilibrium; an empty stock may be one too."""

    def closer(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, _, count = state
        sustained = jnp.nan_to_num(_linear_equilibrium(run(Field(x, start.axes))).values)
        gap = jnp.abs(sustained - x).sum() / x.sum()
        return jnp.sqrt(x * jnp.maximum(sustained, 1e-6 * x)), gap, count + 1

    x, _, _ = lax.while_loop(
        lambda state: (state[1] > 0.05) & (state[2] < _MOST_APPROACHES),
        closer,
        (start.values, jnp.array(jnp.inf), jnp.array(0)),
    )
    return Field(x, start.axes)


def _nonlinear_equilibrium(run: Callable[[Field], Year], first: Year, guess: Field) -> Field:
    inverses = _block_inverses(first)
    start = guess.values
    # Each area is measured against its own size, so that a small one is solved as closely.
    others = tuple(i for i, axis in enumerate(guess.axes) if axis != "area")
    scale = start.max(others, keepdims=True) + 1e-6 * start.max()

    def change(x: Array) -> Array:
        gap = x * scale - run(Field(x * scale, guess.axes)).end.values
        return jnp.divide((gap[..., :, None] * inverses).sum(-2), scale)

    return Field(positive_root(change, start / scale) * scale, guess.axes)
