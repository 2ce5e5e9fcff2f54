"""Match a sheet's label columns to the axes of a model."""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cache
from typing import TypeAlias

from ispm.errors import InputError, Message, choices, listing
from ispm.fields.axes import Axes, Axis, Label, as_label, in_order
from ispm.fields.labels import is_of_lengths
from ispm.tables.faults import Faults, gathering
from ispm.tables.final_zeros import twins
from ispm.tables.numbers import BLANKS, is_number
from ispm.tables.sheet import NOTES as NOTES
from ispm.tables.sheet import Sheet, after_last_year

YEAR_RANGE = ("first_year", "last_year")
PRECISION = ("cv", "sd", "se", "sample_size")
"""Columns that say how precise a row's values are."""

OPTIONAL_AXES = ("step", "fleet", "area", "sex", "age")
_LIKE_A_NUMBER = re.compile(r"\W*\d|#")
_TWO_DIGITS = re.compile(r"\d\d|[1-9]")

Cells: TypeAlias = Mapping[str, tuple[int, ...]]
"""The positions that a row covers along each axis."""


@dataclass(frozen=True)
class KeyedSheet:
    """A sheet whose rows are placed in the model.

    Attributes:
        keys: The columns that hold labels.
        axes: The axes that those columns pick from; a grouping picks from its base.
    """

    sheet: Sheet
    keys: tuple[str, ...]
    axes: tuple[str, ...]
    cells: Mapping[int, Cells]

    @property
    def other_columns(self) -> list[str]:
        return [column for column in self.sheet.columns if column not in self.keys]

    def labels(self, row: int) -> dict[str, Label]:
        return {key: as_label(self.sheet.rows[row][key]) for key in self.keys}

    def likely_values(self, columns: Iterable[str]) -> list[str]:
        """Those of some columns that are not notes, nor words beside a column of numbers."""
        kept = [column for column in columns if column not in NOTES]
        if len(kept) < 2:
            return kept
        filled = {column: set(self.sheet.texts(column)) - BLANKS for column in kept}
        likely = [c for c, x in filled.items() if not x or any(map(_LIKE_A_NUMBER.match, x))]
        return likely if set(likely) - set(PRECISION) else kept

    def without(self, reasons: Mapping[int, str]) -> "KeyedSheet":
        cells = {row: where for row, where in self.cells.items() if row not in reasons}
        return KeyedSheet(self.sheet.without(reasons), self.keys, self.axes, cells)

    def duplicate(self, row: int, earlier: int, otherwise: str = "") -> InputError:
        """The error for a row that covers the same cells as an earlier one."""
        labels = ", ".join(f"{key} {label}" for key, label in self.labels(row).items())
        text = [c for c in self.other_columns if not is_number(self.sheet.rows[row][c])]
        hint = f" Note that {listing(text)} is not an axis, so tells no rows apart." if text else ""
        if not labels:
            return InputError(
                f"{self.sheet.name} has several rows, and no column that names an axis to tell "
                "them apart.",
                renaming(self.sheet, "year"),
                code="missing",
                place=self.sheet.name,
            )
        return InputError(
            f"it duplicates or overlaps row {earlier} ({labels}).",
            f"Keep one of the two{otherwise}.{hint}",
            code="duplicate",
            place=self.sheet.place(row),
        )


def renaming(sheet: Sheet, wanted: str) -> str:
    """Advice for a sheet that may have a column under another name."""
    headings = listing(sheet.heading(column) for column in sheet.columns)
    return f'Its columns are {headings}. To call one so, write rename = {{ "NAME" = "{wanted}" }}.'


