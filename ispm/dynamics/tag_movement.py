"""Where tagged animals end up, under the rates that the stock has."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ispm.dynamics.history import Dynamics
from ispm.dynamics.shapes import YearIndex
from ispm.dynamics.year import Year, remembered, year_inputs
from ispm.fields.field import ZERO, Field
from ispm.fields.graph import Applied, Node, Operation, State, joint_shape
from ispm.fields.specialise import at

RELEASE_YEAR = "_release_year"
RELEASE_STEP = "_release_step"
END = "_end"


@dataclass(frozen=True)
class TagMovementDesign:
    """When tagged animals are at liberty. Times count steps from the start of the release year.

    Attributes:
        events: Those that act on them.
        starts: The steps at whose start some are released.
        ends: The times at which some are recaptured.
        kept: The stock's axes by which releases are told apart.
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
    """The stock at the start of each year."""
    shape = {"year": dynamics.years, **dict(dynamics.stock)}
    return State(dynamics.schedule[0].name, "before", shape)


def rerun_inputs(dynamics: Dynamics, formulas: Sequence[Node]) -> list[Node]:
    """The nodes needed to run any year again, and to work out these formulas within it."""
    schedule = dynamics.schedule
    return [
        _opening_stock(dynamics),
        *year_inputs(schedule, formulas),
        *remembered(schedule, formulas),
    ]


def rerun(dynamics: Dynamics, inputs: Mapping[Node, Field], year: YearIndex) -> Year:
    """One year of the history; the last stands for any later."""
    year = jnp.minimum(year, dynamics.years - 1)
    this_year = {
        n: Field(jnp.asarray(x.values), x.axes).take("year", year) for n, x in inputs.items()
    }
    return Year(dynamics.schedule, this_year, this_year[_opening_stock(dynamics)])


def recaptures_by_area(dynamics: Dynamics, design: TagMovementDesign, years: Node) -> Node:
    """Recaptures in each `to_area`, by the year, step and cell of release and the time of return.

    Only the release `years` are run again, and backwards from the recaptures, so the work does not
    grow with the number of cells in which animals are released.
    """
    schedule = dynamics.schedule
    stock = dict(dynamics.stock)
    steps = schedule[-1].step + 1
    released = {step: at(design.released, "step", step) for step in design.starts}
    rates = {end: at(design.recapture_rate, "step", (end - 1) % steps) for end in design.ends}
    arguments = rerun_inputs(dynamics, [*released.values(), *rates.values()])
    same_area = Field(np.eye(stock["area"]), ("area", "to_area"))
    cohorts = {**stock, **same_area.sizes, END: len(design.ends)}
    summed_axes = set(stock) - set(design.kept)
    kept = {axis: size for axis, size in cohorts.items() if axis not in summed_axes}

    def one_release(inputs: Mapping[Node, Field], release_year: Array) -> list[Field]:
        span = (design.ends[-1] - 1) // steps + 1
        years_at_liberty = [rerun(dynamics, inputs, release_year + k) for k in range(span)]
        recapture_chance = ZERO.expand(cohorts)
        by_release_step = []
        for time in reversed(range(design.starts[0], design.ends[-1])):
            year = years_at_liberty[time // steps]
            step = time % steps
            if time + 1 in rates:
                ends_now = Field(1.0 * (np.array(design.ends) == time + 1), (END,))
                recapture_chance += ends_now * same_area * year.value(rates[time + 1])
            _, backwards = jax.vjp(
                lambda x, year=year, step=step: year.through(step, design.events, x),
                recapture_chance,
            )
            (recapture_chance,) = backwards(recapture_chance)
            if time in released:
                by_release_step.append(
                    (recapture_chance * year.value(released[time])).sum(summed_axes)
                )
        return by_release_step[::-1]

    def function(release_years: Field, *fields: Field) -> Field:
        inputs = dict(zip(arguments, fields, strict=True))
        by_step = lax.map(
            lambda release_year: one_release(inputs, release_year),
            jnp.asarray(release_years.values),
        )
        values = jnp.stack([part.values for part in by_step])
        return Field.of(values, (RELEASE_STEP, RELEASE_YEAR, *by_step[0].axes))

    all_axes = frozenset({"year", *joint_shape(arguments)})
    shape = {**kept, RELEASE_STEP: len(design.starts)}
    operation = Operation(("destinations", schedule, design), function, all_axes, all_axes, shape)
    return Applied(operation, years, *arguments)
