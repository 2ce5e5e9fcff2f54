"""Rename columns and pick rows, in whichever of a method's tables have the column."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ispm.analyses.framework.label_spelling import respelt
from ispm.analyses.framework.method import Settings
from ispm.analyses.framework.records import Records
from ispm.errors import InputError, choices
from ispm.fields.axes import Label
from ispm.tables.sheet import ASKED, Sheet

_ASKED = "the settings leave out"


def picked(sheets: Sequence[Sheet], settings: Settings, about: Mapping[str, str]) -> list[Sheet]:
    def having(column: str, key: str) -> list[int]:
        if not (found := [k for k, sheet in enumerate(sheets) if sheet.find(column)]):
            sheets[0].require(column, f"which the setting '{key}' names")
        return found

    for column in settings.rename:
        having(column, "rename")
    sheets = [
        x.renamed({old: new for old, new in settings.rename.items() if x.find(old)}) for x in sheets
    ]
    for column, codes in settings.recode.items():
        having(column, "recode")
        sheets = [x.recoded({column: codes}) if x.find(column) else x for x in sheets]
    sheets = respelt(sheets, settings, about)
    kept = list(sheets)
    for key, picks in (("only", settings.only), ("exclude", settings.exclude)):
        for column, labels in picks.items():
            places = having(column, key)
            for label in labels:
                _refuse_absent([sheets[k] for k in places], key, column, label)
            for k in places:
                kept[k] = kept[k].filtered(column, labels, keep=key == "only")
    for column, (first, last) in settings.between.items():
        for k in having(column, "between"):
            kept[k] = _between(kept[k], column, first, last)
    return [
        replace(x, unused={row: why.replace(ASKED, _ASKED) for row, why in x.unused.items()})
        for x in kept
    ]


def _refuse_absent(sheets: Sequence[Sheet], key: str, column: str, label: Label) -> None:
    """A misspelt label would otherwise pick nothing, and say nothing."""
    if not any(sheet.filtered(column, [label], keep=True).rows for sheet in sheets):
        known = dict.fromkeys(cells[column] for x in sheets for cells in x.rows.values())
        raise InputError(
            f"The setting {key}.{column} names '{label}', but no row of {sheets[0].name} has "
            f"that {column}. {choices(label, known)}"
        )


def _between(sheet: Sheet, column: str, first: float | str, last: float | str) -> Sheet:
    table, ends = Records(sheet), {1: {column: str(first)}, 2: {column: str(last)}}
    limits = Records(Sheet(f"The setting between.{column}", (column,), ends))
    read = Records.dates if isinstance(first, str) else Records.numbers
    values, (low, high) = read(table, column), read(limits, column)
    shown = " to ".join(x if isinstance(x, str) else f"{x:g}" for x in (first, last))
    outside = np.array(list(sheet.rows), int)[(values < low) | (values > high)]
    return sheet.without(dict.fromkeys(outside.tolist(), f"{_ASKED} all but {column} {shown}"))
