"""A run's files. `fit.nc` alone holds all of it, with the spec and its tables."""

import csv
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ispm.errors import InputError
from ispm.runs.result import FORMAT, Fit
from ispm.spec.document import Document
from ispm.spec.layers import in_full, parse_toml
from ispm.tables.sheet import InputFile

NETCDF = "fit.nc"

_TABLES = ("parameters", "series", "observations", "curves")


def write_tables(fit: Fit, folder: Path) -> None:
    write_csv({name: getattr(fit, name) for name in _TABLES}, folder)


def write_csv(tables: Mapping[str, pd.DataFrame], folder: Path) -> None:
    for name, table in tables.items():
        with (folder / f"{name}.csv").open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(table.columns)
            writer.writerows(zip(*(_texts(x) for _, x in table.items()), strict=True))


def _texts(column: "pd.Series[Any]") -> list[str]:
    """Most values recur, so each is written out once: several times faster than pandas."""
    codes, distinct = pd.factorize(column)
    return list(np.array([*map(str, distinct.tolist()), ""], object)[codes].tolist())


def write_summary(summary: Mapping[str, Any], folder: Path) -> None:
    text = json.dumps(summary, indent=2, allow_nan=False)
    (folder / "summary.json").write_text(text + "\n", encoding="utf-8")


def write_netcdf(fit: Fit, file: Path) -> None:
    document = fit._document
    files = {
        f"file_{i}": xr.Variable(
            f"byte_{i}", np.frombuffer(x.content, np.uint8), {"path": path, "source": x.name}
        )
        for i, (path, x) in enumerate(document.files.items())
    }
    groups = {
        **{name: as_dataset(getattr(fit, name)) for name in _TABLES},
        "inputs": xr.Dataset(files, attrs={"spec": document.toml()}),
    }
    if fit.covariance is not None:
        groups["covariance"] = fit.covariance.to_dataset(name="covariance")
    write_groups(fit.summary, groups, file)


def write_groups(summary: Mapping[str, Any], groups: Mapping[str, xr.Dataset], file: Path) -> None:
    for group in groups.values():
        for variable in group.data_vars.values():
            variable.encoding = {"zlib": True, "complevel": 1} if variable.size else {}
    root = xr.Dataset(attrs={"format": FORMAT, "summary": json.dumps(summary)})
    xr.DataTree.from_dict({"/": root, **groups}).to_netcdf(file, engine="h5netcdf")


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
        values, kind = pd.Series(dataset[name].values), dataset[name].attrs["kind"]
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
            f"{path} is not a run: it has no {NETCDF}. Give a folder that 'fit' wrote."
        )
    with reading(file) as tree:
        return _read(tree, file)


@contextmanager
def reading(file: Path) -> Iterator[xr.DataTree]:
    """Open what `write_groups` wrote. Any fault in it is bad input."""
    try:
        with xr.open_datatree(
            file, engine="h5netcdf", decode_times=False, decode_timedelta=False
        ) as tree:
            if tree.attrs["format"] != FORMAT:
                raise InputError(
                    f"{file} has format {tree.attrs['format']}, from a later ispm. Upgrade ispm."
                )
            yield tree.load()
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError) as fault:
        raise InputError(
            f"{file} is damaged, or is not an ispm run ({fault}). Run the fit again."
        ) from None


def _read(tree: xr.DataTree, file: Path) -> Fit:
    summary, inputs = json.loads(tree.attrs["summary"]), tree["inputs"].to_dataset()
    files = {
        x.attrs["path"]: InputFile(x.attrs["source"], x.values.astype(np.uint8).tobytes())
        for x in inputs.data_vars.values()
    }
    spec = in_full(parse_toml(inputs.attrs["spec"], str(file)), str(file))
    document = Document(summary["name"], spec, files, summary["simulated"], {(): str(file)})
    covariance = None
    if "covariance" in tree.children:
        saved = tree["covariance"].to_dataset()["covariance"]
        covariance = xr.DataArray(
            saved.values, {d: list(map(str, saved[d].values)) for d in saved.dims}
        )
    tables = {name: as_frame(tree[name].to_dataset()) for name in _TABLES}
    return Fit(summary, **tables, covariance=covariance, _document=document)
