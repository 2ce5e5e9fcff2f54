"""How many tagged animals are caught and reported, under the rates that the stock has."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ispm.dynamics.catch_equation import survivals
from ispm.dynamics.harvest import Harvest
from ispm.dynamics.history import Dynamics
from ispm.dynamics.mortality import Mortality
from ispm.dynamics.tag_movement import RELEASE_YEAR, rerun, rerun_inputs
from ispm.dynamics.year import ScheduledEvent, Year
from ispm.fields.field import ZERO, Field, combine
from ispm.fields.graph import Applied, Node, Operation, State, joint_shape
from ispm.fields.specialise import at

COHORT = "_cohort"


@dataclass(frozen=True)
class Tagging:
    """What is particular to tagged animals.

    Attributes:
        longest: The steps for which each release is followed.
        fleets: How many fleets the model has.
        reported_by: Those of `fleet` and `area` by which recaptures are told apart.
        released: How a release is spread over the cells that it covers.
        shed: For each mortality event, the tag loss over its duration.
    """

    longest: int
    fleets: int
    reported_by: tuple[str, ...]
    released: Node
    reporting_rate: Node
    shed: tuple[tuple[str, Node], ...]


class Releases(NamedTuple):
    """The releases of tags. Those of a year are followed together, as its cohorts.

    Attributes:
        years: Those that have releases, along RELEASE_YEAR.
        steps: Of each cohort's release, along that and COHORT.
        cells: 1 in the stock's cells that each cohort covers.
        cohorts: Each row's position among all the cohorts.
        counted: By row and step at liberty: the share of tags kept at first, or 0 if not scored.
    """

    years: Node
    steps: Node
    cells: Node
    cohorts: Node
    counted: Node


def recapture_probabilities(dynamics: Dynamics, tagging: Tagging, releases: Releases) -> Node:
    """For each row, the chance of being reported by step, fleet and area, and then of never."""
    schedule = dynamics.schedule
    stock = dict(dynamics.stock)
    steps = schedule[-1].step + 1
    released = [at(tagging.released, "step", step) for step in range(steps)]
    shed = {(s, name): at(x, "step", s) for name, x in tagging.shed for s in range(steps)}
    reporting = {
        (step, fleet): at(at(tagging.reporting_rate, "step", step), "fleet", fleet)
        for step in range(steps)
        for fleet in range(tagging.fleets)
    }
    arguments = rerun_inputs(dynamics, [*released, *shed.values(), *reporting.values()])
    report_shape = {COHORT: releases.steps.shape[COHORT]}
    report_shape |= {axis: stock[axis] for axis in tagging.reported_by if axis in stock}

    def through_event(
        year: Year, moment: ScheduledEvent, tagged: Field, fleet_reports: list[Field]
    ) -> Field:
        """The tagged animals left after an event, whose reports are added to `fleet_reports`."""
        step = moment.step
        name = moment.name
        event = moment.event
        exposed = tagged
        remaining = year.through(step, [name], tagged)
        if isinstance(event, Mortality):
            loss = year.value(shed[step, name])
            exposed = tagged * survivals(year.value(State(name, "Z", {}, step)) + loss)[1]
            exposed = exposed if event.shares is None else exposed * year.value(event.shares)
            remaining = remaining * survivals(loss)[0]
        for fleet in event.fleets if isinstance(event, Mortality | Harvest) else ():
            rate = year.value(State(name, "F", {}, step, fleet.position)) * fleet.landed(year.value)
            reported = exposed * (rate * year.value(reporting[step, fleet.position]))
            fleet_reports[fleet.position] += reported.sum(set(reported.axes) - set(report_shape))
        return remaining

    def one_year(year: Year, tagged: Field, starts: Array, cells: Field) -> tuple[Field, Array]:
        reports = []
        for step in range(steps):
            # A cell that the stock leaves empty may still have tags released in it.
            spread = ((year.value(released[step]) + 1e-100) * cells).expand(stock)
            is_released = Field(1.0 * (starts == step), (COHORT,))
            tagged += spread * combine(jnp.divide, is_released, spread.sum(stock))
            fleet_reports = [ZERO.expand(report_shape)] * tagging.fleets
            for moment in schedule:
                if moment.step == step:
                    tagged = through_event(year, moment, tagged, fleet_reports)
            by_fleet = jnp.stack([jnp.moveaxis(x.values, -1, 0) for x in fleet_reports], axis=1)
            reports.append(by_fleet if "fleet" in tagging.reported_by else by_fleet.sum(axis=1))
        return tagged, jnp.stack(reports, axis=1).reshape(report_shape[COHORT], steps, -1)

    def function(*fields: Field) -> Field:
        years, starts, cells, cohorts, counted = fields[:5]
        inputs: Mapping[Node, Field] = dict(zip(arguments, fields[5:], strict=True))
        start_of = jnp.asarray(starts.values).T
        cells = Field(jnp.asarray(cells.values), cells.axes)

        def follow(k: Array) -> Array:
            def advance(tagged: Field, age: Array) -> tuple[Field, Array]:
                year = rerun(dynamics, inputs, jnp.asarray(years.values)[k] + age)
                release_steps = jnp.where(age == 0, start_of[k], -1)
                return one_year(year, tagged, release_steps, cells.take(RELEASE_YEAR, k))

            ages = jnp.arange((tagging.longest + steps - 2) // steps + 1)
            no_tags = ZERO.expand({**stock, **report_shape})
            reports = lax.scan(jax.checkpoint(advance, prevent_cse=False), no_tags, ages)[1]
            return jnp.swapaxes(reports, 0, 1).reshape(report_shape[COHORT], len(ages) * steps, -1)

        reports = lax.map(follow, jnp.arange(len(start_of)))
        times = start_of.ravel()[cohorts.values, None] + jnp.arange(tagging.longest)[None]
        by_row = reports.reshape(-1, *reports.shape[2:])[cohorts.values[:, None], times]
        chances = (by_row * counted.values[:, :, None]).reshape(len(times), -1)
        return Field(jnp.column_stack([chances, 1 - chances.sum(axis=1)]), ("row", "bin"))

    all_axes = frozenset({"year", *joint_shape([*releases, *arguments])})
    places = report_shape.get("area", 1) * (tagging.fleets if "fleet" in tagging.reported_by else 1)
    shape = {"row": releases.cohorts.shape["row"], "bin": tagging.longest * places + 1}
    operation = Operation(("fates", schedule, tagging), function, all_axes, all_axes, shape)
    return Applied(operation, *releases, *arguments)
