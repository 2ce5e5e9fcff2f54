"""Build the schedule of a year from a spec's events."""

from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import groupby

import jax
import numpy as np

from ispm.dynamics.ageing import Ageing
from ispm.dynamics.event import Event
from ispm.dynamics.growth import Growth
from ispm.dynamics.harvest import Harvest
from ispm.dynamics.mortality import Mortality
from ispm.dynamics.movement import Movement, Route
from ispm.dynamics.plus_groups import pooled, pooled_matrix
from ispm.dynamics.recruitment import Recruitment
from ispm.dynamics.year import Schedule, ScheduledEvent
from ispm.errors import InputError, choices, listing
from ispm.fields.field import Field
from ispm.fields.functions import arguments_of
from ispm.fields.graph import Applied, Constant, Earlier, Node, Reads, State, number, walk
from ispm.fields.operations import product, sum_over
from ispm.fields.specialise import at
from ispm.spec.document import schema
from ispm.spec.population.event_inputs import EventInputs
from ispm.spec.population.fleets import build_fleets, landable_bins
from ispm.spec.population.transitions import build_transitions, recruit_states
from ispm.spec.population.year_blocks import by_year_block
from ispm.spec.resolve import ranges
from ispm.spec.resolve.scope import Scope

ByStep = dict[int, Event]


def build_schedule(
    scope: Scope, driving: Mapping[str, tuple[str, schema.Driving]]
) -> tuple[Schedule, EventInputs]:
    """The events of each step, in order, and what must be checked about their inputs.

    Args:
        driving: The key and the driver of each fleet that fishes.
    """
    context = scope.context
    rates = EventInputs(scope)
    built = {
        name: _BUILDERS[event.kind](rates, event, driving)
        for name, event in context.spec.events.items()
    }
    schedule = tuple(
        ScheduledEvent(step, name, by_step.get(step))
        for step in range(context.axes.size("step"))
        for name, by_step in built.items()
    )
    _check_order(scope, schedule)
    return schedule, rates


def _steps(rates: EventInputs, event: schema.Event, default: Sequence[int] | None) -> list[int]:
    context = rates.context
    key = f"events.{event.name}.steps"
    if event.steps is not None:
        return context.steps(event.steps, key)
    if default is None and context.axes.size("step") > 1:
        raise context.error(
            key, "it is missing.", f"List the steps in which {event.kind} happens.", code="missing"
        )
    return [0] if default is None else list(default)


def _first(rates: EventInputs, axis: str) -> Node:
    if axis not in rates.axes:
        return number(1)
    return Constant(Field(np.eye(1, rates.axes.size(axis))[0], (axis,)))


def _recruitment(rates: EventInputs, event: schema.RecruitmentSettings, _: object) -> ByStep:
    steps = _steps(rates, event, [0])
    read = rates.reader(event.name, steps)
    recruits = read("recruits", event.recruits, ["area"], ranges.NOT_NEGATIVE)
    sexes: Node = number(1 / rates.axes.size("sex"))
    lengths = _first(rates, "length")
    if event.sex_share is not None:
        sexes = read("sex_share", event.sex_share, ["area", "sex"], ranges.SHARE, "sex")
    if event.length_share is not None:
        axes = ["area", "sex", "length"]
        lengths = read("length_share", event.length_share, axes, ranges.SHARE, "length")
        lengths = pooled(lengths, rates.axes)
    shares = product(sexes, _first(rates, "age"), lengths, *recruit_states(rates.context, event))
    return {s: Recruitment(at(recruits, "step", s), at(shares, "step", s)) for s in steps}


def _growth(rates: EventInputs, event: schema.GrowthSettings, _: object) -> ByStep:
    steps = _steps(rates, event, None)
    key = f"events.{event.name}"
    matrix = rates.scope.resolve(event.matrix, f"{key}.matrix", event.name)
    _check_moult(rates, event, matrix)
    read = rates.reader(event.name, steps)
    stock = rates.axes.stock
    matrix = pooled_matrix(matrix, rates.axes)
    read("matrix", matrix, [*stock, "to_length"], ranges.GROWTH_SHARE, "to_length")
    moult = None if event.moult is None else read("moult", event.moult, stock, ranges.SHARE)
    moulted, not_moulted = (
        build_transitions(
            rates, event.name, steps, {f"{key}.{name}.{k}": x for k, x in enumerate(changes, 1)}
        )
        for name, changes in (("moulted", event.moulted), ("not_moulted", event.not_moulted))
    )
    matrix = by_year_block(matrix, rates.context.inputs)
    return _in_steps(Growth(matrix, moult, moulted, not_moulted), steps)


