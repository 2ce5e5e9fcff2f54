"""Levels of fishing that meet some condition at equilibrium, with delta-method uncertainty.

Each is solved at the estimates. One run beside them for each parameter, and the slope of the
condition, then give its derivatives without solving again.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.optimize

from ispm.advice import schema, tables
from ispm.advice.accounts import ratio
from ispm.advice.assumptions import assumption_table
from ispm.advice.basis import Basis, Subject
from ispm.advice.equilibria import INDICATOR, STEP, Equilibria, Measures
from ispm.advice.plan import Plan
from ispm.advice.results import catch_unit
from ispm.advice.status import yardstick_cautions
from ispm.inference.estimate import Z95
from ispm.numerics.arrays import Floats
from ispm.numerics.batches import in_parallel
from ispm.runs.batch import Batch
from ispm.runs.frames import label_column
from ispm.runs.study import Study, summarise

Condition = Callable[[float, int], tuple[Floats, Measures]]
"""Given a level and a number of members: what should be zero, and all that goes with it."""

_UNFISHED = -1.0
_LEVELS = 41
_NUDGE = 1e-3  # Of a level, for slopes.


def reference_points(subject: Subject, plan: Plan[schema.ReferencePoints], batch: Batch) -> Study:
    batch.say("compiling")
    basis = Basis(subject, batch.here.build(subject.fit._document), plan, 1, batch.here.functions)
    solver = _Solver(Equilibria(basis, plan), batch.say)
    points = pd.concat(list(solver.points()), ignore_index=True)
    points = points.assign(
        area=points["area"].astype(str), unit=label_column(points["quantity"].map(solver.units))
    )
    world, equilibria = solver.equilibria.world, solver.equilibria
    rules = assumption_table(basis, {"": world}).drop(columns="scenario")
    skipped = [
        *world.accounts.fleets,
        "parameters",
        *(x.name for x in world.deviations if x.sets_recruits),
    ]
    found = {
        "reference_points": points,
        "status": solver.status(),
        "curves": solver.curves(),
        "per_recruit": solver.isopleths(basis),
        "assumptions": rules[~rules["input"].isin(skipped)].reset_index(drop=True),
    }
    settings = plan.settings
    fleets = ", ".join(world.accounts.fleets[k] for k in equilibria.scaled)
    curve = ", about the stock-recruit curve" * equilibria.has_curve
    findings = [
        "Recruitment is the mean of "
        f"{world.year(equilibria.years[0])}-{world.year(equilibria.years[-1])}{curve}. "
        f"Fishing by {fleets} keeps the pattern of the last {settings.recent_years} years, and "
        f"any other fleet its rate. Other inputs are those of {world.year(world.axes.history)}.",
        f"Shares of the unfished, and the eggs per recruit, are of {world.judged.name}.",
        *solver.headlines(points),
        *solver.notes,
    ]
    runs = pd.DataFrame({"status": [], "restarted": []})
    figures: dict[str, Any] = {
        "quantity": equilibria.status.quantity,
        "limit": settings.reference.limit,
        "share": settings.share,
    }
    summary = summarise(
        "refpoints",
        subject.fit,
        runs,
        findings,
        [*subject.cautions, *yardstick_cautions(world), *solver.warnings],
        **figures,
    )
    return Study(summary, found)


def _with_errors(values: Floats) -> dict[str, Floats]:
    """From values by member: the first's, with its standard error and 95% interval."""
    se = (
        np.linalg.norm(values[1:] - values[0], axis=0) / STEP
        if len(values) > 1
        else np.full_like(values[0], np.nan)
    )
    return {
        "estimate": values[0],
        "se": se,
        "lower": values[0] - Z95 * se,
        "upper": values[0] + Z95 * se,
    }


