"""The past of a draw from the Hessian, whose stock in each year is by the delta method.

The Hessian holds only to first order. Run in full, a draw's second-order errors, such as that of
exp(deviation), pile up over the years while the catches stay the same, and its stock ends far from
any that fits the data. So the past is run a tiny way towards the draw, and the change in the stock
is scaled up. Each year is then run in full from that stock, which gives all that is recorded, and
the future goes on from what the last of those years leaves. A closed loop reports none of its past,
so it runs only the years that it rests on, and scales up the records of the others as well.
"""

from collections.abc import Container, Iterator, Mapping
from dataclasses import replace
from itertools import count, islice

import jax
import numpy as np

from ispm.advice.operating_model.kernels import Fields, Kernel
from ispm.advice.operating_model.model import OperatingModel
from ispm.advice.operating_model.trajectories import Trajectories, YearResult
from ispm.advice.shapes import ParameterDraws
from ispm.numerics.arrays import Floats, Values, ratio

_WAY = 1e-4
_ROUNDING = 1e-10  # Of the solvers, relatively.


class DeltaMethodHistory:
    """An operating model's historical stock, linearised about the estimates.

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
        at_estimates = self._years(np.tile(estimates, (size, 1)))
        self.centre = [
            replace(x, state=jax.tree.map(lambda y: np.array(y[:1]), x.state), predictions=[])
            for x in islice(at_estimates, max(years, known) + 1)
        ]

    def run(
        self,
        trajectories: Trajectories,
        draws: ParameterDraws,
        in_full: Container[int] | None = None,
    ) -> Trajectories:
        """Run the history of new trajectories, whose parameters are these draws.

        Args:
            in_full: The positions of the years to run in full, if not all.
        """
        settings = self.om.extended.layout.settings
        here = settings.working(self.estimates)
        with np.errstate(invalid="ignore"):
            towards = settings.natural(here + _WAY * (settings.working(draws) - here))
        nearby = self._years(np.where(draws != self.estimates, towards, self.estimates))

        def end(year: int, centre: YearResult, near: YearResult) -> Floats | YearResult:
            """The stock that ends a year; or the whole year, if it is not to be run."""
            if year < 0 or in_full is None or year in in_full:
                return self._scaled_up(centre.state[0], np.asarray(near.state[0]))
            records = {k: _scaled_record(centre.records[k], x) for k, x in near.records.items()}
            if year + 1 < self.years and year + 1 not in in_full:  # Nothing will read its state.
                return replace(near, records=records)
            stock = self._scaled_up(centre.state[0], np.asarray(near.state[0]))
            lagged = map(_scaled_record, centre.state[1:], near.state[1:])
            return replace(near, state=[stock, *lagged], records=records)

        ends = map(end, count(-1), self.centre, nearby)
        trajectories.state = [next(ends), *trajectories.state[1:]]
        return trajectories.run_history(self.years, ends)

    def _years(self, values: Floats) -> Iterator[YearResult]:
        """What starts the first year, and then each year in turn, run in full."""
        trajectories = Trajectories(self.om, self.om.inputs(values, None, self.known), self.data)
        yield YearResult(trajectories.state, {}, [], np.zeros(len(values)))
        while True:
            trajectories.accept(result := trajectories.try_past_year())
            yield result

    def _scaled_up(self, centre: Floats, nearby: Floats) -> Floats:
        """The stock at a draw, from the stocks at the estimates and a tiny way towards it.

        An area's biomass is lognormal to second order, with no runaway tail. Its cells' shares are
        linear but near 0, since their errors offset each other: lognormal cells would gain animals.
        """
        axes = ["replicate", *dict(self.om.dynamics.stock)]
        within_area = tuple(k for k, x in enumerate(axes) if x not in ("replicate", "area"))
        edges = self.om.axes.edges
        volume = ((edges[:-1] + edges[1:]) ** 3).reshape([-1 if x == "length" else 1 for x in axes])
        biomass = centre * volume

        def mean(x: Floats) -> Floats:
            totals = (y.sum(within_area, keepdims=True) for y in (biomass * x, biomass))
            return ratio(*totals)

        change = ratio(nearby - centre, centre)
        change = np.where(np.abs(change) > _ROUNDING, change / _WAY, 0.0)
        common = mean(change)
        own = change - common
        shares = np.where(own > -0.5, 1 + own, -0.25 / np.minimum(own, -0.5))
        return np.asarray(centre * shares * ratio(common + np.hypot(1, common), mean(shares)))


def _scaled_record(centre: Values, nearby: Values) -> Floats:
    """A record at a draw, which is lognormal to second order where the estimate is above 0."""
    change = np.asarray(nearby) - centre
    change = np.where(np.abs(change) > _ROUNDING * np.abs(centre), change / _WAY, 0.0)
    return np.where(centre > 0, np.hypot(centre, change), centre) + change
