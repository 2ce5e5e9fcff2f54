"""A run's files. `fit.nc` alone holds all of it, with the spec and its tables."""

import json
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import xarray as xr

from ispm import input_limits
from ispm.errors import InputError
from ispm.runs.result import FORMAT, Fit
from ispm.runs.summaries import read_summary, with_message_parts
from ispm.spec.document.document import ResolvedSpec
from ispm.spec.document.overrides import expand_shorthands
from ispm.spec.document.staleness import STALE, staleness
from ispm.spec.document.toml_files import parse_toml
from ispm.tables.files import InputFile
from ispm.tables.writing import frame_text

NETCDF = "fit.nc"

_TABLES = ("parameters", "series", "observations", "curves")


def write_tables(fit: Fit, folder: Path) -> None:
    write_csv({name: getattr(fit, name) for name in _TABLES}, folder)


def write_csv(tables: Mapping[str, pd.DataFrame], folder: Path) -> None:
    for name, table in tables.items():
        (folder / f"{name}.csv").write_text(frame_text(table), encoding="utf-8", newline="")


def write_summary(summary: Mapping[str, Any], folder: Path) -> None:
    text = json.dumps(with_message_parts(summary), indent=2, allow_nan=False)
    (folder / "summary.json").write_text(text + "\n", encoding="utf-8")


def write_netcdf(fit: Fit, file: Path) -> None:
    document = fit._document
    files = {
        f"file_{i}": xr.Variable(
            f"byte_{i}",
            np.frombuffer(x.content, np.uint8),
            {"path": path, "source": x.name, "origin": _from_run(x.path, file)},
        )
        for i, (path, x) in enumerate(document.files.items())
    }
    specs = json.dumps({_from_run(path, file): x for path, x in document.specs.items()})
    groups = {
        **{name: as_dataset(getattr(fit, name)) for name in _TABLES},
        "inputs": xr.Dataset(files, attrs={"spec": document.toml(), "origins": specs}),
    }
    if fit.covariance is not None:
        groups["covariance"] = fit.covariance.to_dataset(name="covariance")
    write_groups(fit.summary, groups, file)


def _from_run(path: str | None, file: Path) -> str:
    """Relative to the run, so that it holds when a whole project moves. Empty if there is none."""
    with suppress(ValueError):  # On Windows, another drive.
        return os.path.relpath(os.path.realpath(path), file.resolve().parent) if path else ""
    return ""


def _to_origin(path: str, file: Path) -> str | None:
    is_relative = path and not Path(path).anchor
    return os.path.normpath(file.resolve().parent / path) if is_relative else None


def write_groups(summary: Mapping[str, Any], groups: Mapping[str, xr.Dataset], file: Path) -> None:
    for group in groups.values():
        for variable in group.data_vars.values():
            variable.encoding = {"zlib": True, "complevel": 1} if variable.size else {}
    root = xr.Dataset(attrs={"format": FORMAT, "summary": json.dumps(with_message_parts(summary))})
    # Through memory, because HDF5 can crash the process when a disk fills.
    file.write_bytes(xr.DataTree.from_dict({"/": root, **groups}).to_netcdf(engine="h5netcdf"))


def as_dataset(frame: pd.DataFrame) -> xr.Dataset:
    """Text is held as positions, from 1, in a list of labels: as R holds a factor."""
    variables: dict[str, Any] = {}
    for name, column in frame.items():
        kind = str(column.dtype) if pd.api.types.is_numeric_dtype(column) else "text"
        if kind == "text":
            codes, labels = pd.factorize(column)
            values = np.where(codes < 0, np.nan, codes + 1.0)
            variables[f"{name}_labels"] = (f"{name}_label", np.array(list(labels) or [""], str))
        else:
            values = column.to_numpy(float, na_value=np.nan)
        variables[str(name)] = ("record", values, {"kind": kind})
    dataset = xr.Dataset(variables, attrs={"columns": json.dumps(list(frame.columns))})
    return dataset


