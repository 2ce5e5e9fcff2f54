"""Total mortality from the lengths of legal animals, in a steady state."""

from typing import Literal

import numpy as np
import pandas as pd
from pydantic import Field

from ispm.analyses.biology._length_frequency import (
    TABLES,
    LengthSettings,
    Sample,
    exploited,
    flag_mortality,
    needed,
    with_biology,
)
from ispm.analyses.framework.method import Findings, Method, estimates
from ispm.analyses.framework.records import Records
from ispm.analyses.statistics.glm import regress
from ispm.errors import InputError
from ispm.inference.estimate import Z95
from ispm.layout import Chart, Panel, Trace
from ispm.numerics.arrays import Floats


class ZSettings(LengthSettings):
    estimator: Literal["beverton_holt", "jones_van_zalinge"] = Field(
        "beverton_holt", description="From the mean length, or from the cumulative catch curve."
    )


def length_z(settings: ZSettings, lengths: Records, biology: Records | None = None) -> Findings:
    settings = with_biology(settings, biology)
    l_inf, k, legal = needed(settings, "l_inf", "k", "legal_size")
    if legal >= l_inf:
        raise InputError(f"legal_size ({legal:g}) must be below l_inf ({l_inf:g}).")
    lengths = lengths.without(lengths.numbers("length") < legal, "they are below legal_size")
    sample = Sample.read(lengths, settings)
    if (total := sample.counts.sum()) < 2:
        raise InputError(f"{lengths.name}: its counts sum to {total:g}, but should count animals.")
    # Animals are counted from the first edge at or above the legal size.
    least = sample.lower[0] - sample.width * np.floor(
        (sample.lower[0] - legal) / sample.width + 1e-6
    )
    if settings.estimator == "jones_van_zalinge":
        ratio, error = _cumulative_slope(sample, l_inf, lengths.name)
    elif lengths.has_counts:
        ratio, error = _from_mean(sample.middle, sample.counts, l_inf, least)
    else:
        ratio, error = _from_mean(lengths.numbers("length"), np.ones(len(lengths)), l_inf, legal)
    z, se = k * ratio, k * error
    f = z - settings.M
    limits = exploited(f - Z95 * se), exploited(f + Z95 * se)
    rate = estimates("harvest_rate", exploited(f), se * np.exp(-f), limits)
    warnings = flag_mortality(z, settings.M)
    if (beyond := sample.counts[sample.lower >= l_inf].sum() / total) > 0.01:
        warnings.append(f"{beyond:.1%} of the animals are beyond l_inf, which biases Z down.")
    with np.errstate(all="ignore"):
        edges = np.append(sample.lower, sample.lower[-1] + sample.width)
        expected = -total * np.diff((np.maximum(l_inf - edges, 0) / (l_inf - least)) ** ratio)
    panel = Panel("", [Trace(sample.middle, sample.counts, "dots"), Trace(sample.middle, expected)])
    return Findings(
        pd.concat([estimates(["Z", "F"], [z, f], se), rate]),
        [Chart([panel], "length", "animals", "The sample, and a steady stock with this Z.")],
        warnings=warnings,
        statistics={"n": total},
    )


def _from_mean(length: Floats, counts: Floats, l_inf: float, least: float) -> tuple[float, float]:
    """Z / k and its standard error."""
    mean = float(np.average(length, weights=counts))
    variance = np.average((length - mean) ** 2, weights=counts) / (counts.sum() - 1)
    excess = mean - least
    return (l_inf - mean) / excess, np.sqrt(variance) * (l_inf - least) / excess**2


def _cumulative_slope(sample: Sample, l_inf: float, place: str) -> tuple[float, float]:
    """Z / k and its standard error."""
    above = sample.counts[::-1].cumsum()[::-1][sample.lower < l_inf]
    x = np.log(l_inf - sample.lower[: len(above)])
    line = regress(np.log(above), {"the intercept": 1.0, "length": x}, place, weights=above)
    # The points share their animals, so the error comes from the counts and not from the scatter.
    centred = x - np.average(x, weights=above)
    by_count = centred.cumsum() / (above @ centred**2)
    return line["length"], float(np.sqrt(-np.diff(above, append=0) @ by_count**2))


METHOD = Method("Total mortality from lengths", TABLES, ZSettings, length_z, optional=1)
