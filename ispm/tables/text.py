"""Split a text file into rows of cells, whatever its encoding and separator."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import chardet

from ispm import input_limits
from ispm.errors import InputError
from ispm.tables.writing import unguarded

_SAMPLED = 1_000_000
_SAMPLED_LINES = 200
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_UNSEEN = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\xa0\u2007\u2009\u200b\u202f\ufeff]")
# A spreadsheet's errors start with # too, and their rows must not vanish.
_COMMENT = re.compile(r"#(?!N/A\b|[A-Z/0]+[!?]|#*[,;\t])")
_STATED = re.compile(r'"?sep=([,;\t|])"?[,;\t]*\s*')
_NUMBER_OR_DATE = re.compile(r'"?[+-]?\d[\d.,/: -]*"?')


@dataclass(frozen=True)
class Grid:
    """A file's rows that hold anything, by their numbers in a spreadsheet.

    Attributes:
        comments: The number of cells in each line that starts with #.
        is_plain: Whether its numbers can only be in the one spelling that needs no thought.
    """

    rows: dict[int, list[str]]
    comments: dict[int, int]
    separator: str
    is_plain: bool


def decode(content: bytes, name: str) -> str:
    """The text of a file in UTF-8, UTF-16 or Windows-1252, with its accents in one form."""
    encoding = chardet.detect(
        _without_padding(content),
        max_bytes=len(content) + 1,
        include_encodings=_ENCODINGS,
        compat_names=False,
        no_match_encoding=None,
    )["encoding"]
    if encoding is not None:
        with suppress(UnicodeDecodeError):
            return unicodedata.normalize("NFC", content.decode(encoding))
    raise InputError(
        f"{name} is not text in UTF-8, UTF-16 or Windows-1252.",
        "Save it as UTF-8.",
        code="unreadable",
        place=name,
    )


def _without_padding(content: bytes) -> bytes:
    """A file without the Ctrl-Z or NULs that old programs end it with, which look like binary."""
    body = content.rstrip(b"\0\x1a\r\n")
    is_within_character = b"\0" in body[-4:]
    return content if is_within_character or not body else body


def read_grid(content: bytes, name: str) -> Grid:
    """The rows of cells in a text file, without its comments and empty rows."""
    text = _UNSEEN.sub(" ", decode(content, name))
    input_limits.TABLE_ROWS.check(max(map(text.count, "\n\r")), name)
    input_limits.TABLE_CELLS.check(max(map(text.count, ",;\t|")), name)
    lines = io.StringIO(text, newline="")
    stated = _STATED.fullmatch(lines.readline())
    lines.seek(lines.tell() if stated else 0)
    separator = stated[1] if stated else _separator(text)
    rows: dict[int, list[str]] = {}
    comments: dict[int, int] = {}
    row = 0
    row_lines: list[str] = []

    def uncommented() -> Iterable[str]:
        last = -1
        for line in lines:
            # A line within a quoted cell is not the start of a row.
            if line[0] == "#" and row != last and _COMMENT.match(line):
                comments[row + 1] = line.rstrip().count(separator) + 1
                line = "\n"
            last = row
            row_lines.append(line)
            yield line

    records = csv.reader(uncommented(), delimiter=separator, skipinitialspace=True, strict=True)
    try:
        for row, record in enumerate(records, start=1):
            if len(row_lines) > 1:
                _refuse_swallowed_rows(row_lines, len(record), separator, f"{name}, row {row}")
            row_lines.clear()
            if any(cells := list(map(str.strip, record))):
                rows[row] = cells
    except csv.Error as fault:
        raise InputError(
            f"it cannot be read as CSV ({fault}).",
            'Check its quotes, and write out any cell that holds only a ditto mark (").',
            code="unreadable",
            place=f"{name}, row {row + 1}",
        ) from None
    if '"#' in text:  # A spreadsheet quotes a comment that holds the separator.
        rows = {n: x for n, x in rows.items() if any(x[1:]) or not x[0].startswith("# ")}
    if "'" in text:
        rows = {n: list(map(unguarded, cells)) for n, cells in rows.items()}
    is_plain = separator == "," and '"' not in text and text.isascii()
    return Grid(rows, comments, separator, is_plain)


def _refuse_swallowed_rows(lines: Sequence[str], width: int, separator: str, place: str) -> None:
    """Refuse a quoted cell of several lines that holds rows of the table, and not a long remark.

    A ditto mark or an unclosed quote opens a cell that runs on to the next quote.
    """
    first, *others = ([cell.strip() for cell in line.split(separator)] for line in lines)
    numeric = [i for i, cell in enumerate(first) if _NUMBER_OR_DATE.fullmatch(cell)]

    spaced = f"{separator} "
    is_tight = spaced not in lines[0].partition('"')[0]

    def is_row(line: str, cells: Sequence[str]) -> bool:
        has_dittos = '"' in first and '"' in cells
        has_numbers = any(_NUMBER_OR_DATE.fullmatch(cells[i]) for i in numeric if i < len(cells))
        # A list in a remark has spaces after its commas, where the table's own rows have none.
        is_prose = is_tight and 0 < line.count(spaced) == line.count(separator)
        return len(cells) >= width and (has_dittos or (has_numbers and not is_prose))

    if any(map(is_row, lines[1:], others)):
        lost = "row" if len(others) == 1 else f"{len(others):,} rows"
        raise InputError(
            f'a ditto mark or a stray quote (") opens a cell that swallows the next {lost}.',
            "Write out what each ditto mark stands for, and close or delete other quotes.",
            code="ambiguous",
            place=place,
        )


def _separator(text: str) -> str:
    """The separator that splits the most lines alike.

    A comma loses ties, as it may be a decimal mark.
    """
    lines = (
        x for x in io.StringIO(text[:_SAMPLED], newline="") if x.strip() and not _COMMENT.match(x)
    )
    sample = "".join(islice(lines, _SAMPLED_LINES))
    unquoted = re.sub(r'"[^"]*"', "", sample).splitlines()

    def alike(separator: str) -> int:
        counts = Counter(line.count(separator) for line in unquoted if separator in line)
        # A tab beside a comma is only spacing.
        is_spacing = separator == "\t" and all(",\t" in x for x in unquoted if "\t" in x)
        return 0 if is_spacing else max(counts.values(), default=0)

    best = max("\t;,|", key=alike)
    return best if alike(best) > 1 or alike(best) == len(unquoted) else ","
