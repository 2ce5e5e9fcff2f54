"""Fetch a table's bytes, from a file or a data frame."""

import os
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from ispm.errors import InputError
from ispm.tables.sheet import InputFile

SIMULATED_MARK = "SIMULATED.txt"
"""A file of this name marks the tables in its folder as simulated."""

TableSource: TypeAlias = str | os.PathLike[str] | pd.DataFrame


def open_table(source: TableSource, role: str) -> InputFile:
    if isinstance(source, pd.DataFrame):
        return InputFile(f"the data frame of {role}", source.to_csv(index=False).encode())
    try:
        return InputFile(str(source), Path(source).read_bytes())
    except (OSError, ValueError) as fault:
        reason = getattr(fault, "strerror", None) or fault
        raise InputError(f"Cannot read {source}, the table of {role} ({reason}).") from None


def is_simulated(source: TableSource) -> bool:
    if isinstance(source, pd.DataFrame):
        return bool(source.attrs.get("simulated"))
    return (Path(source).parent / SIMULATED_MARK).is_file()
