"""Lay the replicates of some scenarios out as tables."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ispm.advice.operating_model.stock_status import status_name
from ispm.advice.operating_model.units import amount, catch_unit
from ispm.advice.simulation.performance import Series
from ispm.advice.simulation.replicates import Replicates
from ispm.advice.simulation.wording import chance
from ispm.numerics.arrays import Floats
from ispm.runs.frames import joined, label_column
from ispm.spec.population.outputs import ALL

QUANTILES = {f"q{round(100 * p):02}": p for p in (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95)}


def spread(values: Floats) -> dict[str, Floats]:
    """The mean and quantiles over the first axis, of the values that are defined."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        mean, quantile = (
            (np.nanmean, np.nanquantile) if np.isnan(values).any() else (np.mean, np.quantile)
        )
        quantiles = quantile(values, list(QUANTILES.values()), axis=0)
        return {"mean": mean(values, axis=0), **dict(zip(QUANTILES, quantiles, strict=True))}


def long(labels: Mapping[str, Any], columns: Mapping[str, Floats]) -> pd.DataFrame:
    """A row for each combination of labels, in the order in which arrays hold them."""
    at = np.indices([len(x) for x in labels.values()]).reshape(len(labels), -1)
    named = {
        axis: np.array(list(x), object)[k] for (axis, x), k in zip(labels.items(), at, strict=True)
    }
    return pd.DataFrame({**named, **{name: np.ravel(x) for name, x in columns.items()}})


def _laid_out(series: Series, first_year: int) -> dict[str, Sequence[object]]:
    return {"year": range(first_year, first_year + series.values.shape[1]), **series.labels}


def quantile_table(outcome: Replicates, *, is_past: bool = False) -> pd.DataFrame:
    """The mean and quantiles of each series, in the future or in the past."""
    om = outcome.om
    sound = outcome.is_sound
    parts = []
    for series in outcome.past if is_past else outcome.series:
        first = om.year(om.period.start)
        if is_past:
            first -= series.values.shape[1]
        rows = long(_laid_out(series, first), spread(series.values[sound]))
        rows = rows.dropna(subset="mean") if is_past else rows
        parts.append(rows.assign(quantity=series.name, unit=series.unit or None))
    table = joined(parts, ["quantity"], ["mean", *QUANTILES, "unit"], always=["year", "area"])
    return table.assign(unit=label_column(table["unit"]))


def worm_table(outcome: Replicates, count: int) -> pd.DataFrame:
    """The first replicates, one by one, in the zones and the total."""
    om = outcome.om
    numbers = outcome.checks["replicate"][:count] + 1
    parts = []
    for series in (x.within(om.geography.reported) for x in outcome.series):
        labels = {"replicate": numbers, **_laid_out(series, om.year(om.period.start))}
        parts.append(long(labels, {"value": series.values[:count]}).assign(quantity=series.name))
    return joined(parts, ["quantity", "replicate"], ["value"], always=["year", "area"]).astype(
        {"replicate": int}
    )


def replicate_table(outcome: Replicates) -> pd.DataFrame:
    """The performance metrics of each replicate whose numbers are finite and not negative."""
    sound = outcome.is_sound
    checks = outcome.checks
    labels = {
        "replicate": checks["replicate"][sound] + 1,
        "area": outcome.om.geography.reported.labels,
    }
    columns = {name: values[sound] for name, values in outcome.performance_metrics.items()}
    if outcome.decisions:
        columns["fallbacks"] = checks["fallbacks"][sound].repeat(len(outcome.om.geography.reported))
    rows = long(labels, columns)
    return rows.assign(area=rows["area"].astype(str)).astype({"replicate": int})


def decision_table(outcome: Replicates) -> pd.DataFrame:
    """The mean of each performance metric, which for those of 1 or 0 is a probability."""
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


def headline(name: str, outcome: Replicates) -> str:
    """The whole stock's outcome under a scenario, in words."""
    om = outcome.om
    row = decision_table(outcome).set_index("area").to_dict("index")[ALL]
    catch = f"{amount(row['mean_catch'])} {catch_unit(om)}".rstrip()
    line = (
        f"{name}: a mean catch of {catch}; {status_name(om)} ends on average at "
        f"{row['final_ratio']:.2f} of its level in {om.year(om.period.start - 1)}"
    )
    if "p_above_threshold" in row:
        above = chance(row["p_above_threshold"], outcome.sound, outcome.noun)
        line += f", and above the threshold {above}"
    return f"{line}."
