"""Extend a model past its last year: tables and blocks hold that year, and data rows recur."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ispm.fields.axes import Axes, Axis
from ispm.spec.document import schema
from ispm.spec.document.document import ResolvedSpec
from ispm.spec.document.sources import Sources
from ispm.spec.likelihood.data_sets import DataSet
from ispm.spec.resolve.axes import build_axes
from ispm.spec.resolve.functions import UserFunctions
from ispm.spec.resolve.inputs import Inputs
from ispm.spec.resolve.scope import BuildContext
from ispm.tables.sheet import Sheet
from ispm.tables.table import Table


@dataclass(frozen=True)
class FutureRows:
    """The rows of a data set that a projected model has.

    Attributes:
        copies: For each record of the future, the record that it is modelled on, and its year.
    """

    data: DataSet
    copies: Sequence[tuple[int, int]] = ()


def future_context(
    document: ResolvedSpec,
    spec: schema.Spec,
    functions: UserFunctions,
    years: int,
    rows: Mapping[str, FutureRows],
    new_tables: Collection[str] = (),
) -> BuildContext:
    """A context that runs on for some years after the history.

    Args:
        new_tables: Those that were written for the future, whose rows for it are read.
    """
    sources = _FutureSources(document, rows)
    past = build_axes(spec, sources)
    uncut = {
        name: observation.model_copy(
            update={"data": observation.data.model_copy(update={"through": None})}
        )
        for name, observation in spec.observations.items()
        if name in rows
    }
    year = spec.axes["year"].model_copy(update={"through": None})
    spec = spec.model_copy(update={"observations": uncut, "axes": {**spec.axes, "year": year}})

    def inputs(spec: schema.Spec, sources: Sources, axes: Axes) -> Inputs:
        old = {name: x for name, x in spec.tables.items() if name not in new_tables}
        new = {name: x for name, x in spec.tables.items() if name in new_tables}
        held = Inputs(spec.model_copy(update={"tables": old}), sources, past).tables
        extended_inputs = Inputs(spec.model_copy(update={"tables": new}), sources, axes)
        extended_inputs.spec = spec
        extended_inputs.tables = {
            **{name: _held(table, years) for name, table in held.items()},
            **{
                name: x.carried(back=True, forward=True)
                if _is_yearly(x) and x.default is None
                else x
                for name, x in extended_inputs.tables.items()
            },
        }
        return extended_inputs

    return BuildContext.of(spec, sources, _extended(past, years), functions, inputs)


def _is_yearly(table: Table) -> bool:
    return "year" in table.keyed.axes


def _held(table: Table, years: int) -> Table:
    if table.wide == "year":
        size = table.shape["year"]
        spread = {k: x for k in range(size + years) if (x := table.spread.get(min(k, size - 1)))}
        return replace(table, spread=spread, shape={**table.shape, "year": size + years})
    if not _is_yearly(table):
        return table
    size = len(table.owners)
    owners = table.owners[np.arange(size + years).clip(max=size - 1)]
    return replace(table, owners=owners, shape={**table.shape, "year": size + years})


def _extended(axes: Axes, years: int) -> Axes:
    first = int(axes["year"].labels[0])
    known = len(axes["year"].labels)
    cut = max(axes.cut - years, 0)
    count = known - axes.cut + years + cut
    held = np.arange(count).clip(max=known - axes.cut - 1)

    def longer(axis: Axis) -> Axis:
        if axis.base != "year":
            return axis
        if axis.is_grouping:
            groups = axis.membership[held]
            later = np.arange(count) >= axes.years
            fitted = axes.years + int(axes.next_start and groups[axes.years] >= 0)
            last = groups[fitted - 1]
            is_unfitted = later & ((groups < 0) | bool(axes.cut))
            return replace(axis, membership=np.where(is_unfitted, last, groups))
        attributes = {n: x[held.clip(max=len(x) - 1)] for n, x in axis.attributes.items()}
        labels = tuple(range(first, first + count))
        return replace(axis, labels=labels, membership=np.arange(count), attributes=attributes)

    by_name = {name: longer(axis) for name, axis in axes.by_name.items()}
    return replace(
        axes, by_name=by_name, years=axes.years + years, cut=cut, future=years, fitted=axes
    )


class _FutureSources(Sources):
    """Gives a data set the rows that were fitted and their copies, whatever else its file has."""

    def __init__(self, document: ResolvedSpec, rows: Mapping[str, FutureRows]) -> None:
        super().__init__(document)
        self._rows = {f"observations.{name}.data": x for name, x in rows.items()}

    def open(self, source: schema.SourceSettings, key: str, axes: Axes | None = None) -> Sheet:
        if key not in self._rows:
            return super().open(source, key, axes)
        data = self._rows[key].data
        copies = self._rows[key].copies
        sheet = data.whole_sheet
        rows = dict(sheet.rows)
        last = max([*sheet.rows, *sheet.unused])
        for record, year in copies:
            for row in data.rows_of(record):
                last += 1
                rows[last] = {**sheet.rows[row], "year": str(year)}
        return replace(sheet, rows=rows)
