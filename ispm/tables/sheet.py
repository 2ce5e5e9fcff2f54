"""A table's rows and columns, held as text."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from ispm.errors import InputError, Message, choices, listing
from ispm.fields.labels import (
    Label,
    UnquotedLabel,
    as_label,
    fold,
    has_final_zero,
    is_of_lengths,
    is_of_years,
    label_key,
    standard,
    without_final_zeros,
)
from ispm.numerics.arrays import Floats
from ispm.tables.faults import Faults, gathering
from ispm.tables.numbers import BLANKS, as_numbers, doubt, is_doubtful, is_number

FILTERED = "filtered"
"""The code of the reason for a row that is unused at the user's own request."""

AFTER_LAST_YEAR = "after_last_year"
"""The same, for a row after the year that a spec runs through."""

NOTES = ("note", "notes", "comment", "comments", "remark", "remarks")
"""The names of columns of free text."""

_DITTOS = frozenset({'"', "''", '-"-', "ditto", "Ditto", "do.", *"\u201c\u201d\u201e\u3003"})


def after_last_year(year: int) -> Message:
    """The reason for leaving out a row that is later than this year."""
    return Message(AFTER_LAST_YEAR, f"the spec leaves out the years after {year}")


@dataclass(frozen=True)
class Sheet:
    """The rows of a file that are in use.

    Attributes:
        rows: Each row's cells, by its number in a spreadsheet.
        headings: The file's own name for each column that goes by another.
        unused: The reason for leaving out each of the other rows.
        padded: The columns in which final zeros are only padding, so that 0.50 is the label 0.5.
    """

    name: str
    columns: tuple[str, ...]
    rows: Mapping[int, Mapping[str, str]]
    headings: Mapping[str, str] = field(default_factory=dict)
    unused: Mapping[int, str] = field(default_factory=dict)
    padded: frozenset[str] = frozenset()

    def heading(self, column: str) -> str:
        """The file's own name for a column."""
        return self.headings.get(column, column)

    def place(self, row: int | None = None, column: str | None = None) -> str:
        """The file, row and column, as a message gives them."""
        parts = [self.name, row and f"row {row}", column and f"column '{self.heading(column)}'"]
        return ", ".join(str(part) for part in parts if part)

    def find(self, name: str) -> str | None:
        """The column of this name, or else the only one that differs just in case or spacing."""
        if name in self.columns:
            return name
        alike = [column for column in self.columns if fold(column) == fold(name)]
        return alike[0] if len(alike) == 1 else None

    def require(self, name: str, purpose: str) -> str:
        """The column that `find` gives, or an error that says what it is needed for."""
        if (column := self.find(name)) is None:
            raise InputError(
                f"{self.name} has no column '{name}', {purpose}.",
                choices(name, self.columns),
                code="missing",
                place=self.name,
            )
        return column

    def texts(self, column: str) -> list[str]:
        return [cells[column] for cells in self.rows.values()]

    def is_blank(self, row: int, column: str) -> bool:
        return self.rows[row][column] in BLANKS

    def number(self, row: int, column: str) -> float:
        """The number in a cell, or an error that names the cell."""
        text = self.rows[row][column]
        if is_number(text):
            return float(text)
        raise InputError.of([_not_a_number(text).at(self.place(row, column))])

    def numbers(self, column: str) -> Floats:
        """A column's numbers, or an error that lists the cells that hold anything else."""
        if (numbers := self._parse(column)) is None:
            with gathering() as faults:
                self.check_numbers([column], faults)
        assert numbers is not None
        return numbers.copy()

    def _parse(self, column: str) -> Floats | None:
        """A column's numbers, or None if it holds anything else. It is parsed only once."""
        if column not in self._parsed:
            self._parsed[column] = as_numbers(self.texts(column))
        return self._parsed[column]

    @cached_property
    def _parsed(self) -> dict[str, Floats | None]:
        return {}

    def check_numbers(self, columns: Iterable[str], faults: Faults) -> set[int]:
        """Note each cell of these columns that is not a number, and give the rows of those."""
        bad_rows = set()
        for column in columns:
            if self._parse(column) is not None:
                continue
            bad = {text for text in set(self.texts(column)) if not is_number(text)}
            for row, cells in self.rows.items():
                if cells[column] in bad:
                    bad_rows.add(row)
                    faults.add(row, _not_a_number(cells[column]).at(self.place(row, column)))
        return bad_rows

    def check_strays(self, columns: Iterable[str], faults: Faults) -> None:
        """Note the text in those of these columns that hold mostly numbers. Blanks may stay."""
        for column in columns:
            filled = {n: x for n, x in self.rows.items() if x[column] not in BLANKS}
            if 2 * sum(is_number(x[column]) for x in filled.values()) > len(filled):
                replace(self, rows=filled).check_numbers([column], faults)

    def labels(self, column: str) -> list[Label]:
        """Each row's label. Those that differ only in spelling take the commonest."""
        texts = self.texts(column)
        if column not in NOTES and not _DITTOS.isdisjoint(texts):
            self._refuse_dittos(column)
        chosen: dict[Label, Label] = {}
        labels = {}
        for text, _ in Counter(texts).most_common():
            meant = without_final_zeros(text) if column in self.padded else text
            labels[text] = chosen.setdefault(label_key(meant, column), standard(meant, column))
        return [labels[text] for text in texts]

    def _refuse_dittos(self, column: str) -> None:
        with gathering() as faults:
            for row, cells in self.rows.items():
                if cells[column] in _DITTOS:
                    fault = Message(
                        "ambiguous",
                        "it is a ditto mark.",
                        "Write out the label that it stands for.",
                        place=self.place(row, column),
                    )
                    faults.add(row, fault)

    def as_written(self, label: Label, column: str, known: Iterable[Label] = ()) -> Label:
        """A label from the settings as a column has it, where 0.5 is written as 0.50.

        TOML reads 5.10 as 5.1, so such a number is refused if the column has both.

        Args:
            known: Other labels that the column could have.
        """
        if not isinstance(label, UnquotedLabel) or is_of_lengths(column):
            return label
        texts = set(self.texts(column))
        if any(has_final_zero(str(other)) for other in known):
            texts.update(map(str, known))
        equal = (text for text in texts if is_number(text) and float(text) == label)
        spellings = sorted({text if has_final_zero(text) else str(label) for text in equal})
        if len(spellings) > 1:
            raise InputError(
                f"it has the labels {listing(spellings)}, and the number {label} could be either.",
                f"Put the label in quotes, as '{spellings[-1]}'.",
                code="ambiguous",
                place=self.place(column=column),
            )
        return as_label(spellings[0]) if spellings else label

    def without(self, reasons: Mapping[int, str]) -> "Sheet":
        """Leave out some rows, each for a reason."""
        kept = {row: cells for row, cells in self.rows.items() if row not in reasons}
        return replace(self, rows=kept, unused={**self.unused, **reasons})

    def renamed(self, names: Mapping[str, str]) -> "Sheet":
        """The sheet with new names for some columns. Messages keep to the file's own."""
        changes = {self.require(old, "which the spec renames"): new for old, new in names.items()}
        columns = tuple(changes.get(column, column) for column in self.columns)
        if columns == self.columns:
            return self
        refuse_repeats(self.name, columns)
        pairs = list(zip(columns, self.columns, strict=True))
        rows = {n: {new: cells[old] for new, old in pairs} for n, cells in self.rows.items()}
        headings = {new: self.heading(old) for new, old in pairs if new != self.heading(old)}
        return replace(self, columns=columns, rows=rows, headings=headings)

    def spelt(self, names: Iterable[str], words: Collection[str] = ()) -> "Sheet":
        """The sheet with its columns spelt as they will be asked for, and seasons as years.

        Args:
            names: What columns are expected to be called.
            words: What else they may be called. A column like none of these is in lower case.
        """
        exact = list(names)
        by_fold = {fold(x): x for x in (*sorted(words), *reversed(exact))}
        counts = Counter(map(fold, self.columns))
        changes = {}
        for column in self.columns:
            like = by_fold.get(fold(column), fold(column))
            is_kept = column in exact or (column in words and like not in exact)
            if not is_kept and counts[fold(column)] == 1 and not is_number(like):
                changes[column] = like
        sheet = self.renamed(changes)
        for column in filter(is_of_years, sheet.columns):
            seasons = {x: str(standard(x, column)) for x in set(sheet.texts(column))}
            sheet = sheet.rewritten(column, {x: y for x, y in seasons.items() if not is_number(x)})
        return sheet

    def rewritten(self, column: str, texts: Mapping[str, str]) -> "Sheet":
        """The sheet with other spellings for some of a column's cells."""
        if not (changes := {old: new for old, new in texts.items() if old != new}):
            return self
        rows = {
            n: {**cells, column: changes[cells[column]]} if cells[column] in changes else cells
            for n, cells in self.rows.items()
        }
        return replace(self, rows=rows)

    def recoded(self, codes: Mapping[str, Mapping[str, Label]]) -> "Sheet":
        """Give some columns' labels other names. A label that the file lacks is passed over."""
        sheet = self
        for name, labels in codes.items():
            column = self.require(name, "which the spec recodes")
            new = {label_key(old, column): str(standard(x, column)) for old, x in labels.items()}
            texts = set(self.texts(column))
            for text in filter(has_final_zero, texts):
                if (shortest := text.rstrip("0")) not in texts and float(shortest) in new:
                    new.setdefault(text, new[float(shortest)])
            sheet = sheet.rewritten(column, {x: new.get(label_key(x, column), x) for x in texts})
        return sheet

    def labelled(self, labels: Mapping[str, Label]) -> "Sheet":
        """Add columns that hold the same label in every row."""
        if not labels:
            return self
        columns = (*self.columns, *labels)
        refuse_repeats(self.name, columns)
        added = {column: str(standard(label, column)) for column, label in labels.items()}
        return replace(
            self, columns=columns, rows={n: {**r, **added} for n, r in self.rows.items()}
        )

    def filtered(
        self,
        column: str,
        labels: Iterable[Label],
        *,
        keep: bool,
        exact: Collection[Label] = (),
        by: str = "the spec leaves",
    ) -> "Sheet":
        """Keep only the rows with these labels in a column, or only the others.

        Args:
            exact: Labels that are known to be distinct, however alike they are spelt.
            by: Who asked, as the start of the reason.
        """
        column = self.require(column, "by which the spec picks rows")
        named = {as_label(self.as_written(label, column, exact)) for label in labels}
        keys = {label_key(label, column) for label in named}
        are_known = all(label in exact for label in named)
        others = f"all but {column} {listing(sorted(named, key=str))}"
        reasons = {}
        for text in set(self.texts(column)):
            label = as_label(text)
            is_known = are_known and label in exact
            if (label in named if is_known else label_key(text, column) in keys) != keep:
                reasons[text] = Message(
                    FILTERED, f"{by} out {others if keep else f'{column} {label}'}"
                )
        return self.without(
            {n: reasons[x[column]] for n, x in self.rows.items() if x[column] in reasons}
        )

    def empty_columns(self) -> set[str]:
        """The columns that are blank in every row."""
        return {
            c for c in self.columns if self.rows and all(self.is_blank(r, c) for r in self.rows)
        }

    def without_columns(self, dropped: Collection[str]) -> "Sheet":
        return replace(self, columns=tuple(c for c in self.columns if c not in dropped))


