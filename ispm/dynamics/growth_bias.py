"""Find where a growth matrix's mean increment is not the one that it was asked for."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ispm.dynamics.growth import growth_matrix
from ispm.dynamics.increments import increment_distribution
from ispm.dynamics.shapes import ByBin, Edges
from ispm.numerics.arrays import Floats

GROWTH_BIAS = "growth_bias"

_TOLERANCE = 0.1  # Of a bin's mean increment.
_NEGLIGIBLE = 0.02  # Of the matrix's largest mean increment, or of a bin if it has none.

Cause = Literal["midpoint", "no_shrinkage", "unequal_bins"]

_EXPLANATIONS: dict[Cause, str] = {
    "midpoint": "every animal starts from its bin's midpoint, so that increments are rounded to "
    "whole bins",
    "no_shrinkage": "the sd is large for the increment, and animals that would shrink stay put",
    "unequal_bins": "the bins differ in width",
}


@dataclass(frozen=True)
class GrowthMatrixInputs:
    """The arguments of `growth_matrix`, on NumPy arrays."""

    edges: Edges
    increment: ByBin
    sd: ByBin
    moult: ByBin = 1.0
    distribution: Literal["normal", "gamma"] = "normal"
    shrink: bool = False
    within_bin: Literal["midpoint", "uniform"] = "midpoint"

    def matrix(self) -> Floats:
        """The size-transition matrices."""
        return np.asarray(growth_matrix(**vars(self)))


@dataclass(frozen=True)
class GrowthBias:
    """The bin in which a matrix's mean increment is furthest from the one asked for.

    Attributes:
        index: Its position along any leading dimensions of the inputs, and then the bins.
        lower: Its lower edge.
        asked, realised: The mean increment of a moult from it.
        n_biased, n_bins: How many bins of that matrix are biased, and how many it has.
    """

    index: tuple[int, ...]
    lower: float
    asked: float
    realised: float
    n_biased: int
    n_bins: int
    causes: tuple[Cause, ...]

    def describe(self, unit: str = "", labels: str = "") -> str:
        """The bias and its causes, in sentences. `labels` say which of several matrices it is."""
        unit = f" {unit}" if unit else ""
        realised = round(self.realised, 6) + 0.0  # Adding zero drops the sign of -0.
        return (
            f"the growth matrix gives a mean increment of {realised:.3g}{unit}, not "
            f"{self.asked:.3g}{unit}, from the bin at {self.lower:g}{unit}"
            f"{f' ({labels})' if labels else ''}. It is off by over {_TOLERANCE:.0%} in "
            f"at least {self.n_biased} of {self.n_bins} bins, because "
            f"{'; and because '.join(_EXPLANATIONS[cause] for cause in self.causes)}."
        )


def growth_bias(inputs: GrowthMatrixInputs) -> GrowthBias | None:
    """The worst bias in the mean increment of these matrices; None if there is none of note."""
    if len(inputs.edges) < 3:
        return None
    asked, realised, bias = _mean_increments(inputs)
    if not bias.any():
        return None
    # Of bins that are as bad but for rounding, name the first.
    worst = np.argmax(bias >= 0.999 * bias.max())
    index = tuple(map(int, np.unravel_index(worst, bias.shape)))
    return GrowthBias(
        index,
        lower=float(inputs.edges[index[-1]]),
        asked=float(asked[index]),
        realised=float(realised[index]),
        n_biased=int(np.count_nonzero(bias[index[:-1]])),
        n_bins=bias.shape[-1],
        causes=_causes(inputs),
    )


def _causes(inputs: GrowthMatrixInputs) -> tuple[Cause, ...]:
    """The causes of a bias: all that must change for it to go."""

    def is_biased(other: GrowthMatrixInputs) -> bool:
        return bool(_mean_increments(other)[2].any())

    causes: list[Cause] = []
    uniform = replace(inputs, within_bin="uniform")
    two_sided = inputs if inputs.distribution == "gamma" else replace(inputs, shrink=True)
    if not is_biased(uniform):
        return ("midpoint",)
    if is_biased(replace(two_sided, within_bin="uniform")):
        return ("unequal_bins",)
    if is_biased(two_sided):
        causes.append("midpoint")
    return (*causes, "no_shrinkage")


@np.errstate(all="ignore")
def _mean_increments(inputs: GrowthMatrixInputs) -> tuple[Floats, Floats, Floats]:
    """By bin: a moult's mean increment as asked for and as realised, and the size of any bias.

    Two departures are what a modeller means, and so are no bias. The end bins hold all that would
    grow or shrink beyond them. And as growth slows towards its end, the rule that none shrink
    must raise the mean: that is allowed in the bins whose increment is below the median.
    """
    widths = np.diff(inputs.edges)
    midpoints = inputs.edges[:-1] + widths / 2
    mean, sd, moult, _ = np.broadcast_arrays(inputs.increment, inputs.sd, inputs.moult, midpoints)
    growth = increment_distribution(midpoints, mean, sd, inputs.distribution, inputs.shrink)
    asked = mean if inputs.shrink else np.maximum(mean, 0.0)

    # The width of a plus group is arbitrary, so it is taken to be that of its neighbour.
    lengths = np.append(midpoints[:-1], inputs.edges[-2] + widths[-2] / 2)
    matrix = replace(inputs, increment=mean, moult=1.0).matrix()
    realised = matrix @ lengths - lengths

    least = asked - growth.mean_excess(lengths[-1] - lengths)
    if inputs.shrink:
        most = lengths[0] - lengths + growth.mean_excess(lengths[0] - lengths)
    else:
        most = np.where(asked < _median_growing(asked), growth.mean_excess(0.0), asked)
    bias = moult * np.maximum(least - realised, realised - most)
    bias[..., -1] = 0.0

    largest = np.abs(moult * asked).max(axis=-1, keepdims=True)
    negligible = _NEGLIGIBLE * np.where(largest > 0, largest, widths.min())
    is_biased = bias > np.maximum(_TOLERANCE * np.abs(moult * asked), negligible)
    return asked, realised, np.where(is_biased, bias, 0.0)


def _median_growing(increments: Floats) -> Floats:
    """The median over bins of the increments that are above zero; zero if none is."""
    grows = increments > 0
    counted = np.where(grows, increments, np.where(grows.any(axis=-1, keepdims=True), np.nan, 0.0))
    return np.asarray(np.nanmedian(counted, axis=-1, keepdims=True))
