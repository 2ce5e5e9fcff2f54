"""A run's files. `fit.nc` alone holds all of it, with the spec and its tables."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ispm.errors import InputError
from ispm.runs.credibility.judgement import judged_afresh
from ispm.runs.integrity import check_netcdf, with_checksum
from ispm.runs.interrupts import deferring_interrupts
from ispm.runs.intervals import with_missing_intervals
from ispm.runs.portable import resolved_origin, saved_origin, without_folders
from ispm.runs.result import FORMAT, Fit
from ispm.runs.summaries import has_message_parts, read_summary, with_message_parts
from ispm.spec.document.document import ResolvedSpec
from ispm.spec.document.overrides import expand_shorthands
from ispm.spec.document.staleness import STALE, staleness
from ispm.spec.document.toml_files import parse_toml
from ispm.tables.files import InputFile
from ispm.tables.writing import frame_text

NETCDF = "fit.nc"

_TABLES = ("parameters", "series", "observations", "curves")


def write_tables(fit: Fit, folder: Path) -> None:
    """Write a fit's tables as CSV files."""
    write_csv({name: getattr(fit, name) for name in _TABLES}, folder)


def write_csv(tables: Mapping[str, pd.DataFrame], folder: Path) -> None:
    """Write each table as NAME.csv."""
    for name, table in tables.items():
        text = frame_text(_portable_table(table))
        (folder / f"{name}.csv").write_text(text, encoding="utf-8", newline="")


def _portable_table(table: pd.DataFrame) -> pd.DataFrame:
    """A table with no absolute paths in its text."""
    texts = (column.unique() for _, column in table.items() if column.dtype in ("str", object))
    shortened = {x: without_folders(x) for unique in texts for x in unique if isinstance(x, str)}
    changes = {text: short for text, short in shortened.items() if short != text}
    return table.replace(changes) if changes else table


def _portable_summary(summary: Mapping[str, Any]) -> Any:
    return without_folders(with_message_parts(summary))


def write_summary(summary: Mapping[str, Any], folder: Path) -> None:
    """Write summary.json."""
    text = json.dumps(_portable_summary(summary), indent=2, allow_nan=False)
    (folder / "summary.json").write_text(text + "\n", encoding="utf-8")


def write_netcdf(fit: Fit, file: Path) -> None:
    """Write all of a fit, with its spec and tables, as one NetCDF file."""
    document = fit.document
    run = file.resolve().parent
    files = {
        f"file_{i}": xr.Variable(
            f"byte_{i}",
            np.frombuffer(x.content, np.uint8),
            {
                "path": path,
                "source": without_folders(x.name, "file"),
                "origin": saved_origin(x.path, run),
            },
        )
        for i, (path, x) in enumerate(document.files.items())
    }
    specs = json.dumps({saved_origin(path, run): x for path, x in document.specs.items()})
    groups = {
        **{name: as_dataset(getattr(fit, name)) for name in _TABLES},
        "inputs": xr.Dataset(files, attrs={"spec": document.toml(), "origins": specs}),
    }
    if fit.covariance is not None:
        groups["covariance"] = fit.covariance.to_dataset(name="covariance")
    write_groups(fit.summary, groups, file)


def write_groups(
    summary: Mapping[str, Any], groups: Mapping[str, xr.Dataset], file: Path, **attributes: str
) -> None:
    """Write a summary, groups of variables and any attributes as a NetCDF file, with a checksum."""
    for group in groups.values():
        for variable in group.data_vars.values():
            variable.encoding = {"zlib": True, "complevel": 1} if variable.size else {}
    root = xr.Dataset(attrs={"format": FORMAT, "summary": json.dumps(_portable_summary(summary))})
    root.attrs.update(attributes)
    # Through memory, because HDF5 can crash the process when a disk fills.
    with deferring_interrupts():
        content = xr.DataTree.from_dict({"/": root, **groups}).to_netcdf(engine="h5netcdf")
    file.write_bytes(with_checksum(content))


