"""Ratios of functions of two estimates, with intervals that allow for a small denominator.

Wald's interval is badly wrong for a stock size, whose denominator is a slope or a difference.
These limits are the ratio's extremes on an ellipse about the estimates. For a ratio of linear
functions they are Fieller's, and they are infinite if the denominator may be zero.
"""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ispm.analyses.framework.method import estimates
from ispm.inference.estimate import Z95
from ispm.numerics.arrays import Floats, Values

Ratio: TypeAlias = Callable[[Values, Values], tuple[Values, Values]]
"""The numerator and denominator, given the two estimates, which may be complex."""

_ANGLES = np.linspace(0, 2 * np.pi, 7200, endpoint=False)
_STEP = 1e-30  # A complex step gives an exact slope however small it is.


@np.errstate(all="ignore")
def ratio_rows(
    ratios: Mapping[str, Ratio],
    centre: Values,
    covariance: Floats,
    quantile: float = Z95,
    **labels: Any,
) -> pd.DataFrame:
    """Rows of estimates.csv for each ratio, with Fieller intervals.

    A covariance that is NaN leaves the errors and intervals empty.
    """
    point = np.asarray(centre, float)
    rows = []
    for name, ratio in ratios.items():
        value = np.divide(*ratio(*point))
        if not np.isfinite(covariance).all():
            rows.append(estimates(name, value, **labels))
            continue
        gradient = np.divide(*ratio(*(point[:, None] + 1j * _STEP * np.eye(2)))).imag / _STEP
        se = np.sqrt(max(gradient @ covariance @ gradient, 0.0))
        limits = _limits(ratio, point, quantile**2 * covariance)
        rows.append(estimates(name, value, se, limits, **labels))
    return pd.concat(rows, ignore_index=True)


def _limits(ratio: Ratio, point: Floats, ellipse: Floats) -> tuple[float, float]:
    """The least and greatest values of the ratio on the confidence ellipse about `point`."""
    radii = np.sqrt(np.diag(ellipse))
    correlation = np.nan_to_num(ellipse[0, 1] / radii.prod())
    angles = np.stack([_ANGLES, _ANGLES + np.arccos(np.clip(correlation, -1, 1))])
    numerator, denominator = np.broadcast_arrays(
        *ratio(*(point[:, None] + radii[:, None] * np.cos(angles)))
    )
    is_near = np.sign(denominator) == np.sign(ratio(*point)[1])
    at_pole = is_near & ~(np.roll(is_near, 1) & np.roll(is_near, -1))
    values = (numerator / denominator * np.where(at_pole, np.inf, 1.0))[is_near]
    values = values[~np.isnan(values)]
    return (values.min(), values.max()) if values.size else (np.nan, np.nan)
