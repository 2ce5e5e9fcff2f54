"""Read a column of dates, never guessing between day and month."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import date
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ispm.errors import InputError
from ispm.tables.faults import gathering
from ispm.tables.numbers import BLANKS, is_number
from ispm.tables.sheet import Sheet

Order: TypeAlias = Literal["dmy", "mdy", "ymd"]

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
            readings = {x: _readings(x) for x in set(sheet.texts(column)) if not is_number(x)}
            orders = {order} if order else _orders(readings.values())
            days = {x: {ways[o] for o in orders if o in ways} for x, ways in readings.items()}
            certain = {x: found.pop().isoformat() for x, found in days.items() if len(found) == 1}
            if order:  # Those that the order rules out must not be read in another.
                certain |= {
                    x: f"{x} (as {order})" for x, y in readings.items() if y and order not in y
                }
            sheet = sheet.rewritten(column, certain)
    return sheet


def read_dates(sheet: Sheet, column: str) -> NDArray[np.datetime64]:
    """The day in each row."""
    texts = sheet.texts(column)
    readings = {text: _readings(text) for text in dict.fromkeys(texts)}
    with gathering() as faults:
        for row, text in zip(sheet.rows, texts, strict=True):
            if not readings[text]:
                faults.add(row, f"{sheet.place(row, column)}: {_not_a_date(text)}")
    if not (orders := _orders(readings.values())):
        examples = {tuple(ways): text for text, ways in readings.items() if len(ways) < 3}
        raise InputError(
            f"{sheet.place(column=column)}: its dates put day, month and year in different "
            f"orders ({', '.join(examples.values())}). Write them all as 2009-11-15."
        )
    for text, ways in readings.items():
        if len({ways[order] for order in orders}) > 1:
            row = list(sheet.rows)[texts.index(text)]
            meanings = " or ".join(f"{ways[o]:%d %B %Y} ({o})" for o in _ORDERS if o in orders)
            raise InputError(
                f"{sheet.place(row, column)}: '{text}' could be {meanings}, and no other row "
                "shows which. Say which, as in --set date_order=dmy, or write 2009-11-15."
            )
    order = min(orders)
    days = {text: np.datetime64(ways[order]) for text, ways in readings.items()}
    return np.array([days[text] for text in texts], "datetime64[D]")


def _orders(readings: Iterable[dict[Order, date]]) -> set[Order]:
    return set(_ORDERS).intersection(*filter(None, readings))


def _readings(text: str) -> dict[Order, date]:
    """The day that a text stands for under each order of its parts that makes one."""
    text = _WEEKDAY.sub("", _TIME.sub("", text[:60]))
    if not (found := _PACKED.fullmatch(text) or _DATE.fullmatch(text)):
        return {}
    parts, days = found.groups(), {}
    for order in _ORDERS:
        day, month, year = (parts[order.index(letter)] for letter in "dmy")
        if len(day) <= 2 and len(year) in (2, 4):
            with suppress(ValueError):
                days[order] = date(_year(year), _month(month), int(day))
    # A date that begins with its year or names its month is the same in any country.
    if days and (len(parts[0]) == 4 or not all(map(str.isdigit, parts))):
        return dict.fromkeys(_ORDERS, next(iter(days.values())))
    return days


def _year(text: str) -> int:
    """Two digits are the latest such year that has begun, since data are of the past."""
    now = date.today().year
    return int(text) if len(text) == 4 else now - (now - int(text)) % 100


def _month(text: str) -> int:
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
