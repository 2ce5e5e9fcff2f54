"""Allocate a scenario's fishing controls to each fleet, step and area."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ispm.advice.operating_model.fishing_controls import BY_CATCH, SPLIT, FishingControl, in_effort
from ispm.advice.operating_model.fishing_pattern import FishingPattern, pattern_of
from ispm.advice.operating_model.trajectories import Trajectories, YearResult
from ispm.advice.plan.regions import Regions
from ispm.advice.shapes import AreaWeights, ByArea, ByCell, ByRegion, CellRecords
from ispm.errors import listing
from ispm.numerics.arrays import Flags, Floats, ratio
from ispm.spec.population.outputs import ALL

_MOST_ROUNDS = 40
_CLOSE = 1e-9


@dataclass(frozen=True)
class Season:
    """A year of fishing.

    Attributes:
        requested: The catch that all fleets set out to take, by replicate and area.
    """

    result: YearResult
    requested: Floats


def _over(regions: Regions, cells: ByCell) -> ByRegion:
    return regions.total(cells.sum(axis=(1, 2)))


def _onto(regions: Regions, by_region: Floats) -> Floats:
    return regions.spread(by_region)[:, None, None]


def mean_rate(rate: CellRecords, weights: AreaWeights, regions: Regions) -> Floats:
    """The F of some regions: each area's sum over steps and fleets, weighted by its catch."""
    yearly = rate.sum(axis=(-3, -2))
    return ratio(regions.total(yearly * weights), regions.total(weights))


