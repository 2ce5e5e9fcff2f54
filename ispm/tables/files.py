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
    found = _WORKBOOK.fullmatch(os.fspath(path))
    return (found[1], found[2] or "") if found else (os.fspath(path), "")


def is_table(path: str | os.PathLike[str]) -> bool:
    return os.path.isfile(split_sheet(path)[0])


def read_file(path: str | os.PathLike[str]) -> InputFile:
    """Raises OSError if it cannot be opened, for the caller to say what named it."""
    name, (file, sheet) = os.fspath(path), split_sheet(path)
    content = read_bytes(file, input_limits.TABLE_BYTES)
    for start, kind in _OTHER_FORMATS.items():
        if content.startswith(start):
            raise InputError(f"{name} is {kind}, which ispm cannot read. Save it as .xlsx or CSV.")
    if sheet or content.startswith(b"PK\x03\x04") or _WORKBOOK.fullmatch(file):
        content = sheet_as_csv(content, sheet, name)
    return InputFile(name, content, os.path.abspath(name))


def read_bytes(path: str | os.PathLike[str], ceiling: input_limits.Ceiling) -> bytes:
    if "\0" in os.fspath(path):
        raise FileNotFoundError(2, "No such file or directory")
    ceiling.check(size := os.path.getsize(path), os.fspath(path))
    with open(path, "rb") as file:
        content = file.read(-1 if size else ceiling.most + 1)  # A pipe does not state its size.
    ceiling.check(len(content), os.fspath(path))
    return content


def frame_file(frame: pd.DataFrame, role: str) -> InputFile:
    name = f"the data frame of {role}"
    input_limits.TABLE_ROWS.check(len(frame), name)
    input_limits.TABLE_CELLS.check(frame.size, name)
    if frame.columns.nlevels > 1:
        raise InputError(f"{name} has several levels of column names. Give it one.")
    is_labelled = any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index)
    text = frame.to_csv(index=is_labelled, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    return InputFile(name, text.encode(errors="replace"))


def open_table(source: TableSource, role: str) -> InputFile:
    if isinstance(source, pd.DataFrame):
        return frame_file(source, role)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"The table of {role} is a {type(source).__name__}. Give a path or a pandas data frame."
        )
    try:
        return read_file(source)
    except OSError as fault:
        raise InputError(f"Cannot read {source}, the table of {role} ({fault.strerror}).") from None


def is_simulated(source: TableSource) -> bool:
    if isinstance(source, pd.DataFrame):
        return bool(source.attrs.get("simulated"))
    return (Path(source).parent / SIMULATED_MARK).is_file()


def as_saved(files: Mapping[str, InputFile]) -> dict[str, bytes]:
    """The contents to save at each path, with sheets put back in their workbooks."""
    saved, books = {}, dict[str, dict[str, bytes]]()
    for path, file in files.items():
        book, sheet = split_sheet(os.path.normpath(path))
        if _WORKBOOK.fullmatch(book):
            books.setdefault(book, {})[sheet] = file.content
        else:
            saved[book] = file.content
    for book, sheets in books.items():
        if "" in sheets and len(sheets) > 1:
            raise InputError(f"{book} is named both with and without a sheet. Name it everywhere.")
        saved[book] = workbook_of(sheets)
    return saved
