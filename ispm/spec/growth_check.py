"""Warn where a spec's growth matrix does not give the mean increment that it asks for."""

from collections.abc import Iterator
from functools import partial, reduce
from typing import Any

import numpy as np

from ispm.dynamics.growth import Growth
from ispm.dynamics.growth_bias import GROWTH_BIAS, GrowthBias, GrowthMatrixInputs, growth_bias
from ispm.dynamics.plus_groups import below_last_bin
from ispm.errors import Message, as_message
from ispm.fields.field import Field, align, combine
from ispm.fields.functions import arguments_of
from ispm.fields.graph import Applied, Evaluator, Node, Reads, walk
from ispm.numerics.arrays import Floats
from ispm.observations.parameters import VALUES
from ispm.spec.model import Model
from ispm.spec.resolve.ranges import GROWTH_SHARE, RangeCheck

_NARROW_SD = 0.25  # Of a bin. Rounding then moves the mean by up to a tenth of a bin, or more.


def warnings_at(model: Model, parameters: Floats) -> list[Message]:
    """A model's warnings, with its growth judged at these parameters in place of its starts."""
    others = [text for text in model.warnings if as_message(text).code != GROWTH_BIAS]
    return [*others, *growth_warnings(model, parameters)]


@np.errstate(all="ignore")
def growth_warnings(model: Model, parameters: Floats) -> list[Message]:
    """A warning for each event or data set whose `growth_matrix()` is biased, at its worst."""
    value = Evaluator.of({**model.inputs.arrays, VALUES: parameters})
    is_start = np.array_equal(parameters, model.arguments.parameters.start)
    by_key: dict[str, list[tuple[float, Message]]] = {}
    for check, call in _calls_of_growth_matrix(model):
        if _needs_run(call):
            for message in _risk_of_rounding(model, check, call, value):
                by_key.setdefault(check.key, []).append((0.0, message))
            continue
        axes, inputs = _inputs(model, call, value, _moulting(model, check, value))
        if (bias := growth_bias(inputs)) is None:
            continue
        cell = {**check.at, **dict(zip(axes[:-1], bias.index[:-1], strict=True))}
        problem = bias.describe(model.axes["length"].unit, model.axes.describe(cell))
        if call.reads:
            problem = f"at the {'starting values' if is_start else 'estimates'}, {problem}"
        message = Message(GROWTH_BIAS, problem, _fix(bias, inputs), place=check.key)
        by_key.setdefault(check.key, []).append((abs(bias.realised - bias.asked), message))
    return [max(sized, key=lambda pair: pair[0])[1] for sized in by_key.values()]


def _needs_run(node: Node) -> bool:
    return bool(node.reads & ~Reads.PARAMETERS)


def _calls_of_growth_matrix(model: Model) -> Iterator[tuple[RangeCheck, Applied]]:
    """Each distinct call, with the range check of the first key that uses it."""
    seen = set()
    for check in (*model.limits, *model.run_limits):
        if check.allowed != GROWTH_SHARE:
            continue
        for node in walk([check.node]):
            if node in seen or not isinstance(node, Applied):
                continue
            seen.add(node)
            if node.operation.key[0] == "growth_matrix":
                yield check, node


def _moulting(model: Model, check: RangeCheck, value: Evaluator) -> Field:
    """The share of the animals that a matrix moves: none from a sex's last bin, or beyond it.

    It is the event's `moult`, in whichever of the matrix's steps that is highest.
    """
    moults = [
        value(x.event.moult)
        for x in model.structure.dynamics.schedule
        if isinstance(x.event, Growth)
        and (check.key, check.at.get("step", x.step)) == (f"events.{x.name}.matrix", x.step)
        and x.event.moult is not None
        and not _needs_run(x.event.moult)
    ]
    moulting = reduce(partial(combine, np.maximum), moults) if moults else Field(np.float64(1))
    return moulting * below_last_bin(model.axes) if model.axes.last_bins else moulting


def _inputs(
    model: Model, call: Applied, value: Evaluator, moulting: Field
) -> tuple[tuple[str, ...], GrowthMatrixInputs]:
    """The axes of a call's arguments, of which length is the last, and their values."""
    nodes, options = arguments_of(call)
    fields = {name: value(node) for name, node in nodes.items()}
    fields["moult"] = moulting * fields.get("moult", 1.0)
    in_history = (field.take("year", slice(model.axes.years)) for field in fields.values())
    axes, arrays = align(*in_history, Field(np.zeros(1), ("length",)))
    arguments: dict[str, Any] = {**dict(zip(fields, arrays[:-1], strict=True)), **options}
    return axes, GrowthMatrixInputs(model.axes.edges, **arguments)


def _fix(bias: GrowthBias, inputs: GrowthMatrixInputs) -> str:
    options = []
    if inputs.within_bin == "midpoint":
        options.append("within_bin = uniform")
    if "no_shrinkage" in bias.causes:
        options.append("either distribution = gamma or shrink = true")
    steps = ["use bins of one width"] if "unequal_bins" in bias.causes else []
    if options:
        steps.append(f"give growth_matrix() {', and '.join(options)}")
    return f"To keep the mean, {', and '.join(steps)}."


def _risk_of_rounding(
    model: Model, check: RangeCheck, call: Applied, value: Evaluator
) -> Iterator[Message]:
    """What can be said of growth that depends on the stock: whether its sd is narrow."""
    nodes, options = arguments_of(call)
    widths = np.diff(model.axes.edges)[:-1]
    if options.get("within_bin") == "uniform" or _needs_run(nodes["sd"]) or not widths.size:
        return
    sd = np.median(value(nodes["sd"]).values)
    width = np.median(widths)
    if sd < _NARROW_SD * width:
        yield Message(
            GROWTH_BIAS,
            f"with an sd of {sd:.3g} on bins of {width:g}, increments are in effect rounded to "
            "whole bins. They depend on the stock, so the bias is not known.",
            "To keep the mean, give growth_matrix() within_bin = uniform.",
            place=check.key,
        )
