"""A validated model, and how it is built from a document."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType

import jax
import numpy as np

from ispm.errors import InputError, listing
from ispm.fields.axes import Axes
from ispm.fields.graph import Evaluator, Node, walk
from ispm.inference.problem import Problem
from ispm.numerics.arrays import Flags, Floats, Integers
from ispm.observations.objective import LAPLACE, PRIOR, Arguments, Structure, make_problem
from ispm.observations.parameters import VALUES
from ispm.observations.term import Term
from ispm.spec import accounting, schema
from ispm.spec.accounting import RowCount
from ispm.spec.axes import build_axes
from ispm.spec.curves import Curve, curves_of
from ispm.spec.data_sets import AllCutError, DataSet
from ispm.spec.document import Document
from ispm.spec.inputs import Inputs
from ispm.spec.library import UserFunctions, fingerprint
from ispm.spec.limits import Limit
from ispm.spec.observations import Observation, build_observation, masked_within
from ispm.spec.outputs import Output, build_outputs
from ispm.spec.parameters import Cell, lay_out_parameters
from ispm.spec.penalties import SHORTFALL, build_penalty, repeated_parameters, shortfall_penalties
from ispm.spec.periods import Periods
from ispm.spec.plausibility import likely_mistakes
from ispm.spec.scope import Context, Scope
from ispm.spec.sources import Sources
from ispm.tables.sheet import ASKED


@dataclass(frozen=True, eq=False)
class Model:
    """Everything needed to run a spec, and to label what comes back.

    Attributes:
        data: The data of the first terms of the structure, in order.
        records: For each of those, where its records stand among its term's.
        limits: Those that can be checked without running the model.
        run_limits: The others, whose extremes the structure watches, two for each.
        functions: The fingerprint of each function that the user passed.
        drivers: The names of the tables of catch or effort that drive fleets.
        spreads: The parameters that set the sd of a prior or a penalty.
    """

    document: Document
    spec: schema.Spec
    axes: Axes
    inputs: Inputs
    structure: Structure
    arguments: Arguments
    cells: Sequence[Cell]
    data: Sequence[DataSet]
    records: Sequence[Integers]
    outputs: Sequence[Output]
    limits: Sequence[Limit]
    run_limits: Sequence[Limit]
    rows: Mapping[str, RowCount]
    warnings: Sequence[str]
    functions: Mapping[str, str]
    drivers: Sequence[str]
    spreads: Flags
    curves: Sequence[Curve]

    @property
    def is_cut(self) -> bool:
        """Whether the spec leaves out its later years, of all data or of some."""
        cuts = [given.data.through for given in self.spec.observations.values()]
        return any(year is not None for year in (self.spec.axes["year"].through, *cuts))

    def problem(self, devices: Sequence[jax.Device]) -> Problem:
        names = [str(cell) for cell in self.cells]
        return make_problem(self.structure, self.arguments, names, devices)

    def starting_at(self, values: Floats) -> "Model":
        settings = self.arguments.parameters._replace(start=values)
        return replace(self, arguments=self.arguments._replace(parameters=settings))

    def holding(self, held: Flags) -> "Model":
        """The model with some parameters fixed at their starts."""
        settings = self.arguments.parameters
        settings = settings._replace(phase=np.where(held, 0, settings.phase))
        return replace(self, arguments=self.arguments._replace(parameters=settings))

    def scoring(self, records: Mapping[str, Flags]) -> "Model":
        """The model with only some records of its data sets scored. All are still predicted."""
        switches = {f"observations.{name}.<scored>": 1.0 * x for name, x in records.items()}
        arrays = {**self.inputs.arrays, **switches}
        return replace(
            self, arguments=Arguments.of(self.structure, arrays, self.arguments.parameters)
        )

    def breaches(self, parameters: Floats) -> Iterator[str]:
        """What is out of range at these parameters, among inputs that need no run."""
        return breaches(self.limits, self.inputs, {VALUES: parameters})

    def run_breaches(self, watched: Sequence[Floats]) -> Iterator[str]:
        """What was out of range during a run."""
        for i, (node, values) in enumerate(zip(self.structure.watched, watched, strict=True)):
            limit = self.run_limits[i // 2]
            found = limit.breach(np.asarray(values), list(node.shape))
            if found and np.isfinite(found[1]):
                yield _describe(limit, self.inputs, *found)


def breaches(limits: Iterable[Limit], inputs: Inputs, more: Mapping[str, Floats]) -> Iterator[str]:
    """What is out of range, given the inputs that are not data."""
    value = Evaluator.of({**inputs.arrays, **more})
    for limit in limits:
        with np.errstate(all="ignore"):
            values = np.asarray(value.array(limit.node))
        if found := limit.breach(values, list(limit.node.shape)):
            yield _describe(limit, inputs, *found)


def _describe(limit: Limit, inputs: Inputs, cell: dict[str, int], value: float) -> str:
    text, key = limit.describe(cell, value, inputs.axes), inputs.sources.document.place(limit.key)
    rows = [limit.places[cell["row"]]] if "row" in cell else inputs.places(limit.node, cell)
    if len(rows) == 1:
        return f"{rows[0]}: {text} ({key})"
    return f"{key}: {text}" + (f" It comes from {'; '.join(rows)}." if rows else "")


def build_model(
    document: Document,
    functions: UserFunctions = MappingProxyType({}),
    like: Document | None = None,
) -> Model:
    """Validate a document and build its model, without compiling anything.

    Args:
        like: A document whose compiled code is worth sharing. Rows of data that it uses and this
            one leaves out are masked rather than dropped, which gives the same results.
    """
    spec, sources = document.validated(), Sources(document)
    return model_in(
        Context.of(spec, sources, build_axes(spec, sources), functions), functions, like
    )


def model_in(
    context: Context,
    functions: UserFunctions,
    like: Document | None = None,
    scope_of: Callable[[Context], Scope] = Scope,
) -> Model:
    spec, axes, document = context.spec, context.axes, context.sources.document
    context.read_whole.update(_tables_in_axes(spec))
    layout = lay_out_parameters(context)
    periods = Periods(context, scope_of)
    scope, inputs = periods.scope, context.inputs
    _check_component_names(context)

    observations, all_cut = _observations(periods, like)
    penalties = [build_penalty(scope, name, given) for name, given in spec.penalties.items()]
    outputs = build_outputs(scope)
    terms: tuple[Term, ...] = (
        *(observation.term for observation in observations),
        *(term for term, _ in penalties),
        *shortfall_penalties(periods),
    )
    # What only the data sets that are cut would use is not at fault.
    warnings = [f"'{name}' has no data in these years, so is left out." for name in all_cut]
    sds = {layout.cells[i].parameter for i in layout.settings.prior_sd_from if i >= 0}
    for name in sds & context.used if spec.fit.random == "fixed_point" else ():
        raise context.error(
            f"parameters.{name}",
            "a formula reads it, but the fixed-point update knows only of its prior. Use "
            "fit.random = 'laplace'.",
        )
    context.used |= sds
    warnings = warnings or _check_use(context, periods)
    warnings += [text for observation in observations for text in observation.warnings]
    warnings += [text for term, _ in penalties for text in repeated_parameters(scope, term)]

    limits: dict[object, Limit] = {}
    for group in (periods.limits, *(o.limits for o in observations), *(x for _, x in penalties)):
        for limit in group:
            limits.setdefault((limit.node, limit.allowed), limit)
    run_limits = [limit for limit in limits.values() if limit.needs_run]
    watched = tuple(node for limit in run_limits for node in limit.extremes())
    structure = Structure(periods.dynamics, terms, tuple(o.node for o in outputs), watched)

    in_events: list[Node] = jax.tree.leaves(periods.dynamics.schedule)
    roots = [*in_events, periods.dynamics.start, *structure.outputs]
    roots += jax.tree.leaves([[o.reads for o in observations], terms[len(observations) :]])
    checked = [limit.node for limit in limits.values()]
    accounting.refuse_missing_cells(inputs, [*roots, *checked])
    idle = accounting.refuse_untaken(inputs, periods.drivers, in_events)
    read = [*roots, *periods.drivers, *layout.settings_read]
    tables = accounting.count_table_rows(inputs, read, context.read_whole, idle)
    rows = {
        **{o.data.name: RowCount.of(o.data.keyed.sheet) for o in observations},
        **all_cut,
        **{f"tables.{name}": count for name, count in tables.items()},
    }
    drivers = accounting.tables_in(inputs, periods.drivers)
    warnings += _unused_rows(rows, [*spec.observations, *(f"tables.{name}" for name in drivers)])
    in_sds = set(walk(term.sd for term, _ in penalties))
    spreads = np.array([context.parameter(c.parameter) in in_sds for c in layout.cells], bool)
    spreads |= np.isin(np.arange(len(spreads)), layout.settings.prior_sd_from)

    model = Model(
        document=document,
        spec=spec,
        axes=axes,
        inputs=inputs,
        structure=structure,
        arguments=Arguments.of(structure, inputs.arrays, layout.settings),
        cells=layout.cells,
        data=[observation.data for observation in observations],
        records=[observation.records for observation in observations],
        outputs=outputs,
        limits=[limit for limit in limits.values() if not limit.needs_run],
        run_limits=run_limits,
        rows=rows,
        warnings=warnings,
        functions={name: fingerprint(function) for name, function in functions.items()},
        drivers=drivers,
        spreads=spreads,
        curves=list(curves_of(scope, periods.dynamics.schedule)),
    )
    if breach := next(model.breaches(layout.settings.start), None):
        raise InputError(breach)
    return replace(model, warnings=[*warnings, *likely_mistakes(model)])


def _observations(
    periods: Periods, like: Document | None
) -> tuple[list[Observation], dict[str, RowCount]]:
    """The observations, and the rows of any whose years are all cut."""
    wider = {} if like is None else _other_choices_of_rows(periods.spec, like.validated())
    observations, all_cut = [], {}
    for name, given in periods.spec.observations.items():
        try:
            found = build_observation(periods, name, given)
        except AllCutError as cut:
            all_cut[name] = RowCount.of(cut.sheet)
            continue
        observations.append(
            masked_within(periods, name, found, wider[name]) if name in wider else found
        )
    return observations, all_cut


def _other_choices_of_rows(spec: schema.Spec, other: schema.Spec) -> dict[str, schema.Data]:
    """Each data set as it would be with another spec's choice of rows, where they differ."""
    found = {}
    for name in spec.observations.keys() & other.observations.keys():
        own, theirs = spec.observations[name].data, other.observations[name].data
        choice = {key: getattr(theirs, key) for key in ("only", "exclude", "through")}
        if (wider := own.model_copy(update=choice)).model_dump() != own.model_dump():
            found[name] = wider
    return found


