"""Read samples that are sorted by sex, stage or any other axes, and not by length."""

from dataclasses import replace

import numpy as np

from ispm.errors import Message, listing
from ispm.fields.axes import Axes
from ispm.spec.document import schema
from ispm.spec.likelihood.data_sets import (
    DataSet,
    SourceCell,
    refuse_cut_ranges,
    refuse_no_rows,
    value_column,
)
from ispm.spec.likelihood.length_tails import added_up
from ispm.spec.likelihood.samples import joint_parts
from ispm.spec.resolve.scope import BuildContext
from ispm.tables.bin_names import with_lower_edges
from ispm.tables.faults import Faults
from ispm.tables.keys import KeyedSheet, unknown_label, wide_columns
from ispm.tables.numbers import is_number
from ispm.tables.sheet import Sheet


def over_all_lengths(
    sheet: Sheet, settings: schema.Proportions, axes: Axes
) -> tuple[Sheet, list[Message]]:
    """A table with a column for each length bin, with those added up in the first of them."""
    if settings.data.value or "length" in sheet.columns or _has_label_columns(sheet, settings):
        return sheet, []
    sheet = with_lower_edges(sheet, -np.inf)
    columns = sorted(filter(is_number, sheet.columns), key=float)
    low, second = axes.edges[:2]
    below = [column for column in columns if float(column) < low]
    if not (inside := columns[len(below) :]):
        return sheet, []
    problems = []
    if filled := [c for c in below if any(is_number(x) and float(x) for x in sheet.texts(c))]:
        problems.append(f"the lengths {listing(filled)} are below the first bin, and are left out.")
    if float(inside[0]) >= second and not settings.predicted:
        problems.append(
            f"its lengths start at {inside[0]}, but the proportions are predicted for all "
            f"lengths, from {low:g}."
        )
    sheet = added_up(sheet.without_columns(below), [inside], allow_blanks=True)
    return sheet, [Message("lengths_outside_bins", x, place=sheet.name) for x in problems]


def _has_label_columns(sheet: Sheet, settings: schema.Proportions) -> bool:
    """Whether the labels of the one axis should be headings, since no column holds them."""
    return len(settings.over) == 1 and sheet.find(settings.over[0]) is None


def read_proportions(
    name: str,
    settings: schema.Proportions,
    keyed: KeyedSheet,
    context: BuildContext,
    faults: Faults,
) -> DataSet:
    """Counts or shares, from a row for each label or a column for each."""
    sheet = keyed.sheet
    over = settings.binned
    axes = context.axes
    refuse_cut_ranges(keyed)
    refuse_no_rows(keyed, name)
    wide = wide_columns(keyed, axes[over[0]]) if _has_label_columns(sheet, settings) else {}
    if len(wide) > 1:
        columns = list(wide)
        parts = joint_parts(context, over, {over[0]: set(wide.values())})
    else:
        for axis in over:
            sheet.require(axis, "over which the proportions are taken")
        totals = [] if settings.data.value else list(filter(is_number, keyed.other_columns))
        columns = totals[:1] or [value_column(keyed, settings.data)]
        parts = joint_parts(context, over, keyed)
    if len(parts) < 2:
        raise context.error(
            f"observations.{name}.over",
            f"{sheet.name} has only one label of {listing(over)}, so has no proportions.",
            "Give a count for each label.",
            code="insufficient_data",
        )
    sheet.check_numbers(columns, faults)
    faults.refuse()

    samples: dict[object, dict[int, list[SourceCell]]] = {}
    for row, cells in keyed.cells.items():
        key = tuple(x for x in cells.items() if x[0] not in over)
        sample = samples.setdefault(key, {})
        for column in columns:
            labels = (
                (axes[over[0]].labels[wide[column]],)
                if len(columns) > 1
                else tuple(keyed.labels(row)[axis] for axis in over)
            )
            for axis, label in zip(over, labels, strict=True):
                if label not in axes[axis].labels:
                    without_total = replace(axes[axis], total=None)
                    raise unknown_label(sheet.place(row, axis), str(label), without_total)
            counted = sample.setdefault(parts.index(labels), [])
            if counted and not settings.data.repeats:
                otherwise = ", tell them apart by an axis, or set repeats = true to add them"
                faults.add(row, keyed.duplicate(row, counted[0][0], otherwise))
            if (count := sheet.number(row, column)) < 0:
                problem, fix = f"{count:g} is negative.", "Give a count or a share."
                place = sheet.place(row, column)
                faults.add(row, Message("invalid_value", problem, fix, place=place))
            counted.append((row, column))

    bins = [dict(zip(over, labels, strict=True)) for labels in parts]
    is_sized = settings.sample_size is None and "sample_size" in sheet.columns
    source_cells, values, summed_rows = [], [], []
    empty = {}
    for sample in samples.values():
        rows = sorted({row for counted in sample.values() for row, _ in counted})
        if absent := [labels for k, labels in enumerate(bins) if k not in sample]:
            missing = ", ".join(f"{axis} {label}" for axis, label in absent[0].items())
            problem = f"the sample has no count for {missing}."
            fix = "Give 0 where there were none."
            faults.add(rows[0], Message("missing", problem, fix, place=sheet.place(rows[0])))
            continue
        counts = [sum(sheet.number(*cell) for cell in sample[k]) for k in range(len(bins))]
        if not any(counts) or (is_sized and sheet.number(rows[0], "sample_size") == 0):
            empty.update(dict.fromkeys(rows, "the sample is empty"))
        else:
            source_cells.append([sample[k][0] for k in range(len(bins))])
            values.append(counts)
            summed_rows.append(rows)
    faults.refuse()
    keyed = keyed.without(empty)
    refuse_no_rows(keyed, name)
    file = str(settings.data.file)
    return DataSet(
        name,
        settings.kind,
        file,
        keyed,
        source_cells,
        bins,
        np.array(values),
        summed_rows=summed_rows,
    )
