"""Find the table in a file: its header, its rows, and what is only around them."""

import re
from collections.abc import Sequence
from functools import lru_cache
from itertools import islice

from ispm.errors import InputError, Message
from ispm.tables.faults import gathering
from ispm.tables.files import InputFile
from ispm.tables.margins import footnotes, totals_row, units_row
from ispm.tables.numbers import BLANKS, doubt, is_number, respellings
from ispm.tables.sheet import Sheet, refuse_repeats
from ispm.tables.text import Grid, read_grid

Rows = dict[int, list[str]]

_SHEETS_KEPT = 32  # A spec's tables often share a file, as do the runs of a study.
_MOST_TITLES = 30
_ROW_NAMES = ("X", "...1", "Unnamed: 0")  # What R and pandas call them, once read and saved again.
_DROPPED = "\0"  # No cell holds this.
_ABOVE_HEADER = Message("above_header", "it is above the header")
_COMMENTED = Message("commented_row", "it starts with #, which marks a comment")
_NUMBERED = re.compile(r"[Xx]?(\d+)(?:[._,](\d+))?", re.ASCII)


@lru_cache(_SHEETS_KEPT)
def read_sheet(file: InputFile) -> Sheet:
    """Read a table as people save them. `docs/tables.md` says what that covers."""
    name = file.name
    grid = read_grid(file.content, name)
    if not grid.rows:
        raise InputError(
            f"{name} is empty.",
            "Give it a row of column names.",
            code="insufficient_data",
            place=name,
        )
    top = _header_row(grid.rows)
    header = grid.rows[top]
    rows = {n: cells for n, cells in grid.rows.items() if n > top}
    unused = {n: _ABOVE_HEADER for n, x in grid.rows.items() if n < top and _is_data(x)}
    for row, width in grid.comments.items():
        if row > top and width == len(header) > 1:
            unused[row] = _COMMENTED
    if margins := {**units_row(rows), **footnotes(rows, len(_filled(header)))}:
        rows = {n: cells for n, cells in rows.items() if n not in margins}
    header = _without_row_names(header, rows, grid.separator)
    _check_layout(name, header, rows, grid.separator)
    headings = {i: heading for i, heading in enumerate(header) if heading and heading != _DROPPED}
    columns = _names(list(headings.values()))
    refuse_repeats(name, columns)
    if len(columns) < len(header):
        rows = {n: [cells[i] for i in headings] for n, cells in rows.items()}
    if not grid.is_plain:
        _respell_numbers(name, list(headings.values()), rows, grid)
    sheet = Sheet(
        name,
        columns,
        {n: dict(zip(columns, cells, strict=True)) for n, cells in rows.items()},
        {new: old for new, old in zip(columns, headings.values(), strict=True) if new != old},
        {**unused, **margins},
    )
    return sheet.without(totals) if (totals := totals_row(rows)) else sheet


def _filled(cells: Sequence[str]) -> set[int]:
    """The positions of the cells that are not empty."""
    return {i for i, cell in enumerate(cells) if cell}


def _is_data(cells: Sequence[str]) -> bool:
    return len(_filled(cells)) > 1 and any(map(is_number, cells))


def _header_row(rows: Rows) -> int:
    """The first row that looks like names, and has one for most of what is beneath it."""
    first = list(islice(rows.items(), 2 * _MOST_TITLES))
    for k, (row, cells) in enumerate(first[:_MOST_TITLES]):
        above = [x for _, x in first[:k]]
        below = [x for _, x in first[k + 1 :]]
        named = _filled(cells)
        if not below or cells[min(named)].endswith(":") or not _is_names(cells, above, below[0]):
            continue
        if len(cells) + 1 == len(below[0]) > 2 and below[0][0].isdigit() and all(cells):
            return row  # R's write.table gives its row names no heading at all.
        covered = sum(_filled(x) - ({0} if x[0].isdigit() else set()) <= named for x in below)
        if 2 * covered > len(below):
            return row
    wide = (n for n, x in first if len(_filled(x)) > 1 and not any(map(is_number, x)))
    return first[0][0] if len(_filled(first[0][1])) > 1 else next(wide, first[0][0])


