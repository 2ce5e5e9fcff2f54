"""Refuse to compare the likelihoods of models that did not score the same data alike."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ispm.errors import InputError, listing
from ispm.observations.normalising import DENSITY_OF_SHARES
from ispm.runs.labels import axes_of, floats, really_observed
from ispm.runs.result import Fit

_FIX = "Leave-one-out comparison needs the same data, in the same order and with the same weights."


def require_same_data(fits: Mapping[str, Fit], measures: Mapping[str, Mapping[str, str]]) -> None:
    """Refuse any fit whose data differ from the first's.

    Args:
        measures: For each fit and data set, what its likelihood is a density of.
    """
    first, *others = fits
    for name in others:
        if unshared := sorted(measures[first].keys() ^ measures[name].keys()):
            problem = f"only one of it and {first} has {listing(unshared)}."
            raise InputError(problem, _FIX, code="conflict", place=name)
        for data_set, measure in measures[name].items():
            place = f"{name}, observation '{data_set}'"
            if measure != (other := measures[first][data_set]):
                raise InputError(
                    f"its likelihood is {measure}, but in {first} it is {other}.",
                    "Those cannot be compared. Give both the same distribution and constants.",
                    code="conflict",
                    place=place,
                )
            ours, theirs = (_rows_of(fits[x], data_set) for x in (name, first))
            has_sizes = not measure.startswith(DENSITY_OF_SHARES)
            if difference := _difference(ours, theirs, has_sizes=has_sizes):
                raise InputError(f"{difference} in {first}.", _FIX, code="conflict", place=place)


def _rows_of(fit: Fit, data_set: str) -> pd.DataFrame:
    rows = really_observed(fit.observations)
    return rows[rows["observation"] == data_set].reset_index(drop=True)


def _difference(ours: pd.DataFrame, theirs: pd.DataFrame, *, has_sizes: bool) -> str | None:
    """The first way in which two fits' rows of one data set differ.

    Args:
        has_sizes: Whether sample sizes are data. In a density of shares they only set the spread.
    """
    if len(ours) != len(theirs):
        return f"it has {len(ours)} values or bins, against {len(theirs)}"
    their_axes = axes_of(theirs, "row", "observed")
    is_same = {
        axis: ours[axis].astype(str).fillna("") == theirs[axis].astype(str).fillna("")
        for axis in axes_of(ours, "row", "observed")
        if axis in their_axes
    }
    for column in ("observed", "weight", *["sample_size"] * has_sizes):
        pair = floats(ours[column]), floats(theirs[column])
        is_same[column] = pd.Series(np.isclose(*pair, rtol=1e-9, atol=0, equal_nan=True))
    for column, same in is_same.items():
        if not same.all():
            at = int(same.argmin())
            here, there = ours[column][at], theirs[column][at]
            return f"in row {ours['row'][at]}, '{column}' is {here}, against {there}"
    return None
