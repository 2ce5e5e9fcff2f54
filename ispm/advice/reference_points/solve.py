"""Levels of fishing that meet some condition at equilibrium.

Each is solved at the estimates. One run beside them for each parameter, and the slope of the
condition, then give its derivatives without solving again.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import scipy.optimize

from ispm.advice.plan import schema
from ispm.advice.reference_points.equilibrium import INDICATOR, Equilibria, Measures
from ispm.numerics.arrays import Floats, ratio
from ispm.numerics.threads import in_parallel

Condition = Callable[[float, int], tuple[Floats, Measures]]
"""Given a level and a number of members: what should be zero, and all that goes with it."""

_UNFISHED = -1.0
_LEVELS = 41
_NUDGE = 1e-3  # Of a level, for slopes.


class EquilibriumPoint(NamedTuple):
    """A reference point, and the positions of the regions for which its measures hold."""

    name: str
    measures: Measures
    regions: list[int]


class ReferencePointSolver:
    """Searches a grid of levels, which are multiples of the recent fishing.

    Attributes:
        targets: By region, the measures at the first share of unfished. `points` finds them.
    """

    def __init__(self, equilibria: Equilibria, progress: Callable[[str], None]) -> None:
        self.equilibria, self.progress, self.settings = (
            equilibria,
            progress,
            equilibria.plan.settings,
        )
        self.regions, self.count = equilibria.regions, equilibria.count
        self.at = cache(equilibria.at)
        recent = equilibria.recent_rate[0, -1]
        most = self.settings.max_F or max(2.0, 3 * recent)
        self.levels = np.linspace(0, 1, _LEVELS) ** 2 * most / recent
        self.at(1.0, 1)  # Compiled once, before the threads need it.
        self.grid = list(in_parallel(lambda x: self.at(float(x), 1), self.levels))
        self.unfished = self.at(_UNFISHED, self.count)
        self.notes, self.warnings = list[str](), list[str]()
        self.targets: dict[int, Measures] = {}

    def points(self) -> Iterator[EquilibriumPoint]:
        equilibria, every = self.equilibria, list(range(len(self.regions)))
        yield EquilibriumPoint("unfished", self.unfished, every)
        yield EquilibriumPoint("recent", self.with_shares(1.0, self.count), every)
        for share in self.settings.share:
            name = f"spr_{100 * share:g}"
            for r, found in self._solved(name, partial(self._short_of, share)):
                if share == self.settings.share[0]:
                    self.targets[r] = found
                yield EquilibriumPoint(name, found, [r])
        if equilibria.has_curve:
            yield from self._peaks("msy", "catch")
        else:
            self.notes.append("There is no MSY, since the model has no stock-recruit curve.")
        if "profit" in self.unfished:
            yield from self._peaks("mey", "profit")
        else:
            self.notes.append("There is no maximum economic yield without [economics].")
        if equilibria.status.spans:
            threshold = self.threshold()
            for name, share in (("threshold", 1.0), ("limit", self.settings.reference.limit)):
                yield EquilibriumPoint(name, {INDICATOR: share * threshold}, every)
        if self.settings.overfishing_limit is not None:
            yield EquilibriumPoint(
                "ofl", self._overfishing(self.settings.overfishing_limit), every[-1:]
            )

    def threshold(self) -> Floats:
        equilibria = self.equilibria
        return equilibria.joined(map(equilibria.status.threshold, equilibria.courses))

    def with_shares(self, level: float, members: int) -> Measures:
        """With the shares of the unfished. A stock that has collapsed may have no solution."""
        found = self.at(level, members)
        shares = {
            name: ratio(found[x], self.unfished[x][:members], np.nan)
            for name, x in (("spr", "eggs_per_recruit"), ("depletion", INDICATOR))
        }
        return {**found, **shares}

    def _short_of(self, share: float, level: float, members: int) -> tuple[Floats, Measures]:
        found = self.with_shares(level, members)
        return found["spr"] - share, found

    def _peaks(self, name: str, quantity: str) -> Iterator[EquilibriumPoint]:
        def slope(level: float, members: int) -> tuple[Floats, Measures]:
            low, high = (self.at(level * (1 + x * _NUDGE), members)[quantity] for x in (-1, 1))
            return np.nan_to_num(high - low), self.with_shares(level, members)

        return (
            EquilibriumPoint(name, found, [r]) for r, found in self._solved(name, slope, quantity)
        )

    def _solved(
        self, name: str, condition: Condition, peak: str | None = None
    ) -> Iterator[tuple[int, Measures]]:
        """For each region, the level at which a condition turns negative; or that near a peak."""
        for r, label in enumerate(self.regions.labels):
            self.progress(f"solving for {name} in {label}")
            if ends := self._bracket(condition, r, peak):
                yield r, self._root(condition, r, *ends)
                continue
            warning = (
                f"There is no {name} in {label} between no fishing and F = "
                f"{self.grid[-1]['F'][0, r]:.3g}. 'max_F' sets how far it is sought."
            )
            if peak is None:
                quantity = self.equilibria.status.quantity
                warning += (
                    f" If fishing barely touches {quantity}, give another reference.quantity."
                )
            self.warnings.append(warning)

    def _bracket(self, condition: Condition, r: int, peak: str | None) -> list[float]:
        """Two levels of the grid that have the solution between them, or none."""

        def gap(level: float) -> float:
            return float(condition(float(level), 1)[0][0, r])

        if peak is None:
            k = int(np.argmax([gap(x) < 0 for x in self.levels]))
            ends = self.levels[[k - 1, k]].tolist() if k else []
        else:
            k = int(np.argmax([np.nan_to_num(x[peak][0, r], nan=-np.inf) for x in self.grid]))
            around = self.levels[[k - 1, k + 1]] if 0 < k < _LEVELS - 1 else np.zeros(0)
            ends = np.maximum(around, self.levels[1] / 100).tolist()
        return ends if ends and gap(ends[0]) >= 0 >= gap(ends[1]) else []

    def _root(self, condition: Condition, r: int, low: float, high: float) -> Measures:
        level = float(
            scipy.optimize.brentq(lambda x: condition(x, 1)[0][0, r], low, high, rtol=1e-10)
        )
        gap, found = condition(level, self.count)
        (before, less), (after, more) = (condition(level * (1 + x * _NUDGE), 1) for x in (-1, 1))
        moves = -(gap[:, r] - gap[0, r])[:, None] / (after - before)[0, r]
        return {name: x + moves * (more[name] - less[name]) for name, x in found.items()}

    def _overfishing(self, rule: schema.Overfishing) -> Measures:
        """Next year's dead catch, at the first share's F, reduced where the stock is below its."""
        whole = len(self.regions) - 1
        if whole not in self.targets:
            raise self.equilibria.plan.error(
                "overfishing_limit",
                "no F gives the share of unfished that it rests on. Raise 'share' or 'max_F'.",
            )
        target = self.targets[whole]

        def condition(level: float, members: int) -> tuple[Floats, Measures]:
            found = self._next_year(level, members, target)
            allowed = np.clip((found["relative_to_target"] - rule.alpha) / (1 - rule.alpha), 0, 1)
            return target["relative_effort"][:members] * allowed - level, found

        unfished = self._next_year(0.0, 1, target)["relative_to_target"][0, whole]
        if unfished <= max(rule.beta, rule.alpha):
            return self._next_year(0.0, self.count, target)
        return self._root(condition, whole, 0.0, 1.01 * target["relative_effort"][0, whole])

    def _next_year(self, level: float, members: int, target: Measures) -> Measures:
        equilibria, blocks = self.equilibria, []
        rates, size = equilibria.rates(level, self.count), equilibria.block
        for k, course in enumerate(equilibria.courses[: -(-members // size)]):
            own = np.arange(k * size, (k + 1) * size).clip(max=self.count - 1)
            read = course.attempt(rates[own]).records.__getitem__
            landed, lost = (
                self.regions.total(equilibria.world.accounts.read(x, read).sum(axis=(1, 2)))
                for x in ("landed", "discard_deaths")
            )
            stock = equilibria.status.indicator(course, read)
            blocks.append(np.stack([stock, landed, landed + lost], axis=1))
        stock, landed, dead = np.concatenate(blocks)[:members].swapaxes(0, 1)
        return {
            "F": equilibria.fishing(rates[:members]),
            "relative_effort": np.full_like(dead, level),
            INDICATOR: stock,
            "relative_to_target": stock / target[INDICATOR][:members],
            "catch": landed,
            "dead_catch": dead,
        }
