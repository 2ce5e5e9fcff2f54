"""The one rule by which a standard error becomes an interval that stays in range."""

from typing import Literal, NamedTuple

import numpy as np
from scipy.special import expit, logit

from ispm.inference.estimate import Z95
from ispm.numerics.arrays import Floats, Values

Scale = Literal["linear", "log", "logit"]


class Support(NamedTuple):
    """The values that a quantity can take, and the scale on which its error is taken as normal.

    Each may be an array, with an element for each estimate.
    """

    scale: Scale | np.ndarray = "linear"
    low: Values = -np.inf
    high: Values = np.inf


ANY = Support()
POSITIVE = Support("log", 0.0)
SHARE = Support("logit", 0.0, 1.0)

ON_SCALE: dict[str, Support] = {"linear": ANY, "log": POSITIVE, "logit": SHARE}
"""The widest support that each scale allows."""


def wald_interval(
    estimate: Values, se: Values, support: Support = ANY, quantile: float = Z95
) -> tuple[Floats, Floats]:
    """The Wald interval on the support's scale, by the delta method, cut at the support's ends.

    An estimate that has no logit takes the log scale, and one that has no logarithm the linear.

    Args:
        quantile: The half-width on that scale, in standard errors.
    """
    x = np.asarray(estimate, float)
    reach = quantile * np.asarray(se, float)
    scale = np.asarray(support.scale)
    on_log = (scale != "linear") & (x > 0) & (reach > 0)
    on_logit = on_log & (scale == "logit") & (x < 1)
    with np.errstate(all="ignore"):
        lower, upper = (
            np.select(
                [on_logit, on_log],
                [expit(logit(x) + step / (x * (1 - x))), x * np.exp(step / x)],
                x + step,
            )
            for step in (-reach, reach)
        )
    return cut_to(support, x, (lower, upper))


def cut_to(
    support: Support, estimate: Values, interval: tuple[Values, Values]
) -> tuple[Floats, Floats]:
    """An interval cut at the support's ends.

    It is not cut at an end that the estimate is itself beyond, which would hide how wrong that is.
    """
    x = np.asarray(estimate, float)
    low = np.where(x < support.low, -np.inf, support.low)
    high = np.where(x > support.high, np.inf, support.high)
    return np.clip(interval[0], low, high), np.clip(interval[1], low, high)
