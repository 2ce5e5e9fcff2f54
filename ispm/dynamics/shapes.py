"""The layouts of the bare arrays that the modules of dynamics take and return.

The tests check them on every call. Most arrays travel as a `Field`, which names its own axes, and
the curves work cell by cell on any shape.

| Axis | Its elements |
|---|---|
| `edge` | The edges of the length bins, of which there is one more than there are bins |
| `batch` | Any leading axes, such as year, area and sex |
| `area` | The model's areas. A model without them has no such axis |
| `state` | The stock's cells and then the lagged values, end to end |
"""

from typing import Any, TypeAlias

from jax import Array
from jaxtyping import Float, Int, Real

# `Any` lets an array be NumPy's or JAX's.
Edges: TypeAlias = Real[Any, " edge"]
ByBin: TypeAlias = Real[Any, "*#batch #edge-1"] | Real[Any, ""] | float | int
"""A value for each length bin, or one for all of them."""

ForAllBins: TypeAlias = Real[Any, "*#batch 1"] | Real[Any, ""] | float | int
LengthShares: TypeAlias = Float[Any, "*batch edge-1"]
TransitionMatrix: TypeAlias = Float[Any, "*batch edge-1 edge-1"]
"""From each length bin (row) to each bin (column)."""

PerArea: TypeAlias = Float[Array, "*area"]
PerCell: TypeAlias = Float[Array, "*cell"]
"""Any shape that all such arrays of a call share."""

EquilibriumState: TypeAlias = Float[Array, " state"]
YearIndex: TypeAlias = Int[Array, ""]
