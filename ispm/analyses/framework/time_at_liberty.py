"""Read the records of recaptured animals: their sizes, and their time at liberty."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ispm.analyses.framework.records import Records
from ispm.errors import InputError
from ispm.numerics.arrays import Floats

DAYS_A_YEAR = 365.25
DATES = ("release_date", "recapture_date")
LIBERTY = "release_date and recapture_date, or liberty_years, liberty_months or liberty_days"
LENGTHS = ("release_length", "recapture_length")
SIZES = " and ".join(LENGTHS)

_UNITS_A_YEAR = {"liberty_years": 1.0, "liberty_months": 12.0, "liberty_days": DAYS_A_YEAR}


def measured(tags: Records) -> Records:
    """The recaptures whose sizes and times are known."""
    return tags.complete(*(x for x in (*LENGTHS, *time_columns(tags)) if x in tags))


def time_columns(tags: Records) -> Sequence[str]:
    """The columns that the time at liberty is read from."""
    return DATES if has_dates(tags) else [tags.first_of(*_UNITS_A_YEAR)]


def has_dates(tags: Records) -> bool:
    """Whether the table has dates of both release and recapture."""
    return all(column in tags for column in DATES)


def dates_of(tags: Records) -> tuple[NDArray[np.datetime64], NDArray[np.datetime64]]:
    """The dates of release and of recapture, which may not come first."""
    released, recaptured = (tags.dates(column) for column in DATES)
    tags.refuse(
        recaptured < released,
        DATES[1],
        "the recapture is before its release.",
        "Correct the date, or delete the row.",
    )
    return released, recaptured


def years_at_liberty(tags: Records) -> Floats:
    """Each animal's time at liberty in years, from its dates or from a column of times."""
    if has_dates(tags):
        released, recaptured = dates_of(tags)
        return in_years(recaptured - released)
    column = tags.first_of(*_UNITS_A_YEAR)
    if column not in tags:
        raise InputError(
            f"{tags.name} has no time at liberty.",
            f"Give it {LIBERTY}.",
            code="missing",
            place=tags.name,
        )
    times = tags.numbers(column)
    tags.refuse(
        times < 0,
        column,
        "it is negative, so the recapture is before its release.",
        "Correct it, or delete the row.",
    )
    return times / _UNITS_A_YEAR[column]


def in_years(days: NDArray[np.timedelta64]) -> Floats:
    """Spans of days, in years."""
    return np.asarray(days.astype(float) / DAYS_A_YEAR, float)


def share_of_year(days: NDArray[np.datetime64]) -> Floats:
    """How far through the calendar year each day is."""
    return in_years(days - days.astype("datetime64[Y]"))


def thinned(n_records: int, max_shown: int = 2000) -> slice:
    """An evenly spaced slice of no more records than a chart can show."""
    return slice(None, None, -(-n_records // max_shown))
