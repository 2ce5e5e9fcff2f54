"""Length bins, and a size-transition matrix as the table that a spec reads."""

from typing import Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from ispm.errors import Message
from ispm.numerics.arrays import Floats
from ispm.spec.document.schema import SpecSection

BINS = "Bins, as a spec's length axis: length.first, .width and .bins, or length.edges."


class Bins(SpecSection):
    """Length bins: of equal width, or by their edges."""

    first: float | None = None
    width: float | None = Field(default=None, gt=0)
    bins: int | None = Field(default=None, ge=2, le=1000)
    edges: list[float] | None = Field(default=None, min_length=3)
    unit: str = ""

    @model_validator(mode="after")
    def _check(self) -> Self:
        is_set = [x is not None for x in (self.first, self.width, self.bins)]
        is_valid = not any(is_set) if self.edges else all(is_set)
        if not is_valid:
            raise ValueError("give first, width and bins, or else edges")
        if (np.diff(self.all_edges) <= 0).any():
            raise ValueError("the edges must increase")
        return self

    @property
    def all_edges(self) -> Floats:
        """The edges of the bins, of which there is one more than there are bins."""
        if self.first is None or self.width is None or self.bins is None:
            return np.array(self.edges, float)
        return np.asarray(self.first + self.width * np.arange(self.bins + 1), float).round(9)


def midpoints(edges: Floats) -> Floats:
    """The midpoint of each bin."""
    return (edges[:-1] + edges[1:]) / 2


def matrix_table(edges: Floats, matrix: Floats) -> pd.DataFrame:
    """A size-transition matrix as a long table.

    It has every cell, so that the spec needs no default.
    """
    lower = edges[:-1].astype(int) if (edges % 1 == 0).all() else edges[:-1]
    cells = {"length": np.repeat(lower, len(lower)), "to_length": np.tile(lower, len(lower))}
    return pd.DataFrame({**cells, "value": np.maximum(matrix, 0.0).ravel()})


def extrapolation_warnings(edges: Floats, released: Floats) -> list[Message]:
    """A warning, if the matrix has rows that lie well outside the sizes tagged."""
    low = released.min()
    high = released.max()
    rows = midpoints(edges)[:-1]
    margin = max((high - low) / 5, np.diff(edges).max())
    if rows[0] >= low - margin and rows[-1] <= high + margin:
        return []
    problem = (
        f"The matrix is extrapolated: its bins run from {edges[0]:g} to {edges[-1]:g}, but the "
        f"animals measured {low:g} to {high:g} at release."
    )
    return [Message("extrapolated", problem, "Check that growth is plausible at the other sizes.")]
