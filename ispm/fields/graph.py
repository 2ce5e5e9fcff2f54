"""Formulas as a graph whose shapes are known before any value is.

A node is identified by what it computes, so equal parts of different formulas are worked out
once, and two models that differ only in their numbers share their compiled code.
"""

import hashlib
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from enum import Flag, auto
from functools import cached_property
from typing import TypeAlias

import numpy as np

from ispm.fields.axes import in_order
from ispm.fields.field import Field
from ispm.numerics.arrays import Values

Shape: TypeAlias = Mapping[str, int]

# Cells a year, below which it is cheaper to work out all years at once.
_SMALL = 256
_SMALL_DATA = 16384  # What reads only data is worked out just once.


class Reads(Flag):
    """What a node's value depends on, besides data."""

    NOTHING = 0
    PARAMETERS = auto()
    STOCK = auto()
    WHOLE_HISTORY = auto()  # The stock in other years, so it is known only after the last.
    EQUILIBRIUM = auto()
    CONTROL = auto()  # What a manager sets, so it is known only when its year comes.


class Node:
    """One field in the graph."""

    shape: Shape
    reads: Reads

    @property
    def arguments(self) -> tuple["Node", ...]:
        """The nodes that it is worked out from."""
        return ()

    def identity(self) -> object:
        """What tells it from other nodes of its type and shape."""
        raise NotImplementedError

    @cached_property
    def depth(self) -> int:
        """The length of the longest chain of operations that leads to it."""
        return max((argument.depth + 1 for argument in self.arguments), default=0)

    @cached_property
    def digest(self) -> str:
        """A hash of what it computes, by which equal nodes are known."""
        identity = (type(self).__name__, self.identity(), tuple(self.shape.items()))
        return hashlib.sha256(repr(identity).encode()).hexdigest()[:24]

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Node) and self.digest == other.digest

    def __repr__(self) -> str:
        return f"<{self.digest}>"

    @property
    def reads_stock(self) -> bool:
        """Whether it depends on the stock."""
        return Reads.STOCK in self.reads

    @property
    def is_hoisted(self) -> bool:
        """Whether it is worked out before the loop over years, rather than within it."""
        if self.reads_stock:
            return False
        if not isinstance(self, Applied) or "year" not in self.shape:
            return True
        cells = math.prod(size for axis, size in self.shape.items() if axis != "year")
        return cells <= (_SMALL if self.reads else _SMALL_DATA) or "year" in self.operation.along


@dataclass(frozen=True, eq=False, repr=False)
class Constant(Node):
    """Numbers that are part of a formula, and so of the compiled code."""

    value: Field
    reads: Reads = Reads.NOTHING

    def __post_init__(self) -> None:
        object.__setattr__(self, "shape", self.value.sizes)

    def identity(self) -> object:
        return np.asarray(self.value.values).tobytes()


@dataclass(frozen=True, eq=False, repr=False)
class Input(Node):
    """An array that is passed in on every call: a table, a setting or the parameters."""

    name: str
    shape: Shape
    reads: Reads = Reads.NOTHING

    def identity(self) -> object:
        return self.name


@dataclass(frozen=True, eq=False, repr=False)
class State(Node):
    """The stock before or after an event, or one of the event's results.

    The step and fleet are fixed, by `specialise.at`, before it is evaluated.
    """

    event: str
    result: str
    shape: Shape
    step: int = 0
    fleet: int = 0
    reads: Reads = Reads.STOCK

    def identity(self) -> object:
        return self.event, self.result, self.step, self.fleet


class Earlier(Node):
    """A node's value a year ago, at one step and fleet. It is carried along with the stock."""

    def __init__(self, source: Node, years: int) -> None:
        self.source = source
        self.cells = cells_of(source)
        self.shape = {"year": years, **self.cells}
        self.reads = source.reads | Reads.STOCK

    @property
    def arguments(self) -> tuple[Node, ...]:
        return (self.source,)

    def identity(self) -> object:
        return self.source