def _is_names(
    cells: Sequence[str], above: Sequence[Sequence[str]], next_row: Sequence[str]
) -> bool:
    """Whether a row could be the header, which may hold length bins as well as words."""
    if not above or not any(map(is_number, cells)):
        return True
    words = [i for i, cell in enumerate(cells) if cell not in BLANKS and not is_number(cell)]
    if any(is_number(next_row[i]) for i in words if i < len(next_row)):
        return True
    bins = [float(cell) for cell in cells if is_number(cell)]
    is_wide = bool(words) and len(bins) > 1 and bins == sorted(set(bins))
    return is_wide and all(len(_filled(x)) == 1 for x in above)


def _without_row_names(header: list[str], rows: Rows, separator: str) -> list[str]:
    """The header, with the first column marked as dropped if it only numbers the rows."""
    firsts = [cells[0] for cells in rows.values()]
    # Between commas, a cell too many in every row could as well be a thousands separator.
    is_short = separator != "," and all(len(x) == len(header) + 1 for x in rows.values())
    if not (is_short or header[0] in ("", *_ROW_NAMES)) or not rows:
        return header
    if not all(x.isdecimal() and len(x) < 10 for x in firsts) or len(set(firsts)) < len(firsts):
        return header
    numbers = [int(x) for x in firsts]
    if all(1800 <= x <= 2200 for x in numbers):
        return header
    if header[0] and not is_short and (numbers[0] > 1 or numbers != sorted(numbers)):
        return header
    return [_DROPPED, *header] if is_short else [_DROPPED, *header[1:]]


def _check_layout(name: str, header: Sequence[str], rows: Rows, separator: str) -> None:
    """Refuse rows whose cells do not line up with the header."""
    if len(header) == 1 and rows and all(" " in x[0] for x in (header, *rows.values())):
        raise InputError(
            f"{name} is separated by spaces.",
            "Save it with commas or tabs.",
            code="unreadable",
            place=name,
        )
    least = max(_filled(header)) + 1
    unnamed = [i for i, x in enumerate(header) if not x]
    mark = {",": "comma", ";": "semicolon", "\t": "tab"}.get(separator, separator)
    with gathering() as faults:
        for row, cells in rows.items():
            if not least <= len(cells) <= len(header):
                count = f"{len(cells)} cells" if len(cells) > 1 else "1 cell"
                fault = Message(
                    "unreadable",
                    f"it has {count}, but the header has {len(header)}.",
                    f"Look for a stray or missing {mark} or quote, and start notes with #.",
                    place=f"{name}, row {row}",
                )
                faults.add(row, fault)
            elif unnamed and (stray := [i for i in unnamed if i < len(cells) and cells[i]]):
                unnamed.remove(stray[0])
                fault = Message(
                    "missing",
                    f"it has '{cells[stray[0]]}' in column {stray[0] + 1}, which has no name.",
                    "Name the column or delete it.",
                    place=f"{name}, row {row}",
                )
                faults.add(row, fault)


def _names(headings: Sequence[str]) -> tuple[str, ...]:
    """The columns' names, with length bins as plain numbers.

    X62.5 from R, and 62,5, are the bin 62.5. But X1, X2 and so on are names.
    """
    are_names = "X1" in headings or "x1" in headings

    def name(heading: str) -> str:
        match = _NUMBERED.fullmatch(heading)
        if not match or (are_names if heading[0] in "Xx" else "," not in heading):
            return heading
        return ".".join(filter(None, match.groups()))

    return tuple(map(name, headings))


def _respell_numbers(name: str, headings: Sequence[str], rows: Rows, grid: Grid) -> None:
    """Rewrite the rows' numbers in plain spelling, and refuse those that are in doubt."""
    distinct = [{cells[i] for cells in rows.values()} for i in range(len(headings))]
    with gathering() as faults:
        for i, changes in enumerate(respellings(distinct, grid.separator)):
            for row, cells in rows.items() if changes else ():
                if (plain := changes.get(cells[i], cells[i])) is None:
                    faults.add(
                        row, doubt(cells[i]).at(f"{name}, row {row}, column '{headings[i]}'")
                    )
                else:
                    cells[i] = plain
