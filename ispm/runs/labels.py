"""Read the label columns of a run's tables."""

from typing import Any

import numpy as np
import pandas as pd

from ispm.numerics.arrays import Floats
from ispm.spec.population.outputs import ALL

YEARS = ("year", "first_year", "last_year")
"""The columns that can date a row."""


def floats(column: "pd.Series[Any]") -> Floats:
    """A column as floats, with NaN for blanks."""
    return column.to_numpy(float, na_value=np.nan)


def axes_of(rows: pd.DataFrame, after: str, before: str) -> list[str]:
    """The label columns that these rows fill, which stand between two fixed columns."""
    columns = list(rows.columns)
    between = columns[columns.index(after) + 1 : columns.index(before)]
    return [column for column in between if rows[column].notna().any()]


def really_observed(observations: pd.DataFrame) -> pd.DataFrame:
    """The rows of a fit's `observations`, less those in which effort stands in for a catch."""
    if "from_effort" not in observations:
        return observations
    return observations[observations["from_effort"].isna()]


def cell_names(rows: pd.DataFrame, name: str = "quantity") -> "pd.Series[str]":
    """Each row of outputs or parameters as `name[label, ...]`, to match it with another run's."""
    labels = rows[axes_of(rows, name, "estimate")].astype(object).to_numpy()
    texts = (", ".join(str(x) for x in row if pd.notna(x)) for row in labels)
    names = [f"{n}[{text}]" if text else n for n, text in zip(rows[name], texts, strict=True)]
    return pd.Series(names, rows.index, dtype="str")


def totals(series: pd.DataFrame) -> pd.DataFrame:
    """The rows for the whole stock, of the outputs that have one such value a year."""
    further = [x for x in axes_of(series, "quantity", "estimate") if x not in ("year", "area")]
    is_total = (series["area"] == ALL) & series["year"].notna()
    return series[is_total & series[further].isna().all(axis=1)]


def final_totals(series: pd.DataFrame) -> pd.DataFrame:
    """The last year's row for the whole stock, of each output that has one."""
    return totals(series).groupby("quantity", sort=False).tail(1)
