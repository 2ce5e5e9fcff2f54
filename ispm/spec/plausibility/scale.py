"""Catches that are out of scale with the recruits, with other catches, or between areas."""

from collections.abc import Iterator, Sequence

import numpy as np

from ispm.dynamics.recruitment import Recruitment
from ispm.errors import listing
from ispm.fields.graph import Evaluator
from ispm.spec import row_accounting
from ispm.spec.model import Model
from ispm.spec.plausibility.removals import Removals, is_known
from ispm.spec.plausibility.slips import Slip
from ispm.spec.plausibility.yearly import by_year
from ispm.spec.population.initial_state import DynamicsBuilder

_YIELDS = (1 / 500, 20)  # A year's catch over the weight of a year's recruits, were they grown.
_DWARFED = 300  # Wide enough for real fleets and areas, and short of the 1000 between kg and t.
_MOST_UNLANDED = 8  # Discards, or the total catch, over the largest landed catch.
_SAME_UNIT = "Check that they are in the same unit (kg or tonnes)."


def scale_warnings(
    model: Model, periods: DynamicsBuilder, removals: Sequence[Removals], value: Evaluator
) -> Iterator[Slip]:
    """The warnings of a catch or an effort whose unit differs from the rest of the model's."""
    fished = [x for x in removals if x.usual_total > 0]
    uneven = {x: slip for x in fished if (slip := _between_parts(x))}
    yield from uneven.values()
    weighed = [x for x in fished if x.weight > 0 and x not in uneven]
    if not (landed := [x for x in weighed if x.is_landed]):
        return
    main = max(landed, key=lambda x: x.usual_animals)
    weights = _files_of_weights(model, periods)
    supply = _yearly_recruits(model, periods, value) * main.weight
    if supply > 0 and not _YIELDS[0] < main.usual_total / supply < _YIELDS[1]:
        yield main.series.origin.slip(
            "unit_mismatch",
            f"{main.series.subject} is about {main.usual_total:.3g} a year, but at the starting "
            f"values a year's recruits would grow to about {supply:.3g}.",
            f"Check that the catch and the weights{weights} are in the same unit (kg or tonnes), "
            "and the start of recruitment.",
        )
        return
    for other in weighed:
        ratio = other.usual_animals / main.usual_animals
        is_discarded = other.observation is not None and other.observation.part == "discarded"
        if ratio > _MOST_UNLANDED or (ratio < 1 / _DWARFED and not is_discarded):
            is_apart = main.series.origin.file != other.series.origin.file
            yield other.series.origin.slip(
                "unit_mismatch",
                f"{other.series.subject} is about {other.usual_total:.3g} a year, where another"
                f"{f', in {main.series.origin.file},' if is_apart else ''} is "
                f"{main.usual_total:.3g}.",
                _SAME_UNIT
                if (other.weight == 1) == (main.weight == 1)
                else f"One is in numbers: check their units, and that of the weights{weights}.",
                other.series.rows,
            )


def _files_of_weights(model: Model, periods: DynamicsBuilder) -> str:
    if "weight" not in periods.context.used:
        return ""
    tables = row_accounting.tables_in(model.inputs, [periods.scope.name("weight", None)])
    files = listing(model.inputs.tables[name].keyed.sheet.name for name in tables)
    return f" in {files}" if files else ""


def _between_parts(removals: Removals) -> Slip | None:
    """The warning of an area or a step whose catch is a thousandth of another's."""
    series = removals.series
    for axis in series.varying_axes:
        usual = []
        for subject, columns in series.groups([axis]):
            totals = np.where(removals.closed, 0, series.values)[:, columns].sum(axis=1)
            if (totals > 0).any():
                usual.append((float(np.median(totals[totals > 0])), subject, columns))
        usual.sort()
        if usual and usual[-1][0] > _DWARFED * usual[0][0]:
            logs = np.log([size for size, _, _ in usual])
            is_largest_odd = logs[-1] - np.median(logs) > np.median(logs) - logs[0] + 1e-9
            odd, other = (usual[-1], usual[0]) if is_largest_odd else (usual[0], usual[-1])
            return series.origin.slip(
                "unit_mismatch",
                f"{odd[1]} is about {odd[0]:.3g} a year, but {other[1]} is about {other[0]:.3g}.",
                _SAME_UNIT,
                series.rows[:, odd[2]],
            )
    return None


def _yearly_recruits(model: Model, periods: DynamicsBuilder, value: Evaluator) -> float:
    """The mean recruits of the history; or, where they depend on the stock, the unfished."""
    shape = model.axes.shape(["year", "area"])
    unfished = [periods.schedule_of(name) for name in periods.in_use if name == "unfished"]
    for schedule in (periods.dynamics.schedule, *unfished):
        nodes = [x.event.recruits for x in schedule if isinstance(x.event, Recruitment)]
        if all(map(is_known, nodes)):
            return float(sum(by_year(value(node), shape).sum(axis=1).mean() for node in nodes))
    return np.nan
