"""The largest catches that keep eggs above their threshold (de Lestang et al. 2012, 6.1)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ispm.advice.operating_model.allocation import FleetAllocator
from ispm.advice.operating_model.units import amount
from ispm.advice.plan.regions import Regions
from ispm.advice.procedures.control_rules import CLOSURE_OVERRIDDEN, within_limits
from ispm.advice.procedures.egg_draws import EggDraws
from ispm.advice.procedures.monte_carlo import WeightedEvents
from ispm.advice.shapes import RegionCatches
from ispm.errors import Message, listing
from ispm.numerics.arrays import Flags, Floats, ratio
from ispm.spec.population.outputs import ALL

_HOPELESS = "nothing: the rule fails at the least catch allowed"
_TOLERANCE = 1e-3
_MAX_ITERATIONS = 80
_FIRST_STEP = 0.4
_SPAN = 0.15  # Of a limit, on each side, for the slope of a probability.
_CLEAR = 2.0  # Standard errors, by which a probability is surely above or below the rule's.
_ROUNDING = 1e-12  # Of a weighted sum of probabilities.


@dataclass(frozen=True)
class CatchLimits:
    """A catch limit for each of a rule's regions.

    Attributes:
        bounded_by: What stops each catch from being larger, in words.
        noise: The Monte Carlo standard error of each; NaN if the draws cannot tell it.
        replicate_noise: The same, without what comes of the chains of a posterior.
        asked: What the rule asks for before any limit on change. The egg-production rule tries
            only the catches that are allowed, so this is its limit, or 0 where none passes.
        fails: Where the egg-production rule fails at every catch that is allowed.
        draws: How many it rests on, of each run.
    """

    regions: Regions
    catch: Floats
    bounded_by: list[str]
    noise: Floats
    replicate_noise: Floats
    asked: Floats
    fails: Flags
    draws: int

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


class EggRule:
    """Searches for the largest constant catches that meet the egg-production rule.

    Every catch is tried on the same draws.

    A catch here is what is allowed above the least that a limit on decreases permits.

    Args:
        runs: The draws of each run that is pooled, with as many in each.
        weights: Theirs, which sum to 1.
        current: The limits in force.
    """

    def __init__(
        self, runs: Sequence[EggDraws], weights: Sequence[float], current: RegionCatches
    ) -> None:
        self.runs = runs
        self.weights = weights
        rule = self.rule = runs[0].rule
        control = self.control = runs[0].control
        allocator = FleetAllocator(runs[0].blocks[0])
        self.floor = within_limits(0 * current, current, rule)
        self.room = within_limits(np.full_like(current, np.inf), current, rule) - self.floor
        recent = control.regions.total(
            np.nanmedian(allocator.landed[:, :, control.fleets].sum(axis=(1, 2)), axis=0)
        )
        usual = np.fmax(current, recent)
        self.usual = np.where(usual > 0, usual, usual.max() or 1.0)
        self._tried: dict[bytes, tuple[WeightedEvents, bool]] = {}

    def probabilities(self, catch: RegionCatches) -> Floats:
        """By region, the probabilities of ending above the threshold and of taking the catch.

        Like those that are reported, they leave out draws that are not finite or are negative.
        """
        return self._outcomes(catch)[0].probability

    def _outcomes(self, catch: RegionCatches) -> tuple[WeightedEvents, bool]:
        """The pooled events under some catches, and whether nothing varies within any run."""
        if (key := catch.tobytes()) not in self._tried:
            outcomes = [x.outcomes(self.floor + catch) for x in self.runs]
            events = WeightedEvents([x for x, _ in outcomes], self.weights)
            self._tried[key] = events, all(x for _, x in outcomes)
        return self._tried[key]

    def passes(self, catch: RegionCatches) -> Flags:
        """Whether each region meets the rule under these catches."""
        least = self.probabilities(catch).min(axis=0)
        return np.asarray(least >= self.rule.probability - _ROUNDING)

    def solve(self, near: CatchLimits | None = None) -> CatchLimits:
        """The largest catches that pass.

        Each zone's catch steps up while it passes and down while it fails, all at once.

        Steps halve when they turn, so the zones settle together, whatever each does to the others.

        Args:
            near: The limits from fewer draws, to begin from.
        """
        is_hopeless = ~self.passes(np.zeros_like(self.usual))
        least = _TOLERANCE * self.usual
        most = np.where(is_hopeless, 0.0, self.room)
        catch, step = self._first_try(near)
        catch = np.minimum(catch, most)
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
        noise, replicate_noise = self._noise(catch, is_hopeless, is_cut)
        limit = self.floor + catch
        asked = np.where(is_hopeless, 0.0, limit)
        draws = self.runs[0].count
        return CatchLimits(
            self.control.regions, limit, reasons, noise, replicate_noise, asked, is_hopeless, draws
        )

    def _first_try(self, near: CatchLimits | None) -> tuple[Floats, Floats]:
        """The catches that the search begins with, and its steps in their logarithms."""
        if near is None:
            return self.usual, np.full(len(self.usual), _FIRST_STEP)
        catch = near.catch - self.floor
        step = np.fmin(ratio(near.noise, catch, np.nan), _FIRST_STEP).clip(min=4 * _TOLERANCE)
        return np.where(catch > 0, catch, self.usual), step

    def _noise(self, catch: Floats, is_hopeless: Flags, is_cut: bool) -> tuple[Floats, Floats]:
        """The Monte Carlo errors of the limits, in all and without that of any chains.

        Each is the error of the probability that bounds the limit, over its slope as the limits
        move together. A limit at an end of its range has none, if it is surely there.
        """
        events, is_constant = self._outcomes(catch)
        if is_constant:
            return np.zeros_like(catch), np.zeros_like(catch)
        probability = events.probability
        regions = np.arange(len(catch))
        if is_cut:
            scarcest = np.where(is_hopeless, np.inf, probability.min(axis=0)).argmin()
            regions = np.where(catch > 0, scarcest, regions)
        binding = probability.argmin(axis=0)[regions], regions
        variance = events.replicate_variance_at(self.rule.probability)[binding]
        errors = np.sqrt([variance + events.chain_variance[binding], variance])
        margin = probability[binding] - self.rule.probability
        is_clear = np.abs(margin) > _CLEAR * errors[0]
        is_settled = (self.room == 0) | np.where(
            catch == 0, is_clear | (is_cut & ~is_hopeless), is_clear & (catch >= self.room)
        )
        span = np.where(is_settled, 0.0, _SPAN * (self.floor + catch))
        more, less = (self.probabilities(catch + x * span).min(axis=0)[regions] for x in (1, -1))
        noise = np.where(is_settled, 0.0, ratio(errors * 2 * span, less - more, np.nan))
        noise = np.where(is_settled | (span > 0), noise, np.nan)
        return noise[0], noise[1]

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
