"""The largest catches that keep eggs above their threshold (de Lestang et al. 2012, 6.1)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ispm.advice.operating_model.allocation import FleetAllocator
from ispm.advice.operating_model.stock_status import StockStatus
from ispm.advice.operating_model.trajectories import Trajectories
from ispm.advice.operating_model.units import amount
from ispm.advice.plan import schema
from ispm.advice.plan.regions import Regions
from ispm.advice.procedures.control_rules import CLOSURE_OVERRIDDEN, within_limits
from ispm.advice.procedures.feedback_loop import rule_control, run_feedback_loop
from ispm.advice.shapes import RegionCatches
from ispm.errors import Message, listing
from ispm.numerics.arrays import Flags, Floats, ratio
from ispm.numerics.threads import in_parallel
from ispm.spec.population.outputs import ALL

TAKEN = 0.99
"""The share of a catch at which it counts as taken."""

_HOPELESS = "nothing: the rule fails at the least catch allowed"
_TOLERANCE = 1e-3
_MAX_ITERATIONS = 80
_SPAN = 0.15  # Of a catch, on each side, for the slope of a probability.


@dataclass(frozen=True)
class CatchLimits:
    """A catch limit for each of a rule's regions.

    Attributes:
        bounded_by: What stops each catch from being larger, in words.
        noise: The standard error of each that comes of having only so many draws.
        asked: What the rule asks for before any limit on change. The egg-production rule tries
            only the catches that are allowed, so this is its limit, or 0 where none passes.
        fails: Where the egg-production rule fails at every catch that is allowed.
    """

    regions: Regions
    catch: Floats
    bounded_by: list[str]
    noise: Floats
    asked: Floats
    fails: Flags

    def warnings(self, place: str) -> Iterator[Message]:
        """Warnings of where the rule fails, and of where it is kept from closing the fishery."""
        labels = np.array(self.regions.labels, object)
        names = np.where(labels == ALL, "the whole stock", labels)
        is_kept_open = (self.asked == 0) & (self.catch > 0)
        if is_kept_open.any():
            call = "fails at the least catch allowed" if self.fails.any() else "calls for a closure"
            limits = " and ".join(map(amount, self.catch[is_kept_open]))
            yield Message(
                CLOSURE_OVERRIDDEN,
                f"In {listing(names[is_kept_open])} the rule {call}, but max_decrease holds the "
                f"limit at {limits}.",
                "If a closure should come before the limit on change, remove max_decrease.",
                place=place,
            )
        if (is_closed := self.fails & ~is_kept_open).any():
            problem = f"In {listing(names[is_closed])} the rule fails even with a limit of 0."
            yield Message("rule_not_met", problem, place=place)


class _Outcomes(NamedTuple):
    """The draws under some catches.

    Attributes:
        passed: By sound draw, then the threshold and the taking of the catch, then region.
        is_constant: Whether nothing varies between draws.
    """

    passed: Flags
    is_constant: bool


class EggRule:
    """Searches for the largest constant catches that meet the egg-production rule.

    Every catch is tried on the same draws.

    A catch here is what is allowed above the least that a limit on decreases permits.

    Args:
        blocks: At the year of the decision. Only their first `count` replicates are counted.
        current: The limits in force.
    """

    def __init__(self, blocks: Sequence[Trajectories], count: int, current: RegionCatches) -> None:
        om = blocks[0].om
        rule = om.scenario.rule
        control = rule_control(om)
        assert isinstance(rule, schema.EggProduction)
        assert control is not None
        self.blocks = blocks
        self.count = count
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
        allocator = FleetAllocator(blocks[0])
        self.floor = within_limits(0 * current, current, rule)
        self.room = within_limits(np.full_like(current, np.inf), current, rule) - self.floor
        recent = control.regions.total(
            np.nanmedian(allocator.landed[:, :, control.fleets].sum(axis=(1, 2)), axis=0)
        )
        usual = np.fmax(current, recent)
        self.usual = np.where(usual > 0, usual, usual.max() or 1.0)

    def probabilities(self, catch: RegionCatches) -> Floats:
        """By region, the probabilities of ending above the threshold and of taking the catch.

        Like those that are reported, they leave out draws that are not finite or are negative.
        """
        passed = self._outcomes(catch).passed
        return np.asarray(passed.sum(axis=0) / max(len(passed), 1))

    def _outcomes(self, catch: RegionCatches) -> _Outcomes:
        def run(k: int) -> tuple[Flags, Floats, Flags]:
            trajectories = self.blocks[k].fork()
            first = self.blocks[k].year
            run_feedback_loop(trajectories, self.rule.years, None, fixed=self.floor + catch)
            eggs = self.status.indicator(trajectories, trajectories.records[-1].__getitem__)
            landed = trajectories.om.accounts.read("landed", trajectories.between(first))
            taken = self.control.regions.total(landed[..., self.control.fleets, :].sum(axis=(2, 3)))
            passed = [
                (eggs > self.thresholds[k])[:, self.columns],
                (taken >= TAKEN * (self.floor + catch)).all(axis=1),
            ]
            return np.stack(passed, axis=1), eggs, trajectories.is_sound

        blocks = in_parallel(run, range(len(self.blocks)))
        passed, eggs, is_sound = map(np.concatenate, zip(*blocks, strict=True))
        is_constant = len(eggs) > 1 and np.allclose(eggs, eggs[0], rtol=1e-12, atol=0)
        return _Outcomes(passed[: self.count][is_sound[: self.count]], is_constant)

    def passes(self, catch: RegionCatches) -> Flags:
        """Whether each region meets the rule under these catches."""
        return np.asarray((self.probabilities(catch) >= self.rule.probability).all(axis=0))

    def solve(self) -> CatchLimits:
        """The largest catches that pass.

        Each zone's catch steps up while it passes and down while it fails, all at once.

        Steps halve when they turn, so the zones settle together, whatever each does to the others.
        """
        is_hopeless = ~self.passes(np.zeros_like(self.usual))
        least = _TOLERANCE * self.usual
        most = np.where(is_hopeless, 0.0, self.room)
        catch = np.minimum(self.usual, most)
        step = np.full(len(catch), 0.4)
        last = np.zeros(len(catch))
        runs = np.zeros(len(catch))
        for _ in range(_MAX_ITERATIONS):
            way = np.where(self.passes(catch), 1.0, -1.0)
            runs = np.where(way == last, runs + 1, 0)
            step = np.where(
                way == -last, step / 2, np.minimum(step * np.where(runs > 2, 2, 1), 1.0)
            )
            is_stuck = np.where(way > 0, catch >= most, catch <= least) | (catch == 0)
            if (is_stuck | (step < _TOLERANCE)).all():
                break
            moved = np.minimum(np.maximum(catch * np.exp(way * step), least), most)
            catch = moved
            last = way
            step = np.maximum(step, _TOLERANCE / 2)
        catch, is_cut = self._made_to_pass(
            np.where((catch <= least) & (catch < most), 0.0, catch), is_hopeless
        )
        reasons = self._reasons(catch, is_hopeless, is_cut, catch >= most)
        noise = self._noise(catch, (catch >= most) | (catch == 0))
        limit = self.floor + catch
        asked = np.where(is_hopeless, 0.0, limit)
        return CatchLimits(self.control.regions, limit, reasons, noise, asked, is_hopeless)

    def _noise(self, catch: Floats, is_settled: Flags) -> Floats:
        """The binomial error of the probability, over its slope as all catches move together."""
        outcomes = self._outcomes(catch)
        if outcomes.is_constant:
            return np.zeros_like(catch)
        more, less = (self.probabilities(catch * (1 + x * _SPAN)).min(axis=0) for x in (1, -1))
        probability = self.rule.probability
        error = np.sqrt(probability * (1 - probability) / max(len(outcomes.passed), 1))
        return np.where(is_settled, 0.0, ratio(error * 2 * _SPAN * catch, less - more, np.nan))

    def _made_to_pass(self, catch: Floats, is_hopeless: Flags) -> tuple[Floats, bool]:
        """The catches, and whether all were cut for a zone that fails even when it is closed."""
        cut = _TOLERANCE
        while (failing := ~self.passes(catch) & ~is_hopeless)[catch > 0].any():
            catch = np.where(failing, catch * max(1 - cut, 0.0), catch)
            cut = 2 * cut
        if not failing.any():
            return catch, False
        low = 0.0
        high = 1.0
        while high - low > _TOLERANCE:
            middle = (low + high) / 2
            is_enough = (self.passes(middle * catch) | is_hopeless).all()
            low, high = (middle, high) if is_enough else (low, middle)
        return low * catch, True

    def _reasons(
        self, catch: Floats, is_hopeless: Flags, is_cut: bool, is_capped: Flags
    ) -> list[str]:
        eggs, supply = self.probabilities(catch)
        binding = np.where(supply < eggs, "the catch that can be taken", "the threshold")
        binding = np.where(
            is_cut & (catch > 0),
            "another zone's threshold",
            np.where(is_capped, "the limit on increases", binding),
        )
        return list(np.where(is_hopeless, _HOPELESS, binding).tolist())
