"""One year of events: the only code that advances the stock, whatever the purpose."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field

import jax

from ispm.dynamics.event import STATIC, Event, EventMap
from ispm.fields.field import ZERO, Field
from ispm.fields.graph import Earlier, Evaluator, Node, State, frontier, walk


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ScheduledEvent:
    """An event's place in the year. Where the step lacks the event, nothing happens."""

    step: int = field(metadata=STATIC)
    name: str = field(metadata=STATIC)
    event: Event | None


Schedule = tuple[ScheduledEvent, ...]


def needs(schedule: Schedule, others: Iterable[Node] = ()) -> list[Node]:
    """The nodes that a year must be given, to run and then to work out the others."""
    return frontier([*jax.tree.leaves(schedule), *others], lambda node: node.is_hoisted)


def remembered(schedule: Schedule, others: Iterable[Node] = ()) -> list[Earlier]:
    """What a year must be told of the one before, besides the stock."""
    nodes = walk([*jax.tree.leaves(schedule), *others], lambda node: node.is_hoisted)
    return [node for node in nodes if isinstance(node, Earlier)]


class Year:
    """The events of a year, run on the stock that starts it.

    Args:
        given: The value of each node that it `needs`, and of each that is `remembered`.

    Attributes:
        end: The stock at the end of the year.
        value: Works out any node that reads the stock during this year.
    """

    def __init__(self, schedule: Schedule, given: Mapping[Node, Field], numbers: Field) -> None:
        self._stock: dict[tuple[int, str, str], Field] = {}
        self._outcomes: dict[tuple[int, str], EventMap] = {}
        self.value = Evaluator(self._state, given)
        for moment in schedule:
            self._stock[moment.step, moment.name, "before"] = numbers
            if moment.event is not None:
                outcome = moment.event.linearise(self.value, numbers)
                self._outcomes[moment.step, moment.name] = outcome
                numbers = outcome.apply(numbers)
                if outcome.added is not None:
                    numbers = numbers + outcome.added
            self._stock[moment.step, moment.name, "after"] = numbers
        self.end = numbers

    def _state(self, node: Node) -> Field:
        assert isinstance(node, State)
        if node.result in ("before", "after"):
            return self._stock[node.step, node.event, node.result]
        outcome = self._outcomes.get((node.step, node.event))
        return ZERO if outcome is None else outcome.results[node.result](node.fleet)

    def remember(self, nodes: Iterable[Earlier]) -> list[Field]:
        """What these nodes will be next year."""
        return [self.value(node.source).expand(node.cells) for node in nodes]

    def through(self, step: int, events: Collection[str], numbers: Field) -> Field:
        """What becomes of any animals in some of the events of a step."""
        for (when, name), outcome in self._outcomes.items():
            if when == step and name in events:
                numbers = outcome.apply(numbers)
        return numbers

    def survivors(self, numbers: Field) -> Field:
        """What becomes of any animals under this year's rates. It is linear in them."""
        for outcome in self._outcomes.values():
            numbers = outcome.apply(numbers)
        return numbers

    def stayers(self, numbers: Field) -> Field:
        """The survivors that never change area or age."""
        for outcome in self._outcomes.values():
            numbers = outcome.stay(numbers)
        return numbers

    def newcomers(self) -> Field:
        """This year's recruits, as they are at its end."""
        numbers = self.end * 0.0
        for outcome in self._outcomes.values():
            numbers = outcome.apply(numbers)
            if outcome.added is not None:
                numbers = numbers + outcome.added
        return numbers
