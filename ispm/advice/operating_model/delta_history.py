"""The past of a draw from the Hessian, by the delta method.

The Hessian holds only to first order. Run in full, a draw's second-order errors, such as that of
exp(deviation), pile up over the years while the catches stay the same, and its stock ends far from
any that fits the data. So the past is run a tiny way towards the draw, and the change is scaled up.
"""

from collections.abc import Mapping

import numpy as np

from ispm.advice.operating_model.kernels import Fields, Static
from ispm.advice.operating_model.model import World
from ispm.advice.operating_model.trajectories import Course
from ispm.numerics.arrays import Floats, Values

_WAY = 1e-4
_ROUNDING = 1e-10  # Of the solvers, relatively.


class Linearised:
    """A world's first years around its estimates.

    Args:
        known: How many years those were fitted to.
        years: How many to run.
    """

    def __init__(
        self,
        world: World,
        estimates: Floats,
        known: int,
        years: int,
        size: int,
        data: Mapping[Static, Fields] | None = None,
    ) -> None:
        self.world, self.estimates, self.data = world, estimates, data
        self.known, self.years = known, years
        self.centre = self._run(np.tile(estimates, (size, 1)))

    def past(self, draws: Floats) -> Course:
        """A course to take the history from, with `Course.after`."""
        settings, centre = self.world.model.layout.settings, self.centre
        here, is_moved = settings.working(self.estimates), draws != self.estimates
        with np.errstate(invalid="ignore"):
            nearby = settings.natural(here + _WAY * (settings.working(draws) - here))
        course = self._run(np.where(is_moved, nearby, self.estimates))
        course.state = list(map(_scaled_up, course.state, centre.state))
        course.records = [
            {node: _scaled_up(x, at[node]) for node, x in year.items()}
            for year, at in zip(course.records, centre.records, strict=True)
        ]
        course.details = {
            term: {name: _scaled_up(x, centre.details[term][name]) for name, x in details.items()}
            for term, details in course.details.items()
        }
        return course

    def _run(self, values: Floats) -> Course:
        inputs = self.world.inputs(values, None, self.known)
        return Course(self.world, inputs, self.data).run_history(self.years)


def _scaled_up(nearby: Values, centre: Values) -> Floats:
    """Amounts stay positive: they are lognormal to second order, but have no runaway tail."""
    nearby, centre = np.asarray(nearby), np.asarray(centre)
    with np.errstate(invalid="ignore"):
        change = nearby - centre
        change = np.where(np.abs(change) > _ROUNDING * np.abs(centre), change / _WAY, 0.0)
    is_amount = not (centre < -_ROUNDING * np.abs(centre).max(initial=0)).any()
    return np.asarray(change + (np.hypot(centre, change) if is_amount else centre))