class FleetAllocator:
    """Turns fishing controls into each fleet's catch, effort or rate, a year at a time.

    Arrays are by replicate, step, fleet and area.

    Attributes:
        landed, rate, effort: Their means over the years before the projection.
        patterns: The past fishing by which each control is shared out.
    """

    def __init__(self, trajectories: Trajectories) -> None:
        self.trajectories = trajectories
        self.om = trajectories.om
        self.start = trajectories.year
        accounts = self.accounts = self.om.accounts
        recent = trajectories.between(trajectories.year - self.om.plan.settings.recent_years)
        self.landed, self.rate = (accounts.read(x, recent).mean(axis=1) for x in ("landed", "rate"))
        self.effort = accounts.effort(recent).mean(axis=1)
        self._usual = self._catch_rates(self.landed, self.rate)
        self._relative_cpue = np.ones_like(self._usual)
        pattern = FishingPattern(self.landed, self.rate, self.effort)
        self.patterns = {x: pattern_of(x, pattern, trajectories) for x in self.om.controls}
        self._check_split()
        for control in self.om.controls:
            self._check_cover(control)

    def last_catch(self, control: FishingControl) -> ByRegion:
        """What a control's fleets landed in the last year, by replicate and region."""
        landed = self.accounts.read("landed", self.trajectories.records[-1].__getitem__)
        return _over(control.regions, self._own(control, landed))

    def area_weights(self, fleets: list[int]) -> ByArea:
        """Weights for `mean_rate`: some fleets' recent catch, or their rate if they land none."""
        return FishingPattern(self.landed, self.rate, self.effort).area_weights(fleets)

    def fish(self, limit: ByRegion | None, error: ByArea | None = None) -> Season:
        """Run the next year, without accepting it.

        Args:
            limit: The rule's, by replicate and region.
            error: What is really done over what is asked, by replicate and area.
        """
        om = self.om
        year = self.trajectories.year
        self._follow_catch_rates()
        amounts = {x: self._amount(x, limit) for x in om.controls}
        asked = {x: self._asked(x, amount, year) for x, amount in amounts.items()}
        for control in (x for x in om.controls if x.kind == "harvest_rate"):
            asked[control] = self._reach(control, amounts[control], asked)
        if error is not None:
            for control in om.controls_with_error:
                asked[control] = asked[control][0] * error[:, None, None], asked[control][1] * error
        result = self._within_quotas(np.sum([cells for cells, _ in asked.values()], axis=0))
        landed, gap = (
            self.accounts.read(x, result.records.__getitem__) for x in ("landed", "shortfall")
        )
        requested = [
            by_area
            if x.kind in BY_CATCH
            else self._own(x, landed * np.exp(gap * self._is_catch(x))).sum(axis=(1, 2))
            for x, (_, by_area) in asked.items()
        ]
        return Season(result, np.sum(requested, axis=0))

    @staticmethod
    def _is_catch(control: FishingControl) -> bool:
        return control.formula is not None and control.formula.driven_by == "catch"

    def _own(self, control: FishingControl, cells: Floats) -> Floats:
        return cells * np.isin(np.arange(cells.shape[-2]), control.fleets)[:, None]

    def _amount(self, control: FishingControl, limit: Floats | None) -> ByRegion:
        if control.kind == "rule" and limit is not None:
            return limit
        if control.kind == "recent":
            return _over(control.regions, self._own(control, self.landed))
        return np.tile(self._now(control.amounts), (self.trajectories.size, 1))

    def _now(self, by_year: Floats) -> Floats:
        return np.asarray(
            by_year[min(self.trajectories.year - self.om.period.start, len(by_year) - 1)]
        )

    def _pattern(self, control: FishingControl, year: int) -> ByCell:
        """The distribution of fishing, in the unit of the control's drivers."""
        past = self.patterns[control]
        usual = np.where(in_effort(control, self.accounts)[:, None], past.effort, past.rate)
        usual = past.landed if control.kind in BY_CATCH else usual
        if self.om.split is not None:
            usual = np.where(self._is_split(control), self.om.split[year], usual)
        return self._own(control, usual)

    def _is_split(self, control: FishingControl) -> Flags:
        """Where the scenario's `split` applies. An F keeps its recent pattern, if it has one."""
        is_closed = self.patterns[control].is_closed
        if self.om.split is not None and control.kind == "F" and is_closed is not None:
            return _onto(control.regions, is_closed.astype(float)) > 0
        return np.array(self.om.split is not None and control.kind in SPLIT, ndmin=4)

    def _weights(self, control: FishingControl, usual: ByCell) -> ByArea:
        """The weights of the areas in a control's F."""
        is_split = self._is_split(control)[:, 0, 0]
        by_catch = self.patterns[control].area_weights(control.fleets)
        return np.where(is_split, usual.sum(axis=(1, 2)), by_catch)

    def _asked(self, control: FishingControl, amount: Floats, year: int) -> tuple[Floats, Floats]:
        """A control's drivers, and the catch that it requests by area, if it requests one."""
        regions = control.regions
        is_open = 1 - self.om.closed[year]
        usual = self._pattern(control, year)
        if control.kind == "formula":
            return self._own(control, np.broadcast_to(is_open, usual.shape)), usual[:, 0, 0] * 0
        # Boats move between the areas of a zone, and catch that is shut out is taken within it.
        parts = regions.cut_by(self.om.geography.zones)
        drawn = usual * self._relative_cpue * (is_open if control.kind in BY_CATCH else 1.0)
        left = _over(parts, drawn)
        drawn = drawn * _onto(parts, ratio(_over(parts, usual), left))
        if control.kind in BY_CATCH:
            scale = _onto(regions, ratio(amount, _over(regions, usual)))
            denied = usual * _onto(parts, (left <= 0).astype(float))
            unplaced = amount * (_over(regions, usual) <= 0) / regions.members.sum(axis=1)
            asked = ((drawn + denied) * scale).sum(axis=(1, 2)) + regions.spread(unplaced)
            return drawn * scale, asked
        if control.kind == "effort":
            amount = ratio(amount, _over(regions, drawn))
        elif control.kind == "F":
            amount = ratio(amount, mean_rate(drawn, self._weights(control, usual), regions))
        return drawn * _onto(regions, amount) * is_open, usual[:, 0, 0] * 0

    @staticmethod
    def _catch_rates(landed: Floats, rate: Floats) -> Floats:
        return ratio(landed.sum(axis=1, keepdims=True), rate.sum(axis=1, keepdims=True), np.nan)

    def _follow_catch_rates(self) -> None:
        """Update each area's relative CPUE. An area that was not fished keeps its last."""
        if power := self.om.scenario.follow_catch_rates:
            last = self.trajectories.records[-1].__getitem__
            now = self._catch_rates(*(self.accounts.read(x, last) for x in ("landed", "rate")))
            relative_cpue = ratio(now, self._usual, np.nan) ** power
            self._relative_cpue = np.where(
                np.isfinite(relative_cpue), relative_cpue, self._relative_cpue
            )

    def _check_split(self) -> None:
        om = self.om
        if om.split is not None and not any(self._is_split(x).any() for x in om.controls):
            raise om.plan.error(
                f"{om.period.key}split",
                "it shares out a catch or an effort, or the F of a closed fishery, and none is "
                "given.",
                "Give one.",
                code="no_effect",
            )

    def _check_cover(self, control: FishingControl) -> None:
        if control.kind == "formula" or not control.key:
            return
        om = self.om
        fished = np.nansum(self._pattern(control, self.start), axis=(0, 1, 2)) > 0
        areas = np.array(om.geography.every.labels[: len(fished)], object)
        if (left := fished & ~control.regions.members.any(axis=0)).any():
            raise om.plan.error(
                control.key,
                f"it says nothing of {listing(areas[left])}, which is fished.",
                "Add it, as 0 if it is to close.",
                code="missing",
            )
        is_wanted = control.amounts.any(axis=0)
        if (
            idle := is_wanted & ~(control.regions.total(1.0 * fished) > 0)
        ).any() and self.trajectories.is_sound.any():
            labels = np.array(control.regions.labels, object)[idle]
            where = "" if list(labels) == [ALL] else f" in {listing(labels)}"
            if control.kind == "relative_effort":
                raise om.plan.error(
                    control.key,
                    f"there was no recent fishing{where} for it to be a multiple of.",
                    "To reopen a fishery, give its F, catch or effort.",
                    code="insufficient_data",
                )
            what = "landings" if control.kind in BY_CATCH else "fishing"
            raise om.plan.error(
                control.key,
                f"no year has any {what}{where} to share it out by.",
                "Give a 'split', with weights by step, fleet and area.",
                code="insufficient_data",
            )

    def _reach(
        self,
        control: FishingControl,
        target: Floats,
        asked: dict[FishingControl, tuple[Floats, Floats]],
    ) -> tuple[Floats, Floats]:
        """The catch at which the model's own `harvest_rate` output is the target, by secants."""
        trajectories = self.trajectories
        regions = control.regions
        others = sum(cells for x, (cells, _) in asked.items() if x is not control)
        catch = _over(regions, self._own(control, self.patterns[control].landed)) * (target > 0)
        before = None
        for _ in range(_MOST_ROUNDS):
            requested = self._asked(control, catch, trajectories.year)
            read: Callable[..., Floats] = trajectories.try_year(
                others + requested[0]
            ).records.__getitem__
            rate = trajectories.by_region("harvest_rate", control.key, regions, read)
            landed = self.accounts.read("landed", read)
            gap = target - rate
            slope = ratio(rate, _over(regions, landed), np.nan)
            is_spent = _over(regions, self._own(control, landed)) < catch / 2
            is_settled = ~(np.abs(gap) > _CLOSE) | np.where(gap < 0, catch == 0, is_spent)
            if is_settled.all():
                break
            if before is not None:
                change = catch - before[0]
                secant = ratio((rate - before[1]) * np.sign(change), np.abs(change))
                slope = np.where((secant > slope / 5) & (secant < 5 * slope), secant, slope)
            before = (catch, rate)
            step = np.nan_to_num(gap / slope)
            catch = np.where(is_settled, catch, np.maximum(catch + step, 0.0))
        return requested

    def _within_quotas(self, drivers: ByCell) -> YearResult:
        """Run the year, with each step's fishing cut to what is left of any quota."""
        quotas = [(x, *x.quota) for x in self.om.controls if x.quota is not None]
        allowed = np.ones_like(drivers)
        full = dict[FishingControl, Floats]()
        for _ in range(_MOST_ROUNDS):
            result = self.trajectories.try_year(drivers * allowed)
            landed = self.accounts.read("landed", result.records.__getitem__)
            before = allowed
            for control, regions, amounts in quotas:
                taken = regions.total(self._own(control, landed).sum(axis=2))
                share = ratio(
                    regions.total(before[:, :, control.fleets[0]]), regions.members.sum(axis=1)
                )
                full[control] = ratio(taken, share, full.get(control, 0.0))
                left = self._now(amounts) - (taken.cumsum(axis=1) - taken)
                cut = regions.spread(1 - ratio(left, full[control], 1.0).clip(0, 1))
                allowed = allowed.copy()
                allowed[:, :, control.fleets] = 1 - cut[:, :, None]
            if not (np.abs(allowed - before) > _CLOSE).any():
                break
        return result
