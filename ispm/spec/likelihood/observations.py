"""Read an observation's data, and build its term of the objective."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeGuard

import jax
import numpy as np

from ispm.errors import InputError, Message
from ispm.fields.graph import Node
from ispm.numerics.arrays import Integers
from ispm.observations.term import Term
from ispm.spec.document import schema
from ispm.spec.likelihood import next_start, tag_growth_movement
from ispm.spec.likelihood.blanks import without_blanks
from ispm.spec.likelihood.compositions import (
    check_bins,
    composition_term,
    in_lower_edges,
    sample_term,
)
from ispm.spec.likelihood.data_sets import AllCutError, DataSet, read_values
from ispm.spec.likelihood.effort import catches_with_effort
from ispm.spec.likelihood.increments import animal_rows, increment_term, read_increments
from ispm.spec.likelihood.indices_and_catches import value_term
from ispm.spec.likelihood.masks import RowMask
from ispm.spec.likelihood.predictions import Prediction, in_active_steps
from ispm.spec.likelihood.rows import Rows
from ispm.spec.likelihood.tag_recaptures import expected_fates, read_recaptures
from ispm.spec.population.initial_state import DynamicsBuilder
from ispm.spec.resolve.inputs import slices_read
from ispm.spec.resolve.next_start import next_start_scope
from ispm.spec.resolve.ranges import RangeCheck
from ispm.spec.resolve.scope import BuildContext, Scope
from ispm.tables.faults import Faults, gathering
from ispm.tables.keys import KeyedSheet, axis_in_headings, place_rows, renaming
from ispm.tables.sheet import Sheet, after_last_year


@dataclass(frozen=True)
class Observation:
    """A data set and its term.

    Attributes:
        reads: The nodes that its own rows depend on.
        records: Where its records stand among the term's, which may have more that are masked.
        stand_ins: The term of the rows whose effort stands in for a blank catch, if any does.
    """

    data: DataSet
    term: Term
    limits: Sequence[RangeCheck]
    warnings: Sequence[Message]
    reads: Sequence[Node]
    records: Integers
    stand_ins: Term | None = None

    @staticmethod
    def of(rows: Rows, term: Term, limits: Sequence[RangeCheck] = ()) -> "Observation":
        reads = [*jax.tree.leaves(term), *rows.settings_read]
        records = np.arange(len(rows.cells))
        return Observation(rows.data, term, [*limits, *rows.limits], rows.warnings, reads, records)


def build_observation(
    periods: DynamicsBuilder, name: str, settings: schema.Observation
) -> Observation:
    """An observation's data, and its term of the objective."""
    context = periods.context
    key = f"observations.{name}"
    sheet = context.sources.open(settings.data, f"{key}.data", context.axes)
    next_rows = next_start.rows_of_next_year(periods, key, settings, sheet)
    reason = next_start.why_unused(context)
    if next_rows and context.axes.next_start:
        longer = next_start_scope(context)
        try:
            observation = observation_in(periods, longer, name, settings, sheet)
        except AllCutError:
            return observation_in(periods, periods.scope, name, settings, sheet)
        later = next_start.later_rows(periods, observation.data, observation.reads)
        if not later:
            return observation
        if set(next_rows).intersection(observation.data.keyed.cells).difference(later):
            sheet = sheet.without(dict.fromkeys(later, reason))
            return observation_in(periods, longer, name, settings, sheet)
    sheet = sheet.without(dict.fromkeys(next_rows, reason))
    return observation_in(periods, periods.scope, name, settings, sheet)


def observation_in(
    periods: DynamicsBuilder, scope: Scope, name: str, settings: schema.Observation, sheet: Sheet
) -> Observation:
    """An observation of some rows, with its formulas resolved in a scope."""
    context = scope.context
    key = f"observations.{name}"
    warnings = list[Message]()
    term: Term
    stand_ins = None
    if isinstance(settings, schema.TagGrowth | schema.TagMovement):
        with gathering() as faults:
            keyed = _placed(context, key, settings.data, sheet, context.axes.years, faults)
            rows = Rows(
                scope, tag_growth_movement.read_tags(name, settings, keyed, context.axes, faults)
            )
        term = sample_term(
            rows, settings, tag_growth_movement.recaptures(rows, settings, periods.dynamics)
        )
        return Observation.of(rows, term)

    if isinstance(settings, schema.TagRecaptures):
        with gathering() as faults:
            keyed = _placed(context, key, settings.data, sheet, context.axes.years, faults)
            data, warnings = read_recaptures(name, settings, keyed, context.axes, faults)
        rows = Rows(scope, data)
        rows.warnings += warnings
        term = sample_term(rows, settings, expected_fates(rows, settings, periods.dynamics))
        return Observation.of(rows, term)

    if isinstance(settings, schema.Increments):
        with gathering() as faults:
            years = context.axes.years
            keyed = _placed(context, key, settings.data, sheet, years, faults, by_length=False)
            rows = animal_rows(context, settings, read_increments(name, settings, keyed, faults))
        return Observation.of(rows, increment_term(rows, settings))

    prediction = Prediction(scope, key, settings)
    predicted = prediction.node
    is_fine = False
    if isinstance(settings, schema.Composition):
        check_bins(context, key, settings, predicted)
        sheet, is_fine, warnings = in_lower_edges(sheet, settings, context.axes)
    elif not _has_effort(settings):
        sheet = without_blanks(sheet, settings, _columns_of_catch(periods))
    with gathering() as faults:
        years = predicted.shape.get("year", context.axes.years)
        keyed = _placed(context, key, settings.data, sheet, years, faults, by_length=not is_fine)
        if not isinstance(settings, schema.Composition):
            _refuse_wide(context, keyed, settings.data)
        for axis in ("year", "fleet"):
            if (
                predicted.shape.get(axis, 1) > 1
                and axis not in (*keyed.axes, *getattr(settings, "over", ()))
                and not settings.predicted
            ):
                raise InputError(
                    f"{keyed.sheet.name} has no column '{axis}'.",
                    f"Add one, or give the label for all its rows in {key}.data, as "
                    f"at = {{ {axis} = ... }}. {renaming(keyed.sheet, axis)}",
                    code="missing",
                    place=keyed.sheet.name,
                )
        active_steps = None if "step" in keyed.axes else prediction.active_steps()
        predicted = in_active_steps(predicted, active_steps)
        if isinstance(settings, schema.Composition):
            rows, term = composition_term(
                scope, name, settings, keyed, predicted, faults, is_fine=is_fine
            )
        elif _has_effort(settings):
            rows, term, stand_ins = catches_with_effort(
                scope, name, settings, keyed, predicted, _columns_of_catch(periods), faults
            )
        else:
            rows = Rows(scope, read_values(name, settings, keyed, faults))
            term = value_term(rows, settings, predicted, active_steps)
    rows.warnings += warnings
    return replace(Observation.of(rows, term, prediction.limits), stand_ins=stand_ins)


