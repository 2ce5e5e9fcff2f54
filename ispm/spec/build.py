"""Build a model from a document, refusing whatever is wrong with it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType

import jax
import numpy as np

from ispm.errors import InputError, Message, as_message, listing
from ispm.fields.graph import Node
from ispm.observations.objective import LAPLACE, PRIOR, Arguments, Structure
from ispm.observations.term import Term
from ispm.spec import row_accounting
from ispm.spec.display_check import check_display
from ispm.spec.document import schema
from ispm.spec.document.document import ResolvedSpec
from ispm.spec.document.sources import Sources
from ispm.spec.growth_check import growth_warnings
from ispm.spec.likelihood.blanks import NO_FISHING
from ispm.spec.likelihood.data_sets import AllCutError
from ispm.spec.likelihood.observations import Observation, build_observation, masked_within
from ispm.spec.likelihood.penalties import (
    SHORTFALL,
    build_penalty,
    repeated_parameters,
    shortfall_penalties,
    spreads_of,
)
from ispm.spec.model import Model
from ispm.spec.plausibility.checks import likely_mistakes
from ispm.spec.plausibility.closures import declared_closures
from ispm.spec.population.curves import curves_of
from ispm.spec.population.initial_state import DynamicsBuilder
from ispm.spec.population.outputs import build_outputs, through_next_start
from ispm.spec.population.parameters import lay_out_parameters
from ispm.spec.population.transitions import stage_warnings
from ispm.spec.resolve.axes import build_axes
from ispm.spec.resolve.functions import UserFunctions, fingerprint
from ispm.spec.resolve.next_start import rows_passed_over
from ispm.spec.resolve.ranges import RangeCheck
from ispm.spec.resolve.scope import BuildContext, Scope
from ispm.spec.roles import role_warnings, roles_of
from ispm.spec.row_accounting import RowCount
from ispm.spec.unread_columns import unread_columns
from ispm.tables.sheet import AFTER_LAST_YEAR, FILTERED


def build_model(
    document: ResolvedSpec,
    functions: UserFunctions = MappingProxyType({}),
    like: ResolvedSpec | None = None,
    *,
    checks_plausibility: bool = True,
) -> Model:
    """Validate a document and build its model, without compiling anything.

    Args:
        like: A document whose compiled code is worth sharing. Rows of data that it uses and this
            one leaves out are masked rather than dropped, which gives the same results.
        checks_plausibility: False if the model's warnings will not be shown.
    """
    spec = document.validated()
    sources = Sources(document)
    context = BuildContext.of(spec, sources, build_axes(spec, sources), functions)
    return model_in(context, functions, like, checks_plausibility=checks_plausibility)


def model_in(
    context: BuildContext,
    functions: UserFunctions,
    like: ResolvedSpec | None = None,
    scope_of: Callable[[BuildContext], Scope] = Scope,
    *,
    checks_plausibility: bool = True,
) -> Model:
    """The model that a build context describes."""
    spec = context.spec
    axes = context.axes
    document = context.sources.document
    context.read_whole.update(_tables_in_axes(spec))
    layout = lay_out_parameters(context)
    periods = DynamicsBuilder(context, scope_of)
    scope = periods.scope
    inputs = context.inputs
    _check_component_names(context)

    observations, all_cut = _observations(periods, like)
    penalties = [build_penalty(scope, name, penalty) for name, penalty in spec.penalties.items()]
    in_history = build_outputs(scope)
    outputs = through_next_start(in_history, scope, periods.dynamics.schedule)
    check_display(context, outputs)
    closures = declared_closures(scope)
    terms: tuple[Term, ...] = (
        *(observation.term for observation in observations),
        *(observation.stand_ins for observation in observations if observation.stand_ins),
        *(term for term, _ in penalties),
        *shortfall_penalties(periods),
    )
    # What only the data sets that are cut would use is not at fault.
    warnings = [
        Message(
            "data_left_out",
            f"'{name}' has no data in these years, so is left out.",
            place=f"'{name}'",
        )
        for name in all_cut
    ]
    sds = {layout.cells[i].parameter for i in layout.settings.prior_sd_from if i >= 0}
    if spec.fit.random == "fixed_point" and (in_formulas := sds & context.used):
        raise context.error(
            f"parameters.{min(in_formulas)}",
            "a formula reads it, but the fixed-point update knows only of its prior.",
            "Use fit.random = 'laplace'.",
            code="unsupported",
        )
    context.used |= sds
    warnings = warnings or _check_use(context, periods)
    warnings += [text for texts in context.sources.warnings.values() for text in texts]
    warnings += [text for observation in observations for text in observation.warnings]
    warnings += [text for term, _ in penalties for text in repeated_parameters(scope, term)]

    limits: dict[object, RangeCheck] = {}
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
    row_accounting.refuse_missing_cells(inputs, [*roots, *checked])
    idle = row_accounting.refuse_untaken(inputs, periods.drivers, in_events)
    read = [*roots, *periods.drivers, *layout.settings_read, *closures.values()]
    tables = row_accounting.count_table_rows(inputs, read, context.read_whole, idle)
    rows = {
        **{o.data.name: RowCount.of(o.data.whole_sheet) for o in observations},
        **all_cut,
        **{f"tables.{name}": count for name, count in tables.items()},
    }
    warnings += rows_passed_over(inputs, roots)
    drivers = row_accounting.tables_in(inputs, periods.drivers)
    warnings += _unused_rows(rows, [*spec.observations, *(f"tables.{name}" for name in drivers)])
    in_sds = spreads_of(scope, (term for term, _ in penalties))
    spreads = np.array([cell.parameter in in_sds for cell in layout.cells], bool)
    spreads |= np.isin(np.arange(len(spreads)), layout.settings.prior_sd_from)
    predictions = [node for observation in observations for node in observation.reads]
    data = [observation.data for observation in observations]

    model = Model(
        document=document,
        spec=spec,
        axes=axes,
        inputs=inputs,
        structure=structure,
        arguments=Arguments.of(structure, inputs.arrays, layout.settings),
        cells=layout.cells,
        data=data,
        records=[observation.records for observation in observations],
        outputs=outputs,
        limits=[limit for limit in limits.values() if not limit.needs_run],
        run_limits=run_limits,
        rows=rows,
        read_whole=frozenset(context.read_whole),
        unread_columns=unread_columns(inputs, data, context.read_whole),
        warnings=warnings,
        functions={name: fingerprint(function) for name, function in functions.items()},
        drivers=drivers,
        spreads=spreads,
        curves=list(curves_of(scope, periods.dynamics.schedule)),
        roles=roles_of(scope, periods.dynamics.schedule, in_history, predictions),
    )
    if violation := next(model.violations(layout.settings.start), None):
        raise InputError(violation)
    warnings += role_warnings(scope, periods.dynamics.schedule, in_history)
    warnings += stage_warnings(scope)
    warnings += growth_warnings(model, layout.settings.start)
    # A model that is extended into the future has had its tables checked, and has no catch there.
    if checks_plausibility and not axes.future:
        warnings = [*likely_mistakes(model, periods, closures), *warnings]
    return replace(model, warnings=warnings)


def _observations(
    periods: DynamicsBuilder, like: ResolvedSpec | None
) -> tuple[list[Observation], dict[str, RowCount]]:
    """The observations, and the rows of any whose years are all cut."""
    wider = {} if like is None else _other_choices_of_rows(periods.spec, like.validated())
    observations = []
    all_cut = {}
    for name, settings in periods.spec.observations.items():
        try:
            observation = build_observation(periods, name, settings)
        except AllCutError as cut:
            all_cut[name] = RowCount.of(cut.sheet)
            continue
        observations.append(
            masked_within(periods, name, observation, wider[name]) if name in wider else observation
        )
    return observations, all_cut


def _other_choices_of_rows(spec: schema.Spec, other: schema.Spec) -> dict[str, schema.Data]:
    """Each data set as it would be with another spec's choice of rows, where they differ."""
    alternatives = {}
    for name in spec.observations.keys() & other.observations.keys():
        data_settings = spec.observations[name].data
        theirs = other.observations[name].data
        choice = {key: getattr(theirs, key) for key in ("only", "exclude", "through")}
        if (
            wider := data_settings.model_copy(update=choice)
        ).model_dump() != data_settings.model_dump():
            alternatives[name] = wider
    return alternatives