def as_frame(dataset: xr.Dataset) -> pd.DataFrame:
    columns = {}
    for name in json.loads(dataset.attrs["columns"]):
        values = pd.Series(dataset[name].values)
        kind = dataset[name].attrs["kind"]
        if kind == "text":
            labels = dict(enumerate(map(str, dataset[f"{name}_labels"].values), start=1))
            columns[name] = values.map(labels).astype("str").where(values.notna())
        else:
            columns[name] = values.astype(kind)
    return pd.DataFrame(columns)


def find_run(path: Path) -> Path | None:
    """The `fit.nc` that a path stands for, if it is a run's folder or that file."""
    return next((p for p in (path / NETCDF, path) if p.suffix == ".nc" and p.is_file()), None)


def read_run(path: Path) -> Fit:
    file = find_run(path)
    if file is None:
        raise InputError(
            f"{path} is not a run: it has no {NETCDF}.",
            "Give a folder that 'fit' wrote.",
            code="unusable_run",
            place=path,
        )
    with reading(file) as tree:
        fit = _read(tree, file)
        own = [text for text in fit.summary["warnings"] if text.code != STALE]
    fit.summary["warnings"] = [*staleness(fit._document), *own]
    return fit


@contextmanager
def reading(file: Path) -> Iterator[xr.DataTree]:
    """Open what `write_groups` wrote. Any fault in it is bad input."""
    try:
        _check_contained(file)
        with xr.open_datatree(
            file, engine="h5netcdf", decode_times=False, decode_timedelta=False
        ) as tree:
            if tree.attrs["format"] != FORMAT:
                raise InputError(
                    f"{file} has format {tree.attrs['format']}, from a later ispm.",
                    "Upgrade ispm.",
                    code="unreadable",
                    place=file,
                )
            yield tree.load()
    except InputError:
        raise
    except (OSError, LookupError, ValueError, TypeError, AttributeError, RuntimeError) as fault:
        raise InputError(
            f"{file} is damaged, or is not an ispm run ({fault}).",
            "Run the fit again.",
            code="unreadable",
            place=file,
        ) from None


def _check_contained(file: Path) -> None:
    """HDF5 can point into other files, and unpack to any size. A run of ours does neither."""
    with h5py.File(file, "r") as root:
        waiting = [root]
        seen = {root.id}
        size = 0
        while waiting:
            group = waiting.pop()
            for name in group:
                if not isinstance(group.get(name, getlink=True), h5py.HardLink):
                    raise ValueError("it links to elsewhere")
                if (part := group[name]).id in seen:
                    raise ValueError("it links to itself")
                seen.add(part.id)
                if isinstance(part, h5py.Group):
                    waiting.append(part)
                elif part.external or part.is_virtual:
                    raise ValueError("it reads from another file")
                else:
                    size += math.prod(part.shape) * part.dtype.itemsize
    input_limits.RUN_BYTES.check(size, str(file))


def _read(tree: xr.DataTree, file: Path) -> Fit:
    summary = read_summary(tree.attrs["summary"])
    inputs = tree["inputs"].to_dataset()
    files = {
        x.attrs["path"]: InputFile(
            x.attrs["source"],
            x.values.astype(np.uint8).tobytes(),
            _to_origin(x.attrs.get("origin", ""), file),
        )
        for x in inputs.data_vars.values()
    }
    spec = expand_shorthands(parse_toml(inputs.attrs["spec"], str(file)), str(file))
    stamps = json.loads(inputs.attrs.get("origins", "{}"))
    specs = {origin: x for path, x in stamps.items() if (origin := _to_origin(path, file))}
    document = ResolvedSpec(
        summary["name"], spec, files, summary["simulated"], {(): str(file)}, specs
    )
    covariance = None
    if "covariance" in tree.children:
        saved = tree["covariance"].to_dataset()["covariance"]
        covariance = xr.DataArray(
            saved.values, {d: list(map(str, saved[d].values)) for d in saved.dims}
        )
    tables = {name: as_frame(tree[name].to_dataset()) for name in _TABLES}
    return Fit(summary, **tables, covariance=covariance, _document=document)
