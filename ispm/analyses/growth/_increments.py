"""Growth increments of tagged animals: their reading, likelihood, and fitted curve's outputs."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from pydantic import Field

from ispm.analyses.framework import time_at_liberty
from ispm.analyses.framework.length_bins import (
    BINS,
    Bins,
    extrapolation_warnings,
    matrix_table,
    midpoints,
)
from ispm.analyses.framework.method import MethodResult
from ispm.analyses.framework.records import Records
from ispm.analyses.growth._matrix_bias import WithinBin, bias_warnings
from ispm.analyses.statistics.fixed_parameters import FixedParameterSettings
from ispm.analyses.statistics.maximum_likelihood import MLEParameter, MLEResult, NamedArrays
from ispm.charts import Chart, Panel, Trace
from ispm.dynamics.growth import logistic_growth
from ispm.dynamics.growth_bias import GrowthMatrixInputs
from ispm.errors import InputError, Message
from ispm.numerics.arrays import Floats, Values
from ispm.option_names import by_interface, override

COLUMNS = f"{time_at_liberty.SIZES}; {time_at_liberty.LIBERTY}; perhaps count"

_MAX_YEARS = 60
_OUTLIER_SDS = 5.0
_SPAN_RATIO = 3.0  # Between a matrix's time and the time at liberty, beyond which one sd fails.


class CurveSettings(FixedParameterSettings):
    """The settings that the growth curves share."""

    length: Bins | None = Field(None, description=f"{BINS} They ask for growth.csv.")
    matrix_years: float = Field(
        1.0, gt=0, le=10, description="The time that the matrix in growth.csv spans."
    )
    within_bin: WithinBin = "midpoint"
    shrink: bool = Field(False, description="Whether growth.csv lets animals go to a lower bin.")


class Increments(NamedTuple):
    """Each recapture's length at release, increment, years at liberty and count."""

    length: Floats
    increment: Floats
    years: Floats
    counts: Floats

    def mean(self, values: Floats) -> float:
        """The mean of a value for each recapture, weighted by the counts."""
        return float(np.average(values, weights=self.counts))

    @property
    def rate(self) -> float:
        """The mean growth in a year, or a small positive number, to start from."""
        return max(self.mean(self.increment) / self.mean(self.years), 1e-3 * self.mean(self.length))

    @property
    def sd(self) -> float:
        """The sd of the increments, or a small positive number, to start from."""
        return max(float(self.increment.std()), 1e-3 * self.mean(self.length))


def read_increments(
    settings: CurveSettings, tags: Records, n_parameters: int
) -> tuple[Records, Increments]:
    """The recaptures that can be fitted, and their increments."""
    if settings.length is None:
        settings.refuse_given(
            "matrix_years", "within_bin", "shrink", when="without the bins of 'length'"
        )
    tags = time_at_liberty.measured(tags)
    tags = tags.without(time_at_liberty.years_at_liberty(tags) == 0, "they had no time at liberty")
    tags = tags.counted()
    tags.need(n_parameters + 1, "this curve")
    release_length, recapture_length = (tags.positive(column) for column in time_at_liberty.LENGTHS)
    years = time_at_liberty.years_at_liberty(tags)
    tags.refuse(
        years > _MAX_YEARS,
        None,
        f"it was at liberty for over {_MAX_YEARS} years.",
        "Check its dates, or their unit.",
    )
    tags.need_contrast(release_length, 2, "length at release")
    if (recapture_length <= release_length).all():
        raise InputError(
            "there is no contrast, since no animal grew.", code="insufficient_data", place=tags.name
        )
    return tags, Increments(release_length, recapture_length - release_length, years, tags.counts())


def normal_nll(residual: Values, sd: Values) -> Values:
    """The negative log-likelihood of a normal residual."""
    return jnp.log(sd * np.sqrt(2 * np.pi)) + (residual / sd) ** 2 / 2


def compounded(
    monthly: Callable[[Array], Array], length: Values, months: Values, max_months: int
) -> Array:
    """The increment over some months, each taken from the length then reached."""

    def month(size: Array, k: Array) -> tuple[Array, None]:
        return size + jnp.clip(months - k, 0, 1) * monthly(size), None

    start = jnp.asarray(length, float)
    return jax.lax.scan(month, start, jnp.arange(max_months))[0] - start


def logistic_rate(p: NamedArrays, length: Values) -> Values:
    """The inverse logistic's increment, which falls from `maximum` to any `minimum`."""
    minimum = p.get("minimum", 0.0)
    return minimum + logistic_growth(length, p["maximum"] - minimum, p["inflection"], p["scale"])


def logistic_parameters(data: Increments, years: float) -> dict[str, MLEParameter]:
    """The parameters of `logistic_rate`, for an increment that spans this time."""
    return {
        "maximum": MLEParameter(2 * data.rate * years, log=True),
        "minimum": MLEParameter(data.rate * years / 10, lower=0.0),
        "inflection": MLEParameter(data.mean(data.length + data.increment / 2)),
        "scale": MLEParameter(max(float(np.ptp(data.length)) / 5, data.sd), log=True),
    }


def whole_months(years: Floats) -> Floats:
    """Times in years, as the nearest whole numbers of months."""
    return np.round(12 * years)


def lengths_shown(data: Increments) -> Floats:
    """The lengths at which the fitted curve is tabulated and drawn."""
    return np.linspace(data.length.min(), data.length.max(), 50)


def lengths_of_matrix(settings: CurveSettings) -> Floats:
    """The midpoints of the size-transition matrix's bins; none if no matrix is asked for."""
    return midpoints(settings.length.all_edges) if settings.length else np.zeros(0)


