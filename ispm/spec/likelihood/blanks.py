"""Pass over the blanks of an index whose table also holds the catch."""

from collections.abc import Collection

from ispm.errors import Message
from ispm.spec.document import schema
from ispm.tables.numbers import is_number
from ispm.tables.sheet import Sheet

NO_FISHING = "no_fishing"
"""The code of the reason for leaving out a row with no catch, which can have no catch rate."""


def without_blanks(sheet: Sheet, settings: schema.Values, of_catch: Collection[str]) -> Sheet:
    """The sheet less its rows that have no value, if they must stay in the file for their catch.

    Args:
        of_catch: The names of the columns that hold a catch or an effort.
    """
    column = sheet.find(settings.data.value or "value")
    catches = [name for name in sheet.columns if name in of_catch and name != column]
    if column is None or not catches:
        return sheet

    def is_zero(row: int, name: str) -> bool:
        return is_number(sheet.rows[row][name]) and sheet.number(row, name) == 0

    reasons: dict[int, str] = {}
    for row in sheet.rows:
        is_blank = sheet.is_blank(row, column)
        # A lognormal value cannot be 0, so with no catch that is another way to write a blank.
        is_nil = is_blank or (settings.distribution == "lognormal" and is_zero(row, column))
        if is_nil and all(is_zero(row, name) for name in catches):
            reasons[row] = Message(NO_FISHING, f"it has no catch, and no {sheet.heading(column)}")
        elif is_blank:
            reasons[row] = f"its {sheet.heading(column)} is blank"
    return sheet.without(reasons)
