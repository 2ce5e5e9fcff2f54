"""GROTAG (Francis 1988), with the seasons, weights and intervals of Prescott et al. (1997)."""

from dataclasses import replace
from typing import Annotated, Literal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from pydantic import Field, PositiveFloat

from ispm.analyses.framework import time_at_liberty
from ispm.analyses.framework.method import Method, MethodResult, should_be
from ispm.analyses.framework.records import Records
from ispm.analyses.growth import _increments as increments
from ispm.analyses.growth._increments import Increments
from ispm.analyses.statistics.fixed_parameters import fix_parameters
from ispm.analyses.statistics.maximum_likelihood import (
    MLEParameter,
    MLEResult,
    NamedArrays,
    maximise,
)
from ispm.errors import InputError, Message
from ispm.numerics.arrays import Floats, Values

_Error = Annotated[PositiveFloat | Literal["estimated"], should_be("above 0, or 'estimated'")]


class GrotagSettings(increments.CurveSettings):
    """The settings of `grotag`."""

    alpha: float | None = Field(None, gt=0, description="A small length; the 10th percentile.")
    beta: float | None = Field(None, gt=0, description="A large length; the 90th percentile.")
    seasonal_peaks: int = Field(0, ge=0, le=2, description="Peaks of growth in a year: 0, 1 or 2.")
    measurement_sd: _Error = Field(
        1.0, description="The sd of the error in an increment, or 'estimated'."
    )
    outliers: bool = Field(False, description="Whether to estimate a share of gross errors.")


def von_bertalanffy_of(p: NamedArrays, alpha: float, beta: float) -> dict[str, Array]:
    """l_inf and k, from the annual increments at the lengths alpha and beta."""
    gap = p["g_alpha"] - p["g_beta"]
    return {
        "l_inf": (beta * p["g_alpha"] - alpha * p["g_beta"]) / gap,
        "k": -jnp.log1p(gap / (alpha - beta)),
    }


def _increment(p: NamedArrays, alpha: float, beta: float, length: Values, years: Values) -> Array:
    """The mean increment.

    It is written without l_inf, which is infinite where the two rates are equal.
    """
    slope = (p["g_beta"] - p["g_alpha"]) / (beta - alpha)
    is_flat = jnp.abs(slope) < 1e-9
    safe = jnp.where(is_flat, 1.0, slope)
    curved = jnp.expm1(years * jnp.log1p(safe)) / safe
    time = jnp.where(is_flat, years * (1 + slope * (years - 1) / 2), curved)
    increment: Array = (p["g_alpha"] + slope * (length - alpha)) * time
    return increment


def grotag(settings: GrotagSettings, tags: Records, catches: Records | None = None) -> MethodResult:
    """Estimate the annual increments at two lengths, their variability and any seasonality."""
    peaks = settings.seasonal_peaks
    tags, data = increments.read_increments(settings, tags, 6 if peaks else 4)
    low, high = np.percentile(data.length, [10, 90])
    alpha = settings.alpha or float(f"{low:.3g}")
    beta = settings.beta or float(f"{high:.3g}")
    if alpha >= beta:
        raise InputError(
            f"alpha ({alpha:g}) must be below beta ({beta:g}).", "Set both.", code="conflict"
        )
    increment_range = max(float(np.ptp(data.increment)), data.sd)
    softness = data.rate / 200

    def growth_sd(p: NamedArrays, mean: Array) -> Array:
        # Beyond l_inf the mean is negative; it is bent to zero smoothly, for the gradient's sake.
        return p["nu"] * (softness * (jax.nn.softplus(mean / softness) + 1e-9)) ** p["tau"]

    def expected(p: NamedArrays, arrays: tuple[Increments, Floats]) -> tuple[Array, Array]:
        x, waves = arrays
        years = x.years + (waves @ p["season"] if peaks else 0.0)
        mean = _increment(p, alpha, beta, x.length, years)
        return mean, jnp.hypot(growth_sd(p, mean), p["measurement_sd"])

    def terms(p: NamedArrays, arrays: tuple[Increments, Floats]) -> Array:
        mean, sd = expected(p, arrays)
        nll = increments.normal_nll(arrays[0].increment - mean, sd)
        if not settings.outliers:
            return jnp.asarray(nll)
        return -jnp.log((1 - p["outliers"]) * jnp.exp(-nll) + p["outliers"] / increment_range)

    def derived(p: NamedArrays, arrays: tuple[Increments, Floats]) -> NamedArrays:
        mean, sd = expected(p, arrays)
        step = _increment(
            p, alpha, beta, increments.lengths_of_matrix(settings), settings.matrix_years
        )
        outputs = {
            **von_bertalanffy_of(p, alpha, beta),
            **{f"sd_{x}": growth_sd(p, p[f"g_{x}"]) for x in ("alpha", "beta")},
            "annual": _increment(p, alpha, beta, increments.lengths_shown(data), 1.0),
            "fitted": mean,
            "fitted_sd": sd,
            "matrix_mean": step,
            "matrix_sd": growth_sd(p, step),
        }
        if peaks:
            turn = jnp.arctan2(p["season"][1], p["season"][0]) / (2 * np.pi) % 1
            outputs["peak_day"] = turn / peaks * time_at_liberty.DAYS_A_YEAR
            outputs["amplitude"] = jnp.hypot(*p["season"])
        return outputs

    parameters = _parameters(settings, data, beta - alpha)
    mle = maximise(
        terms,
        parameters,
        (data, _waves(tags, data, peaks)),
        counts=data.counts if catches is None else _catch_weights(tags, data, catches),
        derived=derived,
        profiled=["g_alpha", "g_beta"],
    )
    names = [name for name in parameters if name != "season"]
    names += ["sd_alpha", "sd_beta", "l_inf", "k"]
    if peaks:
        names += ["amplitude", "peak_day"]
    result = increments.curve_result(settings, tags, data, mle, names, _warnings(mle))
    note = f"g_alpha and g_beta are a year's growth from lengths of {alpha:g} and {beta:g}."
    statistics = {**result.statistics, "alpha": alpha, "beta": beta}
    return replace(result, notes=[*result.notes, note], statistics=statistics)