def curve_result(
    settings: CurveSettings,
    tags: Records,
    data: Increments,
    mle: MLEResult,
    names: Sequence[str],
    warnings: Sequence[Message] = (),
) -> MethodResult:
    """The result of fitting one growth curve. `mle` also holds what `curve_outputs` reads."""
    tables, panel, curve_warnings = curve_outputs(
        settings, tags, data, mle.values, mle.errors["annual"]
    )
    shown = time_at_liberty.thinned(len(tags))
    residuals = Trace(data.years[shown], tables["fitted"]["residual"].to_numpy()[shown], "dots")
    return MethodResult(
        pd.concat(mle.rows(name) for name in names),
        [
            curve_chart([panel]),
            Chart([Panel("", [residuals])], "years at liberty", "residual (sd)", "Residuals."),
        ],
        [f"{data.counts.sum():g} recaptures."],
        [*mle.warnings, *warnings, *curve_warnings],
        mle.failures,
        tables,
        {**mle.statistics, "n": data.counts.sum()},
    )


def curve_outputs(
    settings: CurveSettings,
    tags: Records,
    data: Increments,
    values: Mapping[str, Floats],
    annual_se: Floats,
) -> tuple[dict[str, pd.DataFrame], Panel, list[Message]]:
    """The tables, the plot and the warnings of a curve.

    Args:
        values: Each animal's `fitted` increment and its `fitted_sd`; the `annual` increment at
            `lengths_shown`; and `matrix_mean` and `matrix_sd` at `lengths_of_matrix`.
    """
    grid = lengths_shown(data)
    annual = values["annual"]
    residual = data.increment - values["fitted"]
    fitted = {
        "row": list(tags.sheet.rows),
        "release_length": data.length,
        "liberty_years": data.years,
        "increment": data.increment,
        "fitted": values["fitted"],
        "residual": residual / values["fitted_sd"],
    }
    tables = {
        "fitted": pd.DataFrame(fitted),
        "curve": pd.DataFrame({"length": grid, "annual_increment": annual, "se": annual_se}),
    }
    warnings = []
    if (is_outlier := np.abs(residual) > _OUTLIER_SDS * values["fitted_sd"]).any():
        rows = tags.rows_among(is_outlier)
        subject = f"Rows {rows} lie" if is_outlier.sum() > 1 else f"Row {rows} lies"
        problem = f"{subject} over {_OUTLIER_SDS:g} sd from the curve."
        warnings.append(Message("outlier", problem, "Check the lengths and dates."))
    if settings.length:
        tables["growth"], matrix_warnings = _matrix(settings, settings.length, data, values)
        warnings += matrix_warnings
    shown = time_at_liberty.thinned(len(tags))
    as_annual = np.interp(data.length, grid, annual) + residual / np.maximum(data.years, 1)
    traces = [
        Trace(data.length[shown], as_annual[shown], "dots"),
        Trace(grid, annual, interval=(annual - 2 * annual_se, annual + 2 * annual_se)),
    ]
    return tables, Panel("", traces), warnings


def _matrix(
    settings: CurveSettings, bins: Bins, data: Increments, values: Mapping[str, Floats]
) -> tuple[pd.DataFrame, list[Message]]:
    """The table of a curve's size-transition matrix, and the warnings about it."""
    inputs = GrowthMatrixInputs(
        bins.all_edges,
        values["matrix_mean"],
        values["matrix_sd"],
        shrink=settings.shrink,
        within_bin=settings.within_bin,
    )
    shrinking = by_interface(command="--set shrink=true", python=override("shrink", True))
    warnings = bias_warnings(inputs, unit=bins.unit, against_censoring=shrinking)
    liberty = data.mean(data.years)
    has_one_sigma = np.ndim(inputs.sd) == 0
    if has_one_sigma and not 1 / _SPAN_RATIO < liberty / settings.matrix_years < _SPAN_RATIO:
        warnings.append(
            Message(
                "growth_sd_span",
                f"the matrix spans {settings.matrix_years:.3g} years, but its sd is sigma, the "
                f"spread after a mean of {liberty:.3g} years at liberty.",
                "Use the method grotag or growth_matrix, whose spread depends on the time.",
                place="growth.csv",
            )
        )
    warnings += extrapolation_warnings(inputs.edges, data.length)
    return matrix_table(inputs.edges, inputs.matrix()), warnings


def curve_chart(panels: Sequence[Panel]) -> Chart:
    """The chart of annual increment against length, with a panel for each curve."""
    caption = (
        "The mean growth in a year, within two standard errors. Each dot is the curve plus an "
        "animal's residual, which is per year if it was at liberty for longer."
    )
    return Chart(panels, "length at release", "annual increment", caption)


def with_one_sigma(
    mean_increment: Callable[[NamedArrays, Values, Values], Values],
    settings: CurveSettings,
    data: Increments,
) -> Callable[[NamedArrays, Increments], NamedArrays]:
    """The function that derives what `curve_outputs` reads, for a curve with a constant sd.

    `mean_increment` takes the parameters, the length and the years at liberty.
    """

    def derived(p: NamedArrays, x: Increments) -> NamedArrays:
        return {
            "fitted": mean_increment(p, x.length, x.years),
            "annual": mean_increment(p, lengths_shown(data), 1.0),
            "matrix_mean": mean_increment(p, lengths_of_matrix(settings), settings.matrix_years),
            "fitted_sd": p["sigma"],
            "matrix_sd": p["sigma"],
        }

    return derived
