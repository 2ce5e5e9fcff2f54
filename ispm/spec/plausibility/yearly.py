"""Values by year, with the rows that give them: what the checks of a series work on."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ispm.fields.axes import Axes
from ispm.fields.field import Field
from ispm.numerics.arrays import Floats, Integers
from ispm.spec.likelihood.data_sets import DataSet
from ispm.spec.plausibility.breaks import Break
from ispm.spec.plausibility.slips import Origin, Slip, spans
from ispm.tables.keys import Cells
from ispm.tables.table import Table


@dataclass(frozen=True, eq=False)
class Yearly:
    """Several series of one quantity.

    Attributes:
        subject: What they are, as "the catch of the fleet 'pots'".
        parts: For each series, the positions that it covers along the axes other than year.
        values: A row for each year, and a column for each series.
        rows: The row of the file that gives each of those, or 0.
    """

    subject: str
    origin: Origin
    axes: Axes
    parts: Sequence[Cells]
    values: Floats
    rows: Integers

    @property
    def years(self) -> Integers:
        return np.array(self.axes["year"].labels[: len(self.values)])

    @property
    def varying_axes(self) -> list[str]:
        """The axes along which its series differ."""
        return [axis for axis in self.parts[0] if len({part[axis] for part in self.parts}) > 1]

    def groups(self, by: Sequence[str]) -> Iterator[tuple[str, list[int]]]:
        """The series that share their labels along some axes, with a subject that names them."""
        members: dict[tuple[tuple[int, ...], ...], list[int]] = {}
        for k, part in enumerate(self.parts):
            members.setdefault(tuple(part[axis] for axis in by), []).append(k)
        for positions, columns in members.items():
            labels = [
                f"{axis} {' and '.join(str(self.axes[axis].labels[i]) for i in covered)}"
                for axis, covered in zip(by, positions, strict=True)
            ]
            yield (f"{self.subject} ({', '.join(labels)})" if by else self.subject), columns

    def slip_at(self, subject: str, columns: Sequence[int], series_break: Break) -> Slip:
        """The warning of a break in the sum of some of the series."""
        totals = self.values[:, columns].sum(axis=1)
        rows = self.rows[series_break.first : series_break.last + 1, columns]
        odd = f"{totals[series_break.first]:.6g} in {self.years[series_break.first]}"
        usual = f"{totals[series_break.neighbour]:.6g} in {self.years[series_break.neighbour]}"
        if series_break.first == series_break.last:
            problem = f"{subject} has a value of {odd}, against {usual}."
            fix = "Check its decimal point and its unit, and that the year is complete."
            return self.origin.slip("input_spike", problem, fix, rows)
        until = (
            "" if series_break.is_step else f", and goes back after {self.years[series_break.last]}"
        )
        problem = f"{subject} goes from {usual} to {odd}{until}."
        fix = "Check that all years are in the same unit."
        return self.origin.slip("unit_change", problem, fix, rows)

    def named(self, positions: Integers) -> str:
        """The years at some positions, in words."""
        return spans(self.years[positions])


def by_year(field: Field, shape: Mapping[str, int]) -> np.ndarray:
    """A field that has no other axes than these, with a row for each year."""
    values = field.take("year", slice(shape["year"])).expand(shape).values
    return np.asarray(values).reshape(shape["year"], -1)


def parts_of(shape: Mapping[str, int]) -> list[Cells]:
    """What each column of `by_year` covers."""
    sizes = {axis: size for axis, size in shape.items() if axis != "year"}
    cells = np.ndindex(*sizes.values())
    return [{axis: (i,) for axis, i in zip(sizes, cell, strict=True)} for cell in cells]


def rows_by_year(table: Table, fixed: Mapping[str, int], shape: Mapping[str, int]) -> Integers:
    """For each cell of `by_year`, a row of a table that goes into it, at some fixed labels."""
    owners = Field(table.owners, table.keyed.axes)
    for axis, position in fixed.items():
        owners = owners.take(axis, position)
    others = tuple(i for i, axis in enumerate(owners.axes) if axis not in shape)
    kept = tuple(axis for axis in owners.axes if axis in shape)
    return by_year(Field(np.max(owners.values, others), kept), shape)


def observed_series(
    subject: str, data: DataSet, axes: Axes, records: Sequence[int]
) -> Yearly | None:
    """Some records of a data set of single values, unless any is not of exactly one year."""
    cells = data.cells
    if any(len(cells[i].get("year", ())) != 1 for i in records):
        return None
    keys = [tuple(x for x in cells[i].items() if x[0] != "year") for i in records]
    columns = {key: k for k, key in enumerate(dict.fromkeys(keys))}
    years = [cells[i]["year"][0] for i in records]
    where = years, [columns[key] for key in keys]
    values = np.zeros((max(axes.years, max(years) + 1), len(columns)))
    rows = np.zeros(values.shape, int)
    values[where] = data.values[records, 0]
    rows[where] = np.array(data.first_rows)[records]
    origin = Origin.of(data.keyed.sheet, data.source_cells[0][0][1])
    return Yearly(subject, origin, axes, [dict(key) for key in columns], values, rows)
