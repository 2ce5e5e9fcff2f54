"""Lay out reference points, status and results per recruit, with delta-method uncertainty."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ispm.advice.operating_model.conditioning import ConditionedModel, ProjectionInputs
from ispm.advice.operating_model.stock_status import status_name, status_warnings
from ispm.advice.operating_model.units import catch_unit
from ispm.advice.plan import schema
from ispm.advice.plan.plan import Plan
from ispm.advice.reference_points.equilibrium import (
    INDICATOR,
    STEP,
    Equilibria,
    EquilibriumValues,
    shown_as,
)
from ispm.advice.reference_points.solve import EquilibriumPoint, ReferencePointSolver
from ispm.advice.simulation import tables
from ispm.advice.simulation.assumptions import assumption_table
from ispm.advice.simulation.plan_slips import setting_slips
from ispm.advice.simulation.wording import recent_years, years_of
from ispm.errors import listing
from ispm.fields.graph import walk
from ispm.inference.estimate import Z95
from ispm.numerics.arrays import Floats, ratio
from ispm.numerics.threads import in_parallel
from ispm.runs.frames import label_column
from ispm.runs.parallel.batch import Batch
from ispm.runs.study import Study, summarise
from ispm.spec.population.outputs import ALL

_ROUNDING = 1e-5  # Of an estimate: what differences make of a standard error of zero.


def reference_points(
    inputs: ProjectionInputs, plan: Plan[schema.ReferencePoints], batch: Batch
) -> Study:
    """The study of a fit's reference points, status and results per recruit."""
    batch.progress("compiling")
    conditioned = ConditionedModel(
        inputs, batch.here.build(inputs.fit.document), plan, 1, batch.here.functions
    )
    equilibria = Equilibria(conditioned, plan)
    settings = plan.settings
    solver = ReferencePointSolver(equilibria, batch.progress)
    om = equilibria.om
    points = pd.concat([_rows(equilibria, x) for x in solver.points()], ignore_index=True)
    units = label_column(points["quantity"].map(_units(equilibria)))
    points = points.assign(area=points["area"].astype(str), unit=units)
    point_tables = {
        "reference_points": points,
        "status": _status(solver),
        "curves": _by_f_multiplier(
            equilibria, [solver.with_shares(float(x), 1) for x in solver.f_multipliers]
        ),
        "per_recruit": _isopleths(solver, conditioned),
        "assumptions": _assumptions(equilibria, conditioned),
    }
    quantity = shown_as(om.status_output.name)
    premises = list(_premises(equilibria))
    findings = [*premises, *_headlines(points, quantity), *solver.notes]
    warnings = [
        *inputs.warnings(),
        *setting_slips(om),
        *status_warnings(om),
        *equilibria.warnings,
        *solver.warnings,
    ]
    figures: dict[str, Any] = {
        "quantity": quantity,
        "limit": settings.reference.limit,
        "share": settings.share,
        "notes": [*premises, *solver.notes],
    }
    runs = pd.DataFrame({"status": [], "restarted": []})
    return Study(
        summarise("refpoints", inputs.fit, runs, findings, warnings, **figures), point_tables
    )


def _assumptions(equilibria: Equilibria, conditioned: ConditionedModel) -> pd.DataFrame:
    """The inputs that vary by year, but for fishing and recruitment, which `_premises` states."""
    om = equilibria.om
    read = om.read & set(walk(equilibria.per_recruit.given))
    names = om.context.inputs.parameters_in(read)
    deviations = [x for x in om.deviations if x.name in names]
    per_recruit = replace(om, read=read, deviations=deviations)
    rules = assumption_table(conditioned, {"": per_recruit}, is_random=False)
    is_stated_apart = rules["input"].isin([*om.accounts.fleets, "parameters", "recruitment"])
    return rules[~is_stated_apart].drop(columns="scenario").reset_index(drop=True)


def _premises(equilibria: Equilibria) -> Iterator[str]:
    om = equilibria.om
    years = years_of(om, equilibria.years)
    if equilibria.has_curve:
        recruitment = f"follows the stock-recruit curve, with its inputs at their means for {years}"
    else:
        recruitment = f"is the mean of {years}"
    scaled = [om.accounts.fleets[k] for k in equilibria.scaled]
    others = listing(x for x in om.accounts.fleets if x not in scaled)
    held = f", while that by {others} stays at its rate of those years" if others else ""
    changes = listing(dict.fromkeys(x.key for x in om.scope.changes))
    yield (
        f"Recruitment {recruitment}. Fishing by {listing(scaled)} is scaled in the pattern of "
        f"{years_of(om, recent_years(om))}{held}. Other inputs are those of "
        f"{om.year(om.axes.history)}{f', under {changes}' if changes else ''}."
    )
    yield f"Shares of the unfished, and the eggs per recruit, are of {status_name(om)}."


def _headlines(points: pd.DataFrame, quantity: str) -> Iterator[str]:
    """The whole stock at each point. Only the unfished leaves out its zeros."""
    shown = ["F", quantity, "indicator", "catch", "profit", "dead_catch"]
    is_shown = points["quantity"].isin(shown) & (points["area"] == ALL)
    for point, rows in points[is_shown].groupby("point", sort=False):
        parts = (
            f"{x['quantity']} {x['estimate']:.5g}" + (f" (se {x['se']:.3g})" if x["se"] > 0 else "")
            for x in rows.to_dict("records")
            if x["estimate"] or point != "unfished"
        )
        yield f"{point}: {', '.join(parts)}."


