"""Check that an estimation model fits no bin that the operating model pools into another."""

from collections.abc import Mapping, Sequence

import numpy as np

from ispm.advice.operating_model.model import OperatingModel
from ispm.spec.model import Model


def refuse_finer_bins(
    om: OperatingModel,
    model: Model,
    copies: Mapping[str, Sequence[tuple[int, int]]],
    sources: Mapping[str, Sequence[int]],
    key: str,
) -> None:
    """Nothing is drawn in such a bin, so it would be fitted as if it were empty.

    Args:
        copies: By data set, the record that each of the model's future ones repeats, and its year.
        sources: Where each of those stands among the records that its year draws.
    """
    for data in model.data:
        design = om.sampled.get(data.name)
        if design is None or design.data.pooled_into is None:
            continue
        future = list(zip(copies[data.name], sources[data.name], strict=True))
        into = data.pooled_into
        for record, ((_, year), at) in enumerate(future, start=len(data.values) - len(future)):
            drawn = design.data.pooled_into[design.template_rows[design.repeated_in(year)][at]]
            fitted = np.arange(len(drawn)) if into is None else into[record]
            if (fitted[drawn] != fitted).any():
                raise om.plan.error(
                    key,
                    f"in {om.year(year)} it would fit bins of '{data.name}' that the operating "
                    "model pools into others.",
                    "Give it the same first_bin, last_bin and pool_tails, or pool more. If they "
                    "change with the year, choose 'recent_years' in which they do not.",
                    code="conflict",
                )
