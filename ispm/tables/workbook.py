"""Turn a sheet of an Excel workbook into CSV with the same row numbers, and back."""

import csv
import io
import warnings
import zipfile
from collections.abc import Mapping, Sequence
from contextlib import closing
from datetime import datetime, time
from typing import Any

from ispm import input_limits
from ispm.errors import InputError, choices, listing
from ispm.fields.labels import fold
from ispm.tables.numbers import is_number

_MOST_UNPACKED = 5  # Times the limit on a file's size.


def sheet_as_csv(content: bytes, sheet: str, name: str) -> bytes:
    """A workbook's sheet as CSV. If no sheet is named, it is the only one with a table."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as packed:
            unpacked = sum(part.file_size for part in packed.infolist())
        input_limits.TABLE_BYTES.check(unpacked / _MOST_UNPACKED, name)
        with warnings.catch_warnings(action="ignore"):  # They are of styles and the like.
            rows = _values(content, sheet, name)
    except InputError:
        raise
    except Exception as fault:  # openpyxl lets through whatever a damaged part raises.
        raise InputError(
            f"{name} cannot be read as an Excel workbook ({fault}).",
            "Save it again as .xlsx or CSV.",
            code="unreadable",
        ) from None
    width = max(map(len, rows), default=0)
    input_limits.TABLE_CELLS.check(width * sum(map(bool, rows)), name)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows(row and [*map(_plain, row), *[""] * (width - len(row))] for row in rows)
    return text.getvalue().encode(errors="replace")


def _values(content: bytes, sheet: str, name: str) -> list[list[Any]]:
    """The cells, with each formula's saved result in its place."""
    rows = _cells(content, sheet, name, results=False)
    formulas = [cell for row in rows for cell in row if cell.data_type == "f"]
    if formulas:
        rows = _cells(content, sheet, name, results=True)
    for formula in formulas:
        saved = rows[formula.row - 1][formula.column - 1]
        if saved.value is None and saved.data_type != "str":
            raise InputError(
                f"{name}, cell {formula.coordinate}: its formula has never been worked out.",
                "Open the workbook in a spreadsheet, and save it.",
            )
    values = [[cell.value for cell in row] for row in rows]
    for row in values:
        while row and row[-1] is None:
            row.pop()
    return values


def _cells(content: bytes, sheet: str, name: str, *, results: bool) -> list[Sequence[Any]]:
    import openpyxl

    book = openpyxl.load_workbook(
        io.BytesIO(content), read_only=True, data_only=results, keep_links=False
    )
    with closing(book):
        pages = {page.title: page for page in book.worksheets}
        for page in pages.values():
            page.reset_dimensions()  # Some programs state them wrongly.
        rows = []
        count = 0
        for row in pages[_title(pages, sheet, name)].iter_rows():
            rows.append(row)
            count += len(row)
            input_limits.TABLE_ROWS.check(len(rows), name)
            input_limits.TABLE_CELLS.check(count, name)
        return rows


def _title(pages: Mapping[str, Any], sheet: str, name: str) -> str:
    """The title of the sheet to read."""
    if sheet:
        titles = [sheet] if sheet in pages else [x for x in pages if fold(x) == fold(sheet)]
        if len(titles) != 1:
            raise InputError(
                "there is no such sheet.", choices(sheet, pages), code="unknown_name", place=name
            )
        return titles[0]
    titles = [title for title, page in pages.items() if any(map(_is_tabular, page.values))]
    titles = titles or [title for title, page in pages.items() if any(map(any, page.values))]
    if len(titles) > 1:
        raise InputError(
            f"{name} has several sheets ({listing(titles)}).",
            f"Name one, as in '{name}#{titles[0]}'.",
        )
    return (titles or list(pages))[0]


def _is_tabular(row: Sequence[object]) -> bool:
    """Whether a row is of a table. A sheet of notes has only a line of text in each row."""
    filled = [str(cell) for cell in row if cell is not None]
    return len(filled) > 1 or any(cell[:1].isdigit() for cell in filled)


def _plain(value: object) -> object:
    if isinstance(value, datetime) and value.time() == time():
        return value.date().isoformat()
    return "" if value is None else value


def workbook_of(sheets: Mapping[str, bytes]) -> bytes:
    """A workbook, given each sheet as the CSV that `sheet_as_csv` would make of it."""
    import openpyxl

    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, content in sheets.items():
        page = book.create_sheet(title or None)
        for row, cells in enumerate(csv.reader(io.StringIO(content.decode(), newline="")), 1):
            for column, text in enumerate(cells, 1):
                if is_number(text):
                    page.cell(row, column, float(text))
                elif text:
                    page.cell(row, column, text).data_type = "s"  # Never a formula.
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()
