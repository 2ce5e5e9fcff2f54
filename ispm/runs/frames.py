"""Lay a run's arrays out as long tables with labels."""

import zlib
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ispm.fields.axes import as_label, in_order
from ispm.numerics.arrays import Flags, Floats, Values
from ispm.observations.term import Term
from ispm.spec.likelihood.data_sets import DataSet
from ispm.spec.model import Model
from ispm.spec.population.outputs import ALL

BIAS_CORRECTED = "bias_corrected"
"""The last column of `series`, if the spec asks for it."""

_MEASURES = (
    *("observed", "predicted", "residual", "quantile_residual", "sd", "sample", "sample_size"),
    *("catchability", "sigma", "weight"),
)


def label_column(labels: pd.Series) -> pd.Series:
    """Labels as whole numbers if they all are, else as numbers, else as text; blank if absent."""
    codes, present = pd.factorize(labels)  # Each label is converted once, not once a row.
    is_unknown = not len(present) and labels.name != "year"
    converted: pd.Series
    if any(isinstance(label, str) for label in present) or is_unknown:
        converted = pd.Series([str(label) for label in present], dtype="str")
    else:
        numbers = pd.Series(list(present), dtype=float)
        converted = numbers.astype("Int64") if all(x.is_integer() for x in numbers) else numbers
    return pd.Series(converted.array.take(codes, allow_fill=True), labels.index, name=labels.name)


def joined(
    parts: Sequence[pd.DataFrame],
    first: Sequence[str],
    last: Sequence[str],
    always: Sequence[str] = (),
) -> pd.DataFrame:
    """Stack tables that have different axes, with those axes between the fixed columns."""
    label_columns = {column for part in parts for column in part.columns} - {*first, *last, *always}
    axes = [*always, *in_order(label_columns)]
    if not parts:
        return pd.DataFrame(columns=[*first, *axes, *last], dtype="str").astype(
            {
                **dict.fromkeys(set(last) - {"unit"}, float),
                **dict.fromkeys({"year"} & {*axes}, "Int64"),
            }
        )
    labelled = [part.astype({axis: object for axis in axes if axis in part}) for part in parts]
    frame = pd.concat(labelled, ignore_index=True).reindex(columns=[*first, *axes, *last])
    return frame.assign(**{axis: label_column(frame[axis]) for axis in axes})


def parameter_frame(model: Model, values: Floats, errors: Floats, at_bound: Flags) -> pd.DataFrame:
    """The table `parameters` of a fit."""
    settings = model.arguments.parameters
    labels = pd.DataFrame([cell.labels for cell in model.cells], range(len(values)), dtype=object)
    has_prior = settings.prior_precision > 0
    named = settings.prior_sd_from >= 0
    sd = np.where(has_prior, settings.prior_precision, np.nan) ** -0.5
    family = np.where(settings.prior_on_log, "lognormal", "normal")
    if (skewed := settings.skewed) is not None:
        family = np.select([skewed.is_gamma, skewed.is_beta], ["gamma", "beta"], family)
    columns = {
        "estimate": values,
        "se": errors,
        "at_bound": at_bound,
        "fixed": settings.phase == 0,
        "start": settings.start,
        "lower_bound": settings.lower,
        "upper_bound": settings.upper,
        "prior": label_column(pd.Series(family, dtype=object).where(has_prior)),
        "prior_centre": settings.prior_centre,
        "prior_sd": np.where(named, values[settings.prior_sd_from], sd),
    }
    frame = labels.assign(parameter=[cell.parameter for cell in model.cells], **columns)
    return joined([frame], ["parameter"], list(columns))


def estimates_by_label(
    parameters: pd.DataFrame, model: Model, missing: float | None = None
) -> Floats:
    """A fit's estimates for a model's parameters.

    Those that are fixed keep their start, and so do new ones, unless `missing` is given.
    """
    columns = list(parameters.columns)
    settings = model.arguments.parameters
    axes = columns[1 : columns.index("estimate")]
    saved = {}
    for row in parameters[~parameters["fixed"]].to_dict("records"):
        labels = frozenset((axis, as_label(row[axis])) for axis in axes if pd.notna(row[axis]))
        saved[row["parameter"], labels] = row["estimate"]
    keys = [(cell.parameter, frozenset(cell.labels.items())) for cell in model.cells]
    defaults = settings.start if missing is None else np.full(len(keys), missing)
    estimates = [saved.get(key, default) for key, default in zip(keys, defaults, strict=True)]
    return np.where(settings.phase > 0, estimates, settings.start)


def series_frame(model: Model, values: Sequence[Values], errors: Floats | None) -> pd.DataFrame:
    """The table `series` of a fit."""
    parts = []
    first = 0
    for output, array in zip(model.outputs, values, strict=True):
        estimate = np.ravel(array)
        positions = np.indices(np.shape(array)).reshape(len(output.labels), len(estimate))
        labels = {
            axis: np.array(names, object)[at]
            for (axis, names), at in zip(output.labels.items(), positions, strict=True)
        }
        se = np.nan if errors is None else errors[first : first + len(estimate)]
        measures = {"estimate": estimate, "se": se, "unit": output.unit or None}
        parts.append(pd.DataFrame({"quantity": output.name, "area": ALL, **labels, **measures}))
        first += len(estimate)
    frame = joined(parts, ["quantity"], ["estimate", "se", "unit"], always=["year", "area"])
    return frame.assign(unit=label_column(frame["unit"]))


def observation_frame(model: Model, details: Sequence[Mapping[str, Values]]) -> pd.DataFrame:
    """The table `observations` of a fit."""
    sets = zip(model.data, model.structure.terms, details, strict=False)
    parts = [_one_data_set(data, term, term_details) for data, term, term_details in sets]
    # The terms of stand-ins follow those of the data sets, in the same order.
    later = list(zip(model.structure.terms, details, strict=True))[len(parts) :]
    blanks = [(k, data.stand_ins) for k, data in enumerate(model.data) if data.stand_ins]
    for (k, data), (term, term_details) in zip(blanks, later, strict=False):
        rows = _one_data_set(data, term, term_details).assign(
            from_effort=np.asarray(term_details["from_effort"])
        )
        parts[k] = pd.concat([parts[k], rows]).sort_values("row")
    frame = joined(parts, ["observation", "row"], [*_MEASURES, *["from_effort"] * bool(blanks)])
    return frame.astype({"sample": "Int64"}) if parts else frame


def _one_data_set(data: DataSet, term: Term, details: Mapping[str, Values]) -> pd.DataFrame:
    records, bins = data.values.shape
    labels = pd.DataFrame(data.labels, range(records), dtype=object).iloc[
        np.arange(records).repeat(bins)
    ]
    binned = {
        axis: np.tile(np.array([b.get(axis) for b in data.bins], object), records)
        for axis in data.bins[0]
    }
    observed = data.values / data.values.sum(1, keepdims=True) if binned else data.values
    random = np.random.default_rng(zlib.crc32(data.name.encode()))
    with np.errstate(all="ignore"):
        derived = {"quantile_residual": term.quantile_residuals(observed, details, random)}
    derived |= {"sample": np.arange(1.0, records + 1)} if binned else {}
    measures = {
        name: np.broadcast_to(np.reshape(values, (records, -1)), observed.shape).ravel()
        for name, values in {"observed": observed, **details, **derived}.items()
        if name in _MEASURES
    }
    rows = [row for source_cells in data.source_cells for row, _ in source_cells]
    frame = labels.assign(observation=data.name, row=rows, **binned, **measures)
    return frame if data.pooled_into is None else frame[data.fitted.ravel()]
