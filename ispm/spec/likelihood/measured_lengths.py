"""Sort lengths that were recorded more finely than the bins, as by the millimetre, into samples."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from ispm.errors import InputError, Message, listing
from ispm.fields.axes import Label, as_label
from ispm.numerics.arrays import Floats
from ispm.spec.document import schema
from ispm.spec.likelihood.data_sets import DataSet, SourceCell, refuse_no_rows, value_column
from ispm.spec.likelihood.length_tails import added_up
from ispm.spec.likelihood.samples import joint_parts
from ispm.spec.resolve.scope import BuildContext
from ispm.tables.faults import Faults
from ispm.tables.keys import KeyedSheet, unknown_label
from ispm.tables.numbers import is_number
from ispm.tables.sheet import Sheet

_SCALE = 1000  # Lengths are compared as whole thousandths.
_FEWEST_STEPS = 5  # In a bin whose edges fall between the recorded lengths.
_BELOW = Message("below_first_bin", "its length is below the first bin")
_EMPTY = Message("empty_sample", "the sample is empty")


def is_measured(sheet: Sheet, edges: Floats) -> bool:
    """Whether a long table's lengths are finer than the bins with these edges.

    Midpoints, other bins of much the same width, and one mistyped edge are not, and are refused.
    """
    if "length" not in sheet.columns:
        return False
    texts = filter(is_number, set(sheet.texts("length")))
    scaled_edges = np.round(edges * _SCALE).astype(np.int64)
    lower = scaled_edges[:-1]
    widths = np.diff(scaled_edges)
    scaled = np.round(np.fromiter(map(float, texts), float).clip(-1e9, 1e9) * _SCALE)
    lengths = np.unique(scaled[(scaled >= lower[0]) & (scaled < scaled_edges[-1])])
    lengths = lengths.astype(np.int64)
    between = np.count_nonzero(~np.isin(lengths, lower))
    if between < max(2, len(lengths) / 3):
        return False
    step = np.gcd.reduce(np.diff(lengths))
    is_nested = step < widths.max() and not ((lower - lengths[0]) % step).any()
    return bool(is_nested or step * _FEWEST_STEPS <= widths.min())


def _lengths(sheet: Sheet) -> Floats:
    """The distinct lengths of a long or a wide table, in order."""
    names = sheet.texts("length") if "length" in sheet.columns else sheet.columns
    return np.unique([float(x) for x in set(names) if is_number(x)])


def between_edges(sheet: Sheet, edges: Floats) -> Floats:
    """A table's lengths that lie within a bin, and not at its edge."""
    lengths = _lengths(sheet)
    return np.setdiff1d(lengths[(lengths > edges[0]) & (lengths < edges[-1])], edges)


def _straddled(sheet: Sheet, edges: Floats) -> Floats:
    """The edges of bins that fall within one of the table's classes."""
    lengths = _lengths(sheet)
    lower = edges[:-1]
    return np.setdiff1d(lower[(lower > lengths[0]) & (lower < lengths[-1])], lengths)


def refuse_straddling(sheet: Sheet, edges: Floats) -> None:
    """Refuse classes that are finer than the bins but do not nest in them."""
    lengths = _lengths(sheet)
    straddled = _straddled(sheet, edges)
    if not len(straddled) or np.median(np.diff(lengths)) >= np.diff(edges).min():
        return
    shared = [f"{x:g}" for x in edges[:-1] if x in lengths]
    own_bins = f"list in 'bins' the edges that they share, [{', '.join(shared)}], or "
    raise InputError(
        f"its classes do not nest in the model's bins: none starts at "
        f"{listing([f'{x:g}' for x in straddled], 6)}, so a count would have to be split.",
        f"Name each class for its lower edge, and give 0 for an empty one. If they do straddle the "
        f"bins, {own_bins if len(shared) > 1 else ''}give the model bins in which they nest.",
        code="conflict",
        place=sheet.name,
    )


def in_wider_bins(sheet: Sheet, edges: Floats, *, allow_blanks: bool) -> Sheet:
    """A wide table whose classes nest in the bins, with those of each bin added up."""
    if len(_straddled(sheet, edges)):
        return sheet
    groups: dict[str, list[str]] = {}
    for column in sorted(filter(is_number, sheet.columns), key=float):
        if edges[0] <= float(column) < edges[-1]:
            lower = edges[np.searchsorted(edges, float(column), side="right") - 1]
            groups.setdefault(str(as_label(lower)), []).append(column)
    sheet = sheet.renamed({group[0]: lower for lower, group in groups.items()})
    renamed = [[lower, *group[1:]] for lower, group in groups.items()]
    return added_up(sheet, renamed, allow_blanks=allow_blanks)


