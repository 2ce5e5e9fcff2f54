"""Recaptures of tagged animals: each release is a sample of where, or how large, they ended."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ispm.dynamics import tag_movement
from ispm.dynamics.growth import after_moults
from ispm.dynamics.history import Dynamics
from ispm.errors import InputError, Message, choices
from ispm.fields.axes import DESTINATIONS, Axes
from ispm.fields.graph import Node, Reads
from ispm.fields.operations import product, sum_over, swap_for
from ispm.fields.specialise import unrolled
from ispm.spec.document import schema
from ispm.spec.likelihood.data_sets import DataSet, SourceCell, refuse_no_rows, value_column
from ispm.spec.likelihood.rows import Rows
from ispm.spec.likelihood.tag_matrix import tag_matrix
from ispm.spec.resolve import ranges
from ispm.tables.faults import Faults
from ispm.tables.keys import KeyedSheet
from ispm.tables.sheet import after_last_year

Tags = schema.TagGrowth | schema.TagMovement

_COLUMNS = {"tag_growth": ("to_length", "moults"), "tag_movement": ("to_area", "steps_at_liberty")}
_LONGEST = 200


def read_tags(name: str, settings: Tags, keyed: KeyedSheet, axes: Axes, faults: Faults) -> DataSet:
    """Read counts of recaptures. A destination that has no row had none."""
    destination, liberty = _COLUMNS[settings.kind]
    sheet = keyed.sheet
    needed = [DESTINATIONS[destination], destination, liberty]
    if settings.kind == "tag_movement":
        needed += [axis for axis in ("year", "step") if axes.size(axis) > 1]
    for column in needed:
        if column not in keyed.axes:
            sheet.require(
                column, f"which {settings.kind} needs (or give all its rows one, with 'at')"
            )
    if destination not in keyed.axes:
        raise InputError(
            "the model has no axis of areas to move along.",
            "Add one.",
            code="missing",
            place=sheet.name,
        )
    keyed = replace(keyed, keys=(*keyed.keys, liberty))
    column = value_column(keyed, settings.data)
    keyed = keyed.without(dict.fromkeys(sheet.check_numbers([liberty, column], faults), ""))
    keyed = keyed.without(_uninformative(keyed, settings, axes, column, faults))
    refuse_no_rows(keyed, name)

    samples: dict[tuple[object, ...], dict[int, list[int]]] = {}
    for row, cells in keyed.cells.items():
        release = (sheet.number(row, liberty), *(x for a, x in cells.items() if a != destination))
        alike = samples.setdefault(release, {}).setdefault(cells[destination][0], [])
        if alike and not settings.data.repeats:
            faults.add(
                row, keyed.duplicate(row, alike[0], ", or set repeats = true to add them up")
            )
        alike.append(row)
    faults.refuse()
    bins = [{destination: label} for label in axes[destination].labels]
    source_cells: list[list[SourceCell]] = []
    counts = np.zeros((len(samples), len(bins)))
    for k, sample in enumerate(samples.values()):
        first = min(rows[0] for rows in sample.values())
        source_cells.append([(sample.get(i, [first])[0], column) for i in range(len(bins))])
        for i, rows in sample.items():
            counts[k, i] = sum(sheet.number(row, column) for row in rows)
    return DataSet(
        name, settings.kind, str(settings.data.file), keyed, source_cells, bins, counts, sparse=True
    )


def _uninformative(
    keyed: KeyedSheet, settings: Tags, axes: Axes, column: str, faults: Faults
) -> dict[int, str]:
    """The rows that say nothing, with the reasons. Faulty ones are noted."""
    destination, liberty = _COLUMNS[settings.kind]
    sheet = keyed.sheet
    reasons = {}
    after = 0 if settings.data.through is None else max(axes.last_year - settings.data.through, 0)
    single = [destination, *(("year", "step") if settings.kind == "tag_movement" else ())]
    for row, cells in keyed.cells.items():
        time = sheet.number(row, liberty)
        count = sheet.number(row, column)
        if not time.is_integer() or not 0 <= time <= _LONGEST:
            faults.add(
                row,
                Message(
                    "invalid_value",
                    f"it should be a whole number from 0 to {_LONGEST}.",
                    place=sheet.place(row, liberty),
                ),
            )
        if count < 0:
            faults.add(
                row,
                Message(
                    "invalid_value",
                    f"{count:g} is negative.",
                    "Give a count.",
                    place=sheet.place(row, column),
                ),
            )
        if spanned := [axis for axis in single if len(cells.get(axis, ())) > 1]:
            faults.add(
                row,
                Message(
                    "invalid_value",
                    f"it should name a single {spanned[0]}.",
                    place=sheet.place(row),
                ),
            )
        start = cells.get("year", (0,))[0] * axes.size("step") + cells.get("step", (0,))[0]
        if count == 0:
            reasons[row] = "its count is 0"
        elif time == 0:
            reasons[row] = f"its {liberty} is 0"
        elif settings.kind == "tag_movement":
            year = (start + time - 1) // axes.size("step")
            if year >= axes.years + axes.cut:
                reasons[row] = "its recapture is after the model's last year"
            elif year >= axes.years - after:
                reasons[row] = after_last_year(axes.last_year - after)
    return reasons


def recaptures(rows: Rows, settings: Tags, dynamics: Dynamics) -> Node:
    """Numbers in proportion to the recaptures expected, for each release and destination."""
    liberty = [int(labels[_COLUMNS[settings.kind][1]]) for labels in rows.data.labels]
    if isinstance(settings, schema.TagGrowth):
        rate = _limited(rows, "recapture_rate", settings.recapture_rate, ranges.NOT_NEGATIVE)
        return _by_length(rows, settings, liberty, rate)
    rate = within_a_year(rows, "recapture_rate", settings.recapture_rate)
    return _by_area(rows, settings, liberty, rate, dynamics)


def _limited(rows: Rows, name: str, value: float | str, allowed: ranges.Range) -> Node:
    key = f"{rows.key}.{name}"
    node = rows.scope.resolve(value, key)
    rows.limits.append(ranges.RangeCheck(key, f"'{name}'", unrolled(node), allowed))
    return node


def within_a_year(
    rows: Rows,
    name: str,
    value: float | str,
    allowed: ranges.Range = ranges.NOT_NEGATIVE,
    more: Sequence[str] = (),
) -> Node:
    """A key that is read while a year is run again for the tagged animals."""
    node = _limited(rows, name, value, allowed)
    axes = ["year", "step", *more]
    if set(node.shape) - {*axes, *rows.axes.stock} or Reads.WHOLE_HISTORY in node.reads:
        raise rows.context.error(
            f"{rows.key}.{name}",
            f"it may vary only by {', '.join(axes)} and the stock's axes, and may not work along "
            "years.",
            "Select any other label.",
        )
    return node


def _by_length(rows: Rows, settings: schema.TagGrowth, moults: list[int], rate: Node) -> Node:
    key = f"{rows.key}.matrix"
    matrix = tag_matrix(rows, settings, max(moults))
    rows.refuse_other_axes("matrix", matrix, ["to_length"])
    rows.refuse_other_axes("recapture_rate", rate)
    whole = unrolled(sum_over(matrix, ["to_length"]))
    rows.limits.append(ranges.RangeCheck(key, "'matrix'", unrolled(matrix), ranges.GROWTH_SHARE))
    rows.limits.append(ranges.RangeCheck(key, "the sum over to_length", whole, ranges.WHOLE))
    cells = [{**cell, "moults": (n - 1,)} for cell, n in zip(rows.cells, moults, strict=True)]
    grown = after_moults(matrix, max(moults))
    if "length" in rate.shape:
        rate = swap_for(unrolled(rate), "length", "to_length")
    if any(len(cell[axis]) > 1 for cell in cells for axis in rate.shape if axis in cell):
        return rows.gather(product(grown, rate), "matrix", ["to_length"], cells)[0]
    expected, _ = rows.gather(grown, "matrix", ["to_length"], cells)
    if "to_length" not in rate.shape:  # It is then the same for all of a sample, and cancels.
        return expected
    return product(expected, rows.gather(rate, "recapture_rate", ["to_length"])[0])


def _by_area(
    rows: Rows, settings: schema.TagMovement, liberty: list[int], rate: Node, dynamics: Dynamics
) -> Node:
    events = list(rows.context.spec.events)
    for event in settings.events or ():
        if event not in events:
            advice = choices(event, events)
            raise rows.context.error(f"{rows.key}.events", f"'{event}' is not an event.", advice)
    kept = tuple(axis for axis in rows.axes.stock if axis in rows.cells[0])
    if settings.released is not None:
        released = within_a_year(rows, "released", settings.released)
    else:
        released = rows.scope.state(events[0], "before")
    years, starts = ([cell.get(axis, (0,))[0] for cell in rows.cells] for axis in ("year", "step"))
    times = {
        tag_movement.RELEASE_YEAR: np.unique(years, return_inverse=True),
        tag_movement.RELEASE_STEP: np.unique(starts, return_inverse=True),
        tag_movement.END: np.unique(np.add(starts, liberty), return_inverse=True),
    }
    firsts, steps, ends = (distinct for distinct, _ in times.values())
    design = tag_movement.TagMovementDesign(
        tuple(settings.events or events),
        tuple(steps.tolist()),
        tuple(ends.tolist()),
        kept,
        released,
        rate,
    )
    recaptured = tag_movement.recaptures_by_area(
        dynamics, design, rows.supply("release years", firsts, [tag_movement.RELEASE_YEAR])
    )
    cells = [
        {**cell, **{axis: (int(at[k]),) for axis, (_, at) in times.items()}}
        for k, cell in enumerate(rows.cells)
    ]
    return rows.gather(recaptured, "released", ["to_area"], cells)[0]
