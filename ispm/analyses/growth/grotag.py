"""GROTAG (Francis 1988), with the seasons, weights and intervals of Prescott et al. (1997)."""

from dataclasses import replace
from typing import Annotated, Literal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from pydantic import Field, PositiveFloat

from ispm.analyses.framework import time_at_liberty as recaptures
from ispm.analyses.framework.method import Findings, Method, should_be
from ispm.analyses.framework.records import Records
from ispm.analyses.growth import _increments as curves
from ispm.analyses.growth._increments import Increments
from ispm.analyses.statistics.fixed_parameters import holding
from ispm.analyses.statistics.maximum_likelihood import Maximum, Named, Unknown, maximise
from ispm.errors import InputError
from ispm.numerics.arrays import Floats, Values

_Error = Annotated[PositiveFloat | Literal["estimated"], should_be("above 0, or 'estimated'")]


class GrotagSettings(curves.CurveSettings):
    alpha: float | None = Field(None, gt=0, description="A small length; the 10th percentile.")
    beta: float | None = Field(None, gt=0, description="A large length; the 90th percentile.")
    seasonal_peaks: int = Field(0, ge=0, le=2, description="Peaks of growth in a year: 0, 1 or 2.")
    measurement_sd: _Error = Field(
        1.0, description="The sd of the error in an increment, or 'estimated'."
    )
    outliers: bool = Field(False, description="Whether to estimate a share of gross errors.")


def von_bertalanffy_of(p: Named, alpha: float, beta: float) -> dict[str, Array]:
    gap = p["g_alpha"] - p["g_beta"]
    return {
        "l_inf": (beta * p["g_alpha"] - alpha * p["g_beta"]) / gap,
        "k": -jnp.log1p(gap / (alpha - beta)),
    }


def _increment(p: Named, alpha: float, beta: float, length: Values, years: Values) -> Array:
    """Written without l_inf, which is infinite where the two rates are equal."""
    slope = (p["g_beta"] - p["g_alpha"]) / (beta - alpha)
    is_flat = jnp.abs(slope) < 1e-9
    safe = jnp.where(is_flat, 1.0, slope)
    curved = jnp.expm1(years * jnp.log1p(safe)) / safe
    time = jnp.where(is_flat, years * (1 + slope * (years - 1) / 2), curved)
    grown: Array = (p["g_alpha"] + slope * (length - alpha)) * time
    return grown


def grotag(settings: GrotagSettings, tags: Records, catches: Records | None = None) -> Findings:
    peaks = settings.seasonal_peaks
    tags, data = curves.read_increments(settings, tags, 4 + 2 * bool(peaks))
    low, high = np.percentile(data.length, [10, 90])
    alpha, beta = settings.alpha or float(f"{low:.3g}"), settings.beta or float(f"{high:.3g}")
    if alpha >= beta:
        raise InputError(f"alpha ({alpha:g}) must be below beta ({beta:g}). Set both.")
    reach, soft = max(float(np.ptp(data.grown)), data.spread), data.rate / 200

    def spread(p: Named, mean: Array) -> Array:
        # Beyond l_inf the mean is negative; it is bent to zero smoothly, for the gradient's sake.
        return p["nu"] * (soft * (jax.nn.softplus(mean / soft) + 1e-9)) ** p["tau"]

    def expected(p: Named, given: tuple[Increments, Floats]) -> tuple[Array, Array]:
        x, waves = given
        years = x.years + (waves @ p["season"] if peaks else 0.0)
        mean = _increment(p, alpha, beta, x.length, years)
        return mean, jnp.hypot(spread(p, mean), p["measurement_sd"])

    def terms(p: Named, given: tuple[Increments, Floats]) -> Array:
        mean, sd = expected(p, given)
        misfit = curves.normal_misfit(given[0].grown - mean, sd)
        if not settings.outliers:
            return jnp.asarray(misfit)
        return -jnp.log((1 - p["outliers"]) * jnp.exp(-misfit) + p["outliers"] / reach)

    def derived(p: Named, given: tuple[Increments, Floats]) -> Named:
        mean, sd = expected(p, given)
        step = _increment(p, alpha, beta, curves.lengths_of_matrix(settings), settings.matrix_years)
        found = {
            **von_bertalanffy_of(p, alpha, beta),
            **{f"sd_{x}": spread(p, p[f"g_{x}"]) for x in ("alpha", "beta")},
            "annual": _increment(p, alpha, beta, curves.lengths_shown(data), 1.0),
            "fitted": mean,
            "fitted_sd": sd,
            "matrix_mean": step,
            "matrix_sd": spread(p, step),
        }
        if peaks:
            turn = jnp.arctan2(p["season"][1], p["season"][0]) / (2 * np.pi) % 1
            found["peak_day"] = turn / peaks * recaptures.DAYS_A_YEAR
            found["amplitude"] = jnp.hypot(*p["season"])
        return found

    unknowns = _unknowns(settings, data, beta - alpha)
    found = maximise(
        terms,
        unknowns,
        (data, _waves(tags, data, peaks)),
        counts=data.counts if catches is None else _catch_weights(tags, data, catches),
        derived=derived,
        profiled=["g_alpha", "g_beta"],
    )
    names = [name for name in unknowns if name != "season"] + ["sd_alpha", "sd_beta", "l_inf", "k"]
    names += ["amplitude", "peak_day"] * bool(peaks)
    result = curves.curve_findings(settings, tags, data, found, names, _doubts(found))
    note = f"g_alpha and g_beta are a year's growth from lengths of {alpha:g} and {beta:g}."
    statistics = {**result.statistics, "alpha": alpha, "beta": beta}
    return replace(result, notes=[*result.notes, note], statistics=statistics)


