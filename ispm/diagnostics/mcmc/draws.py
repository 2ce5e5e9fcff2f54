"""Label the draws of an MCMC, in the groups that ArviZ reads."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ispm.diagnostics.mcmc.chains import THINNING
from ispm.fields.graph import Evaluator
from ispm.numerics.arrays import Floats
from ispm.observations.normalising import log_constants
from ispm.observations.values import ValueTerm
from ispm.runs.arviz_data import CONSTANTS
from ispm.runs.frames import label_column
from ispm.runs.parallel.jobs import Arrays
from ispm.spec.model import Model

_COUNTS = {"diverging": bool, "n_steps": int, "tree_depth": int}


def labelled(model: Model, draws: Arrays, chains: list[int]) -> xr.DataTree:
    """The tree of groups, given arrays by chain and draw."""
    index = {"chain": np.array(chains), "draw": np.arange(draws["parameters"].shape[1])}
    thinned = {**index, "draw": index["draw"][::THINNING]}
    statistics = {n.split()[1]: x for n, x in draws.items() if n.startswith("sample_stats ")}
    groups = {
        "posterior": _posterior(model, draws, index),
        "sample_stats": xr.Dataset(
            {n: (tuple(index), x.astype(_COUNTS.get(n, float))) for n, x in statistics.items()},
            index,
        ),
        "log_likelihood": xr.Dataset(coords=index),
        CONSTANTS: _constants(model),
        "posterior_predictive": xr.Dataset(coords=thinned),
        "observed_data": xr.Dataset(),
    }
    for data in model.data:
        name = data.name
        rows = {f"{data.name}_row": np.array(data.first_rows)}
        bins = [", ".join(map(str, labels.values())) for labels in data.bins]
        cells = {**rows, f"{name}_bin": np.array(bins)} if data.bins[0] else rows
        observed = data.values.squeeze(() if data.bins[0] else 1)
        predicted = draws[f"posterior_predictive {name}"]
        if data.bins[0]:  # As shares, since a sample is drawn at its stated size and not its count.
            observed, predicted = (x / x.sum(-1, keepdims=True) for x in (observed, predicted))
        groups["log_likelihood"][name] = _array(draws[f"log_likelihood {name}"], {**index, **rows})
        groups["posterior_predictive"][name] = _array(predicted, {**thinned, **cells})
        groups["observed_data"][name] = _array(observed, cells)
    return xr.DataTree.from_dict({name: x for name, x in groups.items() if x.data_vars})


def _constants(model: Model) -> xr.Dataset:
    """What completes each record's log density, and what a comparison of models must know of it."""
    value = Evaluator.of(model.inputs.arrays)
    constants = xr.Dataset()
    for data, term in zip(model.data, model.structure.terms, strict=False):
        if found := log_constants(term, value, len(data.values)):
            is_solved = isinstance(term, ValueTerm) and (
                term.catchability_groups or term.sigma_groups
            )
            array = _array(found.values, {f"{data.name}_row": np.array(data.first_rows)})
            constants[data.name] = array.assign_attrs(
                measure=found.measure, solved=int(bool(is_solved))
            )
    return constants


def _array(values: np.ndarray, labels: dict[str, Any]) -> xr.DataArray:
    return xr.DataArray(values.reshape([len(x) for x in labels.values()]), labels, list(labels))


def _posterior(model: Model, draws: Arrays, index: dict[str, Any]) -> xr.Dataset:
    """Outputs and parameters. An axis with other labels than an earlier one's gets its own name."""
    posterior = xr.Dataset(coords=index)

    def add(name: str, values: np.ndarray, labels: dict[str, list[Any]]) -> None:
        coordinates = dict(index)
        for axis, axis_labels in labels.items():
            column = label_column(pd.Series(axis_labels, dtype=object))
            plain = np.array(column.tolist())
            is_other = axis in posterior.coords and not np.array_equal(posterior[axis], plain)
            coordinates[f"{name}_{axis}" if is_other else axis] = plain
        posterior[name] = _array(values, coordinates)

    first = 0
    for output in model.outputs:
        size = int(np.prod([len(x) for x in output.labels.values()]))
        is_taken = output.name in model.spec.parameters or output.name in model.axes
        name = f"{output.name}_output" if is_taken else output.name
        add(
            name,
            draws["outputs"][..., first : first + size],
            {a: list(x) for a, x in output.labels.items()},
        )
        first += size
    for name, at, labels in _parameters(model):
        add(name, draws["parameters"][..., at], labels)
    return posterior


def parameters_in(posterior: xr.Dataset, model: Model) -> Floats:
    """The vector of parameters of each draw."""
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    values = np.tile(model.arguments.parameters.start, (count, 1))
    for name, at, _ in _parameters(model):
        values[:, at] = posterior[name].values.reshape(count, -1)
    return values


def _parameters(model: Model) -> Iterator[tuple[str, list[int], dict[str, list[Any]]]]:
    """The name, the positions in the vector and the labels of each estimated parameter."""
    for name in model.spec.parameters:
        at = [i for i, cell in enumerate(model.cells) if cell.parameter == name]
        if not model.arguments.parameters.phase[at].any():
            continue
        cells = [model.cells[i].labels for i in at]
        labels = {axis: list(dict.fromkeys(cell[axis] for cell in cells)) for axis in cells[0]}
        if np.prod([len(x) for x in labels.values()]) != len(cells):
            labels = {f"{name}_cell": [", ".join(map(str, cell.values())) for cell in cells]}
        elif len(labels) > 1:
            order = sorted(
                range(len(at)), key=lambda k: [x.index(cells[k][a]) for a, x in labels.items()]
            )
            at = [at[k] for k in order]
        yield name, at, labels