class _Solver:
    def __init__(self, equilibria: Equilibria, say: Callable[[str], None]) -> None:
        self.equilibria, self.say, self.settings = equilibria, say, equilibria.plan.settings
        self.regions, self.count, self.at = (
            equilibria.regions,
            equilibria.count,
            cache(equilibria.at),
        )
        recent = equilibria.recent_rate[0, -1]
        self.levels = (
            np.linspace(0, 1, _LEVELS) ** 2 * (self.settings.max_F or max(2.0, 3 * recent)) / recent
        )
        self.at(1.0, 1)
        self.grid = list(in_parallel(lambda x: self.at(float(x), 1), self.levels))
        self.unfished = self.at(_UNFISHED, self.count)
        self.notes, self.warnings = list[str](), list[str]()
        self.targets: dict[int, Measures] = {}
        unit = catch_unit(equilibria.courses[0])
        self.quantity = equilibria.status.quantity
        self.units = {
            "F": "per year",
            **{n: x.unit or None for n, x in equilibria.outputs.items()},
            "catch": unit or None,
            "yield_per_recruit": unit or None,
            "dead_catch": unit or None,
        }

    def points(self) -> Iterator[pd.DataFrame]:
        equilibria, every = self.equilibria, list(range(len(self.regions)))
        yield self._rows("unfished", self.unfished, every)
        yield self._rows("recent", self._whole(1.0, self.count), every)
        for share in self.settings.share:
            name = f"spr_{100 * share:g}"
            for r, found in self._solved(name, partial(self._short_of, share)):
                if share == self.settings.share[0]:
                    self.targets[r] = found
                yield self._rows(name, found, [r])
        for name, quantity, is_wanted in (
            ("msy", "catch", equilibria.has_curve),
            ("mey", "profit", "profit" in self.unfished),
        ):
            for r, found in (
                self._solved(name, self._slope_of(quantity), peak=quantity) if is_wanted else ()
            ):
                yield self._rows(name, found, [r])
        self.notes += ["There is no MSY, since the model has no stock-recruit curve."] * (
            not equilibria.has_curve
        )
        self.notes += ["There is no maximum economic yield without [economics]."] * (
            "profit" not in self.unfished
        )
        if equilibria.status.spans:
            threshold = self.threshold()
            for name, share in (("threshold", 1.0), ("limit", self.settings.reference.limit)):
                yield self._rows(name, {INDICATOR: share * threshold}, every)
        if self.settings.overfishing_limit is not None:
            yield self._rows("ofl", self._overfishing(self.settings.overfishing_limit), every[-1:])

    def threshold(self) -> Floats:
        return self.equilibria.joined(
            map(self.equilibria.status.threshold, self.equilibria.courses)
        )

    def _whole(self, level: float, members: int) -> Measures:
        """With the shares of the unfished. A stock that has collapsed may have no solution."""
        found = self.at(level, members)
        shares = {
            name: ratio(found[x], self.unfished[x][:members], np.nan)
            for name, x in (("spr", "eggs_per_recruit"), ("depletion", INDICATOR))
        }
        return {**found, **shares}

    def _short_of(self, share: float, level: float, members: int) -> tuple[Floats, Measures]:
        found = self._whole(level, members)
        return found["spr"] - share, found

    def _slope_of(self, quantity: str) -> Condition:
        def condition(level: float, members: int) -> tuple[Floats, Measures]:
            low, high = (self.at(level * (1 + x * _NUDGE), members)[quantity] for x in (-1, 1))
            return np.nan_to_num(high - low), self._whole(level, members)

        return condition

    def _solved(
        self, name: str, condition: Condition, peak: str | None = None
    ) -> Iterator[tuple[int, Measures]]:
        """For each region, the level at which a condition turns negative; or that near a peak."""
        for r, label in enumerate(self.regions.labels):
            self.say(f"solving for {name} in {label}")
            if peak is None:
                below = [condition(float(x), 1)[0][0, r] < 0 for x in self.levels]
                k = below.index(True) if any(below) else 0
                ends = self.levels[[k - 1, k]] if k else None
            else:
                k = int(np.argmax([np.nan_to_num(x[peak][0, r], nan=-np.inf) for x in self.grid]))
                ends = (
                    np.maximum(self.levels[[k - 1, k + 1]], self.levels[1] / 100)
                    if 0 < k < _LEVELS - 1
                    else None
                )
            if (
                ends is None
                or not condition(float(ends[0]), 1)[0][0, r]
                >= 0
                >= condition(float(ends[1]), 1)[0][0, r]
            ):
                most = self.grid[-1]["F"][0, r]
                self.warnings.append(
                    f"There is no {name} in {label} between no fishing and F = {most:.3g}. "
                    "'max_F' sets how far it is sought."
                    + f" If fishing barely touches {self.quantity}, give another "
                    "reference.quantity." * (peak is None)
                )
            else:
                yield r, self._root(condition, r, *ends)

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
        equilibria, whole = self.equilibria, len(self.regions) - 1
        if whole not in self.targets:
            raise equilibria.plan.error(
                "overfishing_limit",
                "no F gives the share of unfished that it rests on. Raise 'share' or 'max_F'.",
            )
        target, accounts = self.targets[whole], equilibria.world.accounts

        def next_year(level: float, members: int) -> Measures:
            blocks, size = [], equilibria.block
            rates = equilibria.rates(level, self.count)
            for k, course in enumerate(equilibria.courses[: -(-members // size)]):
                read = course.attempt(
                    rates[np.arange(k * size, (k + 1) * size).clip(max=self.count - 1)]
                ).records.__getitem__
                landed, lost = (
                    self.regions.total(accounts.read(x, read).sum(axis=(1, 2)))
                    for x in ("landed", "discard_deaths")
                )
                blocks.append(
                    np.stack(
                        [equilibria.status.indicator(course, read), landed, landed + lost], axis=1
                    )
                )
            stock, landed, dead = np.concatenate(blocks)[:members].swapaxes(0, 1)
            found = {
                "F": equilibria.fishing(rates[:members]),
                "relative_effort": np.full_like(dead, level),
                INDICATOR: stock,
            }
            return {
                **found,
                "relative_to_target": stock / target[INDICATOR][:members],
                "catch": landed,
                "dead_catch": dead,
            }

        def condition(level: float, members: int) -> tuple[Floats, Measures]:
            found = next_year(level, members)
            allowed = np.clip((found["relative_to_target"] - rule.alpha) / (1 - rule.alpha), 0, 1)
            return target["relative_effort"][:members] * allowed - level, found

        if next_year(0.0, 1)["relative_to_target"][0, whole] <= max(rule.beta, rule.alpha):
            return next_year(0.0, self.count)
        return self._root(condition, whole, 0.0, 1.01 * target["relative_effort"][0, whole])

    def _named(self, found: Measures) -> Measures:
        """With the indicator under its output's name, unless only some areas count."""
        name = "indicator" if self.settings.reference.areas else self.quantity
        return {name if key == INDICATOR else key: x for key, x in found.items()}

    def _rows(self, point: str, found: Measures, regions: list[int]) -> pd.DataFrame:
        named = self._named(found)
        values = np.stack([x[:, regions] for x in named.values()], axis=1)
        labels = {
            "point": [point],
            "quantity": list(named),
            "area": [self.regions.labels[r] for r in regions],
        }
        return (
            tables.long(labels, _with_errors(values))
            .dropna(subset="estimate")
            .astype({"point": str, "quantity": str})
        )

    def status(self) -> pd.DataFrame:
        """Each year's stock and fishing, over their reference levels."""
        equilibria, world = self.equilibria, self.equilibria.world
        stock = equilibria.joined(map(equilibria.status.indicator, equilibria.courses))
        rate = equilibria.joined(
            world.accounts.read("rate", x.between(0)) for x in equilibria.courses
        )
        nothing = np.full((self.count, len(self.regions)), np.nan)
        at_target = {
            key: np.stack(
                [self.targets.get(r, {}).get(key, nothing)[:, r] for r in range(len(self.regions))],
                axis=1,
            )
            for key in ("F", INDICATOR)
        }
        found = {
            "stock_over_unfished": ratio(stock, self.unfished[INDICATOR][:, None], np.nan),
            "stock_over_target": ratio(stock, at_target[INDICATOR][:, None], np.nan),
            **(
                {"stock_over_threshold": ratio(stock, self.threshold()[:, None], np.nan)}
                if equilibria.status.spans
                else {}
            ),
            "F": equilibria.fishing(rate),
            "F_over_target": ratio(equilibria.fishing(rate), at_target["F"][:, None], np.nan),
        }
        labels = {
            "quantity": list(found),
            "year": [world.year(k) for k in range(stock.shape[1])],
            "area": list(map(str, self.regions.labels)),
        }
        rows = tables.long(labels, _with_errors(np.stack(list(found.values()), axis=1)))
        return (
            rows.dropna(subset="estimate")
            .astype({"quantity": str, "year": int, "area": str})
            .reset_index(drop=True)
        )

    def curves(self) -> pd.DataFrame:
        return self._by_level([self._whole(float(x), 1) for x in self.levels])

    def _by_level(self, grid: list[Measures], **labels: float) -> pd.DataFrame:
        named = [self._named(x) for x in grid]
        columns = {name: np.concatenate([x[name] for x in named]).T for name in named[0]}
        areas = np.repeat(list(map(str, self.regions.labels)), len(grid))
        return pd.DataFrame(
            {"area": areas, **labels, **{name: x.ravel() for name, x in columns.items()}}
        )

    def isopleths(self, basis: Basis) -> pd.DataFrame:
        """Results per recruit by the level of fishing, and by any size limit that can change."""
        equilibria, sizes = self.equilibria, self.settings.minimum_sizes
        if not equilibria.has_size:
            text = (
                "no fleet's curves call legal_share() with one minimum, so the size limit is "
                "built into the "
                "model. Give a replacement curve that does, in 'changes'."
            )
            if sizes is not None:
                raise equilibria.plan.error("minimum_sizes", text)
            self.notes.append(f"There are no isopleths, because {text}")
        self.say("working out the results per recruit")
        parts = []
        for size in (
            sorted(set(sizes or equilibria.usual_sizes(basis))) if equilibria.has_size else [-1.0]
        ):
            grid = list(in_parallel(partial(self.at, members=1, size=size), self.levels.tolist()))
            own: list[Measures] = [
                {
                    **{
                        n: x[n]
                        for n in x
                        if n in ("F", "relative_effort") or n.endswith("_per_recruit")
                    },
                    "spr": ratio(
                        x["eggs_per_recruit"], self.unfished["eggs_per_recruit"][:1], np.nan
                    ),
                }
                for x in grid
            ]
            parts.append(self._by_level(own, minimum_size=size if size >= 0 else np.nan))
        return pd.concat(parts, ignore_index=True)

    def headlines(self, points: pd.DataFrame) -> Iterator[str]:
        shown = ("F", self.quantity, "catch", "profit", "dead_catch")
        for point, rows in points[
            (points["area"] == "all") & points["quantity"].isin(shown)
        ].groupby("point", sort=False):
            parts = (
                f"{x['quantity']} {x['estimate']:.5g}" + f" (se {x['se']:.3g})" * bool(x["se"] > 0)
                for x in rows.to_dict("records")
                if x["estimate"]
            )
            yield f"{point}: {', '.join(parts)}."
