"""Simulate from a known truth and refit, to measure bias and the coverage of intervals."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtr

from ispm.errors import InputError, Message, counted, listing
from ispm.inference.estimate import Z95
from ispm.numerics.arrays import Floats
from ispm.runs.doubts import doubt_counts, doubts_of_replicates
from ispm.runs.labels import cell_names, final_totals
from ispm.runs.parallel.batch import Batch
from ispm.runs.parallel.jobs import Job, Worker, fits_of
from ispm.runs.result import Fit, finite, without_bulk
from ispm.runs.simulation import Simulation, simulate_model, warn_failed_truth
from ispm.runs.study import Study, summarise
from ispm.spec.document.document import ResolvedSpec
from ispm.spec.likelihood.data_sets import DataSet
from ispm.spec.model import Model


def _on_simulated(
    estimator: ResolvedSpec, source: ResolvedSpec, simulation: Simulation
) -> ResolvedSpec:
    """The estimator with each of its data files replaced by the one drawn in its place."""
    by_content = {source.files[path].content: path for path in simulation.tables}
    files = dict(estimator.files)
    for name, data_set in estimator.validated().observations.items():
        path = str(data_set.data.file)
        drawn_path = by_content.get(estimator.files[path].content, path)
        if drawn_path not in simulation.tables:
            raise _undrawn(estimator, name, path)
        files[path] = simulation.document.files[drawn_path]
    return replace(estimator, files=files, simulated=True)


def _refuse_undrawn(estimator: Model, source: Model, simulation: Simulation) -> None:
    """Refuse to fit a second column of values in a file, which the simulation left as it was."""

    def columns(data: DataSet, document: ResolvedSpec) -> set[tuple[bytes, str]]:
        content = document.files[data.file].content
        named = (column for _, column in data.source_cells[0] if column)
        return {(content, data.keyed.sheet.heading(column)) for column in named}

    drawn = {x for data in source.data for x in columns(data, simulation.document)}
    for data in estimator.data:
        if undrawn := columns(data, estimator.document) - drawn:
            column = min(column for _, column in undrawn)
            raise _undrawn(estimator.document, data.name, f"the column '{column}' of {data.file}")


def _undrawn(estimator: ResolvedSpec, name: str, what: str) -> InputError:
    return InputError(
        f"the model that simulates does not draw {what}, so it would be fitted as it is.",
        "Remove it, or add it to that model.",
        code="conflict",
        place=estimator.place(f"observations.{name}"),
    )


def _replicate(
    source: ResolvedSpec, truth: Floats, estimator: ResolvedSpec, seed: int, worker: Worker
) -> Fit:
    simulation = simulate_model(worker.build(source), truth, seed, worker.devices)
    return without_bulk(worker.fit(worker.build(_on_simulated(estimator, source, simulation))))


def selftest(
    base: Fit,
    batch: Batch,
    model: Model,
    truth: Floats,
    estimator: ResolvedSpec,
    replicates: int,
    seed: int,
) -> Study:
    """The bias and coverage of an estimator, over data simulated from a model.

    Args:
        base: The fit or the evaluated spec that the truth is from.
        truth: The parameters at which `model` simulates.
        estimator: The spec that is fitted to each replicate.
    """
    trial = simulate_model(model, truth, seed, batch.here.devices)
    _refuse_undrawn(batch.here.build(_on_simulated(estimator, model.document, trial)), model, trial)
    true = batch.here.evaluate(model.starting_at(truth))
    jobs = {}
    for k in range(1, replicates + 1):
        replicate_seed = int(np.random.default_rng([seed, k]).integers(2**62))
        key = [model.document.digest, truth.tolist(), estimator.digest, replicate_seed]
        jobs[f"replicate_{k}"] = Job(
            key, partial(_replicate, model.document, truth, estimator, replicate_seed)
        )
    fits = {name: fit for name, fit in fits_of(batch.run(jobs)).items() if fit.converged}
    estimated = true.parameters[~true.parameters["fixed"]]
    outputs = recovery(true.series, {name: fit.series for name, fit in fits.items()}, replicates)
    parameters = recovery(
        estimated, {name: fit.parameters for name, fit in fits.items()}, replicates
    )
    finals = outputs.loc[final_totals(true.series).index].dropna(subset="median_error")
    runs = batch.statuses()
    records = finals.to_dict("records")
    findings = [_finding(row, len(fits), replicates) for row in records]
    warnings = [
        *warn_failed_truth(base),
        *_warn_low_coverage(finals, len(fits), replicates),
        *doubts_of_replicates(fits, base),
    ]
    summary = summarise(
        "selftest",
        base,
        runs,
        findings,
        warnings,
        run_warnings=doubt_counts(fits, base),
        replicates=replicates,
        seed=seed,
        fitted_with=estimator.name,
        median_error={x["quantity"]: finite(x["median_error"]) for x in records},
        coverage={x["quantity"]: finite(x["coverage"]) for x in records},
    )
    summary["simulated"] = True
    return Study(summary, {"outputs": outputs, "parameters": parameters, "runs": runs})


def recovery(
    truth: pd.DataFrame, fitted: Mapping[str, pd.DataFrame], replicates: int
) -> pd.DataFrame:
    """The spread of each estimate about its truth. A fit that failed counts as not covering it.

    Errors are relative for outputs, and absolute for parameters, which may be near zero.
    """
    first = str(truth.columns[0])
    names = cell_names(truth, first)
    true = truth["estimate"]
    matched = [rows.set_index(cell_names(rows, first)).reindex(names) for rows in fitted.values()]
    estimates, errors = (
        pd.DataFrame(
            {k: x[column].to_numpy() for k, x in enumerate(matched)}, truth.index, dtype=float
        )
        for column in ("estimate", "se")
    )
    gaps = estimates.sub(true, axis=0)
    scaled = gaps.div(true.where(true != 0), axis=0) if first == "quantity" else gaps
    covered = (gaps.abs() <= Z95 * errors).sum(axis=1).where((errors > 0).any(axis=1))
    return truth.iloc[:, : list(truth.columns).index("estimate")].assign(
        truth=true,
        median_error=scaled.median(axis=1),
        error_5=scaled.quantile(0.05, axis=1) if matched else np.nan,
        error_95=scaled.quantile(0.95, axis=1) if matched else np.nan,
        coverage=covered / replicates,
    )


def _finding(row: Mapping[Any, Any], converged: int, replicates: int) -> str:
    """The bias and coverage of one output's last total."""
    text = (
        f"{row['quantity']} in {row['year']}: the median error is {row['median_error']:+.1%} "
        f"over {counted(converged, 'fit')}"
    )
    if not np.isfinite(row["coverage"]):
        return f"{text}."
    covering = round(row["coverage"] * replicates)
    return (
        f"{text}, and the 95% interval covers the truth in {covering} of "
        f"{counted(replicates, 'replicate')}{_failed_as_misses(converged, replicates)}."
    )


def _failed_as_misses(converged: int, replicates: int) -> str:
    if converged == replicates:
        return ""
    return f", where the {replicates - converged} that failed count as misses"


def _warn_low_coverage(finals: pd.DataFrame, converged: int, replicates: int) -> Iterator[Message]:
    """One warning of the last totals whose coverage is too far below 95% to be chance."""
    low = [
        f"only {row['coverage']:.0%} of the time for {row['quantity']} in {row['year']}"
        for row in finals.dropna(subset="coverage").to_dict("records")
        if bdtr(round(row["coverage"] * replicates), replicates, 0.95) < 0.01
    ]
    if low:
        yield Message(
            "low_coverage",
            f"In simulation, the 95% intervals cover the truth {listing(low)}"
            f"{_failed_as_misses(converged, replicates)}.",
        )
