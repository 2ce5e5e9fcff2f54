"""Read a column of dates in one order, never guessing between day and month."""

import re
from collections.abc import Iterable
from datetime import date
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ispm.errors import InputError, Message
from ispm.option_names import override
from ispm.tables.faults import gathering
from ispm.tables.numbers import BLANKS, is_number
from ispm.tables.sheet import Sheet

Order: TypeAlias = Literal["dmy", "mdy", "ymd"]
Readings: TypeAlias = dict[Order, date]
"""The day that a text stands for, under each order that its column could be in."""

_ORDERS: tuple[Order, ...] = ("dmy", "mdy", "ymd")
_YEAR_LAST: tuple[Order, ...] = ("dmy", "mdy")

# A date that begins with its year in full, or names its month, is the same in any country.
_FORMATS: dict[str, tuple[Order, ...]] = {
    **dict.fromkeys(("%Y %m %d", "%Y %b %d", "%d %b %Y", "%b %d %Y"), _ORDERS),
    **dict.fromkeys(("%d %b %y", "%b %d %y"), _YEAR_LAST),
    **dict.fromkeys(("%d %m %Y", "%d %m %y"), ("dmy",)),
    **dict.fromkeys(("%m %d %Y", "%m %d %y"), ("mdy",)),
    **dict.fromkeys(("%y %m %d", "%y %b %d"), ("ymd",)),
}
_MONTH = (
    "jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    "|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_PART = rf"(\d{{1,4}}(?!\d)|(?:{_MONTH})(?![a-z]))(?:st|nd|rd|th)?"
_CLOCK = r"(?:[T:_]|,? +)\d\d?[:.]\d\d(?:[:.]\d\d(?:[.,:]\d+)?)?(?: ?[ap]\.? ?m\.?)?"
_ZONE = r"(?: ?(?:Z|UTC|GMT|[a-z]{1,4}T|[a-z]+/[a-z_]+))?(?: ?[+-]\d\d(?::?\d\d)?)?"
_DAY = rf"(?:(\d{{4}})(\d\d)(\d\d)|{_PART}[ ,./-]{{0,2}}{_PART}[ ,./-]{{0,2}}{_PART})"
_DATE = re.compile(rf"{_WEEKDAY}{_DAY}(?:{_CLOCK}{_ZONE})?", re.IGNORECASE | re.ASCII)
_LONGEST = 80

_FEWEST_YEAR_FIRST = 0.2
"""The share of dates like 98-Nov-15 that shows the year to come first. Fewer may be slips."""


def with_dates(sheet: Sheet, order: Order | None) -> Sheet:
    """The sheet with its columns of dates in the form 2009-11-15, wherever that is certain.

    Done before rows are picked or grouped, so that the whole of a column settles its order.
    """
    for column in sheet.columns:
        first = next((x[column] for x in sheet.rows.values() if x[column] not in BLANKS), "")
        if not is_number(first) and _readings([first]):
            readings = _readings(text for text in set(sheet.texts(column)) if not is_number(text))
            spellings = _in_order(readings, order) if order else _where_certain(readings)
            sheet = sheet.rewritten(column, spellings)
    return sheet


def read_dates(sheet: Sheet, column: str) -> NDArray[np.datetime64]:
    """The day in each row."""
    texts = sheet.texts(column)
    readings = _readings(dict.fromkeys(texts))
    with gathering() as faults:
        for row, text in zip(sheet.rows, texts, strict=True):
            if text not in readings:
                faults.add(row, _not_a_date(text).at(sheet.place(row, column)))
    if not (orders := _possible_orders(readings)):
        examples = {tuple(ways): text for text, ways in readings.items() if len(ways) < 3}
        raise InputError(
            "its dates put day, month and year in different orders "
            f"({', '.join(examples.values())}).",
            "Correct any that is mistyped, or write them all as 2009-11-15.",
            code="ambiguous",
            place=sheet.place(column=column),
        )
    if _may_be_slips(readings):
        text = next(text for text, ways in readings.items() if "dmy" not in ways)
        raise InputError(
            f"'{text}' is a date only if its year comes first, which few other rows show.",
            f"Correct it, or say {override('date_order', 'ymd')}.",
            code="ambiguous",
            place=sheet.place(list(sheet.rows)[texts.index(text)], column),
        )
    for text, ways in readings.items():
        if len({ways[order] for order in orders}) > 1:
            meanings = " or ".join(f"{ways[order]:%d %B %Y} ({order})" for order in orders)
            raise InputError(
                f"'{text}' could be {meanings}, and no other row shows which.",
                f"Say which, as in {override('date_order', 'dmy')}, or write 2009-11-15.",
                code="ambiguous",
                place=sheet.place(list(sheet.rows)[texts.index(text)], column),
            )
    days = {text: np.datetime64(ways[orders[0]]) for text, ways in readings.items()}
    return np.array([days[text] for text in texts], "datetime64[D]")


def _where_certain(readings: dict[str, Readings]) -> dict[str, str]:
    """The ISO form of each of a column's dates that every order still possible agrees on."""
    orders = [] if _may_be_slips(readings) else _possible_orders(readings)
    spellings = {}
    for text, ways in readings.items():
        if len(days := {ways[order] for order in orders}) == 1:
            spellings[text] = days.pop().isoformat()
    return spellings


def _in_order(readings: dict[str, Readings], order: Order) -> dict[str, str]:
    """The ISO form of each of a column's dates, in the order that the user gave."""
    # One order is given for all columns, and a column of 15-Nov-98 is plain whatever it is.
    named = {text: ways for text, ways in readings.items() if _names_month(text)}
    could_be_either = order != "ymd" and any(
        len(ways) == 3 and ways[order] != ways["ymd"] for ways in named.values()
    )
    plain = {} if order in _fitting_orders(named) or could_be_either else _where_certain(named)
    # A date that the order rules out is marked, so that it is refused and not read in another.
    marked = {
        text: ways[order].isoformat() if order in ways else f"{text} (as {order})"
        for text, ways in readings.items()
    }
    return marked | plain


def _fitting_orders(readings: dict[str, Readings]) -> list[Order]:
    """The orders that fit every date of a column."""
    return [order for order in _ORDERS if all(order in ways for ways in readings.values())]


def _possible_orders(readings: dict[str, Readings]) -> list[Order]:
    """The fitting orders, where 09-Nov-15 has its year last unless the column rules that out."""
    orders = _fitting_orders(readings)
    if "ymd" not in orders or len(orders) == 1:
        return orders
    differing = (text for text, ways in readings.items() if ways["ymd"] != ways[orders[0]])
    return orders[:-1] if all(map(_names_month, differing)) else orders


def _may_be_slips(readings: dict[str, Readings]) -> bool:
    """Whether a few dates such as 31-Nov-15 would turn all the others to the year first."""
    if _fitting_orders(readings) != ["ymd"]:
        return False
    named = (ways for text, ways in readings.items() if _names_month(text))
    short = [ways for ways in named if ways.get("dmy") != ways["ymd"]]
    year_first = [ways for ways in short if "dmy" not in ways]
    return 0 < len(year_first) < _FEWEST_YEAR_FIRST * len(short)


def _names_month(text: str) -> bool:
    return any(map(str.isalpha, _without_time(text)))


def _without_time(text: str) -> str:
    """A date's three parts between spaces, as 15 Nov 2009. Other text gives none."""
    match = _DATE.fullmatch(text) if len(text) < _LONGEST else None
    parts = filter(None, match.groups()) if match else ()
    return " ".join(part[:3].title() if part.isalpha() else part for part in parts)


def _readings(texts: Iterable[str]) -> dict[str, Readings]:
    """The readings of those texts that are dates."""
    plain = {text: day for text in texts if (day := _without_time(text))}
    if not plain:
        return {}
    distinct = pd.Index(list(set(plain.values())), dtype=object)
    by_day: dict[str, Readings] = {day: {} for day in distinct}
    for pattern, orders in _FORMATS.items():
        days = pd.to_datetime(distinct, format=pattern, errors="coerce")
        if "%y" in pattern:  # Data are of the past, whatever century pandas chose.
            days = days.where(~(days.year > date.today().year), days - pd.DateOffset(years=100))
        is_date = days.year >= 1
        for text, day in zip(distinct[is_date], days[is_date].date, strict=True):
            by_day[text].update(dict.fromkeys(orders, day))
    return {text: by_day[day] for text, day in plain.items() if by_day[day]}


def _not_a_date(text: str) -> Message:
    """What is wrong with a cell that should hold a date."""
    if text in BLANKS:
        return Message("missing", "the date is missing.", "Fill it in, or delete the row.")
    if is_number(text):
        return Message(
            "ambiguous",
            f"'{text}' is a number, not a date, and programs count days from different starts.",
            "Format the column as dates, or write 2009-11-15.",
        )
    return Message(
        "invalid_value",
        f"'{text}' is not a date.",
        "Write a day, month and year, as in 2009-11-15.",
    )
