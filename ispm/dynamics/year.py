"""One year of events: the only code that advances the stock, whatever the purpose."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field

import jax

from ispm.dynamics.catch_equation import Root
from ispm.dynamics.event import STATIC, Event, EventMap
from ispm.dynamics.mortality import Mortality
from ispm.fields.field import ZERO, Field
from ispm.fields.graph import Earlier, Evaluator, Node, State, frontier, walk
from ispm.numerics.arrays import Values


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ScheduledEvent:
    """An event's place in the year. Where the step lacks the event, nothing happens."""

    step: int = field(metadata=STATIC)
    name: str = field(metadata=STATIC)
    event: Event | None

    @property
    def key(self) -> str:
        return f"{self.name} in step {self.step}"


Schedule = tuple[ScheduledEvent, ...]


def year_inputs(schedule: Schedule, others: Iterable[Node] = ()) -> list[Node]:
    """The nodes that a year must be given, to run and then to work out the others."""
    return frontier([*jax.tree.leaves(schedule), *others], lambda node: node.is_hoisted)


def remembered(schedule: Schedule, others: Iterable[Node] = ()) -> list[Earlier]:
    """The lagged nodes: what a year must be told of the one before, besides the stock."""
    nodes = walk([*jax.tree.leaves(schedule), *others], lambda node: node.is_hoisted)
    return [node for node in nodes if isinstance(node, Earlier)]


class Year:
    """The events of a year, run on the stock that starts it.

    Args:
        inputs: The value of each node of `year_inputs`, and of each that is `remembered`.
        roots: What is known of the ln F of events that solve for them, by the event's key.

    Attributes:
        end: The stock at the end of the year.
        value: Works out any node that reads the stock during this year.
        roots: The ln F that were found, for the same events.
    """

    def __init__(
        self,
        schedule: Schedule,
        inputs: Mapping[Node, Field],
        numbers: Field,
        roots: Mapping[str, Root] = {},
    ) -> None:
        self.roots: dict[str, Values] = {}
        self._stock: dict[tuple[int, str, str], Field] = {}
        self._event_maps: dict[tuple[int, str], EventMap] = {}
        self.value = Evaluator(self._state, inputs)
        for moment in schedule:
            self._stock[moment.step, moment.name, "before"] = numbers
            if moment.event is not None:
                if isinstance(moment.event, Mortality) and moment.key in roots:
                    event_map = moment.event.linearise(self.value, numbers, roots[moment.key])
                    self.roots[moment.key] = jax.numpy.stack(event_map.log_f)
                else:
                    event_map = moment.event.linearise(self.value, numbers)
                self._event_maps[moment.step, moment.name] = event_map
                numbers = event_map.apply(numbers)
                if event_map.added is not None:
                    numbers = numbers + event_map.added
            self._stock[moment.step, moment.name, "after"] = numbers
        self.end = numbers

    def _state(self, node: Node) -> Field:
        """The stock before or after an event, or one of the event's results."""
        assert isinstance(node, State)
        if node.result in ("before", "after"):
            return self._stock[node.step, node.event, node.result]
        event_map = self._event_maps.get((node.step, node.event))
        return ZERO if event_map is None else event_map.results[node.result](node.fleet)

    def remember(self, nodes: Iterable[Earlier]) -> list[Field]:
        """The values that these lagged nodes will have next year."""
        return [self.value(node.source).expand(node.cells) for node in nodes]

    def through(self, step: int, events: Collection[str], numbers: Field) -> Field:
        """What becomes of any animals in some of the events of a step."""
        for (when, name), event_map in self._event_maps.items():
            if when == step and name in events:
                numbers = event_map.apply(numbers)
        return numbers

    def survivors(self, numbers: Field) -> Field:
        """What becomes of any animals under this year's rates. It is linear in them."""
        for event_map in self._event_maps.values():
            numbers = event_map.apply(numbers)
        return numbers

    def survivors_in_place(self, numbers: Field) -> Field:
        """The survivors that never change area or age."""
        for event_map in self._event_maps.values():
            numbers = event_map.stay(numbers)
        return numbers

    @property
    def mixed_axes(self) -> set[str]:
        """The axes along which `survivors_in_place` moves animals."""
        return {"length"}.union(*(event_map.mixes for event_map in self._event_maps.values()))

    def surviving_recruits(self) -> Field:
        """This year's recruits, as they are at its end."""
        numbers = self.end * 0.0
        for event_map in self._event_maps.values():
            numbers = event_map.apply(numbers)
            if event_map.added is not None:
                numbers = numbers + event_map.added
        return numbers