def _not_a_number(text: str) -> Message:
    """What is wrong with a cell that should hold a number."""
    if text in BLANKS:
        return Message(
            "missing",
            "the value is missing.",
            "Fill it in (merged cells leave such blanks), or delete the row, or leave it out with "
            "'exclude'.",
        )
    if is_doubtful(text):
        return doubt(text)
    if text in _DITTOS:
        return Message("ambiguous", "it is a ditto mark.", "Write out the number.")
    if re.fullmatch(r"\d{4}-\d\d-\d\d", text):
        return Message(
            "invalid_value",
            f"'{text}' is not a number, but a date.",
            "If a spreadsheet made it from a season such as 2009/10, write the season's first "
            "year.",
        )
    shown = text if len(text) < 60 else f"{text[:60]}..."
    fix = "Write digits with a decimal point, and no units or thousands separators."
    if re.fullmatch(r"\d\d/\d\d", text):
        fix = "If it is a season with two-digit years, write it as 2009/10."
    return Message("invalid_value", f"'{shown}' is not a number.", fix)


def refuse_repeats(name: str, columns: Sequence[str]) -> None:
    """Refuse a header that names a column twice."""
    if repeated := [c for c, count in Counter(map(as_label, columns)).items() if count > 1]:
        raise InputError(
            f"{name} has the column {listing(repeated)} twice.",
            "Keep one.",
            code="duplicate",
            place=name,
        )
