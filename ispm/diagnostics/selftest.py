"""Simulate from a known truth and refit, to measure bias, coverage and calibration."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, get_args

import numpy as np
import pandas as pd
from scipy.special import bdtr

from ispm.diagnostics.calibration import (
    HEADLINE,
    Recovered,
    calibration_findings,
    calibration_table,
    warn_bias,
    warn_miscalibrated,
)
from ispm.diagnostics.process_error import ProcessError
from ispm.diagnostics.rescaled_catches import can_share_catches, catch_factors, with_catch_factors
from ispm.errors import InputError, Message, counted, listing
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
from ispm.spec.plausibility.slips import SlipCode

_TRIES = 100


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


def _with_truth(rows: pd.DataFrame, truth: pd.DataFrame) -> pd.DataFrame:
    first = str(truth.columns[0])
    by_name = truth.set_index(cell_names(truth, first))["estimate"]
    return rows.assign(truth=by_name.reindex(cell_names(rows, first)).to_numpy(float))


def _replicate(
    source: ResolvedSpec,
    truth: Floats,
    factors: pd.DataFrame,
    estimator: ResolvedSpec,
    seed: int,
    worker: Worker,
) -> Fit:
    """The fit of one simulated data set, whose series and parameters have a column `truth`."""
    source, estimator = (with_catch_factors(x, factors) for x in (source, estimator))
    simulation = simulate_model(worker.build(source), truth, seed, worker.devices)
    model = worker.build(_on_simulated(estimator, source, simulation))
    if not factors.empty:  # Rescaled catches may look like slips, but nobody typed them.
        warnings = [x for x in model.warnings if x.code not in get_args(SlipCode)]
        model = replace(model, warnings=warnings)
    fit = without_bulk(worker.fit(model))
    return replace(
        fit,
        series=_with_truth(fit.series, simulation.truth),
        parameters=_with_truth(fit.parameters, simulation.parameters),
    )


def _process_error(
    model: Model, truth: Floats, estimator: Model, batch: Batch
) -> tuple[ProcessError | None, list[Message]]:
    """The deviations' distribution, if they can be redrawn, and a warning of any that cannot."""
    process = ProcessError.of(model, truth, batch.here.devices)
    kept = process.kept
    reason = "no prior, and no penalty with a 'value', says how they are distributed"
    is_usable = bool(process.names) and can_share_catches(model, estimator)
    if process.names and not is_usable:
        kept = [*process.names, *kept]
        reason = "the two models' known catches are not of the same fleets, years, steps and areas"
    warning = Message(
        "deviations_not_redrawn",
        f"These keep their values in every replicate, since {reason}: {listing(kept)}.",
        "The test may therefore miss a bias, and overstate coverage.",
    )
    return process if is_usable else None, [warning] if kept else []


def _redrawn(process: ProcessError, model: Model, seed: int) -> Floats:
    """A truth with new deviations, which are drawn again if they put an input out of range."""
    random = np.random.default_rng(seed)
    for _ in range(_TRIES):
        truth = process.draw(random)
        if not any(model.violations(truth)):
            break
    return truth


