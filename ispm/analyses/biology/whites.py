"""The proportion of lobsters in the migrating white phase, by length.

The curve is that of de Lestang et al. (2012), section 5.5.1 and Appendix J.
"""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
from pydantic import Field

from ispm.analyses.biology._monitoring_samples import Samples, ShareSettings, read_samples
from ispm.analyses.biology._share_at_length import Parameters, fit_share, none_found
from ispm.analyses.framework.method import Method, MethodResult
from ispm.analyses.framework.records import Records
from ispm.analyses.statistics.maximum_likelihood import MLEParameter
from ispm.errors import Message
from ispm.inference.intervals import POSITIVE, SHARE
from ispm.numerics.arrays import Floats, Values
from ispm.option_names import override

_ROOT_TWO_PI = np.sqrt(2 * np.pi)
_HORIZON = 50  # Years beyond the samples, within which a model might use the trend.


class WhitesSettings(ShareSettings):
    """The settings of `whites`."""

    trend: Literal["mean_and_sd", "mean", "none"] = Field(
        "mean_and_sd", description="What changes with the year: 'mean_and_sd', 'mean' or 'none'."
    )


def _mean(p: Parameters, elapsed: Values) -> Values:
    return p["mean"] + p.get("slope", p.get("mean_slope", 0.0)) * elapsed


def _sd(p: Parameters, elapsed: Values) -> Values:
    return p["sd"] + p.get("slope", 0.0) * elapsed


def _peak(p: Parameters, elapsed: Values) -> Values:
    """The share at the mean length. The area under the curve is the same in every year."""
    return p["peak"] * p["sd"] / np.maximum(_sd(p, elapsed), 1e-9)


def _curve(p: Parameters, length: Floats, elapsed: Floats) -> Floats:
    z = (length - _mean(p, elapsed)) / np.maximum(_sd(p, elapsed), 1e-9)
    return np.asarray(_peak(p, elapsed) * np.exp(-(z**2) / 2))


def whites(settings: WhitesSettings, animals: Records) -> MethodResult:
    """Fit a normal curve of length to the share that is white, with a linear trend."""
    has_trend = settings.trend != "none"
    samples = read_samples(settings, animals, "white", has_trend)
    if not samples.found.any():
        return none_found(samples, "peak")
    # A trend in the mean alone has its own name, so that no spec applies it to the sd as well.
    slope = "mean_slope" if settings.trend == "mean" else "slope"
    parameters = _parameters(samples)
    if has_trend:
        parameters[slope] = samples.trend()
    fit = fit_share(samples, _curve, parameters, "peak")
    labels: dict[str, Any] = {"year": samples.end_years} if has_trend else {}
    elapsed = np.array(samples.end_years) - samples.middle_year if has_trend else 0.0
    rows = [
        fit.rows("mean", lambda p: _mean(p, elapsed), **labels),
        fit.rows("sd", lambda p: _sd(p, elapsed), POSITIVE, **labels),
        fit.rows("peak", lambda p: _peak(p, elapsed), SHARE, **labels),
    ]
    if has_trend:
        rows.append(fit.rows(slope, lambda p: p[slope]))
    p = fit.values
    columns = {
        "mean_intercept": _mean(p, -samples.middle_year),
        "sd_intercept": _sd(p, -samples.middle_year),
        slope: p.get(slope, 0.0),
        "scale": p["peak"] * p["sd"] * _ROOT_TWO_PI,
    }
    result = fit.result(rows, "whites", columns)
    if result.failures:
        return result
    notes, warnings = _range_of_trend(samples, p)
    if not samples.length.min() < p["mean"] < samples.length.max():
        problem = "The mean lies outside the lengths sampled, so the peak is extrapolated."
        warnings.append(Message("extrapolated", problem))
    return replace(result, notes=[*result.notes, *notes], warnings=[*result.warnings, *warnings])


def _parameters(samples: Samples) -> dict[str, MLEParameter]:
    """The parameters but the trend, started from the lengths of the whites."""
    mean = float(np.average(samples.length, weights=samples.found))
    span = samples.length_range
    peak = np.clip(1.5 * samples.found.sum() / samples.examined.sum(), 0.0, 0.9)
    return {
        "peak": MLEParameter(peak, 0.0, 1.0),
        "mean": MLEParameter(mean, samples.length.min() - span, samples.length.max() + span),
        "sd": MLEParameter(span / 4, span / 1000, 3 * span),
    }


def _range_of_trend(samples: Samples, p: Parameters) -> tuple[list[str], list[Message]]:
    """A finding of the year from which the trend takes the peak above 1; a warning if sampled."""
    slope = p.get("slope", 0.0)
    if not slope:
        return [], []
    first, last = samples.end_years
    crossing = samples.middle_year + p["sd"] * (p["peak"] - 1) / slope
    if not first - _HORIZON < crossing < last + _HORIZON:
        return [], []
    when = f"from {np.floor(crossing) + 1:.0f}" if slope < 0 else f"before {np.ceil(crossing):.0f}"
    problem = f"The trend takes the peak above 1 {when}."
    if first < crossing < last:
        fix = f"Use {override('trend', 'mean')}, under which the peak is constant."
        return [], [Message("impossible_estimate", problem, fix)]
    return [f"{problem} A spec must hold the trend short of that."], []


METHOD = Method(
    "The proportion of lobsters that are white",
    {
        "animals": "year or date; length; and white (1 or 0) and perhaps count, or else n_examined "
        "and n_white"
    },
    WhitesSettings,
    whites,
)
