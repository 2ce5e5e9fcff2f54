"""The rise of logbook catch rates against a survey's (de Lestang et al. 2012, section 5.1)."""

from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
from pydantic import Field
from scipy.optimize import least_squares

from ispm.analyses.framework.method import Method, MethodResult, Settings, estimates
from ispm.analyses.framework.records import Records
from ispm.analyses.statistics.annual_series import (
    leave_out_others,
    read_series,
    values_in,
    years_with,
)
from ispm.analyses.statistics.glm import Regression, regress
from ispm.charts import Chart, Panel, Trace
from ispm.errors import InputError, Message
from ispm.numerics.arrays import Floats, Values

_BASE_YEARS = 2


class CreepSettings(Settings):
    """The settings of `efficiency_creep`."""

    model: Literal["difference", "ratio"] = Field(
        "difference", description="What would be constant without creep; 'ratio' for unlike units."
    )


def efficiency_creep(settings: CreepSettings, logbook: Records, survey: Records) -> MethodResult:
    """Estimate the yearly rise in efficiency that reconciles logbook CPUE with a survey's."""
    commercial, surveyed = (read_series(x, "value", positive=True) for x in (logbook, survey))
    years = years_with((commercial, 0), (surveyed, 0))
    if len(years) <= _BASE_YEARS:
        raise InputError(
            f"{logbook.name} and {survey.name} have too few rows: they share {len(years)} years, "
            f"and a trend needs {_BASE_YEARS + 1} or more.",
            code="insufficient_data",
        )
    for table in (logbook, survey):
        leave_out_others(table, years, "only one of the two series has their year")
    cpue = values_in(commercial, years)
    survey_cpue = values_in(surveyed, years)
    elapsed = 1.0 * (years - years[0])
    if settings.model == "ratio":
        model = regress(np.log(cpue / survey_cpue), {"start": 1.0, "trend": elapsed}, logbook.name)
        expected = survey_cpue * np.exp(model["start"])
    else:
        model = _by_difference(cpue, survey_cpue, elapsed, logbook.name)
        expected = survey_cpue + model["start"]
    trend = model["trend"]
    creep = model.derived("creep", 100 * np.expm1(trend), [0, 100 * np.exp(trend)])
    start = model.derived(settings.model, model["start"], [1, 0])
    if settings.model == "ratio":
        value, se, lower, upper = start.iloc[0, 1:].to_numpy(float)
        start = estimates(
            "ratio", np.exp(value), np.exp(value) * se, (np.exp(lower), np.exp(upper))
        )
    x = years.astype(float)
    span = np.arange(years[0], max(commercial) + 1)
    traces = [
        Trace(x, cpue, "dots", "logbook"),
        Trace(x, cpue * np.exp(-trend * elapsed), name="logbook less creep"),
        Trace(x, expected, name="survey at the logbook's level"),
    ]
    efficiency = pd.DataFrame({"year": span, "value": np.exp(trend * (span - span[0]))})
    return MethodResult(
        pd.concat([creep, start]),
        [Chart([Panel("", traces)], "year", "catch rate", "The two lines should agree.")],
        notes=[f"Efficiency changed by {np.expm1(trend):+.2%} a year from {years[0]}."],
        failures=model.failures,
        tables={"efficiency": efficiency},
        statistics={"n": len(years)},
    )


def _by_difference(cpue: Floats, survey_cpue: Floats, elapsed: Floats, place: str) -> Regression:
    """The trend in efficiency that keeps the difference between the two series constant."""
    base = (np.arange(len(cpue)) < _BASE_YEARS) / _BASE_YEARS
    start = base @ (cpue - survey_cpue)

    def residuals(trend: Values) -> Values:
        return (cpue * np.exp(-trend[0] * elapsed) - survey_cpue - start) / cpue.mean()

    search = least_squares(residuals, [0.0])
    adjusted = cpue * np.exp(-search.x[0] * elapsed)
    slope = adjusted * elapsed
    # The start rests on two years, whose errors shift every residual and so the trend too.
    influence = np.array([base, (slope - slope.sum() * base) / (slope @ slope)])
    free = regress(adjusted - survey_cpue, {"start": 1.0, "trend": slope}, place)
    failure = Message("not_converged", "the search for the trend did not converge.")
    return replace(
        free,
        coefficients=np.array([start, search.x[0]]),
        covariance=free.dispersion * influence @ influence.T,
        failures=[] if search.success else [failure],
    )


METHOD = Method(
    "Efficiency creep, from logbooks against a survey",
    {"logbooks": "year and value, as catch_rate writes them", "survey": "the same"},
    CreepSettings,
    efficiency_creep,
)
