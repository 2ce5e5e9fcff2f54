"""The draws of one run, on which the egg-production rule tries its catches."""

from collections.abc import Sequence

import jax
import numpy as np

from ispm.advice.operating_model.stock_status import StockStatus
from ispm.advice.operating_model.trajectories import Trajectories
from ispm.advice.plan import schema
from ispm.advice.procedures.feedback_loop import rule_control, run_feedback_loop
from ispm.advice.procedures.monte_carlo import Events
from ispm.advice.shapes import RegionCatches
from ispm.numerics.arrays import Flags, Floats, Integers
from ispm.numerics.threads import in_parallel

TAKEN = 0.99
"""The share of a catch at which it counts as taken."""


def is_limit_taken(trajectories: Trajectories, first: int, limits: Floats) -> Flags:
    """By replicate and region, whether a rule's fleets took its limits in each year from one."""
    control = rule_control(trajectories.om)
    assert control is not None
    landed = trajectories.om.accounts.read("landed", trajectories.between(first))
    taken = control.regions.total(landed[..., control.fleets, :].sum(axis=(2, 3)))
    return np.asarray((taken >= TAKEN * limits).all(axis=1))


class EggDraws:
    """Draws of a stock in the year of a decision, with their thresholds.

    Args:
        blocks: Only their first `count` replicates are counted.
        positions: As in `Events`.
    """

    def __init__(
        self, blocks: Sequence[Trajectories], count: int, positions: Integers | None = None
    ) -> None:
        om = blocks[0].om
        rule = om.scenario.rule
        control = rule_control(om)
        assert isinstance(rule, schema.EggProduction)
        assert control is not None
        self.blocks = blocks
        self.count = count
        self.positions = positions
        self.rule = rule
        self.control = control
        self.status = StockStatus(om)
        if not self.status.has_threshold:
            raise om.plan.error(
                "reference.years",
                "it is missing.",
                "Give the years whose egg production is the threshold, as in [1983, 1986].",
                code="missing",
            )
        self.columns = self.status.regions.positions(control.regions)
        self.thresholds = [self.status.threshold(trajectories) for trajectories in blocks]

    @property
    def bytes_per_draw(self) -> float:
        """Roughly the memory that a draw holds: its stock, its inputs and its history."""
        block = self.blocks[0]
        inputs = {name: x for k in block.om.programs for name, x in block.varied(k).items()}
        records = [list(year.values()) for year in block.records]
        arrays = jax.tree.leaves([block.state, inputs, records, block.details])
        return float(sum(x.nbytes for x in arrays) / block.size)

    def outcomes(self, limits: RegionCatches) -> tuple[Events, bool]:
        """The draws under constant limits, and whether nothing varies between them.

        The events are ending above the threshold and taking the limit, each by region.
        """

        def run(k: int) -> tuple[Flags, Floats, Flags]:
            trajectories = self.blocks[k].fork()
            run_feedback_loop(trajectories, self.rule.years, None, fixed=limits)
            eggs = self.status.indicator(trajectories, trajectories.records[-1].__getitem__)
            passed = [
                (eggs > self.thresholds[k])[:, self.columns],
                is_limit_taken(trajectories, self.blocks[k].year, limits),
            ]
            return np.stack(passed, axis=1), eggs, trajectories.is_sound

        blocks = in_parallel(run, range(len(self.blocks)))
        passed, eggs, is_sound = map(np.concatenate, zip(*blocks, strict=True))
        is_constant = len(eggs) > 1 and np.allclose(eggs, eggs[0], rtol=1e-12, atol=0)
        return Events(passed[: self.count], is_sound[: self.count], self.positions), is_constant
