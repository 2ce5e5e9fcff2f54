"""Solve for the F multipliers that define reference points.

Each is solved at the estimates. One run beside them for each parameter, and the slope of the
residual, then give its derivatives without solving again.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np
import scipy.optimize

from ispm.advice.reference_points.baseline import INDICATOR, PointValues, ReferencePoint
from ispm.advice.reference_points.equilibrium import Equilibria
from ispm.advice.reference_points.settings import is_tier_4
from ispm.errors import Message
from ispm.numerics.arrays import Floats, ratio
from ispm.numerics.threads import in_parallel

Residual = Callable[[float, int], tuple[Floats, PointValues]]
"""f(F multiplier, n perturbations) -> (residual, equilibrium values). Its root is the point."""

_UNFISHED = -1.0
_GRID_POINTS = 41
_NUDGE = 1e-3  # Of an F multiplier, for slopes.
_HIGHEST_F = 1e4  # Where few animals are open to fishing, Fmsy can be in the hundreds.
_PAST_THE_PEAK = 1 - 1e-6  # Of the greatest catch. A lesser fall may be rounding on a plateau.


def root(residual: Residual, count: int, r: int, low: float, high: float) -> PointValues:
    """All perturbations' values where a region's residual is 0, between two multipliers."""
    f_multiplier = float(
        scipy.optimize.brentq(lambda x: residual(x, 1)[0][0, r], low, high, rtol=1e-10)
    )
    gap, values = residual(f_multiplier, count)
    (before, less), (after, more) = (residual(f_multiplier * (1 + x * _NUDGE), 1) for x in (-1, 1))
    moves = -(gap[:, r] - gap[0, r])[:, None] / (after - before)[0, r]
    return {name: x + moves * (more[name] - less[name]) for name, x in values.items()}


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
        self.at(1.0, 1)  # Compiled once, before the threads need it.
        self.unfished = self.at(_UNFISHED, self.count)
        self.f_multipliers = (
            np.linspace(0, 1, _GRID_POINTS) ** 2 * self._most() / equilibria.unit_rate
        )
        self.grid = list(in_parallel(lambda x: self.at(float(x), 1), self.f_multipliers))
        self.notes = list[str]()
        self.warnings = list[Message]()
        self.targets: dict[int, PointValues] = {}

    def _most(self) -> float:
        """The F to look as far as. By default it is doubled until it passes the points in use."""
        settings = self.settings
        if settings.max_F is not None:
            return settings.max_F
        unit = self.equilibria.unit_rate
        usual = max(2.0, 3 * unit)
        tried = (usual * 2.0 ** np.arange(max(np.log2(_HIGHEST_F / usual), 1))).tolist()

        def whole(quantity: str, rate: float) -> float:
            return float(self.with_shares(rate / unit, 1)[quantity][0, -1])

        def is_past_target(rate: float) -> bool:
            return not whole("spr", rate) >= settings.share[0]

        def is_past_peak(rate: float) -> bool:
            return not whole("catch", rate) >= _PAST_THE_PEAK * whole("catch", 0.8 * rate)

        is_tier_3 = settings.overfishing_limit is not None and not is_tier_4(settings)
        tests = [is_past_target] * is_tier_3 + [is_past_peak] * settings.msy
        return max([usual, *(next(filter(is_past, tried), usual) for is_past in tests)])

    def points(self) -> Iterator[ReferencePoint]:
        """Each reference point that the plan asks for and the model has."""
        equilibria = self.equilibria
        every = list(range(len(self.regions)))
        yield ReferencePoint("unfished", self.unfished, every)
        recent = 0.0 if equilibria.was_closed else 1.0
        yield ReferencePoint("recent", self.with_shares(recent, self.count), every)
        for share in self.settings.share:
            name = f"spr_{100 * share:g}"
            for r, equilibrium in self._solved(name, partial(self._short_of, share)):
                if share == self.settings.share[0]:
                    self.targets[r] = equilibrium
                yield ReferencePoint(name, equilibrium, [r])
        if equilibria.has_curve:
            yield from self._peaks("msy", "catch")
        elif self.settings.msy:
            yield from self._peaks("msy", "catch")
            self.notes.append(
                "MSY is under constant recruitment, so its F is that of the greatest yield per "
                "recruit, and allows for no loss of recruits."
            )
        else:
            self.notes.append(
                "There is no MSY, since recruits follow no stock-recruit curve. msy = true gives "
                "that of constant recruitment."
            )
        if "profit" in self.unfished:
            yield from self._peaks("mey", "profit")
        else:
            self.notes.append("There is no maximum economic yield without [economics].")

    def with_shares(self, f_multiplier: float, n_perturbations: int) -> PointValues:
        """The equilibrium values, with SPR and depletion. A collapsed stock may have none."""
        equilibrium = self.at(f_multiplier, n_perturbations)
        shares: PointValues = {
            name: ratio(equilibrium[x], self.unfished[x][:n_perturbations], np.nan)
            for name, x in (("spr", "eggs_per_recruit"), ("depletion", INDICATOR))
        }
        return {**equilibrium, **shares}

    def _short_of(
        self, share: float, f_multiplier: float, n_perturbations: int
    ) -> tuple[Floats, PointValues]:
        equilibrium = self.with_shares(f_multiplier, n_perturbations)
        return equilibrium["spr"] - share, equilibrium

    def _peaks(self, name: str, quantity: str) -> Iterator[ReferencePoint]:
        def slope(f_multiplier: float, n_perturbations: int) -> tuple[Floats, PointValues]:
            low, high = (
                self.at(f_multiplier * (1 + x * _NUDGE), n_perturbations)[quantity] for x in (-1, 1)
            )
            return np.nan_to_num(high - low), self.with_shares(f_multiplier, n_perturbations)

        return (
            ReferencePoint(name, equilibrium, [r])
            for r, equilibrium in self._solved(name, slope, quantity)
        )

    def _solved(
        self, name: str, residual: Residual, peak: str | None = None
    ) -> Iterator[tuple[int, PointValues]]:
        """For each region, the values at which a residual turns negative, or those at a peak."""
        for r, label in enumerate(self.regions.labels):
            self.progress(f"solving for {name} in {label}")
            if ends := self._bracket(residual, r, peak):
                yield r, root(residual, self.count, r, *ends)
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
