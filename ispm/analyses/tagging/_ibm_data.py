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
class Fishery:
    """Times count steps from the start of the first year.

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
        edges, day = self.days.astype(float), days.astype(float)
        time = np.clip(np.searchsorted(edges, day, side="right") - 1, 0, len(edges) - 2)
        passed = (day - edges[time]) / np.diff(edges)[time]
        return time, passed, np.interp(day, edges, self.months)


class Migrations(NamedTuple):
    """Half of a step's migration happens as it starts, and half as it ends: each is a moment.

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


class Animals(NamedTuple):
    """Releases.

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


class Returns(NamedTuple):
    """Recaptures.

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
    given, index = table.labels(column), {label: k for k, label in enumerate(labels)}
    found = np.array([index.get(label, -1) for label in given], np.int64)
    if (found < 0).any():
        advice = choices(given[found < 0][0], labels)
        table.refuse(found < 0, column, f"it is not in the table of {source}. {advice}")
    return found


def read_fishery(effort: Records, steps: Records) -> Fishery:
    effort.need(1, "the model")
    steps.need(1, "the model")
    steps.refuse_repeats("step")
    labels, year = list(steps.labels("step")), whole_years(effort)
    effort.refuse((year < 1000) | (year > year.min() + 200), "year", "it is not a likely year.")
    years, areas = np.arange(year.min(), year.max() + 1), list(dict.fromkeys(effort.labels("area")))
    days, months = _calendar(steps, years)
    time = (year - years[0]) * len(labels) + positions(effort, "step", labels, "steps")
    area = positions(effort, "area", areas, "effort")
    twice = pd.Series(time * len(areas) + area).duplicated().to_numpy()
    effort.refuse(twice, None, "an earlier row has its year, step and area. Add them up.")

    def grid(values: Floats) -> Floats:
        cells = np.full((len(days) - 1, len(areas)), np.nan)
        cells[time, area] = values
        return cells

    total, observed = effort.not_negative("effort"), effort.not_negative("observed_effort", 0)
    for t, a in np.argwhere(np.isnan(grid(total)))[:1]:
        raise InputError(
            f"{effort.name} has no row for year {years[t // len(labels)]}, step "
            f"{labels[t % len(labels)]}, area {areas[a]}. Add one, with 0 if none fished."
        )
    effort.refuse(observed > total, "observed_effort", "it is part of effort, so cannot exceed it.")
    returned = effort.not_negative("high_grading", 0)
    effort.refuse(returned >= 1, "high_grading", "it should be a share, below 1.")
    catch = effort.not_negative("catch", 0)
    effort.refuse((catch > 0) & (total == 0), "catch", "there is a catch, but no effort.")
    fleets = np.stack([grid(total - observed), grid(observed)])
    landed = grid(catch) if "catch" in effort else None
    return Fishery(years, labels, areas, days, months, fleets, landed, grid(1 - returned))


def _calendar(steps: Records, years: Integers) -> tuple[NDArray[np.datetime64], Floats]:
    column, starts = "start_month_day", []
    for k, text in enumerate(steps.labels(column)):
        try:
            starts.append(day_of_year(str(text)))
        except ValueError as fault:
            steps.refuse(np.arange(len(steps)) == k, column, f"{fault}.")
    dates = [f"{y + (x < starts[0])}-{x}" for y in (*years, years[-1] + 1) for x in starts]
    days = np.array(dates[: len(years) * len(starts) + 1], "datetime64[D]")
    spans = np.diff(days).astype(float)[: len(starts)]
    steps.refuse(spans <= 0, column, "the next step does not start after it. Put them in order.")
    shares = steps.positive("duration") if "duration" in steps else spans / spans.sum()
    if abs(shares.sum() - 1) > 0.004:
        raise InputError(
            f"{steps.name}: its durations add up to {shares.sum():g}, and not 1. Give years."
        )
    months = 12 * shares / shares.sum()
    return days, np.append(0.0, np.cumsum(np.tile(months, len(years))))


