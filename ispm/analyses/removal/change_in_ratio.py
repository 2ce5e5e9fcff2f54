"""A stock's size from the change that a selective removal makes in the share of one type."""

import numpy as np
import pandas as pd

from ispm.analyses.framework.method import Method, MethodResult, Settings
from ispm.analyses.framework.records import Records
from ispm.analyses.removal._common import each_pair, optional_values
from ispm.analyses.statistics.fieller import Ratio, ratio_rows
from ispm.errors import InputError
from ispm.numerics.arrays import Floats, Values


def change_in_ratio(_: Settings, surveys: Records) -> MethodResult:
    """Estimate the stock and its harvest rate from each pair of surveys of two types of animal."""
    why = "the share of type x did not change as the removals would have changed it"
    return each_pair(surveys, _solve, "share of type x", why)


def _solve(row: Records) -> tuple[pd.DataFrame, list[float]]:
    """One pair of surveys' estimates, and the share of type x before and after."""
    x, y = (
        np.concatenate([row.not_negative(f"{kind}_{time}") for time in ("before", "after")])
        for kind in "xy"
    )
    place = row.sheet.place(min(row.sheet.rows))
    if not (x + y).all():
        raise InputError("a survey saw no animals of either type.", "Correct the row.", place=place)
    shares = x / (x + y)
    removed = optional_values(row, "removed_x", "removed_y")
    if removed is not None and np.ptp(shares) < 1e-12:
        raise InputError(
            f"there is no contrast, since the share of type x is {shares[0]:.4g} both before and "
            "after. The method needs a removal that changes it.",
            code="insufficient_data",
            place=place,
        )
    if removed is not None and not any(removed):
        raise InputError(
            "there is no contrast, since nothing was removed.",
            code="insufficient_data",
            place=place,
        )
    ratios = _with_removals(*removed) if removed else _X_UNFISHED
    return ratio_rows(ratios, shares, _covariance(row, x, y)), list(shares)


_X_UNFISHED: dict[str, Ratio] = {
    "harvest_rate": lambda p1, p2: (p2 - p1, p2),
    "harvest_rate_y": lambda p1, p2: (p2 - p1, p2 * (1 - p1)),
}


def _with_removals(removed_x: float, removed_y: float) -> dict[str, Ratio]:
    """The stocks and harvest rates, as ratios in the shares of type x before and after."""

    def excess(p2: Values) -> Values:
        return removed_x - (removed_x + removed_y) * p2

    return {
        "N0": lambda p1, p2: (excess(p2), p1 - p2),
        "N0_x": lambda p1, p2: (p1 * excess(p2), p1 - p2),
        "N0_y": lambda p1, p2: ((1 - p1) * excess(p2), p1 - p2),
        "harvest_rate": lambda p1, p2: ((removed_x + removed_y) * (p1 - p2), excess(p2)),
        "harvest_rate_x": lambda p1, p2: (removed_x * (p1 - p2), p1 * excess(p2)),
        "harvest_rate_y": lambda p1, p2: (removed_y * (p1 - p2), (1 - p1) * excess(p2)),
    }


def _covariance(row: Records, x: Floats, y: Floats) -> Floats:
    """The shares' binomial covariance; NaN unless sizes are known and both types were seen."""
    are_counts = not (np.r_[x, y] % 1).any()
    counted = x + y if are_counts else np.zeros(2)
    sizes = np.array(optional_values(row, "n_before", "n_after") or counted)
    if not (sizes * x * y).all():
        return np.full((2, 2), np.nan)
    return np.diag(x * y / (x + y) ** 2 / sizes)


METHOD = Method(
    "Change in ratio",
    {
        "surveys": "x_before, y_before, x_after and y_after; optionally removed_x with "
        "removed_y, and n_before with n_after"
    },
    Settings,
    change_in_ratio,
)
