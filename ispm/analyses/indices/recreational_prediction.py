"""Recreational catch and licences from settlement (de Lestang et al. 2012, section 5.2)."""

import numpy as np
import pandas as pd

from ispm.analyses.framework.method import Method, MethodResult
from ispm.analyses.framework.records import Records
from ispm.analyses.indices._catch_forecasts import (
    PUERULUS,
    ForecastSettings,
    forecast_chart,
    read_forecast_data,
    regress_past,
    with_fit_summary,
)
from ispm.errors import InputError, Message, listing


def recreational_prediction(
    settings: ForecastSettings, catches: Records, puerulus: Records
) -> MethodResult:
    """Forecast the licences used from settlement, and then the catch from both."""
    if "licences" in settings.covariates:
        raise InputError("covariates: 'licences' is a term of the model.", "Drop it.")
    data = read_forecast_data(settings, catches, puerulus, ["licences"])
    covariates, notes = data.carried_forward(settings.covariates)
    lagged = {f"lag_{k}": x for k, x in zip(settings.lags, data.settlement, strict=True)}
    terms = {"intercept": 1.0, **lagged, **covariates}
    licences = data.columns["licences"]
    usage, usage_design = regress_past(data, licences, terms, catches.name)
    expected = usage_design @ usage.coefficients
    is_forecast = np.isnan(licences)
    usage_variance = usage.error(usage_design) ** 2 + usage.dispersion
    terms["licences"] = np.where(is_forecast, expected, licences)
    model, design = regress_past(data, data.catch, terms, catches.name)
    catch = design @ model.coefficients
    per_licence = model["licences"] ** 2 + model.covariance[-1, -1]
    variance = (
        model.error(design) ** 2 + model.dispersion + is_forecast * per_licence * usage_variance
    )

    rows = []
    charts = []
    warnings = data.warnings()
    for name, fit, observed, value, se in (
        ("catch", model, data.catch, catch, np.sqrt(variance)),
        ("licences", usage, licences, expected, np.sqrt(usage_variance)),
    ):
        half_width = fit.quantile * se
        forecast = data.rows(name, value, se, (value - half_width, value + half_width))
        rows += [*(x.assign(response=name) for x in fit.effects(fit.names)), forecast]
        charts.append(forecast_chart(data.panel(observed, value, forecast), name))
        if negative := listing(forecast["year"][forecast["estimate"] < 0]):
            problem = f"The forecast of {name} is negative, so impossible, in {negative}."
            warnings.append(Message("impossible_estimate", problem))
    result = MethodResult(pd.concat(rows), charts, notes, warnings)
    return with_fit_summary(result, data, model, catch, is_logged=False)


METHOD = Method(
    "Recreational catch predicted from puerulus",
    {"catches": "year, catch, licences (those used), and any covariates", "puerulus": PUERULUS},
    ForecastSettings,
    recreational_prediction,
)
