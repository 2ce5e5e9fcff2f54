"""Each fleet's catch or effort, whether it drives the model or is observed, and its breaks."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ispm.fields.graph import Evaluator, Input, Node, Reads, number
from ispm.fields.specialise import at
from ispm.numerics.arrays import Flags
from ispm.observations.parameters import VALUES
from ispm.spec.document import schema
from ispm.spec.likelihood.data_sets import DataSet
from ispm.spec.model import Model
from ispm.spec.plausibility.breaks import Break, find_breaks
from ispm.spec.plausibility.closures import CLOSURE_AXES
from ispm.spec.plausibility.slips import Origin, Slip
from ispm.spec.plausibility.yearly import Yearly, by_year, observed_series, parts_of, rows_by_year
from ispm.spec.resolve.inputs import Column, slices_read
from ispm.spec.resolve.scope import Scope
from ispm.tables.keys import Cells

# A decimal point moves a value tenfold, of which the change from year to year may undo half.
_LEAST_RATIO = 5
_LEAST_RATIO_OF_A_DRIVER = 4  # In all steps and areas together.
_LEAST_STEP_IN_A_PART = 7  # Fishing moves between areas and seasons for good.
_FASTEST_START = 100  # A new fishery may grow by up to this, while it has doubled every year.
_RIVALLING = 0.5
_MATERIAL = 0.1  # The share of a fleet's usual yearly total that a break in a part must move.


@dataclass(frozen=True, eq=False)
class Removals:
    """One fleet's catch or effort, by year and by step, area and so on.

    Attributes:
        fleet: Its name, or None for observed catches of several fleets together.
        closed: For each of its values, whether none is expected, as in a declared closure.
        weight: Of an average bin's animal, in the unit of the catch. NaN if that is not known.
        column: Of the table that gives it, if it drives the fleet.
        observation: Its keys, if it is observed instead.
    """

    series: Yearly
    fleet: str | None
    closed: Flags
    weight: float
    column: Column | None = None
    observation: schema.Catch | None = None

    @property
    def usual_total(self) -> float:
        """The median of the yearly totals that are positive."""
        totals = self.series.values.sum(axis=1)
        return float(np.median(totals[totals > 0])) if (totals > 0).any() else 0.0

    @property
    def usual_animals(self) -> float:
        """Roughly that total in numbers, by which catches in different units are compared."""
        return self.usual_total / self.weight

    @property
    def is_landed(self) -> bool:
        return self.observation is None or self.observation.part == "landed"


def is_known(node: Node) -> bool:
    """Whether a node can be worked out at the starting values, without running the model."""
    return not node.reads & ~Reads.PARAMETERS


def driver_of(scope: Scope, fleet: str) -> Node | None:
    """What drives a fleet, if that is a formula that can be worked out without a run."""
    settings = scope.context.spec.fleets[fleet]
    formula = settings.driven_by if settings.driver is None else settings.driver
    if not isinstance(formula, str):
        return None
    node = scope.resolve(formula, f"fleets.{fleet}.driver", scope.context.event_of(fleet))
    node = at(node, "fleet", list(scope.context.spec.fleets).index(fleet))
    return node if is_known(node) else None


def removals_of(
    model: Model, scope: Scope, closures: Mapping[str, Node], value: Evaluator
) -> list[Removals]:
    """The catches and efforts that drive fleets, and then the observed catches."""
    shape = {axis: model.axes.size(axis) for axis in CLOSURE_AXES}
    closed = {name: np.zeros(tuple(shape.values()), bool) for name in model.spec.fleets}
    for name, node in closures.items():
        closed[name] = by_year(value(node), shape).reshape(closed[name].shape) > 0
    observed = (x for data in model.data for x in _observed(model, scope, data, closed, value))
    return [*_drivers(model, scope, closed, value), *observed]


def _mean(node: Node | None, value: Evaluator) -> float:
    return float(np.mean(value(node).values)) if node and is_known(node) else np.nan


def _closed_in(closed: Flags, parts: Sequence[Cells]) -> Flags:
    """By year and part, whether all the steps and areas of the part are closed."""
    every = slice(None)
    blocks = (closed[:, part.get("step", every)][:, :, part.get("area", every)] for part in parts)
    return np.stack([block.all(axis=(1, 2)) for block in blocks], axis=1)


def _drivers(
    model: Model, scope: Scope, closed: Mapping[str, Flags], value: Evaluator
) -> Iterator[Removals]:
    for position, (name, settings) in enumerate(model.spec.fleets.items()):
        if settings.driven_by not in ("catch", "effort") or not (node := driver_of(scope, name)):
            continue
        shape = model.axes.shape(["year", *node.shape])
        values = by_year(value(node), shape)
        origin = Origin(model.document.place(f"fleets.{name}.driver"))
        rows = np.zeros(values.shape, int)
        parts = parts_of(shape)
        is_excused = _closed_in(closed[name], parts)
        column = None
        if main := _main_input(model, node):
            leaf, fixed = main
            column = model.inputs.columns[leaf]
            table = model.inputs.tables[column.table]
            origin = Origin.of(table.keyed.sheet, column.column)
            rows = rows_by_year(table, {"fleet": position, **fixed}, shape)
            # Where a formula passes over the table, as in a burn-in, the table is not at fault.
            arrays = {**model.inputs.arrays, VALUES: model.arguments.parameters.start}
            arrays[leaf.name] = 2 * arrays[leaf.name] + 1
            is_excused |= (is_unread := by_year(Evaluator.of(arrays)(node), shape) == values)
            values = np.where(is_unread, 0, values)
        subject = f"the {settings.driven_by} of the fleet '{name}'"
        fishing = model.fishing_by(position)
        yield Removals(
            Yearly(subject, origin, model.axes, parts, np.nan_to_num(values), rows),
            name,
            is_excused,
            _mean(fishing[0].weight if fishing else None, value),
            column,
        )


def _main_input(model: Model, driver: Node) -> tuple[Input, dict[str, int]] | None:
    """The longest column by year that a driver reads, and the labels at which it does."""
    inputs = model.inputs
    read = [
        (leaf, fixed)
        for leaf, fixed in slices_read([driver])
        if leaf in inputs.columns and "year" in leaf.shape
    ]
    tables = {leaf: inputs.tables[inputs.columns[leaf].table] for leaf, _ in read}
    return max(read, key=lambda x: len(tables[x[0]].keyed.cells), default=None)


def _observed(
    model: Model, scope: Scope, data: DataSet, closed: Mapping[str, Flags], value: Evaluator
) -> Iterator[Removals]:
    settings = model.spec.observations[data.name]
    if not isinstance(settings, schema.Catch) or not closed:
        return
    weight = None
    if not settings.predicted:
        weight = scope.name("weight", None) if settings.measure == "weight" else number(1)
    names = list(model.spec.fleets)
    by_fleet: dict[tuple[int, ...], list[int]] = {}
    for record, cells in enumerate(data.cells):
        by_fleet.setdefault(cells.get("fleet", tuple(range(len(names)))), []).append(record)
    for positions, records in by_fleet.items():
        subject = "the catch" if settings.part == "landed" else f"the {settings.part} catch"
        if len(by_fleet) > 1:
            subject += f" of the fleet '{names[positions[0]]}'"
        series = observed_series(subject, data, model.axes, records)
        if series is not None and len(series.values) == model.axes.years:
            all_closed = np.all([closed[names[i]] for i in positions], axis=0)
            by_effort = _years_of_effort(model, settings, positions)[:, None] & (series.values == 0)
            yield Removals(
                series,
                names[positions[0]] if len(positions) == 1 else None,
                _closed_in(all_closed, series.parts) | by_effort,
                _mean(weight, value),
                observation=settings,
            )


def _years_of_effort(model: Model, like: schema.Catch, fleets: Sequence[int]) -> Flags:
    """The years in which effort stands in for that part of some fleets' catch."""
    years = [
        year
        for data in model.data
        if data.stand_ins and getattr(model.spec.observations[data.name], "part", "") == like.part
        for cells in data.stand_ins.cells
        if not set(fleets).isdisjoint(cells.get("fleet", fleets))
        for year in cells.get("year", ())
    ]
    return np.isin(np.arange(model.axes.years), years)


