"""Which columns of its files a model reads, and which it does not."""

from collections.abc import Collection, Iterator, Sequence

from ispm.spec.document import schema
from ispm.spec.likelihood.data_sets import DataSet
from ispm.spec.resolve.inputs import Inputs
from ispm.tables.keys import KeyedSheet


def columns_read(
    inputs: Inputs, data: Sequence[DataSet], read_whole: Collection[str]
) -> Iterator[tuple[KeyedSheet, set[str]]]:
    """Each table and data set, with the columns whose numbers are read.

    Args:
        read_whole: The tables whose single number is read, but not by a formula.
    """
    for name, table in inputs.tables.items():
        read = {x.column for x in inputs.columns.values() if x.table == name and x.column}
        if name in read_whole:
            read.add(inputs.spec.tables[name].value or "value")
        yield table.keyed, read | set(table.spread.values())
    for one in data:
        values = {column for _, column in one.source_cells[0]}
        released = {"n_released"} if one.kind == "tag_recaptures" else set()
        yield one.keyed, values | released | one.columns_read


def unread_columns(
    inputs: Inputs, data: Sequence[DataSet], read_whole: Collection[str]
) -> dict[str, list[str]]:
    """By file, the headings of the columns that nothing reads, or picks rows by."""
    spec = inputs.spec
    sources: list[schema.SourceSettings] = [*spec.tables.values()]
    sources += [spec.observations[one.name].data for one in data]
    # An axis takes every column of its file, unless it only picks its labels from a longer table.
    of_axes = [(name, axis) for name, axis in spec.axes.items() if axis.file]
    headings: dict[str, dict[str, None]] = {}
    used: dict[str, set[str]] = {}
    for source, (keyed, read) in zip(sources, columns_read(inputs, data, read_whole), strict=True):
        sheet = keyed.sheet
        picking = filter(None, map(sheet.find, [*source.only, *source.exclude, *source.at]))
        read = read | {*keyed.keys, *picking}
        for name, axis in of_axes:
            if axis.file == source.file:
                is_whole = not (axis.distinct or axis.of or name == "length")
                read |= set(sheet.columns) if is_whole else {name}
        headings.setdefault(sheet.name, {}).update(dict.fromkeys(map(sheet.heading, sheet.columns)))
        used.setdefault(sheet.name, set()).update(map(sheet.heading, read))
    unread = {file: [x for x in names if x not in used[file]] for file, names in headings.items()}
    return {file: names for file, names in unread.items() if names}
