"""Releases of tagged animals: each is a sample of when and where they were reported, if ever."""

import itertools
from dataclasses import replace

import numpy as np

from ispm.dynamics import tag_recaptures
from ispm.dynamics.history import Dynamics
from ispm.dynamics.tag_movement import RELEASE_YEAR
from ispm.dynamics.tag_recaptures import COHORT
from ispm.errors import InputError, Message
from ispm.fields.axes import Axes, Label
from ispm.fields.field import Field
from ispm.fields.graph import Node
from ispm.fields.operations import product
from ispm.numerics.arrays import Flags
from ispm.observations.compositions import NEVER
from ispm.spec.document import schema
from ispm.spec.likelihood.data_sets import DataSet, refuse_no_rows, value_column
from ispm.spec.likelihood.rows import Rows
from ispm.spec.likelihood.tag_growth_movement import within_a_year
from ispm.spec.population.event_inputs import EventInputs
from ispm.spec.population.events import duration_of
from ispm.spec.resolve import ranges
from ispm.tables.faults import Faults
from ispm.tables.keys import Cells, KeyedSheet

_LIBERTY = "steps_at_liberty"
_RELEASED = "n_released"
_YEARS_FOLLOWED = 5


def _start(cells: Cells, axes: Axes) -> int:
    return cells.get("year", (0,))[0] * axes.size("step") + cells.get("step", (0,))[0]


def _counted(settings: schema.TagRecaptures, axes: Axes, releases: list[Cells]) -> Flags:
    """Whether recaptures count, by release and step at liberty."""
    steps = axes.size("step")
    starts = np.array([_start(cells, axes) for cells in releases])
    years = axes.years - max(axes.last_year - (settings.data.through or axes.last_year), 0)
    since = np.arange(
        min(settings.longest or _YEARS_FOLLOWED * steps, years * steps - starts.min())
    )
    return np.asarray((since >= settings.mixing_steps) & (starts[:, None] + since < years * steps))


def read_recaptures(
    name: str, settings: schema.TagRecaptures, keyed: KeyedSheet, axes: Axes, faults: Faults
) -> tuple[DataSet, list[Message]]:
    """The counts of each release, with those never seen last; and any warnings."""
    sheet = keyed.sheet
    for column in (*(x for x in ("year", "step") if axes.size(x) > 1), _RELEASED, _LIBERTY):
        if column not in keyed.axes:
            sheet.require(
                column, "which tag_recaptures needs (or give all its rows one, with 'at')"
            )
    if settings.sample_size is not None or "sample_size" in keyed.other_columns:
        raise InputError(
            f"a release's sample size is its {_RELEASED}.",
            "Remove 'sample_size', and use 'weight' or a dirichlet_multinomial to make it count "
            "for less.",
            code="conflict",
            place=sheet.name,
        )
    column = value_column(replace(keyed, keys=(*keyed.keys, _LIBERTY, _RELEASED)), settings.data)
    keyed = replace(keyed, keys=(*keyed.keys, _LIBERTY))
    places: list[str] = [axis for axis in ("fleet", "to_area") if axis in keyed.axes]
    _check_rows(keyed, column, places, faults)
    empty = [
        row for row in keyed.cells if sheet.number(row, _RELEASED) == sheet.number(row, column) == 0
    ]
    keyed = keyed.without(dict.fromkeys(empty, "none were released"))
    refuse_no_rows(keyed, name)

    releases: dict[tuple[object, ...], list[int]] = {}
    for row, cells in keyed.cells.items():
        releases.setdefault(tuple(x for a, x in cells.items() if a not in places), []).append(row)
    counted = _counted(settings, axes, [keyed.cells[rows[0]] for rows in releases.values()])
    if not counted.any():
        raise InputError(
            "no step after mixing_steps is followed.",
            "Lower it.",
            code="insufficient_data",
            place=sheet.name,
        )
    shape = (counted.shape[1], *(axes.size(axis) for axis in places))
    counts = np.zeros((len(releases), np.prod(shape) + 1))
    source_cells = []
    ignored = 0.0
    for k, rows in enumerate(releases.values()):
        release_cells = [(rows[0], column)] * counts.shape[1]
        earlier = dict[tuple[int, ...], int]()
        for row in rows:
            since = int(sheet.number(row, _LIBERTY)) - 1
            count = sheet.number(row, column)
            cell = (since, *(keyed.cells[row][axis][0] for axis in places))
            if earlier.setdefault(cell, row) != row and not settings.data.repeats:
                advice = ", or set repeats = true to add them up"
                faults.add(row, keyed.duplicate(row, earlier[cell], advice))
            if since < shape[0] and counted[k, since]:
                position = int(np.ravel_multi_index(cell, shape))
                counts[k, position] += count
                release_cells[position] = (earlier[cell], column)
            elif not axes.cut and settings.data.through is None:
                ignored += count
        released = sheet.number(rows[0], _RELEASED)
        counts[k, -1] = released - counts[k].sum()
        source_cells.append(release_cells)
        _check_release(keyed, rows, column, faults)
    faults.refuse()
    labels = [range(1, shape[0] + 1), *(axes[axis].labels for axis in places)]
    bins: list[dict[str, Label]] = [
        dict(zip((_LIBERTY, *places), x, strict=True)) for x in itertools.product(*labels)
    ]
    bins.append({_LIBERTY: NEVER})
    warning = Message(
        "recaptures_not_scored",
        f"{ignored:g} recaptures count as never seen, since they were within "
        "mixing_steps, or after 'longest' steps or the model's last year.",
        place=sheet.name,
    )
    data = DataSet(
        name, settings.kind, str(settings.data.file), keyed, source_cells, bins, counts, sparse=True
    )
    return data, [warning] if ignored else []


