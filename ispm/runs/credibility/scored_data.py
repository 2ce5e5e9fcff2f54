"""The rows of each data set that a fit scored, with what a warning needs to name them."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ispm.errors import listing
from ispm.numerics.arrays import Floats, Integers
from ispm.runs.labels import axes_of, floats
from ispm.runs.result import Fit

_MOST_ROWS = 8


@dataclass(frozen=True, eq=False)
class ScoredData:
    """One data set's rows of `observations` that have a weight and a residual.

    Attributes:
        axes: The labels of a record, which leave out those of a sample's bins.
        is_robust: Whether its likelihood leaves outliers with no pull on the fit.
    """

    name: str
    kind: str
    file: str
    rows: pd.DataFrame
    axes: list[str]
    is_robust: bool = False

    @property
    def has_yearly_series(self) -> bool:
        """Whether it follows single values through the years, as individual animals do not."""
        return not self.is_binned and "year" in self.axes and self.kind != "increments"

    @property
    def is_binned(self) -> bool:
        return bool(self.rows["sample"].notna().any())

    def place(self, numbers: Iterable[int]) -> str:
        """The file and some of its rows."""
        rows = sorted({int(number) for number in numbers})
        if len(rows) == 1:
            return f"{self.file}, row {rows[0]}"
        if rows[-1] - rows[0] == len(rows) - 1 and len(rows) > 2:
            return f"{self.file}, rows {rows[0]} to {rows[-1]}"
        return f"{self.file}, rows {listing(rows, _MOST_ROWS)}"

    def positions(self, axes: Sequence[str]) -> list[Integers]:
        """Where the rows stand that share each set of labels; all of them, given no axes."""
        if not axes:
            return [np.arange(len(self.rows))]
        groups = self.rows.groupby(list(axes), sort=False, dropna=False).ngroup().to_numpy()
        return [np.flatnonzero(groups == group) for group in range(groups.max() + 1)]


def scored_data(fit: Fit) -> Iterator[ScoredData]:
    """Each data set of a fit that has rows with a weight."""
    declared = fit.document.tree.get("observations", {})
    for name, rows in fit.observations.groupby("observation", sort=False):
        axes = axes_of(rows, "row", "observed")
        if rows["sample"].notna().any():
            bins = rows[rows["sample"] == rows["sample"].iloc[0]]
            axes = [axis for axis in axes if bins[axis].nunique() <= 1]
        scored = rows[(floats(rows["weight"]) > 0) & np.isfinite(floats(rows["quantile_residual"]))]
        if len(scored):
            file = fit.summary["rows"][name]["file"]
            is_robust = bool(declared[name].get("robust"))
            yield ScoredData(str(name), declared[name]["kind"], file, scored, axes, is_robust)


def downweighted(rows: pd.DataFrame) -> Floats:
    """Quantile residuals, shrunk where a weight below 1 says that the data are trusted less."""
    return floats(rows["quantile_residual"]) * np.sqrt(np.minimum(floats(rows["weight"]), 1.0))


def log_ratios(rows: pd.DataFrame) -> Floats:
    """ln(observed / predicted); NaN unless both are positive."""
    observed, predicted = floats(rows["observed"]), floats(rows["predicted"])
    with np.errstate(all="ignore"):
        return np.where((observed > 0) & (predicted > 0), np.log(observed / predicted), np.nan)


def labelled(row: "Mapping[Hashable, Any] | pd.Series[Any]", axes: Iterable[str]) -> str:
    """A row's labels, as in "year 2020, area north"."""
    return ", ".join(f"{axis} {row[axis]}" for axis in axes if pd.notna(row[axis]))
