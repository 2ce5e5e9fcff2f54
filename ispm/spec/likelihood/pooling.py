"""Pool the tails of length samples: beyond stated bins, or by the shares observed."""

from dataclasses import replace

import numpy as np

from ispm.errors import Message, choices
from ispm.fields.graph import Evaluator
from ispm.numerics.arrays import Flags, Floats, Integers
from ispm.spec.document import schema
from ispm.spec.likelihood.data_sets import DataSet
from ispm.spec.likelihood.rows import Rows
from ispm.spec.likelihood.samples import may_pool
from ispm.spec.resolve import ranges
from ispm.spec.resolve.scope import Scope
from ispm.tables.faults import Faults

_ROUNDING = 1e-12


def pooled(scope: Scope, data: DataSet, settings: schema.Lengths, faults: Faults) -> DataSet:
    """The samples with their tails pooled. A value that is NaN must be in a bin that is."""
    if not may_pool(settings, scope.axes):
        return data
    edges = np.array(list(dict.fromkeys(x["length"] for x in data.bins)), float)
    counts = np.nan_to_num(data.values).reshape(-1, len(edges))  # A row for each sample's part.
    parts = _parts(scope, data, len(edges))
    first = _position(parts, "first_bin", settings.first_bin, edges, 0)
    last = _position(parts, "last_bin", settings.last_bin, edges, len(edges) - 1)
    if settings.last_bin is None and scope.axes.last_bins:
        last = _last_of_sex(parts, edges)
    if (first > last).any():
        k = int(np.argmax(first > last))
        raise scope.context.error(
            f"{parts.key}.first_bin",
            f"it is {edges[first[k]]:g} for {_place(parts, k)}, which is above 'last_bin', "
            f"{edges[last[k]]:g}.",
            "Correct one of them.",
            code="conflict",
        )
    may_be_blank = np.zeros(counts.shape, bool)
    if settings.pool_tails is not None:
        low, high = _tails(counts, settings.pool_tails)
        is_empty = ~counts.any(axis=1)
        middle = (first + last) // 2
        first, last = (np.where(is_empty, middle, x.clip(first, last)) for x in (low, high))
        may_be_blank[is_empty] = True
    within = np.arange(len(edges)).clip(first[:, None], last[:, None])
    may_be_blank |= within != np.arange(len(edges))
    _refuse_blanks(data, np.isnan(data.values) & ~may_be_blank.reshape(data.values.shape), faults)

    starts = np.arange(len(data.bins)) // len(edges) * len(edges)
    into = within.reshape(data.values.shape) + starts
    values = np.zeros(data.values.shape)
    np.add.at(values, (np.arange(len(into))[:, None], into), counts.reshape(into.shape))
    return replace(data, values=values, pooled_into=into)


def _parts(scope: Scope, data: DataSet, lengths: int) -> Rows:
    """Rows with a record for each sample and each combination of its joint labels."""
    starts = range(0, len(data.bins), lengths)
    by_part = replace(
        data,
        name=f"{data.name}.<parts>",
        source_cells=[cells[k : k + lengths] for cells in data.source_cells for k in starts],
        summed_rows=(),
    )
    rows = Rows(scope, by_part)
    rows.key = f"observations.{data.name}"
    joint = [
        {a: (scope.axes[a].labels.index(x),) for a, x in data.bins[k].items() if a != "length"}
        for k in starts
    ]
    rows.cells = [{**cells, **part} for cells in data.cells for part in joint]
    return rows


def _place(parts: Rows, record: int) -> str:
    return parts.data.keyed.sheet.place(parts.data.first_rows[record])


def _position(
    parts: Rows, name: str, setting: float | str | None, edges: Floats, default: int
) -> Integers:
    """For each part, the position of the bin whose lower edge a key gives."""
    if setting is None:
        return np.full(len(parts.cells), default)
    context = parts.context
    node = parts.each(name, setting, ranges.NOT_NEGATIVE)
    if node.reads:
        raise context.error(
            f"{parts.key}.{name}",
            "it reads a parameter or the stock, but the bins must be known before the fit.",
            "Give a number, or a formula of labels and tables.",
        )
    values = np.asarray(Evaluator.of(context.inputs.arrays)(node).values)
    matches = np.isclose(values[:, None], edges, rtol=1e-9, atol=0)
    if not (is_edge := matches.any(axis=1)).all():
        k = int(np.argmin(is_edge))
        raise context.error(
            f"{parts.key}.{name}",
            f"it is {values[k]:g} for {_place(parts, k)}, which is not the lower edge of a bin.",
            choices(f"{values[k]:g}", [f"{x:g}" for x in edges]),
        )
    return np.asarray(matches.argmax(axis=1))


def _last_of_sex(parts: Rows, edges: Floats) -> Integers:
    """For each part, the bin that holds the stock's last bin for its sex, or for any of them."""
    axes = parts.axes
    by_sex = axes.edges[list(axes.last_bins)]
    of_part = [by_sex[list(x["sex"])].max() if "sex" in x else by_sex.max() for x in parts.cells]
    return np.asarray(np.searchsorted(edges, of_part, side="right").clip(min=1) - 1)


def _tails(counts: Floats, share: float) -> tuple[Integers, Integers]:
    """From each end, the first bin at which the cumulative share exceeds the one given."""
    limit = share * (1 + _ROUNDING) * counts.sum(axis=1, keepdims=True)
    low, high = ((np.cumsum(x, axis=1) > limit).argmax(axis=1) for x in (counts, counts[:, ::-1]))
    return low, counts.shape[1] - 1 - high


def _refuse_blanks(data: DataSet, is_missing: Flags, faults: Faults) -> None:
    sheet = data.keyed.sheet
    for record in map(int, np.flatnonzero(is_missing.any(axis=1))):
        k = int(is_missing[record].argmax())
        row, column = data.source_cells[record][k]
        where = ", ".join(f"{axis} {label}" for axis, label in data.bins[k].items())
        fault = Message(
            "missing",
            f"the sample has no count for {where}.",
            "Give 0 for an empty bin. Only bins that are pooled into another may be left out.",
            place=sheet.place(row, column),
        )
        faults.add(row, fault)
    faults.refuse()
