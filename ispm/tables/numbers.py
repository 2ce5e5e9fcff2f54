"""Read numbers with decimal commas and thousands separators, where a file shows which is which."""

import math
import re
from collections.abc import Collection, Sequence
from contextlib import suppress

import numpy as np

from ispm.errors import Message
from ispm.numerics.arrays import Floats

BLANKS = frozenset({"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL"})

_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_FOREIGN = re.compile(r"[^0-9.eE+-]")
_DECIMAL = re.compile(r"-?\d+([.,])(\d{1,2}|\d{4,})", re.ASCII)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_GROUPS = {".": ", '", ",": ". '"}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{groups}])\d{{3}}(\1\d{{3}})*(\{mark}\d+)?", re.ASCII)
    for mark, groups in _GROUPS.items()
}
_MINUS = "\u2212"


def is_number(text: str) -> bool:
    """Whether a text is a finite number, with a decimal point and no thousands separators."""
    return _NUMBER.fullmatch(text) is not None and math.isfinite(float(text))


def as_numbers(texts: Sequence[str]) -> Floats | None:
    """All of them as numbers, if each `is_number`. It is several times faster than asking."""
    if not _FOREIGN.search("".join(texts)):
        with suppress(ValueError):
            numbers = np.fromiter(map(float, texts), float, len(texts))
            return numbers if np.isfinite(numbers).all() else None
    return None


def is_doubtful(text: str) -> bool:
    """Whether it is like 1,234, whose mark may be for thousands or for decimals."""
    return _EITHER.fullmatch(text) is not None


def doubt(text: str) -> Message:
    """The message about a number such as 1,234, whose meaning the file does not settle."""
    whole = re.sub("[.,]", "", text)
    decimal = text.replace(",", ".")
    return Message(
        "ambiguous",
        f"'{text}' could be {whole} or {decimal}, and the other numbers do not show which.",
        "Save the table with decimal points, no thousands separators, and commas between cells.",
    )


def respellings(columns: Sequence[Collection[str]], separator: str) -> list[dict[str, str | None]]:
    """For each column's distinct cells, the plain spelling of those numbers that lack it.

    None marks one that would pass for a plain number, but is in doubt. Any other that cannot be
    settled is left as it is, to be refused if it is read.
    """
    readings = [_readings(cells) for cells in columns]
    shown = [{next(iter(x)) for x in column.values() if len(x) == 1} for column in readings]
    in_file = set().union(*shown)
    by_column: list[dict[str, str | None]] = []
    for column, in_column in zip(readings, shown, strict=True):
        marks = in_column or in_file
        if separator == ",":  # Between commas, a quoted "1,2" elsewhere may be only a list.
            marks = {"."} if "." in in_file else in_column
        # 1,234 among 1.5 and 0.9 is likelier a slip than a thousand times the rest.
        is_grouped = any(_is_grouped(text, x) for text, x in column.items())
        is_grouped |= not in_column and marks == {"," if separator == ";" else "."}
        changes: dict[str, str | None] = {}
        for text, ways in column.items():
            plain = _settled(text, ways, marks, separator, is_grouped)
            if plain != text and (plain or is_number(text)):
                changes[text] = plain
        by_column.append(changes)
    return by_column


def _settled(
    text: str, ways: dict[str, str], marks: set[str], separator: str, is_grouped: bool
) -> str | None:
    """A cell's plain spelling, given the decimal marks in use. None if it is in doubt."""
    if len(ways) == 1 or ways["."] == ways[","]:
        return next(iter(ways.values())) if "." in ways or marks == {","} else None
    written = "." if "." in text else ","
    if not marks:
        return ways[written] if (written == ",") == (separator == ";") else None
    if len(marks) > 1 or (written not in marks and not is_grouped):
        return None
    return ways[next(iter(marks))]


def _is_grouped(text: str, ways: dict[str, str]) -> bool:
    return len(ways) == 1 and _GROUPED[next(iter(ways))].fullmatch(text) is not None


def _readings(cells: Collection[str]) -> dict[str, dict[str, str]]:
    """What each cell would be under each decimal mark. Nothing, for a column of words."""
    readings = {}
    words = 0
    for text in cells:
        if text in BLANKS or text.isdigit():
            continue
        signed = text.replace(_MINUS, "-")
        if usual := _DECIMAL.fullmatch(signed):
            readings[text] = {usual[1]: signed.replace(",", ".")}
        elif ways := {mark: plain for mark in _GROUPS if (plain := _plain(signed, mark))}:
            readings[text] = ways
        else:
            words += 1
    return readings if 2 * words <= len(cells) else {}


def _plain(text: str, mark: str) -> str | None:
    """A number's plain spelling, if this is its decimal mark. None if it is then no number."""
    if grouped := _GROUPED[mark].fullmatch(text):
        text = text.replace(grouped[1], "")
    elif _GROUPS[mark][0] in text:
        return None
    text = text.replace(mark, ".")
    return text if _NUMBER.fullmatch(text) else None
