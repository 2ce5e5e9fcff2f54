"""The verbs of ispm. Each command is one of these functions."""

import os
import shutil
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TypeAlias

import numpy as np

from ispm.errors import InputError, choices
from ispm.numerics.stopwatch import Stopwatch
from ispm.runs import folder, storage
from ispm.runs.fitting import evaluate_model, fit_model
from ispm.runs.frames import estimates_by_label
from ispm.runs.outline import Outline, outline
from ispm.runs.result import Fit, verdict
from ispm.runs.runtime import choose_devices
from ispm.runs.simulation import Simulation, simulate_model, write_simulation
from ispm.spec.document import Document, bundled_specs, find_spec, load_document, revise
from ispm.spec.layers import parse_setting
from ispm.spec.library import UserFunctions, fingerprint
from ispm.spec.model import Model, build_model

PathLike: TypeAlias = str | os.PathLike[str]
Spec: TypeAlias = PathLike | Fit | Simulation
Overrides: TypeAlias = Mapping[str, object] | Iterable[str]


def check(
    spec: Spec,
    *,
    data: PathLike | None = None,
    overrides: Overrides = (),
    device: str = "cpu",
    functions: UserFunctions | None = None,
) -> Outline:
    """Validate a spec and its tables, without compiling, and describe the model.

    Args:
        spec: A `.toml` file, a folder that holds `model.toml`, a bundled spec's name, a run's
            folder, or a `Fit` or `Simulation`.
        data: The folder that the spec's table paths are relative to, if not the spec's own.
        overrides: Keys to change, as `{"parameters.M.start": 0.2}` or `["KEY=VALUE"]`.
        device: "cpu" or "gpu". It is an error if there is no such device.
        functions: Functions of JAX arrays that formulas may call, cell by cell.

    Raises:
        InputError: For any fault in the inputs, here and in every other verb.
    """
    choose_devices(device)
    return outline(_model(_opened(spec), data, overrides, functions))


def evaluate(
    spec: Spec,
    *,
    data: PathLike | None = None,
    overrides: Overrides = (),
    out: PathLike | None = None,
    device: str = "cpu",
    functions: UserFunctions | None = None,
    progress: Callable[[str], None] | None = None,
) -> Fit:
    """Run a model at its starting values. The arguments are those of `fit`."""
    stopwatch = _prepare(out, "run")
    with stopwatch.stage("read"):
        model = _model(_opened(spec), data, overrides, functions)
    result = evaluate_model(model, choose_devices(device), stopwatch, progress or _quiet)
    return _saved(result, out, stopwatch, progress or _quiet)


def fit(
    spec: Spec,
    *,
    data: PathLike | None = None,
    overrides: Overrides = (),
    start: PathLike | Fit | None = None,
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
    stopwatch = _prepare(out, "run")
    with stopwatch.stage("read"):
        earlier = start if start is None or isinstance(start, Fit) else load(start)
        model = _model(_opened(spec), data, overrides, functions, earlier)
    result = fit_model(model, choose_devices(device), stopwatch, progress or _quiet, earlier)
    return _saved(result, out, stopwatch, progress or _quiet)


def simulate(
    spec: Spec,
    *,
    seed: int,
    data: PathLike | None = None,
    overrides: Overrides = (),
    out: PathLike | None = None,
    device: str = "cpu",
    functions: UserFunctions | None = None,
) -> Simulation:
    """Draw new observations, from a spec's starting values or a fit's estimates.

    Args:
        seed: The same seed gives the same data. For the other arguments, see `fit`.
    """
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise InputError(f"--seed {seed}: give a whole number, 0 or more.")
    _prepare(out, "simulation")
    source = _opened(spec)
    model = _model(source, data, overrides, functions)
    truth = model.arguments.parameters.start
    if isinstance(source, Fit):
        truth = estimates_by_label(source.parameters, model)
    simulation = simulate_model(model, truth, int(seed), choose_devices(device))
    if isinstance(source, Fit) and source.summary["failures"]:
        simulation.warnings.append(f"The truth is from a failed run. {verdict(source.summary)}")
    if out is not None:
        with folder.writing(Path(out), "simulation") as draft:
            write_simulation(simulation, draft)
    return simulation


def init(name: str = "example", *, out: PathLike | None = None) -> Path:
    """Copy a bundled spec to a new folder, by default of the same name, and return the folder."""
    bundled = bundled_specs()
    if name not in bundled:
        raise InputError(
            f"'{name}' is not a bundled spec. {choices(name, bundled)} Name the "
            "new folder with --out."
        )
    target = Path(name if out is None else out)
    with folder.writing(target, None) as draft:
        shutil.copytree(bundled[name], draft, copy_function=shutil.copyfile, dirs_exist_ok=True)
    return target


def load(run: PathLike) -> Fit:
    """Read a run back from its folder, or from its `fit.nc`. No code is run."""
    return storage.read_run(Path(run))


def _quiet(_: str) -> None:
    pass


def _prepare(out: PathLike | None, kind: str) -> Stopwatch:
    if out is not None:
        folder.check_target(Path(out), kind)
    return Stopwatch()


def _opened(spec: Spec) -> Path | Fit | Simulation:
    if isinstance(spec, Fit | Simulation):
        return spec
    path = Path(spec)
    if not (path / "model.toml").is_file() and storage.find_run(path):
        return load(path)
    return find_spec(spec)


def _model(
    source: Path | Fit | Simulation,
    data: PathLike | None,
    overrides: Overrides,
    functions: UserFunctions | None,
    like: Fit | None = None,
) -> Model:
    tables = None if data is None else Path(data)
    if isinstance(overrides, Mapping):
        changes = [(key, _plain(value)) for key, value in overrides.items()]
    else:
        changes = [
            parse_setting(x) for x in ([overrides] if isinstance(overrides, str) else overrides)
        ]
    if isinstance(source, Path):
        document: Document = load_document(source, tables, changes)
    else:
        document = revise(source._document, tables, changes)
    for name, saved in source.summary["functions"].items() if isinstance(source, Fit) else ():
        if name not in (functions or {}) or fingerprint((functions or {})[name]) != saved:
            raise InputError(
                f"This fit used a function of its maker's, '{name}'. To run it again, pass the "
                f"same function from Python, as functions={{'{name}': ...}}."
            )
    return build_model(document, functions or {}, None if like is None else like._document)


def _plain(value: object) -> object:
    """A value as TOML would give it."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if value is None:
        raise InputError("overrides: None is not a value. Drop a key with {'remove': ['KEY']}.")
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _saved(
    result: Fit, out: PathLike | None, stopwatch: Stopwatch, say: Callable[[str], None]
) -> Fit:
    result.summary["seconds"] = stopwatch.seconds
    if out is not None:
        from ispm.report.page import render

        say("writing the results")
        with folder.writing(Path(out), "run") as draft:
            with stopwatch.stage("report"):
                (draft / "report.html").write_text(render(result), encoding="utf-8")
            with stopwatch.stage("tables"):
                storage.write_tables(result, draft)
            storage.write_netcdf(result, draft)
            storage.write_summary(result, draft)
    return result