def sudden_changes(removals: Sequence[Removals]) -> Iterator[Slip]:
    """Spikes and changes of unit, each in the narrowest part of the catch that accounts for it."""
    landed = max((x.usual_animals for x in removals if x.is_landed and x.weight > 0), default=0)
    for one in removals:
        # Estimates of bycatch vary a hundredfold, which matters only if they rival the landings.
        is_unlanded = not one.is_landed and one.weight > 0
        yield from _sudden_changes(one, _RIVALLING * landed * one.weight if is_unlanded else 0)


def _sudden_changes(removals: Removals, negligible: float) -> Iterator[Slip]:
    series = removals.series
    varying = series.varying_axes
    levels = dict.fromkeys([tuple(varying), *((axis,) for axis in varying), ()])
    by_first_year: dict[int, dict[tuple[str, ...], list[Slip]]] = {}
    for by in levels:
        for subject, columns in series.groups(by):
            for series_break in _breaks_in(removals, columns, negligible):
                slips = by_first_year.setdefault(series_break.first, {}).setdefault(by, [])
                slips.append(series.slip_at(subject, columns, series_break))
    for _, by_level in sorted(by_first_year.items()):
        yield from min(by_level.values(), key=len)


def _breaks_in(removals: Removals, columns: list[int], negligible: float) -> Iterator[Break]:
    values = removals.series.values
    whole = values.sum(axis=1)
    totals = values[:, columns].sum(axis=1)
    # A year in which a closure took away some of the catch is like no other.
    is_usually_open = removals.closed[:, columns].mean(axis=0) < 0.5
    totals[(removals.closed[:, columns] & is_usually_open).any(axis=1)] = 0
    totals[removals.closed[:, columns].all(axis=1)] = 0
    is_whole = len(columns) == values.shape[1]
    is_exact = is_whole and removals.observation is None
    for series_break in find_breaks(totals, _LEAST_RATIO_OF_A_DRIVER if is_exact else _LEAST_RATIO):
        earlier, later = sorted([series_break.first, series_break.neighbour])
        first_catches = totals[:later][totals[:later] > 0]
        is_young = (first_catches[1:] > 2 * first_catches[:-1]).all() and totals[later:].all()
        is_lasting = series_break.is_step or series_break.first == earlier
        if is_young and is_lasting and 1 < totals[later] / totals[earlier] < _FASTEST_START:
            continue
        ratio = np.exp(abs(np.log(totals[later] / totals[earlier])))
        if series_break.is_step and not is_whole and ratio < _LEAST_STEP_IN_A_PART:
            continue
        change = totals[series_break.first] - totals[series_break.neighbour]
        # Catch that only moves to another step or area leaves the total as it was.
        is_in_total = (whole[series_break.first] - whole[series_break.neighbour]) / change > 0.5
        is_material = is_whole or (is_in_total and abs(change) > _MATERIAL * removals.usual_total)
        if is_material and abs(change) > negligible:
            yield series_break
