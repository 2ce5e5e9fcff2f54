"""Read the rows of an observation: single values, or samples sorted into bins."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ispm.errors import InputError, Message, as_message, choices, listing
from ispm.fields.axes import Label
from ispm.fields.syntax import FormulaError
from ispm.numerics.arrays import Flags, Floats, Integers
from ispm.spec.document import schema
from ispm.tables.faults import Faults, gathering
from ispm.tables.keys import (
    PRECISION,
    YEAR_RANGE,
    Cells,
    KeyedSheet,
)
from ispm.tables.sheet import AFTER_LAST_YEAR, Sheet

SourceCell = tuple[int, str]
"""A row and a column of a sheet. A bin that the sheet leaves out has no column, but ""."""

OR_REPEATS = ", or set repeats = true if both are real"


@dataclass(frozen=True, eq=False)
class DataSet:
    """The data of one observation. A record is a single value, or a whole sample.

    Attributes:
        file: The name under which the document holds the file.
        source_cells: For each record, where each of its values stands in the sheet.
        bins: The labels of a sample's bins; one empty set of labels for single values.
        values: A row for each record and a column for each bin.
        keeps_cv: Whether a column of standard errors stands for a cv, and so scales with the value.
        sparse: Whether a bin with no animals has no row. Its spot is then the sample's first.
        summed_rows: Each record's rows, where a bin is the sum of several.
        stand_ins: The rows whose effort stands in for a blank catch. They are not records.
        pooled_into: For each record and bin, the bin in which its animals are counted.
        columns_read: Those that `column` has been asked for.
    """

    name: str
    kind: str
    file: str
    keyed: KeyedSheet
    source_cells: Sequence[Sequence[SourceCell]]
    bins: Sequence[dict[str, Label]]
    values: Floats
    keeps_cv: bool = False
    sparse: bool = False
    summed_rows: Sequence[Sequence[int]] = ()
    stand_ins: "DataSet | None" = None
    pooled_into: Integers | None = None

    @property
    def whole_sheet(self) -> Sheet:
        """The sheet with all the rows that are used, which includes any stand-ins."""
        sheet = self.keyed.sheet
        if self.stand_ins is None:
            return sheet
        rows = dict(sorted({**sheet.rows, **self.stand_ins.keyed.sheet.rows}.items()))
        unused = {row: reason for row, reason in sheet.unused.items() if row not in rows}
        return replace(sheet, rows=rows, unused=unused)

    def rows_of(self, record: int) -> list[int]:
        """The rows of the sheet that make up a record."""
        if self.summed_rows:
            return list(self.summed_rows[record])
        return list(dict.fromkeys(row for row, _ in self.source_cells[record]))

    def as_in_file(self, values: Floats) -> Floats:
        """Values laid out as `values`, in the form that the file gives them."""
        return values

    columns_read: set[str] = field(default_factory=set)

    @property
    def fitted(self) -> Flags:
        """For each record and bin, whether it is a bin of its own, and not pooled into another."""
        if self.pooled_into is None:
            return np.ones(self.values.shape, bool)
        return np.asarray(self.pooled_into == np.arange(len(self.bins)))

    @property
    def first_rows(self) -> list[int]:
        return [source_cells[0][0] for source_cells in self.source_cells]

    @property
    def labels(self) -> list[dict[str, Label]]:
        return [
            {key: x for key, x in self.keyed.labels(row).items() if key not in self.bins[0]}
            for row in self.first_rows
        ]

    @cached_property
    def cells(self) -> list[Cells]:
        return [
            {axis: x for axis, x in self.keyed.cells[row].items() if axis not in self.bins[0]}
            for row in self.first_rows
        ]

    @property
    def error_column(self) -> str | None:
        """The column that holds standard errors in the unit of the values, if any does."""
        return next((c for c in ("sd", "se") if c in self.keyed.other_columns), None)

    def column(self, name: str) -> Floats:
        """A column's number for each record."""
        sheet = self.keyed.sheet
        value_columns = {column for _, column in self.source_cells[0]}
        offered = [column for column in self.keyed.other_columns if column not in value_columns]
        name = sheet.find(name) or name
        if name == "cv" and name not in offered and self.error_column:
            with np.errstate(all="ignore"):
                return self.column(self.error_column) / self.values[:, 0]
        if name not in offered:
            raise FormulaError(
                f"{sheet.name} has no column '{name}' beside its values.",
                choices(name, offered),
                code="missing",
            )
        self.columns_read.add(name)
        if name not in self._columns:
            self._columns[name] = self._by_record(name)
        return self._columns[name].copy()

    @cached_property
    def _columns(self) -> dict[str, Floats]:
        return {}

    def _by_record(self, name: str) -> Floats:
        """A column's numbers, which must be the same in all the rows of a sample."""
        sheet = self.keyed.sheet
        with gathering() as faults:
            sheet.check_numbers([name], faults)
        numbers = []
        for record in range(len(self.source_cells)):
            first, *others = self.rows_of(record)
            numbers.append(sheet.number(first, name))
            for row in others:
                if sheet.number(row, name) != numbers[-1]:
                    raise InputError(
                        f"it differs from row {first}, of the same sample.",
                        "Give the whole sample's figure in each of its rows.",
                        code="conflict",
                        place=sheet.place(row, name),
                    )
        return np.array(numbers)