def place_rows(
    sheet: Sheet, axes: Axes, years: int, values: Collection[str] = (), faults: Faults | None = None
) -> KeyedSheet:
    """Find the cells that each row covers, setting aside rows of other years.

    Args:
        years: How many years, from the model's first, the rows may cover.
        values: Columns that hold values even if they share a name with an axis.
        faults: Takes the faults of rows, which are then left out. Without it they are raised.
    """
    if faults is None:
        with gathering() as faults:
            return place_rows(sheet, axes, years, values, faults)
    named = [c for c in sheet.columns if c in axes and c not in values]
    ranged = "year" in axes and any(column in sheet.columns for column in YEAR_RANGE)
    if ranged:
        for column in YEAR_RANGE:
            sheet.require(column, "which a range of years needs")
    keys = (*named, *(YEAR_RANGE if ranged else ()))
    _refuse_misspelt_axes(sheet, axes, {*keys, *values, *PRECISION})
    _refuse_absent_axes(sheet, {*keys, *values})
    for column in named:
        labels = {text: _label(axes[column], text) for text in set(sheet.texts(column))}
        _refuse_merged_labels(sheet, column, labels)
        sheet = sheet.rewritten(column, {x: str(y) for x, y in labels.items() if y is not None})

    @cache
    def members(column: str, text: str) -> tuple[int, ...] | None:
        label = axes[column].find(text)
        return None if label is None else tuple(axes[column].members(label).tolist())

    def cover(row: int, column: str, positions: Cells) -> tuple[int, ...]:
        text = sheet.rows[row][column]
        base = axes[column].base
        is_year = column == "year"
        covered = _years(sheet, row, axes, column, column) if is_year else members(column, text)
        if covered is None:
            raise unknown_label(sheet.place(row, column), text, axes[column])
        if base in positions:
            covered = tuple(i for i in covered if i in positions[base])
            if not covered and base != "year":
                raise InputError(
                    f"'{text}' contradicts the row's other label of {base}.",
                    "Correct one of them.",
                    code="conflict",
                    place=sheet.place(row, column),
                )
        return covered

    cells = {}
    outside = {}
    columns = [YEAR_RANGE[0], *named] if ranged else named
    for row in sheet.rows:
        positions: dict[str, tuple[int, ...]] = {}
        for column in columns:
            try:
                if column in named:
                    positions[axes[column].base] = cover(row, column, positions)
                else:
                    positions["year"] = _years(sheet, row, axes, *YEAR_RANGE)
            except InputError as fault:
                faults.add(row, fault)
                outside[row] = Message("faulty_row", "it has a fault")
        if row in outside:
            continue
        is_cut = any(i < years + axes.cut for i in positions.get("year", ()))
        if "year" in positions:
            positions["year"] = tuple(i for i in positions["year"] if i < years)
        if all(positions.values()):
            cells[row] = positions
        elif is_cut:
            outside[row] = after_last_year(axes.last_year)
        else:
            outside[row] = Message("outside_years", "its year is outside the model's")
    if faults:
        sheet.check_strays([c for c in sheet.columns if c not in keys], faults)
    bases = in_order([*(axes[column].base for column in named), *(["year"] if ranged else [])])
    return KeyedSheet(sheet.without(outside), keys, bases, cells)


def _label(axis: Axis, text: str) -> Label | None:
    """The axis's label that a text stands for, which may be a number such as 1e2."""
    label = axis.find(text)
    return axis.find(float(text)) if label is None and is_number(text) else label


def _refuse_merged_labels(sheet: Sheet, column: str, labels: Mapping[str, Label | None]) -> None:
    """Refuse a column that has both 5.1 and 5.10, if the axis has one label for the two."""
    for group in () if is_of_lengths(column) else twins(labels):
        meant = [labels[text] for text in group if labels[text] is not None]
        if len(set(meant)) < len(meant):
            raise InputError(
                f"it has {listing(group)}, but the model has one label for them, {meant[0]}.",
                f"If they differ, list each in the axis, in quotes, as '{group[-1]}'. If not, "
                "spell them alike.",
                code="ambiguous",
                place=sheet.place(column=column),
            )


