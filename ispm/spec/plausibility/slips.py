"""A likely slip in a file, and the words for its rows and years."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ispm.errors import Message, listing
from ispm.tables.sheet import Sheet

# The gravest first.
SlipCode = Literal[
    "missing_value_code",
    "unit_column",
    "unit_change",
    "input_spike",
    "unit_mismatch",
    "swapped_labels",
    "missing_catch",
    "catch_in_closure",
    "missing_rows",
    "implausible_curve",
    "axis_column",
    "precision_column",
    "implausible_precision",
    "percentages",
    "length_midpoints",
]


@dataclass(frozen=True)
class Slip:
    """A warning about some rows of a file, or about a key if `file` is the key's place."""

    code: SlipCode
    problem: str
    fix: str
    file: str
    rows: tuple[int, ...] = ()
    heading: str | None = None

    def message(self) -> Message:
        parts = [self.file]
        if self.rows:
            parts.append(f"{'rows' if len(self.rows) > 1 else 'row'} {spans(self.rows, 4)}")
        if self.heading:
            parts.append(f"column '{self.heading}'")
        return Message(self.code, self.problem, self.fix, place=", ".join(parts))


@dataclass(frozen=True)
class Origin:
    """Where some numbers were written: a file and the heading of a column, or a key of the spec."""

    file: str
    heading: str | None = None

    @staticmethod
    def of(sheet: Sheet, column: str | None = None) -> "Origin":
        return Origin(sheet.name, column and sheet.heading(column))

    def slip(self, code: SlipCode, problem: str, fix: str, rows: ArrayLike = ()) -> Slip:
        """A slip in some rows. Row 0 stands for a cell that no row gives, and is passed over."""
        numbers = tuple(int(row) for row in np.unique(rows) if row > 0)
        return Slip(code, problem, fix, self.file, numbers, self.heading)


def extent(values: ArrayLike) -> str:
    """The range of some numbers: "from 0.1 to 0.3", or "all 0.2"."""
    low, high = np.nanmin(values), np.nanmax(values)
    return f"all {low:.4g}" if low == high else f"from {low:.4g} to {high:.4g}"


def spans(numbers: Iterable[int], most: int = 6) -> str:
    """Whole numbers in order, with each run of three or more written as "5 to 9"."""
    ordered = np.unique(list(numbers))
    words = []
    for run in np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1):
        words += [f"{run[0]} to {run[-1]}"] if len(run) > 2 else [str(x) for x in run]
    if len(words) > most:
        return f"{', '.join(words[:most])} and others up to {ordered[-1]}"
    return listing(words)
