"""The season and the month of each row, from columns of those or from its date."""

from collections.abc import Sequence
from datetime import date
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, Field

from ispm.analyses.framework.method import ONE_OR_MORE, Settings
from ispm.analyses.framework.records import Records
from ispm.numerics.arrays import Integers, Values
from ispm.option_names import override


def day_of_year(text: str) -> str:
    """A month and a day, such as '12-15', checked and in that form."""
    try:
        return date.fromisoformat(f"2001-{text}").isoformat()[5:]
    except ValueError:
        raise ValueError("it should be a month and a day, as '12-15'") from None


MonthDay = Annotated[str, AfterValidator(day_of_year)]
MonthDays = Annotated[list[MonthDay], ONE_OR_MORE]
Months = Annotated[list[Annotated[int, Field(ge=1, le=12)]], ONE_OR_MORE]
SeasonStart = Annotated[MonthDay, Field(description="The season's first day, if rows have dates.")]


class SeasonSettings(Settings):
    """The settings of a method whose rows belong to fishing seasons."""

    season_start: SeasonStart = "01-01"

    def years_of(self, rows: Records) -> Integers:
        """Each row's season, from its column `year` or else from its date."""
        if source_of(rows, "year") == "date":
            return season_of(rows.dates("date"), self.season_start)
        years = whole_years(rows)
        if "date" not in rows:
            self.refuse_given("season_start", when="without dates, since 'year' is the season")
        elif "season_start" in self.model_fields_set:
            rows.refuse(
                years != season_of(rows.dates("date"), self.season_start),
                "year",
                "it is not the season that the date and season_start give.",
                f"If it is the calendar's year, use {override('rename.year', 'calendar_year')}.",
            )
        return years


def _day_number(day: Values) -> Values:
    """A day as a number, 1115 for 15 November, which sorts leap years and others alike."""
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
    """The season of each date, named for the calendar year in which it starts."""
    year, _, day = calendar_of(dates)
    return np.asarray(year - (day < _day_number(start)))


def times_passed(dates: NDArray[np.datetime64], marks: Sequence[str]) -> Integers:
    """A running count of the marks, which are days of the year, that fall on or before each day."""
    year, _, day = calendar_of(dates)
    passed = np.searchsorted(sorted(map(_day_number, marks)), day, side="right")
    return np.asarray(year * len(marks) + passed, np.int64)


def source_of(rows: Records, column: str) -> str:
    """The column that a year or a month is read from."""
    is_dated = column in ("year", "month") and column not in rows and "date" in rows
    return "date" if is_dated else column


def whole_years(rows: Records, column: str = "year") -> Integers:
    """A column of years, which must be whole numbers."""
    labels = rows.labels(column)
    bad = np.array([not (isinstance(x, int) and 0 <= x <= 9999) for x in labels], bool)
    rows.refuse(bad, column, "it is not a year.", "Write a whole number.")
    years = labels.astype(np.int64)
    # Years may be numbered from 0 or 1, but not among those of the calendar.
    is_calendar = (years >= 1000) & (years < 3000)
    rows.refuse(
        ~is_calendar & is_calendar.any(),
        column,
        "it is not a year like the column's others.",
        "Write all four digits, or leave out any code for a missing year.",
        code="ambiguous",
    )
    distinct = np.unique(years)
    if len(distinct) > 1 and distinct[-1] < 100 and np.diff(distinct).max() > 50:
        rows.refuse(
            years == distinct[0],
            column,
            f"it is a two-digit year, which would be put before {distinct[-1]}.",
            "Write all four digits.",
            code="ambiguous",
        )
    return years


def months_of(rows: Records, column: str = "month") -> Integers:
    """Each row's month, from 1 to 12, from that column or else from its date."""
    if source_of(rows, column) == "date":
        return calendar_of(rows.dates("date"))[1]
    months = rows.numbers(column)
    rows.refuse(~np.isin(months, range(1, 13)), column, "it is not a month.", "Write 1 to 12.")
    return months.astype(np.int64)
