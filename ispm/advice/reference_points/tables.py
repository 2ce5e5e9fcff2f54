"""Lay out reference points, status and results per recruit, with delta-method uncertainty."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ispm.advice.operating_model.conditioning import Basis, Subject
from ispm.advice.operating_model.stock_status import yardstick_cautions
from ispm.advice.operating_model.units import catch_unit
from ispm.advice.plan import schema
from ispm.advice.plan.plan import Plan
from ispm.advice.reference_points.equilibrium import INDICATOR, STEP, Equilibria, Measures, shown_as
from ispm.advice.reference_points.solve import EquilibriumPoint, ReferencePointSolver
from ispm.advice.simulation import tables
from ispm.advice.simulation.assumptions import assumption_table
from ispm.inference.estimate import Z95
from ispm.numerics.arrays import Floats, ratio
from ispm.numerics.threads import in_parallel
from ispm.runs.frames import label_column
from ispm.runs.parallel.batch import Batch
from ispm.runs.study import Study, summarise
from ispm.spec.population.outputs import ALL

_ROUNDING = 1e-5  # Of an estimate: what differences make of a standard error of zero.


def reference_points(subject: Subject, plan: Plan[schema.ReferencePoints], batch: Batch) -> Study:
    batch.progress("compiling")
    basis = Basis(subject, batch.here.build(subject.fit._document), plan, 1, batch.here.functions)
    equilibria, settings = Equilibria(basis, plan), plan.settings
    levels, world = ReferencePointSolver(equilibria, batch.progress), equilibria.world
    points = pd.concat([_rows(equilibria, x) for x in levels.points()], ignore_index=True)
    units = label_column(points["quantity"].map(_units(equilibria)))
    points = points.assign(area=points["area"].astype(str), unit=units)
    rules = assumption_table(basis, {"": world}).drop(columns="scenario")
    recruitment = (x.name for x in world.deviations if x.sets_recruits)
    is_stated_apart = rules["input"].isin([*world.accounts.fleets, "parameters", *recruitment])
    found = {
        "reference_points": points,
        "status": _status(levels),
        "curves": _by_level(equilibria, [levels.with_shares(float(x), 1) for x in levels.levels]),
        "per_recruit": _isopleths(levels, basis),
        "assumptions": rules[~is_stated_apart].reset_index(drop=True),
    }
    quantity = shown_as(world.judged.name)
    findings = [*_premises(equilibria), *_headlines(points, quantity), *levels.notes]
    warnings = [
        *subject.cautions,
        *yardstick_cautions(world),
        *equilibria.warnings,
        *levels.warnings,
    ]
    figures: dict[str, Any] = {
        "quantity": quantity,
        "limit": settings.reference.limit,
        "share": settings.share,
    }
    runs = pd.DataFrame({"status": [], "restarted": []})
    return Study(summarise("refpoints", subject.fit, runs, findings, warnings, **figures), found)


def _premises(equilibria: Equilibria) -> Iterator[str]:
    world, years = equilibria.world, equilibria.years
    fleets = ", ".join(world.accounts.fleets[k] for k in equilibria.scaled)
    curve = ", about the stock-recruit curve" * equilibria.has_curve
    yield (
        f"Recruitment is the mean of {world.year(years[0])}-{world.year(years[-1])}{curve}. "
        f"Fishing by {fleets} keeps the pattern of the last {world.plan.settings.recent_years} "
        "years, and any other fleet its rate. Other inputs are those of "
        f"{world.year(world.axes.history)}."
    )
    yield f"Shares of the unfished, and the eggs per recruit, are of {world.judged.name}."


def _headlines(points: pd.DataFrame, quantity: str) -> Iterator[str]:
    is_shown = points["quantity"].isin(["F", quantity, "catch", "profit", "dead_catch"])
    for point, rows in points[is_shown & (points["area"] == ALL)].groupby("point", sort=False):
        parts = (
            f"{x['quantity']} {x['estimate']:.5g}" + f" (se {x['se']:.3g})" * bool(x["se"] > 0)
            for x in rows.to_dict("records")
            if x["estimate"]
        )
        yield f"{point}: {', '.join(parts)}."


def _units(equilibria: Equilibria) -> dict[str, str | None]:
    of_catch = catch_unit(equilibria.world) or None
    return {
        "F": "per year",
        **{shown_as(name): x.unit or None for name, x in equilibria.outputs.items()},
        **dict.fromkeys(("catch", "yield_per_recruit", "dead_catch"), of_catch),
    }


def _with_errors(values: Floats) -> dict[str, Floats]:
    """From values by member: the first's, with its standard error and 95% interval."""
    estimate, se = values[0], np.full_like(values[0], np.nan)
    if len(values) > 1:
        se = np.linalg.norm(values[1:] - estimate, axis=0) / STEP
        se = np.where(se < _ROUNDING * np.abs(estimate), 0.0, se)
    lower, upper = estimate - Z95 * se, estimate + Z95 * se
    return {"estimate": estimate, "se": se, "lower": lower, "upper": upper}


