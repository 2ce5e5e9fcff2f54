"""Recreational catch and licences from settlement (de Lestang et al. 2012, section 5.2)."""

import numpy as np
import pandas as pd

from ispm.analyses.framework.method import Findings, Method
from ispm.analyses.framework.records import Records
from ispm.analyses.indices._catch_forecasts import (
    PUERULUS,
    ForecastSettings,
    described,
    forecast_chart,
    read_seasons,
    regress_past,
)
from ispm.errors import InputError, listing


def recreational_prediction(
    settings: ForecastSettings, catches: Records, puerulus: Records
) -> Findings:
    if "licences" in settings.covariates:
        raise InputError("covariates: 'licences' is a term of the model. Drop it.")
    seasons = read_seasons(settings, catches, puerulus, ["licences"])
    covariates, notes = seasons.held(settings.covariates)
    lagged = {f"lag_{k}": x for k, x in zip(settings.lags, seasons.settlement, strict=True)}
    terms, given = {"intercept": 1.0, **lagged, **covariates}, seasons.columns["licences"]
    usage, usage_design = regress_past(seasons, given, terms, catches.name)
    expected, is_open = usage_design @ usage.coefficients, np.isnan(given)
    usage_variance = usage.error(usage_design) ** 2 + usage.dispersion
    terms["licences"] = np.where(is_open, expected, given)
    model, design = regress_past(seasons, seasons.catch, terms, catches.name)
    catch = design @ model.coefficients
    per_licence = model["licences"] ** 2 + model.covariance[-1, -1]
    variance = model.error(design) ** 2 + model.dispersion + is_open * per_licence * usage_variance

    rows, charts, warnings = [], [], seasons.warnings()
    for name, fit, observed, value, se in (
        ("catch", model, seasons.catch, catch, np.sqrt(variance)),
        ("licences", usage, given, expected, np.sqrt(usage_variance)),
    ):
        reach = fit.quantile * se
        forecast = seasons.rows(name, value, se, (value - reach, value + reach))
        rows += [*(x.assign(response=name) for x in fit.effects(fit.names)), forecast]
        charts.append(forecast_chart(seasons.panel(observed, value, forecast), name))
        if negative := listing(forecast["year"][forecast["estimate"] < 0]):
            warnings.append(f"The forecast of {name} is negative, so impossible, in {negative}.")
    found = Findings(pd.concat(rows), charts, notes, warnings)
    return described(found, seasons, model, seasons.catch, catch)


METHOD = Method(
    "Recreational catch predicted from puerulus",
    {"catches": "year, catch, licences (those used), and any covariates", "puerulus": PUERULUS},
    ForecastSettings,
    recreational_prediction,
)