@dataclass(frozen=True, eq=False)
class Operation:
    """A function of fields, and what it does to their axes.

    Attributes:
        key: The name and options, which tell it from every other operation.
        along: Axes whose cells it mixes, and which so cannot be sliced beforehand.
        drops: Axes that the result lacks.
        adds: Axes that the result has at this size, whatever the arguments have.
    """

    key: tuple[object, ...]
    function: Callable[..., Field]
    along: frozenset[str] = frozenset()
    drops: frozenset[str] = frozenset()
    adds: Shape = field(default_factory=dict)
    reads: Reads = Reads.NOTHING


class Applied(Node):
    """An operation applied to other nodes."""

    def __init__(self, operation: Operation, *arguments: Node) -> None:
        self.operation = operation
        self._arguments = arguments
        sizes = {a: n for a, n in joint_shape(arguments).items() if a not in operation.drops}
        sizes.update(operation.adds)
        self.shape = {axis: sizes[axis] for axis in in_order(sizes)}
        self.reads = operation.reads
        for argument in arguments:
            self.reads |= argument.reads
        if self.reads_stock and "year" in operation.along:
            self.reads |= Reads.WHOLE_HISTORY

    @property
    def arguments(self) -> tuple[Node, ...]:
        return self._arguments

    def identity(self) -> object:
        return self.operation.key, self._arguments


def number(value: float) -> Constant:
    """A single number, as a node."""
    return Constant(Field(np.float64(value)))


def cells_of(node: Node) -> dict[str, int]:
    """A node's shape within one year."""
    return {axis: size for axis, size in node.shape.items() if axis != "year"}


def is_equilibrium(node: Node) -> bool:
    """Whether a node is itself worked out at an equilibrium, rather than only reading one."""
    return isinstance(node, Applied) and Reads.EQUILIBRIUM in node.operation.reads


def joint_shape(nodes: Iterable[Node]) -> dict[str, int]:
    """The shape that nodes broadcast to. Only years can differ in number."""
    sizes: dict[str, int] = {}
    for node in nodes:
        for axis, size in node.shape.items():
            sizes[axis] = min(size, sizes.get(axis, size))
    return {axis: sizes[axis] for axis in in_order(sizes)}


def walk(roots: Iterable[Node], stop: Callable[[Node], bool] = lambda _: False) -> Iterator[Node]:
    """Each node that the roots depend on, once, not looking inside those that `stop` picks."""
    seen: set[Node] = set()
    waiting = list(roots)[::-1]
    while waiting:
        node = waiting.pop()
        if node not in seen:
            seen.add(node)
            yield node
            if not stop(node):
                waiting.extend(reversed(node.arguments))


def frontier(roots: Iterable[Node], stop: Callable[[Node], bool]) -> list[Node]:
    """The outermost nodes that `stop` picks."""
    return [node for node in walk(roots, stop) if stop(node)]


class Evaluator:
    """Works out nodes, each once. A result may lack axes along which it is constant."""

    def __init__(
        self,
        leaf: Callable[[Node], Field],
        known: Mapping[Node, Field] = {},
        prepared: Mapping[str, Field] = {},
    ) -> None:
        self._leaf = leaf
        self._prepared = prepared
        self.known = dict(known)

    @staticmethod
    def of(inputs: Mapping[str, Values], prepared: Mapping[str, Field] = {}) -> "Evaluator":
        """An evaluator for nodes that do not read the stock, given some of them by digest."""

        def leaf(node: Node) -> Field:
            assert isinstance(node, Input)
            return Field(inputs[node.name], tuple(node.shape))

        return Evaluator(leaf, prepared=prepared)

    def copy(self) -> "Evaluator":
        """One that knows what this does, and keeps what it works out to itself."""
        return Evaluator(self._leaf, self.known, self._prepared)

    def __call__(self, node: Node) -> Field:
        if node not in self.known:
            if node.digest in self._prepared:
                self.known[node] = self._prepared[node.digest]
            elif isinstance(node, Applied):
                self.known[node] = node.operation.function(*map(self, node.arguments))
            else:
                self.known[node] = node.value if isinstance(node, Constant) else self._leaf(node)
        return self.known[node]

    def array(self, node: Node) -> Values:
        """A node's values in its full shape."""
        return self(node).take("year", slice(node.shape.get("year"))).expand(node.shape).values
