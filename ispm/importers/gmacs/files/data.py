"""The data file: catches, indices, compositions and growth data, coded or labelled."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ispm.errors import Message, counted, listing
from ispm.importers.gmacs.files.dimensions import Dimensions, read_dimensions
from ispm.importers.gmacs.files.tokens import Tokens

__all__ = ["Composition", "Data", "Dimensions", "read_data"]

Row = dict[str, Any]

_YEARS_DROPPED = 100  # A year later than this after the last is a slip.
_CODES = {
    "sex": {0: "both", 1: "male", 2: "female"},
    "maturity": {0: "all", 1: "mature", 2: "immature"},
    "shell": {0: "all", 1: "new", 2: "old"},
    "part": {0: "total", 1: "retained", 2: "discarded"},
    "unit": {1: "biomass", 2: "numbers"},
    "kind": {1: "selected", 2: "retained"},
}
_LABELS = {
    "sex": {"undetermined": 0, "male": 1, "males": 1, "female": 2, "females": 2},
    "maturity": {"undetermined": 0, "mature": 1, "immature": 2},
    "shell": {"undetermined": 0, "new_shell": 1, "old_shell": 2},
    "part": {"total": 0, "retained": 1, "discard": 2, "discarded": 2},
    "unit": {"biomass": 1, "abundance": 2},
    "kind": {"sel": 1, "sel+ret": 2},
}
_CATCH = "year season fleet sex value cv part unit multiplier effort handling_mortality"
_INDEX = "extra_cv year season fleet sex maturity value cv unit timing"
_COMPOSITION = "year season fleet sex part shell maturity sample_size"
_INCREMENT = "length sex increment cv"
_TAG = "release_class sex recapture_class years_at_liberty matrix fleet year count"


@dataclass(frozen=True)
class Composition:
    """A table of length samples.

    Attributes:
        rows: year, season, fleet, sex, part, shell, maturity, sample_size and line.
        values: The values as written, by row and class.
    """

    rows: pd.DataFrame
    values: np.ndarray


@dataclass(frozen=True)
class Data:
    """The data file. Tables, series, seasons and classes count from 1, and fleets go by name.

    A sex is "male", "female" or (in catches of two sexes) "both"; a maturity "mature", "immature"
    or "all"; a shell "new", "old" or "all"; a part "total", "retained" or "discarded"; and a unit
    "biomass" or "numbers". Every table has the `line` on which each row ends.

    Attributes:
        catches: table, year, season, fleet, sex, value, cv, part, unit, multiplier, effort and
            handling_mortality.
        indices: series, extra_cv (the series whose extra cv it has), year, season, fleet, sex,
            maturity, value, cv, unit and timing.
        index_kinds: For each series, "selected" or "retained" (which is selected too).
        growth_kind: "none", "tags", or the increments' distribution: "lognormal" or "gamma".
        increments: length, sex, increment and cv.
        tags: release_class, sex, recapture_class, years_at_liberty, fleet, year and count.
    """

    file: str
    dimensions: Dimensions
    catch_tables: int
    catches: pd.DataFrame
    index_kinds: tuple[str, ...]
    indices: pd.DataFrame
    compositions: tuple[Composition, ...]
    growth_kind: str
    increments: pd.DataFrame
    tags: pd.DataFrame
    warnings: tuple[Message, ...]


def read_data(tokens: Tokens, layout: str) -> Data:
    dimensions = read_dimensions(tokens)
    reader = _Tables(tokens, dimensions)
    catch_tables, catches = reader.catches()
    index_kinds, indices = reader.indices(layout)
    compositions = reader.compositions()
    growth_kind, increments, tags = reader.growth()
    tokens.integer("the form of the covariates")
    tokens.off("the number of covariates", "environmental covariates")
    tokens.end()
    return Data(
        tokens.source.name,
        dimensions,
        catch_tables,
        catches,
        index_kinds,
        indices,
        compositions,
        growth_kind,
        increments,
        tags,
        reader.warnings(),
    )


def _frame(rows: list[Row], columns: str) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=[*columns.split(), "line"])


class _Tables:
    """Reads the tables in turn, checking each cell by its column's name."""

    def __init__(self, tokens: Tokens, dimensions: Dimensions) -> None:
        self.tokens = tokens
        self.dimensions = dimensions
        self.series = 0
        self.late_lines: list[int] = []

    def catches(self) -> tuple[int, pd.DataFrame]:
        is_labelled, tables = self._opening("catch")
        sizes = [] if is_labelled else self._counts("rows of catch table", tables)
        rows = []
        for table in range(1, tables + 1):
            what = f"catch table {table}"
            head = self._head("unit part fleet sex maturity shell", what) if is_labelled else {}
            size = self._rows_of(what) if is_labelled else sizes[table - 1]
            rows += [self._row(_CATCH, what, head) | {"table": table} for _ in range(size)]
        return tables, _frame(rows, f"table {_CATCH}")

    def indices(self, layout: str) -> tuple[tuple[str, ...], pd.DataFrame]:
        is_labelled, self.series = self._opening("index")
        kinds, rows = [], []
        if is_labelled:
            for series in range(1, self.series + 1):
                what = f"index table {series}"
                head = self._head("unit kind fleet sex maturity shell", what)
                kinds.append(head["kind"])
                del head["unit"]  # Each row has its own.
                for _ in range(self._rows_of(what)):
                    row = self._row(_INDEX, what, head)
                    rows.append(row | {"series": row["extra_cv"] if layout == "A" else series})
        else:
            kinds = [self._cell("kind", f"index {s + 1}") for s in range(self.series)]
            for _ in range(self._rows_of("the index table")):
                row = self._row(_INDEX if layout == "A" else f"{_INDEX} series", "indices", {})
                rows.append({"series": row["extra_cv"]} | row)
            if layout != "A":
                self.tokens.end(999)
        return tuple(kinds), _frame([r for r in rows if self._is_kept(r)], f"series {_INDEX}")

    def compositions(self) -> tuple[Composition, ...]:
        tokens, classes = self.tokens, self.dimensions.classes
        is_labelled, tables = self._opening("composition")

        def read_width(table: int) -> int:
            return tokens.integer(f"the number of columns of composition table {table}", 1, classes)

        sizes = [] if is_labelled else self._counts("rows of composition table", tables)
        widths = [] if is_labelled else [read_width(t + 1) for t in range(tables)]
        found = []
        for table in range(1, tables + 1):
            what = f"composition table {table}"
            head = self._head("part fleet sex maturity shell", what) if is_labelled else {}
            size = self._rows_of(what) if is_labelled else sizes[table - 1]
            width = read_width(table) if is_labelled else widths[table - 1]
            rows, values = [], []
            for _ in range(size):
                row = self._row(_COMPOSITION, what, head)
                observed = tokens.numbers(f"one of the {width} values in a row of {what}", width, 0)
                if self._is_kept(row):
                    rows.append(row)
                    values.append(observed)
            found.append(Composition(_frame(rows, _COMPOSITION), np.reshape(values, (-1, width))))
        return tuple(found)

    def growth(self) -> tuple[str, pd.DataFrame, pd.DataFrame]:
        code = self.tokens.one_of("the kind of growth data", range(5))
        size = self._rows_of("growth data")
        increments, tags = [], []
        if code in (1, 4):
            increments = [self._row(_INCREMENT, "growth data", {}) for _ in range(size)]
        elif code:
            columns = _TAG if code == 3 else _TAG.replace("_class", "_length")
            tags = [self._row(columns, "tag data", {}) for _ in range(size)]
            for row in tags if code == 2 else ():
                row |= {f"{end}_class": row[f"{end}_length"] for end in ("release", "recapture")}
        kind = ("none", "lognormal", "tags", "tags", "gamma")[code if size else 0]
        return kind, _frame(increments, _INCREMENT), _frame(tags, _TAG.replace(" matrix", ""))

    def warnings(self) -> tuple[Message, ...]:
        if not self.late_lines:
            return ()
        problem = (
            f"{counted(len(self.late_lines), 'row')} after season 1 of "
            f"{self.dimensions.last_year + 1} will be left out, as GMACS does "
            f"(line {listing(self.late_lines)})."
        )
        fix = "Extend the model's years to use them."
        return (Message("unused_rows", problem, fix, place=self.tokens.source.name),)

    def _opening(self, kind: str) -> tuple[bool, int]:
        is_labelled = self.tokens.flag(f"the form of the {kind} tables")
        return is_labelled, self.tokens.count(f"the number of {kind} tables")

    def _counts(self, what: str, count: int) -> list[int]:
        return [self.tokens.count(f"the number of {what} {n + 1}") for n in range(count)]

    def _rows_of(self, what: str) -> int:
        return self.tokens.count(f"the number of rows of {what}")

    def _is_kept(self, row: Row) -> bool:
        is_late = (row["year"], row["season"]) > (self.dimensions.last_year + 1, 1)
        if is_late:
            self.late_lines.append(row["line"])
        return not is_late

    def _head(self, columns: str, table: str) -> Row:
        """The words that open a labelled table."""
        head = {}
        for column in columns.split():
            what = f"the {column} of {table}"
            if column == "fleet":
                head[column] = self.tokens.word(what)
                if head[column] not in self.dimensions.fleets:
                    raise self.tokens.unexpected(what, f"one of {listing(self.dimensions.fleets)}")
            else:
                word = _CODES[column][self.tokens.labelled(what, _LABELS[column])]
                head[column] = self._state(column, word, table)
        return head

    def _row(self, columns: str, table: str, head: Row) -> Row:
        row = {c: head[c] if c in head else self._cell(c, table) for c in columns.split()}
        return row | {"line": self.tokens.line}

    def _state(self, column: str, word: str, table: str) -> str:
        """Check a sex, maturity or shell against those that the model has."""
        if column == "sex" and word == "both":
            if not table.startswith("catch"):
                raise self.tokens.unsupported(f"undetermined sex in {table}", "Give the sex.")
            return word if len(self.dimensions.sexes) == 2 else "male"
        if column == "sex" and word not in self.dimensions.sexes:
            raise self.tokens.error(f"{table} has females, but the model has one sex.")
        return word

    def _cell(self, column: str, table: str) -> Any:
        tokens, model = self.tokens, self.dimensions
        what = f"the {column.replace('_', ' ')} in a row of {table}"
        if column in _CODES:
            return self._state(column, tokens.coded(what, _CODES[column]), table)
        is_catch = table.startswith("catch")
        match column:
            case "year":
                beyond = 0 if is_catch else 1 if table == "tag data" else _YEARS_DROPPED
                return tokens.integer(what, model.first_year, model.last_year + beyond)
            case "season":
                return tokens.integer(what, 1, model.seasons)
            case "fleet":
                return model.fleets[tokens.integer(what, 1, len(model.fleets)) - 1]
            case "series":
                return tokens.integer(what, 1, self.series)
            case "extra_cv":
                return tokens.integer(f"the id in a row of {table}", 1, self.series)
            case "value" if not is_catch:
                return tokens.positive(what)
            case "cv" if is_catch:
                return tokens.positive(what)
            case "handling_mortality":
                return tokens.number(what, 0, 1)
            case "increment":
                return tokens.number(what)
            case "release_class" | "recapture_class":
                return tokens.integer(what, 1, model.classes)
            case "release_length" | "recapture_length":
                return self._class_of_length(what)
            case "years_at_liberty":
                return tokens.integer(what, 1, 100)
            case "matrix":
                return tokens.one_of(what, (1,), range(2, 100))
        return tokens.number(what, 0)

    def _class_of_length(self, what: str) -> int:
        edges = self.dimensions.edges
        return int(np.searchsorted(edges[:-1], self.tokens.number(what, edges[0]), side="right"))