def _check_component_names(context: Context) -> None:
    taken = {PRIOR, SHORTFALL, LAPLACE}
    for section in ("observations", "penalties", "outputs"):
        for name in getattr(context.spec, section):
            if not name.isidentifier() or (name in taken and section != "outputs"):
                raise context.error(
                    f"{section}.{name}", "its name is taken, or is not one word. Choose another."
                )
            taken.add(name)


def _tables_in_axes(spec: schema.Spec) -> set[str]:
    limits = (
        x for axis in spec.axes.values() for x in (axis.first, axis.last, axis.width, axis.bins)
    )
    return {limit for limit in limits if isinstance(limit, str)}


def _check_use(context: Context, periods: Periods) -> list[str]:
    """Refuse unused parameters and rebindings, and warn of anything else that is unused."""
    spec, used = context.spec, context.used | context.read_whole
    spare = [name for name in (*spec.tables, *spec.quantities) if name not in used]
    spare += [f"equilibria.{name}" for name in spec.equilibria if name not in periods.in_use]
    for name in spec.quantities.keys() - used:
        periods.scope.name(name, next(iter(spec.events)))
    for name in spec.parameters.keys() - used:
        raise context.error(
            f"parameters.{name}",
            f"nothing uses it. Use it in a formula, or drop it (remove = ['parameters.{name}']).",
        )
    return [f"Nothing uses {listing(spare)}."] if spare else []


def _unused_rows(rows: Mapping[str, RowCount], data: Sequence[str]) -> Iterator[str]:
    """Warn of data that are left out without the spec having asked."""
    for name in data:
        for reason, count in rows[name].reasons.items():
            if not reason.startswith(ASKED):
                yield f"{rows[name].file}: {count} unused row{'s' * (count > 1)}, because {reason}."
