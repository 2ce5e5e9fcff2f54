"""Rescale known catches to a stock with other deviations, so that it is fished as hard as before.

A stock with new recruitment may be unable to supply the real catches, or may hardly notice them.
"""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np
import pandas as pd

from ispm.dynamics.fishing import Fleet
from ispm.dynamics.year import ScheduledEvent
from ispm.fields.field import Field
from ispm.fields.graph import Node, State
from ispm.fields.operations import product, sum_over
from ispm.numerics.arrays import Floats, ratio
from ispm.observations.objective import Arguments, Structure, evaluate
from ispm.spec.document.document import ResolvedSpec, revise
from ispm.spec.model import Model

_TABLE = "selftest_catch_factor"
_CELL = ("year", "area")


def catch_driven(model: Model) -> list[str]:
    """The fleets whose catches are known."""
    return [name for name, x in model.spec.fleets.items() if x.driven_by == "catch"]


def can_share_catches(source: Model, estimator: Model) -> bool:
    """Whether the source's factors apply to every catch that an estimator takes as known."""

    def labels(model: Model) -> list[object]:
        return [model.axes[x].labels if x in model.axes else () for x in ("step", *_CELL)]

    fleets = set(catch_driven(estimator))
    return not fleets or (
        fleets <= set(catch_driven(source)) and labels(source) == labels(estimator)
    )


def catch_factors(
    model: Model, truth: Floats, others: Sequence[Floats], devices: Sequence[jax.Device]
) -> list[pd.DataFrame]:
    """For each of some other parameters, the catches at the truth's F over those of the truth.

    Each is a table by fleet, step, year and area, which is empty if no catch is known.
    """
    fishing = [
        (moment, fleet)
        for moment in model.structure.dynamics.schedule
        for fleet in getattr(moment.event, "fleets", ())
        if fleet.weight is not None
    ]
    if not fishing:
        return [pd.DataFrame() for _ in others]
    shape = model.axes.shape(_CELL)
    rates = [State(x.name, "F", shape, x.step, fleet.position) for x, fleet in fishing]
    (true_rates,) = _values(model, rates, [truth], devices)
    by_rates = _driven_by(model, fishing, [Field(x, tuple(shape)) for x in true_rates])
    landed = [_landed(model, *x) for x in fishing]
    usual, *catches = map(np.array, _values(by_rates, landed, [truth, *others], devices))
    index = pd.MultiIndex.from_product([model.axes[x].labels[:n] for x, n in shape.items()])
    cells = index.to_frame(index=False, name=list(shape))
    fleets = list(model.spec.fleets)
    parts = [cells.assign(fleet=fleets[fleet.position]) for _, fleet in fishing]
    if "step" in model.axes:
        steps = [model.axes["step"].labels[moment.step] for moment, _ in fishing]
        parts = [x.assign(step=step) for x, step in zip(parts, steps, strict=True)]
    rows = pd.concat(parts, ignore_index=True)
    return [rows.assign(value=ratio(x, usual, 1.0).ravel()) for x in catches]


def with_catch_factors(document: ResolvedSpec, factors: pd.DataFrame) -> ResolvedSpec:
    """A spec whose known catches are multiplied by some factors, whatever their formulas."""
    fleets = document.validated().fleets
    drivers = {
        name: "catch" if x.driver is None else x.driver
        for name, x in fleets.items()
        if x.driven_by == "catch"
    }
    if factors.empty or not drivers:
        return document
    table = {"file": factors[factors["fleet"].isin(list(drivers))], "default": 1}
    changes = [(("fleets", name, "driver"), f"({x}) * {_TABLE}") for name, x in drivers.items()]
    return revise(document, None, [(("tables", _TABLE), table), *changes])


def _landed(model: Model, moment: ScheduledEvent, fleet: Fleet) -> Node:
    """A fleet's catch in one step, by year and area, in the unit of its driver."""
    assert fleet.weight is not None
    mixture = getattr(model.spec.events[moment.name], "mixture", None)
    shape = model.axes.shape(["year", *model.axes.stock, *([mixture.axis] if mixture else [])])
    animals = State(moment.name, "landed", shape, moment.step, fleet.position)
    return sum_over(product(animals, fleet.weight), [x for x in shape if x not in _CELL])


def _driven_by(
    model: Model, fishing: Sequence[tuple[ScheduledEvent, Fleet]], rates: Sequence[Field]
) -> Model:
    """The model with these rates in place of some fleets' catches. Only its stock is of use."""
    inputs = model.inputs.copy()
    drivers = {
        (moment.step, fleet.position): inputs.supply(f"<rate {k}>", rate)
        for k, ((moment, fleet), rate) in enumerate(zip(fishing, rates, strict=True))
    }

    def driven(moment: ScheduledEvent) -> ScheduledEvent:
        def by_rate(part: object) -> object:
            if not isinstance(part, Fleet) or part.weight is None:
                return part
            return replace(part, driver=drivers[moment.step, part.position], weight=None)

        event = jax.tree.map(by_rate, moment.event, is_leaf=lambda x: isinstance(x, Fleet))
        return replace(moment, event=event)

    dynamics = model.structure.dynamics
    dynamics = replace(dynamics, schedule=tuple(map(driven, dynamics.schedule)))
    return replace(model, inputs=inputs, structure=replace(model.structure, dynamics=dynamics))


def _values(
    model: Model, nodes: Sequence[Node], points: Sequence[Floats], devices: Sequence[jax.Device]
) -> list[list[Floats]]:
    """The values of some nodes at each of some parameters, on their natural scale."""
    settings = model.arguments.parameters
    structure = Structure(model.structure.dynamics, (), tuple(nodes), ())
    arguments = Arguments.of(structure, model.inputs.arrays, settings)
    model = replace(model, structure=structure, arguments=arguments)
    calls = model.calls(devices[:1], needs_gradient=False)
    runs = calls.map(evaluate, [settings.working(x) for x in points])
    return [[np.asarray(x) for x in run.outputs] for run in runs]
