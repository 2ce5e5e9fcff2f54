"""A sheet as fields: a value for every cell of its axes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ispm import input_limits
from ispm.errors import InputError
from ispm.fields.axes import Axes, in_order
from ispm.fields.field import Field
from ispm.numerics.arrays import Integers
from ispm.tables.faults import Faults, gathering
from ispm.tables.keys import KeyedSheet, axis_in_headings, wide_columns
from ispm.tables.numbers import is_number


@dataclass(frozen=True, eq=False)
class Table:
    """Rows laid out over axes.

    Attributes:
        owners: For each cell of the keyed axes, the row that gives it; 0 where none does.
        wide: The axis whose labels are column names, if there is one.
        spread: Those columns, by position along that axis.
        default: The value of cells that no row gives.
    """

    keyed: KeyedSheet
    owners: Integers
    wide: str | None
    spread: Mapping[int, str]
    shape: Mapping[str, int]
    default: float | None

    @property
    def listed(self) -> Field:
        """1 where a row covers the cell, otherwise 0."""
        return Field((self.owners > 0).astype(float), self.keyed.axes)

    def carried(self, *, back: bool, forward: bool) -> "Table":
        """The table with its first year repeated before it, or its last year after it."""
        if not (back or forward) or not self.owners.any():
            return self
        years = np.arange(len(self.owners))
        listed = years[self.owners.reshape(len(years), -1).any(axis=1)]
        nearest = years.clip(listed[0] if back else 0, listed[-1] if forward else years[-1])
        return replace(self, owners=self.owners[nearest])

    def field(self, column: str | None) -> Field:
        """A column's values, or a wide table's; NaN where they are missing with no default."""
        with gathering() as faults:
            self.keyed.sheet.check_numbers([column] if column else self.spread.values(), faults)
            if faults and column:
                self.keyed.sheet.check_strays(self.keyed.other_columns, faults)
        if column is not None:
            return Field(self._column(column), self.keyed.axes)
        assert self.wide is not None
        parts = [self._column(self.spread.get(i)) for i in range(self.shape[self.wide])]
        return Field.of(np.stack(parts, axis=-1), (*self.keyed.axes, self.wide))

    def _column(self, column: str | None) -> np.ndarray:
        sheet = self.keyed.sheet
        by_row = np.full(max(sheet.rows, default=0) + 1, self.default, float)
        if column is not None:
            by_row[list(sheet.rows)] = sheet.numbers(column)
        return np.asarray(by_row[self.owners])

    def place(self, cell: Mapping[str, int], column: str | None) -> str | None:
        """The file, rows and column that give a cell; None if no row does."""
        owners = self.owners[tuple(cell.get(axis, slice(None)) for axis in self.keyed.axes)]
        rows = np.unique(owners[owners > 0]).tolist()
        if not rows:
            return None
        if column is None and self.wide is not None and self.wide in cell:
            column = self.spread.get(cell[self.wide])
        sheet = self.keyed.sheet
        if len(rows) == 1:
            return sheet.place(rows[0], column)
        between = f"rows {rows[0]} to {rows[-1]}"
        return f"{sheet.name}, {between}" + (
            f", column '{sheet.heading(column)}'" if column else ""
        )


def lay_out(
    keyed: KeyedSheet,
    axes: Axes,
    years: int,
    wide: str | None,
    default: float | None,
    faults: Faults,
) -> Table:
    """Lay rows out over their axes, noting as a fault any two that give the same cell."""
    shape = {axis: years if axis == "year" else axes.size(axis) for axis in keyed.axes}
    input_limits.TABLE_ARRAY.check(math.prod(shape.values()), keyed.sheet.name)
    owners = np.zeros(tuple(shape.values()), np.int64)
    for row, cells in keyed.cells.items():
        covered = [cells[axis] for axis in keyed.axes]
        is_single = all(len(positions) == 1 for positions in covered)
        block = tuple(x[0] for x in covered) if is_single else np.ix_(*covered)
        if earlier := int(owners[block].max()):
            faults.add(row, keyed.duplicate(row, earlier))
        else:
            owners[block] = row
    if faults:
        keyed.sheet.check_strays(keyed.other_columns, faults)
    if wide is None and any(is_number(column) for column in keyed.other_columns):
        wide = _axis_of_numbers(keyed, axes)
    spread = {}
    if wide is not None:
        if wide not in axes or axes[wide].is_grouping or wide in shape:
            raise InputError(
                f"its columns cannot be labels of '{wide}'.",
                "Set 'wide' to an axis that is not a grouping and has no column of its own.",
                code="conflict",
                place=keyed.sheet.name,
            )
        spread = {i: column for column, i in wide_columns(keyed, axes[wide]).items()}
        shape[wide] = years if wide == "year" else axes.size(wide)
        input_limits.TABLE_ARRAY.check(math.prod(shape.values()), keyed.sheet.name)
    return Table(keyed, owners, wide, spread, {a: shape[a] for a in in_order(shape)}, default)


def _axis_of_numbers(keyed: KeyedSheet, axes: Axes) -> str:
    """The axis that numbers as headings stand for, if the spec does not say: lengths or years."""
    lengths = "to_length" if "length" in keyed.axes else "length"
    numbers = list(filter(is_number, keyed.other_columns))
    if lengths not in axes or any(axes[lengths].find(x) is not None for x in numbers):
        return lengths
    name = axis_in_headings(keyed, axes)
    if name == "year" and all(float(x) > 1000 for x in numbers):
        return name
    if name is not None:
        raise InputError(
            f"it seems to have a column for each {name}.",
            f'If so, add wide = "{name}" beside its file in the spec.',
            code="ambiguous",
            place=keyed.sheet.name,
        )
    return lengths
