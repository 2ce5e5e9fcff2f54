"""Write labels and numbers as text, and split a table into panels."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from ispm.charts import PageTable
from ispm.numerics.arrays import Floats
from ispm.reporting.display import Displays
from ispm.runs.labels import floats

MISSING = "\N{EN DASH}"


def number(value: float | None, digits: int = 4) -> str:
    """A number to a few significant figures, in full where that is easier to read."""
    if value is None or math.isnan(value):
        return MISSING
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.0f}" if 10 ** (digits - 1) <= abs(rounded) < 1e9 else f"{value:.{digits}g}"


def percent(value: float) -> str:
    """A relative change as a signed percentage."""
    return f"{value:+.1%}" if math.isfinite(value) else MISSING


def between(low: float, high: float) -> str:
    """An interval, as "1.2 to 3.4"."""
    return f"{number(low)} to {number(high)}" if math.isfinite(low + high) else MISSING


def with_unit(name: str, unit: Any) -> str:
    """A name with its unit in brackets, if it has one."""
    return f"{name} ({unit})" if pd.notna(unit) and unit else name


def as_table(
    rows: pd.DataFrame, caption: str, formats: Mapping[str, str] = {}, *, folded: bool = False
) -> PageTable:
    """A frame as text, without its empty columns, and with a format of their own for some."""
    rows = rows.dropna(axis=1, how="all")

    def cell(column: str, value: Any) -> str:
        if pd.isna(value):
            return MISSING if column in numeric else ""
        if column in formats:
            return format(value, formats[column])
        return number(value) if isinstance(value, float) else str(value)

    numeric = [x for x in rows.columns if pd.api.types.is_any_real_numeric_dtype(rows[x])]
    lines = [[cell(str(k), x) for k, x in row.items()] for row in rows.to_dict("records")]
    headings = [[name.replace("_", " ") for name in x] for x in (rows.columns, numeric)]
    return PageTable(headings[0], lines, headings[1], caption, folded)


def positions(labels: "pd.Series[Any]") -> tuple[Floats, list[str]]:
    """Where labels go on an x axis; and their names, unless they are numbers."""
    codes, distinct = pd.factorize(labels)
    # A column holds numbers as text if another output or data set has words in it.
    numbers = pd.to_numeric(pd.Series(distinct), errors="coerce")
    if numbers.notna().all() and labels.name not in ("area", "to_area"):
        return floats(numbers)[codes], []
    return codes.astype(float), [str(label) for label in distinct]


def count_groups(rows: pd.DataFrame, by: Sequence[str]) -> int:
    """How many parts `groups` would give."""
    return len(rows[list(by)].drop_duplicates()) if by else 1


def groups(
    rows: pd.DataFrame, by: Sequence[str], most: int | None = None
) -> Iterator[tuple[str, pd.DataFrame]]:
    """The title and rows of each combination of labels, in the order that the labels appear."""
    for title, at in islice(group_positions(rows, by), most):
        yield title, rows.iloc[at]


def group_positions(rows: pd.DataFrame, by: Sequence[str]) -> Iterator[tuple[str, Any]]:
    """As `groups`, but with the positions of the rows, which is quicker for many small groups."""
    if not by:
        yield "", slice(None)
        return
    columns = {axis: rows[axis].array for axis in by}
    codes = np.array([column.factorize()[0] for column in columns.values()])
    order = np.lexsort(codes[::-1])
    starts = np.flatnonzero(np.diff(codes[:, order]).any(axis=0)) + 1
    for at in np.split(order, starts) if len(order) else ():
        yield ", ".join(named(axis, column[at[0]]) for axis, column in columns.items()), at


def wording(rows: pd.DataFrame, by: Sequence[str], displays: Displays) -> dict[str, str]:
    """For each title that `groups` gives, the same with its fleet's label."""
    if "fleet" not in by:
        return {}
    words = {}
    for row in rows[list(by)].drop_duplicates().to_dict("records"):
        parts = {axis: named(axis, row[axis]) for axis in by}
        title = ", ".join(parts.values())
        if (label := displays.fleet(str(row["fleet"])).label) != str(row["fleet"]):
            parts["fleet"] = label
        words[title] = ", ".join(parts.values())
    return words


def named(axis: str, label: object) -> str:
    """A label for a title: a word alone, and a number after the name of its axis."""
    return f"{axis} {label}" if str(label).replace(".", "", 1).isdecimal() else str(label)


def left_out(shown: int, total: int, file: str) -> str:
    """The end of a caption, if there was too much to show."""
    if shown >= total:
        return ""
    return f" These are the first {shown} of {total:,}: {file} has them all."
