"""Set fits side by side."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pandas as pd

from ispm.diagnostics.differences import differences
from ispm.diagnostics.loo import leave_one_out
from ispm.runs.doubts import doubts_of_runs, unfitted
from ispm.runs.frames import BIAS_CORRECTED, joined
from ispm.runs.labels import totals
from ispm.runs.parallel.jobs import JobResult
from ispm.runs.result import Fit
from ispm.runs.study import Study, summarise
from ispm.spec.roles import declared_status, foremost_first

BASE = "base"


def usable(fits: Mapping[str, Fit]) -> dict[str, Fit]:
    """The fits that did not fail.

    The numbers of a failed run stay in its own folder, where they are marked as such.
    """
    return {name: fit for name, fit in fits.items() if not fit.summary["failures"]}


def components_of(fit: Fit) -> dict[str, float]:
    """The components of the objective, and then the objective itself."""
    return {**fit.summary["components"], "objective": fit.objective}


def stacked_series(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """The outputs of the usable fits in one table, with a column `run`."""
    parts = [fit.series.assign(run=name) for name, fit in usable(fits).items()]
    corrected = [BIAS_CORRECTED] if any(BIAS_CORRECTED in part for part in parts) else []
    measures = ["estimate", "se", "unit", "lower_95", "upper_95", *corrected]
    return joined(parts, ["run", "quantity"], measures, ["year", "area"])


def side_by_side(fits: Mapping[str, Fit]) -> dict[str, pd.DataFrame]:
    """The tables that compare each fit with the first."""
    series = stacked_series(fits)
    first, *others = fits
    components = [
        (name, component, np.nan if value is None else value)
        for name, fit in usable(fits).items()
        for component, value in components_of(fit).items()
    ]
    changes = [
        (name, *change)
        for name in others
        for change in differences(fits[first].document, fits[name].document)
    ]
    return {
        "comparison": _in_common_year(series, first),
        "components": pd.DataFrame(components, columns=["run", "component", "value"]),
        "series": series,
        "differences": pd.DataFrame(changes, columns=["run", "key", "old", "new"]),
    }


def _in_common_year(series: pd.DataFrame, first: str) -> pd.DataFrame:
    """Each output's total in the last year that all its runs have, and its relative change."""
    rows = totals(series)[["run", "quantity", "year", "estimate", "se", "unit"]]
    last = rows.groupby(["quantity", "run"])["year"].max().groupby("quantity").min()
    rows = rows[rows["year"] == rows["quantity"].map(last)].reset_index(drop=True)
    base = rows[rows["run"] == first].set_index("quantity")
    # A change across units would be a number with no meaning.
    alike = rows["unit"].fillna("") == rows["quantity"].map(base["unit"].fillna(""))
    return rows.assign(
        change=(rows["estimate"] / rows["quantity"].map(base["estimate"]) - 1).where(alike)
    )


def headline(
    comparison: pd.DataFrame, fits: Iterable[Fit], change: str = "change"
) -> Iterator[str]:
    """The status output in each run: the first that these fits declare, or else the foremost."""
    status = declared_status(*(fit.document for fit in fits))
    for quantity in foremost_first(comparison["quantity"].unique(), status)[:1]:
        for k, row in enumerate(comparison[comparison["quantity"] == quantity].to_dict("records")):
            unit = "" if pd.isna(row["unit"]) else f" {row['unit']}"
            moved = f" ({row[change]:+.1%})" if k and np.isfinite(row[change]) else ""
            value = f"{row['estimate']:.4g}{unit}{moved}"
            yield f"{row['run']}: {quantity} in {row['year']} is {value}."


def compare(fits: Mapping[str, Fit], posteriors: Mapping[str, Study] | None = None) -> Study:
    """Some fits beside the first, as a study. Given the MCMC of each, it cross-validates them."""
    outcomes = {name: JobResult(fit) for name, fit in fits.items()}
    runs = pd.DataFrame(
        [(name, x.status, x.reason, False) for name, x in outcomes.items()],
        columns=["run", "status", "reason", "restarted"],
    )
    tables = side_by_side(fits)
    findings = list(headline(tables["comparison"], fits.values()))
    findings += [
        f"{row['run']} differs in {row['key']}: {row['old']} -> {row['new']}"
        for row in tables["differences"].to_dict("records")
    ]
    base = next(iter(fits.values()))
    warnings = [*unfitted(fits), *doubts_of_runs(fits, base)]
    if posteriors:
        validated = leave_one_out(fits, posteriors)
        tables |= validated.tables
        findings = [*validated.findings, *findings]
        warnings += validated.warnings
    summary = summarise("compare", base, runs, findings, warnings)
    summary["simulated"] = any(fit.summary["simulated"] for fit in fits.values())
    return Study(summary, {**tables, "runs": runs.drop(columns="restarted")})