def value_column(keyed: KeyedSheet, settings: schema.Data) -> str:
    """The column that holds the observed values."""
    others = keyed.likely_values(c for c in keyed.other_columns if c not in PRECISION)
    column = settings.value or (others[0] if len(others) == 1 else "value")
    keyed.sheet.require(column, "for the observed values (name another with 'value')")
    return column


class AllCutError(InputError):
    """A data set begins after the year that the spec runs through."""

    def __init__(self, sheet: Sheet) -> None:
        super().__init__(
            "all its rows are after the year of 'through'.",
            code="insufficient_data",
            place=sheet.name,
        )
        self.sheet = sheet


def refuse_no_rows(keyed: KeyedSheet, name: str) -> None:
    """Refuse an observation with no rows left, and say why they were left out."""
    if not keyed.cells:
        if any(
            as_message(reason).code == AFTER_LAST_YEAR for reason in keyed.sheet.unused.values()
        ):
            raise AllCutError(keyed.sheet)
        why = listing(dict.fromkeys(keyed.sheet.unused.values())) or "it has none"
        raise InputError(
            f"no row is left for the observation '{name}' ({why}).",
            f"Add data, or drop it with remove = ['observations.{name}'].",
            code="insufficient_data",
            place=keyed.sheet.name,
        )


def refuse_cut_ranges(keyed: KeyedSheet) -> None:
    """A row's prediction is added up over its years, so the model must have them all."""
    for row, cells in keyed.cells.items() if YEAR_RANGE[0] in keyed.keys else ():
        first, last = (keyed.sheet.number(row, column) for column in YEAR_RANGE)
        if len(cells["year"]) <= last - first:
            raise InputError(
                f"only some of its years, {first:g} to {last:g}, are predicted.",
                "Extend the model's years, or exclude the row.",
                code="conflict",
                place=keyed.sheet.place(row),
            )


def refuse_faults(keyed: KeyedSheet, faults: Faults) -> None:
    """Raise any faults, with those of the columns that would only be read later."""
    if faults:
        keyed.sheet.check_strays([c for c in keyed.other_columns if c in PRECISION], faults)
    faults.refuse()


def read_values(
    name: str, settings: schema.Observation, keyed: KeyedSheet, faults: Faults
) -> DataSet:
    """A data set with one value to a row."""
    assert isinstance(settings, schema.Values)
    column = value_column(keyed, settings.data)
    sheet = keyed.sheet
    refuse_no_rows(keyed, name)
    refuse_cut_ranges(keyed)
    unread = sheet.check_numbers([column], faults)
    seen: dict[tuple[object, ...], int] = {}
    for row, cells in keyed.cells.items():
        earlier = seen.setdefault(tuple(cells.items()), row)
        if earlier != row and not settings.data.repeats:
            faults.add(row, keyed.duplicate(row, earlier, OR_REPEATS))
        value = np.nan if row in unread else sheet.number(row, column)
        if value < 0 and (settings.kind == "catch" or settings.distribution != "normal"):
            faults.add(
                row,
                Message(
                    "invalid_value",
                    f"{value:g} is negative.",
                    "Correct it, or delete the row if it stands for a missing value.",
                    place=sheet.place(row, column),
                ),
            )
        if value == 0 and settings.distribution == "lognormal":
            faults.add(
                row,
                Message(
                    "invalid_value",
                    "a lognormal value cannot be 0.",
                    "Delete the row, or choose another 'distribution'.",
                    place=sheet.place(row, column),
                ),
            )
    refuse_faults(keyed, faults)
    values = sheet.numbers(column)
    source_cells = [[(row, column)] for row in keyed.cells]
    file = str(settings.data.file)
    is_relative = settings.distribution == "lognormal"
    keeps_cv = is_relative and (settings.sd is None or "data.cv" in str(settings.sd))
    return DataSet(name, settings.kind, file, keyed, source_cells, [{}], values[:, None], keeps_cv)
