"""Find the constant catch or effort that maximises a projection's expected net present value.

Every amount is tried on the same draws, so that noise does not decide between them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import TypeAlias

import numpy as np
from scipy.optimize import minimize_scalar

from ispm.advice.operating_model.fishing_controls import FishingControl
from ispm.advice.operating_model.model import OperatingModel
from ispm.advice.operating_model.trajectories import Trajectories
from ispm.advice.plan import schema
from ispm.advice.procedures.feedback_loop import run_feedback_loop
from ispm.advice.simulation.performance import Performance
from ispm.advice.simulation.runner import Runner
from ispm.errors import InputError
from ispm.numerics.arrays import Floats, ratio
from ispm.numerics.threads import in_parallel
from ispm.runs.parallel.batch import Batch
from ispm.runs.parallel.jobs import Worker

NPV = "net_present_value"
EXTRA_YEARS = 30
"""By how much the projection is lengthened, to see what its end does to the optimum."""

_POINTS = 21
_FEWER_POINTS = 11
_MOST_GRIDS = 5
_DIGITS = 4

Metrics: TypeAlias = dict[str, Floats]
"""Performance metrics by draw and region, which are NaN in a draw that is not sound."""


@dataclass(frozen=True)
class ProfitOptimum:
    """The most profitable amount of one scenario's fishing control.

    Attributes:
        ends: Those of the range that was searched.
        curve: The metrics at the optimum and at each amount of the grids, in order.
        longer_horizon_ratio: The optimum over `EXTRA_YEARS` more years as a multiple of that over
            the plan's, both at the estimates and without noise; NaN if it cannot be found.
    """

    om: OperatingModel
    ends: Sequence[float]
    amount: float
    curve: dict[float, Metrics]
    longer_horizon_ratio: float

    @property
    def control(self) -> FishingControl:
        return _searched_control(self.om)

    @property
    def values(self) -> Floats:
        """The whole fishery's net present value, by draw and amount of the curve."""
        return np.stack([x[NPV][:, -1] for x in self.curve.values()], axis=1)

    @property
    def scenario(self) -> schema.ProjectedScenario:
        """The scenario, with its range narrowed to the optimum."""
        scenario = self.om.scenario
        assert isinstance(scenario, schema.ProjectedScenario)
        search = schema.ProfitSearch().model_copy(update={self.control.kind: [self.amount] * 2})
        return scenario.model_copy(update={"maximise_profit": search})


def maximise_profit(runner: Runner, name: str, count: int, batch: Batch) -> ProfitOptimum:
    """The optimum of a scenario that has `maximise_profit`, over `count` draws."""
    batch.progress(f"searching for the most profitable fishing of {name}")
    om = runner.central(name).om
    assert isinstance(om.scenario, schema.ProjectedScenario)
    assert om.scenario.maximise_profit is not None
    (ends,) = om.scenario.maximise_profit.ranges.values()
    chunks = in_parallel(lambda k: runner.blocks(k, count, [name]), range(runner.chunks(count)))
    blocks = [x[name] for chunk in chunks for _, x in chunk]

    @cache
    def metrics_at(amount: float) -> Metrics:
        parts = list(in_parallel(partial(_metrics, amount=amount), blocks))
        return {key: np.concatenate([x[key] for x in parts])[:count] for key in parts[0]}

    def expected_value(amount: float) -> float:
        values = metrics_at(amount)[NPV][:, -1]
        return float(np.nanmean(values)) if np.isfinite(values).any() else -np.inf

    amount, grid = _maximum(expected_value, ends, _POINTS)
    return ProfitOptimum(
        om,
        ends,
        amount,
        {x: metrics_at(x) for x in sorted({amount, *grid})},
        _longer_horizon_ratio(runner, name, ends, batch.here),
    )


def _searched_control(om: OperatingModel) -> FishingControl:
    return next(x for x in om.controls if x.key == f"{om.period.key}maximise_profit.{x.kind}")


def _projected(start: Trajectories, amount: float) -> Performance:
    """A block of draws, run to the end of the projection under one amount."""
    om = start.om
    searched = _searched_control(om)
    tried = replace(searched, amounts=np.array([[amount]]))
    trajectories = start.fork()
    trajectories.om = replace(om, controls=[tried if x is searched else x for x in om.controls])
    log = run_feedback_loop(trajectories, om.period.end - om.period.start, None)
    return Performance(trajectories, log)


def _metrics(start: Trajectories, amount: float) -> Metrics:
    results = _projected(start, amount)
    is_sound = results.trajectories.is_sound[:, None]
    return {key: np.where(is_sound, x, np.nan) for key, x in results.performance_metrics().items()}


def _maximum(
    value: Callable[[float], float], ends: Sequence[float], points: int
) -> tuple[float, list[float]]:
    """Where a function is greatest in a range, and the points of the grids that were tried.

    The best point of a grid is refined by Brent's method. If it is one of the first two, the range
    may be far too wide, with the peak hidden between them, so a finer grid is laid there first.
    """
    low, high = ends
    tried = set[float]()
    for _ in range(_MOST_GRIDS):
        inner = (float(f"{x:.12g}") for x in np.linspace(low, high, points)[1:-1])
        grid = [low, *inner, high]
        tried.update(grid)
        best = int(np.argmax([value(x) for x in grid]))
        if best > 1 or low > grid[1] - low:
            break
        high = grid[2]
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, points - 1)]
    with np.errstate(invalid="ignore"):
        search = minimize_scalar(
            lambda x: -value(x), bounds=bounds, options={"xatol": 10.0**-_DIGITS * bounds[1]}
        )
    rounded = float(np.clip(float(f"{search.x:.{_DIGITS}g}"), *bounds))
    return max(grid[best], rounded, key=value), sorted(tried)


def _longer_horizon_ratio(
    runner: Runner, name: str, ends: Sequence[float], worker: Worker
) -> float:
    setup = runner.setup
    longer = replace(
        setup, years=setup.years + EXTRA_YEARS, scenarios={name: setup.scenarios[name]}
    )
    try:
        without_noise = Runner(longer, worker)
        without_noise.block = 1
        start = without_noise.central(name)
    except InputError:  # An input may leave its range in years that the plan does not run.
        return np.nan
    profits_at = cache(lambda amount: _projected(start, amount).discounted_profit()[0, :, -1])

    def value(amount: float, years: int) -> float:
        return float(np.nan_to_num(profits_at(amount)[:years].sum(), nan=-np.inf))

    short, long = (
        _maximum(partial(value, years=years), ends, _FEWER_POINTS)[0]
        for years in (setup.years, longer.years)
    )
    if not np.isfinite(profits_at(long)).all():
        return np.nan
    return 1.0 if short == long else float(ratio(np.array(long), np.array(short), np.inf))
