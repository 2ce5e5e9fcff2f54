"""Run a model at its estimates, label the results, and judge whether they can be trusted."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ispm.errors import Message, listing
from ispm.inference.estimate import Estimate
from ispm.inference.problem import Problem
from ispm.numerics.arrays import Flags, Floats
from ispm.numerics.batches import Calls
from ispm.observations.objective import LAPLACE, PRIOR, Evaluation, evaluate
from ispm.runs import frames
from ispm.runs.curves import curve_frame
from ispm.runs.result import FORMAT, Fit, finite, versions
from ispm.spec.growth_check import warnings_at
from ispm.spec.likelihood.penalties import SHORTFALL
from ispm.spec.model import Model

_UNTAKEN = 1e-9  # Of ln(catch requested / catch taken).
_NONE = 1e-9  # Of a sample.
_TOO_MANY = 0.05
_FAR_OFF = 2.0  # Standard deviations.
_FEW_ROWS = 3


def run_at_each(model: Model, points: Sequence[Floats], calls: Calls) -> Iterator[Evaluation]:
    """The model at parameters on their working scale, with details only of the rows in use."""
    for run in calls.map(evaluate, points, _without_information):
        for details, records in zip(run.details, model.records, strict=False):
            details.update({name: values[records] for name, values in details.items()})
        yield run


def run_once(model: Model, x: Floats, calls: Calls) -> Evaluation:
    return next(run_at_each(model, [x], calls))


def _without_information(run: Evaluation) -> Evaluation:
    return run._replace(information=[])


def assemble_fit(model: Model, problem: Problem, found: Estimate | None, calls: Calls) -> Fit:
    """The labelled results and the verdict, at the estimates or else at the start."""
    settings = model.arguments.parameters
    x = problem.start if found is None else found.point.x
    run = run_once(model, x, calls)
    values = np.where(x == problem.start, settings.start, settings.natural(x))
    values = np.where(
        x <= problem.lower, settings.lower, np.where(x >= problem.upper, settings.upper, values)
    )
    observations = frames.observation_frame(model, run.details)
    components = _components(model, run)
    if found and found.laplace is not None:
        components[LAPLACE] = found.laplace
    failures = [
        *(found.failures if found else ()),
        *_failures(model, run, values, components, observations),
    ]
    warnings = warnings_at(model, values)
    (warnings if found is None else failures).extend(_shortfalls(model, run))

    errors = np.full_like(x, np.nan)
    covariance = None
    output_errors = None
    if found and found.covariance is not None and found.free is not None and not failures:
        stretch = settings.stretch(values)[found.free]
        names = [problem.names[i] for i in found.free]
        matrix = found.covariance * np.outer(stretch, stretch)
        covariance = xr.DataArray(matrix, {"parameter": names, "with_parameter": names})
        errors[found.free], output_errors = np.sqrt(np.diag(matrix)), found.output_errors
    at_bound = problem.on_bound(x)
    series = frames.series_frame(model, run.outputs, output_errors)
    warnings += _warn_bounds_and_undefined(problem, at_bound if found else at_bound & False, series)
    warnings += _warn_observed_in_empty_bins(observations)
    warnings += _warn_mean_residual(observations) if found else ()
    warnings += [f"Not to be trusted: {failure}." for failure in failures]

    summary: dict[str, Any] = {
        "format": FORMAT,
        "command": "evaluate" if found is None else "fit",
        "name": model.document.name,
        "title": model.spec.title,
        "description": model.spec.description,
        "simulated": model.document.simulated,
        "converged": None if found is None else not failures,
        "failures": failures,
        "objective": finite(sum(components.values())),
        "components": {name: finite(value) for name, value in components.items()},
        "max_gradient": found and finite(found.max_gradient),
        "hessian_positive_definite": found and found.positive_definite,
        "iterations": found and found.iterations,
        "n_parameters": int(problem.estimated.sum()),
        "on_bound": problem.named(at_bound),
        "warnings": warnings,
        "rows": {name: count.as_summary() for name, count in model.rows.items()},
        "unread_columns": {file: list(names) for file, names in model.unread_columns.items()},
        "seconds": {},
        "versions": versions(),
        "input_hash": model.document.digest,
        "started_from": None,
        "functions": dict(model.functions),
    }
    parameters = frames.parameter_frame(model, values, errors, at_bound)
    curves = curve_frame(model, values)
    return Fit(summary, parameters, series, observations, curves, covariance, model.document)


def _components(model: Model, run: Evaluation) -> dict[str, float]:
    components: dict[str, float] = {}
    for name, value in zip(
        [*(t.name for t in model.structure.terms), PRIOR], run.values, strict=True
    ):
        components[name] = components.get(name, 0.0) + float(value)
    return components


def _failures(
    model: Model, run: Evaluation, values: Floats, components: dict[str, float], rows: pd.DataFrame
) -> Iterator[str]:
    """What makes these numbers meaningless, whatever the optimiser says."""
    for violation in (*model.violations(values), *model.run_violations(run.watched)):
        yield f"an input is out of range at these parameters: {violation.removesuffix('.')}"
    files = {data.name: data.keyed.sheet for data in model.data}
    for name, value in components.items():
        if math.isfinite(value):
            continue
        text = f"the component '{name}' is {'NaN' if math.isnan(value) else 'infinite'}"
        own = rows[rows["observation"] == name]
        unusable = own[~(own["predicted"] > 0) & ~np.isfinite(own["residual"].astype(float))]
        if len(unusable):
            row, predicted = unusable.iloc[0][["row", "predicted"]]
            text += f" (the prediction for {files[name].place(int(row))} is {predicted:g})"
        yield text
    if not model.data and not all(np.isfinite(output).any() for output in run.outputs):
        yield "the outputs are NaN"


def _shortfalls(model: Model, run: Evaluation) -> Iterator[str]:
    for term, details in zip(model.structure.terms, run.details, strict=True):
        if term.name != SHORTFALL or not (details["predicted"] > _UNTAKEN).any():
            continue
        shape, gaps = dict(term.shape), np.nan_to_num(details["predicted"])  # type: ignore[attr-defined]
        worst = np.unravel_index(np.argmax(gaps), tuple(shape.values()))
        where = model.axes.describe(dict(zip(shape, map(int, worst), strict=True)))
        place = f", in {where}," if where else ""
        yield (
            f"the stock cannot supply the catch in {(gaps > _UNTAKEN).sum()} cells"
            f"{'' if 'year' in shape else ' of the equilibrium'}; at worst{place} "
            f"{-math.expm1(-gaps.max()):.2%} is not taken. Check the catch and its unit; if so "
            "high a rate of fishing is real, raise the event's limit on it"
        )


def _warn_bounds_and_undefined(
    problem: Problem, at_bound: Flags, series: pd.DataFrame
) -> Iterator[str]:
    if at_bound.any():
        names = problem.named(at_bound)
        yield Message(
            "on_bound",
            f"On a bound, and so treated as known by the standard errors: {listing(names, 50)}.",
        )
    if len(undefined := series[~np.isfinite(series["estimate"].astype(float))]):
        outputs = listing(undefined["quantity"].unique())
        yield f"These outputs are not finite in some cells: {outputs}."


def _warn_observed_in_empty_bins(rows: pd.DataFrame) -> Iterator[str]:
    """A likelihood's added constant lets a fit converge on animals that the model rules out."""
    samples = rows[rows["sample"].notna()] if "sample" in rows else rows[:0]
    for name, own in samples.groupby("observation", sort=False) if len(samples) else ():
        share = own["observed"][own["predicted"] < _NONE].sum() / own["observed"].sum()
        if share > _TOO_MANY:
            yield (
                f"In '{name}', {share:.0%} of the animals are in bins where the model predicts "
                "none. If the samples include those that are put back, give part = 'total'; "
                "otherwise check the size limit, the selectivity and the unit of length."
            )


def _warn_mean_residual(rows: pd.DataFrame) -> Iterator[str]:
    """A fit can converge while it misses the whole of a data set."""
    values = rows[rows["sample"].isna()] if "sample" in rows else rows
    for name, own in values.groupby("observation", sort=False):
        residuals = own["residual"][own["weight"] > 0]
        if len(residuals) >= _FEW_ROWS and abs(mean := residuals.mean()) > _FAR_OFF:
            yield (
                f"The data of '{name}' lie {abs(mean):.3g} standard deviations "
                f"{'above' if mean > 0 else 'below'} the fit on average. Check their unit, their "
                "catchability and their sd."
            )
