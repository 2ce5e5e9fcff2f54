"""Hold a parameter or an output at each of some values, and refit the rest."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import jax
import numpy as np
import pandas as pd

from ispm.diagnostics.comparison import BASE, components_of, stacked_series, usable
from ispm.diagnostics.optimum import better_fit
from ispm.errors import InputError, Message, choices
from ispm.inference.constrained import estimate_at
from ispm.inference.estimate import Z95, Estimate
from ispm.inference.laplace import estimate_marginal_at
from ispm.numerics.arrays import Floats
from ispm.numerics.seats import calls_on
from ispm.observations.objective import constrained_objective
from ispm.option_names import option
from ispm.runs.convergence import assemble_fit
from ispm.runs.doubts import doubts_of_runs
from ispm.runs.fitting import search_options
from ispm.runs.labels import cell_names, final_totals, totals
from ispm.runs.parallel.batch import Batch
from ispm.runs.parallel.jobs import Job, Worker, fits_of
from ispm.runs.result import Fit, finite, without_bulk
from ispm.runs.study import Study, identity, summarise
from ispm.runs.warm_start import warm_start
from ispm.spec.model import Model
from ispm.spec.population.outputs import ALL

_REACH = 3.0  # In standard errors, either way.
_COARSE = 4.0  # A gap between two points, in the square root of twice the rise.


@dataclass(frozen=True)
class Target:
    """What is profiled.

    Attributes:
        position: Its row in the fit's `series` if it is an output, or else in `parameters`.
        scale: Its standard error, or a stand-in if it has none.
    """

    name: str
    is_output: bool
    position: int
    estimate: float
    scale: float
    bounds: tuple[float, float] = (-np.inf, np.inf)
    unit: str = ""


def find_target(base: Fit, model: Model, name: str) -> Target:
    """A parameter, an output's cell, or an output's last total."""
    parameters = [str(cell) for cell in model.cells]
    outputs = list(cell_names(base.series))
    whole = base.series[(base.series["area"] == ALL)]
    single = whole[whole["year"].isna() & ~whole["quantity"].duplicated(keep=False)]
    bare = pd.concat([final_totals(base.series), single])
    finals = dict(zip(bare["quantity"], bare.index, strict=True))
    known = {
        x: (True, int(i)) for x, i in (*finals.items(), *((x, i) for i, x in enumerate(outputs)))
    }
    known |= {x: (False, i) for i, x in enumerate(parameters)}
    by_spelling = {re.sub(r"\s", "", x): where for x, where in known.items()}
    if (match := by_spelling.get(re.sub(r"\s", "", name))) is None:
        cells = [x for x in known if x.split("[")[0] == name.split("[")[0]]
        raise InputError(
            f"Cannot profile '{name}': it is not one parameter, or one cell of an output.",
            choices(name, cells or [*finals, *parameters]),
            code="unknown_name",
        )
    is_output, position = match
    row = (base.series if is_output else base.parameters).iloc[position]
    estimate = float(row["estimate"])
    se = float(row["se"])
    scale = se if se > 0 else 0.1 * abs(estimate) or 0.1
    random = model.arguments.parameters.random
    if not is_output and random[position]:
        raise InputError(
            f"Cannot profile '{name}': it is a random effect, and so has no marginal likelihood.",
            "Profile another parameter or an output, or use mcmc.",
            code="unsupported",
        )
    if is_output and model.spec.fit.random == "fixed_point":
        raise InputError(
            f"Cannot profile '{name}': no output can be, under the fixed-point update.",
            "Fit with fit.random = 'laplace', or profile a parameter, or use mcmc.",
            code="unsupported",
        )
    if not is_output:
        bounds = float(row["lower_bound"]), float(row["upper_bound"])
        return Target(parameters[position], False, position, estimate, scale, bounds)
    if not np.isfinite(estimate):
        raise InputError(f"Cannot profile '{name}': it is not finite.", "Choose another.")
    if se == 0:
        raise InputError(
            f"Cannot profile '{name}': no parameter moves it.", "Choose another.", code="no_effect"
        )
    unit = "" if pd.isna(row["unit"]) else str(row["unit"])
    return Target(outputs[position], True, position, estimate, scale, unit=unit)


def _values(target: Target, model: Model, points: int, asked: Sequence[float] | None) -> Floats:
    """The values at which to hold the target."""
    settings = model.arguments.parameters
    low, high = target.bounds
    if asked is not None:
        values = np.unique(pd.to_numeric(np.ravel(asked), errors="coerce").astype(float))
        outside = ~np.isfinite(values) | (values < low) | (values > high)
        if outside.any() or not len(values):
            raise InputError(
                f"give numbers within the bounds of {target.name}, {low:g} to {high:g}.",
                place=option("values"),
            )
        return values
    reach = np.array([-_REACH, _REACH])
    if target.is_output and target.estimate > 0:
        ends = target.estimate * np.exp(reach * min(target.scale / target.estimate, 0.5))
    elif target.is_output:
        ends = target.estimate + reach * target.scale
    else:
        parameter = jax.tree.map(lambda x: x[target.position], settings)
        estimate = np.array(target.estimate)
        step = target.scale / parameter.stretch(estimate)
        ends = np.clip(parameter.natural(parameter.working(estimate) + reach * step), low, high)
    return np.linspace(ends[0], ends[1], points)


def _point(base: Fit, target: Target, value: float, worker: Worker) -> Fit:
    model = worker.build(base.document)
    if target.is_output:
        return without_bulk(_with_output_at(model, base, target, value, worker))
    held = np.arange(len(model.cells)) == target.position
    model = model.holding(held).starting_at(np.where(held, value, model.arguments.parameters.start))
    return without_bulk(
        worker.fit(model, base if model.arguments.parameters.phase.any() else None, errors=False)
    )


def _with_output_at(model: Model, base: Fit, target: Target, value: float, worker: Worker) -> Fit:
    model, curvature = warm_start(model.holding(base.parameters["fixed"].to_numpy()), base)
    calls = model.calls(worker.devices)
    problem = replace(model.problem(calls), curvature=curvature)
    quantities = base.series["quantity"]
    name = quantities.iloc[target.position]
    static = model.structure, [output.name for output in model.outputs].index(name)
    cell = target.position - int(np.argmax(quantities == name))
    tied_calls = calls_on(static, model.arguments, worker.devices[:1])

    def tied(x: Floats, to: float, stiffness: float) -> tuple[float, Floats, float]:
        (total, output), gradient = tied_calls.at(
            constrained_objective, np.r_[x, cell, to, stiffness]
        )
        return float(total), gradient, float(output)

    search: Callable[..., Estimate] = estimate_at
    if (random := model.arguments.parameters.random & problem.estimated).any():
        search = partial(estimate_marginal_at, random=random, is_sd=model.spreads)
    estimate = search(
        problem,
        tied,
        value,
        target.scale,
        progress=worker.progress,
        **search_options(model.spec.fit),
    )
    return assemble_fit(model, problem, estimate, calls)


def profile(
    base: Fit, batch: Batch, name: str, points: int, values: Sequence[float] | None
) -> Study:
    """The likelihood profile of a parameter or an output, with its 95% interval."""
    model = batch.here.build(base.document)
    light = without_bulk(base, to_rerun=True)
    target = find_target(base, model, name)
    held = {f"point_{k}": float(x) for k, x in enumerate(_values(target, model, points, values), 1)}
    jobs = {
        run: Job(["profile", identity(base), target.name, x], partial(_point, light, target, x))
        for run, x in held.items()
    }
    fits = fits_of(batch.run(jobs))
    # Another value of a fixed parameter is another model, whose objective may well be lower.
    is_fixed = not target.is_output and bool(base.parameters["fixed"].iloc[target.position])
    better, flags = better_fit(base, {} if is_fixed else fits, batch, "profile")
    runs = batch.statuses()
    held[BASE] = target.estimate
    shown = usable({BASE: base, **fits})
    reference = components_of(base)
    table = pd.DataFrame(
        [
            (run, held[run], component, value, value - reference[component])
            for run in sorted(shown, key=held.__getitem__)
            for component, value in components_of(shown[run]).items()
            if component in reference
        ],
        columns=["run", "held_at", "component", "value", "change"],
    )
    curve = table.query("component == 'objective'")
    limits = [np.nan] * 2 if flags or is_fixed else interval(curve)
    coarse = [] if flags or is_fixed else _warn_coarse(target, curve)
    value = f"{target.estimate:.4g} {target.unit}".rstrip()
    if is_fixed:
        finding = f"{target.name} is fixed at {value}, so it has no interval."
    elif flags:
        finding = f"{target.name} is {value}. It has no interval, as the base fit is not the best."
    else:
        finding = f"{target.name} is {value}{_interval_text(target, limits, curve['held_at'])}"
    summary = summarise(
        "profile",
        base,
        runs,
        [finding],
        [*flags, *coarse, *doubts_of_runs({**better, **fits}, base)],
        base_is_best=not flags,
        profiled=target.name,
        unit=target.unit,
        estimate=target.estimate,
        interval=[finite(x) for x in limits],
    )
    series = totals(stacked_series(shown)).reset_index(drop=True)
    return Study(summary, {"profile": table, "series": series, "runs": runs}, better)


def interval(curve: pd.DataFrame) -> list[float]:
    """The 95% limits, where the objective first rises by 1.92; NaN if it does not.

    They are interpolated in the square root of the rise, which is nearly straight.
    """
    return [float(np.interp(Z95, z, x)) if len(x) else np.nan for x, z in _brackets(curve)]


def _brackets(curve: pd.DataFrame) -> Iterator[tuple[Floats, Floats]]:
    """For each side, the two values that enclose its limit, if any do, and their root rises."""
    estimate = curve["held_at"].to_numpy()[curve["change"].argmin()]
    curve = curve.assign(change=curve["change"] - curve["change"].min())
    for side in (curve[curve["held_at"] <= estimate][::-1], curve[curve["held_at"] >= estimate]):
        x = side["held_at"].to_numpy()
        z = np.sqrt(2 * side["change"].to_numpy())
        k = int(np.argmax(z >= Z95))
        enclosing = slice(k - 1, k + 1) if k else slice(0)
        yield x[enclosing], z[enclosing]


def _warn_coarse(target: Target, curve: pd.DataFrame) -> list[Message]:
    """A warning, if a limit is interpolated between points that are too far apart to place it."""
    gaps = [
        f"between {x.min():.4g} and {x.max():.4g}"
        for x, z in _brackets(curve)
        if len(x) and z[1] - z[0] > _COARSE
    ]
    if not gaps:
        return []
    problem = f"The interval of {target.name} is rough, for no point lies {', or '.join(gaps)}."
    fix = f"Give {option('values')} near its limits, or more {option('points')}."
    return [Message("coarse_profile", problem, fix)]


def _interval_text(target: Target, limits: Sequence[float], held_at: "pd.Series[float]") -> str:
    """The end of the finding: each limit, or why the points do not give it."""
    reached = (held_at.min(), held_at.max())
    if np.isnan(limits).all() and reached != target.bounds:
        return (
            f". The objective rises by less than 1.92 from {reached[0]:.4g} to {reached[1]:.4g}, "
            "so these points give no 95% interval."
        )
    ends = []
    for limit, last, bound, side in zip(
        limits, reached, target.bounds, ("below", "above"), strict=True
    ):
        if np.isfinite(limit):
            ends.append(f"{limit:.4g}")
        elif last == bound:
            ends.append(f"its bound of {bound:.4g}")
        else:
            ends.append(f"somewhere {side} {last:.4g}")
    return f", with a 95% profile interval from {ends[0]} to {ends[1]}."
