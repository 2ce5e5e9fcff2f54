"""Lay the replicates of some scenarios out as tables, and say what is wrong with them."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ispm.advice.results import Series
from ispm.advice.status import yardstick_cautions
from ispm.advice.trial import Outcome
from ispm.advice.world import World
from ispm.numerics.arrays import Floats
from ispm.runs.frames import joined, label_column
from ispm.runs.labels import totals
from ispm.runs.result import Fit
from ispm.spec.outputs import ALL

QUANTILES = {f"q{round(100 * p):02}": p for p in (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95)}
_TOLERATED = 0.01


def spread(values: Floats) -> dict[str, Floats]:
    """The mean and quantiles over the first axis, of the values that are defined."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        mean, quantile = (
            (np.nanmean, np.nanquantile) if np.isnan(values).any() else (np.mean, np.quantile)
        )
        found = quantile(values, list(QUANTILES.values()), axis=0)
        return {"mean": mean(values, axis=0), **dict(zip(QUANTILES, found, strict=True))}


def long(labels: Mapping[str, Any], columns: Mapping[str, Floats]) -> pd.DataFrame:
    """A row for each combination of labels, in the order in which arrays hold them."""
    at = np.indices([len(x) for x in labels.values()]).reshape(len(labels), -1)
    named = {
        axis: np.array(list(x), object)[k] for (axis, x), k in zip(labels.items(), at, strict=True)
    }
    return pd.DataFrame({**named, **{name: np.ravel(x) for name, x in columns.items()}})


def _laid_out(series: Series, first_year: int) -> dict[str, Sequence[object]]:
    return {"year": range(first_year, first_year + series.values.shape[1]), **series.labels}


def quantile_table(outcome: Outcome, *, is_past: bool = False) -> pd.DataFrame:
    world, sound = outcome.world, outcome.checks["is_sound"] > 0
    parts = []
    for series in outcome.past if is_past else outcome.series:
        first = world.year(world.conditions.start) - is_past * series.values.shape[1]
        rows = long(_laid_out(series, first), spread(series.values[sound]))
        rows = rows.dropna(subset="mean") if is_past else rows
        parts.append(rows.assign(quantity=series.name, unit=series.unit or None))
    table = joined(parts, ["quantity"], ["mean", *QUANTILES, "unit"], always=["year", "area"])
    return table.assign(unit=label_column(table["unit"]))


def worm_table(outcome: Outcome, count: int) -> pd.DataFrame:
    """The first replicates, one by one, in the zones and the total."""
    world, numbers, parts = outcome.world, outcome.checks["replicate"][:count] + 1, []
    for series in (x.within(world.geography.reported) for x in outcome.series):
        labels = {"replicate": numbers, **_laid_out(series, world.year(world.conditions.start))}
        parts.append(long(labels, {"value": series.values[:count]}).assign(quantity=series.name))
    return joined(parts, ["quantity", "replicate"], ["value"], always=["year", "area"]).astype(
        {"replicate": int}
    )


def replicate_table(outcome: Outcome) -> pd.DataFrame:
    """Each sound replicate's measures."""
    sound, checks = outcome.checks["is_sound"] > 0, outcome.checks
    labels = {
        "replicate": checks["replicate"][sound] + 1,
        "area": outcome.world.geography.reported.labels,
    }
    columns = {name: values[sound] for name, values in outcome.measures.items()}
    if outcome.decisions:
        columns["fallbacks"] = checks["fallbacks"][sound].repeat(
            len(outcome.world.geography.reported)
        )
    rows = long(labels, columns)
    return rows.assign(area=rows["area"].astype(str)).astype({"replicate": int})


def decision_table(outcome: Outcome) -> pd.DataFrame:
    """The mean of each measure, which for those that are 1 or 0 is a probability."""
    return (
        replicate_table(outcome)
        .drop(columns="replicate")
        .groupby("area", sort=False)
        .mean()
        .reset_index()
    )


def stacked(parts: Iterable[tuple[Mapping[str, str], pd.DataFrame]]) -> pd.DataFrame:
    """Tables one above the other, each after its own labels."""
    frames = [rows.assign(**labels)[[*labels, *rows.columns]] for labels, rows in parts]
    widest = max(frames, key=lambda rows: len(rows.columns)).columns
    rows = pd.concat(frames, ignore_index=True)
    rows = rows[[*widest, *rows.columns.difference(widest)]]
    return rows.assign(
        **{c: label_column(rows[c]) for c in rows.columns if rows[c].dtype == object}
    )


def headlines(decision: pd.DataFrame, by: Sequence[str], world: World) -> list[str]:
    """The whole stock's outcome under each scenario, in words."""
    quantity, lines = world.judged.name, []
    for row in decision[decision["area"] == ALL].to_dict("records"):
        line = (
            f"{', '.join(row[x] for x in by)}: a mean catch of {row['mean_catch']:,.0f}; "
            f"{quantity} ends at {row['final_ratio']:.2f} of its level in "
            f"{world.year(world.conditions.start - 1)}"
        )
        if "p_above_threshold" in row:
            line += f", above the threshold with probability {row['p_above_threshold']:.2f}"
        lines.append(f"{line}.")
    return lines


def disagreement(fit: Fit, history: pd.DataFrame, quantity: str) -> list[str]:
    """A warning, if the draws are not centred near the estimate of the last year that they fit."""
    last = (
        totals(history.rename(columns={"mean": "estimate"})).query("quantity == @quantity").tail(1)
    )
    for row in last.merge(totals(fit.series), on=["quantity", "year"]).to_dict("records"):
        if abs(row["q50"] - row["estimate_y"]) > row["se"] > 0:
            return [
                f"The draws put {quantity} in {row['year']} at {row['q50']:.4g}, and the fit at "
                f"{row['estimate_y']:.4g}, with a standard error of {row['se']:.2g}. Use more "
                "draws, or compare the Hessian with MCMC."
            ]
    return []


def faults(outcomes: Mapping[str, Outcome]) -> tuple[list[str], list[str]]:
    """Warnings and failures."""
    found: tuple[list[str], list[str]] = ([], [])
    for name, outcome in outcomes.items():
        count = len(outcome.checks["is_sound"])
        if lost := int((outcome.checks["is_sound"] == 0).sum()):
            found[lost > _TOLERATED * count].append(
                f"{name}: in {lost} of {count} draws the numbers are not finite, or are negative, "
                "and those are left out. An input leaves its range there; bound its parameters."
            )
        found[0].extend(_cautions(name, outcome, count))
    return list(dict.fromkeys(found[0])), found[1]


def _cautions(name: str, outcome: Outcome, count: int) -> Iterator[str]:
    if small := int(outcome.checks["fails_history"].sum()):
        yield (
            f"In {small} of {count} draws the stock is too small to supply a past catch. They are "
            "kept, and make the risks larger; MCMC would avoid them."
        )
    if short := int(outcome.measures["p_shortfall"].any(axis=1).sum()):
        yield (
            f"{name}: in {short} of {count} draws the stock cannot supply the catch that is "
            "requested, in some year. See catch_taken."
        )
    if failed := int(outcome.checks["fallbacks"].sum()):
        yield (
            f"{name}: {failed} of {count * outcome.decisions} decisions used the rule's "
            "fallback, because a refit failed or there were no data."
        )
    yield from yardstick_cautions(outcome.world)
    if outcome.world.dropped:
        yield (
            "These outputs are not projected, since they read what drove the fleets in the past: "
            f"{', '.join(outcome.world.dropped)}."
        )
