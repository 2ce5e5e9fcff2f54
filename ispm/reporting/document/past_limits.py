"""Read an author's table of the limits of earlier years, which no fit knows."""

import numpy as np
import pandas as pd

from ispm.errors import InputError
from ispm.reporting.document.management import LIMITS
from ispm.tables.files import TableSource, open_table
from ispm.tables.reading import read_sheet

_MOST_COLUMNS = 6


def read_past_limits(source: TableSource) -> pd.DataFrame:
    """The limits by year. Columns that ispm has too take its names, and others keep their own."""
    sheet = read_sheet(open_table(source, "past limits")).spelt(["year", *LIMITS])
    column = sheet.require("year", "which says when each limit applied")
    rows: dict[int, int] = {}
    for row, year in zip(sheet.rows, sheet.numbers(column), strict=True):
        if year % 1 or year in rows:
            problem = "that year is given twice." if year in rows else "it is not a whole year."
            raise InputError(problem, "Give one row for each year.", place=sheet.place(row, column))
        rows[int(year)] = row
    names = [x for x in sheet.columns if x != column]
    if not rows or not 0 < len(names) <= _MOST_COLUMNS:
        raise InputError(
            f"it should have some rows, and from 1 to {_MOST_COLUMNS} columns beside 'year'.",
            place=sheet.name,
        )
    limits = {
        name if name in LIMITS else sheet.heading(name): [
            np.nan if sheet.is_blank(row, name) else sheet.number(row, name)
            for row in rows.values()
        ]
        for name in names
    }
    return pd.DataFrame(limits, list(rows))
