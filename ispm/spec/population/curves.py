"""Pick out the curves that describe a model's biology and gear, for its report."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ispm.dynamics.growth import Growth
from ispm.dynamics.movement import Movement
from ispm.dynamics.plus_groups import below_last_bin
from ispm.dynamics.transition import Transition
from ispm.dynamics.year import Schedule
from ispm.fields.axes import Axes
from ispm.fields.field import Field
from ispm.fields.graph import Constant, Node
from ispm.fields.operations import product, sum_over
from ispm.fields.specialise import at
from ispm.spec.resolve.scope import Scope


@dataclass(frozen=True)
class Curve:
    """A field that is worth a picture.

    Attributes:
        kind: One of growth, transition, movement, selectivity and retention.
        of: The event, route or fleet that it belongs to.
    """

    kind: str
    of: str
    node: Node


def curves_of(scope: Scope, schedule: Schedule) -> Iterator[Curve]:
    """The growth, transitions, movement, selectivity and retention that a fit reports."""
    axes = scope.axes
    middles = axes["length"].attributes["mid"]
    increments = Constant(Field(middles - middles[:, None], ("length", "to_length")))
    for moment in schedule:
        when = f", step {axes['step'].labels[moment.step]}" if axes.size("step") > 1 else ""
        if isinstance(moment.event, Growth):
            mean = sum_over(product(moment.event.matrix, increments), ["to_length"])
            if moment.event.moult is not None:
                mean = product(mean, moment.event.moult)
            if axes.last_bins:
                mean = product(mean, Constant(below_last_bin(axes)))
            yield Curve("growth", moment.name + when, mean)
            yield from _transitions(axes, moment.event.moulted, f" on moulting{when}")
            yield from _transitions(axes, moment.event.not_moulted, f" if not moulting{when}")
        elif isinstance(moment.event, Transition):
            yield from _transitions(axes, [moment.event], f" in {moment.name}{when}")
        elif isinstance(moment.event, Movement):
            for route in (route for wave in moment.event.waves for route in wave):
                share = at(at(moment.event.share, "area", route[0]), "to_area", route[1])
                source, target = np.array(axes["area"].labels, object)[list(route)]
                yield Curve("movement", f"{source} to {target}{when}", share)
    for kind in ("selectivity", "retention"):
        for fleet in scope.context.spec.fleets:
            yield Curve(kind, fleet, scope.fleet_curve(fleet, kind))


def _transitions(axes: Axes, transitions: Sequence[Transition], when: str) -> Iterator[Curve]:
    for transition in transitions:
        labels = axes[transition.axis].labels
        for (source, to), share in zip(transition.routes, transition.shares, strict=True):
            yield Curve("transition", f"{labels[source]} to {labels[to]}{when}", share)
