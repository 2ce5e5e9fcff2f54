"""Changes of unit or label within an index. Smaller slips are left to the residuals of a fit."""

from collections.abc import Iterator, Sequence

import numpy as np

from ispm.spec.document import schema
from ispm.spec.model import Model
from ispm.spec.plausibility.breaks import find_breaks
from ispm.spec.plausibility.slips import Slip
from ispm.spec.plausibility.yearly import Yearly, observed_series
from ispm.spec.resolve.scope import Scope

_LEAST_RATIO = 30
_LONG_RUN = 5  # Years.
_DWARFED = 200  # One value or series over another, were they alike but for their units.


def index_warnings(model: Model, scope: Scope) -> Iterator[Slip]:
    """The warnings of series that change their unit, or differ in it but share a catchability."""
    for data in model.data:
        settings = model.spec.observations[data.name]
        if not isinstance(settings, schema.Index | schema.Settlement):
            continue
        series = observed_series(f"'{data.name}'", data, model.axes, range(len(data.values)))
        if series is None or settings.distribution != "lognormal":
            continue
        own_scale = _catchability_axes(scope, data.name, settings)
        yield from _handovers(series)
        # A catchability that changes with the year absorbs a change of unit.
        if "year" not in own_scale:
            yield from _breaks(series)
            yield from _between_series(series, [x for x in series.varying_axes if x in own_scale])


def _breaks(series: Yearly) -> Iterator[Slip]:
    for subject, columns in series.groups(series.varying_axes):
        values = series.values[:, columns[0]]
        for series_break in find_breaks(values, _LEAST_RATIO):
            is_one_poor_year = series_break.first == series_break.last and (
                1 / _DWARFED < values[series_break.first] / values[series_break.neighbour] < 1
            )
            if not is_one_poor_year:  # That may be real, where there were few pot lifts.
                yield series.slip_at(subject, columns, series_break)


def _handovers(series: Yearly) -> Iterator[Slip]:
    """A series that ends just as another comes back after a long gap, as if it took its label."""
    by = [axis for axis in series.varying_axes if axis != "step"]
    groups = dict(series.groups(by))
    years = {name: np.flatnonzero(series.rows[:, x].any(axis=1)) for name, x in groups.items()}
    last_years = {int(x[-1]): name for name, x in years.items() if len(x) >= _LONG_RUN}
    for name, listed in years.items():
        for k in np.flatnonzero(np.diff(listed) > _LONG_RUN):
            resumed = int(listed[k + 1])
            is_yearly = np.median(np.diff(listed)) == 1
            if is_yearly and (ended := last_years.get(resumed - 1)):
                yield series.origin.slip(
                    "swapped_labels",
                    f"{name} stops in {series.years[listed[k]]} and comes back in "
                    f"{series.years[resumed]}, just as {ended} ends.",
                    "Check that the later rows have the right label.",
                    series.rows[resumed:, groups[name]],
                )


def _catchability_axes(
    scope: Scope, name: str, settings: schema.Index | schema.Settlement
) -> set[str]:
    catchability = settings.catchability
    if isinstance(catchability, schema.SolvedCatchability):
        return {scope.axes[axis].base for axis in catchability.solved_by}
    if isinstance(catchability, str):
        return set(scope.resolve(catchability, f"observations.{name}.catchability").shape)
    return set()


def _between_series(series: Yearly, catchability_axes: Sequence[str]) -> Iterator[Slip]:
    subjects = {columns[0]: subject for subject, columns in series.groups(series.varying_axes)}
    usual = np.array([np.median(x[x > 0]) for x in series.values.T])
    for _, columns in series.groups(catchability_axes):
        low, high = (columns[int(pick(usual[columns]))] for pick in (np.argmin, np.argmax))
        if usual[high] > _DWARFED * usual[low]:
            yield series.origin.slip(
                "unit_mismatch",
                f"{subjects[low]} is about {usual[low]:.3g}, but {subjects[high]} is about "
                f"{usual[high]:.3g}, and they share a catchability.",
                "Put them in the same unit, or give each its own catchability.",
                series.rows[:, [low, high]],
            )