def as_dataset(frame: pd.DataFrame) -> xr.Dataset:
    """A table as NetCDF variables. Text is held as R holds a factor: as positions, from 1."""
    variables: dict[str, Any] = {}
    for name, column in _portable_table(frame).items():
        kind = str(column.dtype) if pd.api.types.is_numeric_dtype(column) else "text"
        if kind == "text":
            codes, labels = pd.factorize(column)
            values = np.where(codes < 0, np.nan, codes + 1.0)
            variables[f"{name}_labels"] = (f"{name}_label", np.array(list(labels) or [""], str))
        else:
            values = column.to_numpy(float, na_value=np.nan)
        variables[str(name)] = ("record", values, {"kind": kind})
    return xr.Dataset(variables, attrs={"columns": json.dumps(list(frame.columns))})


def as_frame(dataset: xr.Dataset) -> pd.DataFrame:
    """The table that `as_dataset` was given."""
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
    """A saved run, with a warning if its inputs have changed since."""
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
        saved_warnings = [text for text in fit.summary["warnings"] if text.code != STALE]
    fit.summary["warnings"] = [*staleness(fit.document), *saved_warnings]
    return fit


@contextmanager
def reading(file: Path) -> Iterator[xr.DataTree]:
    """Open what `write_groups` wrote. Any fault in it is bad input."""
    try:
        check_netcdf(file)
        with xr.open_datatree(
            file, engine="h5netcdf", decode_times=False, decode_timedelta=False
        ) as tree:
            if tree.attrs["format"] != FORMAT:
                raise InputError(
                    f"{file} has format {tree.attrs['format']}, from a later ispm.",
                    "Upgrade ispm.",
                    code="unsupported",
                    place=file,
                )
            yield tree.load()
    except InputError:
        raise
    except (FileNotFoundError, PermissionError) as fault:
        raise InputError(
            f"{file} cannot be opened ({fault.strerror}).",
            "Check that it is there, and close any program that has it open.",
            code="unreadable",
            place=file,
        ) from None
    except (OSError, LookupError, ValueError, TypeError, AttributeError, RuntimeError) as fault:
        raise InputError(
            f"{file} is damaged, or is not an ispm run ({fault}).",
            "Copy it afresh, or run the command that wrote it again.",
            code="unreadable",
            place=file,
        ) from None


def _read(tree: xr.DataTree, file: Path) -> Fit:
    summary = read_summary(tree.attrs["summary"])
    inputs = tree["inputs"].to_dataset()
    run = file.resolve().parent
    files = {
        x.attrs["path"]: InputFile(
            x.attrs["source"],
            x.values.astype(np.uint8).tobytes(),
            resolved_origin(x.attrs.get("origin", ""), run),
        )
        for x in inputs.data_vars.values()
    }
    spec = expand_shorthands(parse_toml(inputs.attrs["spec"], str(file)), str(file))
    stamps = json.loads(inputs.attrs.get("origins", "{}"))
    specs = {origin: x for path, x in stamps.items() if (origin := resolved_origin(path, run))}
    document = ResolvedSpec(
        summary["name"], spec, files, summary["simulated"], {(): str(file)}, specs
    )
    covariance = None
    if "covariance" in tree.children:
        saved = tree["covariance"].to_dataset()["covariance"]
        labels = {axis: list(map(str, saved[axis].values)) for axis in saved.dims}
        if not all(map(all, labels.values())):
            raise ValueError("the covariance has lost its labels")
        covariance = xr.DataArray(saved.values, labels)
    tables = {name: as_frame(tree[name].to_dataset()) for name in _TABLES}
    fit = with_missing_intervals(Fit(summary, **tables, covariance=covariance, document=document))
    return fit if has_message_parts(tree.attrs["summary"]) else judged_afresh(fit)
