"""The largest inputs that ispm takes. `docs/limits.md` states each."""

from typing import NamedTuple

from ispm.errors import InputError


class Ceiling(NamedTuple):
    """A limit on the size of an input, with what it counts and what to do about passing it."""

    most: int
    of: str
    advice: str

    def violation(self) -> tuple[str, str]:
        """The problem and the fix, for an input that is over the limit."""
        return f"it is over the limit of {self.most:,} {self.of}.", f"{self.advice}."

    def check(self, count: float, place: str) -> None:
        if count > self.most:
            raise InputError(*self.violation(), code="too_large", place=place)


_SUM = "Leave out what is not needed, or add rows up"
_SPLIT = "Split it into named quantities"
_FEWER = "Use fewer labels, wider bins or fewer axes"

TABLE_BYTES = Ceiling(200_000_000, "bytes in a table's file", _SUM)
TABLE_ROWS = Ceiling(2_000_000, "rows in a table", _SUM)
TABLE_CELLS = Ceiling(20_000_000, "cells in a table", _SUM)
TOML_BYTES = Ceiling(1_000_000, "bytes in a TOML file", "Move its numbers to tables")
TOML_DEPTH = Ceiling(20, "levels of keys and lists", "Check its dots and brackets")
EXTENDS = Ceiling(20, "specs that extend one another", "Merge some of them")
LABELS = Ceiling(5_000, "labels on an axis", "Group them")
STATES = Ceiling(64, "combinations of states on further axes of the stock", _FEWER)
STOCK_CELLS = Ceiling(50_000_000, "cells in the stock, over all years and steps", _FEWER)
TABLE_ARRAY = Ceiling(50_000_000, "cells in a table, over all its axes", _FEWER)
PARAMETER_ARRAY = Ceiling(2_000_000, "cells in a parameter, over all its axes", _FEWER)
FORMULA_CELLS = Ceiling(200_000_000, "cells in a formula, over all its axes", _FEWER)
PARAMETERS = Ceiling(20_000, "parameters", "Share them by groupings, or make some into tables")
FORMULA_LENGTH = Ceiling(4_000, "characters in a formula", _SPLIT)
FORMULA_DEPTH = Ceiling(100, "levels of nesting in a formula", _SPLIT)
NAME_DEPTH = Ceiling(40, "names, each defined by the next", "Work some out in a table")
OPERATION_DEPTH = Ceiling(150, "operations, each on the last", "Work some out in a table")
RUN_BYTES = Ceiling(4_000_000_000, "bytes in a saved run, unpacked", "Run the fit again")
