"""Run a method on each group of its tables' rows, and gather the results."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from ispm.analyses.catalogue import find_method
from ispm.analyses.framework.method import MEASURES, Method, MethodResult, Settings, merged
from ispm.analyses.framework.records import Records, titled
from ispm.analyses.framework.row_filters import filter_sheets
from ispm.analyses.framework.screening import Screen
from ispm.analyses.framework.unread_columns import unread_column_warnings
from ispm.charts import Section
from ispm.errors import InputError, Message, as_message, listing
from ispm.fields.axes import Label
from ispm.option_names import override
from ispm.runs.result import FORMAT, finite, versions
from ispm.spec.row_accounting import RowCount
from ispm.tables.files import InputFile
from ispm.tables.reading import read_sheet

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_GroupResult: TypeAlias = tuple[dict[str, Label], MethodResult]


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """The result of `analyse`: a stand-alone method's estimates, tables and summary.

    Attributes:
        summary: Its `findings`, `warnings` and `failures` in words, `statistics` and `rows`.
        estimates: `name`, any grouping columns, `estimate`, `se`, and 95% `lower` and `upper`.
        tables: Its other results, by the names of their CSV files.
    """

    summary: dict[str, Any]
    estimates: pd.DataFrame
    tables: dict[str, pd.DataFrame]
    _sections: Sequence[Section] = field(default=())

    @property
    def converged(self) -> bool:
        """Whether the fit converged in every group."""
        return not self.summary["failures"]

    @property
    def figures(self) -> list[str]:
        """The names of its figures, for `plot`."""
        from ispm.reporting import plots

        return list(plots.charts_in(self._sections))

    def plot(self, name: str) -> "Figure":
        """One of its `figures`, as a matplotlib figure."""
        from ispm.reporting import plots

        return plots.plot(plots.charts_in(self._sections), name, self.summary)

    def __repr__(self) -> str:
        summary = self.summary
        lines = [summary["title"] + (" (simulated data)" if summary["simulated"] else "")]
        rows = self.estimates.dropna(axis=1, how="all")
        shown = rows.astype(object).map(_as_text)
        lines += [shown.to_string(index=False, max_rows=30)]
        lines += [
            f"Unused rows of {count['file']}: {number:,} because {reason}."
            for count in summary["rows"].values()
            for reason, number in count["reasons"].items()
        ]
        lines += unread_columns(summary)
        lines += [*summary["findings"], *(f"Warning: {text}" for text in summary["warnings"])]
        return "\n".join([*lines, *(f"Failed: {text}" for text in summary["failures"])])


def unread_columns(summary: Mapping[str, Any]) -> list[str]:
    """A sentence for each table that has columns which the method did not read."""
    return [
        f"Columns of {count['file']} that were not read: {listing(count['unread_columns'])}."
        for count in summary["rows"].values()
        if count["unread_columns"]
    ]


def _as_text(value: Any) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e5 <= abs(value) < 1e9 else f"{value:,.5g}"
    return str(value)


def run_method(
    name: str, files: Mapping[str, InputFile], settings: Settings, *, simulated: bool
) -> Analysis:
    """Run a method on its input files, once for each group of the setting `by`."""
    method = find_method(name)
    sheets = filter_sheets([read_sheet(file) for file in files.values()], settings, method.tables)
    inputs = [Records(sheet, screen=Screen(sheet, settings.confirmed)) for sheet in sheets]
    groups, unused = _run_groups(method, settings, inputs)
    row_usage = [_row_usage(x, y, settings) for x, y in zip(inputs, unused, strict=True)]
    doubts = []
    for records, unused_rows in zip(inputs, unused, strict=True):
        doubts += unread_column_warnings(records, unused_rows)
        doubts += records.doubts(unused_rows)

    findings = [
        f"{titled(labels)}: {text}" if labels else text
        for labels, result in groups
        for text in result.notes
    ]
    warnings = merged({titled(labels): x.warnings for labels, x in groups}, "Every group")
    failures = merged({titled(labels): x.failures for labels, x in groups}, "Every group")
    content = [settings.model_dump_json().encode(), *(file.content for file in files.values())]
    summary = {
        "format": FORMAT,
        "command": "analyse",
        "name": name,
        "title": method.title,
        "simulated": simulated,
        "converged": not failures,
        "findings": findings,
        "warnings": [*doubts, *warnings],
        "failures": failures,
        "statistics": [
            {**labels, **{key: finite(x) for key, x in result.statistics.items()}}
            for labels, result in groups
        ],
        "settings": settings.model_dump(mode="json"),
        "rows": dict(zip(files, row_usage, strict=True)),
        "versions": versions(),
        "input_hash": hashlib.sha256(b"\0".join(content)).hexdigest(),
    }
    columns = dict.fromkeys(
        column for labels, result in groups for column in (*labels, *result.estimates.columns)
    )
    keys = [column for column in columns if column not in ("name", *MEASURES)]
    rows = _stacked([(labels, result.estimates) for labels, result in groups], keys)
    tables = {
        table: _stacked(
            [(labels, result.tables[table]) for labels, result in groups if table in result.tables]
        )
        for table in dict.fromkeys(table for _, result in groups for table in result.tables)
    }
    for frame in tables.values():
        frame.attrs["simulated"] = simulated
    sections = [Section(titled(labels), result.notes, result.charts) for labels, result in groups]
    return Analysis(summary, rows[["name", *keys, *MEASURES]], tables, sections)


def _rows_of_group(table: Records, labels: Mapping[str, Label]) -> Records:
    """The table's rows that have the group's labels, in those columns that it has."""
    for column, label in labels.items():
        if column in table:
            table = table.where(table.labels(column) == label)
    return table


def _run_groups(
    method: Method, settings: Settings, inputs: Sequence[Records]
) -> tuple[list[_GroupResult], list[dict[int, str]]]:
    """Each group's result, and for each table the reason that each unused row was left out."""
    first, *others = inputs
    if not len(first):
        reasons = dict.fromkeys(first.sheet.unused.values())
        why = f", since {listing(reasons)}" if reasons else ""
        raise InputError(
            f"{first.name} has too few rows: none{why}.", code="insufficient_data", place=first.name
        )
    for key in ("by", "per", "factors", "growth_by"):  # Their columns may label the estimates.
        columns = getattr(settings, key, None) or ()
        if clashing := [column for column in columns if column in ("name", "term", *MEASURES)]:
            raise _clash_error(key, clashing[0])
    for column in settings.by:
        first.sheet.require(column, "which the setting 'by' names")
    unused = [dict.fromkeys(x.sheet.rows, "the first table has no such group") for x in inputs]
    results = []
    for labels, rows in first.groups(settings.by):
        tables = [
            replace(x, left_out={}) for x in (rows, *(_rows_of_group(x, labels) for x in others))
        ]
        results.append((labels, _run_group(method, settings, labels, tables)))
        # Groups may share a row, which is used if any of them uses it.
        for table, why_unused in zip(tables, unused, strict=True):
            for row in table.sheet.rows.keys() - table.left_out.keys():
                why_unused.pop(row, None)
            why_unused.update(
                {row: why for row, why in table.left_out.items() if row in why_unused}
            )
    return results, unused


