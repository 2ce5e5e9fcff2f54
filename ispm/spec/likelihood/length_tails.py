"""Bring a table of lengths within the model's bins, and say what that took."""

from collections.abc import Sequence
from dataclasses import replace

from ispm.errors import InputError, Message, listing
from ispm.fields.axes import Axes
from ispm.fields.labels import Label, label_key
from ispm.spec.document import schema
from ispm.spec.likelihood.data_sets import value_column
from ispm.spec.likelihood.samples import blanks_as_zeros, may_pool
from ispm.tables.faults import gathering
from ispm.tables.keys import YEAR_RANGE, KeyedSheet
from ispm.tables.numbers import BLANKS, is_number
from ispm.tables.sheet import Sheet

_ADDED = "above the last bin, and are added to it"


def fold_tails(sheet: Sheet, settings: schema.Lengths, axes: Axes) -> tuple[Sheet, list[Message]]:
    """Leave out animals below the first bin, and add those above to the last, a plus group.

    A table that has no last bin to add them to is left as it is, to be refused.
    """
    last = (settings.bins or axes["length"].labels)[-1]
    low, high = axes.edges[[0, -1]]
    if "length" in sheet.columns:
        return _long(sheet, settings, axes, last), []
    pools = may_pool(settings, axes)
    lengths = {column: float(column) for column in sheet.columns if is_number(column)}
    below = [column for column, x in lengths.items() if x < low]
    above = [column for column, x in lengths.items() if x >= high]
    target = next((column for column, x in lengths.items() if x == last), None)
    if target is None:  # With no last bin to take them, any above it are left to be refused.
        above = []
    if (target is None and not pools) or not (below or above):
        return sheet, []
    columns = [*below, *above, *filter(None, [target])]
    numbers = blanks_as_zeros(sheet, columns) if pools else sheet
    counts = {c: numbers.numbers(c) for c in columns}
    warnings = []
    if any((x < 0).any() for x in counts.values()):
        return sheet, []
    for outside, fate in ((below, "below the first bin, and are left out"), (above, _ADDED)):
        if filled := [column for column in outside if counts[column].any()]:
            problem = f"the lengths {listing(filled)} are {fate}."
            warnings.append(Message("lengths_outside_bins", problem, place=sheet.name))
    if target is not None:
        totals = sum((counts[column] for column in above), counts[target]).tolist()
        rows = {
            n: {**x, target: repr(y)} if y else x
            for (n, x), y in zip(sheet.rows.items(), totals, strict=True)
        }
        sheet = replace(sheet, rows=rows)
    return sheet.without_columns([*below, *above]), warnings


def added_up(sheet: Sheet, groups: Sequence[Sequence[str]], *, allow_blanks: bool) -> Sheet:
    """The sheet with each group of columns added up in the first of them.

    Args:
        groups: In order of length.
        allow_blanks: Whether a row may be blank at either end. A group that is all blank stays so.
    """
    columns = [column for group in groups for column in group]
    rows = {}
    with gathering() as faults:
        for row, cells in sheet.rows.items():
            filled = [k for k, column in enumerate(columns) if cells[column] not in BLANKS]
            needed = columns[filled[0] : filled[-1] + 1] if allow_blanks and filled else columns
            counts = {}
            for column in needed if filled or not allow_blanks else ():
                try:
                    counts[column] = _count(sheet, row, column)
                except InputError as fault:
                    faults.add(row, fault)
            rows[row] = {**cells} | {
                group[0]: repr(sum(counts.get(column, 0.0) for column in group))
                for group in groups
                if not counts.keys().isdisjoint(group)
            }
    return replace(sheet, rows=rows).without_columns([c for group in groups for c in group[1:]])


def _count(sheet: Sheet, row: int, column: str) -> float:
    if (count := sheet.number(row, column)) < 0:
        place = sheet.place(row, column)
        raise InputError(f"{count:g} is negative.", "Give a count or a share.", place=place)
    return count


def _long(sheet: Sheet, settings: schema.Lengths, axes: Axes, last: Label) -> Sheet:
    low, high = axes.edges[[0, -1]]
    lengths = {n: float(x["length"]) for n, x in sheet.rows.items() if is_number(x["length"])}
    outside = [row for row, x in lengths.items() if not low <= x < high]
    if not outside or len(outside) == len(lengths):
        return sheet
    keys = [c for c in sheet.columns if (c in axes or c in YEAR_RANGE) and c != "length"]
    column = value_column(KeyedSheet(sheet, (*keys, "length"), (), {}), settings.data)

    def sample(row: int) -> tuple[Label, ...]:
        return tuple(label_key(sheet.rows[row][key], key) for key in keys)

    targets = {sample(row): row for row, x in lengths.items() if x == last}
    rows = dict(sheet.rows)
    reasons = {}
    merged = replace(sheet, rows=rows)
    for row in outside:
        if lengths[row] < low:
            reasons[row] = "its length is below the first bin"
        elif target := targets.get(sample(row)):
            counts = sheet.number(row, column), merged.number(target, column)
            if min(counts) >= 0:
                rows[target] = {**rows[target], column: repr(sum(counts))}
                reasons[row] = "its length is above the last bin, to which its count is added"
    return merged.without(reasons)
