"""Turn a sheet of an Excel workbook into CSV with the same row numbers, and back."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from datetime import datetime, time
from typing import Any

from ispm import input_limits
from ispm.errors import InputError, choices, listing
from ispm.fields.labels import fold, has_final_zero
from ispm.tables.numbers import is_number

_MOST_UNPACKED = 5  # Times the limit on a file's size.
_MOST_TITLES = 30
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
_FULL_CALCULATION = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")
_FIXED_DECIMALS = re.compile(r"0\.(0+)")
_LABEL_COLUMNS = (
    *("year", "season", "calendar_year", "month", "date", "step", "fleet", "area", "zone"),
    *("block", "sex", "age", "length", "vessel", "trip"),
)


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
            place=name,
        ) from None
    width = max(map(len, rows), default=0)
    input_limits.TABLE_CELLS.check(width * sum(map(bool, rows)), name)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows(row and [*map(_plain, row), *[""] * (width - len(row))] for row in rows)
    return text.getvalue().encode(errors="replace")


@dataclass(frozen=True)
class _Worksheet:
    """A sheet's cells, as openpyxl gives them, and what the workbook says about them.

    Attributes:
        merged: Each merged range, as A2:A3.
        needs_calculating: Whether the workbook asks a spreadsheet to calculate it on opening.
    """

    cells: list[Sequence[Any]]
    merged: list[str]
    needs_calculating: bool


def _values(content: bytes, sheet: str, name: str) -> list[list[Any]]:
    """The cells, with each formula's saved result in its place."""
    worksheet = _worksheet(content, sheet, name, results=False)
    cells = worksheet.cells
    if formulas := [cell for row in cells for cell in row if cell.data_type == "f"]:
        cells = _worksheet(content, sheet, name, results=True).cells
    results = [cells[formula.row - 1][formula.column - 1] for formula in formulas]
    _refuse_unsaved(results, worksheet.needs_calculating, name)
    values = [[cell.value for cell in row] for row in cells]
    _keep_final_zeros(cells, values)
    for row in values:
        while row and row[-1] is None:
            row.pop()
    _fill_merged_labels(values, worksheet.merged)
    return values


def _refuse_unsaved(results: Sequence[Any], needs_calculating: bool, name: str) -> None:
    """Refuse formulas that a program wrote with no result, or with 0 in place of one."""
    unsaved = [
        cell.coordinate
        for cell in results
        if (cell.value is None and cell.data_type != "str")
        or (needs_calculating and not cell.value)
    ]
    if unsaved:
        others = f" The same holds for {listing(unsaved[1:], 6)}." if unsaved[1:] else ""
        raise InputError(
            "its formula has never been worked out.",
            f"Open the workbook in a spreadsheet, recalculate it, and save it.{others}",
            code="missing",
            place=f"{name}, cell {unsaved[0]}",
        )


def _keep_final_zeros(cells: Sequence[Sequence[Any]], values: list[list[Any]]) -> None:
    """Write 5.1 as 5.10 where it is shown so, if another cell of its column shows 5.1."""
    shown: dict[tuple[int, float], dict[str, list[int]]] = {}
    for r, row in enumerate(cells):
        for c, cell in enumerate(row):
            if isinstance(cell.value, float):
                text = repr(cell.value)
                if decimals := _FIXED_DECIMALS.fullmatch(cell.number_format):
                    fixed = f"{cell.value:.{len(decimals[1])}f}"
                    text = fixed if float(fixed) == cell.value else text
                shown.setdefault((c, cell.value), {}).setdefault(text, []).append(r)
    for (c, _), spellings in shown.items():
        if len(spellings) > 1:
            for text, rows in spellings.items():
                for r in rows:
                    values[r][c] = text


def _fill_merged_labels(values: list[list[Any]], merged: Sequence[str]) -> None:
    """Repeat a label that is merged down a column in each of its rows.

    A merged amount is left in its first row, since repeating it would count it twice.
    """
    from openpyxl.utils import range_boundaries

    for left, top, right, bottom in map(range_boundaries, merged):
        column = left - 1
        if left != right or top > len(values) or column >= len(values[top - 1]):
            continue
        label = values[top - 1][column]
        above = (row[column] for row in values[: min(top, _MOST_TITLES)] if column < len(row))
        is_amount = isinstance(label, int | float) or str(label)[:1] in "0123456789+-."
        if (
            isinstance(label, datetime)
            or not is_amount
            or any(isinstance(x, str) and fold(x) in _LABEL_COLUMNS for x in above)
        ):
            for row in filter(None, values[top:bottom]):
                row.extend([None] * (left - len(row)))
                row[column] = label


def _worksheet(content: bytes, sheet: str, name: str, *, results: bool) -> _Worksheet:
    from openpyxl.reader.excel import ExcelReader

    reader = ExcelReader(io.BytesIO(content), read_only=True, data_only=results, keep_links=False)
    reader.read()
    with closing(reader.wb) as book:
        pages = {page.title: page for page in book.worksheets}
        for page in pages.values():
            page.reset_dimensions()  # Some programs state them wrongly.
        title = _title(pages, sheet, name)
        rows = []
        count = 0
        for row in pages[title].iter_rows():
            rows.append(row)
            count += len(row)
            input_limits.TABLE_ROWS.check(len(rows), name)
            input_limits.TABLE_CELLS.check(count, name)
        # openpyxl does not stream merged ranges, and takes a missing fullCalcOnLoad to be true.
        parts = {entry.name: link.target for entry, link in reader.parser.find_sheets()}
        merged = _MERGED.findall(reader.archive.read(parts[title]))
        settings = reader.archive.read(reader.parser.workbook_part_name)
    return _Worksheet(rows, [x.decode() for x in merged], bool(_FULL_CALCULATION.search(settings)))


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
            code="ambiguous",
            place=name,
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
                if is_number(text) and not has_final_zero(text):
                    page.cell(row, column, float(text))
                elif text:
                    page.cell(row, column, text).data_type = "s"  # Never a formula.
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()
