"""When in the year animals moult, from which of the tagged did so while at liberty."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from pydantic import Field

from ispm.analyses.framework import time_at_liberty
from ispm.analyses.framework.method import Method, MethodResult
from ispm.analyses.framework.records import Records
from ispm.analyses.framework.seasons import MonthDays
from ispm.analyses.framework.time_at_liberty import DAYS_A_YEAR
from ispm.analyses.statistics.fixed_parameters import FixedParameterSettings, fix_parameters
from ispm.analyses.statistics.maximum_likelihood import (
    MLEParameter,
    MLEResult,
    NamedArrays,
    maximise,
)
from ispm.charts import Chart, Panel, Trace
from ispm.errors import InputError, listing
from ispm.inference.estimate import Z95
from ispm.numerics.arrays import Flags, Floats, Values, namespace, special

_MAX_SD_DAYS = 120.0


class TimingSettings(FixedParameterSettings):
    """The settings of `moult_timing`."""

    near: MonthDays = Field(
        [],
        description="A rough day for each moult of the year: ['01-01', '07-01']. By default one.",
    )
    min_increment: float = Field(3.0, gt=0, description="Growth that counts as a moult.")
    misread: float = Field(
        0.005, gt=0, lt=0.5, description="The chance that an animal is classed wrongly."
    )


class LibertyDays(NamedTuple):
    """Days from the start of the year of release, and the starts of all years that may matter."""

    first: Floats
    last: Floats
    new_years: Floats


def _moult_probability(p: Values, x: LibertyDays, misread: float) -> Values:
    """The probability of being classed as having moulted once or more."""
    ndtr = special(p["peak_day"]).ndtr
    xp = namespace(p["peak_day"])
    peaks = (x.new_years[:, None] + p["peak_day"][None])[None]
    before, by_the_end = (
        ndtr((day[:, None, None] - peaks) / p["sd_days"][None, None]) for day in (x.first, x.last)
    )
    never = xp.prod(1 - p["probability"][None, None] * (by_the_end - before), axis=(1, 2))
    return misread + (1 - 2 * misread) * (1 - never)


def _nll(p: Values, x: LibertyDays, has_moulted: Values, misread: float) -> Values:
    """The negative log-likelihood of each animal's having moulted or not."""
    probability = _moult_probability(p, x, misread)
    xp = namespace(probability)
    return -xp.log(xp.where(has_moulted, probability, 1 - probability))


def moult_timing(settings: TimingSettings, tags: Records) -> MethodResult:
    """Estimate the peak day, sd and probability of each of the year's moults."""
    tags = tags.counted()
    if "moulted" in tags:
        settings.refuse_given("min_increment", when="beside a column 'moulted'")
        tags = tags.complete("moulted", *time_at_liberty.DATES)
        has_moulted = tags.yes_or_no("moulted")
    else:
        tags = time_at_liberty.measured(tags)
        before, after = (tags.positive(column) for column in time_at_liberty.LENGTHS)
        has_moulted = np.round(after - before, 9) >= settings.min_increment
    n_moults = max(len(settings.near), 1)
    counts = tags.counts()
    tags.need(3 * n_moults + 1, "the timing of moults")
    if has_moulted.all() or not has_moulted.any():
        which = "every" if has_moulted.all() else "no"
        raise InputError(
            f"there is no contrast, since {which} animal moulted.",
            code="insufficient_data",
            place=tags.name,
        )
    released, recaptured = time_at_liberty.dates_of(tags)
    first = time_at_liberty.share_of_year(released) * DAYS_A_YEAR
    last = first + (recaptured - released).astype(float)
    liberty = LibertyDays(first, last, DAYS_A_YEAR * np.arange(-2.0, last.max() / DAYS_A_YEAR + 2))
    start = {"sd_days": np.full(n_moults, 30.0), "probability": np.full(n_moults, 0.8)}

    def nll_at(day: float) -> float:
        p = {**start, "peak_day": np.array([day])}
        return float(counts @ _nll(p, liberty, has_moulted, settings.misread))

    named = np.array([f"2001-{day}" for day in settings.near], "datetime64[D]")
    days = time_at_liberty.share_of_year(named) * DAYS_A_YEAR
    parameters = {
        "peak_day": MLEParameter(days if settings.near else [min(range(0, 360, 15), key=nll_at)]),
        "sd_days": MLEParameter(start["sd_days"], lower=1.0, upper=_MAX_SD_DAYS, log=True),
        "probability": MLEParameter(start["probability"], lower=0.0, upper=1.0),
    }

    def derived(p: NamedArrays, _: object) -> dict[str, Array]:
        return {"day": jnp.mod(p["peak_day"], DAYS_A_YEAR)}

    mle = maximise(
        lambda p, x: _nll(p, x[0], x[1], settings.misread),
        fix_parameters(parameters, settings.fixed),
        (liberty, has_moulted),
        counts=counts,
        derived=derived,
    )
    moults = {"moult": np.arange(1, n_moults + 1)}
    rows = [mle.rows(name, **moults) for name in ("day", "sd_days", "probability")]
    by_month = _by_month(mle)
    return MethodResult(
        pd.concat(rows).replace({"name": {"day": "peak_day"}}),
        _charts(
            by_month,
            liberty,
            has_moulted,
            counts,
            _moult_probability(mle.values, liberty, settings.misread),
        ),
        _findings(settings, mle),
        mle.warnings,
        mle.failures,
        {"moults": pd.DataFrame({"month": np.arange(1, 13), "value": by_month})},
        {**mle.statistics, "n": counts.sum()},
    )


