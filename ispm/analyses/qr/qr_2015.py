"""Dynamic qR conditioned on effort (Linnane et al. 2015).

Both catches have one cv, so the likelihood is greatest where a sum of squares is least.
"""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from pydantic import Field

from ispm.analyses.framework.method import Method, MethodResult, Settings, estimates, series_trace
from ispm.analyses.framework.records import Records
from ispm.analyses.qr._common import (
    AGES,
    CATCHES,
    AgeSchedule,
    equilibrium_f,
    equilibrium_per_recruit,
    fitted_catches,
    in_sequence,
    series_chart,
)
from ispm.analyses.statistics.maximum_likelihood import MLEParameter, NamedArrays, maximise
from ispm.charts import Chart, Panel
from ispm.errors import InputError
from ispm.numerics.arrays import Flags, Floats

_ROUGH_CV = 0.05  # It only scales the search.
_MAX_F0 = 5.0


class QrSettings(Settings):
    """The settings of `qr_2015`."""

    M: float = Field(0.1, gt=0, description="Natural mortality, per year.")
    quota_year: int | None = Field(None, description="The first year in which q_quota replaces q.")
    recruitment_years: Annotated[list[int], Field(min_length=2, max_length=2)] | None = Field(
        None, description="[FIRST, LAST]: the years whose mean recruitment the unfished stock has."
    )


class _QrData(NamedTuple):
    """The catches and effort by year, and the biology by age.

    Attributes:
        recruitment_weights: Of each year, in the mean recruitment of the unfished stock.
    """

    catches: Floats  # In number, and then in weight.
    effort: Floats
    under_quota: Flags
    natural_mortality: float
    weight: Floats
    eggs: Floats | None
    recruitment_weights: Floats


def _history(p: NamedArrays, data: _QrData) -> NamedArrays:
    """The fitted catches, F, biomass, harvest rate and any egg production, by year."""
    f = jnp.where(data.under_quota, p.get("q_quota", p["q"]), p["q"]) * data.effort
    z = f + data.natural_mortality

    def year(older: Array, this_year: tuple[Array, Array]) -> tuple[Array, Array]:
        recruits, total_mortality = this_year
        stock = jnp.append(recruits, older)
        alive = stock * jnp.exp(-total_mortality)
        return alive[:-1].at[-1].add(alive[-1]), stock

    first = p["recruits"][0] * equilibrium_per_recruit(
        p["F0"] + data.natural_mortality, len(data.weight)
    )
    stock = jax.lax.scan(year, first[1:], (p["recruits"], z))[1]
    mean_survival = -jnp.expm1(-z) / z
    biomass = stock @ data.weight
    outputs = {
        "fitted": jnp.stack([f * mean_survival * stock.sum(axis=1), f * mean_survival * biomass]),
        "F": f,
        "mean_biomass": mean_survival * biomass,
        "biomass": biomass,
        "harvest_rate": data.catches[1] / (mean_survival * biomass),
    }
    if data.eggs is not None:
        eggs = stock @ data.eggs
        per_recruit = equilibrium_per_recruit(data.natural_mortality, len(data.eggs)) @ data.eggs
        unfished = per_recruit * (p["recruits"] @ data.recruitment_weights)
        outputs["egg_production"] = eggs
        outputs["unfished_egg_production"] = unfished
        outputs["percent_unfished_eggs"] = 100 * eggs / jnp.where(unfished > 0, unfished, 1.0)
    return outputs


def _residuals(p: NamedArrays, data: Any) -> Array:
    """The residuals of both catches, in rough sds."""
    sd = _ROUGH_CV * data.catches.mean(axis=1, keepdims=True)
    residuals: Array = (data.catches - _history(p, data)["fitted"]) / sd
    return residuals