def _check_moult(rates: EventInputs, event: schema.GrowthSettings, matrix: Node) -> None:
    """The event must be the one to say which animals moult, if it is to tell them apart."""
    key = f"events.{event.name}"
    if event.not_moulted and event.moult is None:
        raise rates.context.error(
            f"{key}.not_moulted",
            "without 'moult', every animal moults.",
            "Give the event 'moult', the probability of moulting.",
            code="no_effect",
        )
    for node in walk([matrix]) if event.moult is not None or event.moulted else ():
        if not isinstance(node, Applied) or node.operation.key[0] != "growth_matrix":
            continue
        if "moult" in arguments_of(node)[0]:
            raise rates.context.error(
                f"{key}.matrix",
                "it is for the animals that moult, but its growth_matrix() has a 'moult' too.",
                "Take 'moult' out of growth_matrix(), and give it only to the event.",
                code="conflict",
            )


def _transition(rates: EventInputs, event: schema.TransitionSettings, _: object) -> ByStep:
    steps = _steps(rates, event, None)
    (transition,) = build_transitions(rates, event.name, steps, {f"events.{event.name}": event})
    return _in_steps(transition, steps)


def _in_steps(event: Event, steps: Sequence[int]) -> ByStep:
    return {step: jax.tree.map(lambda x, s=step: at(x, "step", s), event) for step in steps}


def _ageing(rates: EventInputs, event: schema.AgeingSettings, _: object) -> ByStep:
    if "age" not in rates.axes:
        raise rates.context.error(
            f"events.{event.name}", "there is no 'age' axis.", "Add one.", code="missing"
        )
    return {step: Ageing() for step in _steps(rates, event, [rates.axes.size("step") - 1])}


def _movement(rates: EventInputs, event: schema.MovementSettings, _: object) -> ByStep:
    context = rates.context
    key = f"events.{event.name}"
    areas = rates.axes.size("area")
    if areas < 2:
        raise context.error(
            key, "animals can move only between two or more areas.", "Remove it.", code="conflict"
        )
    if (event.share is None) == (event.matrix is None) or (event.matrix and event.routes):
        raise context.error(key, "give either 'share', with or without 'routes', or 'matrix'.")
    if event.order == "listed" and event.routes is None:
        raise context.error(f"{key}.order", "the order is that of a table.", "Name it in 'routes'.")
    routes = _routes(rates, event)
    steps = list(routes)
    axes = [*rates.axes.stock, "to_area"]
    waves = {step: _waves(listed, event.order) for step, listed in routes.items()}
    read = rates.reader(event.name, steps)
    if event.share is None:
        share = read("matrix", event.matrix or 0.0, axes, ranges.SHARE, "to_area")
    else:
        share = read("share", event.share, axes, ranges.SHARE)
        if event.routes is not None:
            share = product(share, read("routes", event.routes, axes, ranges.SHARE))
        elif "to_area" not in share.shape and areas > 2:
            raise context.error(
                f"{key}.share",
                "it does not say where they go.",
                "Give it by to_area, or add 'routes'.",
            )
        for step, wave in [(s, each) for s in steps for each in waves[s]]:
            taken = np.zeros((areas, areas))
            taken[tuple(zip(*wave, strict=True))] = 1
            away = product(share, Constant(Field(taken, ("area", "to_area"))))
            leaving = sum_over(away, ["to_area"])
            rates.limit(
                f"{key}.share", "the share that leaves", leaving, ranges.AT_MOST_WHOLE, [step]
            )
    return {step: Movement(at(share, "step", step), waves[step]) for step in steps}


def _waves(routes: list[Route], order: str) -> tuple[tuple[Route, ...], ...]:
    """In listed order, neighbouring routes out of one area still move at once."""
    if order == "together":
        return (tuple(routes),)
    return tuple(tuple(wave) for _, wave in groupby(routes, key=lambda route: route[0]))


def _routes(rates: EventInputs, event: schema.MovementSettings) -> dict[int, list[Route]]:
    """The routes of each step that has any, in the order of their table."""
    context = rates.context
    key = f"events.{event.name}.routes"
    if event.routes is None:
        areas = range(rates.axes.size("area"))
        pairs = [(source, target) for source in areas for target in areas if source != target]
        return dict.fromkeys(_steps(rates, event, None), pairs)
    table = context.inputs.tables.get(event.routes)
    if table is None or not {"area", "to_area"} <= set(table.keyed.axes):
        raise context.error(
            key,
            "it should name a table with the columns area and to_area. "
            + choices(event.routes, context.inputs.tables),
        )
    every = range(rates.axes.size("step")) if "step" in table.keyed.axes else None
    steps = _steps(rates, event, every)
    routes: dict[int, dict[Route, None]] = {}
    for row, cells in table.keyed.cells.items():
        pairs = [(source, target) for source in cells["area"] for target in cells["to_area"]]
        if any(source == target for source, target in pairs):
            raise InputError(
                "it ends where it starts.", "Delete it.", place=table.keyed.sheet.place(row)
            )
        if not (when := [step for step in cells.get("step", steps) if step in steps]):
            raise InputError(
                f"the event '{event.name}' does not happen in this step.",
                "Add the step to the event, or exclude the row.",
                place=table.keyed.sheet.place(row, "step"),
            )
        for step in when:
            routes.setdefault(step, {}).update(dict.fromkeys(pairs))
    return {step: list(routes[step]) for step in sorted(routes)}