def _named(equilibria: Equilibria, found: Measures) -> Measures:
    """With the indicator under its output's name, unless only some areas count."""
    name = "indicator" if equilibria.status.given.areas else shown_as(equilibria.status.quantity)
    return {name if key == INDICATOR else key: x for key, x in found.items()}


def _rows(equilibria: Equilibria, point: EquilibriumPoint) -> pd.DataFrame:
    named = _named(equilibria, point.measures)
    values = np.stack([x[:, point.regions] for x in named.values()], axis=1)
    areas = [equilibria.regions.labels[r] for r in point.regions]
    labels = {"point": [point.name], "quantity": list(named), "area": areas}
    rows = tables.long(labels, _with_errors(values)).dropna(subset="estimate")
    return rows.astype({"point": str, "quantity": str})


def _status(levels: ReferencePointSolver) -> pd.DataFrame:
    """Each year's stock and fishing, over their reference levels."""
    equilibria, world, regions = levels.equilibria, levels.equilibria.world, levels.regions
    stock = equilibria.joined(map(equilibria.status.indicator, equilibria.courses))
    rates = (world.accounts.read("rate", x.between(0)) for x in equilibria.courses)
    fishing = equilibria.fishing(equilibria.joined(rates))

    def at_target(key: str) -> Floats:
        found = np.full((levels.count, len(regions)), np.nan)
        for r, measures in levels.targets.items():
            found[:, r] = measures[key][:, r]
        return found

    yardsticks = {"unfished": levels.unfished[INDICATOR], "target": at_target(INDICATOR)}
    if equilibria.status.spans:
        yardsticks["threshold"] = levels.threshold()
    found = {f"stock_over_{n}": ratio(stock, x[:, None], np.nan) for n, x in yardsticks.items()}
    found |= {"F": fishing, "F_over_target": ratio(fishing, at_target("F")[:, None], np.nan)}
    labels = {
        "quantity": list(found),
        "year": [world.year(k) for k in range(stock.shape[1])],
        "area": list(map(str, regions.labels)),
    }
    rows = tables.long(labels, _with_errors(np.stack(list(found.values()), axis=1)))
    rows = rows.dropna(subset="estimate").reset_index(drop=True)
    return rows.astype({"quantity": str, "year": int, "area": str})


def _by_level(equilibria: Equilibria, grid: list[Measures], **labels: float) -> pd.DataFrame:
    named = [_named(equilibria, x) for x in grid]
    columns = {name: np.concatenate([x[name] for x in named]).T.ravel() for name in named[0]}
    areas = np.repeat(list(map(str, equilibria.regions.labels)), len(grid))
    return pd.DataFrame({"area": areas, **labels, **columns})


def _isopleths(levels: ReferencePointSolver, basis: Basis) -> pd.DataFrame:
    """Results per recruit by the level of fishing, and by any size limit that can change."""
    equilibria, given = levels.equilibria, levels.settings.minimum_sizes
    sizes = sorted(set(given or equilibria.usual_sizes(basis))) if equilibria.has_size else [-1.0]
    if not equilibria.has_size:
        text = (
            "no fleet's curves call legal_share() with one minimum, so the size limit is built "
            "into the model. Give a replacement curve that does, in 'changes'."
        )
        if given is not None:
            raise equilibria.plan.error("minimum_sizes", text)
        levels.notes.append(f"There are no isopleths, because {text}")

    def per_recruit(found: Measures) -> Measures:
        kept = (x for x in found if x in ("F", "relative_effort") or x.endswith("_per_recruit"))
        spr = ratio(found["eggs_per_recruit"], levels.unfished["eggs_per_recruit"][:1], np.nan)
        return {**{name: found[name] for name in kept}, "spr": spr}

    levels.progress("working out the results per recruit")
    parts = []
    for size in sizes:
        grid = in_parallel(partial(levels.at, members=1, size=size), levels.levels.tolist())
        shown = size if size >= 0 else np.nan
        parts.append(_by_level(equilibria, list(map(per_recruit, grid)), minimum_size=shown))
    return pd.concat(parts, ignore_index=True)