def qr_2015(settings: QrSettings, catches: Records, at_age: Records) -> MethodResult:
    """Estimate catchability and each year's recruits from the two catches, given the effort."""
    years, data = _read(settings, catches, AgeSchedule.read(at_age))
    parameters = _parameters(data)
    series = ["recruits", "mean_biomass", "biomass", "F", "harvest_rate"]
    if data.eggs is not None:
        series.append("egg_production")
    positive = [*series[1:], "unfished_egg_production", "percent_unfished_eggs"]
    mle = maximise(_residuals, parameters, data, derived=_history, positive=positive, squared=True)
    size = data.catches.size
    cv = _ROUGH_CV * np.sqrt(2 * mle.objective / size)
    # With a recruitment for every year, that cv is much too small to give standard errors.
    mle = mle.rescaled(size)
    constants = [mle.rows(name) for name in parameters if name != "recruits"]
    yearly = pd.concat([mle.rows(name, year=years) for name in series])
    table, chart = fitted_catches(years, data.catches, mle.values["fitted"])
    rows = [*constants, estimates("cv", cv), yearly]
    charts = [chart, series_chart(yearly, "The stock's history, with 95% intervals.")]
    notes = []
    if data.eggs is not None and data.eggs.any():
        percent = mle.rows("percent_unfished_eggs", year=years)
        rows += [mle.rows("unfished_egg_production"), percent]
        caption = "Egg production relative to that of the unfished stock, with 95% intervals."
        panel = Panel("", [series_trace(percent)])
        charts.append(Chart([panel], "year", "egg production (% of unfished)", caption))
        notes.append(_egg_note(years, data, data.eggs, percent["estimate"].iloc[-1]))
    with np.errstate(divide="ignore"):
        objective = len(years) * (np.log(cv * data.catches.mean(axis=1)).sum() + 1)
    return MethodResult(
        pd.concat(rows),
        charts,
        notes=notes,
        warnings=mle.warnings,
        failures=mle.failures,
        tables={"fitted": table},
        statistics={"n": size, "objective": objective, "n_parameters": mle.n_parameters + 1},
    )


def _egg_note(years: Floats, data: _QrData, eggs: Floats, last_percent: float) -> str:
    """A finding: the last year's percent of unfished egg production, and what that rests on."""
    by_age = equilibrium_per_recruit(data.natural_mortality, len(eggs)) * eggs
    averaged = years[data.recruitment_weights > 0]
    return (
        f"Egg production in {years[-1]} is {last_percent:.3g}% of unfished, at the mean "
        f"recruitment of {averaged[0]} to {averaged[-1]}. The plus group, of age {len(eggs)} and "
        f"over, lays {by_age[-1] / by_age.sum():.0%} of the unfished stock's eggs."
    )


def _recruitment_weights(settings: QrSettings, years: Floats) -> Floats:
    """Each year's weight in the mean recruitment of the unfished stock."""
    first, last = settings.recruitment_years or (years[0], years[-1])
    if not years[0] <= first <= last <= years[-1]:
        raise InputError(
            f"recruitment_years is {first} to {last}, which is not a span of the catches' years.",
            f"Give a first and a last year from {years[0]} to {years[-1]}.",
        )
    is_averaged = (first <= years) & (years <= last)
    return np.asarray(is_averaged / is_averaged.sum())


def _read(settings: QrSettings, catches: Records, ages: AgeSchedule) -> tuple[Floats, _QrData]:
    """The years in order, and the data to fit."""
    catches.need(5, "dynamic qR")
    years, order = in_sequence(catches, "year")
    number, weight, effort = map(catches.not_negative, (*CATCHES, "effort"))
    catches.refuse(
        (effort == 0) & (number + weight > 0), "effort", "there is a catch but no effort."
    )
    if not number.any():
        raise InputError(
            "there is no contrast, since no catch was taken.",
            code="insufficient_data",
            place=catches.name,
        )
    ages.check_mean_weight(weight.sum() / number.sum(), catches.name)
    first = settings.quota_year
    if first is not None and not years[0] < first <= years[-1]:
        raise InputError(
            f"quota_year is {first}, so there is no contrast between q and q_quota.",
            f"Set it from {years[0] + 1} to {years[-1]}, or leave it out.",
            code="insufficient_data",
        )
    under_quota = years >= (np.inf if first is None else first)
    observed = np.stack([number, weight])[:, order]
    if ages.eggs is None:
        settings.refuse_given("recruitment_years", when="unless the ages have a 'fecundity'")
    weights = _recruitment_weights(settings, years)
    return years, _QrData(
        observed, effort[order], under_quota, settings.M, ages.weight, ages.eggs, weights
    )


def _parameters(data: _QrData) -> dict[str, MLEParameter]:
    """The parameters, started from the equilibrium of the mean catch."""
    number, weight = data.catches.mean(axis=1)
    f = float(
        np.clip(equilibrium_f(weight / number, data.weight, data.natural_mortality), 0.05, 2.0)
    )
    q = MLEParameter(f / data.effort.mean(), log=True)
    recruits = np.full(len(data.effort), number * (f + data.natural_mortality) / f)
    return {
        "q": q,
        **({"q_quota": q} if data.under_quota.any() else {}),
        "F0": MLEParameter(f, 0.0, _MAX_F0),
        # A year with no recruits is possible, so this stops short of a logarithm of 0.
        "recruits": MLEParameter(recruits, lower=recruits / 1000, log=True),
    }


METHOD = Method(
    "Dynamic qR, conditioned on effort (2015)",
    {"catches": "year, catch (a weight), catch_numbers and effort", "ages": AGES},
    QrSettings,
    qr_2015,
)
