"""Read the label columns of a run's tables, and write labels and numbers as text."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from ispm.numerics.arrays import Floats

MISSING = "\N{EN DASH}"


def number(value: float | None, digits: int = 4) -> str:
    """A number to a few significant figures, in full where that is easier to read."""
    if value is None or math.isnan(value):
        return MISSING
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.0f}" if 10 ** (digits - 1) <= abs(rounded) < 1e9 else f"{value:.{digits}g}"


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def floats(column: "pd.Series[Any]") -> Floats:
    return column.to_numpy(float, na_value=np.nan)


def axes_of(rows: pd.DataFrame, after: str, before: str) -> list[str]:
    """The label columns that these rows fill, which stand between two fixed columns."""
    columns = list(rows.columns)
    between = columns[columns.index(after) + 1 : columns.index(before)]
    return [column for column in between if rows[column].notna().any()]


def positions(labels: "pd.Series[Any]") -> tuple[Floats, list[str]]:
    """Where labels go on an x axis; and their names, unless they are numbers."""
    codes, distinct = pd.factorize(labels)
    # A column holds numbers as text if another output or data set has words in it.
    numbers = pd.to_numeric(pd.Series(distinct), errors="coerce")
    if numbers.notna().all() and labels.name not in ("area", "to_area"):
        return floats(numbers)[codes], []
    return codes.astype(float), [str(label) for label in distinct]


def count_groups(rows: pd.DataFrame, by: Sequence[str]) -> int:
    return len(rows[list(by)].drop_duplicates()) if by else 1


def groups(
    rows: pd.DataFrame, by: Sequence[str], most: int | None = None
) -> Iterator[tuple[str, pd.DataFrame]]:
    """The title and rows of each combination of labels, in the order that the labels appear."""
    if not by:
        yield "", rows
        return
    codes = [pd.factorize(rows[axis])[0] for axis in by]
    for _, part in islice(rows.groupby(codes), most):
        yield ", ".join(_named(axis, part[axis].iloc[0]) for axis in by), part


def _named(axis: str, label: object) -> str:
    """A word speaks for itself, but a number needs its axis."""
    return f"{axis} {label}" if str(label).replace(".", "", 1).isdecimal() else str(label)


def left_out(shown: int, total: int, file: str) -> str:
    """The end of a caption, if there was too much to show."""
    return f" These are the first {shown} of {total:,}: {file} has them all." * (shown < total)
