"""A validated model."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np

from ispm.dynamics.fishing import Fleet
from ispm.errors import Message
from ispm.fields.axes import Axes
from ispm.fields.field import Field
from ispm.fields.graph import Evaluator
from ispm.inference.intervals import Scale, Support
from ispm.inference.problem import Problem
from ispm.numerics.arrays import Flags, Floats, Integers
from ispm.numerics.batches import Batches, Calls
from ispm.numerics.seats import calls_on, runs_singly
from ispm.observations import resumed
from ispm.observations.formula_penalty import FormulaPenalty
from ispm.observations.objective import Arguments, Structure, make_problem
from ispm.observations.one_program import OneProgram
from ispm.observations.parameters import VALUES, Parameters
from ispm.observations.values import ValueTerm
from ispm.spec.document import schema
from ispm.spec.document.document import ResolvedSpec
from ispm.spec.likelihood.data_sets import DataSet
from ispm.spec.likelihood.masks import RowMask, term_input
from ispm.spec.likelihood.next_start import SURVEYS
from ispm.spec.population.curves import Curve
from ispm.spec.population.output_ranges import output_supports
from ispm.spec.population.outputs import Output
from ispm.spec.population.parameters import ParameterElement
from ispm.spec.resolve.inputs import Inputs
from ispm.spec.resolve.ranges import RangeCheck
from ispm.spec.roles import Roles
from ispm.spec.row_accounting import RowCount


@dataclass(frozen=True, eq=False)
class Model:
    """Everything needed to run a spec, and to label what comes back.

    Attributes:
        data: The data of the first terms of the structure, in order.
        records: For each of those, where its records stand among its term's.
        limits: Those that can be checked without running the model.
        run_limits: The others, whose extremes the structure watches, two for each.
        read_whole: The tables whose single number is read, but not by a formula.
        unread_columns: By file, the headings of the columns that the model does not read.
        functions: The fingerprint of each function that the user passed.
        drivers: The names of the tables of catch or effort that drive fleets.
        spreads: The parameters that set the sd of a prior or a penalty.
    """

    document: ResolvedSpec
    spec: schema.Spec
    axes: Axes
    inputs: Inputs
    structure: Structure
    arguments: Arguments
    cells: Sequence[ParameterElement]
    data: Sequence[DataSet]
    records: Sequence[Integers]
    outputs: Sequence[Output]
    limits: Sequence[RangeCheck]
    run_limits: Sequence[RangeCheck]
    rows: Mapping[str, RowCount]
    read_whole: frozenset[str]
    unread_columns: Mapping[str, Sequence[str]]
    warnings: Sequence[Message]
    functions: Mapping[str, str]
    drivers: Sequence[str]
    spreads: Flags
    curves: Sequence[Curve]
    roles: Roles

    @property
    def is_cut(self) -> bool:
        """Whether the spec leaves out its later years, of all data or of some."""
        cuts = [observation.data.through for observation in self.spec.observations.values()]
        return any(year is not None for year in (self.spec.axes["year"].through, *cuts))

    @property
    def next_start_records(self) -> dict[str, Flags]:
        """For each data set that sees the stock as the year after the last starts: which do."""
        if not self.axes.next_start:
            return {}
        flags = {
            data.name: np.array([self.axes.history in x.get("year", ()) for x in data.cells])
            for data, term in zip(self.data, self.structure.terms, strict=False)
            if data.kind in SURVEYS and any(x.reads_stock for x in jax.tree.leaves(term))
        }
        return {name: x for name, x in flags.items() if x.any()}

    @property
    def output_supports(self) -> dict[str, Support]:
        """The values that each output can take, and the scale of its intervals."""
        return output_supports(self.outputs, self.inputs, self.arguments.parameters)

    @property
    def parameter_scales(self) -> dict[str, Scale]:
        return {name: declared.scale for name, declared in self.spec.parameters.items()}

    def fishing_by(self, position: int) -> list[Fleet]:
        """A fleet, once for each step in which it fishes."""
        events = (moment.event for moment in self.structure.dynamics.schedule)
        fishing = (x for event in events for x in getattr(event, "fleets", ()))
        return [x for x in fishing if x.position == position]

    def calls(self, devices: Sequence[jax.Device], *, needs_gradient: bool = True) -> Calls:
        """The means to run the programs of `objective` on this model.

        Args:
            needs_gradient: False if the model will only be evaluated, which is quicker to compile.
        """
        arguments = self.arguments
        if not runs_singly(devices):
            return calls_on(self.structure, arguments, devices)
        if sum(map(len, self.cells_by_year)) >= resumed.FEWEST_BY_YEAR:
            arguments = resumed.resumable(self.structure, arguments)
        return (OneProgram if needs_gradient else Batches)(self.structure, arguments, devices)

    def problem(self, calls: Calls) -> Problem:
        whole = make_problem(calls, self.arguments.parameters, [str(cell) for cell in self.cells])
        if not isinstance(calls, Batches) or calls.copies[0].resumption is None:
            return whole
        groups = self.cells_by_year
        return resumed.Resumed(whole, calls, self.structure, self.arguments, groups).problem

    @property
    def cells_by_year(self) -> list[list[int]]:
        """The positions of the parameters of each year, and of each block of years."""
        groups: dict[object, list[int]] = {}
        for position, cell in enumerate(self.cells):
            if when := tuple(x for x in cell.labels.items() if self.axes[x[0]].base == "year"):
                groups.setdefault(when, []).append(position)
        return list(groups.values())

    def starting_at(self, values: Floats) -> "Model":
        return self._with(self.arguments.parameters.starting_at(values))

    def summing(self, counted: Flags) -> "Model":
        """The model with only these parameters in any sums of zero."""
        return self._with(self.arguments.parameters.summing(counted))

    def holding(self, held: Flags) -> "Model":
        """The model with some parameters fixed at their starts."""
        settings = self.arguments.parameters
        return self._with(settings._replace(phase=np.where(held, 0, settings.phase)))

    def _with(self, settings: Parameters) -> "Model":
        return replace(self, arguments=self.arguments._replace(parameters=settings))

    def observed(self, name: str) -> Floats:
        """A copy of what a data set scores: a value for each row, or its proportions by bin."""
        return np.array(self.inputs.arrays[term_input(name, "observed")])

    @property
    def yearly_penalties(self) -> dict[str, int]:
        """The number of years that each penalty by year covers."""
        return {
            term.name: dict(term.shape)["year"]
            for term in self.structure.terms
            if isinstance(term, ValueTerm | FormulaPenalty)
            and term.name in self.spec.penalties
            and "year" in dict(term.shape)
        }

    def with_maskable_penalties(self) -> "Model":
        """The same model, compiled so that `masked` can leave years out of its penalties."""
        inputs = self.inputs.copy()
        years = self.yearly_penalties
        terms = list(self.structure.terms)
        for k, term in enumerate(terms):
            if isinstance(term, ValueTerm | FormulaPenalty) and term.name in years:
                ones = Field(np.ones(years[term.name]), ("year",))
                terms[k] = replace(term, used=inputs.supply(term_input(term.name, "used"), ones))
        structure = replace(self.structure, terms=tuple(terms))
        arguments = Arguments.of(structure, inputs.arrays, self.arguments.parameters)
        return replace(self, inputs=inputs, structure=structure, arguments=arguments)

    def masked(self, masks: Mapping[str, RowMask], supplied: Mapping[str, Floats] = {}) -> "Model":
        """The model under a mask for some data sets and penalties. It shares the compiled code.

        The masks replace any that an earlier call gave.

        Args:
            masks: By the name of the data set or penalty.
            supplied: New values for inputs that the caller gave the model when it was built.
        """
        arrays = dict(supplied)
        for name, mask in masks.items():
            arrays |= mask.arrays(name)
        for name, values in arrays.items():
            if name not in self.inputs.arrays or self.inputs.arrays[name].shape != values.shape:
                raise ValueError(f"The model has no input '{name}' of the shape {values.shape}.")
        arguments = Arguments.of(
            self.structure, {**self.inputs.arrays, **arrays}, self.arguments.parameters
        )
        return replace(self, arguments=arguments)

    def violations(self, parameters: Floats) -> Iterator[str]:
        """What is out of range at these parameters, among inputs that need no run."""
        return violations(self.limits, self.inputs, {VALUES: parameters})

    def run_violations(self, watched: Sequence[Floats]) -> Iterator[str]:
        """What was out of range during a run."""
        for i, (node, values) in enumerate(zip(self.structure.watched, watched, strict=True)):
            limit = self.run_limits[i // 2]
            violation = limit.violation(np.asarray(values), list(node.shape))
            if violation and np.isfinite(violation[1]):
                yield _describe(limit, self.inputs, *violation)


def violations(
    limits: Iterable[RangeCheck], inputs: Inputs, more: Mapping[str, Floats]
) -> Iterator[str]:
    """What is out of range, given the inputs that are not data."""
    value = Evaluator.of({**inputs.arrays, **more})
    for limit in limits:
        with np.errstate(all="ignore"):
            values = np.asarray(value.array(limit.node))
        if violation := limit.violation(values, list(limit.node.shape)):
            yield _describe(limit, inputs, *violation)


def _describe(limit: RangeCheck, inputs: Inputs, cell: dict[str, int], value: float) -> str:
    text = limit.describe(cell, value, inputs.axes)
    key = inputs.sources.document.place(limit.key)
    rows = [limit.places[cell["row"]]] if "row" in cell else inputs.places(limit.node, cell)
    if len(rows) == 1:
        return f"{rows[0]}: {text} ({key})"
    return f"{key}: {text}" + (f" It comes from {'; '.join(rows)}." if rows else "")
