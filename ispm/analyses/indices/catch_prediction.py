"""Commercial catch from settlement and effort (de Lestang et al. 2012, sections 5.1 and 5.2)."""

import numpy as np
import pandas as pd
from pydantic import Field
from scipy.optimize import minimize_scalar

from ispm.analyses.framework.method import Method, MethodResult, estimates
from ispm.analyses.framework.records import Records
from ispm.analyses.indices._catch_forecasts import (
    PUERULUS,
    ForecastSettings,
    forecast_chart,
    read_forecast_data,
    regress_past,
    with_fit_summary,
)
from ispm.analyses.statistics.glm import Regression
from ispm.errors import InputError, Message
from ispm.numerics.arrays import Floats, Values

_TERMS = ("intercept", "settlement", "effort", "creep", "lag_share")


class CatchSettings(ForecastSettings):
    """The settings of `catch_prediction` and `grade_prediction`."""

    estimate_creep: bool = Field(True, description="Whether effort grows in efficiency.")


def predict_catch(settings: CatchSettings, catches: Records, puerulus: Records) -> MethodResult:
    """Fit and forecast catch from settlement at one or two lags, and from effort.

    ln catch = a + b ln(w P1 + (1 - w) P2) + c ln(effort (1 + r)^year) + covariates.
    """
    amounts = ["effort"] if "effort" in catches else []
    if not amounts and settings.estimate_creep:
        settings.refuse_given("estimate_creep", when="without a column 'effort'")
    if reserved := [name for name in settings.covariates if name in _TERMS]:
        raise InputError(
            f"covariates: '{reserved[0]}' is a term of the model.", "Drop it, or rename it."
        )
    data = read_forecast_data(settings, catches, puerulus, amounts)
    columns, notes = data.carried_forward(list(data.columns))
    terms: dict[str, Values] = {"intercept": 1.0, **{x: columns[x] for x in settings.covariates}}
    if amounts:
        terms["effort"] = np.log(columns["effort"])
    if has_creep := bool(amounts) and settings.estimate_creep:
        terms["creep"] = data.years - data.years[0]
    first_lag = data.settlement[0]
    last_lag = data.settlement[-1]

    def fit(share: float, *, is_free: bool = False) -> tuple[Regression, Floats]:
        mixed = share * first_lag + (1 - share) * last_lag
        # At the best share, its slope changes no estimate but brings in its uncertainty.
        slope = {"lag_share": (first_lag - last_lag) / mixed} if is_free else {}
        design = {**terms, "settlement": np.log(mixed), **slope}
        return regress_past(data, np.log(data.catch), design, catches.name)

    def deviance(share: float) -> float:
        return fit(share)[0].deviance

    share = 1.0
    if len(settings.lags) == 2:
        inside = minimize_scalar(deviance, bounds=(0, 1), options={"xatol": 1e-9}).x
        share = min((0.0, 1.0, float(inside)), key=deviance)
    is_free = 1e-6 < share < 1 - 1e-6
    model, matrix = fit(share, is_free=is_free)
    contrasts = dict(zip(model.names, np.eye(len(model.names)), strict=True))
    rows = model.effects(["intercept", "settlement", *amounts, *settings.covariates])
    warnings = data.warnings()
    if is_free:
        rows.append(model.derived("lag_share", share, contrasts["lag_share"] / model["settlement"]))
    elif len(settings.lags) == 2:
        rows.append(estimates("lag_share", share))
        problem = f"lag_share is on its bound of {share:.0f}."
        warnings.append(Message("on_bound", problem, "Standard errors are conditional on that."))
    if has_creep:
        rise = model["creep"] / model["effort"]
        gradients = (
            100 * np.exp(rise) * (contrasts["creep"] - rise * contrasts["effort"]) / model["effort"]
        )
        rows.append(model.derived("creep", 100 * np.expm1(rise), gradients))
    for name in ("settlement", *amounts):
        if model[name] <= 0:
            problem = f"Catch does not rise with {name}, so the forecasts are doubtful."
            warnings.append(Message("doubtful_estimate", problem))
    catch = np.exp(matrix @ model.coefficients)
    cv = np.sqrt(model.error(matrix) ** 2 + model.dispersion)
    factor = np.exp(model.quantile * cv)
    forecast = data.rows("catch", catch, catch * cv, (catch / factor, catch * factor))
    panel = data.panel(data.catch, catch, forecast)
    result = MethodResult(
        pd.concat([*rows, forecast]), [forecast_chart(panel, "catch")], notes, warnings
    )
    return with_fit_summary(result, data, model, catch, is_logged=True)


METHOD = Method(
    "Commercial catch predicted from puerulus",
    {"catches": "year, catch, and perhaps effort and covariates", "puerulus": PUERULUS},
    CatchSettings,
    predict_catch,
)
