"""Total mortality from the lengths of legal animals, at equilibrium."""

from typing import Literal

import numpy as np
import pandas as pd
from pydantic import Field

from ispm.analyses.biology._length_frequency import (
    TABLES,
    LengthFrequency,
    LengthSettings,
    harvest_rate,
    mortality_note,
    mortality_warnings,
    required_settings,
    with_biology,
)
from ispm.analyses.biology._length_sample import LengthSample
from ispm.analyses.framework.method import Method, MethodResult, estimates
from ispm.analyses.framework.records import Records
from ispm.analyses.statistics.glm import regress
from ispm.charts import Chart, Panel, Trace
from ispm.errors import InputError, Message
from ispm.inference.estimate import Z95
from ispm.numerics.arrays import Floats


class ZSettings(LengthSettings):
    """The settings of `length_z`."""

    estimator: Literal["beverton_holt", "jones_van_zalinge"] = Field(
        "beverton_holt", description="From the mean length, or from the cumulative catch curve."
    )


def length_z(settings: ZSettings, lengths: Records, biology: Records | None = None) -> MethodResult:
    """Estimate Z, F and the harvest rate from the lengths of legal animals."""
    settings = with_biology(settings, biology)
    l_inf, k, legal = required_settings(settings, "l_inf", "k", "legal_size")
    if legal >= l_inf:
        raise InputError(f"legal_size ({legal:g}) must be below l_inf ({l_inf:g}).")
    animals = LengthSample.read(lengths, settings, only_legal=True)
    sample = animals.frequency()
    if (total := sample.counts.sum()) < 2:
        raise InputError(
            f"its counts sum to {total:g}, but should count animals.", place=lengths.name
        )
    first_length = animals.origin
    if settings.estimator == "jones_van_zalinge":
        z_over_k, error = _cumulative_slope(sample, l_inf, lengths.name)
    else:
        z_over_k, error = _from_mean(animals.middle, animals.counts, l_inf, first_length)
    z = k * z_over_k
    se = k * error
    f = z - settings.M
    limits = harvest_rate(f - Z95 * se), harvest_rate(f + Z95 * se)
    rate = estimates("harvest_rate", harvest_rate(f), se * np.exp(-f), limits)
    warnings = [*animals.warnings, *mortality_warnings(z, settings.M)]
    if (beyond := animals.counts[animals.middle > l_inf].sum() / total) > 0.01:
        problem = f"{beyond:.1%} of the animals are beyond l_inf, which biases Z down."
        warnings.append(Message("beyond_l_inf", problem))
    warnings += _plus_group_warnings(sample)
    with np.errstate(all="ignore"):
        edges = np.append(sample.lower, sample.lower[-1] + sample.width)
        expected = -total * np.diff(
            (np.maximum(l_inf - edges, 0) / (l_inf - first_length)) ** z_over_k
        )
    panel = Panel("", [Trace(sample.middle, sample.counts, "dots"), Trace(sample.middle, expected)])
    return MethodResult(
        pd.concat([estimates(["Z", "F"], [z, f], se), rate]),
        [Chart([panel], "length", "animals", "The sample, and a steady stock with this Z.")],
        notes=[
            *animals.notes,
            f"Z is of the animals from a length of {first_length:g}.",
            mortality_note(settings),
        ],
        warnings=warnings,
        statistics={"n": total},
    )


def _plus_group_warnings(sample: LengthFrequency) -> list[Message]:
    """A warning, if the last bin holds far more animals than the one before it.

    The excess must be over 3 sd and, since counts may be raised to a catch, 2% of the sample.
    """
    if len(sample.counts) < 3:
        return []
    before, last = sample.counts[-2:]
    if last - before <= max(3 * np.sqrt(last + before), sample.counts.sum() / 50):
        return []
    problem = (
        f"The last bin, from {sample.lower[-1]:g}, has {last:,.6g} animals after {before:,.6g}. If "
        "it is a plus group, their lengths are understated, which biases Z up."
    )
    return [Message("plus_group", problem, "Give the lengths of the larger animals.")]


def _from_mean(
    length: Floats, counts: Floats, l_inf: float, first_length: float
) -> tuple[float, float]:
    """Z / k and its standard error, by Beverton and Holt's mean length."""
    mean = float(np.average(length, weights=counts))
    variance = np.average((length - mean) ** 2, weights=counts) / (counts.sum() - 1)
    excess = mean - first_length
    return (l_inf - mean) / excess, np.sqrt(variance) * (l_inf - first_length) / excess**2


def _cumulative_slope(sample: LengthFrequency, l_inf: float, place: str) -> tuple[float, float]:
    """Z / k and its standard error, by Jones and van Zalinge's cumulative catch curve."""
    above = sample.counts[::-1].cumsum()[::-1][sample.lower < l_inf]
    x = np.log(l_inf - sample.lower[: len(above)])
    line = regress(np.log(above), {"the intercept": 1.0, "length": x}, place, weights=above)
    # The points share their animals, so the error comes from the counts and not from the scatter.
    centred = x - np.average(x, weights=above)
    by_count = centred.cumsum() / (above @ centred**2)
    return line["length"], float(np.sqrt(-np.diff(above, append=0) @ by_count**2))


METHOD = Method("Total mortality from lengths", TABLES, ZSettings, length_z, optional=1)