def _has_effort(settings: schema.Observation) -> TypeGuard[schema.Catch]:
    return isinstance(settings, schema.Catch) and settings.effort is not None


def _columns_of_catch(periods: DynamicsBuilder) -> set[str]:
    """The names of the columns of catch or effort that drive a fleet, or that are observed."""
    columns = periods.context.inputs.columns
    driving = (columns[x].column for x, _ in slices_read(periods.drivers) if x in columns)
    observed = (x.data.value for x in periods.spec.observations.values() if x.kind == "catch")
    return set(filter(None, [*driving, *observed]))


def masked_within(
    periods: DynamicsBuilder, name: str, observation: Observation, wider: schema.Data
) -> Observation:
    """The same observation, laid out over a wider choice of its file's rows, with those masked.

    It then has the shapes, and so the compiled code, of a model that uses them all. If they cannot
    all be used, or lack some of its own, it is returned as it is.
    """
    settings = periods.spec.observations[name]
    arrays = periods.context.inputs.arrays
    if settings.kind == "tag_recaptures" and settings.data.through != wider.through:
        return observation  # Its releases would be followed for longer than they should.
    if _has_effort(settings):
        return observation  # Its stand-ins have no mask.
    before = dict(arrays)
    data_set = observation.data
    with suppress(InputError, KeyError):
        whole = build_observation(periods, name, settings.model_copy(update={"data": wider}))
        places = {tuple(source_cells): i for i, source_cells in enumerate(whole.data.source_cells)}
        records = np.array([places[tuple(source_cells)] for source_cells in data_set.source_cells])
        if whole.data.keyed.sheet.columns == data_set.keyed.sheet.columns and np.array_equal(
            whole.data.values[records], data_set.values
        ):
            arrays.update(RowMask(used=np.isin(whole.records, records)).arrays(name))
            return replace(observation, term=whole.term, limits=whole.limits, records=records)
    arrays.update(before)
    return observation


def _refuse_wide(context: BuildContext, keyed: KeyedSheet, data: schema.Data) -> None:
    """Refuse single values that have a column for each area or year."""
    if data.value or "value" in keyed.sheet.columns:
        return
    if axis := axis_in_headings(keyed, context.axes):
        raise InputError(
            f"it is wide, with a column for each {axis}, but an observation needs a row for each "
            "value.",
            f"Give it the columns '{axis}' and 'value', or pick one column with 'value' and 'at'.",
            code="unsupported",
            place=keyed.sheet.name,
        )


def _placed(
    context: BuildContext,
    key: str,
    data: schema.Data,
    sheet: Sheet,
    years: int,
    faults: Faults,
    *,
    by_length: bool = True,
) -> KeyedSheet:
    axes = context.axes
    values = [data.value or "value", *([] if by_length else ["length"])]
    cut = None if context.spec.axes["year"].through is None else axes.last_year
    limits = [x for x in (data.through, cut) if x is not None]
    if limits:  # A row goes whole if any of its years does, since its value covers them all.
        labels = axes["year"].labels
        whole = place_rows(sheet, axes, len(labels), values, faults)
        if data.through is not None and "year" not in whole.axes:
            raise context.error(
                f"{key}.data.through", "the data are not by year.", "Remove it.", code="no_effect"
            )
        last = {row: labels[max(x["year"])] for row, x in whole.cells.items() if "year" in x}
        late = [row for row, year in last.items() if int(year) > min(limits)]
        sheet = sheet.without(dict.fromkeys(late, after_last_year(min(limits))))
    return place_rows(sheet, axes, years, values, faults)
