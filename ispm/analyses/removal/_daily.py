"""Change in ratio and index removal on smoothed daily catch rates (de Lestang et al. 2012)."""

import numpy as np
import pandas as pd
from pydantic import Field

from ispm.analyses.framework.length_weight import WeighingSettings
from ispm.analyses.framework.method import MethodResult, Window, estimates
from ispm.analyses.framework.records import Records
from ispm.charts import Chart, Panel, Trace
from ispm.errors import InputError, Message, listing
from ispm.numerics.arrays import Floats

SAMPLES = "date, and weight or else length and perhaps sex, of legal animals, if catch is a weight"


class DailySettings(WeighingSettings):
    """The settings of `change_in_ratio_logbook` and `index_removal_logbook`."""

    period: int = Field(29, ge=1, description="The days over which exploitation is estimated.")
    smooth_rates: Window = Field(29, description="Days in the centred mean of catch rates.")
    smooth_estimates: Window = Field(5, description="Days in the centred mean of estimates.")
    max_missing: int = Field(0, ge=0, description="Days without fishing that a mean may span.")


def instantaneous_rate(harvest_rate: float, days: int) -> float:
    """The yearly rate that would remove a share of the stock in so many days."""
    with np.errstate(all="ignore"):
        return float(-np.log1p(-harvest_rate) * 365 / days)


def daily_removal(
    settings: DailySettings, logbook: Records, samples: Records | None = None, *, by_ratio: bool
) -> MethodResult:
    """Estimate the mean harvest rate over overlapping periods, from the fall in a daily index.

    The index is the ratio of legal to undersize animals if `by_ratio`, and otherwise legal CPUE.
    """
    is_idle = (logbook.not_negative("effort") == 0) & (logbook.not_negative("catch") == 0)
    logbook = logbook.without(is_idle, "there was no fishing")
    logbook.need(2, "a change in catch rate")
    caught = {"legal": logbook.not_negative("catch") / _mean_weights(settings, logbook, samples)}
    if by_ratio:
        caught["undersize"] = logbook.not_negative("undersize")
    rows = pd.DataFrame({**caught, "effort": logbook.positive("effort")}, logbook.dates("date"))
    days = rows.groupby(level=0).sum().asfreq("D")
    cpue = days[list(caught)].div(days["effort"], axis=0)

    def smoothed(values: "pd.Series[float]", window: int) -> "pd.Series[float]":
        fewest = max(window - settings.max_missing, 1)
        return values.rolling(window, center=True, min_periods=fewest).mean()

    smooth = cpue.apply(smoothed, window=settings.smooth_rates)
    # A window that runs past the season is not centred, however many days may be missing.
    half = settings.smooth_rates // 2
    smooth.iloc[:half] = smooth.iloc[max(len(smooth) - half, 0) :] = np.nan
    index = smooth["legal"] / (smooth["undersize"] if by_ratio else 1.0)
    index = index.where(np.isfinite(index))
    raw = 1 - index.shift(-settings.period) / index.where(index > 0)
    harvest_rate = smoothed(raw, settings.smooth_estimates).where(raw.notna())
    if not (n_estimates := int(harvest_rate.count())):
        needed = settings.period + settings.smooth_rates + settings.smooth_estimates - 1
        raise InputError(
            f"{logbook.name} has too few days: {int(days['effort'].count())} of its {len(days)} "
            f"were fished, and an estimate spans {needed} days of catches.",
            "Shorten 'period' or 'smooth_rates', or allow gaps with 'max_missing'.",
            code="insufficient_data",
            place=logbook.name,
        )
    mean = float(harvest_rate.mean())
    n_negative = int((harvest_rate < -1e-12).sum())
    warning = Message(
        "impossible_estimate",
        f"{n_negative} of the {n_estimates} estimates are negative, which is impossible: "
        "moulting, movement or catchability has changed the catch rates.",
        "They are kept in the mean, and the positive estimates may be as far out.",
    )
    table = cpue.join(smooth.add_suffix("_smoothed")).assign(harvest_rate=harvest_rate)
    table.insert(0, "date", pd.DatetimeIndex(table.index).strftime("%Y-%m-%d"))
    names = ["harvest_rate", "F" if by_ratio else "Z"]
    note = (
        f"The mean harvest rate over {settings.period} days is {mean:.1%}, from {n_estimates} "
        "starting days."
    )
    return MethodResult(
        estimates(names, [mean, instantaneous_rate(mean, settings.period)]),
        _charts(table, list(caught), settings.period),
        notes=[note],
        warnings=[warning] if n_negative else [],
        tables={"daily": table.reset_index(drop=True)},
        statistics={"n": n_estimates, "n_negative": n_negative},
    )


def _mean_weights(settings: DailySettings, logbook: Records, samples: Records | None) -> Floats:
    """For each row of the logbook, the mean weight of the animals measured in its month."""
    if settings.weight_a is not None and (samples is None or "weight" in samples):
        raise InputError(
            "weight_a and weight_b need a table of samples with lengths, not weights.",
            code="no_effect",
        )
    if samples is None:
        return logbook.positive("mean_weight", 1.0)
    if "mean_weight" in logbook:
        raise InputError(
            f"{logbook.name} has a mean_weight.",
            "Leave out that, or the samples.",
            code="conflict",
            place=logbook.name,
        )
    months = logbook.dates("date").astype("datetime64[M]")
    is_needed = np.isin(samples.dates("date").astype("datetime64[M]"), months)
    samples = samples.without(~is_needed, "the logbook has nothing in its month")
    samples = samples.complete("weight" if "weight" in samples else "length")
    if "weight" in samples:
        weights = samples.positive("weight")
    else:
        sexes = samples.labels("sex") if settings.weighs_by_sex else None
        weights = settings.weigh(samples.positive("length"), sexes, samples.name)
    totals = pd.DataFrame({"weight": weights, "animals": 1.0}).mul(samples.counts(), axis=0)
    totals = totals.groupby(samples.dates("date").astype("datetime64[M]")).sum()
    means = totals["weight"] / totals["animals"]
    mean_weights = np.asarray(means.reindex(months), float)
    if lacking := np.unique(months[np.isnan(mean_weights)]).astype(str).tolist():
        raise InputError(
            f"{samples.name} has no animals in {listing(lacking)}, so the catch there cannot be "
            "turned into numbers.",
            "Add some, or leave those dates out with 'between'.",
            code="missing",
            place=samples.name,
        )
    return mean_weights


def _charts(table: pd.DataFrame, kinds: list[str], period: int) -> list[Chart]:
    """The charts of daily CPUE and of the harvest rate."""
    day = np.arange(len(table), dtype=float)
    x_label = f"days from {table['date'].iloc[0]}"
    y = {name: table[name].to_numpy(float) for name in table.columns[1:]}
    cpue_panels = [
        Panel(x, [Trace(day, y[x], "dots"), Trace(day, y[f"{x}_smoothed"])]) for x in kinds
    ]
    harvest_panels = [Panel("", [Trace(day, y["harvest_rate"])])]
    return [
        Chart(cpue_panels, x_label, "catch rate", "Daily catch rates, and their centred means."),
        Chart(harvest_panels, x_label, "exploitation rate", f"Over the next {period} days."),
    ]
