"""Lay out reference points, status and results per recruit, with delta-method uncertainty."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ispm.advice.operating_model.conditioning import ConditionedModel
from ispm.advice.operating_model.units import catch_unit
from ispm.advice.reference_points.baseline import (
    INDICATOR,
    SHORTFALL,
    STEP,
    Baseline,
    PointValues,
    ReferencePoint,
    shown_as,
)
from ispm.advice.reference_points.points import Solution
from ispm.advice.reference_points.solve import ReferencePointSolver
from ispm.advice.simulation import tables
from ispm.advice.simulation.assumptions import assumption_table
from ispm.fields.graph import walk
from ispm.inference.intervals import ANY, POSITIVE, SHARE, Support
from ispm.numerics.arrays import Floats, ratio
from ispm.numerics.threads import in_parallel
from ispm.runs.frames import label_column
from ispm.runs.intervals import with_ends
from ispm.spec.population.output_ranges import output_supports

_ROUNDING = 1e-5  # Of an estimate: what differences make of a standard error of zero.
_OF_INDICATOR = (
    *("eggs_per_recruit", "relative_to_target"),
    *("stock_over_unfished", "stock_over_target", "stock_over_threshold"),
)


def point_tables(solution: Solution) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Every quantity at each point; and those of each fleet."""
    baseline = solution.baseline
    om = baseline.om
    supports = _supports(solution)
    whole = [_rows(baseline, x, _named(baseline, x.values)) for x in solution.points]
    by_fleet = [
        _rows(baseline, point, values).assign(fleet=fleet)
        for point in solution.points
        for fleet in om.accounts.fleets
        if (values := _of_fleet(point.values, fleet))
    ]

    def joined(parts: list[pd.DataFrame], *labels: str) -> pd.DataFrame:
        rows = pd.concat(parts, ignore_index=True).astype(dict.fromkeys(labels, str))
        rows = _with_intervals(rows[[*labels, "estimate", "se"]], supports)
        units = label_column(rows["quantity"].map(_units(baseline)))
        return rows.assign(unit=units, year=om.year(om.axes.history))

    return (
        joined(whole, "point", "quantity", "area"),
        joined(by_fleet, "point", "quantity", "fleet", "area"),
    )


def assumptions(solution: Solution) -> pd.DataFrame:
    """The inputs that vary by year, but for fishing and recruitment, which are stated apart."""
    om = solution.baseline.om
    if solution.solver is not None:
        read = om.read & set(walk(solution.solver.equilibria.per_recruit.given))
    else:
        read = om.read & set(walk(solution.baseline.next_year.given))
    names = om.context.inputs.parameters_in(read)
    deviations = [x for x in om.deviations if x.name in names]
    per_recruit = replace(om, read=read, deviations=deviations)
    rules = assumption_table(solution.conditioned, {"": per_recruit}, is_random=False)
    is_stated_apart = rules["input"].isin([*om.accounts.fleets, "parameters", "recruitment"])
    return rules[~is_stated_apart].drop(columns="scenario").reset_index(drop=True)


def _units(baseline: Baseline) -> dict[str, str | None]:
    of_catch = catch_unit(baseline.om) or None
    return {
        "F": "per year",
        **{shown_as(name): x.unit or None for name, x in baseline.om.outputs.items()},
        **dict.fromkeys(("catch", "yield_per_recruit", "dead_catch"), of_catch),
    }


def _with_errors(values: Floats) -> dict[str, Floats]:
    """The estimate and its standard error, from values by perturbation."""
    estimate = values[0]
    se = np.full_like(values[0], np.nan)
    if len(values) > 1:
        se = np.linalg.norm(values[1:] - estimate, axis=0) / STEP
        se = np.where(se < _ROUNDING * np.abs(estimate), 0.0, se)
    return {"estimate": estimate, "se": se}


