"""Read an author's table of the limits of earlier years, which no fit knows."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from ispm.errors import InputError
from ispm.fields.labels import fold
from ispm.tables.files import TableSource, open_table
from ispm.tables.numbers import is_number
from ispm.tables.reading import read_sheet
from ispm.tables.sheet import Sheet
from ispm.tables.writing import unguarded

LIMITS = {"ofl": "OFL", "abc": "ABC", "catch_limit": "Catch limit"}
"""The limits that ispm works out, by their names in an author's table of past ones."""

_MOST_COLUMNS = 6
_YEARS_BEFORE, _YEARS_AFTER = 150, 10
# "OFL (t)" or "OFL [t]"; or "OFL..t.", as R leaves it.
_WITH_UNIT = re.compile(r"(.+?)\s*(?:[(\[]|\.\.)\s*(.*?)\s*[)\].]")


@dataclass(frozen=True)
class PastColumn:
    """One column of an author's table.

    Attributes:
        name: One of `LIMITS`, or else the author's heading.
        unit: That in the heading of a limit, if it has one.
        texts: The cells that are not numbers, such as "Closed". A limit has none.
    """

    name: str
    unit: str
    values: Mapping[int, float]
    texts: Mapping[int, str]
    place: str


def read_past_limits(source: TableSource, last_year: int) -> list[PastColumn]:
    """The columns beside the year, given the last year of the fit."""
    sheet = read_sheet(open_table(source, "past limits"))
    if sheet.find("year") is None and sheet.find("season") is not None:
        sheet = sheet.renamed({"season": "year"})
    if sheet.find("year") is None:
        raise InputError(
            f"{sheet.name} has no column 'year', which says when each limit applied.",
            "Give it a column 'year' or 'season'.",
            code="missing",
            place=sheet.name,
        )
    sheet = sheet.spelt(["year"])
    rows = _rows_by_year(sheet, last_year)
    columns = [_column(sheet, x, rows) for x in sheet.columns if x != "year"]
    if not rows or not 0 < len(columns) <= _MOST_COLUMNS:
        raise InputError(
            f"it should have some rows, and from 1 to {_MOST_COLUMNS} columns beside 'year'.",
            place=sheet.name,
        )
    for k, column in enumerate(columns):
        if column.name in [x.name for x in columns[:k]]:
            problem = f"another column has '{column.name}' too."
            raise InputError(problem, "Keep one.", code="duplicate", place=column.place)
    return columns


def _rows_by_year(sheet: Sheet, last_year: int) -> dict[int, int]:
    rows: dict[int, int] = {}
    for row, year in zip(sheet.rows, sheet.numbers("year"), strict=True):
        place = sheet.place(row, "year")
        if year % 1 or year in rows:
            problem = "that year is given twice." if year in rows else "it is not a whole year."
            raise InputError(problem, "Give one row for each year.", place=place)
        if not -_YEARS_BEFORE <= year - last_year <= _YEARS_AFTER:
            problem = f"{year:g} is far from the last year of the fit, {last_year}."
            raise InputError(problem, "Write each year in full.", place=place)
        rows[int(year)] = row
    return rows


def _column(sheet: Sheet, column: str, rows: Mapping[int, int]) -> PastColumn:
    heading, place = sheet.heading(column), sheet.place(column=column)
    filled = {year: row for year, row in rows.items() if not sheet.is_blank(row, column)}
    stem, unit = match.groups() if (match := _WITH_UNIT.fullmatch(heading)) else (heading, "")
    if fold(stem) not in LIMITS:
        cells = {year: sheet.rows[row][column] for year, row in filled.items()}
        values = {year: float(x) for year, x in cells.items() if is_number(x)}
        texts = {year: unguarded(x) for year, x in cells.items() if year not in values}
        return PastColumn(unguarded(heading), "", values, texts, place)
    values = {year: sheet.number(row, column) for year, row in filled.items()}
    for year, value in values.items():
        if value < 0:
            fix = "Leave the cell blank if none was set."
            raise InputError(
                "a limit cannot be negative.", fix, place=sheet.place(rows[year], column)
            )
    return PastColumn(fold(stem), unit, values, {}, place)
