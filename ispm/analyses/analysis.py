"""Run a method on each group of its tables' rows, and gather what it finds."""

import hashlib
import pkgutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import Any

import pandas as pd

from ispm.analyses import methods
from ispm.analyses.method import MEASURES, Findings, Method, Settings
from ispm.analyses.records import Records
from ispm.errors import InputError, choices, listing
from ispm.fields.axes import Label
from ispm.layout import Section
from ispm.runs.result import FORMAT, finite, versions
from ispm.spec.accounting import RowCount
from ispm.tables.sheet import InputFile, Sheet, read_sheet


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
        lines += [self.estimates.to_string(index=False, na_rep="", max_rows=30)]
        lines += [*summary["findings"], *(f"Warning: {text}" for text in summary["warnings"])]
        return "\n".join([*lines, *(f"Failed: {text}" for text in summary["failures"])])


def method_names() -> list[str]:
    return [module.name for module in pkgutil.iter_modules(methods.__path__)]


def find_method(name: str) -> Method:
    if name not in method_names():
        raise InputError(f"'{name}' is not a method. {choices(name, method_names(), most=60)}")
    method: Method = import_module(f"{methods.__name__}.{name}").METHOD
    return method


def describe(name: str) -> str:
    """A method's tables and settings."""
    method = find_method(name)
    needed = len(method.tables) - method.optional
    lines = [f"{name}: {method.title}", "Tables, in order:"]
    for k, (role, columns) in enumerate(method.tables.items()):
        lines.append(f"  {role}{' (optional)' * (k >= needed)}: {columns}")
    lines.append("Settings, as --set KEY=VALUE:")
    for key, about in method.settings.model_fields.items():
        default = "needed" if about.is_required() else f"default {about.default!r}"
        shown = "" if about.default in (None, [], {}) else f" ({default})"
        lines.append(f"  {key}{shown}: {about.description}")
    return "\n".join(lines)


def run_method(
    name: str, files: Mapping[str, InputFile], settings: Settings, *, simulated: bool
) -> Analysis:
    method = find_method(name)
    sheets = _picked([read_sheet(file) for file in files.values()], settings)
    tables = [Records(sheet) for sheet in sheets]
    tables[0].need(1, "any analysis")
    parts = [
        (labels, _run_group(method, settings, labels, rows, tables[1:]))
        for labels, rows in tables[0].groups(settings.by)
    ]
    for table in tables[1:]:
        _leave_out_other_groups(table, [labels for labels, _ in parts])

    def said(kind: str) -> list[str]:
        return [
            f"{_title(x)}: {text}" if x else text for x, y in parts for text in getattr(y, kind)
        ]

    counts = [RowCount.of(table.sheet.without(table.left_out)) for table in tables]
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
        "rows": {role: count.as_summary() for role, count in zip(files, counts, strict=True)},
        "versions": versions(),
        "input_hash": hashlib.sha256(b"\0".join(content)).hexdigest(),
    }
    rows = _stacked([(labels, found.estimates) for labels, found in parts])
    keys = [column for column in rows.columns if column not in ("name", *MEASURES)]
    others = {
        table: _stacked([(x, found.tables[table]) for x, found in parts if table in found.tables])
        for table in dict.fromkeys(table for _, found in parts for table in found.tables)
    }
    for frame in others.values():
        frame.attrs["simulated"] = simulated
    sections = [Section(_title(x) or name, found.notes, found.charts) for x, found in parts]
    return Analysis(summary, rows[["name", *keys, *MEASURES]], others, sections)


def _picked(sheets: list[Sheet], settings: Settings) -> list[Sheet]:
    """Rename columns and pick rows, in whichever tables have the column."""

    def having(column: str, key: str) -> list[bool]:
        if not any(found := [column in sheet.columns for sheet in sheets]):
            sheets[0].require(column, f"which the setting '{key}' names")
        return found

    for column in settings.rename:
        having(column, "rename")
    sheets = [
        x.renamed({old: new for old, new in settings.rename.items() if old in x.columns})
        for x in sheets
    ]
    for key, picks in (("only", settings.only), ("exclude", settings.exclude)):
        for column, labels in picks.items():
            sheets = [
                sheet.filtered(column, labels, keep=key == "only") if has else sheet
                for sheet, has in zip(sheets, having(column, key), strict=True)
            ]
    return sheets


def _of_group(table: Records, labels: Mapping[str, Label]) -> Records:
    for column, label in labels.items():
        table = table.where(table.labels(column) == label) if column in table else table
    return table


def _leave_out_other_groups(table: Records, groups: list[dict[str, Label]]) -> None:
    used = {row for labels in groups for row in _of_group(table, labels).sheet.rows}
    reason = "the first table has no such group"
    table.left_out.update(dict.fromkeys(table.sheet.rows.keys() - used, reason))


def _run_group(
    method: Method,
    settings: Settings,
    labels: Mapping[str, Label],
    rows: Records,
    others: Sequence[Records],
) -> Findings:
    try:
        found = method.run(settings, rows, *(_of_group(table, labels) for table in others))
    except InputError as fault:
        raise InputError(f"For {_title(labels)}: {fault}" if labels else str(fault)) from None
    return replace(found, failures=[f"{text.rstrip('.')}." for text in found.failures])


def _title(labels: Mapping[str, Label]) -> str:
    return listing(f"{column} {label}" for column, label in labels.items())


def _stacked(parts: Sequence[tuple[Mapping[str, Label], pd.DataFrame]]) -> pd.DataFrame:
    frames = [
        rows.assign(**labels)[list(dict.fromkeys([*labels, *rows.columns]))]
        for labels, rows in parts
    ]
    # Whole numbers stay whole in a column that some rows leave empty.
    whole = {c for x in frames for c in x.columns if pd.api.types.is_integer_dtype(x[c])}
    rows = pd.concat(frames, ignore_index=True)
    for column in whole | ({"year"} & set(rows.columns)):
        if pd.api.types.is_float_dtype(rows[column]) and (rows[column].dropna() % 1 == 0).all():
            rows[column] = rows[column].astype("Int64")
    return rows
