"""Warn of the columns that a method did not read, but that would change what its rows mean."""

import re
from collections.abc import Collection

from ispm.analyses.framework.records import Records
from ispm.errors import Message, listing
from ispm.fields.labels import fold
from ispm.option_names import override
from ispm.tables.numbers import BLANKS, as_numbers

SEX_HEADING = re.compile(r"(.*_)?(sex[eo]?|gender)(_.*)?|sexcode")
_UNIT = re.compile(r"(.*_)?(units?|uom)(_.*)?")
_COUNT = re.compile(
    r"(.*_)?(counts?|cnt|freq|frequency|frequencies)(_.*)?"
    r"|(n|no|nr|num|numbers?)_?(of_)?(animals|lobsters|crabs|fish|measured|caught|at_length)"
    r"|nos?|num|numbers?|animals|lobsters|crabs|qty|quantity|tally|total|raising_factor"
)


def unread_column_warnings(
    table: Records, unused: Collection[int], section: str = ""
) -> list[Message]:
    """Warnings of the unread columns that look like a unit or a count, bar in unused rows.

    Args:
        section: What the keys of the table's settings begin with, in `prepare`.
    """
    used = [cells for row, cells in table.sheet.rows.items() if row not in unused]
    warnings = []
    for column in table.unread_columns:
        if not (_UNIT.fullmatch(fold(column)) or _COUNT.fullmatch(fold(column))):
            continue
        texts = [cells[column] for cells in used if cells[column] not in BLANKS]
        heading = table.sheet.heading(column)
        place = table.sheet.place(None, column)
        if _UNIT.fullmatch(fold(column)) and len(units := dict.fromkeys(texts)) > 1:
            problem = f"it has {listing(units, 4)}, but was not read, so no unit was converted."
            apart = "" if section else f", or analyse them apart with {override('by', heading)}"
            fix = f"Put the rows in one unit{apart}."
            warnings.append(Message("unread_unit", problem, fix, place=place))
        elif table.lacks_counts and _COUNT.fullmatch(fold(column)) and _could_be_counts(texts):
            problem = "it looks like a count, but was not read, so each row was one animal."
            fix = f"If it is one, give {override(f'{section}rename.{heading}', 'count')}."
            warnings.append(Message("unread_count", problem, fix, place=place))
    return warnings


def _could_be_counts(texts: list[str]) -> bool:
    """Whether the texts are numbers of 0 or more that are neither all 1 nor a serial number."""
    numbers = as_numbers(texts)
    if numbers is None or (numbers < 0).any() or (numbers == 1).all():
        return False
    is_serial = len(set(texts)) == len(texts) > 5 and (numbers[1:] > numbers[:-1]).all()
    return not is_serial
