"""The verbs that check, run and fit one model."""

import os
import shutil
from collections.abc import Callable, Collection
from pathlib import Path

from ispm.api.inputs import (
    Overrides,
    PathLike,
    Run,
    Spec,
    Tables,
    changes_of,
    fit_of,
    model_of,
    opened,
    quiet,
    tables_of,
    truth_of,
    whole,
)
from ispm.api.results import begin, saved
from ispm.errors import InputError, choices
from ispm.option_names import option
from ispm.runs import atomic_write
from ispm.runs.doubts import inherit_doubts
from ispm.runs.fitting import evaluate_model, fit_model
from ispm.runs.outline import Outline, outline
from ispm.runs.result import Fit
from ispm.runs.runtime import choose_devices, running_on
from ispm.runs.simulation import Simulation, simulate_model, warn_failed_truth, write_simulation
from ispm.runs.study import Study, is_study, read_whole_study
from ispm.runs.update import updated
from ispm.spec import json_schema
from ispm.spec.document.bundled import bundled_specs
from ispm.spec.resolve.functions import UserFunctions


def check(
    spec: Spec,
    *,
    data: Tables | None = None,
    overrides: Overrides = (),
    device: str = "cpu",
    functions: UserFunctions | None = None,
) -> Outline:
    """Validate a spec and its tables, without compiling, and describe the model.

    Args:
        spec: A `.toml` file, a folder that holds `model.toml`, a bundled spec's name, a run's
            folder, or a `Fit` or `Simulation`.
        data: The folder that the spec's table paths are relative to, if not the spec's own.
            Or data frames in place of some of its tables, as `{"catch": frame}`.
        overrides: Keys to change, as `{"parameters.M.start": 0.2}` or `["KEY=VALUE"]`.
        device: "cpu" or "gpu". It is an error if there is no such device.
        functions: Functions of JAX arrays that formulas may call, cell by cell.

    Raises:
        InputError: For any fault in the inputs, here and in every other function.
    """
    choose_devices(device)
    return outline(model_of(opened(spec), data, overrides, functions))


def evaluate(
    spec: Spec,
    *,
    data: Tables | None = None,
    overrides: Overrides = (),
    out: PathLike | None = None,
    device: str = "cpu",
    functions: UserFunctions | None = None,
    progress: Callable[[str], None] | None = None,
) -> Fit:
    """Run a model at its starting values. The arguments are those of `fit`."""
    stopwatch = begin(out, "run")
    with stopwatch.stage("read"):
        model = model_of(opened(spec), data, overrides, functions)
    with running_on(device) as devices:
        result = evaluate_model(model, devices, stopwatch, progress or quiet)
    return saved(result, out, stopwatch, progress or quiet)


def fit(
    spec: Spec,
    *,
    data: Tables | None = None,
    overrides: Overrides = (),
    start: Run | None = None,
    out: PathLike | None = None,
    device: str = "cpu",
    functions: UserFunctions | None = None,
    progress: Callable[[str], None] | None = None,
) -> Fit:
    """Estimate a model's parameters and outputs, with standard errors.

    A fit that fails is returned too: look at `converged` before using it. For the other
    arguments, see `check`.

    Args:
        start: An earlier fit, or its folder, whose estimates and Hessian the search begins from.
        out: The folder to write the run to. Nothing is written without it.
        progress: Called with a line of text as the work goes on, as `print` could be.
    """
    stopwatch = begin(out, "run")
    with stopwatch.stage("read"):
        earlier = None if start is None else fit_of(start)
        source = opened(spec)
        model = model_of(source, data, overrides, functions, earlier)
    if not model.arguments.parameters.phase.any():
        raise InputError(
            "there is nothing to estimate.",
            "Add a parameter that is not fixed, or run 'evaluate'.",
            place=model.document.place("parameters"),
        )
    with running_on(device) as devices:
        result = fit_model(model, devices, stopwatch, progress or quiet, earlier)
    for run in (source, earlier):
        if isinstance(run, Fit):
            inherit_doubts(result, run)
    return saved(result, out, stopwatch, progress or quiet)


def update(
    fit: Run,
    *,
    data: Tables,
    last_year: int | None = None,
    carry_forward: Collection[str] = (),
    use_default: Collection[str] = (),
    overrides: Overrides = (),
    out: PathLike | None = None,
    device: str = "cpu",
    functions: UserFunctions | None = None,
    progress: Callable[[str], None] | None = None,
) -> Fit:
    """Extend a fit to new years of data, and refit it from its own estimates.

    The arguments that are not listed are those of `fit`.

    Args:
        fit: Last year's fit, or its folder.
        data: The folder of the new tables, laid out as the old were; or data frames by name.
        last_year: By default, the last with a catch or an effort, or else with an observation.
        carry_forward: Tables that end early, and whose last year is to be repeated.
        use_default: Tables that end early, and whose default is to apply instead.
    """
    stopwatch = begin(out, "run")
    with stopwatch.stage("read"):
        old = fit_of(fit)
        model = updated(
            model_of(old, None, (), functions),
            tables_of(data),
            changes_of(overrides),
            None if last_year is None else whole("last_year", last_year, 0),
            [carry_forward] if isinstance(carry_forward, str) else carry_forward,
            [use_default] if isinstance(use_default, str) else use_default,
            functions or {},
        )
    with running_on(device) as devices:
        result = fit_model(model, devices, stopwatch, progress or quiet, old)
    return saved(result, out, stopwatch, progress or quiet)


def simulate(
    spec: Spec,
    *,
    seed: int,
    data: Tables | None = None,
    overrides: Overrides = (),
    out: PathLike | None = None,
    device: str = "cpu",
    functions: UserFunctions | None = None,
) -> Simulation:
    """Draw new observations, from a spec's starting values or a fit's estimates.

    Args:
        spec: The model, or a fit. It and the other arguments are as for `fit`.
        seed: The same seed gives the same data.
    """
    seed = whole("seed", seed, 0)
    begin(out, "simulation")
    source = opened(spec)
    model = model_of(source, data, overrides, functions)
    with running_on(device) as devices:
        simulation = simulate_model(model, truth_of(source, model), seed, devices)
    if isinstance(source, Fit):
        simulation.warnings.extend(warn_failed_truth(source))
    if out is not None:
        with atomic_write.writing(Path(out), "simulation") as draft:
            write_simulation(simulation, draft)
    return simulation


def init(name: str = "example", *, out: PathLike | None = None) -> Path:
    """Copy a bundled spec to a new folder, by default of the same name, and return the folder."""
    bundled = bundled_specs()
    if name not in bundled:
        raise InputError(
            f"'{name}' is not a bundled spec.",
            f"{choices(name, bundled)} Name the new folder with {option('out')}.",
            code="unknown_name",
        )
    target = Path(name if out is None else out)
    atomic_write.check_target(target, None)
    with atomic_write.writing(target, None) as draft:
        shutil.copytree(bundled[name], draft, copy_function=shutil.copyfile, dirs_exist_ok=True)
        shutil.copyfile(json_schema.FILE, draft / json_schema.FILE.name)
        spec, pointer = draft / "model.toml", f"#:schema ./{json_schema.FILE.name}\n"
        spec.write_bytes(pointer.encode() + spec.read_bytes())
    return target


def load(run: PathLike) -> Fit | Study:
    """Read back a run, from its folder or its `fit.nc`, or a study. No code is run."""
    if isinstance(run, str | os.PathLike) and is_study(Path(run)):
        return read_whole_study(Path(run))
    return fit_of(run)