def read_measured(
    name: str,
    settings: schema.Lengths,
    keyed: KeyedSheet,
    context: BuildContext,
    edges: Sequence[Label],
    faults: Faults,
) -> tuple[DataSet, list[Message]]:
    """The samples, in which a bin with no row is empty; and warnings.

    Args:
        keyed: The rows, placed along every axis but length.
    """
    keyed = replace(keyed, keys=(*keyed.keys, "length"))
    sheet = keyed.sheet
    axes = context.axes
    joint_axes = settings.binned[:-1]
    for axis in joint_axes:
        sheet.require(axis, "over which each sample is joint")
    column = value_column(keyed, settings.data)
    sheet.check_numbers(["length", column], faults)
    faults.refuse()
    lengths = dict(zip(sheet.rows, sheet.numbers("length").tolist(), strict=True))
    counts = dict(zip(sheet.rows, sheet.numbers(column).tolist(), strict=True))
    positions = np.searchsorted(np.array(edges, float), list(lengths.values()), side="right") - 1
    every = product(joint_parts(context, joint_axes, keyed), edges)
    bins = {(*part, edge): i for i, (part, edge) in enumerate(every)}

    unused = {}
    seen: dict[object, int] = {}
    samples: dict[object, dict[int, list[int]]] = {}
    for row, position in zip(sheet.rows, positions, strict=True):
        cells = keyed.cells[row]
        earlier = seen.setdefault((*cells.items(), lengths[row]), row)
        if earlier != row and not settings.data.repeats:
            faults.add(row, keyed.duplicate(row, earlier, ", or set repeats = true to add them"))
        if counts[row] < 0:
            problem = f"{counts[row]:g} is negative."
            place = sheet.place(row, column)
            faults.add(row, Message("invalid_value", problem, "Give a count.", place=place))
        joint = {axis: keyed.labels(row)[axis] for axis in joint_axes}
        if totals := [axis for axis, label in joint.items() if label not in axes[axis].labels]:
            axis = totals[0]
            without_total = replace(axes[axis], total=None)
            raise unknown_label(sheet.place(row, axis), str(joint[axis]), without_total)
        if position < 0:
            unused[row] = _BELOW
            continue
        sample = samples.setdefault(tuple(x for x in cells.items() if x[0] not in joint), {})
        sample.setdefault(bins[(*joint.values(), edges[position])], []).append(row)
    faults.refuse()

    source_cells: list[list[SourceCell]] = []
    values = []
    summed_rows = []
    is_sized = settings.sample_size is None and "sample_size" in sheet.columns
    for sample in samples.values():
        rows = sorted(row for in_bin in sample.values() for row in in_bin)
        totalled = [sum(counts[row] for row in sample.get(i, ())) for i in range(len(bins))]
        if not any(totalled) or (is_sized and sheet.number(rows[0], "sample_size") == 0):
            unused.update(dict.fromkeys(rows, _EMPTY))
        else:
            # A bin is known by its fullest row, and an empty one by the sample's.
            fullest = (max(sample.get(i, rows), key=counts.__getitem__) for i in range(len(bins)))
            source_cells.append([(row, column) for row in fullest])
            values.append(totalled)
            summed_rows.append(rows)
    keyed = keyed.without(unused)
    refuse_no_rows(keyed, name)
    bin_labels = [dict(zip(settings.binned, where, strict=True)) for where in bins]
    file = str(settings.data.file)
    data = DataSet(
        name,
        settings.kind,
        file,
        keyed,
        source_cells,
        bin_labels,
        np.array(values),
        sparse=True,
        summed_rows=summed_rows,
    )
    above = {row: lengths[row] for row in keyed.cells if lengths[row] >= axes.edges[-1]}
    return data, _added_to_last_bin(sheet, {n: x for n, x in above.items() if counts[n]})


def _added_to_last_bin(sheet: Sheet, lengths: dict[int, float]) -> list[Message]:
    if not lengths:
        return []
    largest_first = (f"{x:g}" for x in sorted(set(lengths.values()), reverse=True))
    return [
        Message(
            "lengths_outside_bins",
            f"the lengths {listing(largest_first, 6)} are above the last bin, and are added to it.",
            "Leave out any that is a code for a missing length.",
            place=sheet.place(max(lengths, key=lengths.__getitem__), "length"),
        )
    ]
