"""Find the rows at the edges of a table that are not data: units, footnotes and totals."""

import math
import re
from collections.abc import Mapping, Sequence
from itertools import islice

from ispm.errors import Message, listing
from ispm.fields.labels import fold
from ispm.tables.numbers import BLANKS, is_number

Rows = Mapping[int, Sequence[str]]

_SAMPLED = 50
_TOTALS = ("total", "totals", "sum", "grand_total")
_FIGURE = re.compile(r"[+-]?\.?\d[\d.,/: -]*")
_MEASURE = (
    r"(?:'?000 ?)?(?:k?g|m?t|tonnes?|tons?|lbs?|[mc]?m|n|no\.?|numbers?|count|%|days?|hours?"
    r"|y|yr|years?|yyyy|pots?|traps?|(?:pot ?)?lifts?)"
)
_UNIT = re.compile(rf"{_MEASURE}(?: ?/.+)?|[(\[].*[a-z%].*[)\]]|[dmy/-]{{8,10}}", re.IGNORECASE)
_NOTE_HEADING = re.compile(r"(?:notes?|sources?|footnotes?|n\.?b\.?) ?:", re.IGNORECASE)
_NOTE_MARK = re.compile(r"(?:[*\u2020\u2021\u00b9\u00b2\u00b3]+|\(?\w\)) ?(?:\d{4} )?[^\W\d]")
_NUMBERED_NOTE = re.compile(r"\d{1,9}[.)]?(?: [^\W\d]+[,.]?){2,}")  # Or Oracle's 8 rows selected.
_WORD = re.compile(r"[^\W\d]{2}|\(\d+ rows?\b")  # A database adds (8 rows affected).
_FEWEST_WORDS = 4


def units_row(rows: Rows) -> dict[int, Message]:
    """The first row, with the reason for leaving it out, if it gives the columns' units."""
    if len(rows) < 2:
        return {}
    (row, cells), *others = islice(rows.items(), _SAMPLED)
    filled = {i: cell for i, cell in enumerate(cells) if cell not in BLANKS}
    if all(len(cell) > 1 and not cell.strip("-") for cell in cells):  # A database underlines it.
        return {row: Message("units_row", "it underlines the header")}
    if cells[0]:  # Beside a label, a dash may be a missing value.
        filled = {i: cell for i, cell in filled.items() if cell != "-"}
    below = {i: [x[i] for _, x in others if i < len(x)] for i in filled}
    if not any(map(_are_figures, below.values())) or any(map(_FIGURE.fullmatch, filled.values())):
        return {}
    for i, cell in filled.items():
        # Any word will do above numbers, if the row has no label.
        is_unit = cell == "-" or _UNIT.fullmatch(cell) or (not cells[0] and _are_figures(below[i]))
        if cell in below[i] or not is_unit:
            return {}
    units = listing(dict.fromkeys(filled.values()))
    return {row: Message("units_row", f"it is a row of units ({units}), which are not converted")}


def footnotes(rows: Rows, width: int) -> dict[int, Message]:
    """The last rows, with the reason for leaving them out, if they are notes below the table.

    Args:
        width: How many columns have names.
    """
    if width < 2:
        return {}
    sample = [cells for cells in islice(rows.values(), _SAMPLED) if sum(map(bool, cells)) > 1]
    notes = {}
    for row in reversed(list(rows)):
        if not _is_note(rows[row], sample):
            break
        notes[row] = Message("footnote", "it is a footnote")
    return notes if len(notes) < len(rows) else {}


def _is_note(cells: Sequence[str], sample: Sequence[Sequence[str]]) -> bool:
    """Whether a row is a note. A label whose value is missing is not, and stays to be refused."""
    column, text = next((i, cell) for i, cell in enumerate(cells) if cell)
    rest = [cell for cell in cells[column + 1 :] if cell]
    if _NOTE_HEADING.match(text):
        return True
    if any(map(_FIGURE.fullmatch, rest)) or text in BLANKS or _FIGURE.fullmatch(text):
        return False
    if _NOTE_MARK.match(text):
        return True
    if rest or _is_unsplit(text, sample):
        return False
    if _NUMBERED_NOTE.fullmatch(text):
        return True
    above = [x[column] for x in sample if column < len(x)]
    longest_label = max((len(label.split()) for label in above), default=0)
    is_prose = len(text.split()) >= max(_FEWEST_WORDS, longest_label + 2)
    return is_prose or (_are_figures(above) and _WORD.match(text) is not None)


def _is_unsplit(text: str, sample: Sequence[Sequence[str]]) -> bool:
    """Whether a cell holds a whole row, pasted from a file with another separator."""
    parts = re.split(r"[;\t|]", text)
    is_wide = len(parts) >= min(map(len, sample), default=2)
    return is_wide and any(map(_FIGURE.fullmatch, parts[1:]))


def totals_row(rows: Rows) -> dict[int, Message]:
    """The last row, with the reason, if it says that it is a total and sums some column."""
    if len(rows) < 3:
        return {}
    *others, last = rows.values()
    marks = [i for i, cell in enumerate(last) if fold(cell).rstrip(":") in _TOTALS]
    if not marks or any(x[marks[0]] == last[marks[0]] for x in others):  # Then it is a label.
        return {}
    is_sum = any(
        math.isclose(float(cell), sum(float(x[i]) for x in others if is_number(x[i])), rel_tol=1e-3)
        for i, cell in enumerate(last)
        if is_number(cell) and float(cell)
    )
    return {max(rows): Message("totals_row", "it is a row of totals")} if is_sum else {}


def _are_figures(cells: Sequence[str]) -> bool:
    """Whether most of a column's cells are numbers or dates."""
    return 2 * sum(_FIGURE.fullmatch(cell) is not None for cell in cells) > len(cells)
