"""Read the tables of the individual-based model into arrays by time step, area and animal."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ispm.analyses.framework.records import Records
from ispm.analyses.framework.seasons import day_of_year, whole_years
from ispm.errors import InputError, choices
from ispm.fields.axes import Label
from ispm.numerics.arrays import Flags, Floats, Integers


@dataclass(frozen=True)
class EffortData:
    """The model's calendar, and the effort and catch in each time and area.

    Times count steps from the start of the first year.

    Attributes:
        days: The first day of each time, and the day after the last.
        months: The months from the start to each of those.
        effort: By time and area, without observers and with them.
        catch: By time and area, if it was given.
        kept: The share that is not high-graded, likewise.
    """

    years: Integers
    steps: list[Label]
    areas: list[Label]
    days: NDArray[np.datetime64]
    months: Floats
    effort: Floats
    catch: Floats | None
    kept: Floats

    def when(self, days: NDArray[np.datetime64]) -> tuple[Integers, Floats, Floats]:
        """Each day's time, the share of that which has passed, and its months from the start."""
        edges = self.days.astype(float)
        day = days.astype(float)
        time = np.clip(np.searchsorted(edges, day, side="right") - 1, 0, len(edges) - 2)
        passed = (day - edges[time]) / np.diff(edges)[time]
        return time, passed, np.interp(day, edges, self.months)


class Migrations(NamedTuple):
    """The moments at which animals may migrate, and the routes that are open at each.

    Half of a step's migration happens as it starts, and half as it ends: each is a moment.

    Attributes:
        order: Twice its step's time, plus 1 if it is at the end.
        sources: The areas that animals may leave at each moment, padded with the first area.
        flow: By moment, area and source: the gain from each animal that sets out.
    """

    order: Integers
    sources: Integers
    flow: Floats


class Routes(NamedTuple):
    """The areas that animals may leave, and the group within which each shares its sd."""

    areas: Integers
    depths: list[dict[str, Label]]
    depth: Integers
    migrations: Migrations


class IbmReleases(NamedTuple):
    """The release of each tagged animal.

    Attributes:
        passed: The share of the step that had gone by.
        month: Months from the model's start.
        moment: The first migration that it meets.
        curve: Which of the distinct growth groups and lengths it has.
    """

    area: Integers
    time: Integers
    passed: Floats
    month: Floats
    moment: Integers
    curve: Integers


class IbmRecaptures(NamedTuple):
    """The recapture of each animal that was reported.

    Attributes:
        where: By area and animal: 1 in the area of recapture, or in all if that is not known.
        fleet: 1 if an observer was aboard.
        moment: The last migration before it.
        length: 0 if it is not known.
    """

    time: Integers
    where: Floats
    fleet: Integers
    month: Floats
    moment: Integers
    length: Floats


def positions(table: Records, column: str, labels: Sequence[Label], source: str) -> Integers:
    """The position among `labels` of each row's label. `source` names the table that has them."""
    row_labels = table.labels(column)
    index = {label: k for k, label in enumerate(labels)}
    indices = np.array([index.get(label, -1) for label in row_labels], np.int64)
    if (indices < 0).any():
        advice = choices(row_labels[indices < 0][0], labels)
        table.refuse(indices < 0, column, f"it is not in the table of {source}.", advice)
    return indices


def read_effort(effort: Records, steps: Records) -> EffortData:
    """The calendar, effort and catch, from the tables of effort and of steps."""
    effort.need(1, "the model")
    steps.need(1, "the model")
    steps.refuse_repeats("step")
    labels = list(steps.labels("step"))
    year = whole_years(effort)
    effort.refuse((year < 1000) | (year > year.min() + 200), "year", "it is not a likely year.")
    years = np.arange(year.min(), year.max() + 1)
    areas = list(dict.fromkeys(effort.labels("area")))
    days, months = _calendar(steps, years)
    time = (year - years[0]) * len(labels) + positions(effort, "step", labels, "steps")
    area = positions(effort, "area", areas, "effort")
    twice = pd.Series(time * len(areas) + area).duplicated().to_numpy()
    effort.refuse(twice, None, "an earlier row has its year, step and area.", "Add them up.")

    def grid(values: Floats) -> Floats:
        cells = np.full((len(days) - 1, len(areas)), np.nan)
        cells[time, area] = values
        return cells

    total = effort.not_negative("effort")
    observed = effort.not_negative("observed_effort", 0)
    if len(missing := np.argwhere(np.isnan(grid(total)))):
        t, a = missing[0]
        raise InputError(
            f"{effort.name} has no row for year {years[t // len(labels)]}, step "
            f"{labels[t % len(labels)]}, area {areas[a]}.",
            "Add one, with 0 if none fished.",
            code="missing",
            place=effort.name,
        )
    effort.refuse(observed > total, "observed_effort", "it is part of effort, so cannot exceed it.")
    high_grading = effort.not_negative("high_grading", 0)
    effort.refuse(high_grading >= 1, "high_grading", "it should be a share, below 1.")
    catch = effort.not_negative("catch", 0)
    effort.refuse((catch > 0) & (total == 0), "catch", "there is a catch, but no effort.")
    fleets = np.stack([grid(total - observed), grid(observed)])
    landed = grid(catch) if "catch" in effort else None
    return EffortData(years, labels, areas, days, months, fleets, landed, grid(1 - high_grading))


