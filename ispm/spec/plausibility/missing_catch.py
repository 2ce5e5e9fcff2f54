"""Years, areas and fleets that have no catch or effort, though no closure is declared."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ispm.errors import listing
from ispm.fields.graph import Evaluator
from ispm.numerics.arrays import Flags
from ispm.spec import row_accounting
from ispm.spec.document import schema
from ispm.spec.model import Model
from ispm.spec.plausibility.removals import Removals, is_known
from ispm.spec.plausibility.slips import Origin, Slip, spans
from ispm.spec.plausibility.yearly import by_year

_MATERIAL = 0.05  # The share of a fleet's usual yearly total that a missing part would have had.
_MOST_WHEN_CLOSED = 0.25  # Of the usual catch. Less may be a survey's, or bycatch.


def missing_catch_warnings(
    model: Model, removals: Sequence[Removals], value: Evaluator
) -> Iterator[Slip]:
    """The warnings of catch that is missing, or that a closure or a driver contradicts."""
    for one in removals:
        yield from _caught_when_closed(one)
        if one.observation is None:
            yield from _gaps_in_driver(model, one)
        else:
            yield from _gaps_in_observed(model, one, removals)
            yield from _observed_without_fishing(model, one, value)
    yield from _unfished_areas(model, [x for x in removals if x.observation is None])


def _slip(removals: Removals, problem: str, rows: ArrayLike = ()) -> Slip:
    key = f"fleets.{removals.fleet or 'NAME'}.closed"
    fix = f"Add what is missing or, if the fishery was closed, declare that in {key}."
    return removals.series.origin.slip("missing_catch", problem, fix, rows)


def _gaps_in_driver(model: Model, removals: Removals) -> Iterator[Slip]:
    series = removals.series
    whole = series.values.sum(axis=1)
    is_open = ~removals.closed.all(axis=1)
    if not whole.any():
        table = removals.column and model.inputs.tables[removals.column.table]
        if table and table.keyed.cells and is_open.any():  # An empty table has its own warning.
            yield _slip(removals, f"{series.subject} is nil in every year.", series.rows)
        return
    named = np.zeros(series.values.shape, bool)
    varying = series.varying_axes
    for by in dict.fromkeys([(), *((axis,) for axis in varying), tuple(varying)]):
        for subject, columns in series.groups(by):
            is_excused = np.asarray((removals.closed | named)[:, columns].all(axis=1))
            for gap in _runs(series.values[:, columns].sum(axis=1) == 0, ~is_excused):
                if problem := _describe_gap(model, removals, columns, gap, is_whole=not by):
                    named[gap[:, None], columns] = True
                    rows = series.rows[gap[:, None], columns]
                    yield _slip(removals, f"{subject} is nil in {problem}.", rows)


def _runs(is_nil: Flags, is_open: Flags) -> Iterator[np.ndarray]:
    """For each run of years with nothing, the positions of those that were open."""
    years = np.flatnonzero(is_nil)
    for run in np.split(years, np.flatnonzero(np.diff(years) > 1) + 1):
        if is_open[run].any():
            yield run[is_open[run]]


def _describe_gap(
    model: Model, removals: Removals, columns: list[int], gap: np.ndarray, *, is_whole: bool
) -> str | None:
    """The years of a gap, and why it is suspect; or None if it is not."""
    series = removals.series
    totals = series.values[:, columns].sum(axis=1)
    before = totals[: gap[0]][totals[: gap[0]] > 0]
    after = totals[gap[-1] :][totals[gap[-1] :] > 0]
    years = series.named(gap)
    if not before.size:
        is_minor = after.size and np.median(after[:3]) < _MATERIAL * removals.usual_total
        return None if is_minor else _contradicting_index(model, removals, columns, gap)
    if not is_whole:
        is_written = series.rows[gap[:, None], columns].all()
        if is_written and len(gap) == 1 and after.size:
            return None  # One 0 that was typed among other areas' catches is taken as meant.
        expected = min([before[-1], *after[:1]])
        whole = series.values.sum(axis=1)
        is_in_total = whole[gap[0] - 1] - whole[gap[0]] > expected / 2
        if expected < _MATERIAL * removals.usual_total or not is_in_total:
            return None
    if after.size:
        return f"{years}, between years with some"
    return f"{years}, the last {'years' if len(gap) > 1 else 'year'}"


def _contradicting_index(
    model: Model, removals: Removals, columns: list[int], gap: np.ndarray
) -> str | None:
    """The years before a series starts in which the fleet has catch rates, if there are several."""
    series = removals.series
    position = list(model.spec.fleets).index(str(removals.fleet))
    covered = {axis: {series.parts[k][axis][0] for k in columns} for axis in series.parts[0]}
    covered |= {"fleet": {position}, "year": set(gap.tolist())}
    everywhere = {axis: range(model.axes.size(axis)) for axis in covered}
    for data in model.data:
        settings = model.spec.observations[data.name]
        if not isinstance(settings, schema.Index):
            continue
        if "fleet" in data.keyed.axes or not settings.predicted:  # Else it may be of any survey.
            within = data.cells if "year" in data.keyed.axes else []
            for axis, positions in covered.items():
                within = [x for x in within if positions.issuperset(x.get(axis, everywhere[axis]))]
            years = {year for cells in within for year in cells["year"]}
            if len(years) > 1:
                file = data.keyed.sheet.name
                return f"{series.named(np.array(sorted(years)))}, when {file} has its catch rates"
    return None


def _unfished_areas(model: Model, drivers: Sequence[Removals]) -> Iterator[Slip]:
    """Areas for which no table of catch or effort has a row, if every fleet is driven by one."""
    driven = [name for name, fleet in model.spec.fleets.items() if fleet.driven_by]
    if not drivers or len(drivers) < len(driven) or not all(x.series.rows.any() for x in drivers):
        return
    unfished = set(range(model.axes.size("area")))
    for one in drivers:
        is_known_of = one.series.rows.any(axis=0) | one.series.values.any(axis=0)
        for k in np.flatnonzero(is_known_of | one.closed.all(axis=0)).tolist():
            unfished -= set(one.series.parts[k].get("area", unfished))
    if unfished:
        areas = listing(model.axes["area"].labels[i] for i in sorted(unfished))
        yield _slip(drivers[0], f"it has no rows for area {areas}, so nothing is caught there.")


def _gaps_in_observed(
    model: Model, removals: Removals, every: Sequence[Removals]
) -> Iterator[Slip]:
    """Years that no data set of a fleet's landings covers, or of its discards if it lands none."""
    observed = [x for x in every if x.observation is not None and x.fleet == removals.fleet]
    alike = [x for x in observed if x.is_landed]
    fleet = model.spec.fleets.get(removals.fleet or "")
    driven_by = fleet.driven_by if fleet else None
    sets_rate = driven_by in ("F", "harvest_rate")
    if not alike and sets_rate:
        alike = observed
    if removals not in alike:
        return
    has_catch = np.any([x.series.values.any(axis=1) for x in alike], axis=0)
    assert removals.observation is not None
    last_year = removals.observation.data.through or model.axes.last_year
    is_expected = ~removals.closed.all(axis=1) & (removals.series.years <= last_year)
    for gap in _runs(~has_catch, is_expected):
        earlier = np.flatnonzero(has_catch[: gap[0]])
        if not earlier.size or not removals.series.values[earlier[-1]].any():
            continue
        nil = f"{removals.series.subject} is nil in {removals.series.named(gap)}"
        if (later := np.flatnonzero(has_catch[gap[-1] :]) + gap[-1]).size:
            resuming = next(x for x in alike if x.series.values[later[0]].any())
            there = "" if resuming is removals else f" here and in {resuming.series.origin.file}"
            problem = f"{nil}, between years with some{there}."
            yield _slip(removals, problem, removals.series.rows[gap])
        elif sets_rate:
            problem = f"{nil}, at the end, so nothing sets the fleet's {driven_by} then."
            yield _slip(removals, problem, removals.series.rows[gap])


