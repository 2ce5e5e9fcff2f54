"""Find when each fleet fished, and carry a closed fleet's discard mortality into the future."""

from collections.abc import Iterable

import numpy as np

from ispm.fields.graph import Evaluator, Input, Node, walk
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
