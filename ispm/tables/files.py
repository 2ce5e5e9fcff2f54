"""Fetch a table's text, from a file, a workbook's sheet or a data frame."""

import csv
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from ispm import input_limits
from ispm.errors import InputError
from ispm.tables.workbook import sheet_as_csv, workbook_of

SIMULATED_MARK = "SIMULATED.txt"
"""A file of this name marks the tables in its folder as simulated."""

TableSource: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_WORKBOOK = re.compile(r"(.*?\.xls[xm])(?:#(.*))?", re.IGNORECASE)
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old Excel workbook, or one with a password",
    b"\x1f\x8b": "compressed, or one of R's own formats",
    b"%PDF-": "a PDF",
    b"PAR1\x15": "Parquet",
    b"\x89HDF": "NetCDF or HDF5",
}


@dataclass(frozen=True)
class InputFile:
    """A table's text, and the name by which messages call it.

    Attributes:
        path: Where it was read from, in full, if from a file.
    """

    name: str
    content: bytes
    path: str | None = field(default=None, compare=False)


def split_sheet(path: str | os.PathLike[str]) -> tuple[str, str]:
    """The file and the sheet in 'book.xlsx#Sheet'. Any other path has no sheet."""
    match = _WORKBOOK.fullmatch(os.fspath(path))
    return (match[1], match[2] or "") if match else (os.fspath(path), "")


def is_table(path: str | os.PathLike[str]) -> bool:
    """Whether there is a file at a path, which may also name a sheet."""
    return os.path.isfile(split_sheet(path)[0])


def read_file(path: str | os.PathLike[str]) -> InputFile:
    """The table at a path, with a workbook's sheet turned into CSV.

    Raises OSError if it cannot be opened, for the caller to say what named it.
    """
    name = os.fspath(path)
    file, sheet = split_sheet(path)
    content = read_bytes(file, input_limits.TABLE_BYTES)
    kinds = [kind for start, kind in _OTHER_FORMATS.items() if content.startswith(start)]
    if kinds:
        raise InputError(
            f"{name} is {kinds[0]}, which ispm cannot read.",
            "Save it as .xlsx or CSV.",
            code="unreadable",
            place=name,
        )
    if sheet or content.startswith(b"PK\x03\x04") or _WORKBOOK.fullmatch(file):
        content = sheet_as_csv(content, sheet, name)
    return InputFile(name, content, os.path.abspath(name))


def read_bytes(path: str | os.PathLike[str], limit: input_limits.Ceiling) -> bytes:
    """A file's contents, which are refused if they are over the limit on size."""
    if "\0" in os.fspath(path):
        raise FileNotFoundError(2, "No such file or directory")
    limit.check(size := os.path.getsize(path), os.fspath(path))
    with open(path, "rb") as file:
        content = file.read(-1 if size else limit.most + 1)  # A pipe does not state its size.
    limit.check(len(content), os.fspath(path))
    return content


def frame_file(frame: pd.DataFrame, role: str) -> InputFile:
    """A data frame as CSV, which is the form in which a run saves and hashes it."""
    name = f"the data frame of {role}"
    input_limits.TABLE_ROWS.check(len(frame), name)
    input_limits.TABLE_CELLS.check(frame.size, name)
    if frame.columns.nlevels > 1:
        raise InputError(
            f"{name} has several levels of column names.",
            "Give it one.",
            code="unsupported",
            place=name,
        )
    is_labelled = any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index)
    text = frame.to_csv(index=is_labelled, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    return InputFile(name, text.encode(errors="replace"))


def open_table(source: TableSource, role: str) -> InputFile:
    """The table in a file or a data frame. `role` says in messages what it is for."""
    if isinstance(source, pd.DataFrame):
        return frame_file(source, role)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"The table of {role} is a {type(source).__name__}.",
            "Give a path or a pandas data frame.",
        )
    try:
        return read_file(source)
    except OSError as fault:
        raise InputError(
            f"Cannot read {source}, the table of {role} ({fault.strerror}).", code="unreadable"
        ) from None


def is_simulated(source: TableSource) -> bool:
    """Whether a table is marked as simulated, by its folder or by a data frame's attributes."""
    if isinstance(source, pd.DataFrame):
        return bool(source.attrs.get("simulated"))
    return (Path(source).parent / SIMULATED_MARK).is_file()


def as_saved(files: Mapping[str, InputFile]) -> dict[str, bytes]:
    """The contents to save at each path, with sheets put back in their workbooks."""
    saved: dict[str, bytes] = {}
    books: dict[str, dict[str, bytes]] = {}
    for path, file in files.items():
        book, sheet = split_sheet(os.path.normpath(path))
        if _WORKBOOK.fullmatch(book):
            books.setdefault(book, {})[sheet] = file.content
        else:
            saved[book] = file.content
    for book, sheets in books.items():
        if "" in sheets and len(sheets) > 1:
            raise InputError(
                f"{book} is named both with and without a sheet.",
                "Name it everywhere.",
                code="conflict",
                place=book,
            )
        saved[book] = workbook_of(sheets)
    return saved