def selftest(
    base: Fit,
    batch: Batch,
    model: Model,
    truth: Floats,
    estimator: ResolvedSpec,
    replicates: int,
    seed: int,
    redraw: bool,
) -> Study:
    """The bias, coverage and calibration of an estimator, over data simulated from a model.

    Args:
        base: The fit or the evaluated spec that the truth is from.
        truth: The parameters at which `model` simulates.
        estimator: The spec that is fitted to each replicate.
        redraw: Whether each replicate has deviations of its own.
    """
    trial = simulate_model(model, truth, seed, batch.here.devices)
    refitted = batch.here.build(_on_simulated(estimator, model.document, trial))
    _refuse_undrawn(refitted, model, trial)
    true = batch.here.evaluate(model.starting_at(truth))
    process, of_kept = _process_error(model, truth, refitted, batch) if redraw else (None, [])
    seeds = [int(np.random.default_rng([seed, k + 1]).integers(2**62)) for k in range(replicates)]
    truths, factors = [truth] * replicates, [pd.DataFrame()] * replicates
    if process is not None:
        batch.progress("drawing the deviations")
        truths = [_redrawn(process, model, x) for x in seeds]
        factors = catch_factors(model, truth, truths, batch.here.devices)
    jobs = {}
    for k, (own_truth, factor, own_seed) in enumerate(zip(truths, factors, seeds, strict=True), 1):
        key = [model.document.digest, truth.tolist(), estimator.digest, own_seed, bool(process)]
        jobs[f"replicate_{k}"] = Job(
            key, partial(_replicate, model.document, own_truth, factor, estimator, own_seed)
        )
    fits = {name: fit for name, fit in fits_of(batch.run(jobs)).items() if fit.converged}
    estimated = true.parameters[~true.parameters["fixed"]]
    of_outputs = Recovered.of(true.series, {name: fit.series for name, fit in fits.items()})
    of_parameters = Recovered.of(estimated, {name: fit.parameters for name, fit in fits.items()})
    outputs = recovery(true.series, of_outputs, replicates)
    parameters = recovery(estimated, of_parameters, replicates)
    finals = outputs.loc[final_totals(true.series).index].dropna(subset="median_error")
    runs = batch.statuses()
    records = finals.to_dict("records")
    calibration = calibration_table(finals, of_outputs, refitted.output_supports)
    redrawn = process.names if process else []
    findings = [_finding(row, len(fits), replicates) for row in records]
    findings += calibration_findings(calibration)
    if redrawn:
        catches = (
            "" if factors[0].empty else ", and the catches that the true F takes from its stock"
        )
        findings.append(f"Each replicate has its own draw of {listing(redrawn)}{catches}.")
    constants = estimated[~estimated["parameter"].isin(redrawn)]
    warnings = [
        *warn_failed_truth(base),
        *of_kept,
        *warn_bias(
            (finals["quantity"] + " in " + finals["year"].astype(str), of_outputs),
            (cell_names(constants, "parameter"), of_parameters),
            _cure_of_bias(refitted, redrawn),
        ),
        *warn_miscalibrated(calibration),
        *_warn_low_coverage(finals, len(fits), replicates),
        *doubts_of_replicates(fits, base),
    ]
    headline = calibration[calibration["stated"] == HEADLINE]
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
        calibration=dict(zip(headline["quantity"], headline["observed"].tolist(), strict=True)),
        redrawn=redrawn,
    )
    summary["simulated"] = True
    tables = {"outputs": outputs, "parameters": parameters, "calibration": calibration}
    return Study(summary, {**tables, "runs": runs})


def _cure_of_bias(estimator: Model, redrawn: Sequence[str]) -> str:
    declared = estimator.spec.parameters
    if penalised := [x for x in redrawn if x in declared and not declared[x].random]:
        return (
            "A penalised fit is biased where the data say little about its deviations: try "
            f"random = true for {listing(penalised)}."
        )
    return "A prior, a bound or a wrong assumption may be pulling them."


def recovery(truth: pd.DataFrame, found: Recovered, replicates: int) -> pd.DataFrame:
    """The spread of each estimate about its truth. A fit that failed counts as not covering it.

    Errors are relative for outputs, and absolute for parameters, which may be near zero.
    """
    true = found.truths
    gaps = found.estimates - true
    scaled = gaps / true.where(true != 0) if truth.columns[0] == "quantity" else gaps
    is_inside = (found.lower <= true) & (found.upper >= true)
    covered = is_inside.sum(axis=1).where((found.errors > 0).any(axis=1))
    has_fits = not true.columns.empty
    return truth.iloc[:, : list(truth.columns).index("estimate")].assign(
        truth=true.median(axis=1).fillna(truth["estimate"]),
        median_error=scaled.median(axis=1),
        error_5=scaled.quantile(0.05, axis=1) if has_fits else np.nan,
        error_95=scaled.quantile(0.95, axis=1) if has_fits else np.nan,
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
