"""The past of a draw from the Hessian, by the delta method.

The Hessian holds only to first order. Run in full, a draw's second-order errors, such as that of
exp(deviation), pile up over the years while the catches stay the same, and its stock ends far from
any that fits the data. So the past is run a tiny way towards the draw, and the change is scaled up.
"""

from collections.abc import Mapping

import numpy as np

from ispm.advice.operating_model.kernels import Fields, Kernel
from ispm.advice.operating_model.model import OperatingModel
from ispm.advice.operating_model.trajectories import Trajectories
from ispm.advice.shapes import ParameterDraws
from ispm.numerics.arrays import Floats, Values

_WAY = 1e-4
_ROUNDING = 1e-10  # Of the solvers, relatively.


class DeltaMethodHistory:
    """An operating model's historical trajectories, linearised about the estimates.

    Args:
        known: How many years the estimates were fitted to.
        years: How many to run.
    """

    def __init__(
        self,
        om: OperatingModel,
        estimates: Floats,
        known: int,
        years: int,
        size: int,
        data: Mapping[Kernel, Fields] | None = None,
    ) -> None:
        self.om = om
        self.estimates = estimates
        self.data = data
        self.known = known
        self.years = years
        self.centre = self._run(np.tile(estimates, (size, 1)))

    def past(self, draws: ParameterDraws) -> Trajectories:
        """The history of each draw, to be taken over with `Trajectories.after`."""
        settings = self.om.extended.layout.settings
        centre = self.centre
        here = settings.working(self.estimates)
        is_moved = draws != self.estimates
        with np.errstate(invalid="ignore"):
            nearby = settings.natural(here + _WAY * (settings.working(draws) - here))
        trajectories = self._run(np.where(is_moved, nearby, self.estimates))
        trajectories.state = list(map(_scaled_up, trajectories.state, centre.state))
        trajectories.records = [
            {node: _scaled_up(x, at[node]) for node, x in year.items()}
            for year, at in zip(trajectories.records, centre.records, strict=True)
        ]
        trajectories.details = {
            term: {name: _scaled_up(x, centre.details[term][name]) for name, x in details.items()}
            for term, details in trajectories.details.items()
        }
        return trajectories

    def _run(self, values: Floats) -> Trajectories:
        inputs = self.om.inputs(values, None, self.known)
        return Trajectories(self.om, inputs, self.data).run_history(self.years)


def _scaled_up(nearby: Values, centre: Values) -> Floats:
    """The value at a draw, from the values at the estimates and a tiny way towards it.

    Amounts stay positive: they are lognormal to second order, but have no runaway tail.
    """
    nearby = np.asarray(nearby)
    centre = np.asarray(centre)
    with np.errstate(invalid="ignore"):
        change = nearby - centre
        change = np.where(np.abs(change) > _ROUNDING * np.abs(centre), change / _WAY, 0.0)
    is_amount = not (centre < -_ROUNDING * np.abs(centre).max(initial=0)).any()
    return np.asarray(change + (np.hypot(centre, change) if is_amount else centre))
