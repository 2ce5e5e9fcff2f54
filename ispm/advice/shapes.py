"""The layouts of the arrays that the modules of advice pass to each other.

The tests check them on every call. An axis that a model lacks has a size of 1.

| Axis | Its elements |
|---|---|
| `replicate` | The replicates of a block, or its perturbations in reference points |
| `year` | Consecutive years |
| `step`, `area` | Those of the model |
| `fleet` | The fleets that fish, which leaves out surveys |
| `region` | Sets of areas: a rule's zones, or the zones and then the whole stock |
| `parameter` | The elements of the parameter vector, on their natural scale |
"""

from typing import TypeAlias

import numpy as np
from jaxtyping import Float

ByCell: TypeAlias = Float[np.ndarray, "replicate step fleet area"]
CellRecords: TypeAlias = Float[np.ndarray, "*leading step fleet area"]
"""As `ByCell`, after any leading axes: usually replicate, and year if there are several."""

AreaWeights: TypeAlias = Float[np.ndarray, "*#leading area"]
"""Weights that broadcast with the leading axes of some `CellRecords`."""

ByArea: TypeAlias = Float[np.ndarray, "replicate area"]
ByRegion: TypeAlias = Float[np.ndarray, "replicate region"]
ByYearAndRegion: TypeAlias = Float[np.ndarray, "replicate year region"]
Landings: TypeAlias = Float[np.ndarray, "replicate year fleet area"]
ParameterDraws: TypeAlias = Float[np.ndarray, "replicate parameter"]

RegionCatches: TypeAlias = Float[np.ndarray, " region"]
"""One catch for each region, which all replicates share."""