def _observed_without_fishing(model: Model, removals: Removals, value: Evaluator) -> Iterator[Slip]:
    """Years with an observed catch, in which a table makes the fleet's rate of fishing 0."""
    if removals.fleet is None:
        return
    drivers = [x.driver for x in model.fishing_by(list(model.spec.fleets).index(removals.fleet))]
    if not drivers or not all(map(is_known, drivers)):
        return
    shape = model.axes.shape(["year", "area"])
    is_fishing = np.any([by_year(value(x), shape).any(axis=1) for x in drivers], axis=0)
    series = removals.series
    if not (years := series.years[series.values.any(axis=1) & ~is_fishing]).size:
        return
    for name in row_accounting.tables_in(model.inputs, drivers):
        table = model.inputs.tables[name]
        if "year" in table.keyed.axes and not table.owners.all():
            yield Origin.of(table.keyed.sheet).slip(
                "missing_rows",
                f"the fleet '{removals.fleet}' does not fish in {spans(years)}, when "
                f"{series.origin.file} has its catch.",
                "Add the rows of those years.",
            )


def _caught_when_closed(removals: Removals) -> Iterator[Slip]:
    series = removals.series
    usual = np.array([np.median(x[x > 0]) if x.any() else 0 for x in series.values.T])
    is_caught = removals.closed & (series.values > _MOST_WHEN_CLOSED * usual)
    is_caught &= series.values > _MATERIAL * removals.usual_total
    if is_caught.any():
        yield series.origin.slip(
            "catch_in_closure",
            f"{series.subject} is up to {series.values[is_caught].max():.6g} in "
            f"{series.named(np.flatnonzero(is_caught.any(axis=1)))}, within its closure.",
            "Correct the table or the key 'closed', which takes no catch away.",
            series.rows[is_caught],
        )
