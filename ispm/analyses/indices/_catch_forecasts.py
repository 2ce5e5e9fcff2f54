"""Predict catches from the settlement of earlier years."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from ispm.analyses.framework.method import (
    ONE_OR_MORE,
    MethodResult,
    Settings,
    estimates,
    series_trace,
)
from ispm.analyses.framework.records import Records
from ispm.analyses.statistics.annual_series import (
    leave_out_others,
    read_series,
    values_in,
    years_with,
)
from ispm.analyses.statistics.glm import Regression, regress
from ispm.charts import Chart, Panel, Trace
from ispm.errors import InputError, Message, listing
from ispm.numerics.arrays import Flags, Floats, Integers, Values
from ispm.runs.labels import floats
from ispm.spec.document.schema import Names

PUERULUS = "year and value, as puerulus_index writes them"
Lags = Annotated[list[Annotated[int, Field(ge=0)]], ONE_OR_MORE, Field(min_length=1)]


class ForecastSettings(Settings):
    """The settings that the forecasts from settlement share."""

    lags: Lags = Field([3, 4], max_length=2, description="Years from settlement to catch: 1 or 2.")
    covariates: Names = Field([], description="Columns of numbers: temperature, or 1 for a rule.")


@dataclass(frozen=True)
class ForecastData:
    """Catch, settlement and covariates in the years to fit, and then in those to forecast.

    Attributes:
        settlement: A row for each lag.
        columns: NaN for a year to forecast that the table gives no value for.
    """

    years: Integers
    is_fitted: Flags
    catch: Floats
    settlement: Floats
    columns: dict[str, Floats]

    def carried_forward(self, names: Sequence[str]) -> tuple[dict[str, Floats], list[str]]:
        """Columns with each gap filled from the year before, and a note that says so."""
        gaps = [name for name in names if np.isnan(self.columns[name]).any()]
        note = f"Where no {listing(gaps)} is given, forecasts hold the last that is."
        filled = {name: floats(pd.Series(self.columns[name]).ffill()) for name in names}
        return filled, [note] if gaps else []

    def rows(
        self, name: str, value: Floats, se: Floats, interval: tuple[Floats, Floats]
    ) -> pd.DataFrame:
        """Rows of estimates.csv, for the years to forecast."""
        return estimates(name, value, se, interval, year=self.years)[~self.is_fitted]

    def panel(self, observed: Floats, fitted: Floats, forecast: pd.DataFrame) -> Panel:
        """A plot of the observed and fitted values, and of any forecast."""
        past = self.years[self.is_fitted].astype(float)
        traces = [
            Trace(past, observed[self.is_fitted], "dots", "observed"),
            Trace(past, fitted[self.is_fitted], name="fitted"),
        ]
        if len(forecast):
            traces.append(series_trace(forecast, "forecast"))
        return Panel("", traces)

    def warnings(self) -> list[Message]:
        """A warning, if any forecast extrapolates beyond the settlement that was fitted."""
        past = self.settlement[:, self.is_fitted]
        beyond = ((self.settlement < past.min()) | (self.settlement > past.max())).any(axis=0)
        years = listing(self.years[beyond])
        text = f"The forecasts of {years} rest on settlement outside the range that was fitted."
        return [Message("extrapolated", text)] if years else []


def read_forecast_data(
    settings: ForecastSettings, catches: Records, puerulus: Records, amounts: Sequence[str]
) -> ForecastData:
    """Match catches to settlement. `amounts` are further columns, which must be positive."""
    puerulus_index = read_series(puerulus, "value", positive=True)
    catch = read_series(catches, "catch", positive=True)
    columns = {
        x: read_series(catches, x, positive=x in amounts) for x in (*amounts, *settings.covariates)
    }
    lagged = [(puerulus_index, lag) for lag in settings.lags]
    past = years_with((catch, 0), *lagged, *((x, 0) for x in columns.values()))
    if not len(past):
        raise InputError(
            f"{catches.name} has too few rows: none is complete and has settlement "
            f"{listing(settings.lags)} years earlier in {puerulus.name}.",
            "Check 'lags'.",
            code="insufficient_data",
            place=catches.name,
        )
    with_settlement = years_with(*lagged)
    years = np.r_[past, with_settlement[with_settlement > max(catch)]]
    leave_out_others(catches, years, "they are incomplete, or lack the settlement that they need")
    used = [year - lag for year in years for lag in settings.lags]
    leave_out_others(puerulus, used, "no catch is fitted or forecast from them")
    values = {
        x: years * 1.0 if x == "year" else values_in(column, years) for x, column in columns.items()
    }
    settlement = np.array([values_in(puerulus_index, years - lag) for lag in settings.lags])
    return ForecastData(years, np.isin(years, past), values_in(catch, years), settlement, values)


def regress_past(
    data: ForecastData, response: Floats, design: dict[str, Values], place: str
) -> tuple[Regression, Floats]:
    """A regression on the fitted years, and its design matrix in every year."""
    matrix = np.column_stack([np.broadcast_to(x, len(response)) for x in design.values()])
    columns = dict(zip(design, matrix[data.is_fitted].T, strict=True))
    return regress(response[data.is_fitted], columns, place), matrix


def forecast_chart(panel: Panel, name: str) -> Chart:
    """The chart of a fit and its forecasts."""
    return Chart([panel], "year", name, "The fit, and forecasts with 95% prediction intervals.")


def with_fit_summary(
    result: MethodResult, data: ForecastData, model: Regression, fitted: Floats, *, is_logged: bool
) -> MethodResult:
    """The result with the fitted catches added, and the share of variance that they explain."""
    past = (np.log(data.catch) if is_logged else data.catch)[data.is_fitted]
    with np.errstate(all="ignore"):
        explained = float(1 - model.deviance / np.sum((past - past.mean()) ** 2))
    response = "ln(catch)" if is_logged else "catch"
    note = f"The fit to {len(past)} years explains {explained:.0%} of the variance of {response}."
    table = pd.DataFrame({"year": data.years, "catch": data.catch, "fitted": fitted})
    return replace(
        result,
        notes=[note, *result.notes],
        tables={"fitted": table},
        statistics={"n": len(past), "r_squared": explained, "sigma": np.sqrt(model.dispersion)},
    )
