"""Rename columns and filter rows, in whichever of a method's tables have the column."""

from collections.abc import Mapping, Sequence

import numpy as np

from ispm.analyses.framework.label_spelling import unify_spelling
from ispm.analyses.framework.method import Settings
from ispm.analyses.framework.records import Records
from ispm.errors import InputError, Message, choices
from ispm.fields.axes import Label
from ispm.tables.sheet import FILTERED, Sheet

_BY = "the settings leave"


def filter_sheets(
    sheets: Sequence[Sheet], settings: Settings, descriptions: Mapping[str, str]
) -> list[Sheet]:
    """The tables after the settings rename, recode, only, exclude and between.

    `descriptions` are the method's own, of its tables.
    """

    def tables_with(column: str, key: str) -> list[int]:
        if not (indices := [k for k, sheet in enumerate(sheets) if sheet.find(column)]):
            sheets[0].require(column, f"which the setting '{key}' names")
        return indices

    for column in settings.rename:
        tables_with(column, "rename")
    sheets = [
        x.renamed({old: new for old, new in settings.rename.items() if x.find(old)}) for x in sheets
    ]
    for column, codes in settings.recode.items():
        tables_with(column, "recode")
        sheets = [x.recoded({column: codes}) if x.find(column) else x for x in sheets]
    sheets = unify_spelling(sheets, settings, descriptions)
    for column in settings.confirmed:
        tables_with(column, "confirmed")
    kept = list(sheets)
    for key, picks in (("only", settings.only), ("exclude", settings.exclude)):
        for column, labels in picks.items():
            indices = tables_with(column, key)
            for label in labels:
                _refuse_absent([sheets[k] for k in indices], key, column, label)
            for k in indices:
                kept[k] = kept[k].filtered(column, labels, keep=key == "only", by=_BY)
    for column, (first, last) in settings.between.items():
        for k in tables_with(column, "between"):
            kept[k] = _between(kept[k], column, first, last)
    return kept


def _refuse_absent(sheets: Sequence[Sheet], key: str, column: str, label: Label) -> None:
    """Raise an error if no row has the label.

    A misspelt label would otherwise pick nothing, and say nothing.
    """
    if not any(sheet.filtered(column, [label], keep=True).rows for sheet in sheets):
        known = dict.fromkeys(cells[column] for x in sheets for cells in x.rows.values())
        raise InputError(
            f"The setting {key}.{column} names '{label}', but no row of {sheets[0].name} has that "
            f"{column}.",
            choices(label, known),
            code="unknown_name",
        )


def _between(sheet: Sheet, column: str, first: float | str, last: float | str) -> Sheet:
    """The table without the rows whose number or date is outside `first` to `last`."""
    table = Records(sheet)
    ends = {1: {column: str(first)}, 2: {column: str(last)}}
    limits = Records(Sheet(f"The setting between.{column}", (column,), ends))
    read = Records.dates if isinstance(first, str) else Records.numbers
    values = read(table, column)
    low, high = read(limits, column)
    shown = " to ".join(x if isinstance(x, str) else f"{x:g}" for x in (first, last))
    outside = np.array(list(sheet.rows), int)[(values < low) | (values > high)]
    reason = Message(FILTERED, f"{_BY} out all but {column} {shown}")
    return sheet.without(dict.fromkeys(outside.tolist(), reason))