def _calendar(steps: Records, years: Integers) -> tuple[NDArray[np.datetime64], Floats]:
    """The first day of each time and the day after the last, and the months to each of those."""
    column = "start_month_day"
    starts = []
    for k, text in enumerate(steps.labels(column)):
        try:
            starts.append(day_of_year(str(text)))
        except ValueError as error:
            steps.refuse(np.arange(len(steps)) == k, column, f"{error}.")
    dates = [f"{y + (x < starts[0])}-{x}" for y in (*years, years[-1] + 1) for x in starts]
    days = np.array(dates[: len(years) * len(starts) + 1], "datetime64[D]")
    spans = np.diff(days).astype(float)[: len(starts)]
    steps.refuse(spans <= 0, column, "the next step does not start after it.", "Put them in order.")
    shares = steps.positive("duration") if "duration" in steps else spans / spans.sum()
    if abs(shares.sum() - 1) > 0.004:
        raise InputError(
            f"its durations add up to {shares.sum():g}, and not 1.", "Give years.", place=steps.name
        )
    months = 12 * shares / shares.sum()
    return days, np.append(0.0, np.cumsum(np.tile(months, len(years))))


def read_routes(routes: Records | None, effort_data: EffortData) -> Routes:
    """The migration routes, which are none if there is no table of them."""
    n_areas = len(effort_data.areas)
    empty = np.zeros(0, np.int64)
    if routes is None or not len(routes):
        return Routes(
            empty, [], empty, Migrations(empty, empty.reshape(0, 0), np.zeros((0, n_areas, 0)))
        )
    step = positions(routes, "step", effort_data.steps, "steps")
    source, target = (
        positions(routes, x, effort_data.areas, "effort") for x in ("area", "to_area")
    )
    routes.refuse(source == target, "to_area", "it is the area that the route leaves.")
    twice = pd.DataFrame([step, source, target]).T.duplicated().to_numpy()
    routes.refuse(twice, None, "an earlier row has the same route.", "Keep one.", code="conflict")
    shares = np.zeros((len(effort_data.steps), n_areas, n_areas))
    shares[step, target, source] = routes.positive("share", 1)
    leaves = shares.sum(axis=1, keepdims=True)
    shares = shares / np.where(leaves > 0, leaves, 1) - np.eye(n_areas) * (leaves > 0)
    movers, first = np.unique(source, return_index=True)
    depths, depth = routes.numbered(["depth"] if "depth" in routes else [])
    clash = depth != depth[first][np.searchsorted(movers, source)]
    routes.refuse(clash, "depth", "an earlier route from this area has another.", "Give it one.")
    order = np.flatnonzero(np.tile(leaves.any(axis=(1, 2)), len(effort_data.years)).repeat(2))
    sources = np.zeros((len(order), (leaves > 0).sum(axis=2).max()), np.int64)
    flow = np.zeros((len(order), n_areas, sources.shape[1]))
    for moment, s in enumerate(order // 2 % len(effort_data.steps)):
        open_sources = np.flatnonzero(leaves[s])
        sources[moment, : len(open_sources)] = open_sources
        flow[moment, :, : len(open_sources)] = shares[s][:, open_sources]
    return Routes(movers, depths, depth[first], Migrations(order, sources, flow))


def read_releases(
    tags: Records, effort_data: EffortData, order: Integers, curve: Integers
) -> IbmReleases:
    """The releases, given the `order` of the migrations and each animal's growth `curve`."""
    time, passed, month = effort_data.when(tags.dates("release_date"))
    moment = np.searchsorted(order, 2 * time + 0.5 * (passed > 0))
    area = positions(tags, "release_area", effort_data.areas, "effort")
    return IbmReleases(area, time, passed, month, moment, curve)


def read_recaptures(
    tags: Records, effort_data: EffortData, migrations: Migrations, released: IbmReleases
) -> tuple[IbmRecaptures, Flags]:
    """The recaptures, and which of them no route could have brought to their area.

    The area of those counts as unknown.
    """
    time, _, month = effort_data.when(tags.dates("recapture_date"))
    moment = np.searchsorted(migrations.order, 2 * time, side="right") - 1
    fleet = np.zeros(len(tags), np.int64)
    length = np.zeros(len(tags))
    if "observed" in tags or effort_data.effort[1].any():
        fleet = tags.yes_or_no("observed").astype(np.int64)
    if "recapture_length" in tags:
        measured = ~tags.blank("recapture_length")
        length[measured] = tags.where(measured).positive("recapture_length")
    areas = np.arange(len(effort_data.areas))[:, None]
    where = np.ones((len(areas), len(tags)), bool)
    within_reach = areas == released.area
    if "recapture_area" in tags:
        known = ~tags.blank("recapture_area")
        indices = positions(tags.where(known), "recapture_area", effort_data.areas, "effort")
        where[:, known] = areas == indices
    for k, (sources, flow) in enumerate(zip(migrations.sources, migrations.flow, strict=True)):
        meets = (released.moment <= k) & (k <= moment)
        within_reach |= (flow > 0) @ within_reach[sources] & meets
    unreachable = ~(where & within_reach).any(axis=0)
    where[:, unreachable] = True
    possible = (where & within_reach & (effort_data.effort[fleet, time].T > 0)).any(axis=0)
    why = "there was no effort of its kind, observed or not, where and when it was recaptured."
    tags.refuse(~possible, "recapture_date", f"{why} Correct it, or the effort.")
    return IbmRecaptures(time, 1.0 * where, fleet, month, moment, length), unreachable