def _units(equilibria: Equilibria) -> dict[str, str | None]:
    of_catch = catch_unit(equilibria.om) or None
    return {
        "F": "per year",
        **{shown_as(name): x.unit or None for name, x in equilibria.outputs.items()},
        **dict.fromkeys(("catch", "yield_per_recruit", "dead_catch"), of_catch),
    }


def _with_errors(values: Floats) -> dict[str, Floats]:
    """The estimate, standard error and 95% interval, from values by perturbation."""
    estimate = values[0]
    se = np.full_like(values[0], np.nan)
    if len(values) > 1:
        se = np.linalg.norm(values[1:] - estimate, axis=0) / STEP
        se = np.where(se < _ROUNDING * np.abs(estimate), 0.0, se)
    lower = estimate - Z95 * se
    upper = estimate + Z95 * se
    return {"estimate": estimate, "se": se, "lower": lower, "upper": upper}


def _named(equilibria: Equilibria, equilibrium: EquilibriumValues) -> EquilibriumValues:
    """The values, with the indicator under its output's name unless only some areas count."""
    name = "indicator" if equilibria.status.settings.areas else shown_as(equilibria.status.quantity)
    return {name if key == INDICATOR else key: x for key, x in equilibrium.items()}


def _rows(equilibria: Equilibria, point: EquilibriumPoint) -> pd.DataFrame:
    named = _named(equilibria, point.values)
    values = np.stack([x[:, point.regions] for x in named.values()], axis=1)
    areas = [equilibria.regions.labels[r] for r in point.regions]
    labels = {"point": [point.name], "quantity": list(named), "area": areas}
    rows = tables.long(labels, _with_errors(values)).dropna(subset="estimate")
    return rows.astype({"point": str, "quantity": str})


def _status(solver: ReferencePointSolver) -> pd.DataFrame:
    """Each year's stock and fishing, over their reference levels."""
    equilibria = solver.equilibria
    om = solver.equilibria.om
    regions = solver.regions
    stock = equilibria.joined(map(equilibria.status.indicator, equilibria.blocks))
    rates = (om.accounts.read("rate", x.between(0)) for x in equilibria.blocks)
    fishing = equilibria.fishing(equilibria.joined(rates))

    def at_target(key: str) -> Floats:
        targets = np.full((solver.count, len(regions)), np.nan)
        for r, values in solver.targets.items():
            targets[:, r] = values[key][:, r]
        return targets

    reference_levels = {"unfished": solver.unfished[INDICATOR], "target": at_target(INDICATOR)}
    if equilibria.status.spans:
        reference_levels["threshold"] = solver.threshold()
    ratios = {
        f"stock_over_{n}": ratio(stock, x[:, None], np.nan) for n, x in reference_levels.items()
    }
    ratios |= {"F": fishing, "F_over_target": ratio(fishing, at_target("F")[:, None], np.nan)}
    labels = {
        "quantity": list(ratios),
        "year": [om.year(k) for k in range(stock.shape[1])],
        "area": list(map(str, regions.labels)),
    }
    rows = tables.long(labels, _with_errors(np.stack(list(ratios.values()), axis=1)))
    rows = rows.dropna(subset="estimate").reset_index(drop=True)
    return rows.astype({"quantity": str, "year": int, "area": str})


def _by_f_multiplier(
    equilibria: Equilibria, grid: list[EquilibriumValues], **labels: float
) -> pd.DataFrame:
    named = [_named(equilibria, x) for x in grid]
    columns = {name: np.concatenate([x[name] for x in named]).T.ravel() for name in named[0]}
    areas = np.repeat(list(map(str, equilibria.regions.labels)), len(grid))
    return pd.DataFrame({"area": areas, **labels, **columns})


def _isopleths(solver: ReferencePointSolver, conditioned: ConditionedModel) -> pd.DataFrame:
    """Results per recruit by the F multiplier, and by any size limit that can change."""
    equilibria = solver.equilibria
    minimum_sizes = solver.settings.minimum_sizes
    sizes = (
        sorted(set(minimum_sizes or equilibria.usual_sizes(conditioned)))
        if equilibria.has_size
        else [-1.0]
    )
    if not equilibria.has_size:
        text = (
            "no fleet's curves call legal_share() with one minimum, so the size limit is built "
            "into the model. Give a replacement curve that does, in 'changes'."
        )
        if minimum_sizes is not None:
            raise equilibria.plan.error("minimum_sizes", text)
        solver.notes.append(f"There are no isopleths, because {text}")

    def per_recruit(equilibrium: EquilibriumValues) -> EquilibriumValues:
        kept = (
            x for x in equilibrium if x in ("F", "relative_effort") or x.endswith("_per_recruit")
        )
        spr = ratio(
            equilibrium["eggs_per_recruit"], solver.unfished["eggs_per_recruit"][:1], np.nan
        )
        return {**{name: equilibrium[name] for name in kept}, "spr": spr}

    solver.progress("working out the results per recruit")
    parts = []
    for size in sizes:
        grid = in_parallel(
            partial(solver.at, n_perturbations=1, size=size), solver.f_multipliers.tolist()
        )
        shown = size if size >= 0 else np.nan
        parts.append(_by_f_multiplier(equilibria, list(map(per_recruit, grid)), minimum_size=shown))
    return pd.concat(parts, ignore_index=True)
