"""State mean recruitment, and wherever the model's recruits are not at that mean."""

from collections.abc import Iterator

import jax
import numpy as np

from ispm.advice.operating_model.conditioning import ConditionedModel
from ispm.advice.operating_model.model import OperatingModel
from ispm.advice.operating_model.trajectories import Trajectories
from ispm.advice.operating_model.units import amount
from ispm.advice.simulation.wording import years_of
from ispm.dynamics.recruitment import Recruitment
from ispm.dynamics.year import Schedule
from ispm.fields.graph import Evaluator, Node, Reads
from ispm.fields.operations import product
from ispm.numerics.arrays import Floats
from ispm.observations.parameters import VALUES

_SAME = 0.005


def mean_recruitment(
    conditioned: ConditionedModel, central: Trajectories
) -> Iterator[tuple[str, str]]:
    """The assumption of mean recruitment, given trajectories at the estimates."""
    om = central.om
    span = om.recruitment_years(om.axes.history)
    years = years_of(om, span)
    added = _added(om.past.schedule)
    processes = [x for x in om.processes(conditioned.centre).values() if x.deviation.sets_recruits]
    if any(x.reads_stock for x in added):
        if processes and all(x.exponent.all() and not x.is_centred.any() for x in processes):
            factors = np.exp([x.exponent[0] * x.centre[0].mean() for x in processes])
            yield (
                "mean recruitment",
                f"the curve times the arithmetic mean of its multipliers in {years}, which its "
                f"deviations make {factors.prod():.3g}",
            )
        return
    if not added:
        return
    given = {
        **central.data[om.past],
        **jax.tree.map(lambda x: x[0], jax.device_get(central.varied(om.past))),
    }
    recruits = _by_year(om, added, Evaluator.of({}, jax.device_get(given)))
    if len(recruits) < max(span.stop, om.period.end):
        return
    mean = float(recruits[span].mean())
    text = f"{amount(mean)} a year, the arithmetic mean of {years}"
    if conditioned.inputs.source != "none":
        text += " as estimated (each draw has its own)"
    if _differs(last := recruits[om.period.end - 1], mean):
        text += f", but the formula for recruits has {amount(last)} by {om.year(om.period.end - 1)}"
    if any(x.is_random and x.is_constant and x.has_prior.any() for x in processes):
        text += "; draws from the prior have that as their median, and not their mean"
    yield "mean recruitment", text + initial_difference(conditioned, om, mean)


def initial_difference(conditioned: ConditionedModel, om: OperatingModel, mean: float) -> str:
    """A clause with the recruits of the initial equilibrium, if the spec gives it other ones."""
    added = _added(om.initial_schedule)
    if not added or any(x.reads not in Reads.PARAMETERS for x in added):
        return ""
    value = Evaluator.of({**om.context.inputs.arrays, VALUES: conditioned.centre[0]})
    initial = _by_year(om, added, value)[0]
    if not _differs(initial, mean):
        return ""
    return f"; the spec's initial equilibrium has {amount(initial)}"


def _added(schedule: Schedule) -> list[Node]:
    events = (x.event for x in schedule if isinstance(x.event, Recruitment))
    return [product(x.recruits, x.shares) for x in events]


def _by_year(om: OperatingModel, added: list[Node], value: Evaluator) -> Floats:
    """The recruits of the whole stock, in the years that all the events reach."""
    stock = dict(om.dynamics.stock)
    years = min((x.shape["year"] for x in added if "year" in x.shape), default=om.axes.years)
    cells = (value(x).take("year", slice(years)).expand({"year": years, **stock}) for x in added)
    return np.asarray(np.sum([x.sum(stock).values for x in cells], axis=0))


def _differs(recruits: float, mean: float) -> bool:
    return bool(abs(recruits - mean) > _SAME * mean)