def _findings(settings: TimingSettings, mle: MLEResult) -> list[str]:
    """The days on which moulting peaks, for those moults whose peak the data show."""
    if mle.failures or "peak_day" in settings.fixed:
        return []
    # On its bound, the sd stands for moulting all through the year.
    has_peak = (mle.values["sd_days"] < 0.999 * _MAX_SD_DAYS) & (mle.values["probability"] > 0)
    has_peak &= Z95 * mle.errors["day"] < DAYS_A_YEAR / 4
    peaks = pd.Timestamp("2001-01-01") + pd.to_timedelta(mle.values["day"][has_peak].round(), "D")
    days = " and ".join(f"{peak.day} {peak.month_name()}" for peak in peaks)
    findings = [f"Moulting peaks on {days}."] if has_peak.any() else []
    if not has_peak.all():
        moults = listing(np.flatnonzero(~has_peak) + 1)
        findings.append(f"The data show no clear peak for moult {moults}.")
    return findings


def _by_month(mle: MLEResult) -> Floats:
    """The moults that an animal is expected to make in each twelfth of the year."""
    edges = DAYS_A_YEAR * (np.arange(-24, 37) / 12)[:, None]
    shares = special().ndtr((edges - mle.values["day"]) / mle.values["sd_days"])
    return np.asarray(np.diff(shares @ mle.values["probability"]).reshape(5, 12).sum(axis=0))


def _charts(
    by_month: Floats, liberty: LibertyDays, has_moulted: Flags, counts: Floats, fitted: Floats
) -> list[Chart]:
    """The charts of the share that had moulted, and of the moults in each month."""
    months = pd.DataFrame({"n": counts, "seen": counts * has_moulted, "fitted": counts * fitted})
    sums = months.groupby(liberty.last // (DAYS_A_YEAR / 12) + 1).sum()
    x = sums.index.to_numpy(float)
    observed, expected = ((sums[name] / sums["n"]).to_numpy() for name in ("seen", "fitted"))
    return [
        Chart(
            [Panel("", [Trace(x, observed, "dots"), Trace(x, expected)])],
            "month of recapture, from January of the year of release",
            "share moulted",
            "The share of recaptures that had moulted, and the share expected.",
        ),
        Chart(
            [Panel("", [Trace(np.arange(1.0, 13), by_month, "vertical_bars")])],
            "month",
            "moults",
            "The moults that an animal is expected to make in each month.",
        ),
    ]


METHOD = Method(
    "The timing of moults",
    {
        "tags": f"release_date and recapture_date; moulted, or {time_at_liberty.SIZES}; "
        "perhaps count"
    },
    TimingSettings,
    moult_timing,
)
