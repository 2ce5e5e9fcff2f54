"""Read a column of dates, never guessing between day and month."""

import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from datetime import date
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ispm.errors import InputError
from ispm.option_names import override
from ispm.tables.faults import gathering
from ispm.tables.numbers import BLANKS, is_number
from ispm.tables.sheet import Sheet

Order: TypeAlias = Literal["dmy", "mdy", "ymd"]
Readings: TypeAlias = dict[Order, date]

_ORDERS: tuple[Order, ...] = ("dmy", "mdy", "ymd")
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
)
_TIME = re.compile(r"[T ]\d\d?:\d\d(:\d\d(\.\d+)?)? ?([AP]M|Z|UTC|[+-]\d\d:?\d\d)?$", re.I)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ", re.I)
_PART = r"(\d{1,4}(?!\d)|[a-z]{3,9}(?![a-z]))(?:st|nd|rd|th)?"
_DATE = re.compile(rf"{_PART}[ ,./-]{{0,2}}{_PART}[ ,./-]{{0,2}}{_PART}", re.I | re.ASCII)
_PACKED = re.compile(r"(\d{4})(\d\d)(\d\d)", re.ASCII)


def with_dates(sheet: Sheet, order: Order | None) -> Sheet:
    """The sheet with its columns of dates in the form 2009-11-15, wherever that is certain.

    Done before rows are picked or grouped, so that the whole of a column settles its order.
    """
    for column in sheet.columns:
        first = next((x[column] for x in sheet.rows.values() if x[column] not in BLANKS), "")
        if not is_number(first) and _readings(first):
            texts = {text for text in set(sheet.texts(column)) if not is_number(text)}
            spellings = _in_order(texts, order) if order else _where_certain(texts)
            sheet = sheet.rewritten(column, spellings)
    return sheet


def read_dates(sheet: Sheet, column: str) -> NDArray[np.datetime64]:
    """The day in each row."""
    texts = sheet.texts(column)
    readings = {text: _readings(text) for text in dict.fromkeys(texts)}
    with gathering() as faults:
        for row, text in zip(sheet.rows, texts, strict=True):
            if not readings[text]:
                faults.add(row, f"{sheet.place(row, column)}: {_not_a_date(text)}")
    if not (orders := _possible_orders(readings.values())):
        examples = {tuple(ways): text for text, ways in readings.items() if len(ways) < 3}
        raise InputError(
            "its dates put day, month and year in different orders "
            f"({', '.join(examples.values())}).",
            "Write them all as 2009-11-15.",
            place=sheet.place(column=column),
        )
    for text, ways in readings.items():
        if len({ways[order] for order in orders}) > 1:
            row = list(sheet.rows)[texts.index(text)]
            meanings = " or ".join(f"{ways[o]:%d %B %Y} ({o})" for o in _ORDERS if o in orders)
            raise InputError(
                f"'{text}' could be {meanings}, and no other row shows which.",
                f"Say which, as in {override('date_order', 'dmy')}, or write 2009-11-15.",
                place=sheet.place(row, column),
            )
    order = min(orders)
    days = {text: np.datetime64(ways[order]) for text, ways in readings.items()}
    return np.array([days[text] for text in texts], "datetime64[D]")


def _where_certain(texts: Collection[str]) -> dict[str, str]:
    """The ISO form of each of a column's dates that every order still possible agrees on."""
    readings = {text: _readings(text) for text in texts}
    orders = _possible_orders(readings.values())
    spellings = {}
    for text, by_order in readings.items():
        days = {day for order, day in by_order.items() if order in orders}
        if len(days) == 1:
            spellings[text] = days.pop().isoformat()
    return spellings


def _in_order(texts: Collection[str], order: Order) -> dict[str, str]:
    """The ISO form of each of a column's dates, in the order that the user gave."""
    readings = {text: _days(_parts(text)) for text in texts}
    # One order is given for all columns, and 15-Nov-98 is plain whatever that order is.
    if order not in _possible_orders(readings.values()):
        readings = {text: _readings(text) for text in texts}
    # A date that the order rules out is marked, so that it is refused and not read in another.
    return {
        text: by_order[order].isoformat() if order in by_order else f"{text} (as {order})"
        for text, by_order in readings.items()
        if by_order
    }


def _possible_orders(readings: Iterable[Readings]) -> set[Order]:
    """The orders that fit every date of a column."""
    return set(_ORDERS).intersection(*filter(None, readings))


def _readings(text: str) -> Readings:
    """The day that a text is taken for under each order.

    A date that begins with its year or names its month is the same in any country.
    """
    parts = _parts(text)
    days = _days(parts)
    if days and (len(parts[0]) == 4 or not all(map(str.isdigit, parts))):
        return dict.fromkeys(_ORDERS, next(iter(days.values())))
    return days


def _parts(text: str) -> tuple[str, ...]:
    """The three parts of a date, without its weekday and time. Other text has none."""
    text = _WEEKDAY.sub("", _TIME.sub("", text[:60]))
    match = _PACKED.fullmatch(text) or _DATE.fullmatch(text)
    return match.groups() if match else ()


def _days(parts: Sequence[str]) -> Readings:
    """The day that a date's parts make in each order that makes one."""
    if not parts:
        return {}
    days = {}
    for order in _ORDERS:
        day, month, year = (parts[order.index(letter)] for letter in "dmy")
        if len(day) <= 2 and len(year) in (2, 4):
            with suppress(ValueError):
                days[order] = date(_year(year), _month(month), int(day))
    return days


def _year(text: str) -> int:
    """The year in full. Two digits are the latest such year, since data are of the past."""
    now = date.today().year
    return int(text) if len(text) == 4 else now - (now - int(text)) % 100


def _month(text: str) -> int:
    """The number of a month, given as digits or as the start of its English name."""
    named = [k for k, name in enumerate(_MONTHS, start=1) if name.startswith(text.lower())]
    return named[0] if named else int(text)


def _not_a_date(text: str) -> str:
    if text in BLANKS:
        return "the date is missing. Fill it in, or delete the row."
    if is_number(text):
        return (
            f"'{text}' is a number, not a date, and programs count days from different starts. "
            "Format the column as dates, or write 2009-11-15."
        )
    return f"'{text}' is not a date. Write a day, month and year, as in 2009-11-15."
