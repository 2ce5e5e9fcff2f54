"""Turn what a caller gives into fits and models."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias
from weakref import WeakKeyDictionary

import numpy as np

from ispm.errors import InputError
from ispm.numerics.arrays import Floats
from ispm.option_names import option
from ispm.runs import storage
from ispm.runs.doubts import warn_changed_code
from ispm.runs.frames import estimates_by_label
from ispm.runs.result import Fit
from ispm.runs.simulation import Simulation
from ispm.spec.build import build_model
from ispm.spec.document.bundled import find_spec
from ispm.spec.document.command_line import parse_setting
from ispm.spec.document.document import ResolvedSpec, load_document, revise
from ispm.spec.document.staleness import staleness
from ispm.spec.document.table_files import Data
from ispm.spec.model import Model
from ispm.spec.resolve.functions import UserFunctions, fingerprint
from ispm.tables.files import TableSource

PathLike: TypeAlias = str | os.PathLike[str]
Run: TypeAlias = PathLike | Fit
Spec: TypeAlias = PathLike | Fit | Simulation
Overrides: TypeAlias = Mapping[str, object] | Iterable[str]
Tables: TypeAlias = PathLike | Mapping[str, TableSource]

# Kept beside the fits and not in them, so that it is never saved, copied or sent to a worker.
_FOLDERS = WeakKeyDictionary[Fit, Path]()


def quiet(_: str) -> None:
    """The progress callback that shows nothing."""


def fit_of(run: Run) -> Fit:
    """A fit as it is, or read from its folder."""
    if not isinstance(run, Fit | str | os.PathLike):
        raise InputError(f"A {type(run).__name__} is not a fit.", "Give a Fit, or a run's folder.")
    if isinstance(run, Fit):
        return run
    fit = storage.read_run(Path(run))
    remember_folder(fit, Path(run))
    return fit


def remember_folder(fit: Fit, run: Path) -> None:
    """Note the run that a fit was read from or written to."""
    if file := storage.find_run(run):
        _FOLDERS[fit] = file.parent.resolve()


def folder_of(fit: Fit) -> Path | None:
    """The folder that a fit was read from or written to, which may since hold another."""
    return _FOLDERS.get(fit)


def opened(spec: Spec) -> Path | Fit | Simulation:
    """A spec argument as the path of its TOML file, or as the fit or simulation that it names."""
    if isinstance(spec, Fit | Simulation):
        return spec
    if not isinstance(spec, str | os.PathLike):
        raise InputError(
            f"A {type(spec).__name__} is not a spec.",
            "Give a path, a bundled spec's name, a Fit or a Simulation.",
        )
    path = Path(spec)
    if not (path / "model.toml").is_file() and storage.find_run(path):
        return fit_of(path)
    return find_spec(spec)


def changes_of(overrides: Overrides | None) -> list[tuple[str, object]]:
    """Overrides as pairs of a key and a value, whichever form they were given in."""
    if overrides is None:
        return []
    if isinstance(overrides, Mapping):
        return [(key, _plain(value)) for key, value in overrides.items()]
    return [parse_setting(x) for x in ([overrides] if isinstance(overrides, str) else overrides)]


def tables_of(data: Tables | None) -> Data:
    """The `data` argument as a folder, or as tables by name."""
    if isinstance(data, str | os.PathLike):
        return Path(data)
    if data is not None and not isinstance(data, Mapping):
        raise InputError("data: give a folder, or tables by name, as in {'catch': frame}.")
    return data


def document_of(
    source: Path | Fit | Simulation, data: Tables | None, overrides: Overrides
) -> ResolvedSpec:
    """The resolved spec of a file, fit or simulation, with other data and overrides applied."""
    tables = tables_of(data)
    if isinstance(source, Path):
        return load_document(source, tables, changes_of(overrides))
    return revise(source.document, tables, changes_of(overrides))


def model_of(
    source: Path | Fit | Simulation,
    data: Tables | None,
    overrides: Overrides,
    functions: UserFunctions | None,
    like: Fit | None = None,
) -> Model:
    """The validated model of a file, fit or simulation, with other data and overrides applied."""
    document = document_of(source, data, overrides)
    if isinstance(source, Fit):
        require_functions(source, functions)
    model = build_model(document, functions or {}, None if like is None else like.document)
    notices = [] if isinstance(source, Path) else staleness(document)
    return replace(model, warnings=[*warn_changed_code(), *notices, *model.warnings])


def require_functions(fit: Fit, functions: UserFunctions | None) -> None:
    """Refuse to go on without the user's functions that a fit was made with."""
    for name, saved in fit.summary["functions"].items():
        if name not in (functions or {}) or fingerprint((functions or {})[name]) != saved:
            raise InputError(
                f"This fit used a function of its maker's, '{name}'.",
                f"To run it again, pass the same function from Python, as functions={{'{name}': "
                "...}.",
            )


def truth_of(source: Path | Fit | Simulation, model: Model) -> Floats:
    """The parameters to simulate from: a fit's estimates, or a spec's starts."""
    if isinstance(source, Fit):
        return estimates_by_label(source.parameters, model)
    return model.arguments.parameters.start


def whole(name: str, value: object, least: int) -> int:
    """An option as a whole number, which is refused if it is less than `least`."""
    if not isinstance(value, int | np.integer) or not least <= value < 2**63:
        raise InputError(f"give a whole number, {least} or more.", place=option(name, value))
    return int(value)


def _plain(value: object) -> object:
    """A value as TOML would give it."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if value is None:
        raise InputError("overrides: None is not a value.", "Drop a key with {'remove': ['KEY']}.")
    return os.fspath(value) if isinstance(value, os.PathLike) else value