def _check_component_names(context: BuildContext) -> None:
    taken = {PRIOR, SHORTFALL, LAPLACE}
    for section in ("observations", "penalties", "outputs"):
        for name in getattr(context.spec, section):
            if not name.isidentifier() or (name in taken and section != "outputs"):
                raise context.error(
                    f"{section}.{name}", "its name is taken, or is not one word.", "Choose another."
                )
            taken.add(name)


def _tables_in_axes(spec: schema.Spec) -> set[str]:
    limits = (
        x for axis in spec.axes.values() for x in (axis.first, axis.last, axis.width, axis.bins)
    )
    return {limit for limit in limits if isinstance(limit, str)}


def _check_use(context: BuildContext, periods: DynamicsBuilder) -> list[Message]:
    """Refuse unused parameters and rebindings, and warn of anything else that is unused."""
    spec = context.spec
    used = context.used | context.read_whole
    spare = [name for name in (*spec.tables, *spec.quantities) if name not in used]
    spare += [f"equilibria.{name}" for name in spec.equilibria if name not in periods.in_use]
    for name in spec.quantities.keys() - used:
        periods.scope.name(name, next(iter(spec.events)))
    if unused := spec.parameters.keys() - used:
        name = min(unused)
        raise context.error(
            f"parameters.{name}",
            "nothing uses it.",
            f"Use it in a formula, or drop it (remove = ['parameters.{name}']).",
            code="no_effect",
        )
    return [Message("unused_input", f"Nothing uses {listing(spare)}.")] if spare else []


def _unused_rows(rows: Mapping[str, RowCount], data: Sequence[str]) -> Iterator[Message]:
    """Warn of data that are left out without the spec having asked."""
    for name in data:
        for reason, count in rows[name].reasons.items():
            if as_message(reason).code not in (FILTERED, AFTER_LAST_YEAR, NO_FISHING):
                noun = "rows" if count > 1 else "row"
                problem = f"{count} unused {noun}, because {reason}."
                yield Message("unused_rows", problem, place=rows[name].file)
