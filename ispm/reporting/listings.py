"""The page's tables of the objective, the rows of data and the parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ispm.charts import Chart, PageTable, Panel, Section, Trace
from ispm.reporting import labels
from ispm.reporting.labels import number
from ispm.runs.labels import axes_of
from ispm.runs.outline import unread_lines
from ispm.runs.prior_distances import prior_arguments, prior_distances

_FEW = 12
_STRONG = 0.8
_MOST_PAIRS = 30


def objective_table(summary: Mapping[str, Any]) -> PageTable:
    """The components of the objective, and their total."""
    values = [*summary["components"].items(), ("total", summary["objective"])]
    rows = [[name, "not finite" if x is None else f"{x:,.4f}"] for name, x in values]
    caption = "Negative log-likelihoods, penalties and priors: weighted, and without constants"
    return PageTable(["component", "value"], rows, ["value"], caption)


def rows_table(summary: Mapping[str, Any]) -> PageTable:
    """How many rows of each file were used, and why the others were not."""
    rows = [
        [
            name,
            count["file"],
            f"{count['used']:,}",
            f"{count['unused']:,}",
            "; ".join(f"{n:,} because {reason}" for reason, n in count["reasons"].items()),
        ]
        for name, count in summary["rows"].items()
    ]
    columns = ["data set or table", "file", "used", "unused", "why"]
    caption = "The rows of each file, used and unused"
    caption = ". ".join([caption, *unread_lines(summary.get("unread_columns", {}))])
    return PageTable(columns, rows, columns[2:4], caption, True)


def _parameter_table(parameters: pd.DataFrame, caption: str, folded: bool = False) -> PageTable:
    axes = axes_of(parameters, "parameter", "estimate")
    rows = [
        [
            row["parameter"],
            ", ".join(str(row[axis]) for axis in axes if pd.notna(row[axis])),
            *(number(row[measure]) for measure in ("estimate", "se", "lower_bound", "upper_bound")),
            f"{row['prior']}({number(first)}, {number(second)})" if pd.notna(row["prior"]) else "",
            "fixed" if row["fixed"] else "on a bound" if row["at_bound"] else "",
        ]
        for row, first, second in zip(
            parameters.to_dict("records"), *prior_arguments(parameters), strict=True
        )
    ]
    numeric = ["estimate", "se", "lower bound", "upper bound"]
    return PageTable(
        ["parameter", "labels", *numeric, "prior", "note"], rows, numeric, caption, folded
    )


def parameter_sections(parameters: pd.DataFrame, covariance: xr.DataArray | None) -> list[Section]:
    """The estimates, their distances from their priors, and their strong correlations."""
    if parameters.empty:
        return []
    many = parameters.groupby("parameter")["parameter"].transform("size") > _FEW
    tables = [_parameter_table(parameters[~many], "")] if (~many).any() else []
    for name, rows in parameters[many].groupby("parameter", sort=False):
        on_bound = int((rows["at_bound"] & ~rows["fixed"]).sum())
        census = f"{name}: {len(rows):,} values"
        if on_bound:
            census += f", {on_bound} on a bound"
        tables.append(_parameter_table(rows, census, folded=True))
    sections = [Section("Estimates", charts=_against_priors(parameters), tables=tables)]
    return sections if covariance is None else [*sections, _correlations(covariance)]


def _against_priors(parameters: pd.DataFrame) -> list[Chart]:
    rows = parameters[parameters["prior"].notna() & ~parameters["fixed"]]
    if rows.empty:
        return []
    at, names = pd.factorize(rows["parameter"])
    trace = Trace(prior_distances(rows), at.astype(float), "dots")
    caption = (
        "How far each estimate is from the centre of its prior. Beyond 2 or 3, the data and the "
        "prior disagree."
    )
    panel = Panel("", [trace], y_names=list(names))
    return [Chart([panel], "distance (prior sds)", "parameter", caption, name="parameters/priors")]


def _correlations(covariance: xr.DataArray) -> Section:
    errors = np.sqrt(np.diag(covariance.values))
    names = covariance["parameter"].values
    matrix = np.triu(covariance.values / np.outer(errors, errors), 1)
    pairs = sorted(np.argwhere(np.abs(matrix) > _STRONG).tolist(), key=lambda x: -abs(matrix[*x]))
    rows = [[str(names[i]), str(names[j]), f"{matrix[i, j]:+.3f}"] for i, j in pairs[:_MOST_PAIRS]]
    note = f"Pairs with a correlation beyond \N{PLUS-MINUS SIGN}{_STRONG}: {len(pairs):,}."
    table = PageTable(["parameter", "with", "correlation"], rows, ["correlation"])
    note += labels.left_out(len(rows), len(pairs), "fit.nc")
    return Section("Strong correlations", [note], tables=[table] if rows else [])
