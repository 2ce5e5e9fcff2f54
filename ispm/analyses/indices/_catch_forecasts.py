"""Predict catches from the settlement of earlier years."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from ispm.analyses.framework.method import ONE_OR_MORE, Findings, Settings, estimates, series_trace
from ispm.analyses.framework.records import Records
from ispm.analyses.statistics.annual_series import at, leave_out_others, series, years_with
from ispm.analyses.statistics.glm import Regression, regress
from ispm.errors import InputError, listing
from ispm.layout import Chart, Panel, Trace
from ispm.numerics.arrays import Flags, Floats, Integers, Values
from ispm.runs.labels import floats
from ispm.spec.schema import Names

PUERULUS = "year and value, as puerulus_index writes them"
Lags = Annotated[list[Annotated[int, Field(ge=0)]], ONE_OR_MORE, Field(min_length=1)]


class ForecastSettings(Settings):
    lags: Lags = Field([3, 4], max_length=2, description="Years from settlement to catch: 1 or 2.")
    covariates: Names = Field([], description="Columns of numbers: temperature, or 1 for a rule.")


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