def read_routes(routes: Records | None, fishery: Fishery) -> Routes:
    areas, none = len(fishery.areas), np.zeros(0, np.int64)
    if routes is None or not len(routes):
        return Routes(none, [], none, Migrations(none, none.reshape(0, 0), np.zeros((0, areas, 0))))
    step = positions(routes, "step", fishery.steps, "steps")
    source, target = (positions(routes, x, fishery.areas, "effort") for x in ("area", "to_area"))
    routes.refuse(source == target, "to_area", "it is the area that the route leaves.")
    twice = pd.DataFrame([step, source, target]).T.duplicated().to_numpy()
    routes.refuse(twice, None, "an earlier row has the same route. Keep one.")
    shares = np.zeros((len(fishery.steps), areas, areas))
    shares[step, target, source] = routes.positive("share", 1)
    leaves = shares.sum(axis=1, keepdims=True)
    shares = shares / np.where(leaves > 0, leaves, 1) - np.eye(areas) * (leaves > 0)
    movers, first = np.unique(source, return_index=True)
    depths, depth = routes.numbered(["depth"] * ("depth" in routes))
    clash = depth != depth[first][np.searchsorted(movers, source)]
    routes.refuse(clash, "depth", "an earlier route from this area has another. Give it one.")
    order = np.flatnonzero(np.tile(leaves.any(axis=(1, 2)), len(fishery.years)).repeat(2))
    sources = np.zeros((len(order), (leaves > 0).sum(axis=2).max()), np.int64)
    flow = np.zeros((len(order), areas, sources.shape[1]))
    for moment, s in enumerate(order // 2 % len(fishery.steps)):
        own = np.flatnonzero(leaves[s])
        sources[moment, : len(own)], flow[moment, :, : len(own)] = own, shares[s][:, own]
    return Routes(movers, depths, depth[first], Migrations(order, sources, flow))


def read_releases(tags: Records, fishery: Fishery, order: Integers, curve: Integers) -> Animals:
    time, passed, month = fishery.when(tags.dates("release_date"))
    moment = np.searchsorted(order, 2 * time + 0.5 * (passed > 0))
    area = positions(tags, "release_area", fishery.areas, "effort")
    return Animals(area, time, passed, month, moment, curve)


def read_returns(
    tags: Records, fishery: Fishery, migrations: Migrations, released: Animals
) -> tuple[Returns, Flags]:
    """Also which animals no route could have brought to their area, which counts as unknown."""
    time, _, month = fishery.when(tags.dates("recapture_date"))
    moment = np.searchsorted(migrations.order, 2 * time, side="right") - 1
    fleet, length = np.zeros(len(tags), np.int64), np.zeros(len(tags))
    if "observed" in tags or fishery.effort[1].any():
        fleet = tags.yes_or_no("observed").astype(np.int64)
    if "recapture_length" in tags:
        measured = ~tags.blank("recapture_length")
        length[measured] = tags.where(measured).positive("recapture_length")
    areas = np.arange(len(fishery.areas))[:, None]
    where, within_reach = np.ones((len(areas), len(tags)), bool), areas == released.area
    if "recapture_area" in tags:
        known = ~tags.blank("recapture_area")
        found = positions(tags.where(known), "recapture_area", fishery.areas, "effort")
        where[:, known] = areas == found
    for k, (sources, flow) in enumerate(zip(migrations.sources, migrations.flow, strict=True)):
        meets = (released.moment <= k) & (k <= moment)
        within_reach |= (flow > 0) @ within_reach[sources] & meets
    astray = ~(where & within_reach).any(axis=0)
    where[:, astray] = True
    possible = (where & within_reach & (fishery.effort[fleet, time].T > 0)).any(axis=0)
    why = "there was no effort of its kind, observed or not, where and when it was recaptured."
    tags.refuse(~possible, "recapture_date", f"{why} Correct it, or the effort.")
    return Returns(time, 1.0 * where, fleet, month, moment, length), astray
