"""A table's columns as arrays, with errors that name the row and column of a bad cell."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ispm.analyses.framework.screening import Screen
from ispm.errors import ErrorCode, InputError, Message, listing
from ispm.fields.axes import Label
from ispm.fields.labels import fold
from ispm.numerics.arrays import Flags, Floats, Integers, Values
from ispm.option_names import override
from ispm.tables.dates import read_dates
from ispm.tables.faults import gathering
from ispm.tables.garbled_labels import garbled_labels
from ispm.tables.numbers import BLANKS
from ispm.tables.sheet import Sheet


@dataclass(frozen=True)
class Records:
    """Some or all of the rows of an input table, whose columns are read and checked on demand.

    Attributes:
        left_out: Why each row was not used. All the subsets of a table share it.
        read: The columns that have been asked for, shared likewise.
        screen: What checks each column of numbers for codes and outliers, shared likewise.
    """

    sheet: Sheet
    left_out: dict[int, str] = field(default_factory=dict)
    read: set[str] = field(default_factory=set)
    screen: Screen | None = None

    def __len__(self) -> int:
        return len(self.sheet.rows)

    def __contains__(self, column: str) -> bool:
        return self.sheet.find(column) is not None

    @property
    def name(self) -> str:
        """The table's name, for messages."""
        return self.sheet.name

    @property
    def count_column(self) -> str:
        """The name of the column that counts each row's animals, even if the table lacks it."""
        if "count" in self and "n" in self:
            raise InputError(
                f"{self.name} has both 'count' and 'n', which mean the same.",
                "Rename the one that is not the number of animals in the row.",
                place=self.name,
            )
        column = self.first_of("count", "n")
        if column not in self:
            self.read.add(column)
        return column

    @property
    def lacks_counts(self) -> bool:
        """Whether a column of counts has been asked for, and the table has none."""
        return "count" in self.read and "count" not in self

    @property
    def has_counts(self) -> bool:
        """Whether the table has a column of counts."""
        return self.count_column in self

    def first_of(self, *columns: str) -> str:
        """The first of these columns that the table has, or else the first of all."""
        return next((column for column in columns if column in self), columns[0])

    def numbers(self, column: str, default: float | None = None) -> Floats:
        """A column of numbers; `default` in every row if there is no such column."""
        if default is not None and column not in self:
            return np.full(len(self), default, float)
        column = self._require(column)
        try:
            values = self.sheet.numbers(column)
        except InputError:
            with gathering() as faults:
                self.sheet.check_numbers([column], faults)
                self.sheet.check_strays(self.sheet.columns, faults)
            raise
        if self.screen:
            self.screen.check(column, self.sheet.rows)
        return values

    def positive(self, column: str, default: float | None = None) -> Floats:
        """A column of numbers, all of which must be above 0."""
        values = self.numbers(column, default)
        self.refuse(values <= 0, column, "it must be above 0.", "Correct it, or delete the row.")
        return values

    def not_negative(self, column: str, default: float | None = None) -> Floats:
        """A column of numbers, all of which must be 0 or more."""
        values = self.numbers(column, default)
        self.refuse(values < 0, column, "it cannot be negative.", "Correct it, or delete the row.")
        return values

    def whole(self, column: str) -> Floats:
        """A column of whole numbers, all of which must be 0 or more."""
        values = self.not_negative(column)
        self.refuse(values % 1 != 0, column, "it should be a whole number.")
        return values

    def counts(self) -> Floats:
        """The number of animals in each row, which is 1 if there is no column of counts."""
        return self.not_negative(self.count_column, 1)

    def yes_or_no(self, column: str, advice: str = "") -> Flags:
        """A column of 1 and 0, yes and no, true and false, or its own name and the opposite."""
        words = np.array([fold(str(label)) for label in self.labels(column)], object)
        opposites = [fold(prefix + column) for prefix in ("im", "un", "non", "non-", "not ")]
        yes = np.isin(words, ["1", "yes", "y", "true", "t", fold(column)])
        no = np.isin(words, ["0", "no", "n", "false", "f", *opposites])
        recode = f"Translate other labels with {override(f'recode.{column}.LABEL', 1)}."
        self.refuse(
            ~(yes | no), column, "it should be 1 or 0, or yes or no.", f"{advice} {recode}".strip()
        )
        return yes

    def labels(self, column: str) -> NDArray[np.object_]:
        """A column of labels, none of which may be blank."""
        self.refuse(
            self.blank(column), column, "the label is missing.", "Fill it in.", code="missing"
        )
        return np.array(self.sheet.labels(self._require(column)), object)

    def dates(self, column: str) -> NDArray[np.datetime64]:
        """A column of dates."""
        column = self._require(column)
        dates = read_dates(self.sheet, column)
        if self.screen:
            self.screen.check_dates(column, self.sheet.rows, dates)
        return dates

    def blank(self, column: str) -> Flags:
        """Whether each of a column's cells is blank."""
        return np.array([text in BLANKS for text in self.sheet.texts(self._require(column))], bool)

    def refuse(
        self,
        bad: Flags,
        column: str | None,
        problem: str,
        fix: str = "",
        *,
        code: ErrorCode = "invalid_value",
    ) -> None:
        """Raise an error that names the first bad row, and lists the others."""
        if rows := self._rows(bad):
            others = f" The same holds for row {listing(rows[1:])}." if rows[1:] else ""
            raise InputError(
                problem,
                f"{fix}{others}".strip(),
                code=code,
                place=self.sheet.place(rows[0], column),
            )

    def refuse_repeats(self, column: str) -> None:
        """Raise an error if a label occurs twice in this column."""
        repeats = pd.Series(self.labels(column)).duplicated().to_numpy()
        self.refuse(
            repeats,
            column,
            "it is repeated.",
            f"Keep one row, or use {override('by', 'COLUMN')}.",
            code="duplicate",
        )

    def refuse_counts(self) -> None:
        """Raise an error unless each row is one animal."""
        self.refuse(
            self.counts() != 1,
            self.count_column,
            "this method needs a row for each animal.",
            "Repeat the row, and drop the column.",
            code="unsupported",
        )

    def need_contrast(self, values: Values, count: int, what: str) -> None:
        """Raise an error unless there are at least `count` distinct values."""
        if (distinct := len(np.unique(values))) < count:
            noun = "value" if distinct == 1 else "values"
            raise InputError(
                f"there is no contrast in {what}: it takes {distinct} distinct {noun}, and this "
                f"model needs {count} or more.",
                code="insufficient_data",
                place=self.name,
            )

    def need(self, count: int, purpose: str) -> None:
        """Raise an error unless there are at least `count` rows."""
        if len(self) < count:
            raise InputError(
                f"{self.name} has too few rows: {len(self)} are usable, and {purpose} needs "
                f"{count} or more.",
                code="insufficient_data",
                place=self.name,
            )

    def where(self, chosen: Flags) -> "Records":
        """A subset, whose other rows are used elsewhere."""
        rows = {row: self.sheet.rows[row] for row in self._rows(chosen)}
        return replace(self, sheet=replace(self.sheet, rows=rows))

    def without(self, dropped: Flags, reason: str) -> "Records":
        """Leave rows out. The reason completes 'N rows are unused because ...'."""
        self.left_out.update(dict.fromkeys(self._rows(dropped), reason))
        return self.where(~dropped)

    def complete(self, *columns: str) -> "Records":
        """Leave out the rows that are blank in any of these columns."""
        rows = self
        for column in dict.fromkeys(columns):
            if (blank := rows.blank(column)).any():
                rows = rows.without(blank, f"they have no {self.sheet.heading(column)}")
        return rows

    def counted(self) -> "Records":
        """Leave out the rows that stand for no animals."""
        return self.without(self.counts() == 0, "their count is 0")

    def numbered(self, by: Sequence[str]) -> tuple[list[dict[str, Label]], Integers]:
        """The combinations of labels in these columns, and which of them each row has."""
        columns = [self.labels(column) for column in by]
        places: dict[tuple[Label, ...], int] = {}
        keys = (tuple(x[k] for x in columns) for k in range(len(self)))
        codes = np.array([places.setdefault(key, len(places)) for key in keys], np.int64)
        return [dict(zip(by, key, strict=True)) for key in places], codes

    def groups(self, by: Sequence[str]) -> Iterator[tuple[dict[str, Label], "Records"]]:
        """The rows with each combination of labels, in the order that those first appear."""
        groups, codes = self.numbered(by)
        parts: list[dict[int, Mapping[str, str]]] = [{} for _ in groups]
        for code, (row, cells) in zip(codes, self.sheet.rows.items(), strict=True):
            parts[code][row] = cells
        for labels, rows in zip(groups, parts, strict=True):
            yield labels, replace(self, sheet=replace(self.sheet, rows=rows))

    def rows_among(self, chosen: Flags) -> str:
        """The row numbers of the chosen rows, as text for a message."""
        return listing(self._rows(chosen))

    def doubts(self, unused: Collection[int]) -> list[Message]:
        """Warnings of the suspect values and labels that were read, bar values in unused rows."""
        suspects = self.screen.warnings(unused) if self.screen else []
        return [*suspects, *garbled_labels(self.sheet, self.read)]

    def unread(self, also: Sequence[str]) -> list[str]:
        """The headings of the columns that have not been asked for, bar some others."""
        others = {self.sheet.find(column) for column in also}
        return [
            self.sheet.heading(column) for column in self.unread_columns if column not in others
        ]

    @property
    def unread_columns(self) -> list[str]:
        """The columns that have not been asked for."""
        return [column for column in self.sheet.columns if column not in self.read]

    def _rows(self, chosen: Flags) -> list[int]:
        """The row numbers of the chosen rows."""
        return [row for row, is_chosen in zip(self.sheet.rows, chosen, strict=True) if is_chosen]

    def _require(self, column: str) -> str:
        """The table's own spelling of a column that it must have, which is marked as read."""
        purpose = f"which is needed ({override('rename.OLD', 'NEW')} renames a column)"
        column = self.sheet.require(column, purpose)
        self.read.add(column)
        return column


def label_columns(groups: Sequence[Mapping[str, Label]]) -> dict[str, NDArray[np.object_]]:
    """The combinations that `Records.numbered` gives, as columns."""
    return {key: np.array([x[key] for x in groups], object) for x in groups[:1] for key in x}


def titled(labels: Mapping[str, Label]) -> str:
    """A group's labels as a title, such as 'area 1' or 'sex female'."""
    return listing(f"{column} {label}" for column, label in labels.items())