def _supports(solution: Solution) -> dict[str, Support]:
    """The support of each quantity that is not simply positive."""
    baseline = solution.baseline
    om = baseline.om
    settings = solution.conditioned.extended.layout.settings
    outputs = output_supports([*om.outputs.values(), om.status_output], om.context.inputs, settings)
    indicator = outputs[om.status_output.name]
    return {
        **{shown_as(name): support for name, support in outputs.items()},
        **dict.fromkeys(("spr", "depletion"), SHARE if indicator.low >= 0 else ANY),
        **dict.fromkeys(_OF_INDICATOR, POSITIVE if indicator.low >= 0 else ANY),
        "indicator": indicator,
        "buffer": Support(high=1.0),
        "profit": ANY,
    }


def _with_intervals(rows: pd.DataFrame, supports: Mapping[str, Support]) -> pd.DataFrame:
    rows = with_ends(rows, [supports.get(name, POSITIVE) for name in rows["quantity"]])
    return rows.rename(columns={"lower_95": "lower", "upper_95": "upper"})


def _named(baseline: Baseline, values: PointValues) -> dict[str, Floats]:
    """The values of all fleets together.

    The indicator has its output's name, unless only some areas count. There is no effort relative
    to that of a closed fishery.
    """
    name = "indicator" if baseline.status.settings.areas else shown_as(baseline.status.quantity)
    named = {
        name if key == INDICATOR else key: x
        for key, x in values.items()
        if isinstance(key, str) and key != SHORTFALL
    }
    if baseline.was_closed and "relative_effort" in named:
        named["relative_effort"] = np.full_like(named["relative_effort"], np.nan)
    return named


def _of_fleet(values: PointValues, fleet: str) -> dict[str, Floats]:
    return {key[0]: x for key, x in values.items() if isinstance(key, tuple) and key[1] == fleet}


def _rows(baseline: Baseline, point: ReferencePoint, named: dict[str, Floats]) -> pd.DataFrame:
    values = np.stack([x[:, point.regions] for x in named.values()], axis=1)
    areas = [baseline.regions.labels[r] for r in point.regions]
    labels = {"point": [point.name], "quantity": list(named), "area": areas}
    return tables.long(labels, _with_errors(values)).dropna(subset="estimate")


def status_table(solution: Solution) -> pd.DataFrame:
    """Each year's stock and fishing, over their reference levels."""
    baseline = solution.baseline
    om = baseline.om
    regions = baseline.regions
    stock = baseline.history()
    rates = (om.accounts.read("rate", x.between(0)) for x in baseline.blocks)
    fishing = baseline.fishing(baseline.joined(rates))

    def at_target(key: str) -> Floats:
        targets = np.full((baseline.count, len(regions)), np.nan)
        for r, values in solution.targets.items():
            targets[:, r] = values[key][:, r]
        return targets

    reference_levels = {"unfished": solution.solver.unfished[INDICATOR]} if solution.solver else {}
    reference_levels["target"] = at_target(INDICATOR)
    if baseline.status.has_threshold:
        reference_levels["threshold"] = baseline.threshold()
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
    rows = rows.astype({"quantity": str, "year": int, "area": str})
    return _with_intervals(rows, _supports(solution))


def curve_table(solver: ReferencePointSolver) -> pd.DataFrame:
    """The equilibrium at each level of fishing."""
    grid = [solver.with_shares(float(x), 1) for x in solver.f_multipliers]
    return _by_f_multiplier(solver.equilibria, grid)


def _by_f_multiplier(baseline: Baseline, grid: list[PointValues], **labels: float) -> pd.DataFrame:
    named = [_named(baseline, x) for x in grid]
    columns = {name: np.concatenate([x[name] for x in named]).T.ravel() for name in named[0]}
    areas = np.repeat(list(map(str, baseline.regions.labels)), len(grid))
    return pd.DataFrame({"area": areas, **labels, **columns})


def per_recruit_table(solver: ReferencePointSolver, conditioned: ConditionedModel) -> pd.DataFrame:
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

    def per_recruit(equilibrium: PointValues) -> PointValues:
        kept = (
            x
            for x in equilibrium
            if x in ("F", "relative_effort") or str(x).endswith("_per_recruit")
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
