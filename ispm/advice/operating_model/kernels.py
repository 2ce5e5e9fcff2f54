"""The compiled parts of a projection, each of which runs a block of replicates at once."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
from jax import Array

from ispm.dynamics.equilibrium import steady_year
from ispm.dynamics.year import Schedule, Year
from ispm.fields.field import ZERO, Field, combine
from ispm.fields.graph import (
    Applied,
    Constant,
    Earlier,
    Evaluator,
    Input,
    Node,
    Reads,
    State,
    cells_of,
    frontier,
    walk,
)
from ispm.numerics.compilation import Program
from ispm.numerics.solvers import over_blocks
from ispm.observations.term import Term
from ispm.observations.values import ValueTerm

Fields: TypeAlias = Mapping[str, Field]
"""The values of nodes, by digest."""

jax.export.register_pytree_node_serialization(
    Field,
    serialized_name="ispm.Field",
    serialize_auxdata=lambda meta: json.dumps(meta[0]).encode(),
    deserialize_auxdata=lambda text: (tuple(json.loads(text)),),
    from_children=lambda meta, children: Field(children[0], *meta),
)


class Kernel:
    """The formulas that a program is compiled for.

    It is compared on every call, so it is compared by a digest.
    """

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(repr(self).encode()).hexdigest()

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Kernel) and self.digest == other.digest

    @property
    def given(self) -> list[Node]:
        """The nodes that it is handed, rather than works out."""
        raise NotImplementedError


def is_by_row(node: Node) -> bool:
    """Whether a node picks out the rows of a data set, from whatever years it is handed."""
    is_slots = isinstance(node, Applied) and node.operation.key == ("stack", "slot")
    return is_slots or (isinstance(node, Applied) and "row" in node.shape)


def _is_given(node: Node) -> bool:
    return node.is_hoisted and Reads.CONTROL not in node.reads and not is_by_row(node)


def _given(roots: Iterable[Node]) -> list[Node]:
    return frontier(roots, _is_given)


@dataclass(frozen=True, eq=False)
class InitialStateKernel(Kernel):
    """The stock in the first year, and the inputs of other kernels that read parameters."""

    start: Node
    stock: tuple[tuple[str, int], ...]
    memory: tuple[Earlier, ...]
    varied: tuple[Node, ...]


@dataclass(frozen=True, eq=False)
class YearKernel(Kernel):
    """One year's events, and what is recorded of them.

    Attributes:
        sampled: Terms whose predictions are wanted at some of their rows, as if of this year.
        end: The control, if any, that replaces the stock at the end of the year unless it is NaN.
    """

    schedule: Schedule
    stock: tuple[tuple[str, int], ...]
    memory: tuple[Earlier, ...]
    kept: tuple[Node, ...]
    controls: tuple[Input, ...] = ()
    sampled: tuple[tuple[Term, tuple[int, ...]], ...] = ()
    end: Input | None = None

    @cached_property
    def given(self) -> list[Node]:
        parts = [self.schedule, self.memory, self.kept, [_read(term) for term, _ in self.sampled]]
        return _given(jax.tree.leaves(parts))


@dataclass(frozen=True, eq=False)
class EquilibriumKernel(Kernel):
    """An equilibrium under one year's inputs, but for those that are `averaged` over years."""

    schedule: Schedule
    stock: tuple[tuple[str, int], ...]
    kept: tuple[Node, ...]
    controls: tuple[Input, ...]
    averaged: tuple[Node, ...] = ()

    @cached_property
    def given(self) -> list[Node]:
        return _given(jax.tree.leaves([self.schedule, self.kept]))


@dataclass(frozen=True, eq=False)
class MultiYearKernel(Kernel):
    """Outputs and terms that need many years at once, such as analytic catchabilities."""

    outputs: tuple[Node, ...] = ()
    terms: tuple[Term, ...] = ()

    @cached_property
    def _parts(self) -> list[Node]:
        roots = jax.tree.leaves([self.outputs, self.terms])
        return frontier(
            roots, lambda x: x.is_hoisted or (x.reads_stock and Reads.WHOLE_HISTORY not in x.reads)
        )

    @property
    def given(self) -> list[Node]:
        return [node for node in self._parts if not node.reads_stock]

    @property
    def recorded(self) -> list[Node]:
        return [node for node in self._parts if node.reads_stock]


def _read(term: Term) -> object:
    return term.predicted if isinstance(term, ValueTerm) else term


def _known(kernel: Kernel, fields: Fields) -> dict[Node, Field]:
    known = {x: x.value if isinstance(x, Constant) else fields[x.digest] for x in kernel.given}
    return {
        x: Field(jnp.asarray(y.values), y.axes) if "year" in y.axes else y for x, y in known.items()
    }


