"""Read a GMACS input: a stream of tokens in which line breaks mean nothing."""

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

from ispm.errors import ErrorCode, InputError, listing
from ispm.tables.text import decode

T = TypeVar("T")

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_LINE_BREAK = re.compile(r"\r\n|\r|\n")
_LARGEST_FILE = 200_000_000
_LARGEST_NUMBER = 1e100
_LOOK_ABOVE = "Correct it, or look above it for a value that is missing or extra."


def read_lines(path: Path) -> list[str]:
    """The lines of a text file, in any of the usual encodings."""
    try:
        if path.stat().st_size > _LARGEST_FILE:
            fix = "Check that it is the right file."
            raise InputError("it is over 200 MB.", fix, code="too_large", place=path.name)
        content = path.read_bytes()
    except OSError as fault:
        problem = f"it cannot be read ({fault.strerror})."
        fix = "Close it in other programs, and check its permissions."
        raise InputError(problem, fix, code="unreadable", place=path) from None
    text = decode(content, path.name) if content.strip() else ""
    return _LINE_BREAK.split(text.rstrip("\0\x1a"))


def as_number(word: str) -> float | None:
    """A word's value, if it is a finite number."""
    value = float(word) if _NUMBER.fullmatch(word) else math.inf
    return value if abs(value) < _LARGEST_NUMBER else None


@dataclass(frozen=True)
class Source:
    """A file's tokens, without its comments, and the line of each."""

    name: str
    words: tuple[str, ...]
    lines: tuple[int, ...]

    @classmethod
    def read(cls, path: Path) -> "Source":
        found = [
            (word, number)
            for number, line in enumerate(read_lines(path), start=1)
            for word in line.partition("#")[0].split()
        ]
        return cls(path.name, tuple(w for w, _ in found), tuple(n for _, n in found))


class Tokens:
    """A reader of a source. Each method is told `what` it reads, to say what was expected."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.position = 0

    @property
    def left(self) -> int:
        """The number of tokens still to read."""
        return len(self.source.words) - self.position

    @property
    def line(self) -> int:
        """The line of the last token read."""
        return self.source.lines[max(self.position - 1, 0)] if self.source.lines else 1

    @property
    def place(self) -> str:
        """The file and line of the last token read."""
        return f"{self.source.name}, line {self.line}"

    def error(
        self, problem: str, fix: str = _LOOK_ABOVE, code: ErrorCode = "invalid_value"
    ) -> InputError:
        """A fault at the last token read."""
        return InputError(problem, fix, code=code, place=self.place)

    def unsupported(self, option: str, fix: str = "") -> InputError:
        """The refusal of an option that was chosen at the last token read."""
        return unsupported(option, self.place, fix)

    def unexpected(self, what: str, kind: str) -> InputError:
        """The last token read is not what belongs there."""
        word = self.source.words[self.position - 1]
        return self.error(f"expected {what} ({kind}), but found '{word[:40]}'.")

    def word(self, what: str) -> str:
        if not self.left:
            fix = "Check that it is complete, and that no count above is too large."
            raise self.error(f"expected {what}, but the file ends.", fix, "missing")
        self.position += 1
        return self.source.words[self.position - 1]

    def number(self, what: str, low: float = -math.inf, high: float = math.inf) -> float:
        value = as_number(self.word(what))
        if value is None or not low <= value <= high:
            raise self.unexpected(what, f"a number{_span(low, high)}")
        return value

    def positive(self, what: str) -> float:
        value = as_number(self.word(what))
        if value is None or value <= 0:
            raise self.unexpected(what, "a number above 0")
        return value

    def integer(self, what: str, low: float = -math.inf, high: float = math.inf) -> int:
        value = as_number(self.word(what))
        if value is None or not value.is_integer() or not low <= value <= high:
            kind = f"{low:g}" if low == high else f"a whole number{_span(low, high)}"
            raise self.unexpected(what, kind)
        return int(value)

    def count(self, what: str, low: int = 0) -> int:
        """A number of things that follow, which cannot exceed the tokens that are left."""
        value = self.integer(what, low)
        if value > self.left:
            raise self.error(f"{what} is {value:,}, but only {self.left:,} values follow it.")
        return value

    def flag(self, what: str) -> bool:
        return bool(self.one_of(what, (0, 1)))

    def one_of(self, what: str, codes: Collection[int], unused: Collection[int] = ()) -> int:
        """One of some codes. The `unused` are GMACS's too, but cannot be imported."""
        value = as_number(self.word(what))
        if value is not None and value in unused:
            raise self.unsupported(f"code {value:g} for {what}", f"Use one of: {listing(codes)}.")
        if value is None or value not in codes:
            raise self.unexpected(what, f"one of {listing(codes, 20)}")
        return int(value)

    def coded(self, what: str, meanings: Mapping[int, T], unused: Collection[int] = ()) -> T:
        return meanings[self.one_of(what, meanings, unused)]

    def labelled(self, what: str, meanings: Mapping[str, T]) -> T:
        word = self.word(what).lower()
        if word not in meanings:
            raise self.unexpected(what, f"one of {listing(meanings)}")
        return meanings[word]

    def off(self, what: str, option: str) -> None:
        """A setting that can be imported only if it is 0."""
        if self.integer(what):
            raise self.unsupported(option, f"Set {what} to 0 to import the model without it.")

    def numbers(
        self, what: str, count: int, low: float = -math.inf, high: float = math.inf
    ) -> np.ndarray:
        return np.array([self.number(what, low, high) for _ in range(count)])

    def matrix(
        self, what: str, rows: int, columns: int, low: float = -math.inf, high: float = math.inf
    ) -> np.ndarray:
        return self.numbers(what, rows * columns, low, high).reshape(rows, columns)

    def end(self, marker: int = 9999) -> None:
        self.integer("the end marker", marker, marker)


def unsupported(option: str, place: str, fix: str = "") -> InputError:
    """The refusal of one of GMACS's options, by name."""
    fix = fix or "Import the model without it, and then add it to the spec."
    return InputError(f"{option} cannot be imported.", fix, code="unsupported", place=place)


def _span(low: float, high: float) -> str:
    if math.isfinite(low):
        return f" from {low:g} to {high:g}" if math.isfinite(high) else f", {low:g} or more"
    return f", at most {high:g}" if math.isfinite(high) else ""