def _unknowns(settings: GrotagSettings, data: Increments, span: float) -> dict[str, Unknown]:
    error, drop = settings.measurement_sd, min(data.rate, span) / 4
    unknowns = {
        "g_alpha": Unknown(data.rate + drop),
        "g_beta": Unknown(data.rate - drop),
        "nu": Unknown(data.spread / np.sqrt(data.rate), log=True),
        "tau": Unknown(0.5, lower=0.0, upper=3.0),
        "measurement_sd": Unknown(data.spread / 3, log=True)
        if error == "estimated"
        else Unknown(error, log=True, fixed=True),
    }
    if settings.outliers:
        unknowns["outliers"] = Unknown(0.02, lower=0.0, upper=0.5)
    season = {"season": Unknown(np.zeros(2))} if settings.seasonal_peaks else {}
    return {**holding(unknowns, settings.fixed), **season}


def _waves(tags: Records, data: Increments, peaks: int) -> Floats:
    """The integrals of a cosine and a sine over each animal's time at liberty."""
    if not peaks:
        return np.zeros((len(tags), 2))
    speed, start = 2 * np.pi * peaks, recaptures.share_of_year(tags.dates("release_date"))
    first, last = speed * start, speed * (start + data.years)
    waves = np.column_stack([np.sin(last) - np.sin(first), np.cos(first) - np.cos(last)])
    return np.asarray(waves / speed, float)


def _catch_weights(tags: Records, data: Increments, catches: Records) -> Floats:
    """Each block counts in proportion to its catch, and the sample keeps its size."""
    blocks, listed = tags.labels("block"), catches.labels("block")
    catches.refuse_repeats("block")
    catch = dict(zip(listed, catches.positive("catch"), strict=True))
    tags.refuse(np.array([x not in catch for x in blocks]), "block", f"{catches.name} lacks it.")
    tagged = pd.Series(data.counts).groupby(blocks, sort=False).sum().to_dict()
    catches.without(np.array([x not in tagged for x in listed]), "their blocks have no recaptures")
    weights = data.counts * np.array([catch[x] / tagged[x] for x in blocks])
    return np.asarray(weights * data.counts.sum() / weights.sum(), float)


def _doubts(found: Maximum) -> list[str]:
    doubts = {
        "l_inf and k are impossible: growth does not slow with length.": found.values["k"] <= 0,
        "The amplitude is above 1, so animals shrink for part of the year.": (
            found.values.get("amplitude", np.zeros(())) > 1
        ),
    }
    return [text for text, holds in doubts.items() if holds]


METHOD = Method(
    "GROTAG growth",
    {"tags": curves.COLUMNS, "catches": "block and catch, to weight the tags of each block"},
    GrotagSettings,
    grotag,
    optional=1,
)