def _in_year(
    kernel: YearKernel | EquilibriumKernel, fields: Fields, year: Array, controls: list[Array]
) -> dict[Node, Field]:
    known = {node: field.take("year", year) for node, field in _known(kernel, fields).items()}
    pairs = zip(kernel.controls, controls, strict=True)
    return {**known, **{node: Field(x, tuple(node.shape)) for node, x in pairs}}


def _recorded(year: Year, nodes: Iterable[Node]) -> list[Array]:
    return [jnp.asarray(year.value(node).expand(cells_of(node)).values) for node in nodes]


@Program
def initialise_block(kernel: InitialStateKernel, data: Fields, inputs: Mapping[str, Array]) -> Any:
    """Each replicate's first state, and its inputs that depend on parameters."""

    def one(varied_inputs: Mapping[str, Array]) -> tuple[list[Array], Fields]:
        value = Evaluator.of(varied_inputs, data)
        state = [
            value(kernel.start).expand(dict(kernel.stock)),
            *(ZERO.expand(node.cells) for node in kernel.memory),
        ]
        return [jnp.asarray(x.values) for x in state], {x.digest: value(x) for x in kernel.varied}

    return over_blocks(one, inputs)


@Program
def advance(kernel: YearKernel, shared: tuple[Fields, Array], block: Any) -> Any:
    """The state a year later, the records of the year, its samples and its least number."""
    data, now = shared

    def one(varied: Fields, state: list[Array], controls: list[Array]) -> Any:
        known = _in_year(kernel, {**data, **varied}, now, controls)
        known.update(
            {x: Field(y, tuple(x.cells)) for x, y in zip(kernel.memory, state[1:], strict=True)}
        )
        year = Year(kernel.schedule, known, Field(state[0], tuple(dict(kernel.stock))))
        end = year.end if kernel.end is None else _replace_end(kernel, year, known[kernel.end])
        state = [x.values for x in (end, *year.remember(kernel.memory))]
        samples = [_predicted(term, year.value, np.array(rows)) for term, rows in kernel.sampled]
        return state, _recorded(year, kernel.kept), samples, jnp.min(year.end.values)

    return jax.vmap(one)(*block)


def _replace_end(kernel: YearKernel, year: Year, given: Field) -> Field:
    """The stock that ends a year, which all that is recorded or remembered will then read."""
    end = combine(lambda x, own: jnp.where(jnp.isnan(x), own, x), given, year.end)
    for node in walk([*kernel.kept, *kernel.memory], lambda x: not x.reads_stock):
        if isinstance(node, State) and year.value(node) is year.end:
            year.value.known[node] = end
    return end


def _predicted(term: Term, value: Evaluator, rows: np.ndarray) -> dict[str, Array]:
    if isinstance(term, ValueTerm):
        return {
            "predicted": jnp.asarray(value(term.predicted).expand(dict(term.shape)).values)[rows]
        }
    return {name: jnp.asarray(x)[rows] for name, x in term.score(value).details.items()}


@Program
def solve_equilibrium(
    kernel: EquilibriumKernel, shared: tuple[Fields, Array, Array], point: Any
) -> Any:
    """The records of a year at equilibrium, for one perturbation in a block."""
    data, now, weights = shared
    varied, perturbation, controls = point
    fields = {**data, **jax.tree.map(lambda x: x[perturbation], varied)}
    known = _in_year(kernel, fields, now, controls)
    whole = _known(kernel, fields)
    for node in kernel.averaged:
        past = whole[node].take("year", slice(len(weights)))
        mean = (past * Field(weights, ("year",))).sum(["year"])
        known[node] = mean
    return _recorded(steady_year(kernel.schedule, dict(kernel.stock), known), kernel.kept)


@Program
def evaluate_years(kernel: MultiYearKernel, data: Fields, block: Any) -> Any:
    """Each replicate's multi-year outputs, and the details of its terms."""

    def one(varied: Fields, records: list[Array]) -> Any:
        value = Evaluator.of({})
        value.known.update(_known(kernel, {**data, **varied}))
        value.known.update(
            {x: Field(y, tuple(x.shape)) for x, y in zip(kernel.recorded, records, strict=True)}
        )
        outputs = [jnp.asarray(value.array(node)) for node in kernel.outputs]
        return outputs, [term.score(value).details for term in kernel.terms]

    return jax.vmap(one)(*block)


@Program
def observe(term: Term, keys: tuple[Array, ...], block: Any) -> Any:
    """Draw each replicate's data, keyed by the seed, the data set, the year and the replicate."""
    key = jax.random.key(keys[0])
    for part in keys[1:]:
        key = jax.random.fold_in(key, part)

    def one(replicate: Array, details: dict[str, Array]) -> Array:
        return term.simulate(jax.random.fold_in(key, replicate), details)

    return jax.vmap(one)(*block)
