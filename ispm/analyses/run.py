"""Run a method on each group of its tables' rows, and gather what it finds."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ispm.analyses.catalogue import find_method
from ispm.analyses.framework.method import MEASURES, Findings, Method, Settings
from ispm.analyses.framework.records import Records, titled
from ispm.analyses.framework.row_filters import picked
from ispm.errors import InputError, listing
from ispm.fields.axes import Label
from ispm.layout import Section
from ispm.runs.result import FORMAT, finite, versions
from ispm.spec.accounting import RowCount
from ispm.tables.files import InputFile
from ispm.tables.reading import read_sheet
from ispm.tables.sheet import Sheet

_Part: TypeAlias = tuple[dict[str, Label], Findings]


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """What `analyse` gives.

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
        return not self.summary["failures"]

    def __repr__(self) -> str:
        summary = self.summary
        lines = [summary["title"] + " (simulated data)" * summary["simulated"]]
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
    method = find_method(name)
    sheets = picked([read_sheet(file) for file in files.values()], settings, method.tables)
    parts, counts = _run_groups(method, settings, sheets)

    def said(kind: str) -> list[str]:
        return [
            f"{titled(x)}: {text}" if x else text for x, y in parts for text in getattr(y, kind)
        ]

    content = [settings.model_dump_json().encode(), *(file.content for file in files.values())]
    summary = {
        "format": FORMAT,
        "command": "analyse",
        "name": name,
        "title": method.title,
        "simulated": simulated,
        "converged": not said("failures"),
        "findings": said("notes"),
        "warnings": said("warnings"),
        "failures": said("failures"),
        "statistics": [
            {**labels, **{key: finite(x) for key, x in found.statistics.items()}}
            for labels, found in parts
        ],
        "settings": settings.model_dump(mode="json"),
        "rows": dict(zip(files, counts, strict=True)),
        "versions": versions(),
        "input_hash": hashlib.sha256(b"\0".join(content)).hexdigest(),
    }
    columns = dict.fromkeys(c for x, found in parts for c in (*x, *found.estimates.columns))
    keys = [column for column in columns if column not in ("name", *MEASURES)]
    rows = _stacked([(labels, found.estimates) for labels, found in parts], keys)
    others = {
        table: _stacked([(x, found.tables[table]) for x, found in parts if table in found.tables])
        for table in dict.fromkeys(table for _, found in parts for table in found.tables)
    }
    for frame in others.values():
        frame.attrs["simulated"] = simulated
    sections = [Section(titled(x), found.notes, found.charts) for x, found in parts]
    return Analysis(summary, rows[["name", *keys, *MEASURES]], others, sections)


def _of_group(table: Records, labels: Mapping[str, Label]) -> Records:
    for column, label in labels.items():
        table = table.where(table.labels(column) == label) if column in table else table
    return table


def _run_groups(
    method: Method, settings: Settings, sheets: Sequence[Sheet]
) -> tuple[list[_Part], list[dict[str, object]]]:
    """Each group's findings, and the use made of each table's rows and columns."""
    first, *others = wholes = [Records(sheet) for sheet in sheets]
    if not len(first):
        why = f", since {listing(dict.fromkeys(first.sheet.unused.values()))}"
        raise InputError(f"{first.name} has too few rows: none{why * bool(first.sheet.unused)}.")
    for key in ("by", "per", "factors", "growth_by"):  # Their columns may label the estimates.
        for column in {"name", "term", *MEASURES}.intersection(getattr(settings, key, None) or ()):
            raise _clash(key, column)
    for column in settings.by:
        first.sheet.require(column, "which the setting 'by' names")
    unused = [dict.fromkeys(x.rows, "the first table has no such group") for x in sheets]
    parts = []
    for labels, rows in first.groups(settings.by):
        tables = [replace(x, left_out={}) for x in (rows, *(_of_group(x, labels) for x in others))]
        parts.append((labels, _run_group(method, settings, labels, tables)))
        # Groups may share a row, which is used if any of them uses it.
        for table, reasons in zip(tables, unused, strict=True):
            for row in table.sheet.rows.keys() - table.left_out.keys():
                reasons.pop(row, None)
            reasons.update({row: why for row, why in table.left_out.items() if row in reasons})
    return parts, [_use_of(x, y, settings) for x, y in zip(wholes, unused, strict=True)]


def _clash(key: str, column: str) -> InputError:
    return InputError(
        f"The setting '{key}' names '{column}', which is a column of the results. "
        f"Give it another name, as in --set rename.{column}=group --set {key}=group."
    )


def _use_of(table: Records, unused: Mapping[int, str], settings: Settings) -> dict[str, object]:
    """A misspelt optional column, such as a count, would otherwise be ignored in silence."""
    count = RowCount.of(table.sheet.without(unused))
    return {**count.as_summary(), "unread_columns": table.unread(settings.picking_columns)}


def _run_group(
    method: Method, settings: Settings, labels: Mapping[str, Label], tables: Sequence[Records]
) -> Findings:
    try:
        found = method.run(settings, *tables)
    except InputError as fault:
        raise InputError(f"For {titled(labels)}: {fault}" if labels else str(fault)) from None
    for frame, (column, label) in product(
        [found.estimates, *found.tables.values()], labels.items()
    ):
        # The group's label is about to be written over the method's own.
        if column in frame and (frame[column].dropna() != label).any():
            raise _clash("by", column)
    warnings = list(found.warnings)
    lost = found.estimates["name"][~np.isfinite(found.estimates["estimate"].astype(float))]
    if len(lost) and not found.failures:
        warnings.append(f"There is no finite estimate of {listing(lost.unique())}.")
    failures = [f"{text.rstrip('.')}." for text in found.failures]
    return replace(found, warnings=warnings, failures=failures)


def _stacked(
    parts: Sequence[tuple[Mapping[str, Label], pd.DataFrame]], keys: Sequence[str] = ()
) -> pd.DataFrame:
    frames = [
        rows.assign(**labels)[list(dict.fromkeys([*labels, *rows.columns]))]
        for labels, rows in parts
    ]
    # Whole numbers stay whole in a column that some rows leave empty.
    whole = {c for x in frames for c in x.columns if pd.api.types.is_integer_dtype(x[c])}
    rows = pd.concat(frames, ignore_index=True)
    for column in whole | (set(rows.columns) & {"year", *keys}):
        if pd.api.types.is_float_dtype(rows[column]) and (rows[column].dropna() % 1 == 0).all():
            rows[column] = rows[column].astype("Int64")
    return rows
