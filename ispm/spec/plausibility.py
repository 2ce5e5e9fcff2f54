"""Warn of inputs that are allowed, but are more likely a slip than meant."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ispm.dynamics.recruitment import Recruitment
from ispm.errors import listing
from ispm.fields.graph import Evaluator, Input, Node, Reads, number
from ispm.numerics.arrays import Floats
from ispm.observations.parameters import VALUES
from ispm.spec import row_accounting
from ispm.spec.document import schema
from ispm.spec.likelihood.data_sets import DataSet
from ispm.spec.model import Model
from ispm.spec.population.initial_state import DynamicsBuilder

# Wide enough for any real series, and still short of the thousand between kg and tonnes.
_JUMP = 300
_SPIKE = 100
_YIELDS = (1 / 500, 20)  # A year's catch over the weight of a year's recruits, were they grown.
_DWARFED = 900  # The main catch over another, were they alike but for kg and tonnes.
_LARGEST_CV = 3
_OF_A_SHARE = re.compile("selectiv|matur|legal|retention|retained|share|prop|prob", re.IGNORECASE)


@dataclass(frozen=True)
class _Series:
    """One fleet's catch or effort.

    Attributes:
        cells: A row for each year, and a column for each step, area and so on.
        weight: Of an average bin's animal, in the unit of the catch, if that is known.
    """

    what: str
    cells: Floats
    weight: float = math.nan


def likely_mistakes(model: Model, periods: DynamicsBuilder) -> list[str]:
    value = Evaluator.of({**model.inputs.arrays, VALUES: model.arguments.parameters.start})
    years = np.array(model.axes["year"].labels)
    with np.errstate(all="ignore"):
        series = list(_drivers(model, value))
        series += [x for data in model.data for x in _observed(periods, data, value)]
        found = [text for x in series for text in (*_gaps(x, years), *_leaps(x, years))]
        found += _off_scale(series, _yearly_recruits(model, periods, value))
    found += [text for data in model.data for text in _percentages(model, data)]
    sheets = [table.keyed.sheet for table in model.inputs.tables.values()]
    found += [
        f"{x.name} has no rows, so is all default." for x in sheets if not (x.rows or x.unused)
    ]
    return list(dict.fromkeys([*found, *_percent_tables(model)]))


def _is_known(node: Node) -> bool:
    return not node.reads & ~Reads.PARAMETERS


def _mean(node: Node | None, value: Evaluator) -> float:
    return float(np.mean(value(node).values)) if node and _is_known(node) else math.nan


def _by_year(model: Model, node: Node, value: Evaluator) -> Floats:
    shape = model.axes.shape(["year", "area"])
    field = value(node).take("year", slice(shape["year"])).expand(shape)
    return np.asarray(field.values).reshape(shape["year"], -1)


def _drivers(model: Model, value: Evaluator) -> Iterator[_Series]:
    for position, (name, given) in enumerate(model.spec.fleets.items()):
        own = model.fishing_by(position)
        if given.driven_by not in ("catch", "effort") or not own:
            continue
        if not all(_is_known(fleet.driver) for fleet in own):
            continue
        tables = set(row_accounting.tables_in(model.inputs, [fleet.driver for fleet in own]))
        files = listing(model.rows[f"tables.{x}"].file for x in model.drivers if x in tables)
        what = f"{files}: the" if files else "The"
        yield _Series(
            f"{what} {given.driven_by} of the fleet '{name}'",
            np.hstack([_by_year(model, fleet.driver, value) for fleet in own]),
            _mean(own[0].weight, value),
        )


def _observed(periods: DynamicsBuilder, data: DataSet, value: Evaluator) -> Iterator[_Series]:
    given = periods.spec.observations[data.name]
    cells = data.cells
    if not isinstance(given, schema.Catch) or given.part != "landed" or given.predicted:
        return
    if all(len(cell.get("year", ())) == 1 for cell in cells):
        places = [str({**cell, "year": None}) for cell in cells]
        columns = np.unique(places, return_inverse=True)[1]
        years = np.array([cell["year"][0] for cell in cells])
        totals = np.zeros((years.max() + 1, columns.max() + 1))
        np.add.at(totals, (years, columns), data.values[:, 0])
        each = periods.scope.name("weight", None) if given.measure == "weight" else number(1)
        what = f"{data.keyed.sheet.name}: the catch"
        yield _Series(what, totals, _mean(each, value))


def _gaps(series: _Series, years: np.ndarray) -> Iterator[str]:
    fished = np.flatnonzero(series.cells.sum(axis=1) > 0)
    if fished.size and (gaps := np.setdiff1d(np.arange(fished[0], fished[-1]), fished)).size:
        yield (
            f"{series.what} is nil in {listing(years[gaps])}, between years with some. Unless the "
            "fishery was closed, add the missing rows."
        )


def _leaps(series: _Series, years: np.ndarray) -> Iterator[str]:
    totals = series.cells.sum(axis=1)
    if (fished := np.flatnonzero(totals > 0)).size < 2:
        return
    ratios = totals[fished[1:]] / totals[fished[:-1]]
    usual = np.quantile(series.cells[series.cells > 0], 0.9, method="lower")
    if (leaps := np.flatnonzero((ratios > _JUMP) | (ratios < 1 / _JUMP))).size:
        before = fished[leaps[0]]
        after = fished[leaps[0] + 1]
        yield (
            f"{series.what} goes from {totals[before]:.6g} in {years[before]} to "
            f"{totals[after]:.6g} in {years[after]}. Check that all years are in the same unit."
        )
    elif (peaks := series.cells.max(axis=1)).max() > _SPIKE * usual:
        yield (
            f"{series.what} has a value of {peaks.max():.6g} in {years[peaks.argmax()]}, though "
            f"nine in ten are {usual:.6g} or less. Check its unit."
        )


def _yearly_recruits(model: Model, periods: DynamicsBuilder, value: Evaluator) -> float:
    """Those of the history; or, where they depend on the stock, the unfished."""
    unfished = [periods.schedule_of(name) for name in periods.in_use if name == "unfished"]
    for schedule in (periods.dynamics.schedule, *unfished):
        nodes = [x.event.recruits for x in schedule if isinstance(x.event, Recruitment)]
        if all(map(_is_known, nodes)):
            return float(sum(_by_year(model, node, value).sum(axis=1).mean() for node in nodes))
    return math.nan


def _off_scale(series: list[_Series], recruits: float) -> Iterator[str]:
    if not (weighed := [x for x in series if x.weight > 0 and x.cells.any()]):
        return

    def yearly(x: _Series) -> float:
        totals = x.cells.sum(axis=1)
        return float(np.median(totals[totals > 0]))

    main = max(weighed, key=lambda x: yearly(x) / x.weight)
    supply = recruits * main.weight
    if supply > 0 and not _YIELDS[0] < yearly(main) / supply < _YIELDS[1]:
        yield (
            f"{main.what} is about {yearly(main):.3g} a year, but at the starting values a year's "
            f"recruits would grow to about {supply:.3g}. Check that the catch and the weights are "
            "in the same unit (kg or tonnes), and the start of recruitment."
        )
        return
    for other in weighed:
        if yearly(other) / other.weight < yearly(main) / main.weight / _DWARFED:
            yield (
                f"{other.what} is about {yearly(other):.3g} a year, where another is "
                f"{yearly(main):.3g}. Check that they are in the same unit (kg or tonnes)."
            )


def _percentages(model: Model, data: DataSet) -> Iterator[str]:
    given = model.spec.observations[data.name]
    sheet = data.keyed.sheet
    if isinstance(given, schema.Lengths):
        is_sized = given.sample_size is not None or "sample_size" in sheet.columns
        if not is_sized and len(data.values) > 2 and np.allclose(data.values.sum(1), 100, atol=3):
            yield (
                f"{sheet.name}: every sample adds up to about 100, and is taken as that many "
                "animals. If these are percentages, add a column 'sample_size'."
            )
    reads_cv = isinstance(given, schema.Values) and given.sd is None and data.keeps_cv
    if reads_cv and "cv" in sheet.columns and (cv := np.median(data.column("cv"))) > _LARGEST_CV:
        yield (
            f"{sheet.place(column='cv')}: a cv of {cv:.3g} is {cv:.0%}, which gives the data "
            "almost no weight. If these are percentages, divide them by 100."
        )


def _percent_tables(model: Model) -> Iterator[str]:
    """Curves at length whose names say that they are shares, yet which rise to about 100."""
    for node, source in model.inputs.columns.items():
        assert isinstance(node, Input)
        name = source.table if source.column in (None, "value") else source.column
        if "length" in node.shape and _OF_A_SHARE.search(name):
            values = np.nan_to_num(model.inputs.arrays[node.name])
            if 10 < values.max() <= 100:
                sheet = model.inputs.tables[source.table].keyed.sheet
                yield (
                    f"{sheet.place(column=source.column)}: it rises to {values.max():.4g}, though "
                    "a share is at most 1. If these are percentages, divide them by 100."
                )
