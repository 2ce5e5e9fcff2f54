"""Solve for the F multipliers that define reference points.

Each is solved at the estimates. One run beside them for each parameter, and the slope of the
residual, then give its derivatives without solving again.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import scipy.optimize

from ispm.advice.plan import schema
from ispm.advice.reference_points.equilibrium import INDICATOR, Equilibria, EquilibriumValues
from ispm.advice.shapes import ByRegion
from ispm.errors import Message
from ispm.numerics.arrays import Floats, ratio
from ispm.numerics.threads import in_parallel

Residual = Callable[[float, int], tuple[Floats, EquilibriumValues]]
"""f(F multiplier, n perturbations) -> (residual, equilibrium values). Its root is the point."""

_UNFISHED = -1.0
_GRID_POINTS = 41
_NUDGE = 1e-3  # Of an F multiplier, for slopes.


class EquilibriumPoint(NamedTuple):
    """A reference point, and the positions of the regions where its values hold."""

    name: str
    values: EquilibriumValues
    regions: list[int]


class ReferencePointSolver:
    """Finds reference points, starting from a grid of multipliers on the recent F.

    Attributes:
        targets: By region, the values at the first SPR target. `points` finds them.
    """

    def __init__(self, equilibria: Equilibria, progress: Callable[[str], None]) -> None:
        self.equilibria = equilibria
        self.progress = progress
        self.settings = equilibria.plan.settings
        self.regions = equilibria.regions
        self.count = equilibria.count
        self.at = cache(equilibria.at)
        recent = equilibria.recent_rate[0, -1]
        most = self.settings.max_F or max(2.0, 3 * recent)
        self.f_multipliers = np.linspace(0, 1, _GRID_POINTS) ** 2 * most / recent
        self.at(1.0, 1)  # Compiled once, before the threads need it.
        self.grid = list(in_parallel(lambda x: self.at(float(x), 1), self.f_multipliers))
        self.unfished = self.at(_UNFISHED, self.count)
        self.notes = list[str]()
        self.warnings = list[Message]()
        self.targets: dict[int, EquilibriumValues] = {}

    def points(self) -> Iterator[EquilibriumPoint]:
        """Each reference point that the plan asks for and the model has."""
        equilibria = self.equilibria
        every = list(range(len(self.regions)))
        yield EquilibriumPoint("unfished", self.unfished, every)
        yield EquilibriumPoint("recent", self.with_shares(1.0, self.count), every)
        for share in self.settings.share:
            name = f"spr_{100 * share:g}"
            for r, equilibrium in self._solved(name, partial(self._short_of, share)):
                if share == self.settings.share[0]:
                    self.targets[r] = equilibrium
                yield EquilibriumPoint(name, equilibrium, [r])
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

    def threshold(self) -> ByRegion:
        """The threshold of the status indicator, by perturbation and region."""
        equilibria = self.equilibria
        return equilibria.joined(map(equilibria.status.threshold, equilibria.blocks))

    def with_shares(self, f_multiplier: float, n_perturbations: int) -> EquilibriumValues:
        """The equilibrium values, with SPR and depletion. A collapsed stock may have none."""
        equilibrium = self.at(f_multiplier, n_perturbations)
        shares = {
            name: ratio(equilibrium[x], self.unfished[x][:n_perturbations], np.nan)
            for name, x in (("spr", "eggs_per_recruit"), ("depletion", INDICATOR))
        }
        return {**equilibrium, **shares}

    def _short_of(
        self, share: float, f_multiplier: float, n_perturbations: int
    ) -> tuple[Floats, EquilibriumValues]:
        equilibrium = self.with_shares(f_multiplier, n_perturbations)
        return equilibrium["spr"] - share, equilibrium

    def _peaks(self, name: str, quantity: str) -> Iterator[EquilibriumPoint]:
        def slope(f_multiplier: float, n_perturbations: int) -> tuple[Floats, EquilibriumValues]:
            low, high = (
                self.at(f_multiplier * (1 + x * _NUDGE), n_perturbations)[quantity] for x in (-1, 1)
            )
            return np.nan_to_num(high - low), self.with_shares(f_multiplier, n_perturbations)

        return (
            EquilibriumPoint(name, equilibrium, [r])
            for r, equilibrium in self._solved(name, slope, quantity)
        )

    def _solved(
        self, name: str, residual: Residual, peak: str | None = None
    ) -> Iterator[tuple[int, EquilibriumValues]]:
        """For each region, the values at which a residual turns negative, or those at a peak."""
        for r, label in enumerate(self.regions.labels):
            self.progress(f"solving for {name} in {label}")
            if ends := self._bracket(residual, r, peak):
                yield r, self._root(residual, r, *ends)
                continue
            self.warnings.append(self._not_found(name, residual, r, peak))

    def _not_found(self, name: str, residual: Residual, r: int, peak: str | None) -> Message:
        """The warning that a region has no such point, with the reason."""
        label = self.regions.labels[r]
        if peak is None and residual(0.0, 1)[0][0, r] < 0:
            problem = (
                f"There is no {name} in {label}: the other fleets alone take the SPR below it."
            )
            fix = "Add them to 'fleets', or lower 'share'."
        elif peak is not None and self._highest(peak, r) == 0:
            problem = f"There is no {name} in {label}: {peak} is greatest with no fishing."
            fix = ""
        else:
            most = self.grid[-1]["F"][0, r]
            problem = f"There is no {name} in {label} between no fishing and F = {most:.3g}."
            fix = "'max_F' sets how far it is sought."
            if peak is None:
                quantity = self.equilibria.status.quantity
                fix += f" If fishing barely touches {quantity}, give another reference.quantity."
        return Message("no_reference_point", problem, fix)

    def _highest(self, quantity: str, r: int) -> int:
        """The position on the grid at which a region's quantity is greatest."""
        return int(np.argmax([np.nan_to_num(x[quantity][0, r], nan=-np.inf) for x in self.grid]))

    def _bracket(self, residual: Residual, r: int, peak: str | None) -> list[float]:
        """Two multipliers of the grid that have the solution between them, or none."""

        def gap(f_multiplier: float) -> float:
            return float(residual(float(f_multiplier), 1)[0][0, r])

        if peak is None:
            k = int(np.argmax([gap(x) < 0 for x in self.f_multipliers]))
            ends = self.f_multipliers[[k - 1, k]].tolist() if k else []
        else:
            k = self._highest(peak, r)
            around = self.f_multipliers[[k - 1, k + 1]] if 0 < k < _GRID_POINTS - 1 else np.zeros(0)
            ends = np.maximum(around, self.f_multipliers[1] / 100).tolist()
        return ends if ends and gap(ends[0]) >= 0 >= gap(ends[1]) else []

    def _root(self, residual: Residual, r: int, low: float, high: float) -> EquilibriumValues:
        f_multiplier = float(
            scipy.optimize.brentq(lambda x: residual(x, 1)[0][0, r], low, high, rtol=1e-10)
        )
        gap, equilibrium = residual(f_multiplier, self.count)
        (before, less), (after, more) = (
            residual(f_multiplier * (1 + x * _NUDGE), 1) for x in (-1, 1)
        )
        moves = -(gap[:, r] - gap[0, r])[:, None] / (after - before)[0, r]
        return {name: x + moves * (more[name] - less[name]) for name, x in equilibrium.items()}

    def _overfishing(self, rule: schema.Overfishing) -> EquilibriumValues:
        """The overfishing limit: next year's dead catch, by the sloping control rule."""
        whole = len(self.regions) - 1
        if whole not in self.targets:
            raise self.equilibria.plan.error(
                "overfishing_limit",
                "no F gives the share of unfished that it rests on.",
                "Raise 'share' or 'max_F'.",
            )
        target = self.targets[whole]

        def residual(f_multiplier: float, n_perturbations: int) -> tuple[Floats, EquilibriumValues]:
            next_year = self._next_year(f_multiplier, n_perturbations, target)
            allowed = np.clip(
                (next_year["relative_to_target"] - rule.alpha) / (1 - rule.alpha), 0, 1
            )
            return target["relative_effort"][:n_perturbations] * allowed - f_multiplier, next_year

        unfished = self._next_year(0.0, 1, target)["relative_to_target"][0, whole]
        if unfished <= max(rule.beta, rule.alpha):
            return self._next_year(0.0, self.count, target)
        return self._root(residual, whole, 0.0, 1.01 * target["relative_effort"][0, whole])

    def _next_year(
        self, f_multiplier: float, n_perturbations: int, target: EquilibriumValues
    ) -> EquilibriumValues:
        equilibria = self.equilibria
        results = []
        rates = equilibria.rates(f_multiplier, self.count)
        size = equilibria.block_size
        for k, trajectories in enumerate(equilibria.blocks[: -(-n_perturbations // size)]):
            block_members = np.arange(k * size, (k + 1) * size).clip(max=self.count - 1)
            read = trajectories.try_year(rates[block_members]).records.__getitem__
            landed, lost = (
                self.regions.total(equilibria.om.accounts.read(x, read).sum(axis=(1, 2)))
                for x in ("landed", "discard_deaths")
            )
            stock = equilibria.status.indicator(trajectories, read)
            results.append(np.stack([stock, landed, landed + lost], axis=1))
        stock, landed, dead = np.concatenate(results)[:n_perturbations].swapaxes(0, 1)
        return {
            "F": equilibria.fishing(rates[:n_perturbations]),
            "relative_effort": np.full_like(dead, f_multiplier),
            INDICATOR: stock,
            "relative_to_target": stock / target[INDICATOR][:n_perturbations],
            "catch": landed,
            "dead_catch": dead,
        }
