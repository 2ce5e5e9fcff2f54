"""What a model with `next_start` knows of each year before the decision on its catch."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field

import jax
import numpy as np

from ispm.advice.operating_model.sampling_design import SamplingDesign
from ispm.dynamics.year import Schedule
from ispm.fields.field import Field
from ispm.fields.graph import Node
from ispm.numerics.arrays import Flags, Values
from ispm.observations.term import Term
from ispm.observations.values import ValueTerm
from ispm.spec.likelihood.observations import observation_in
from ispm.spec.model import Model
from ispm.spec.population.initial_state import DynamicsBuilder
from ispm.spec.population.outputs import Output
from ispm.spec.population.year_start import YearStart
from ispm.spec.resolve.inputs import Inputs
from ispm.spec.resolve.next_start import holding
from ispm.spec.resolve.scope import Scope


@dataclass(frozen=True, eq=False)
class YearStarts:
    """The surveys and outputs of an operating model that read only the start of their year.

    It is decided year by year, since a `timing` may vary. Years are positions on the axis.
    """

    schedule: Schedule
    inputs: Inputs
    terms: Mapping[str, Term]
    sampled: Mapping[str, SamplingDesign]
    timely_outputs: Mapping[str, Output]
    _templates: dict[tuple[str, int], Flags] = field(default_factory=dict)
    _outputs: dict[int, set[str]] = field(default_factory=dict)

    def templates(self, name: str, year: int) -> Flags:
        """For each of a data set's template rows, whether its like is early in a year."""
        design = self.sampled[name]
        is_early = design.is_early[design.template_rows]
        if year <= design.history or not is_early.any():
            return is_early
        if (name, year) not in self._templates:
            reads = jax.tree.leaves(self.terms[name])
            is_later = self._start(year).later_rows(reads, len(design.years))
            self._templates[name, year] = is_early & ~is_later[design.template_rows]
        return self._templates[name, year]

    def surveys(self, name: str, year: int) -> Flags:
        """Which of the records that are drawn for a future year come before its decision."""
        return self.templates(name, year)[self.sampled[name].repeated_in(year)]

    def outputs(self, year: int) -> set[str]:
        """The names of the outputs that are known as a year starts."""
        if self.inputs.axes.next_start and year not in self._outputs:
            start = self._start(year)
            known = (name for name, x in self.timely_outputs.items() if start.is_of_start(x.node))
            self._outputs[year] = set(known)
        return self._outputs.get(year, set())

    def _start(self, year: int) -> YearStart:
        return YearStart(self.schedule, self.inputs, year, alone=True)


def as_fitted(periods: DynamicsBuilder, design: SamplingDesign, term: ValueTerm) -> Term:
    """A term that predicts the real rows of the next start as the fit did.

    They lie in the first projected year, but know nothing of its changes or its new deviations.
    """
    if design.next_start is None:
        return term
    context = copy.copy(periods.context)
    context.inputs = _SeparateInputs(context.inputs)

    def parameter(name: str) -> Node:
        node = periods.context.parameter(name)
        is_held = "year" in node.shape and not context.spec.parameters[name].ahead
        return holding(node, design.history, node.shape["year"]) if is_held else node

    context.parameter = parameter
    settings = context.spec.observations[term.name]
    sheet = context.sources.open(settings.data, f"observations.{term.name}.data", context.axes)
    return observation_in(periods, Scope(context), term.name, settings, sheet).term


class _SeparateInputs(Inputs):
    """Adds to a model's arrays, without replacing those of a term that it already has."""

    def __init__(self, inputs: Inputs) -> None:
        vars(self).update(vars(inputs))

    def supply(self, name: str, field: Field) -> Node:
        return super().supply(f"{name} as fitted" if name.startswith("terms.") else name, field)


def held_parameters(model: Model, year: int) -> dict[str, Values]:
    """Inputs by which parameters with no `ahead` hold their last as a year starts, as in a fit."""
    arrays = {}
    for name, declared in model.spec.parameters.items() if model.axes.next_start else ():
        if declared.ahead or all(model.axes[axis].base != "year" for axis in declared.by):
            continue
        for key in model.inputs.layout_of(name):
            arrays[key] = np.array(model.inputs.arrays[key])
            arrays[key][year] = arrays[key][year - 1]
    return arrays