def _mortality(
    rates: EventInputs,
    event: schema.MortalitySettings,
    driving: Mapping[str, tuple[str, schema.Driving]],
) -> ByStep:
    context = rates.context
    key = f"events.{event.name}"
    steps = _steps(rates, event, range(rates.axes.size("step")))
    read = rates.reader(event.name, steps)
    shares = None
    axes: Collection[str] = rates.axes.stock
    if mixture := event.mixture:
        further_axes = [n for n, x in context.spec.axes.items() if not x.of and n not in axes]
        further_axes = [name for name in further_axes if name not in ("year", "step")]
        if mixture.axis not in further_axes:
            raise context.error(
                f"{key}.mixture.axis",
                "declare an axis for the mixture, which is not one of the stock.",
                choices(mixture.axis, further_axes),
                code="unknown_name",
            )
        axes = [*rates.axes.stock, mixture.axis]
        shares = read("mixture.shares", mixture.shares, axes, ranges.SHARE, mixture.axis)
        if mixture.axis not in shares.shape:
            shares = product(
                shares, Constant(Field(np.ones(rates.axes.size(mixture.axis)), (mixture.axis,)))
            )
    natural = read("natural", event.natural, axes, ranges.NOT_NEGATIVE)
    natural = product(natural, read("duration", duration_of(rates, event), [], ranges.NOT_NEGATIVE))
    fleets = build_fleets(rates, event.name, steps, axes, driving)
    limit = rates.scope.resolve(event.max_F, f"{key}.max_F")
    return {
        step: Mortality(
            at(natural, "step", step),
            fleets[step],
            shares and at(shares, "step", step),
            limit,
            landable_bins(rates, fleets[step]),
        )
        for step in steps
    }


def _harvest(
    rates: EventInputs,
    event: schema.HarvestSettings,
    driving: Mapping[str, tuple[str, schema.Driving]],
) -> ByStep:
    steps = _steps(rates, event, range(rates.axes.size("step")))
    fleets = build_fleets(rates, event.name, steps, rates.axes.stock, driving)
    limit = rates.scope.resolve(event.max_H, f"events.{event.name}.max_H")
    return {step: Harvest(fleets[step], limit) for step in steps}


def duration_of(rates: EventInputs, event: schema.MortalitySettings) -> float | str:
    """The event's own duration; or else the steps', which must make up a year."""
    if event.duration is not None:
        return event.duration
    if rates.context.defines("duration"):
        formula = "duration"
    elif "step" in rates.axes and "duration" in rates.axes["step"].attributes:
        formula = "step.duration"
    else:
        return 1 / rates.axes.size("step")
    key = f"events.{event.name}.duration"
    year = rates.total(rates.scope.resolve(formula, key, event.name), "step")
    rates.limit(key, f"the sum of {formula} over the steps", year, ranges.WHOLE_YEAR, [0])
    return formula


def _check_order(scope: Scope, schedule: Schedule) -> None:
    """An event can read the stock only as it was earlier in the year."""
    position = {(moment.step, moment.name): i for i, moment in enumerate(schedule)}
    for i, moment in enumerate(schedule):
        key = f"events.{moment.name}"
        this_year = walk(
            jax.tree.leaves(moment), lambda node: not node.reads_stock or isinstance(node, Earlier)
        )
        for node in this_year:
            if Reads.WHOLE_HISTORY in node.reads:
                raise scope.context.error(
                    key,
                    "it reads the stock in other years, which is not yet known there.",
                    "Read earlier years with lag().",
                )
            if (
                isinstance(node, State)
                and position[node.step, node.event] + (node.result != "before") > i
            ):
                raise scope.context.error(
                    key,
                    f"it is circular: it reads '{node.result}' of the event '{node.event}', which "
                    "has not yet happened.",
                    "Use lag() or previous(), or read the stock earlier: the order is "
                    f"{listing(scope.context.spec.events)}.",
                )


_BUILDERS: dict[str, Callable[..., ByStep]] = {
    "recruitment": _recruitment,
    "growth": _growth,
    "movement": _movement,
    "mortality": _mortality,
    "harvest": _harvest,
    "ageing": _ageing,
    "transition": _transition,
}