def _clash_error(key: str, column: str) -> InputError:
    """The error for a setting that names a column of the results."""
    return InputError(
        f"The setting '{key}' names '{column}', which is a column of the results.",
        f"Give it another name, as in {override(f'rename.{column}', 'group')}, "
        f"with {override(key, 'group')}.",
    )


def _row_usage(table: Records, unused: Mapping[int, str], settings: Settings) -> dict[str, object]:
    """The summary of a table's unused rows and unread columns.

    A misspelt optional column, such as a count, would otherwise be ignored in silence.
    """
    count = RowCount.of(table.sheet.without(unused))
    return {**count.as_summary(), "unread_columns": table.unread(settings.picking_columns)}


def _run_group(
    method: Method, settings: Settings, labels: Mapping[str, Label], tables: Sequence[Records]
) -> MethodResult:
    """The method's result for one group, with a warning of any estimate that is not finite."""
    try:
        result = method.run(settings, *tables)
    except InputError as error:
        raise (error.at(f"For {titled(labels)}") if labels else error) from None
    for frame, (column, label) in product(
        [result.estimates, *result.tables.values()], labels.items()
    ):
        # The group's label is about to be written over the method's own.
        if column in frame and (frame[column].dropna() != label).any():
            raise _clash_error("by", column)
    warnings = list(result.warnings)
    not_finite = result.estimates["name"][~np.isfinite(result.estimates["estimate"].astype(float))]
    if len(not_finite) and not result.failures:
        problem = f"There is no finite estimate of {listing(not_finite.unique())}."
        warnings.append(Message("not_finite", problem))
    failures = [_with_full_stop(as_message(text)) for text in result.failures]
    return replace(result, warnings=warnings, failures=failures)


def _with_full_stop(message: Message) -> Message:
    """The message as a whole sentence, since the optimiser's failures are clauses."""
    problem, fix = (
        f"{part.rstrip('.')}." if part else "" for part in (message.problem, message.fix)
    )
    return Message(message.code, problem, fix, place=message.place)


def _stacked(
    parts: Sequence[tuple[Mapping[str, Label], pd.DataFrame]], keys: Sequence[str] = ()
) -> pd.DataFrame:
    """The groups' tables joined into one, with each group's labels in its first columns."""
    frames = [
        rows.assign(**labels)[list(dict.fromkeys([*labels, *rows.columns]))]
        for labels, rows in parts
    ]
    # Whole numbers stay whole in a column that some rows leave empty.
    integer_columns = {c for x in frames for c in x.columns if pd.api.types.is_integer_dtype(x[c])}
    rows = pd.concat(frames, ignore_index=True)
    for column in integer_columns | (set(rows.columns) & {"year", *keys}):
        if pd.api.types.is_float_dtype(rows[column]) and (rows[column].dropna() % 1 == 0).all():
            rows[column] = rows[column].astype("Int64")
    return rows
