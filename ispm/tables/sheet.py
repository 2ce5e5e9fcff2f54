"""A file of rows and columns, held as text."""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ispm.errors import InputError, choices, listing
from ispm.fields.axes import Label, as_label
from ispm.numerics.arrays import Floats

ASKED = "the spec leaves out"
"""Begins the reason for each row that is unused at the spec's own request."""

CUT = f"{ASKED} the years after"

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_BLANKS = {"", "NA"}
# A spreadsheet's errors start with # too, and their rows must not vanish.
_COMMENT = re.compile(r"#(?!N/A\b|[A-Z/0]+[!?]|#*,)")


@dataclass(frozen=True)
class InputFile:
    """A file's contents, and the name by which messages call it."""

    name: str
    content: bytes


@dataclass(frozen=True)
class Sheet:
    """The rows of a file that are in use.

    Attributes:
        rows: Each row's cells, by its number in a spreadsheet, where the header is row 1.
        headings: The file's own name for each column that goes by another.
        unused: The reason for leaving out each of the other rows.
    """

    name: str
    columns: tuple[str, ...]
    rows: Mapping[int, Mapping[str, str]]
    headings: Mapping[str, str] = field(default_factory=dict)
    unused: Mapping[int, str] = field(default_factory=dict)

    def heading(self, column: str) -> str:
        return self.headings.get(column, column)

    def place(self, row: int | None = None, column: str | None = None) -> str:
        parts = [self.name, row and f"row {row}", column and f"column '{self.heading(column)}'"]
        return ", ".join(str(part) for part in parts if part)

    def require(self, column: str, purpose: str) -> None:
        if column not in self.columns:
            raise InputError(
                f"{self.name} has no column '{column}', {purpose}. {choices(column, self.columns)}"
            )

    def is_blank(self, row: int, column: str) -> bool:
        return self.rows[row][column] in _BLANKS

    def number(self, row: int, column: str) -> float:
        text = self.rows[row][column]
        if is_number(text):
            return float(text)
        if text in _BLANKS:
            raise InputError(
                f"{self.place(row, column)}: the value is missing. Fill it in, or delete the row."
            )
        raise InputError(
            f"{self.place(row, column)}: '{text}' is not a number. "
            "Write digits with a decimal point, and no units or thousands separators."
        )

    def numbers(self, column: str) -> Floats:
        return np.array([self.number(row, column) for row in self.rows], float)

    def without(self, reasons: Mapping[int, str]) -> "Sheet":
        """Leave out some rows, each for a reason."""
        kept = {row: cells for row, cells in self.rows.items() if row not in reasons}
        return replace(self, rows=kept, unused={**self.unused, **reasons})

    def renamed(self, names: Mapping[str, str]) -> "Sheet":
        for old in names:
            self.require(old, "which the spec renames")
        columns = tuple(names.get(column, column) for column in self.columns)
        _refuse_repeats(self.name, columns)
        rows = {n: dict(zip(columns, row.values(), strict=True)) for n, row in self.rows.items()}
        return replace(self, columns=columns, rows=rows, headings={v: k for k, v in names.items()})

    def labelled(self, labels: Mapping[str, Label]) -> "Sheet":
        """Add columns that hold the same label in every row."""
        columns = (*self.columns, *labels)
        _refuse_repeats(self.name, columns)
        added = {column: str(label) for column, label in labels.items()}
        return replace(
            self, columns=columns, rows={n: {**r, **added} for n, r in self.rows.items()}
        )

    def filtered(self, column: str, labels: Iterable[Label], *, keep: bool) -> "Sheet":
        """Keep only the rows with these labels in a column, or only the others."""
        self.require(column, "by which the spec picks rows")
        named = {as_label(label) for label in labels}
        found = {row: as_label(cells[column]) for row, cells in self.rows.items()}
        others = f"all but {column} {listing(sorted(named, key=str))}"
        return self.without(
            {
                row: f"{ASKED} {others if keep else f'{column} {x}'}"
                for row, x in found.items()
                if (x in named) != keep
            }
        )

    def empty_columns(self) -> set[str]:
        return {
            c for c in self.columns if self.rows and all(self.is_blank(r, c) for r in self.rows)
        }

    def without_columns(self, dropped: Collection[str]) -> "Sheet":
        return replace(self, columns=tuple(c for c in self.columns if c not in dropped))


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None and math.isfinite(float(text))


def read_sheet(file: InputFile) -> Sheet:
    """Read comma-separated UTF-8 text. Lines that start with # are comments."""
    try:
        text = file.content.decode("utf-8-sig")
    except UnicodeDecodeError:
        raise InputError(f"{file.name} is not UTF-8 text. Save it as 'CSV UTF-8'.") from None
    lines = ("\n" if _COMMENT.match(line) else line for line in io.StringIO(text, newline=""))
    records: dict[int, list[str]] = {}
    row = 0
    try:
        for row, cells in enumerate(csv.reader(lines, strict=True), start=1):
            if any(stripped := [cell.strip() for cell in cells]):
                records[row] = stripped
    except csv.Error as fault:
        raise InputError(
            f"{file.name}, row {row + 1}: it cannot be read as CSV ({fault}). Check its quotes."
        ) from None
    if not records:
        raise InputError(f"{file.name} is empty. It needs a row of column names.")
    header = records.pop(min(records))
    _check_header(file.name, header)
    for row, cells in records.items():
        if len(cells) != len(header):
            raise InputError(
                f"{file.name}, row {row}: it has {len(cells)} cells, but the header has "
                f"{len(header)}. Look for a stray or missing comma."
            )
        if "" in header and any(cell for c, cell in zip(header, cells, strict=True) if not c):
            raise InputError(
                f"{file.name}, row {row}: it has a value in a column with no name. Name the "
                "column or delete it; in R, write with row.names = FALSE."
            )
    rows = {
        row: {column: cell for column, cell in zip(header, cells, strict=True) if column}
        for row, cells in records.items()
    }
    return Sheet(file.name, tuple(column for column in header if column), rows)


def _check_header(name: str, header: Sequence[str]) -> None:
    if len(header) == 1 and re.search("[;\t]", header[0]):
        raise InputError(f"{name} is not separated by commas. Save it as comma-separated CSV.")
    _refuse_repeats(name, [column for column in header if column])


def _refuse_repeats(name: str, columns: Sequence[str]) -> None:
    if repeated := [c for c, count in Counter(map(as_label, columns)).items() if count > 1]:
        raise InputError(f"{name} has the column {listing(repeated)} twice. Keep one.")
