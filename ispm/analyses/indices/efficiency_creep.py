"""The rise of logbook catch rates against a survey's (de Lestang et al. 2012, section 5.1)."""

from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
from pydantic import Field
from scipy.optimize import least_squares

from ispm.analyses.framework.method import Findings, Method, Settings, estimates
from ispm.analyses.framework.records import Records
from ispm.analyses.statistics.annual_series import at, leave_out_others, series, years_with
from ispm.analyses.statistics.glm import Regression, regress
from ispm.errors import InputError
from ispm.layout import Chart, Panel, Trace
from ispm.numerics.arrays import Floats, Values

_BASE_YEARS = 2


class CreepSettings(Settings):
    model: Literal["difference", "ratio"] = Field(
        "difference", description="What would be constant without creep; 'ratio' for unlike units."
    )


def efficiency_creep(settings: CreepSettings, logbook: Records, survey: Records) -> Findings:
    commercial, surveyed = (series(x, "value", positive=True) for x in (logbook, survey))
    years = years_with((commercial, 0), (surveyed, 0))
    if len(years) <= _BASE_YEARS:
        raise InputError(
            f"{logbook.name} and {survey.name} have too few rows: they share {len(years)} years, "
            f"and a trend needs {_BASE_YEARS + 1} or more."
        )
    for table in (logbook, survey):
        leave_out_others(table, years, "only one of the two series has their year")
    rate, standard, elapsed = at(commercial, years), at(surveyed, years), 1.0 * (years - years[0])
    if settings.model == "ratio":
        model = regress(np.log(rate / standard), {"start": 1.0, "trend": elapsed}, logbook.name)
        expected = standard * np.exp(model["start"])
    else:
        model = _by_difference(rate, standard, elapsed, logbook.name)
        expected = standard + model["start"]
    trend = model["trend"]
    creep = model.derived("creep", 100 * np.expm1(trend), [0, 100 * np.exp(trend)])
    start = model.derived(settings.model, model["start"], [1, 0])
    if settings.model == "ratio":
        value, se, lower, upper = start.iloc[0, 1:].to_numpy(float)
        start = estimates(
            "ratio", np.exp(value), np.exp(value) * se, (np.exp(lower), np.exp(upper))
        )
    x, span = years.astype(float), np.arange(years[0], max(commercial) + 1)
    traces = [
        Trace(x, rate, "dots", "logbook"),
        Trace(x, rate * np.exp(-trend * elapsed), name="logbook less creep"),
        Trace(x, expected, name="survey at the logbook's level"),
    ]
    efficiency = pd.DataFrame({"year": span, "value": np.exp(trend * (span - span[0]))})
    return Findings(
        pd.concat([creep, start]),
        [Chart([Panel("", traces)], "year", "catch rate", "The two lines should agree.")],
        notes=[f"Efficiency changed by {np.expm1(trend):+.2%} a year from {years[0]}."],
        failures=model.failures,
        tables={"efficiency": efficiency},
        statistics={"n": len(years)},
    )


def _by_difference(rate: Floats, standard: Floats, elapsed: Floats, place: str) -> Regression:
    base = (np.arange(len(rate)) < _BASE_YEARS) / _BASE_YEARS
    start = base @ (rate - standard)

    def misfit(trend: Values) -> Values:
        return (rate * np.exp(-trend[0] * elapsed) - standard - start) / rate.mean()

    search = least_squares(misfit, [0.0])
    adjusted = rate * np.exp(-search.x[0] * elapsed)
    slope = adjusted * elapsed
    # The start rests on two years, whose errors shift every residual and so the trend too.
    influence = np.array([base, (slope - slope.sum() * base) / (slope @ slope)])
    free = regress(adjusted - standard, {"start": 1.0, "trend": slope}, place)
    return replace(
        free,
        coefficients=np.array([start, search.x[0]]),
        covariance=free.dispersion * influence @ influence.T,
        failures=[] if search.success else ["the search for the trend did not converge"],
    )


METHOD = Method(
    "Efficiency creep, from logbooks against a survey",
    {"logbooks": "year and value, as catch_rate writes them", "survey": "the same"},
    CreepSettings,
    efficiency_creep,
)
