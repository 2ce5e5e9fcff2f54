"""A raw table's columns, and a ledger of what is left out of it."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ispm.analyses.framework.records import Records
from ispm.analyses.framework.row_filters import filter_sheets
from ispm.analyses.framework.screening import Screen
from ispm.errors import ErrorCode, InputError, listing
from ispm.fields.labels import label_key
from ispm.numerics.arrays import Values
from ispm.preparation.settings import PrepareSettings, Source
from ispm.spec.row_accounting import RowCount
from ispm.tables.files import InputFile
from ispm.tables.final_zeros import with_same_final_zeros, with_shared_padding
from ispm.tables.reading import read_sheet
from ispm.tables.sheet import Sheet

Column: TypeAlias = "pd.Series[Any]"


class Raw:
    """A table. Frames made from it are indexed by `row`, the number that a spreadsheet shows."""

    def __init__(self, role: str, whole: Sheet, sheet: Sheet, source: Source) -> None:
        """`whole` is the file as it was read, and `sheet` the rows that the settings pick."""
        self.role = role
        self._whole = whole
        self.records = Records(sheet, screen=Screen(sheet, source.confirmed, f"{role}."))
        self.records.need(1, "a table")
        self.name = sheet.name
        self.index = pd.Index(np.fromiter(sheet.rows, np.int64), name="row")
        self._parts: list[pd.DataFrame] = []

    def __contains__(self, column: str) -> bool:
        return column in self.records

    @cached_property
    def texts(self) -> pd.DataFrame:
        sheet = self.records.sheet
        cells = {column: sheet.texts(column) for column in sheet.columns}
        return pd.DataFrame(cells, self.index, dtype=object)

    def read(self, column: str, how: Callable[[Records, str], Values] = Records.labels) -> Column:
        """A column, with missing values where it is blank."""
        self.records.sheet.require(column, f"which is needed ({self.role}.rename renames one)")
        blank = self.records.blank(column)
        filled = self.records.where(~blank) if blank.any() else self.records
        values = how(filled, column)
        kind = object if values.dtype == object else None  # Labels keep their own types.
        return pd.Series(values, self.index[~blank], kind).reindex(self.index)

    def keys(self, columns: Sequence[str]) -> Column:
        """Each row's labels in some columns, as one text that matches those of other tables."""
        joined = pd.Series("", self.index, object)
        for k, column in enumerate(columns):
            codes, labels = pd.factorize(self.read(column))
            separator = ", " if k else ""
            words = [f"{separator}{column} {label_key(x, column)}" for x in labels]
            joined = joined + pd.Series(
                np.array([*words, np.nan], object)[codes], self.index, object
            )
        return joined

    def refuse(
        self,
        rows: Values,
        column: str | None,
        problem: str,
        fix: str = "",
        *,
        code: ErrorCode = "invalid_value",
    ) -> None:
        self.records.refuse(self.index.isin(rows), column, problem, fix, code=code)

    def without(self, frame: pd.DataFrame, dropped: Values, reason: str) -> pd.DataFrame:
        """Leave rows out. The reason completes 'N rows are left out because ...'."""
        self.records.left_out.update(dict.fromkeys(frame.index[dropped].tolist(), reason))
        kept: pd.DataFrame = frame[~np.asarray(dropped)]
        if kept.empty:
            why = listing(dict.fromkeys(self.records.left_out.values()), 4)
            raise InputError(
                f"{self.name} has too few rows: all are left out, because {why}.",
                code="insufficient_data",
                place=self.name,
            )
        return kept

    def complete(self, frame: pd.DataFrame, column: str, name: str = "") -> pd.DataFrame:
        return self.without(frame, frame[column].isna(), f"they have no {name or column}")

    def without_parts(self, parts: pd.DataFrame, reason: str) -> None:
        """Note amounts that are left out of rows of which the rest is used."""
        self._parts.append(parts.groupby("row").sum().assign(reason=in_part(reason)))

    @property
    def count(self) -> RowCount:
        return RowCount.of(self.records.sheet.without(self.records.left_out))

    def amounts(self, column: str) -> Column:
        """The numbers in every row of the file, before any is picked, checked or placed."""
        rows = list(self._whole.rows)
        column = self.records.count_column if column == "count" else column
        if column not in self:
            return pd.Series(1.0, rows)
        heading = self._whole.require(
            self.records.sheet.heading(column), "which is to be reconciled"
        )
        texts = pd.Series(self._whole.texts(heading), rows, object)
        return pd.to_numeric(texts, errors="coerce").replace([np.inf, -np.inf], np.nan)

    def left_out(self, amounts: pd.DataFrame) -> pd.DataFrame:
        """The `reason` for each row that is left out, with its amounts."""
        reasons = pd.Series({**self.records.sheet.unused, **self.records.left_out}, dtype=object)
        whole = amounts.reindex(reasons.index).assign(reason=reasons)
        return pd.concat([whole, *self._parts]).sort_index().rename_axis("row").reset_index()


def in_part(reason: str) -> str:
    """The reason for leaving out some of a row's amounts."""
    return f"in part, {reason}"


def read_raw_tables(files: Mapping[str, InputFile], settings: PrepareSettings) -> dict[str, Raw]:
    """Each file's table, by its role."""
    sources = {role: settings.source(role) for role in files}
    wholes = {role: read_sheet(file) for role, file in files.items()}
    picked = [
        filter_sheets([wholes[role]], source, {})[0].labelled(source.at)
        for role, source in sources.items()
    ]
    picked = with_same_final_zeros(with_shared_padding(picked))
    return {
        role: Raw(role, wholes[role], sheet, sources[role])
        for role, sheet in zip(files, picked, strict=True)
    }
