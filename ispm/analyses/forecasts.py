"""Predict catches from the settlement of earlier years."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field
from scipy.optimize import minimize_scalar

from ispm.analyses.method import ONE_OR_MORE, Findings, Settings, estimates, series_trace
from ispm.analyses.records import Records
from ispm.analyses.regression import Regression, regress
from ispm.analyses.yearly import at, leave_out_others, series, years_with
from ispm.errors import InputError, listing
from ispm.layout import Chart, Panel, Trace
from ispm.numerics.arrays import Flags, Floats, Integers, Values
from ispm.runs.labels import floats
from ispm.spec.schema import Names

PUERULUS = "year and value, as puerulus_index writes them"
Lags = Annotated[list[Annotated[int, Field(ge=0)]], ONE_OR_MORE, Field(min_length=1)]
_TERMS = ("intercept", "settlement", "effort", "creep", "lag_share")


class ForecastSettings(Settings):
    lags: Lags = Field([3, 4], max_length=2, description="Years from settlement to catch: 1 or 2.")
    covariates: Names = Field([], description="Columns of numbers: temperature, or 1 for a rule.")


class CatchSettings(ForecastSettings):
    estimate_creep: bool = Field(True, description="Whether effort grows in efficiency.")


@dataclass(frozen=True)
class Seasons:
    """The years to fit, and then those to forecast.

    Attributes:
        settlement: A row for each lag.
        columns: NaN for a year to forecast that the table gives no value for.
    """

    years: Integers
    known: Flags
    catch: Floats
    settlement: Floats
    columns: dict[str, Floats]

    def held(self, names: Sequence[str]) -> tuple[dict[str, Floats], list[str]]:
        """Columns with each gap filled from the year before, and a note that says so."""
        gaps = [name for name in names if np.isnan(self.columns[name]).any()]
        note = f"Where no {listing(gaps)} is given, forecasts hold the last that is."
        filled = {name: floats(pd.Series(self.columns[name]).ffill()) for name in names}
        return filled, [note] * bool(gaps)

    def rows(
        self, name: str, value: Floats, se: Floats, interval: tuple[Floats, Floats]
    ) -> pd.DataFrame:
        """Rows of estimates.csv, for the years to forecast."""
        return estimates(name, value, se, interval, year=self.years)[~self.known]

    def panel(self, observed: Floats, fitted: Floats, forecast: pd.DataFrame) -> Panel:
        past = self.years[self.known].astype(float)
        traces = [
            Trace(past, observed[self.known], "dots", "observed"),
            Trace(past, fitted[self.known], name="fitted"),
        ]
        return Panel("", traces + [series_trace(forecast, "forecast")] * bool(len(forecast)))

    def warnings(self) -> list[str]:
        past = self.settlement[:, self.known]
        beyond = ((self.settlement < past.min()) | (self.settlement > past.max())).any(axis=0)
        years = listing(self.years[beyond])
        text = f"The forecasts of {years} rest on settlement outside the range that was fitted."
        return [text] * bool(years)


def read_seasons(
    settings: ForecastSettings, catches: Records, puerulus: Records, amounts: Sequence[str]
) -> Seasons:
    """Match catches to settlement. `amounts` are further columns, which must be positive."""
    settled, catch = (
        series(puerulus, "value", positive=True),
        series(catches, "catch", positive=True),
    )
    columns = {
        x: series(catches, x, positive=x in amounts) for x in (*amounts, *settings.covariates)
    }
    lagged = [(settled, lag) for lag in settings.lags]
    past = years_with((catch, 0), *lagged, *((x, 0) for x in columns.values()))
    if not len(past):
        raise InputError(
            f"{catches.name} has too few rows: none is complete and has settlement "
            f"{listing(settings.lags)} years earlier in {puerulus.name}. Check 'lags'."
        )
    reach = years_with(*lagged)
    years = np.r_[past, reach[reach > max(catch)]]
    leave_out_others(catches, years, "they are incomplete, or lack the settlement that they need")
    used = [year - lag for year in years for lag in settings.lags]
    leave_out_others(puerulus, used, "no catch is fitted or forecast from them")
    values = {x: years * 1.0 if x == "year" else at(given, years) for x, given in columns.items()}
    settlement = np.array([at(settled, years - lag) for lag in settings.lags])
    return Seasons(years, np.isin(years, past), at(catch, years), settlement, values)


def regress_past(
    seasons: Seasons, response: Floats, design: dict[str, Values], place: str
) -> tuple[Regression, Floats]:
    """A regression on the years that are known, and its design in every year."""
    matrix = np.column_stack([np.broadcast_to(x, len(response)) for x in design.values()])
    columns = dict(zip(design, matrix[seasons.known].T, strict=True))
    return regress(response[seasons.known], columns, place), matrix


def forecast_chart(panel: Panel, name: str) -> Chart:
    return Chart([panel], "year", name, "The fit, and forecasts with 95% prediction intervals.")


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
    rows = [model.derived(x, model[x], picks[x]) for x in ("intercept", *amounts, "settlement")]
    rows += model.effects(settings.covariates)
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


def described(
    found: Findings, seasons: Seasons, model: Regression, response: Floats, fitted: Floats
) -> Findings:
    """Findings with the fitted catches, and with how well they fit."""
    past = response[seasons.known]
    with np.errstate(all="ignore"):
        explained = float(1 - model.deviance / np.sum((past - past.mean()) ** 2))
    note = f"The fit to {len(past)} years explains {explained:.0%} of the variance."
    table = pd.DataFrame({"year": seasons.years, "catch": seasons.catch, "fitted": fitted})
    return replace(
        found,
        notes=[note, *found.notes],
        tables={"fitted": table},
        statistics={"n": len(past), "r_squared": explained, "sigma": np.sqrt(model.dispersion)},
    )
