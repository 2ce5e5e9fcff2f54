"""Read a column of dates."""

from datetime import date

import numpy as np
from numpy.typing import NDArray

from ispm.errors import InputError
from ispm.tables.sheet import Sheet


def read_dates(sheet: Sheet, column: str) -> NDArray[np.datetime64]:
    """The day in each row."""
    days = []
    for row, cells in sheet.rows.items():
        try:
            days.append(date.fromisoformat(cells[column]))
        except ValueError:
            raise InputError(
                f"{sheet.place(row, column)}: '{cells[column]}' is not a date. Write 2009-11-15."
            ) from None
    return np.array(days, "datetime64[D]")
