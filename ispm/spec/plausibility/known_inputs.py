"""Slips in the tables that a model takes as known: weights, maturity, rules and covariates."""

import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ispm.fields.field import Field
from ispm.fields.graph import Input
from ispm.spec.model import Model
from ispm.spec.plausibility.breaks import find_breaks
from ispm.spec.plausibility.curves import curve_warnings
from ispm.spec.plausibility.removals import Removals
from ispm.spec.plausibility.sizes import is_far_from_bins
from ispm.spec.plausibility.slips import Origin, Slip, extent
from ispm.spec.plausibility.yearly import Yearly, by_year, parts_of, rows_by_year
from ispm.tables.table import Table

_LEAST_RATIO = 6
_LEAST_RATIO_OF_LENGTHS = 2
_FAR_OUT = 2  # How far a value of either sign may lie from the rest, in ranges of the rest.
_FAR_OUT_OF_AMOUNTS = 6  # The same for values that are never negative, and so may be skewed.
_DENSE = 0.7  # The share of its years that a series has, if a gap in it is a surprise.
_LONG = 8
_OF_A_LENGTH = re.compile(
    r"(min|minimum|legal|min_legal)_?(size|length)|size_limit|mls|lml|(escape_)?gap|l_?inf",
    re.IGNORECASE,
)


def known_input_warnings(
    model: Model, removals: Sequence[Removals], closures: Mapping[str, Field]
) -> Iterator[Slip]:
    """The warnings about every column that formulas read, other than of catch or effort."""
    driving = {x.column for x in removals}
    observed = {data.keyed.sheet.name for data in model.data}
    for table in model.inputs.tables.values():
        if not (table.keyed.sheet.rows or table.keyed.sheet.unused):
            yield Origin.of(table.keyed.sheet).slip(
                "missing_rows", f"{table.keyed.sheet.name} has no rows, so is all default.", ""
            )
    for node, column in model.inputs.columns.items():
        assert isinstance(node, Input)
        table = model.inputs.tables[column.table]
        if column in driving or not table.owners.any() or "to_length" in node.shape:
            continue
        field = Field(np.asarray(model.inputs.arrays[node.name]), tuple(node.shape))
        origin = Origin.of(table.keyed.sheet, column.column)
        name = column.table if column.column in (None, "value") else str(column.column)
        if "length" in node.shape:
            yield from curve_warnings(model, table, column, field)
        elif slip := _outside_the_bins(model, table, origin, name, field):
            yield slip
            continue
        if "year" in node.shape:
            series = _yearly(model, table, origin, f"'{name}'", field)
            # Durations must add up to a year, so a slip in one is refused.
            if "length" not in node.shape and name != "duration":
                yield from _out_of_line(series, _least_ratio(name))
            is_filled = not np.isnan(field.values).any()
            if is_filled and table.keyed.sheet.name not in observed:
                yield from _years_left_out(series, Origin.of(table.keyed.sheet), closures)
        elif "length" not in node.shape:
            yield from _odd_one_out(table, origin, name, field)


def _yearly(model: Model, table: Table, origin: Origin, subject: str, field: Field) -> Yearly:
    field = field.sum(["length"])
    shape = {**field.sizes, "year": model.axes.years}
    rows = rows_by_year(table, {}, shape)
    values = np.where(rows > 0, by_year(field, shape), np.nan)
    return Yearly(subject, origin, model.axes, parts_of(shape), values, rows)


def _least_ratio(name: str) -> float:
    """The change between years that is suspect. Size limits and gaps move by a few percent."""
    return _LEAST_RATIO_OF_LENGTHS if _OF_A_LENGTH.fullmatch(name) else _LEAST_RATIO


def _out_of_line(series: Yearly, least_ratio: float) -> Iterator[Slip]:
    named: set[tuple[int, ...]] = set()  # A row of a grouping is in several series.
    for subject, columns in series.groups(series.varying_axes):
        values = series.values[:, columns[0]]
        if (values < 0).any():
            slips = list(_far_out(series, subject, columns[0], _FAR_OUT))
        elif (values == 0).any():
            slips = list(_far_out(series, subject, columns[0], _FAR_OUT_OF_AMOUNTS))
        else:
            slips = [series.slip_at(subject, columns, x) for x in find_breaks(values, least_ratio)]
        yield from (slip for slip in slips if slip.rows not in named)
        named.update(slip.rows for slip in slips)


