"""Read the records of recaptured animals: their sizes, and their time at liberty."""

from collections.abc import Sequence
from datetime import date
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator

from ispm.analyses.records import Records
from ispm.errors import InputError, listing
from ispm.fields.axes import Label
from ispm.numerics.arrays import Flags, Floats, Integers

DAYS_A_YEAR = 365.25
DATES = ("release_date", "recapture_date")
LIBERTY = "release_date and recapture_date, or liberty_years, liberty_months or liberty_days"
SIZES = "release_length and recapture_length"

_UNITS_A_YEAR = {"liberty_years": 1.0, "liberty_months": 12.0, "liberty_days": DAYS_A_YEAR}


def day_of_year(text: str) -> str:
    try:
        return date.fromisoformat(f"2001-{text}").isoformat()[5:]
    except ValueError:
        raise ValueError("it should be a month and a day, as '12-15'") from None


MonthDay = Annotated[str, AfterValidator(day_of_year)]


def first_of(table: Records, *columns: str) -> str:
    """The first of these columns that the table has, or else the first of all."""
    return next((column for column in columns if column in table), columns[0])


def length_columns(tags: Records) -> list[str]:
    return [first_of(tags, x, f"{x}_mm") for x in ("release_length", "recapture_length")]


def measured(tags: Records) -> Records:
    """The animals whose sizes and times are known."""
    return tags.complete(*(x for x in (*length_columns(tags), *time_columns(tags)) if x in tags))


def time_columns(tags: Records) -> Sequence[str]:
    return DATES if has_dates(tags) else [first_of(tags, *_UNITS_A_YEAR)]


def has_dates(tags: Records) -> bool:
    return all(column in tags for column in DATES)


def dates_of(tags: Records) -> tuple[NDArray[np.datetime64], NDArray[np.datetime64]]:
    released, recaptured = (tags.dates(column) for column in DATES)
    why = "the recapture is before its release. Correct the date, or delete the row."
    tags.refuse(recaptured < released, DATES[1], why)
    return released, recaptured


def years_at_liberty(tags: Records) -> Floats:
    if has_dates(tags):
        released, recaptured = dates_of(tags)
        return in_years(recaptured - released)
    column = first_of(tags, *_UNITS_A_YEAR)
    if column not in tags:
        raise InputError(f"{tags.name} has no time at liberty. Give it {LIBERTY}.")
    times = tags.numbers(column)
    why = "it is negative, so the recapture is before its release. Correct it, or delete the row."
    tags.refuse(times < 0, column, why)
    return times / _UNITS_A_YEAR[column]


def in_years(days: NDArray[np.timedelta64]) -> Floats:
    return np.asarray(days.astype(float) / DAYS_A_YEAR, float)


def share_of_year(days: NDArray[np.datetime64]) -> Floats:
    """How far through the calendar year each day is."""
    return in_years(days - days.astype("datetime64[Y]"))


def times_passed(days: NDArray[np.datetime64], marks: Sequence[str]) -> Integers:
    """A running count of the marks, which are days of the year, that fall on or before each day."""
    months = days.astype("datetime64[M]")
    month = months.astype(np.int64)
    today = 100 * (month % 12 + 1) + (days - months).astype(np.int64) + 1
    passed = np.searchsorted(sorted(int(x.replace("-", "")) for x in marks), today, side="right")
    return np.asarray(month // 12 * len(marks) + passed, np.int64)


def need_contrast(table: Records, values: Floats, count: int, what: str) -> None:
    if (found := len(np.unique(values))) < count:
        raise InputError(
            f"{table.name}: there is no contrast in {what}: it takes {found} distinct "
            f"value{'s' * (found != 1)}, and this model needs {count} or more."
        )


def whole(table: Records, column: str) -> Floats:
    values = table.not_negative(column)
    table.refuse(values % 1 != 0, column, "it should be a whole number.")
    return values


def yes_or_no(table: Records, column: str) -> Flags:
    words = np.array([str(label).lower() for label in table.labels(column)])
    yes, no = (np.isin(words, x) for x in (["1", "yes", "true"], ["0", "no", "false"]))
    table.refuse(~(yes | no), column, "it should be 1 or 0, or yes or no.")
    return yes


def numbered(table: Records, by: Sequence[str]) -> tuple[list[dict[str, Label]], Integers]:
    """The combinations of labels in these columns, and which of them each row has."""
    columns = [table.labels(column) for column in by]
    places: dict[tuple[Label, ...], int] = {}
    codes = [
        places.setdefault(tuple(x[k] for x in columns), len(places)) for k in range(len(table))
    ]
    return [dict(zip(by, key, strict=True)) for key in places], np.array(codes, np.int64)


def thinned(count: int, most: int = 2000) -> slice:
    """As many records as a chart can show."""
    return slice(None, None, -(-count // most))


def rows_among(table: Records, chosen: Flags) -> str:
    return listing(table.where(chosen).sheet.rows)
