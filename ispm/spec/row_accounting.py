"""See that every cell that is read was given, and that every row that was given is read."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ispm.errors import InputError
from ispm.fields.graph import Node
from ispm.spec.resolve.inputs import Inputs, as_slice, slices_read
from ispm.tables.sheet import Sheet


@dataclass(frozen=True)
class RowCount:
    """How many of a file's rows are used, and how many are not for each reason."""

    file: str
    used: int
    reasons: dict[str, int]

    @property
    def unused(self) -> int:
        return sum(self.reasons.values())

    def as_summary(self) -> dict[str, object]:
        counts = {"used": self.used, "unused": self.unused}
        return {"file": self.file, **counts, "reasons": self.reasons}

    @staticmethod
    def of(sheet: Sheet) -> "RowCount":
        return RowCount(sheet.name, len(sheet.rows), dict(Counter(sheet.unused.values())))


def refuse_missing_cells(inputs: Inputs, roots: Iterable[Node]) -> None:
    """Refuse a table that lacks a cell which these nodes read."""
    for node, fixed in slices_read(roots):
        if (column := inputs.columns.get(node)) is None:
            continue
        values = inputs.arrays[node.name][tuple(fixed.get(a, slice(None)) for a in node.shape)]
        if (missing := np.isnan(values)).any():
            others = [axis for axis in node.shape if axis not in fixed]
            cell = {**fixed, **dict(zip(others, np.argwhere(missing)[0], strict=True))}
            cell = {axis: cell[axis] for axis in node.shape}
            more = f" and {missing.sum() - 1} more cells" if missing.sum() > 1 else ""
            raise InputError(
                f"the value for {inputs.axes.describe(cell) or 'the table'}{more} is missing.",
                f"Add it, or give tables.{column.table} a 'default' for cells with no row.",
                code="missing",
                place=inputs.tables[column.table].keyed.sheet.name,
            )


def _rows_read(inputs: Inputs, roots: Iterable[Node]) -> dict[str, set[int]]:
    read: dict[str, set[int]] = {}
    for node, fixed in slices_read(roots):
        if column := inputs.columns.get(node):
            table = inputs.tables[column.table]
            owners = table.owners[tuple(fixed.get(a, slice(None)) for a in table.keyed.axes)]
            read.setdefault(column.table, set()).update(np.unique(owners).tolist())
    return read


def refuse_untaken(
    inputs: Inputs, drivers: Sequence[Node], others: Sequence[Node]
) -> dict[str, set[int]]:
    """Refuse a catch or an effort that no fleet takes; and give the rows where that is 0."""
    read = _rows_read(inputs, [*drivers, *others])
    idle = dict[str, set[int]]()
    for driver in drivers:
        piece = as_slice(driver)
        if not (column := piece and inputs.columns.get(piece[0])) or column.column is None:
            continue
        sheet = inputs.tables[column.table].keyed.sheet
        idle[column.table] = sheet.rows.keys() - read[column.table]
        for row in idle[column.table]:
            if sheet.number(row, column.column) != 0:
                raise InputError(
                    "no fleet takes this. Its fleet is not driven by this table, or does not fish "
                    "in its step.",
                    f"Correct it, or leave it out with 'exclude' in tables.{column.table}.",
                    code="conflict",
                    place=sheet.place(row),
                )
    return idle


def count_table_rows(
    inputs: Inputs, roots: Iterable[Node], also: Iterable[str], idle: Mapping[str, set[int]]
) -> dict[str, RowCount]:
    """Count each table's rows, given all that is read and the tables that are used whole.

    The `idle` rows count as used, since the model takes nothing there, just as they say.
    """
    read = _rows_read(inputs, roots)
    counts = {}
    for name, table in inputs.tables.items():
        sheet = table.keyed.sheet
        unread = set() if name in also else sheet.rows.keys() - read.get(name, set())
        unread -= idle.get(name, set())
        counts[name] = RowCount.of(sheet.without(dict.fromkeys(unread, "nothing reads it")))
    return counts


def tables_in(inputs: Inputs, roots: Iterable[Node]) -> list[str]:
    """The names of the tables that some nodes read."""
    return list(_rows_read(inputs, roots))
