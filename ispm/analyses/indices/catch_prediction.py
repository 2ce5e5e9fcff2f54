"""Commercial catch from settlement and effort (de Lestang et al. 2012, sections 5.1 and 5.2)."""

import numpy as np
import pandas as pd
from pydantic import Field
from scipy.optimize import minimize_scalar

from ispm.analyses.framework.method import Findings, Method, estimates
from ispm.analyses.framework.records import Records
from ispm.analyses.indices._catch_forecasts import (
    PUERULUS,
    ForecastSettings,
    described,
    forecast_chart,
    read_seasons,
    regress_past,
)
from ispm.analyses.statistics.glm import Regression
from ispm.errors import InputError
from ispm.numerics.arrays import Floats, Values

_TERMS = ("intercept", "settlement", "effort", "creep", "lag_share")


class CatchSettings(ForecastSettings):
    estimate_creep: bool = Field(True, description="Whether effort grows in efficiency.")


def predict_catch(settings: CatchSettings, catches: Records, puerulus: Records) -> Findings:
    """ln catch = a + b ln(w P1 + (1 - w) P2) + c ln(effort (1 + r)^year) + covariates."""
    amounts = ["effort"] * ("effort" in catches)
    if not amounts and settings.estimate_creep:
        settings.refuse_given("estimate_creep", when="without a column 'effort'")
    for name in set(_TERMS).intersection(settings.covariates):
        raise InputError(f"covariates: '{name}' is a term of the model. Drop it, or rename it.")
    seasons = read_seasons(settings, catches, puerulus, amounts)
    columns, notes = seasons.held(list(seasons.columns))
    terms: dict[str, Values] = {"intercept": 1.0, **{x: columns[x] for x in settings.covariates}}
    if amounts:
        terms["effort"] = np.log(columns["effort"])
    if has_creep := bool(amounts) and settings.estimate_creep:
        terms["creep"] = seasons.years - seasons.years[0]
    first, last = seasons.settlement[0], seasons.settlement[-1]

    def fit(share: float, *, is_free: bool = False) -> tuple[Regression, Floats]:
        mixed = share * first + (1 - share) * last
        # At the best share, its slope changes no estimate but brings in its uncertainty.
        slope = {"lag_share": (first - last) / mixed} if is_free else {}
        design = {**terms, "settlement": np.log(mixed), **slope}
        return regress_past(seasons, np.log(seasons.catch), design, catches.name)

    def misfit(share: float) -> float:
        return fit(share)[0].deviance

    share = 1.0
    if len(settings.lags) == 2:
        inside = minimize_scalar(misfit, bounds=(0, 1), options={"xatol": 1e-9}).x
        share = min((0.0, 1.0, float(inside)), key=misfit)
    is_free = 1e-6 < share < 1 - 1e-6
    model, matrix = fit(share, is_free=is_free)
    picks = dict(zip(model.names, np.eye(len(model.names)), strict=True))
    rows = model.effects(["intercept", "settlement", *amounts, *settings.covariates])
    warnings = seasons.warnings()
    if is_free:
        rows.append(model.derived("lag_share", share, picks["lag_share"] / model["settlement"]))
    elif len(settings.lags) == 2:
        rows.append(estimates("lag_share", share))
        warnings.append(f"lag_share is on its bound of {share:.0f}, and errors are given that.")
    if has_creep:
        rise = model["creep"] / model["effort"]
        slopes = 100 * np.exp(rise) * (picks["creep"] - rise * picks["effort"]) / model["effort"]
        rows.append(model.derived("creep", 100 * np.expm1(rise), slopes))
    for name in ("settlement", *amounts):
        if model[name] <= 0:
            warnings.append(f"Catch does not rise with {name}, so the forecasts are doubtful.")
    catch = np.exp(matrix @ model.coefficients)
    cv = np.sqrt(model.error(matrix) ** 2 + model.dispersion)
    reach = np.exp(model.quantile * cv)
    forecast = seasons.rows("catch", catch, catch * cv, (catch / reach, catch * reach))
    panel = seasons.panel(seasons.catch, catch, forecast)
    found = Findings(
        pd.concat([*rows, forecast]), [forecast_chart(panel, "catch")], notes, warnings
    )
    return described(found, seasons, model, np.log(seasons.catch), catch)


METHOD = Method(
    "Commercial catch predicted from puerulus",
    {"catches": "year, catch, and perhaps effort and covariates", "puerulus": PUERULUS},
    CatchSettings,
    predict_catch,
)
