"""Draw samples of lengths and of proportions that are counted from the same cells of a file.

The proportions are drawn first. Each stage's lengths are then scaled to its drawn share.
"""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np

from ispm.errors import Message
from ispm.numerics.arrays import Floats, ratio
from ispm.spec.likelihood.data_sets import DataSet
from ispm.spec.model import Model

Draw: TypeAlias = Callable[[DataSet, Floats | None], Floats]
"""Draws a data set, at other sample sizes than its own if they are given."""

Bin: TypeAlias = tuple[int, int]
"""A record of proportions, and one of its bins."""


def draw_shared_cells(model: Model, draw: Draw) -> tuple[dict[str, Floats], list[Message]]:
    """By name, the values of such data sets, which are NaN where another's are written instead."""
    drawn: dict[str, Floats] = {}
    warnings = []
    for data in model.data:
        lengths = [x for x in model.data if data.kind == "proportions" and _share_cells(data, x)]
        if lengths:
            values, emptied = _draw_together(model, data, lengths, draw)
            drawn |= values
            if emptied:
                problem = (
                    f"in '{data.name}', {emptied} of the shares drawn were set to 0: their rows "
                    "are empty in the real data, so have no lengths to draw."
                )
                warnings.append(Message("empty_sample", problem, place=data.keyed.sheet.name))
    return drawn, warnings


def _share_cells(proportions: DataSet, other: DataSet) -> bool:
    if other.kind != "lengths" or other.file != proportions.file:
        return False
    sheet = other.keyed.sheet
    cells = next(iter(sheet.rows.values()))
    values = {column for _, column in other.source_cells[0]} | (cells.keys() - set(sheet.columns))
    column = proportions.keyed.sheet.heading(proportions.source_cells[0][0][1])
    return column in map(sheet.heading, values)


def _bins_of_rows(data: DataSet) -> Mapping[int, Bin]:
    axes = list(data.bins[0])
    positions = {tuple(labels.values()): k for k, labels in enumerate(data.bins)}
    return {
        row: (record, positions[tuple(data.keyed.labels(row)[axis] for axis in axes)])
        for record in range(len(data.values))
        for row in data.rows_of(record)
    }


def _draw_together(
    model: Model, proportions: DataSet, lengths: list[DataSet], draw: Draw
) -> tuple[dict[str, Floats], int]:
    """The values of each, and how many shares had to be left empty."""
    bin_of = _bins_of_rows(proportions)
    shares = draw(proportions, None)
    totals = shares * (proportions.values.sum(axis=1) / shares.sum(axis=1))[:, None]
    growth = ratio(totals, proportions.values, 0.0)
    own = totals.copy()
    drawn = {}
    for data in lengths:
        real = data.values.sum(axis=1)
        wanted = np.full(len(real), np.nan)
        for record in range(len(real)):
            bins = {bin_of[row] for row in data.rows_of(record) if row in bin_of}
            for where in bins:
                own[where] = np.nan
            if len(bins) == 1:  # A sample that spans several has drawn their shares itself.
                wanted[record] = real[record] * growth[bins.pop()]
        settings = model.spec.observations[data.name]
        is_counted = "sample_size" not in data.keyed.sheet.columns and (
            getattr(settings, "sample_size", None) is None
            and settings.distribution != "logistic_normal"
        )
        sizes = np.round(np.where(np.isnan(wanted), real, wanted)) if is_counted else None
        values = draw(data, None if sizes is None else sizes.clip(min=1))
        wanted = np.where(np.isnan(wanted), real, wanted) if sizes is None else sizes
        drawn[data.name] = values * (wanted / values.sum(axis=1))[:, None]
    is_empty = (proportions.values == 0) & (own > 0)
    return {**drawn, proportions.name: np.where(is_empty, 0.0, own)}, int(is_empty.sum())
