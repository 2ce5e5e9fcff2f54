"""Find when each fleet fished, and carry on the inputs that a closed fleet needs to fish again."""

import ast
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ispm.fields.graph import Evaluator, Input, Node, walk
from ispm.fields.syntax import parse
from ispm.numerics.arrays import Flags
from ispm.observations.parameters import VALUES, Parameters
from ispm.spec.model import Model
from ispm.spec.resolve.inputs import Inputs, as_slice

_NUDGE = 1e-3


def years_not_zero(node: Node, inputs: Inputs, settings: Parameters) -> Flags:
    """By year, whether any cell of a formula can be other than 0; one flag if it is not by year.

    It is tried at the parameters' starts and beside them, since an estimate may start at 0.
    """
    flags = []
    for nudge in (0.0, _NUDGE):
        values = settings.start + nudge * (settings.phase > 0)
        with np.errstate(all="ignore"):
            cells = np.asarray(Evaluator.of({**inputs.arrays, VALUES: values}).array(node))
        flags.append((np.nan_to_num(cells) != 0).reshape(node.shape.get("year", 1), -1).any(axis=1))
    return np.asarray(flags[0] | flags[1])


def _fitted_years(nodes: Iterable[Node], model: Model) -> Flags:
    """The fitted years in which any of some formulas is not 0; all, if one reads the stock."""
    flags = np.zeros(model.axes.years, bool)
    for node in nodes:
        if node.reads_stock:
            return ~np.zeros_like(flags)
        flags |= years_not_zero(node, model.inputs, model.arguments.parameters)[: len(flags)]
    return flags


def years_fished(model: Model, position: int) -> Flags:
    """The fitted years in which a fleet fished."""
    return _fitted_years((x.driver for x in model.fishing_by(position)), model)


def estimated_fleets(model: Model) -> dict[int, Flags]:
    """By position, the years fished by each fleet whose rate of fishing is a parameter by year."""
    return {
        k: years_fished(model, k)
        for k, fleet in enumerate(model.spec.fleets.values())
        if fleet.driven_by in ("F", "harvest_rate") and _yearly_parameters(model, k)
    }


def _yearly_parameters(model: Model, position: int) -> list[str]:
    names = model.inputs.parameters_in(walk(x.driver for x in model.fishing_by(position)))
    return [x for x in names if "year" in model.spec.parameters[x].by]


def _tables_of_rate(model: Model, position: int) -> set[str]:
    """The tables that a fleet's driver reads, and those that list the cells of its parameters."""
    read = walk(x.driver for x in model.fishing_by(position))
    names = {column.table for x in read if (column := model.inputs.columns.get(x))}
    for parameter in _yearly_parameters(model, position):
        if cells := model.spec.parameters[parameter].cells:
            names |= {x.id for x in ast.walk(parse(cells)) if isinstance(x, ast.Name)}
    return names & model.spec.tables.keys()


def reopen_estimated_rates(fitted: Model, future: Inputs) -> None:
    """Give an assessment a rate to estimate in future years, for each fleet that has closed.

    The tables that say when it fishes go on with its rows of the last year that it did.
    """
    fleets = estimated_fleets(fitted)
    tables = {k: _tables_of_rate(fitted, k) for k in range(len(fitted.spec.fleets))}
    readers = Counter(name for names in tables.values() for name in names)
    for position, is_fished in fleets.items():
        if is_fished[-1] or not is_fished.any():
            continue
        for name in tables[position]:
            table = future.tables[name]
            axes = table.keyed.axes
            if "year" in axes and ("fleet" in axes or readers[name] == 1):
                owners = table.owners.copy()
                own = owners[tuple(position if x == "fleet" else slice(None) for x in axes)]
                own[fitted.axes.years :] = own[np.flatnonzero(is_fished)[-1]]
                future.tables[name] = replace(table, owners=owners)


def hold_discard_mortality(fitted: Model, future: Inputs) -> dict[str, tuple[str, int]]:
    """Give each closed fleet the discard mortality of the last year that it fished, if it has none.

    A table may leave it at 0 in years with no fishing, where it has no effect. Held at that, all
    the discards of a reopened fishery would survive.

    Returns the table and that year's position, for each fleet that this concerns.
    """
    names = list(fitted.spec.fleets)
    curves = [[x.discard_mortality for x in fitted.fishing_by(k)] for k in range(len(names))]
    held = {}
    for position, name in enumerate(names):
        pieces = [as_slice(x) for x in curves[position]]
        if not pieces or pieces[0] is None or "year" not in curves[position][0].shape:
            continue
        node, labels = pieces[0]
        column = fitted.inputs.columns.get(node)
        others = walk(x for k, nodes in enumerate(curves) if k != position for x in nodes)
        is_own = "fleet" in labels or node not in others
        if column is None or not is_own or node.name.endswith("<listed>"):
            continue
        fished = np.flatnonzero(years_fished(fitted, position))
        kills = _fitted_years(curves[position], fitted)
        if not len(fished) or kills[-1] or not kills[fished[-1]]:
            continue
        longer = future.table(column.table, column.column)
        assert isinstance(longer, Input)
        values = np.array(future.arrays[longer.name])
        own = tuple(
            labels[x] if x == "fleet" and x in labels else slice(None) for x in longer.shape
        )
        later = values[own][fitted.axes.years :]
        later[...] = np.where(np.nan_to_num(later) == 0, values[own][fished[-1]], later)
        future.replace_column(longer, values)
        held[name] = column.table, int(fished[-1])
    return held
