"""Faults of a refit in an MSE that would be warned of in a real assessment, but do not fail it.

A refit has no labelled results, and mostly no Hessian, so these checks are few and quick.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ispm.errors import listing
from ispm.numerics.arrays import Floats, Values

ON_BOUND = "refits_on_bound"
FAR_FROM_TRUTH = "refits_far_from_truth"
MISFIT = "refits_misfit"

_FAR = 10
_EXTREME = 5  # In standard deviations.
_HIGH_SDNR = 2.5
_FEW_ROWS = 10

DOUBTS = {
    FAR_FROM_TRUTH: (
        f"an estimate was over {_FAR} times the truth, or under a tenth of it",
        "The data may not determine the stock's size, or the two models' units may differ.",
    ),
    ON_BOUND: (
        "a parameter ended on a bound",
        "Check that a real assessment would keep that bound.",
    ),
    MISFIT: (
        "some data were fitted badly",
        "A real assessment would probably be revised, and these never are.",
    ),
}
"""By code, gravest first: the fault, and what to do about it."""


@dataclass
class RefitLog:
    """The failures and doubts of one replicate's refits, in order."""

    failures: list[str] = field(default_factory=list)
    doubts: list[Mapping[str, str]] = field(default_factory=list)

    def as_arrays(self) -> dict[str, np.ndarray]:
        """The count and the first instance of each fault, as rows of a scenario's checks."""
        faults = {("failed_refits", "refit_failure"): self.failures}
        for code in DOUBTS:
            faults[code, f"{code}_in"] = [x[code] for x in self.doubts if code in x]
        arrays = {}
        for (count_key, first_key), instances in faults.items():
            arrays[count_key] = np.array([len(instances)])
            arrays[first_key] = np.array(instances[:1] or [""], "U400")
        return arrays


def bound_doubt(on_bound: Sequence[str], known: Collection[str]) -> dict[str, str]:
    """The parameters on a bound, but for those that are known to be so from the base fit."""
    new = [name for name in on_bound if name not in known]
    return {ON_BOUND: f"it was {listing(new, 4)}"} if new else {}


def misfit_doubt(details: Mapping[str, Mapping[str, Values]]) -> dict[str, str]:
    """The first data set with an extreme residual or a high SDNR, among those of single values."""
    first = next(_misfits(details), None)
    return {MISFIT: first} if first else {}


def _misfits(details: Mapping[str, Mapping[str, Values]]) -> Iterator[str]:
    for name, rows in details.items():
        residuals = np.asarray(rows["residual"])[np.asarray(rows["weight"]) > 0]
        if "freedom" in rows or not residuals.size:  # Student's t expects extremes.
            continue
        if (worst := np.abs(residuals).max()) > _EXTREME:
            yield f"'{name}' had a residual of {worst:.1f} standard deviations"
        elif residuals.size >= _FEW_ROWS and (sdnr := np.sqrt(np.mean(residuals**2))) > _HIGH_SDNR:
            yield f"'{name}' had an SDNR of {sdnr:.1f}"


def scale_doubt(outputs: Mapping[str, tuple[Floats, Floats]]) -> dict[str, str]:
    """The first output that is far from the truth.

    Args:
        outputs: By name, the last year's estimate and true value.
    """
    for name, (estimate, truth) in outputs.items():
        if estimate.shape == truth.shape and truth.sum() > 0:
            factor = estimate.sum() / truth.sum()
            if not 1 / _FAR <= factor <= _FAR:
                return {FAR_FROM_TRUTH: f"{name} was {factor:.3g} times the truth"}
    return {}