def _parameters(settings: GrotagSettings, data: Increments, span: float) -> dict[str, MLEParameter]:
    """The parameters, with starting values from the data. `span` is beta less alpha."""
    error = settings.measurement_sd
    drop = min(data.rate, span) / 4
    parameters = {
        "g_alpha": MLEParameter(data.rate + drop),
        "g_beta": MLEParameter(data.rate - drop),
        "nu": MLEParameter(data.sd / np.sqrt(data.rate), log=True),
        "tau": MLEParameter(0.5, lower=0.0, upper=3.0),
        "measurement_sd": MLEParameter(data.sd / 3, log=True)
        if error == "estimated"
        else MLEParameter(error, log=True, fixed=True),
    }
    if settings.outliers:
        parameters["outliers"] = MLEParameter(0.02, lower=0.0, upper=0.5)
    season = {"season": MLEParameter(np.zeros(2))} if settings.seasonal_peaks else {}
    return {**fix_parameters(parameters, settings.fixed), **season}


def _waves(tags: Records, data: Increments, peaks: int) -> Floats:
    """The integrals of a cosine and a sine over each animal's time at liberty."""
    if not peaks:
        return np.zeros((len(tags), 2))
    frequency = 2 * np.pi * peaks
    start = time_at_liberty.share_of_year(tags.dates("release_date"))
    release_phase = frequency * start
    recapture_phase = frequency * (start + data.years)
    waves = np.column_stack(
        [
            np.sin(recapture_phase) - np.sin(release_phase),
            np.cos(release_phase) - np.cos(recapture_phase),
        ]
    )
    return np.asarray(waves / frequency, float)


def _catch_weights(tags: Records, data: Increments, catches: Records) -> Floats:
    """Weights by which each block counts in proportion to its catch, at the same sample size."""
    blocks = tags.labels("block")
    listed = catches.labels("block")
    catches.refuse_repeats("block")
    catch = dict(zip(listed, catches.positive("catch"), strict=True))
    tags.refuse(
        np.array([x not in catch for x in blocks]),
        "block",
        f"{catches.name} lacks it.",
        code="missing",
    )
    tagged = pd.Series(data.counts).groupby(blocks, sort=False).sum().to_dict()
    catches.without(np.array([x not in tagged for x in listed]), "their blocks have no recaptures")
    weights = data.counts * np.array([catch[x] / tagged[x] for x in blocks])
    return np.asarray(weights * data.counts.sum() / weights.sum(), float)


def _warnings(mle: MLEResult) -> list[Message]:
    """Warnings of impossible estimates."""
    warnings = []
    if mle.values["k"] <= 0:
        warnings.append(
            Message(
                "impossible_estimate",
                "l_inf and k are impossible: growth does not slow with length.",
                "Use g_alpha and g_beta, and only for the sizes that were tagged.",
            )
        )
    if "amplitude" in mle.values and mle.values["amplitude"] > 1:
        warnings.append(
            Message(
                "impossible_estimate",
                "The amplitude is above 1, so animals shrink for part of the year.",
                "If they grow in short seasons, see the methods moult_timing and growth_matrix.",
            )
        )
    return warnings


METHOD = Method(
    "GROTAG growth",
    {"tags": increments.COLUMNS, "catches": "block and catch, to weight the tags of each block"},
    GrotagSettings,
    grotag,
    optional=1,
)
