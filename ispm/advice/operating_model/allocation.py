"""Turn a scenario's orders into each fleet's catch, effort or rate in each step and area."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ispm.advice.operating_model.fishing_controls import BY_CATCH, SPLIT, Order, in_effort
from ispm.advice.operating_model.trajectories import Attempt, Course
from ispm.advice.plan.regions import Regions
from ispm.errors import listing
from ispm.numerics.arrays import Floats, ratio

_MOST_ROUNDS = 40
_CLOSE = 1e-9


@dataclass(frozen=True)
class Season:
    """A year of fishing.

    Attributes:
        requested: The catch that all fleets set out to take, by replicate and area.
    """

    attempt: Attempt
    requested: Floats


def _over(regions: Regions, cells: Floats) -> Floats:
    return regions.total(cells.sum(axis=(1, 2)))


def _onto(regions: Regions, by_region: Floats) -> Floats:
    return regions.spread(by_region)[:, None, None]


def mean_rate(rate: Floats, weights: Floats, regions: Regions) -> Floats:
    """The F of some regions: each area's sum over steps and fleets, weighted by its catch."""
    yearly = rate.sum(axis=(-3, -2))
    return ratio(regions.total(yearly * weights), regions.total(weights))


class Fishery:
    """Arrays are by replicate, step, fleet and area.

    Attributes:
        landed, rate, effort: Their means over the years before the projection.
    """

    def __init__(self, course: Course) -> None:
        self.course, self.world, self.start = course, course.world, course.year
        accounts = self.accounts = self.world.accounts
        recent = course.between(course.year - self.world.plan.settings.recent_years)
        self.landed, self.rate = (accounts.read(x, recent).mean(axis=1) for x in ("landed", "rate"))
        self.effort = accounts.effort(recent).mean(axis=1)
        self._usual = self._catch_rates(self.landed, self.rate)
        self._appeal = np.ones_like(self._usual)
        for order in self.world.orders:
            self._check_cover(order)

    def last_catch(self, order: Order) -> Floats:
        landed = self.accounts.read("landed", self.course.records[-1].__getitem__)
        return _over(order.regions, self._own(order, landed))

    def area_weights(self, fleets: list[int]) -> Floats:
        """For `mean_rate`: the recent catch of some fleets, or their rate if they land nothing."""
        catch, rate = (x[:, :, fleets].sum(axis=(1, 2)) for x in (self.landed, self.rate))
        return np.asarray(np.where(catch.any(axis=1, keepdims=True), catch, rate))

    def fish(self, limit: Floats | None, error: Floats | None = None) -> Season:
        """Run the next year, without accepting it.

        Args:
            limit: The rule's, by replicate and region.
            error: What is really done over what is asked, by replicate and area.
        """
        world, year = self.world, self.course.year
        self._follow_catch_rates()
        amounts = {x: self._amount(x, limit) for x in world.orders}
        asked = {x: self._asked(x, amount, year) for x, amount in amounts.items()}
        for order in (x for x in world.orders if x.kind == "harvest_rate"):
            asked[order] = self._reach(order, amounts[order], asked)
        if error is not None:
            ordered = [x for x in world.orders if x.key]
            for order in ordered or [x for x in world.orders if x.kind == "recent"]:
                asked[order] = asked[order][0] * error[:, None, None], asked[order][1] * error
        attempt = self._within_quotas(np.sum([cells for cells, _ in asked.values()], axis=0))
        landed, gap = (
            self.accounts.read(x, attempt.records.__getitem__) for x in ("landed", "shortfall")
        )
        requested = [
            by_area
            if x.kind in BY_CATCH
            else self._own(x, landed * np.exp(gap * self._is_catch(x))).sum(axis=(1, 2))
            for x, (_, by_area) in asked.items()
        ]
        return Season(attempt, np.sum(requested, axis=0))

    @staticmethod
    def _is_catch(order: Order) -> bool:
        return order.formula is not None and order.formula.driven_by == "catch"

    def _own(self, order: Order, cells: Floats) -> Floats:
        return cells * np.isin(np.arange(cells.shape[-2]), order.fleets)[:, None]

    def _amount(self, order: Order, limit: Floats | None) -> Floats:
        if order.kind == "rule" and limit is not None:
            return limit
        if order.kind == "recent":
            return _over(order.regions, self._own(order, self.landed))
        return np.tile(self._now(order.amounts), (self.course.size, 1))

    def _now(self, by_year: Floats) -> Floats:
        return np.asarray(
            by_year[min(self.course.year - self.world.conditions.start, len(by_year) - 1)]
        )

    def _pattern(self, order: Order, year: int) -> Floats:
        """In the unit of the order's control, as it was in the recent years."""
        recent = np.where(in_effort(order, self.accounts)[:, None], self.effort, self.rate)
        recent = self._own(order, self.landed if order.kind in BY_CATCH else recent)
        if self.world.split is not None and order.kind in SPLIT:
            return np.broadcast_to(self._own(order, self.world.split[year]), recent.shape)
        if order.kind == "rule" and (is_idle := _over(order.regions, recent) <= 0).any():
            reopened = _onto(order.regions, is_idle.astype(float)) > 0
            return np.where(reopened, self._own(order, self._ever), recent)
        return recent

    @cached_property
    def _ever(self) -> Floats:
        """A zone that a rule reopens is fished as it was before it closed."""
        past = self.accounts.read("landed", self.course.between(0, self.start))
        return np.asarray(past.mean(axis=1))

    def _asked(self, order: Order, amount: Floats, year: int) -> tuple[Floats, Floats]:
        """An order's control; and the catch that it requests by area, if it requests one."""
        regions, is_open = order.regions, 1 - self.world.closed[year]
        usual = self._pattern(order, year)
        if order.kind == "formula":
            return self._own(order, np.broadcast_to(is_open, usual.shape)), usual[:, 0, 0] * 0
        # Boats move between the areas of a zone, and catch that is shut out is taken within it.
        parts = regions.cut_by(self.world.geography.zones)
        drawn = usual * self._appeal * (is_open if order.kind in BY_CATCH else 1.0)
        left = _over(parts, drawn)
        drawn = drawn * _onto(parts, ratio(_over(parts, usual), left))
        if order.kind in BY_CATCH:
            scale = _onto(regions, ratio(amount, _over(regions, usual)))
            denied = usual * _onto(parts, (left <= 0).astype(float))
            unplaced = amount * (_over(regions, usual) <= 0) / regions.members.sum(axis=1)
            asked = ((drawn + denied) * scale).sum(axis=(1, 2)) + regions.spread(unplaced)
            return drawn * scale, asked
        if order.kind == "effort":
            amount = ratio(amount, _over(regions, drawn))
        elif order.kind == "F":
            amount = ratio(amount, mean_rate(drawn, self.area_weights(order.fleets), regions))
        return drawn * _onto(regions, amount) * is_open, usual[:, 0, 0] * 0

    @staticmethod
    def _catch_rates(landed: Floats, rate: Floats) -> Floats:
        return ratio(landed.sum(axis=1, keepdims=True), rate.sum(axis=1, keepdims=True), np.nan)

    def _follow_catch_rates(self) -> None:
        """An area that was not fished keeps the appeal that it had."""
        if power := self.world.scenario.follow_catch_rates:
            last = self.course.records[-1].__getitem__
            now = self._catch_rates(*(self.accounts.read(x, last) for x in ("landed", "rate")))
            appeal = ratio(now, self._usual, np.nan) ** power
            self._appeal = np.where(np.isfinite(appeal), appeal, self._appeal)

    def _check_cover(self, order: Order) -> None:
        if order.kind == "formula" or not order.key:
            return
        world = self.world
        fished = np.nansum(self._pattern(order, self.start), axis=(0, 1, 2)) > 0
        areas = np.array(world.geography.every.labels[: len(fished)], object)
        if (left := fished & ~order.regions.members.any(axis=0)).any():
            raise world.plan.error(
                order.key,
                f"it says nothing of {listing(areas[left])}, which is fished. Add it, as 0 if it "
                "is to close.",
            )
        is_wanted = order.amounts.any(axis=0)
        if (
            idle := is_wanted & ~(order.regions.total(1.0 * fished) > 0)
        ).any() and self.course.is_sound.any():
            labels = np.array(order.regions.labels, object)
            raise world.plan.error(
                order.key,
                f"there was no recent fishing in {listing(labels[idle])} to share it out by. Give "
                "more recent_years, or a 'split'.",
            )

    def _reach(
        self, order: Order, target: Floats, asked: dict[Order, tuple[Floats, Floats]]
    ) -> tuple[Floats, Floats]:
        """The catch at which the model's own `harvest_rate` output is the target, by secants."""
        course, regions = self.course, order.regions
        others = sum(cells for x, (cells, _) in asked.items() if x is not order)
        catch, before = _over(regions, self._own(order, self.landed)) * (target > 0), None
        for _ in range(_MOST_ROUNDS):
            found = self._asked(order, catch, course.year)
            read: Callable[..., Floats] = course.attempt(others + found[0]).records.__getitem__
            rate = course.by_region("harvest_rate", order.key, regions, read)
            landed = self.accounts.read("landed", read)
            gap, slope = target - rate, ratio(rate, _over(regions, landed), np.nan)
            is_spent = _over(regions, self._own(order, landed)) < catch / 2
            is_settled = ~(np.abs(gap) > _CLOSE) | np.where(gap < 0, catch == 0, is_spent)
            if is_settled.all():
                break
            if before is not None:
                change = catch - before[0]
                secant = ratio((rate - before[1]) * np.sign(change), np.abs(change))
                slope = np.where((secant > slope / 5) & (secant < 5 * slope), secant, slope)
            before, step = (catch, rate), np.nan_to_num(gap / slope)
            catch = np.where(is_settled, catch, np.maximum(catch + step, 0.0))
        return found

    def _within_quotas(self, controls: Floats) -> Attempt:
        """Run the year, with each step's fishing cut to what is left of any quota."""
        quotas = [(x, *x.quota) for x in self.world.orders if x.quota is not None]
        allowed, full = np.ones_like(controls), dict[Order, Floats]()
        for _ in range(_MOST_ROUNDS):
            attempt = self.course.attempt(controls * allowed)
            landed, before = self.accounts.read("landed", attempt.records.__getitem__), allowed
            for order, regions, amounts in quotas:
                taken = regions.total(self._own(order, landed).sum(axis=2))
                share = ratio(
                    regions.total(before[:, :, order.fleets[0]]), regions.members.sum(axis=1)
                )
                full[order] = ratio(taken, share, full.get(order, 0.0))
                left = self._now(amounts) - (taken.cumsum(axis=1) - taken)
                cut = regions.spread(1 - ratio(left, full[order], 1.0).clip(0, 1))
                allowed = allowed.copy()
                allowed[:, :, order.fleets] = 1 - cut[:, :, None]
            if not (np.abs(allowed - before) > _CLOSE).any():
                break
        return attempt
