"""The kinds of slip that `slips.py` puts into a table. Each gives None where it cannot apply."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

_BLOCK = 3  # Years.


@dataclass(frozen=True)
class Table:
    """A column of numbers in a file.

    Attributes:
        column: None for the bins of length samples.
        labels: The columns that could be mislabelled, or that a unit could differ by.
    """

    file: str
    column: str | None
    labels: tuple[str, ...] = ()


class Slip(NamedTuple):
    rows: pd.DataFrame
    text: str


def _columns(rows: pd.DataFrame, table: Table) -> list[str]:
    return [table.column] if table.column else [x for x in rows.columns if x[0].isdigit()]


def _order(rows: pd.DataFrame) -> pd.Series:
    """The column that rows run along: the year if it varies, and else the length or the like."""
    names = [x for x in ("year", "length", "first_year") if x in rows and rows[x].nunique() > 1]
    return rows[names[0]]


def _one_cell(rows: pd.DataFrame, table: Table, random: np.random.Generator) -> tuple[int, str]:
    """A cell that is not zero. A third of them are in the last row, where slips do most harm."""
    columns = _columns(rows, table)
    cells = np.argwhere(rows[columns].to_numpy(float) > 0)
    if random.uniform() < 1 / 3:
        cells = cells[cells[:, 0] == cells[:, 0].max()]
    row, column = random.choice(cells)
    return int(row), columns[column]


def _with_cell(rows: pd.DataFrame, row: int, column: str, value: float) -> Slip:
    changed = rows.astype({column: float})
    changed.loc[row, column] = value
    return Slip(changed, f"row {row + 2}, '{column}': {value:g} for {rows[column][row]:g}")


def decimal_shift(rows: pd.DataFrame, table: Table, random: np.random.Generator) -> Slip:
    row, column = _one_cell(rows, table, random)
    return _with_cell(rows, row, column, rows[column][row] * random.choice([0.01, 0.1, 10, 100]))


def missing_code(rows: pd.DataFrame, table: Table, random: np.random.Generator) -> Slip:
    row, column = _one_cell(rows, table, random)
    return _with_cell(rows, row, column, random.choice([99, 999, 9999, -99, 0]))


def change_of_unit(rows: pd.DataFrame, table: Table, random: np.random.Generator) -> Slip:
    """For one label, or else from some row or year on: tonnes and kg, pounds, or percent."""
    factor = random.choice([100.0] if table.column == "cv" else [0.001, 1000.0, 2.2046])
    if table.labels and random.uniform() < 0.5:
        axis = random.choice(table.labels)
        label = random.choice(rows[axis].unique())
        chosen, where = rows[axis] == label, f"for {axis} {label}"
    else:
        order = _order(rows)
        first = random.choice(np.unique(order)[1:])
        chosen, where = order >= first, f"from {first}"
    columns = _columns(rows, table)
    changed = rows.astype(dict.fromkeys(columns, float))
    changed.loc[chosen, columns] *= factor
    return Slip(changed, f"'{table.column or 'bins'}' times {factor:g} {where}")


def swapped_label(rows: pd.DataFrame, table: Table, random: np.random.Generator) -> Slip:
    """Two labels exchanged from some year on, or else two years or lengths exchanged."""
    axis = random.choice(table.labels) if table.labels else rows.columns[0]
    first = random.choice(rows["year"].unique()) if table.labels else None
    one, other = random.choice(rows[axis].unique(), 2, replace=False)
    swapped = rows[axis].replace({one: other, other: one})
    labels = swapped if first is None else swapped.where(rows["year"] >= first, rows[axis])
    text = f"{axis} {one} and {other} swapped{'' if first is None else f' from {first}'}"
    return Slip(rows.assign(**{axis: labels}), text)


def dropped_block(rows: pd.DataFrame, table: Table, random: np.random.Generator) -> Slip | None:
    """Some years in a row, which are the last ones a third of the time."""
    if table.column in ("cv", "sample_size", "gap"):  # Their file has had its turn.
        return None
    order = _order(rows)
    labels = np.unique(order)
    size = min(_BLOCK, len(labels) - 1)
    last_start = len(labels) - size
    start = last_start if random.uniform() < 1 / 3 else random.integers(last_start)
    dropped = labels[start : start + size]
    return Slip(rows[~order.isin(dropped)], f"{dropped[0]} to {dropped[-1]} dropped")


KINDS = {
    "decimal shift": decimal_shift,
    "missing-value code": missing_code,
    "change of unit": change_of_unit,
    "swapped label": swapped_label,
    "dropped block": dropped_block,
}
