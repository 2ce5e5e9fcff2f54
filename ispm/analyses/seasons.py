"""The season and the month of each row, from columns of those or from its date."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from ispm.analyses.recaptures import MonthDay
from ispm.analyses.records import Records
from ispm.numerics.arrays import Integers, Values

Months = list[Annotated[int, Field(ge=1, le=12)]]
SeasonStart = Annotated[MonthDay, Field(description="The season's first day, if rows have dates.")]


def _day_number(day: Values) -> Values:
    """1115 for 15 November: it sorts the days of leap years and others alike."""
    return int(day.replace("-", "")) if isinstance(day, str) else day


def order_in_season(day: Values, start: str) -> Values:
    """A number that rises through the season, for a day as '11-15' or as 1115."""
    return (_day_number(day) - _day_number(start)) % 1300


def calendar_of(dates: NDArray[np.datetime64]) -> tuple[Integers, Integers, Integers]:
    """The calendar year, month and day, as 1115, of each date."""
    firsts = dates.astype("datetime64[M]")
    year, month = np.divmod(firsts.astype(np.int64), 12)
    return year + 1970, month + 1, 100 * (month + 1) + (dates - firsts).astype(np.int64) + 1


def season_of(dates: NDArray[np.datetime64], start: str) -> Integers:
    """A season goes by the calendar year in which it starts."""
    year, _, day = calendar_of(dates)
    return np.asarray(year - (day < _day_number(start)))


def source_of(rows: Records, column: str) -> str:
    """The column that a year or a month is read from."""
    is_dated = column in ("year", "month") and column not in rows and "date" in rows
    return "date" if is_dated else column


def whole_years(rows: Records, column: str = "year") -> Integers:
    labels = rows.labels(column)
    bad = np.array([not (isinstance(x, int) and 0 <= x <= 9999) for x in labels], bool)
    rows.refuse(bad, column, "it is not a year. Write a whole number.")
    return labels.astype(np.int64)


def years_of(rows: Records, start: str) -> Integers:
    if source_of(rows, "year") == "date":
        return season_of(rows.dates("date"), start)
    return whole_years(rows)


def months_of(rows: Records, column: str = "month") -> Integers:
    if source_of(rows, column) == "date":
        return calendar_of(rows.dates("date"))[1]
    months = rows.numbers(column)
    rows.refuse(~np.isin(months, range(1, 13)), column, "it is not a month. Write 1 to 12.")
    return months.astype(np.int64)
