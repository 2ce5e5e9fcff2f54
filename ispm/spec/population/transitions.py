"""Build the transitions between the states of the stock, and the state that recruits enter."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial, reduce

import numpy as np

from ispm.dynamics.transition import Transition
from ispm.errors import Message, choices, listing
from ispm.fields.axes import Label
from ispm.fields.field import Field
from ispm.fields.graph import Constant, Node
from ispm.fields.operations import calculate
from ispm.fields.specialise import at
from ispm.spec.document import schema
from ispm.spec.population.event_inputs import EventInputs
from ispm.spec.resolve import ranges
from ispm.spec.resolve.scope import BuildContext, Scope

_OTHER_EVENTS = {"area": "movement", "age": "ageing", "length": "growth"}


def build_transitions(
    rates: EventInputs, event: str, steps: Sequence[int], changes: Mapping[str, schema.StateChange]
) -> tuple[Transition, ...]:
    """A transition for each axis of these changes, in the order in which the axes first appear.

    Args:
        changes: Each change, by its key.
    """
    context = rates.context
    axes = rates.axes
    by_axis: dict[str, dict[tuple[int, int], Node]] = {}
    for key, change in changes.items():
        _check_axis(context, change.axis, f"{key}.axis")
        source = _position(context, change.axis, change.source, f"{key}.from")
        target = _position(context, change.axis, change.to, f"{key}.to")
        shares = by_axis.setdefault(change.axis, {})
        if source == target:
            raise context.error(
                f"{key}.to", "it is the same as 'from'.", "Name another state.", code="no_effect"
            )
        if (source, target) in shares:
            raise context.error(key, "it is listed twice.", "Keep one.", code="duplicate")
        share = rates.scope.resolve(change.share, f"{key}.share", event)
        rates.check_axes(f"{key}.share", share, ["year", "step", *axes.stock])
        shares[source, target] = share = at(share, change.axis, source)
        state = {change.axis: source}
        rates.limit(f"{key}.share", "'share'", share, ranges.SHARE, steps, state)
        if len(outflows := [x for route, x in shares.items() if route[0] == source]) > 1:
            leaving = reduce(partial(calculate, "+"), outflows)
            rates.limit(key, "the share that leaves", leaving, ranges.AT_MOST_WHOLE, steps, state)
    return tuple(
        Transition(axis, tuple(x), tuple(x.values()), axes.last_bins if axis == "sex" else ())
        for axis, x in by_axis.items()
    )


def recruit_states(context: BuildContext, event: schema.RecruitmentSettings) -> list[Node]:
    """For each further axis of the stock, 1 at the state that recruits enter."""
    key = f"events.{event.name}.state"
    further = context.axes.further_stock
    for axis in event.state:
        if axis not in further:
            fix = "Use 'sex_share'." if axis == "sex" else choices(axis, further)
            raise context.error(
                f"{key}.{axis}", "it is not an axis with stock = true.", fix, code="unknown_name"
            )
    states: list[Node] = []
    for axis in further:
        labels = context.axes[axis].labels
        if axis not in event.state:
            raise context.error(
                key,
                f"it does not say which {axis} recruits have.",
                f"Give it, as in state = {{ {axis} = {labels[0]!r} }}.",
                code="missing",
            )
        position = _position(context, axis, event.state[axis], f"{key}.{axis}")
        states.append(Constant(Field(np.eye(len(labels))[position], (axis,))))
    return states


def state_changes(spec: schema.Spec) -> Iterator[schema.StateChange]:
    """Every change of state in a spec, whether it is an event or part of a moult."""
    for event in spec.events.values():
        if isinstance(event, schema.TransitionSettings):
            yield event
        elif isinstance(event, schema.GrowthSettings):
            yield from (*event.moulted, *event.not_moulted)


def stage_warnings(scope: Scope) -> Iterator[Message]:
    """Warn of states that no animal enters, and of eggs that the immature would be given."""
    spec = scope.context.spec
    recruitments = [x for x in spec.events.values() if isinstance(x, schema.RecruitmentSettings)]
    declared = spec.outputs.get("egg_production")
    counts_eggs = declared is not None and declared.value is None
    for name in scope.axes.further_stock:
        axis = scope.axes[name]
        entered = [x.to for x in state_changes(spec) if x.axis == name]
        entered += [x.state[name] for x in recruitments]
        if empty := [x for x in axis.labels if x not in map(axis.find, entered)]:
            yield Message(
                "state_not_entered",
                f"no recruit or transition enters {listing(empty)}.",
                "Add a transition, or remove the label.",
                place=f"axes.{name}",
            )
        has_immature = counts_eggs and axis.find("immature") is not None
        if has_immature and name not in scope.name("eggs", None).shape:
            yield Message(
                "immature_eggs",
                f"'eggs' does not vary by {name}, so immature animals count as laying them.",
                f"Multiply it by ({name} != 'immature').",
                place="outputs.egg_production",
            )


def _check_axis(context: BuildContext, axis: str, key: str) -> None:
    known = [name for name in ("sex", *context.axes.further_stock) if name in context.axes]
    if axis in known:
        return
    if axis in _OTHER_EVENTS:
        fix = f"Use an event of kind '{_OTHER_EVENTS[axis]}'."
    elif axis in context.spec.axes and axis not in ("year", "step"):
        fix = f"Give axes.{axis} stock = true."
    else:
        fix = choices(axis, known)
    problem = f"'{axis}' is neither the sex nor an axis with stock = true."
    raise context.error(key, problem, fix, code="unknown_name")


def _position(context: BuildContext, name: str, written: Label, key: str) -> int:
    axis = context.axes[name]
    if ambiguity := axis.ambiguity(written):
        raise context.error(key, *ambiguity, code="ambiguous")
    if (label := axis.find(written)) is None or label == axis.total:
        problem = f"'{written}' is not a label of '{name}'."
        raise context.error(key, problem, choices(written, axis.labels), code="unknown_name")
    return axis.labels.index(label)
