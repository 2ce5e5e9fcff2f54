"""Slips in the columns that weight the data: cv, sd, se, sample size and the like."""

from collections.abc import Iterator

import numpy as np

from ispm.numerics.arrays import Flags, Floats
from ispm.spec.document import schema
from ispm.spec.likelihood.data_sets import DataSet
from ispm.spec.model import Model
from ispm.spec.plausibility.slips import Origin, Slip, extent

_LARGEST_CV = 3
_LARGEST_USUAL_CV_OF_AN_INDEX = 1.5
_SMALLEST_USUAL_CV_OF_AN_INDEX = 0.005
_SPIKE = 4  # The gap between a few rows and all the others, where it gives the few more weight.
_SPIKE_IN_A_CV = 8  # The same, where it gives them less, as is often meant.
_OTHER_UNIT = 20  # The same, between any two sets of rows.
_USUAL_SAMPLE_SIZES = (1, 10_000)
_FEW = 0.05


def precision_warnings(model: Model) -> Iterator[Slip]:
    """The warnings of rows that would count for far more, or far less, than was meant."""
    for data in model.data:
        settings = model.spec.observations[data.name]
        if isinstance(settings, schema.Composition) and settings.sigma is None:
            yield from _sample_sizes(data, settings)
        cv_slip = _percent_cvs(data, settings)
        yield from filter(None, [cv_slip])
        for column in data.keyed.other_columns:
            is_named = cv_slip is not None and column in ("cv", data.error_column)
            if column in data.columns_read and not is_named:
                yield from _apart(data, column)


def _slip(data: DataSet, column: str | None, is_odd: Flags, problem: str, fix: str) -> Slip:
    rows = np.array(data.first_rows)[is_odd]
    return Origin.of(data.keyed.sheet, column).slip("implausible_precision", problem, fix, rows)


def _percent_cvs(data: DataSet, settings: schema.Observation) -> Slip | None:
    column = next((x for x in ("cv", data.error_column) if x in data.columns_read), None)
    if column is None or not data.keeps_cv:
        return None
    cvs = data.column("cv")
    is_index = not isinstance(settings, schema.Catch)
    # A standard error may exceed a value that happens to be near 0.
    is_large = (cvs > _LARGEST_CV) & (column == "cv")
    is_small = np.zeros(len(cvs), bool)
    series = np.array([str({**cells, "year": None}) for cells in data.cells])
    for is_member in (series == name for name in np.unique(series)):
        usual = np.median(cvs[is_member])
        if usual > (_LARGEST_USUAL_CV_OF_AN_INDEX if is_index else _LARGEST_CV):
            is_large |= is_member
        elif is_index and usual < _SMALLEST_USUAL_CV_OF_AN_INDEX:
            is_small |= is_member
    if is_large.any():
        cv = np.median(cvs[is_large])
        problem = f"a cv of {cv:.3g} is {cv:.0%}, which gives the data almost no weight."
        fix = "If these are percentages, divide them by 100."
        if column != "cv":
            fix = "Check that the errors are in the unit of the values."
        return _slip(data, column, is_large, problem, fix)
    if is_small.any():
        cv = np.median(cvs[is_small])
        problem = f"a cv of {cv:.3g} is {cv:.2%}, so these rows will outweigh all other data."
        return _slip(data, column, is_small, problem, "Check the unit: 15% is written 0.15.")
    return None


def _apart(data: DataSet, column: str) -> Iterator[Slip]:
    """Rows of a column that are cut off from the others by a wide gap."""
    is_error = column in ("cv", "sd", "se")
    if not is_error and column != "sample_size" and "weight" not in column:
        return
    values = data.column(column)
    is_odd = _cut_off(1 / values if is_error else values)
    if column == "cv" and not is_odd.any():
        is_odd = _cut_off(values, _SPIKE_IN_A_CV)
    if column in ("sd", "se"):  # An error may be in proportion to its value.
        is_odd &= _cut_off(np.abs(data.values[:, 0]) / values)
    if is_odd.any():
        rest = values[~is_odd]
        problem = f"it is {np.median(values[is_odd]):.4g}, though the others are {extent(rest)}."
        yield _slip(data, column, is_odd, problem, "Check its decimal point and its unit.")


def _cut_off(weights: Floats, spike: float = _SPIKE) -> Flags:
    """Which are a few far above the others, or the smaller of two sets that are very far apart."""
    is_weighted: Flags = np.isfinite(weights) & (weights > 0)
    ordered = np.sort(weights[is_weighted])
    if len(ordered) < 4:
        return np.zeros(len(weights), bool)
    gaps = ordered[1:] / ordered[:-1]
    few = max(1, int(_FEW * len(ordered)))
    if gaps[-few:].max() > spike:
        return np.asarray(is_weighted & (weights > ordered[-few - 1 + gaps[-few:].argmax()]))
    is_above = weights > ordered[gaps.argmax()]
    is_apart: Flags = is_above if is_above[is_weighted].mean() < 0.5 else ~is_above
    # A few small samples among large ones are usual, and do no harm.
    return is_weighted & is_apart & bool(gaps.max() > _OTHER_UNIT and is_apart.sum() > few)


def _sample_sizes(data: DataSet, settings: schema.Composition) -> Iterator[Slip]:
    sheet = data.keyed.sheet
    totals = data.values.sum(axis=1)
    are_percentages = np.allclose(totals, 100, atol=3)
    if settings.sample_size is None and "sample_size" not in sheet.columns:
        if len(totals) > 2 and are_percentages:
            yield Origin.of(sheet).slip(
                "percentages",
                "every sample adds up to about 100, and is taken as that many animals.",
                "If these are percentages, add a column 'sample_size'.",
            )
        return
    are_counts = (data.values == data.values.round()).all() and not are_percentages
    if settings.sample_size is not None or _cut_off(sizes := data.column("sample_size")).any():
        return
    if are_counts and (is_over := sizes > _SPIKE * totals).any():
        first = int(is_over.argmax())
        problem = f"it is {sizes[first]:.6g}, but the sample has {totals[first]:g} animals."
        yield _slip(data, "sample_size", is_over, problem, "Check its decimal point.")
    elif not _USUAL_SAMPLE_SIZES[0] <= np.median(sizes) <= _USUAL_SAMPLE_SIZES[1]:
        problem = f"its median is {np.median(sizes):.4g}, which is unlike an effective sample size."
        if "weight" not in settings.model_fields_set:
            yield _slip(data, "sample_size", sizes > 0, problem, "Check its unit.")
