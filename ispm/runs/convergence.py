"""Run a model at its estimates, label the results, and judge whether they can be trusted."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ispm.errors import Message, listing
from ispm.inference.estimate import Estimate
from ispm.inference.optimise import NOT_FINITE
from ispm.inference.problem import Problem
from ispm.numerics.arrays import Floats
from ispm.numerics.batches import Calls
from ispm.observations.objective import LAPLACE, PRIOR, Evaluation, evaluate
from ispm.runs import frames
from ispm.runs.credibility.judgement import credibility_warnings, gravest_first, untrusted
from ispm.runs.credibility.outputs import undetermined_headline
from ispm.runs.credibility.parameters import collapsed_sigmas, collapsed_spreads
from ispm.runs.curves import curve_frame
from ispm.runs.intervals import with_intervals
from ispm.runs.result import FORMAT, Fit, finite, versions
from ispm.spec.growth_check import warnings_at
from ispm.spec.likelihood.penalties import SHORTFALL
from ispm.spec.model import Model

_UNTAKEN = 1e-9  # Of ln(catch requested / catch taken).


def run_at_each(model: Model, points: Sequence[Floats], calls: Calls) -> Iterator[Evaluation]:
    """The model at parameters on their working scale, with details only of the rows in use."""
    for run in calls.map(evaluate, points, _without_information):
        for details, records in zip(run.details, model.records, strict=False):
            details.update({name: values[records] for name, values in details.items()})
        yield run


def run_once(model: Model, x: Floats, calls: Calls) -> Evaluation:
    """The model at one vector of parameters, on their working scale."""
    return next(run_at_each(model, [x], calls))


def _without_information(run: Evaluation) -> Evaluation:
    return run._replace(information=[], trail=None)


def assemble_fit(model: Model, problem: Problem, fitted: Estimate | None, calls: Calls) -> Fit:
    """The labelled results and the verdict, at the estimates or else at the start."""
    settings = model.arguments.parameters
    x = problem.start if fitted is None else fitted.point.x
    run = run_once(model, x, calls)
    values = np.where(x == problem.start, settings.start, settings.natural(x))
    values = np.where(
        x <= problem.lower, settings.lower, np.where(x >= problem.upper, settings.upper, values)
    )
    values = settings.balanced(values)
    observations = frames.observation_frame(model, run.details)
    components = _components(model, run)
    if fitted and fitted.laplace is not None:
        components[LAPLACE] = fitted.laplace
    failures = [
        *(collapsed_sigmas(model, run) if fitted else ()),
        *(collapsed_spreads(model, values, fitted) if fitted else ()),
        *(fitted.failures if fitted else ()),
        *_failures(model, run, values, components, observations),
    ]
    warnings = warnings_at(model, values)
    (warnings if fitted is None else failures).extend(_shortfalls(model, run))

    status = model.spec.roles.status
    output_errors = fitted.output_errors if fitted and not failures else None
    series = frames.series_frame(model, run.outputs, output_errors)
    failures += undetermined_headline(series, status)
    if fitted and model.spec.fit.bias_correct:
        biases = 0.0 if fitted.output_biases is None else fitted.output_biases
        series[frames.BIAS_CORRECTED] = np.nan if failures else series["estimate"] + biases
    errors = np.full_like(x, np.nan)
    covariance = None
    if failures:
        series["se"] = np.nan
    elif fitted and fitted.covariance is not None and fitted.free is not None:
        stretch = settings.stretch(values)[fitted.free]
        names = [problem.names[i] for i in fitted.free]
        matrix = fitted.covariance * np.outer(stretch, stretch)
        covariance = xr.DataArray(matrix, {"parameter": names, "with_parameter": names})
        if settings.zero_sums is not None:
            errors = settings.zero_sums.errors(matrix, fitted.free, settings.phase)
        errors[fitted.free] = np.sqrt(np.diag(matrix))
    at_bound = problem.on_bound(x)

    summary: dict[str, Any] = {
        "format": FORMAT,
        "command": "evaluate" if fitted is None else "fit",
        "name": model.document.name,
        "title": model.spec.title,
        "description": model.spec.description,
        "simulated": model.document.simulated,
        "converged": None if fitted is None else not failures,
        "failures": failures,
        "objective": finite(sum(components.values())),
        "components": {name: finite(value) for name, value in components.items()},
        "max_gradient": fitted and finite(fitted.max_gradient),
        "hessian_positive_definite": fitted and fitted.positive_definite,
        "iterations": fitted and fitted.iterations,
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
    fit = Fit(summary, parameters, series, observations, curves, covariance, model.document)
    fit = with_intervals(fit, model.output_supports, model.parameter_scales)
    run_at = partial(run_once, model, calls=calls)
    warnings += credibility_warnings(fit, model, run, problem, fitted, run_at)
    summary["warnings"] = gravest_first([*untrusted(failures), *warnings])
    return fit


def _components(model: Model, run: Evaluation) -> dict[str, float]:
    components: dict[str, float] = {}
    for name, value in zip(
        [*(t.name for t in model.structure.terms), PRIOR], run.values, strict=True
    ):
        components[name] = components.get(name, 0.0) + float(value)
    return components


def _failures(
    model: Model, run: Evaluation, values: Floats, components: dict[str, float], rows: pd.DataFrame
) -> Iterator[Message]:
    """What makes these numbers meaningless, whatever the optimiser says."""
    for violation in (*model.violations(values), *model.run_violations(run.watched)):
        yield Message(
            "out_of_range",
            f"an input is out of range at these parameters: {violation.removesuffix('.')}",
        )
    files = {data.name: data.keyed.sheet for data in model.data}
    for name, value in components.items():
        if math.isfinite(value):
            continue
        text = f"the component '{name}' is {'NaN' if math.isnan(value) else 'infinite'}"
        scored = rows[rows["observation"] == name]
        unusable = scored[
            ~(scored["predicted"] > 0) & ~np.isfinite(scored["residual"].astype(float))
        ]
        if len(unusable):
            row, predicted = unusable.iloc[0][["row", "predicted"]]
            text += f" (the prediction for {files[name].place(int(row))} is {predicted:g})"
        yield Message(NOT_FINITE, text)
    if not model.data and not all(np.isfinite(output).any() for output in run.outputs):
        yield Message(NOT_FINITE, "the outputs are NaN")


def _shortfalls(model: Model, run: Evaluation) -> Iterator[Message]:
    for term, details in zip(model.structure.terms, run.details, strict=True):
        if term.name != SHORTFALL or not (details["predicted"] > _UNTAKEN).any():
            continue
        shape, gaps = dict(term.shape), np.nan_to_num(details["predicted"])  # type: ignore[attr-defined]
        worst = np.unravel_index(np.argmax(gaps), tuple(shape.values()))
        where = model.axes.describe(dict(zip(shape, map(int, worst), strict=True)))
        files = dict.fromkeys(model.rows[f"tables.{name}"].file for name in model.drivers)
        place = f", in {where}," if where else ""
        yield Message(
            SHORTFALL,
            f"the stock cannot supply the catch in {(gaps > _UNTAKEN).sum()} cells"
            f"{'' if 'year' in shape else ' of the equilibrium'}; at worst{place} "
            f"{-math.expm1(-gaps.max()):.2%} is not taken.",
            f"Check the catch{f' in {listing(files)}' if files else ''} and its unit; if so "
            "high a rate of fishing is real, raise the event's limit on it",
        )
