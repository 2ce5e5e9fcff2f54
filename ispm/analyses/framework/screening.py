"""Screen each column of numbers or dates that is read, for codes such as 999 and gross outliers."""

from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ispm.errors import InputError, Message, listing
from ispm.numerics.arrays import Floats
from ispm.option_names import by_interface, override
from ispm.tables.sheet import Sheet
from ispm.tables.suspect_values import LONGEST_GAP, suspect_dates, suspect_lengths, suspect_numbers

_LENGTHS = ("length", "release_length", "recapture_length", "premoult_length", "postmoult_length")
_AMOUNTS = ("catch", "catch_numbers", "effort", "weight", "mean_weight", "eggs", "index")


class Screen:
    """The suspect values of one table, each judged against the whole of its column.

    Args:
        confirmed: By column, the values that the user says are real.
        section: What the keys of the table's settings begin with, such as "measurements.".
    """

    def __init__(
        self, sheet: Sheet, confirmed: Mapping[str, Sequence[float]], section: str = ""
    ) -> None:
        self._sheet = sheet
        self._confirmed = {sheet.find(column): values for column, values in confirmed.items()}
        self._section = section
        # By column and then by kind of suspect, the value in each row.
        self._suspects: dict[str, dict[str, dict[int, float]]] = {}
        self._far_dates: dict[str, dict[int, str]] = {}

    def check_dates(
        self, column: str, rows: Collection[int], dates: NDArray[np.datetime64]
    ) -> None:
        """Keep for `warnings` those of these rows' dates that lie far from the others."""
        is_far = suspect_dates(dates)
        far_rows = np.fromiter(rows, np.int64)[is_far].tolist()
        for row, day in zip(far_rows, dates[is_far], strict=True):
            self._far_dates.setdefault(column, {})[row] = str(day)

    def check(self, column: str, rows: Collection[int]) -> None:
        """Refuse any certain code in these rows of a column, and keep its doubts for `warnings`."""
        if column not in self._suspects:
            self._suspects[column] = self._find(column)
        codes = {row: x for row, x in self._suspects[column]["codes"].items() if row in rows}
        if not codes:
            return
        first, *others = codes
        value = codes[first]
        is_possible = value > 0
        why = "it is far above the other lengths" if is_possible else "it must be above 0"
        fix = (
            f"Leave such rows out with {self._setting('exclude', column, codes.values())}, or "
            "correct them."
        )
        if is_possible:
            fix += f" If it is real, give {self._setting('confirmed', column, [value])}."
        if others:
            fix += f" The same holds for row {listing(others)}."
        raise InputError(
            f"{why}, so {_typed(value)} looks like a code for a missing length.",
            fix,
            code="missing",
            place=self._sheet.place(first, column),
        )

    def warnings(self, unused: Collection[int]) -> list[Message]:
        """A warning for each kind of doubt in each column that was read, bar in unused rows."""
        kinds = {
            "possible_codes": ("missing_value_code", "may be a code for a missing value"),
            "outliers": ("outlying_value", "is far from the column's other values"),
        }
        warnings = []
        for kind, (code, doubt) in kinds.items():
            for column, suspects in self._suspects.items():
                used = {row: x for row, x in suspects[kind].items() if row not in unused}
                if not used:
                    continue
                first, *others = used
                fix = (
                    "Look for a slipped decimal point or another unit."
                    if kind == "outliers"
                    else "If so, fill it in, or leave it blank."
                )
                if len(set(used.values())) <= 3:
                    confirmed = self._setting("confirmed", column, used.values())
                    fix += f" If it is real, {confirmed} stops this warning."
                if others:
                    fix += f" The same holds for row {listing(others)}."
                problem = f"{_typed(used[first])} {doubt}, but was used as it is."
                warnings.append(Message(code, problem, fix, place=self._sheet.place(first, column)))
        return [*warnings, *map(self._date_warning, self._far_dates)]

    def _date_warning(self, column: str) -> Message:
        """The warning of a column's far dates, even in unused rows, as they may be the cause."""
        first, *others = sorted(self._far_dates[column])
        problem = f"{self._far_dates[column][first]} is over {LONGEST_GAP} years from most dates."
        fix = "Correct it, if it is a slip or stands for a missing date."
        if others:
            fix += f" The same holds for row {listing(others)}."
        return Message("outlying_date", problem, fix, place=self._sheet.place(first, column))

    def _find(self, column: str) -> dict[str, dict[int, float]]:
        """The suspect values of a column, by kind and row."""
        values = self._numbers(column)
        if column in _LENGTHS:
            if count := self._sheet.find("count") or self._sheet.find("n"):
                values = np.where(self._numbers(count) == 0, np.nan, values)
            suspects = suspect_lengths(values)
        else:
            suspects = suspect_numbers(values, is_amount=column in _AMOUNTS)
        is_open = ~np.isin(values, self._confirmed.get(column, []))
        rows = np.fromiter(self._sheet.rows, np.int64)
        return {
            kind: dict(zip(rows[x & is_open].tolist(), values[x & is_open].tolist(), strict=True))
            for kind, x in suspects._asdict().items()
        }

    def _numbers(self, column: str) -> Floats:
        """A column, with NaN for anything but a finite number."""
        texts = pd.Series(self._sheet.texts(column), dtype=object)
        values = pd.to_numeric(texts, errors="coerce").to_numpy(float)
        return np.where(np.isfinite(values), values, np.nan)

    def _setting(self, key: str, column: str, values: Iterable[float]) -> str:
        """A setting that lists values of a column, as the user would type it."""
        distinct = [_typed(x) for x in dict.fromkeys(values)]
        name = f"{self._section}{key}.{column}"
        if len(distinct) == 1:
            return override(name, distinct[0])
        unspaced = f"[{','.join(map(str, distinct))}]"  # A shell would split it at a space.
        return by_interface(command=override(name, unspaced), python=override(name, distinct))


def _typed(value: float) -> float:
    """A number without a needless decimal point."""
    return int(value) if value.is_integer() and abs(value) < 1e15 else value
