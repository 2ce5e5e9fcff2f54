"""Read samples that are sorted into length bins."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ispm.errors import InputError, Message, choices
from ispm.fields.axes import Axes, Label
from ispm.spec.document import schema
from ispm.spec.likelihood.data_sets import (
    OR_REPEATS,
    DataSet,
    SourceCell,
    refuse_cut_ranges,
    refuse_faults,
    refuse_no_rows,
    value_column,
)
from ispm.spec.resolve.scope import BuildContext
from ispm.tables.faults import Faults
from ispm.tables.keys import (
    KeyedSheet,
    renaming,
    unknown_label,
    wide_columns,
)
from ispm.tables.numbers import BLANKS
from ispm.tables.sheet import Sheet


def may_pool(settings: schema.Lengths, axes: Axes) -> bool:
    """Whether some bins may be pooled into others, and so need not be in the data."""
    keys = (settings.first_bin, settings.last_bin, settings.pool_tails)
    return bool(axes.last_bins) or any(x is not None for x in keys)


def joint_parts(
    context: BuildContext, joint: Sequence[str], given: KeyedSheet | Mapping[str, set[int]]
) -> list[tuple[Label, ...]]:
    """The combinations of labels that a sample covers.

    Of the stock's axes it covers every label, and of the others those that its table has.
    """
    labels = []
    for axis in joint:
        if isinstance(given, KeyedSheet):
            present = {k for cells in given.cells.values() for k in cells.get(axis, ())}
        else:
            present = given[axis]
        is_whole = axis in context.axes.stock
        every = context.axes[axis].labels
        labels.append([x for k, x in enumerate(every) if is_whole or k in present])
    return list(itertools.product(*labels))


def read_samples(
    name: str,
    settings: schema.Lengths,
    keyed: KeyedSheet,
    context: BuildContext,
    lengths: Sequence[Label],
    faults: Faults,
) -> DataSet:
    """Read counts or proportions at length, from a wide or a long table.

    If tails are to be pooled, a count that is blank or absent is NaN.
    """
    sheet = keyed.sheet
    axes = context.axes
    pools = may_pool(settings, axes)
    refuse_cut_ranges(keyed)
    binned = settings.binned
    joint = binned[:-1]
    for axis in joint:
        sheet.require(axis, "over which each sample is joint")
    every = itertools.product(joint_parts(context, joint, keyed), lengths)
    bins = {(*part, edge): i for i, (part, edge) in enumerate(every)}
    wide = {} if "length" in keyed.keys else wide_columns(keyed, axes["length"])
    edges = [axes["length"].labels[i] for i in wide.values()]
    columns = [value_column(keyed, settings.data)] if "length" in keyed.keys else list(wide)
    if not columns:
        raise InputError(
            f"{sheet.name} has no lengths.",
            "Give it a column 'length', or a column for each bin, named for the bin's lower edge. "
            f"{renaming(sheet, 'length')}",
            code="missing",
            place=sheet.name,
        )

    is_misplaced = bool(faults)  # A row that could not be placed leaves a gap in its sample.
    unread = (blanks_as_zeros(sheet, columns) if pools else sheet).check_numbers(columns, faults)
    samples: dict[tuple[object, ...], dict[int, SourceCell]] = {}
    for row, cells in keyed.cells.items():
        row_labels = keyed.labels(row)
        key: tuple[object, ...] = tuple((a, x) for a, x in cells.items() if a not in binned)
        sample = samples.setdefault((*key, row) if settings.data.repeats else key, {})
        part = tuple(row_labels[axis] for axis in joint)
        for column, edge in zip(columns, edges or [row_labels["length"]], strict=True):
            where = (*part, edge)
            if (position := bins.get(where)) is None:
                named = dict(zip(binned, where, strict=True))
                raise _not_a_bin(keyed, axes, row, column, named, lengths)
            if position in sample:
                repeats = OR_REPEATS * (len(columns) == len(bins))
                faults.add(row, keyed.duplicate(row, sample[position][0], repeats))
                break
            sample[position] = (row, column)

    source_cells = []
    values = []
    empty = {}
    for sample in samples.values():
        first = min(sample.values())[0]
        if pools:
            _mark_absent(sample, len(lengths))
        if absent := [where for where, i in bins.items() if i not in sample]:
            missing = ", ".join(f"{a} {x}" for a, x in zip(binned, absent[0], strict=True))
            if not is_misplaced:
                faults.add(
                    first,
                    Message(
                        "missing",
                        f"the sample has no count for {missing}.",
                        "Give 0 for an empty bin, or list the data's own bins in 'bins'.",
                        place=sheet.place(first),
                    ),
                )
            continue
        ordered = [sample[i] for i in range(len(bins))]
        if unread and any(row in unread for row, _ in ordered):
            continue
        texts = (sheet.rows[row][column] if column else "" for row, column in ordered)
        counts = np.array([np.nan if text in BLANKS else float(text) for text in texts])
        for i in np.flatnonzero(counts < 0):
            place = sheet.place(*ordered[i])
            faults.add(
                ordered[i][0],
                Message(
                    "invalid_value",
                    f"{counts[i]:g} is negative.",
                    "Give a count or a share.",
                    place=place,
                ),
            )
        sized = settings.sample_size is None and "sample_size" in sheet.columns
        if not np.nan_to_num(counts).any() or (
            sized and sheet.number(ordered[0][0], "sample_size") == 0
        ):
            empty.update({row: "the sample is empty" for row, _ in ordered})
        else:
            source_cells.append(ordered)
            values.append(counts)
    refuse_faults(keyed, faults)
    keyed = keyed.without(empty)
    refuse_no_rows(keyed, name)
    bin_labels = [dict(zip(binned, where, strict=True)) for where in bins]
    return DataSet(
        name,
        settings.kind,
        str(settings.data.file),
        keyed,
        source_cells,
        bin_labels,
        np.array(values),
    )


def blanks_as_zeros(sheet: Sheet, columns: Sequence[str]) -> Sheet:
    """The sheet with 0 in the blank cells of some columns."""
    rows = {
        row: {**cells, **{column: "0" for column in columns if cells[column] in BLANKS}}
        for row, cells in sheet.rows.items()
    }
    return replace(sheet, rows=rows)


def _mark_absent(sample: dict[int, SourceCell], lengths: int) -> None:
    """Give each part of a sample that has any bins a place for those that it lacks."""
    for part, row in {k // lengths: row for k, (row, _) in sample.items()}.items():
        for k in range(part * lengths, (part + 1) * lengths):
            sample.setdefault(k, (row, ""))


def _not_a_bin(
    keyed: KeyedSheet,
    axes: Axes,
    row: int,
    column: str,
    where: dict[str, Label],
    lengths: Sequence[Label],
) -> InputError:
    for axis, label in where.items():
        if axis != "length" and label not in axes[axis].labels:
            return unknown_label(
                keyed.sheet.place(row, axis), str(label), replace(axes[axis], total=None)
            )
    place = keyed.sheet.place(row, "length" if "length" in keyed.keys else column)
    return InputError(
        f"{where['length']} is not in 'bins'.",
        choices(where["length"], lengths),
        code="unknown_name",
        place=place,
    )