def _check_rows(keyed: KeyedSheet, column: str, places: list[str], faults: Faults) -> None:
    sheet = keyed.sheet
    unread = sheet.check_numbers([_LIBERTY, _RELEASED, column], faults)
    for row, cells in keyed.cells.items():
        for name in () if row in unread else (_LIBERTY, _RELEASED, column):
            value = sheet.number(row, name)
            least = int(name == _LIBERTY)
            if value < least or not value.is_integer():
                why = (
                    "A recapture cannot be before its release, whose own step is 1."
                    if least
                    else ""
                )
                place = sheet.place(row, name)
                faults.add(
                    row,
                    Message(
                        "invalid_value",
                        f"it should be a whole number, {least} or more.",
                        why,
                        place=place,
                    ),
                )
        if spanned := [x for x in ("year", "step", *places) if len(cells.get(x, ())) > 1]:
            faults.add(
                row,
                Message(
                    "invalid_value",
                    f"it should name a single {spanned[0]}.",
                    place=sheet.place(row),
                ),
            )
    faults.refuse()


def _check_release(keyed: KeyedSheet, rows: list[int], column: str, faults: Faults) -> None:
    sheet = keyed.sheet
    released = sheet.number(rows[0], _RELEASED)
    for row in rows:
        if sheet.number(row, _RELEASED) != released:
            faults.add(
                row,
                Message(
                    "conflict",
                    f"it differs from row {rows[0]}, of the same release.",
                    "Give the whole release in each of its rows.",
                    place=sheet.place(row, _RELEASED),
                ),
            )
    if (total := sum(sheet.number(row, column) for row in rows)) > released:
        place = sheet.place(rows[0], _RELEASED)
        faults.add(
            rows[0],
            Message(
                "conflict",
                f"{total:g} of these {released:g} were recaptured.",
                "Correct it.",
                place=place,
            ),
        )


def expected_fates(rows: Rows, settings: schema.TagRecaptures, dynamics: Dynamics) -> Node:
    """The probability of each fate of each release of tags."""
    spec = rows.context.spec
    axes = rows.axes
    if not any(fleet.driven_by for fleet in spec.fleets.values()):
        raise rows.context.error(
            rows.key, "no fleet fishes, so none can recapture tags.", "Add one.", code="missing"
        )
    if settings.released is not None:
        released = within_a_year(rows, "released", settings.released)
    elif "length" in rows.cells[0] or axes.size("length") == 1:
        released = rows.scope.state(next(iter(spec.events)), "before")
    else:
        raise rows.context.error(
            f"{rows.key}.released",
            "it is missing, and the data have no column 'length'.",
            f'Say what sizes were tagged, as in released = "before({next(iter(spec.events))}) * '
            'selectivity".',
            code="missing",
        )
    loss = within_a_year(rows, "shedding_rate", settings.shedding_rate)
    shed = tuple(
        (
            name,
            product(
                loss, rows.scope.resolve(duration_of(EventInputs(rows.scope), x), rows.key, name)
            ),
        )
        for name, x in spec.events.items()
        if isinstance(x, schema.MortalitySettings)
    )
    counted = _counted(settings, axes, rows.cells)
    told = rows.data.bins[0]
    tagging = tag_recaptures.Tagging(
        counted.shape[1],
        len(spec.fleets),
        tuple(axis for axis, x in (("fleet", "fleet"), ("area", "to_area")) if x in told),
        released,
        within_a_year(rows, "reporting_rate", settings.reporting_rate, ranges.SHARE, ["fleet"]),
        shed,
    )
    retention = rows.each("initial_retention", settings.initial_retention, ranges.SHARE)
    kept = product(retention, rows.supply("counted", 1.0 * counted, ("row", "bin")))
    releases = tag_recaptures.Releases(*_cohorts(rows), kept)
    return tag_recaptures.recapture_probabilities(dynamics, tagging, releases)


def _cohorts(rows: Rows) -> tuple[Node, Node, Node, Node]:
    """Years with fewer releases than the most are padded with cohorts that never start."""
    years, year = np.unique([x.get("year", (0,))[0] for x in rows.cells], return_inverse=True)
    slot = np.array([np.sum(year[:k] == year[k]) for k in range(len(year))])
    named = [axis for axis in rows.axes.stock if axis in rows.cells[0]]
    steps = np.full((slot.max() + 1, len(years)), -1)
    cells = np.ones((*steps.shape, *(rows.axes.size(axis) for axis in named)))
    for k, release in enumerate(rows.cells):
        steps[slot[k], year[k]] = release.get("step", (0,))[0]
        covered = np.zeros(cells.shape[2:])
        covered[np.ix_(*(release[axis] for axis in named))] = 1.0
        cells[slot[k], year[k]] = covered
    spread = Field.of(cells, (COHORT, RELEASE_YEAR, *named))
    return (
        rows.supply("release years", years, [RELEASE_YEAR]),
        rows.supply("release steps", steps, [COHORT, RELEASE_YEAR]),
        rows.supply("release cells", spread.values, spread.axes),
        rows.supply("cohorts", year * len(steps) + slot),
    )
