"""A maturity curve for every year of a model, from patchy estimates (de Lestang et al. 2012)."""

import numpy as np
import pandas as pd
from pydantic import Field

from ispm.analyses.framework.method import Method, MethodResult, Settings, estimates
from ispm.analyses.framework.records import Records
from ispm.analyses.framework.seasons import whole_years
from ispm.analyses.statistics.glm import regress
from ispm.charts import Chart, Panel, Trace
from ispm.errors import InputError, Message, choices, listing
from ispm.spec.document.schema import Label

_RECENT_YEARS = 3


class SeriesSettings(Settings):
    """The settings of `maturity_series`."""

    scale_to: Label | None = Field(
        None, description="The label in the column 'survey' to whose mean the others are scaled."
    )
    first_year: int | None = Field(None, ge=0, description="Of the series, if before the data's.")
    last_year: int | None = Field(None, le=9999, description="Of the series, if after the data's.")


def maturity_series(
    settings: SeriesSettings, curves: Records, double: Records | None = None
) -> MethodResult:
    """Scale, smooth and fill yearly estimates of l50 and l95, to give a curve for every year."""
    curves = curves.complete("l50", "l95")
    standard = None
    if settings.scale_to is not None:
        surveys = curves.labels("survey")
        if not (is_standard := surveys == settings.scale_to).any():
            advice = choices(settings.scale_to, dict.fromkeys(surveys))
            raise InputError(f"scale_to: no row is of the survey '{settings.scale_to}'.", advice)
        if len(others := dict.fromkeys(surveys[~is_standard])) > 1:
            raise InputError(
                f"the surveys {listing(others)} would share one scale.",
                "Pick one with exclude.survey, or give them one label if they are alike.",
                place=curves.name,
            )
        standard = _by_year(curves.where(is_standard))
        curves = curves.where(~is_standard)
    curves.need(3, "a trend in maturity")
    raw = _by_year(curves)
    scale = 1.0
    if standard is not None:
        if (since := raw.loc[standard.index[0] :, "l50"]).empty:
            raise InputError(
                f"the other survey ends before '{settings.scale_to}' begins, so there are no "
                "years over which to compare them.",
                place=curves.name,
            )
        scale = float(standard["l50"].mean() / since.mean())
    first = raw.index[0] if settings.first_year is None else settings.first_year
    last = raw.index[-1] if settings.last_year is None else settings.last_year
    if first > raw.index[0] or last < raw.index[-1]:
        raise InputError(
            f"first_year and last_year must take in the data's {raw.index[0]} to {raw.index[-1]}.",
            "To leave years out, use between.year.",
        )
    scaled = (raw * scale).reindex(pd.RangeIndex(first, last + 1, name="year"))
    # A year that lacks a neighbour is left as it is, since a lopsided mean would bend a trend.
    smooth = scaled.rolling(3, center=True).mean().fillna(scaled)
    known = smooth.dropna()
    series = smooth.copy()
    rows = []
    for name in ("l50", "l95"):
        design = {"the intercept": 1.0, "year": known.index.to_numpy(float)}
        line = regress(known[name].to_numpy(float), design, curves.name)
        trend = line["the intercept"] + line["year"] * series.index.to_series()
        filling = trend.where(
            trend.index <= known.index[-1], known[name].tail(_RECENT_YEARS).mean()
        )
        series[name] = series[name].fillna(filling)
        rows.append(estimates(f"{name}_trend", line["year"]))
    if standard is not None:
        rows.append(estimates("scale", scale))
    if double is not None:
        ratios = _double_ratios(double)
        series["double_l50"], series["double_l95"] = (series[["l50", "l95"]] * ratios).to_numpy().T
        rows.append(estimates("double_ratio", ratios[0]))
    years = series.index.to_numpy(float)
    traces = [
        Trace(years, scaled["l50"].to_numpy(), "dots"),
        Trace(years, series["l50"].to_numpy()),
    ]
    caption = "The estimates after any scaling, and the smoothed and filled series."
    is_possible = ((series["l50"] > 0) & (series["l95"] > series["l50"])).all()
    impossible = Message("impossible_estimate", "The trends give impossible curves in some years.")
    return MethodResult(
        pd.concat([*rows, *(estimates(x, series[x], year=series.index) for x in series.columns)]),
        [Chart([Panel("", traces, from_zero=False)], "year", "l50", caption)],
        warnings=[] if is_possible else [impossible],
        tables={"maturity": series.reset_index()},
        statistics={"n": len(raw)},
    )


def _by_year(curves: Records) -> pd.DataFrame:
    """The table's l50 and l95, indexed by year in order."""
    years = whole_years(curves)
    l50 = curves.positive("l50")
    l95 = curves.positive("l95")
    curves.refuse_repeats("year")
    curves.refuse(l95 <= l50, "l95", "it must be above l50.")
    return pd.DataFrame({"l50": l50, "l95": l95}, years).sort_index()


def _double_ratios(double: Records) -> list[float]:
    """The mean ratios of the length at double breeding to that at maturity, at 50% and 95%."""
    double.need(1, "the ratio of double breeding to maturity")
    upper = "l95" if "double_l95" in double else "l50"
    return [
        float(np.mean(double.positive(f"double_{x}") / double.positive(x))) for x in ("l50", upper)
    ]


METHOD = Method(
    "Maturity by year",
    {
        "curves": "year, l50 and l95; and survey, with scale_to",
        "double": "l50 and double_l50; optionally l95 and double_l95",
    },
    SeriesSettings,
    maturity_series,
    optional=1,
)