def _far_out(series: Yearly, subject: str, column: int, most: float) -> Iterator[Slip]:
    """A value far from all the others, in a series such as an anomaly that reaches 0."""
    values = series.values[:, column]
    if np.isfinite(values).sum() < _LONG:
        return
    year = int(np.nanargmax(np.abs(values - np.nanmedian(values))))
    rest = np.delete(values, year)
    low, high = np.nanmin(rest), np.nanmax(rest)
    if values[year] != 0 and abs(values[year] - np.nanmedian(rest)) > most * (high - low) > 0:
        yield series.origin.slip(
            "input_spike",
            f"{subject} has a value of {values[year]:.6g} in {series.years[year]}, though the "
            f"others are {extent(rest)}.",
            "Check its decimal point and its unit.",
            series.rows[year, column],
        )


def _years_left_out(
    series: Yearly, origin: Origin, closures: Mapping[str, Field]
) -> Iterator[Slip]:
    """Years within a series, or the last two after it, that take the table's default."""
    by = [axis for axis in series.varying_axes if axis != "step"]
    for subject, columns in series.groups(by):
        is_listed = series.rows[:, columns].sum(axis=1) > 0
        listed = np.flatnonzero(is_listed)
        if len(listed) < _LONG or is_listed[listed[0] : listed[-1]].mean() < _DENSE:
            continue
        end = len(is_listed) if len(is_listed) - listed[-1] <= 3 else listed[-1]
        gaps = np.setdiff1d(np.arange(listed[0], end), listed)
        for fleet in series.parts[columns[0]].get("fleet", ())[:1]:
            if closed := closures.get(str(series.axes["fleet"].labels[fleet])):
                yearly = closed.sum(["step", "area"]).expand({"year": len(is_listed)})
                gaps = gaps[yearly.values[gaps] == 0]
        if gaps.size:
            yield origin.slip(
                "missing_rows",
                f"{subject} has no rows for {series.named(gaps)}, which take the default.",
                "Add them, with the default's value if that is meant.",
            )


def _outside_the_bins(
    model: Model, table: Table, origin: Origin, name: str, field: Field
) -> Slip | None:
    """A size limit, an escape gap or an asymptotic length that no animal of the model is near."""
    low, high = model.axes.edges[[0, -1]]
    values = np.asarray(field.values)
    is_outside = is_far_from_bins(values, model.axes.edges)
    if _OF_A_LENGTH.fullmatch(name) and is_outside.any():
        return origin.slip(
            "input_spike",
            f"'{name}' is {values[is_outside][0]:.6g}, but the model's lengths run from {low:g} to "
            f"{high:g}.",
            "Check its decimal point and its unit.",
            table.owners[is_outside] if table.owners.shape == values.shape else (),
        )
    return None


def _odd_one_out(table: Table, origin: Origin, name: str, field: Field) -> Iterator[Slip]:
    """One row that is far from three or more others, which are within a factor of 2."""
    if table.owners.shape != np.shape(field.values):
        return
    rows, first = np.unique(table.owners, return_index=True)
    values = np.ravel(field.values)[first][rows > 0]
    if len(values) < 4 or not (values > 0).all():
        return
    odd = int(np.argmax(np.abs(np.log(values / np.median(values)))))
    rest = np.delete(values, odd)
    is_apart = not rest.min() / _LEAST_RATIO < values[odd] < rest.max() * _LEAST_RATIO
    if is_apart and rest.max() < 2 * rest.min() and not (values <= 1).all():
        yield origin.slip(
            "input_spike",
            f"'{name}' is {values[odd]:.6g}, though the others are {extent(rest)}.",
            "Check its decimal point and its unit.",
            rows[rows > 0][odd],
        )