def unknown_label(place: str, text: str, axis: Axis) -> InputError:
    """The error for a text that is not a label of an axis."""
    known = (*axis.labels, *([] if axis.total is None else [axis.total]))
    if not text:
        return InputError(
            f"the {axis.name} is missing.",
            f"Fill it in (merged cells leave such blanks). {choices(text, known)}",
            code="missing",
            place=place,
        )
    source = f", which {axis.source} lists" if axis.source else ""
    return InputError(
        f"'{text}' is not among the model's labels for {axis.name}{source}.",
        choices(text, known),
        code="unknown_name",
        place=place,
    )


def axis_in_headings(keyed: KeyedSheet, axes: Axes) -> str | None:
    """The axis, other than a length, for whose labels several of the columns are named."""
    for name, axis in axes.by_name.items():
        if axis.is_grouping or is_of_lengths(name) or name in keyed.axes:
            continue
        if sum(_label(axis, column) is not None for column in keyed.other_columns) > 1:
            return name
    return None


def wide_columns(keyed: KeyedSheet, axis: Axis) -> dict[str, int]:
    """The columns that are named for labels of an axis, with their positions along it."""
    positions: dict[str, int] = {}
    for column in keyed.other_columns:
        label = _label(axis, column)
        if label is None:  # R puts an X before a number.
            label = axis.find(re.sub(r"^[Xx](?=\d)", "", column))
        if label is not None and label != axis.total:
            if (position := axis.labels.index(label)) in positions.values():
                raise InputError(
                    f"{keyed.sheet.name} has two columns for {label}.",
                    "Keep one.",
                    code="duplicate",
                    place=keyed.sheet.name,
                )
            positions[column] = position
        elif is_number(column):
            raise unknown_label(keyed.sheet.place(column=column), column, axis)
    return positions


def _years(sheet: Sheet, row: int, axes: Axes, first: str, last: str) -> tuple[int, ...]:
    """The positions of the model's years that lie between those in two columns of a row."""
    low = _year(sheet, row, first)
    high = low if last == first else _year(sheet, row, last)
    if low > high:
        raise InputError(
            f"it is before {first}.", "Correct one of them.", place=sheet.place(row, last)
        )
    labels = axes["year"].labels
    start = int(labels[0])
    if first == last and start > 1000 and _TWO_DIGITS.fullmatch(sheet.rows[row][first]):
        raise InputError(
            f"{sheet.rows[row][first]} is a two-digit year.",
            "Write all four digits.",
            code="ambiguous",
            place=sheet.place(row, first),
        )
    return tuple(range(max(low - start, 0), min(high - start + 1, len(labels))))


def _year(sheet: Sheet, row: int, column: str) -> int:
    year = sheet.number(row, column)
    if not year.is_integer():
        raise InputError(
            f"{year} is not a year.", "Write a whole number.", place=sheet.place(row, column)
        )
    return int(year)


def _refuse_absent_axes(sheet: Sheet, recognised: set[str]) -> None:
    """Refuse labels along an axis that the model lacks.

    Rows for different areas, say, would otherwise each apply to the whole stock.
    """
    for column in OPTIONAL_AXES:
        if column not in sheet.columns or column in recognised:
            continue
        labels = dict.fromkeys(sheet.labels(column))
        if len(labels) > 1:
            raise InputError(
                f"the model has no such axis, so cannot tell {listing(labels, 4)} apart.",
                "Add the axis, pick one label with 'only', or give the column another name with "
                "'rename'.",
                code="unknown_name",
                place=sheet.place(column=column),
            )


def _refuse_misspelt_axes(sheet: Sheet, axes: Axes, recognised: set[str]) -> None:
    """Refuse a heading that is nearly the name of an axis.

    Its rows would otherwise apply along the whole axis.
    """
    absent = [name for name in axes.by_name if name not in sheet.columns]
    for column in sheet.columns:
        if column in recognised:
            continue
        close = get_close_matches(column.lower(), absent, n=1, cutoff=0.75)
        if close and abs(len(close[0]) - len(column)) <= 1:
            raise InputError(
                f"it looks like the axis '{close[0]}'.",
                "Spell it so, or, if it is something else, give it another name with the spec's "
                "'rename'.",
                code="ambiguous",
                place=sheet.place(column=column),
            )
