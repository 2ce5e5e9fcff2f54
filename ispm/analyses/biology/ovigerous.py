"""The proportion of females that are ovigerous (de Lestang et al. 2012, Appendix L)."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
from pydantic import Field
from scipy.special import expit

from ispm.analyses.biology._monitoring_samples import Samples, ShareSettings, read_samples
from ispm.analyses.biology._share_at_length import Parameters, fit_share, none_found
from ispm.analyses.framework.method import Method, MethodResult
from ispm.analyses.framework.records import Records
from ispm.analyses.framework.unread_columns import SEX_HEADING
from ispm.analyses.statistics.maximum_likelihood import MLEParameter
from ispm.errors import InputError, Message
from ispm.fields.labels import fold
from ispm.inference.intervals import SHARE
from ispm.numerics.arrays import Floats, Values
from ispm.option_names import override

_WIDTH = "l95 - l50"


class OvigerousSettings(ShareSettings):
    """The settings of `ovigerous`."""

    trend: Literal["length", "none"] = Field(
        "length", description="'length' moves l50 and l95 by one slope a year; or 'none'."
    )


def _l50(p: Parameters, elapsed: Values) -> Values:
    return p["l50"] + p.get("slope", 0.0) * elapsed


def _curve(p: Parameters, length: Floats, elapsed: Floats) -> Floats:
    return np.asarray(p["maximum"] * expit(np.log(19) * (length - _l50(p, elapsed)) / p[_WIDTH]))


def ovigerous(settings: OvigerousSettings, animals: Records) -> MethodResult:
    """Fit a logistic curve of length, with an asymptote below 1 and a linear trend in position."""
    has_trend = settings.trend != "none"
    samples = read_samples(settings, _females(animals), "ovigerous", has_trend)
    if not samples.found.any():
        return none_found(samples, "maximum")
    fit = fit_share(samples, _curve, _parameters(samples, has_trend), "maximum")
    labels: dict[str, Any] = {"year": samples.end_years} if has_trend else {}
    elapsed = np.array(samples.end_years) - samples.middle_year if has_trend else 0.0
    rows = [
        fit.rows("maximum", lambda p: p["maximum"], SHARE),
        fit.rows("l50", lambda p: _l50(p, elapsed), **labels),
        fit.rows("l95", lambda p: _l50(p, elapsed) + p[_WIDTH], **labels),
    ]
    if has_trend:
        rows.append(fit.rows("slope", lambda p: p["slope"]))
    p = fit.values
    intercept = _l50(p, -samples.middle_year)
    columns = {
        "maximum": p["maximum"],
        "slope": p.get("slope", 0.0),
        "l50": intercept,
        "l95": intercept + p[_WIDTH],
    }
    result = fit.result(rows, "ovigerous", columns)
    if samples.length.min() < p["l50"] and p["l50"] + p[_WIDTH] < samples.length.max():
        return result
    problem = "l50 or l95 lies outside the lengths sampled, so the curve is extrapolated."
    return replace(result, warnings=[*result.warnings, Message("extrapolated", problem)])


def _females(animals: Records) -> Records:
    """The rows of females, which are all the rows if there is no column `sex`."""
    if "sex" not in animals:
        _refuse_sex_by_another_name(animals)
        return animals
    animals = animals.complete("sex")
    sexes = animals.labels("sex")
    animals.refuse(~np.isin(sexes, ["female", "male"]), "sex", "it should be female or male.")
    return animals.without(sexes == "male", "they are males")


def _refuse_sex_by_another_name(animals: Records) -> None:
    """Males that were counted as females would halve the maximum."""
    sheet = animals.sheet
    for column in sheet.columns:
        texts = {fold(text) for text in sheet.texts(column)}
        has_both_sexes = {"m", "f"} <= texts or {"male", "female"} <= texts
        if SEX_HEADING.fullmatch(fold(column)) or has_both_sexes:
            rename = override(f"rename.{sheet.heading(column)}", "sex")
            raise InputError(
                "it seems to give the sex, and males must not be counted.",
                f"Give {rename}; or remove the column, if all are female.",
                code="ambiguous",
                place=sheet.place(None, column),
            )


def _parameters(samples: Samples, has_trend: bool) -> dict[str, MLEParameter]:
    """The parameters, started from the lengths of the ovigerous females."""
    l50 = float(np.quantile(samples.length, 0.2, weights=samples.found, method="inverted_cdf"))
    is_large = samples.length >= l50
    maximum = samples.found[is_large].sum() / samples.examined[is_large].sum()
    span = samples.length_range
    parameters = {
        "maximum": MLEParameter(min(maximum, 0.95), 0.0, 1.0),
        "l50": MLEParameter(l50, samples.length.min() - span, samples.length.max() + span),
        _WIDTH: MLEParameter(span / 4, span / 1000, 3 * span),
    }
    return {**parameters, "slope": samples.trend()} if has_trend else parameters


METHOD = Method(
    "The proportion of females that are ovigerous",
    {
        "animals": "year or date; length; ovigerous (1 or 0) and perhaps count, or else n_examined "
        "and n_ovigerous; and sex, unless all are female"
    },
    OvigerousSettings,
    ovigerous,
)
