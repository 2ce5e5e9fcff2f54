"""Where tagged animals end up, under the rates that the stock has."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ispm.dynamics.history import Dynamics
from ispm.dynamics.year import Year, needs, remembered
from ispm.fields.axes import STOCK_AXES
from ispm.fields.field import ZERO, Field
from ispm.fields.graph import Applied, Node, Operation, State, joint_shape
from ispm.fields.specialise import at

RELEASE_YEAR = "_release_year"
RELEASE_STEP = "_release_step"
END = "_end"


@dataclass(frozen=True)
class Journeys:
    """When tagged animals are at liberty. Times count steps from the start of the release year.

    Attributes:
        events: Those that act on them.
        starts: The steps at whose start some are released.
        ends: The times at which some are recaptured.
        released: How those of a release are spread over the stock's axes that are not `kept`.
        recapture_rate: The relative chance of being seen, in the last step at liberty.
    """

    events: tuple[str, ...]
    starts: tuple[int, ...]
    ends: tuple[int, ...]
    kept: tuple[str, ...]
    released: Node
    recapture_rate: Node


def _opening_stock(dynamics: Dynamics) -> Node:
    shape = {"year": dynamics.years, **dict(dynamics.stock)}
    return State(dynamics.schedule[0].name, "before", shape)


def to_rerun(dynamics: Dynamics, formulas: Sequence[Node]) -> list[Node]:
    """What it takes to run any year again, and to work out these formulas within it."""
    schedule = dynamics.schedule
    return [_opening_stock(dynamics), *needs(schedule, formulas), *remembered(schedule, formulas)]


def rerun(dynamics: Dynamics, given: Mapping[Node, Field], year: Array) -> Year:
    """One year of the history; the last stands for any later."""
    year = jnp.minimum(year, dynamics.years - 1)
    now = {n: Field(jnp.asarray(x.values), x.axes).take("year", year) for n, x in given.items()}
    return Year(dynamics.schedule, now, now[_opening_stock(dynamics)])


def destinations(dynamics: Dynamics, journeys: Journeys, years: Node) -> Node:
    """Recaptures in each `to_area`, by the year, step and cell of release and the time of return.

    Only the release `years` are run again, and backwards from the recaptures, so the work does not
    grow with the number of cells in which animals are released.
    """
    schedule = dynamics.schedule
    stock = dict(dynamics.stock)
    steps = schedule[-1].step + 1
    released = {step: at(journeys.released, "step", step) for step in journeys.starts}
    rates = {end: at(journeys.recapture_rate, "step", (end - 1) % steps) for end in journeys.ends}
    wanted = to_rerun(dynamics, [*released.values(), *rates.values()])
    where = Field(np.eye(stock["area"]), ("area", "to_area"))
    cohorts = {**stock, **where.sizes, END: len(journeys.ends)}
    unkept = set(STOCK_AXES) - set(journeys.kept)
    kept = {axis: size for axis, size in cohorts.items() if axis not in unkept}

    def one_release(given: Mapping[Node, Field], first: Array) -> list[Field]:
        span = (journeys.ends[-1] - 1) // steps + 1
        run = [rerun(dynamics, given, first + k) for k in range(span)]
        seen = ZERO.expand(cohorts)
        found = []
        for time in reversed(range(journeys.starts[0], journeys.ends[-1])):
            year = run[time // steps]
            step = time % steps
            if time + 1 in rates:
                now = Field(1.0 * (np.array(journeys.ends) == time + 1), (END,))
                seen = seen + now * where * year.value(rates[time + 1])
            _, backwards = jax.vjp(
                lambda x, year=year, step=step: year.through(step, journeys.events, x), seen
            )
            (seen,) = backwards(seen)
            if time in released:
                found.append((seen * year.value(released[time])).sum(unkept))
        return found[::-1]

    def function(firsts: Field, *fields: Field) -> Field:
        given = dict(zip(wanted, fields, strict=True))
        by_step = lax.map(lambda first: one_release(given, first), jnp.asarray(firsts.values))
        values = jnp.stack([part.values for part in by_step])
        return Field.of(values, (RELEASE_STEP, RELEASE_YEAR, *by_step[0].axes))

    every = frozenset({"year", *joint_shape(wanted)})
    shape = {**kept, RELEASE_STEP: len(journeys.starts)}
    operation = Operation(("destinations", schedule, journeys), function, every, every, shape)
    return Applied(operation, years, *wanted)
