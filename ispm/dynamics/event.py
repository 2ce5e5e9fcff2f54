"""What every event has in common: it works out rates, then applies them linearly."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias

from ispm.fields.field import Field
from ispm.fields.graph import Node
from ispm.numerics.arrays import Values

Value: TypeAlias = Callable[[Node], Field]
"""Gives the value of any node."""

Linear: TypeAlias = Callable[[Field], Field]

STATIC: dict[str, Any] = {"static": True}
"""Marks the attributes of an event that are not nodes, so that `jax.tree` finds those that are."""


def unchanged(numbers: Field) -> Field:
    """The map of an event that leaves the animals as they were."""
    return numbers


@dataclass(frozen=True)
class EventMap:
    """An event with its rates worked out, ready to act on the stock or on any part of it.

    Attributes:
        apply: What becomes of the animals that were there.
        stay: The part of `apply` that ends in the same area and age as it began.
        added: Animals that join.
        results: What formulas may read, given the position of a fleet.
        mixes: The axes, besides length, along which `stay` moves animals.
        log_f: The solved ln F of each fleet that is driven by catch.
    """

    apply: Linear
    stay: Linear
    added: Field | None = None
    results: Mapping[str, Callable[[int], Field]] = field(default_factory=dict)
    mixes: frozenset[str] = frozenset()
    log_f: Sequence[Values] = ()


class Event(Protocol):
    """An event as it happens in one step: a pytree whose leaves are nodes."""

    def linearise(self, value: Value, numbers: Field) -> EventMap:
        """Work out the rates, given the value of any node and the stock that enters."""
        ...
