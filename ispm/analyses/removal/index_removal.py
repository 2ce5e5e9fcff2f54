"""A stock's size from the fall that a known removal makes in an index of it."""

import numpy as np
import pandas as pd

from ispm.analyses.framework.method import Method, MethodResult, Settings
from ispm.analyses.framework.records import Records
from ispm.analyses.removal._common import each_pair, optional_values
from ispm.analyses.statistics.fieller import Ratio, ratio_rows


def index_removal(_: Settings, surveys: Records) -> MethodResult:
    """Estimate the stock, q and the harvest rate from each pair of indices about a removal."""
    return each_pair(surveys, _solve, "index", "the index rose despite the removal")


def _solve(row: Records) -> tuple[pd.DataFrame, list[float]]:
    """One pair of surveys' estimates, and the index before and after."""
    before = row.positive("index_before")
    after = row.not_negative("index_after")
    ratios: dict[str, Ratio] = {"harvest_rate": lambda c1, c2: (c1 - c2, c1)}
    if optional_values(row, "removed") is not None:
        [removed] = row.positive("removed")
        row.refuse(
            before == after,
            "index_after",
            "there is no contrast, since the index did not change. N0 cannot be estimated.",
            code="insufficient_data",
        )
        ratios = {
            "N0": lambda c1, c2: (removed * c1, c1 - c2),
            "q": lambda c1, c2: (c1 - c2, removed),
            **ratios,
        }
    errors = np.array(optional_values(row, "se_before", "se_after") or [np.nan, np.nan])
    index = [*before, *after]
    return ratio_rows(ratios, index, np.diag(errors**2)), index


METHOD = Method(
    "Index removal",
    {"surveys": "index_before and index_after; optionally removed, and se_before with se_after"},
    Settings,
    index_removal,
)
