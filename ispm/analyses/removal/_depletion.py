"""Leslie's and DeLury's regressions of catch rate on what has been taken so far."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from pydantic import Field

from ispm.analyses.framework.method import MethodResult, Settings
from ispm.analyses.framework.records import Records
from ispm.analyses.removal._common import estimate_warnings
from ispm.analyses.statistics.fieller import Ratio, ratio_rows
from ispm.analyses.statistics.glm import Regression, regress
from ispm.charts import Chart, Panel, Trace
from ispm.errors import InputError, Message, choices, listing
from ispm.numerics.arrays import Flags, Floats, Values
from ispm.option_names import override
from ispm.spec.document.schema import Names

COLUMNS = "catch and effort, with a row for each period in order"

_MAX_STEPS = 100
_TIMES = ("period", "day", "week", "date")


class DepletionSettings(Settings):
    """The settings of `leslie` and `delury`."""

    accumulate_to: Literal["start", "middle"] = Field(
        "start", description="Of each period; 'middle' is Ricker's variant."
    )
    rate: str | None = Field(
        None, description="A column to fit in place of catch / effort. It may have blanks."
    )
    weights: Literal["equal", "effort", "se"] = Field(
        "equal", description="'effort', or 'se' for the inverse square of that column."
    )
    q_multiplier: str | None = Field(None, description="A column of known multipliers of q.")
    covariates: Names = Field([], description="Columns whose effects on ln q are estimated.")
    reference: dict[str, float] = Field(
        {}, description="The conditions at which q is given, if not the mean: reference.COLUMN=X."
    )
    catch_before: float | str = Field(
        0.0, description="Catch taken before the first row, or the column that holds it."
    )


@dataclass(frozen=True)
class _DepletionSeries:
    """The periods, with any known change in catchability taken out of rates and put into effort.

    Attributes:
        taken: What accumulates: catch for Leslie, and effort for DeLury.
        is_fitted: Whether a period has a rate to fit. All periods accumulate.
        covariates: Each covariate, less its reference.
    """

    place: str
    logged: bool
    accumulate_to: str
    taken: Floats
    cpue: Floats
    weights: Floats
    is_fitted: Flags
    covariates: dict[str, Floats]

    def accumulated(self, values: Floats) -> Floats:
        """The running total of the values, to the start or the middle of each period."""
        return np.cumsum(values) - values * (1.0 if self.accumulate_to == "start" else 0.5)

    def multiplier(self, effects: Floats) -> Floats:
        """The factor by which the covariates multiply q in each period."""
        terms = (b * x for b, x in zip(effects, self.covariates.values(), strict=True))
        return np.exp(sum(terms, np.zeros(len(self.cpue))))

    def cumulative(self, effects: Floats) -> Floats:
        """The cumulative catch for Leslie, or the cumulative effective effort for DeLury."""
        return self.accumulated(self.taken * (self.multiplier(effects) if self.logged else 1.0))

    @property
    def x_label(self) -> str:
        """The name of what accumulates."""
        return "cumulative effort" if self.logged else "cumulative catch"

    def line(self, effects: Floats, previous: Regression | None) -> Regression:
        """The regression at these effects of the covariates.

        Given the `previous` one, it also estimates the Gauss-Newton step in each effect.
        """
        factor = self.multiplier(effects)
        cumulative = self.cumulative(effects)
        scale = np.ones_like(factor) if self.logged else factor
        design = {"the intercept": scale, self.x_label: -scale * cumulative}
        if previous is not None:
            a, q = previous.coefficients[:2]
            for name, x in self.covariates.items():
                if self.logged:
                    design[name] = x - q * self.accumulated(self.taken * factor * x)
                else:
                    design[name] = x * factor * (a - q * cumulative)
        is_fitted = self.is_fitted
        response = (
            np.log(self.cpue[is_fitted] / factor[is_fitted])
            if self.logged
            else self.cpue[is_fitted]
        )
        columns = {name: x[is_fitted] for name, x in design.items()}
        return regress(response, columns, self.place, weights=self.weights[is_fitted])


def fit_depletion(settings: DepletionSettings, periods: Records, *, logged: bool) -> MethodResult:
    """Fit DeLury's line if `logged`, and otherwise Leslie's."""
    catch_before = _catch_before(settings, periods)
    if settings.rate is None:
        is_idle = (periods.not_negative("effort") == 0) & (periods.not_negative("catch") == 0)
        periods = periods.without(is_idle, "there was no fishing")
    series = _read(settings, periods, logged)
    line, effects, failures = _fit(series)
    total_catch = catch_before + periods.not_negative("catch").sum()

    def initial_cpue(intercept: Values) -> Values:
        return np.exp(intercept) if logged else intercept

    ratios: dict[str, Ratio] = {
        "N0": lambda a, q: (initial_cpue(a) + q * catch_before, q),
        "q": lambda _, q: (q, 1.0),
        "harvest_rate": lambda a, q: (q * total_catch, initial_cpue(a) + q * catch_before),
    }
    rows = ratio_rows(ratios, line.coefficients[:2], line.covariance[:2, :2], line.quantile)
    initial_stock, _, harvest_rate = rows["estimate"]
    warnings = [
        *estimate_warnings(rows, "catch rates do not fall as the stock is fished"),
        *_order_warnings(periods),
    ]
    if logged and (empty := series.cpue == 0).any():
        warnings.append(
            Message(
                "left_out",
                f"A rate of 0 has no logarithm, so row {periods.rows_among(empty)} adds its "
                "effort but is not fitted.",
                "That tends to overstate N0: prefer leslie.",
            )
        )
    measured = {"catch", "effort", "se", settings.rate, settings.q_multiplier, *settings.covariates}
    if {*_TIMES, "month"} & set(settings.exclude) or measured & set(settings.picking_columns):
        warnings.append(
            Message(
                "not_accumulated",
                "Excluded periods do not accumulate, as if nothing had been caught in them.",
                "To keep a period out of the fit alone, leave it blank in a column that 'rate' "
                "names.",
            )
        )
    if series.covariates:
        names = list(series.covariates)
        gradients = np.eye(len(line.names))[2:]
        rows = pd.concat([rows, line.derived("effect", effects, gradients, term=names)])
    cumulative = series.cumulative(effects)
    intercept, q = line.coefficients[:2]
    cpue = series.cpue / series.multiplier(effects)
    fitted = initial_cpue(intercept - q * cumulative)
    if not logged:
        cumulative = cumulative + catch_before
    is_corrected = settings.q_multiplier or settings.covariates
    y_label = "catch rate, corrected" if is_corrected else "catch rate"
    panel = Panel("", [Trace(cumulative, cpue, "dots"), Trace(cumulative, fitted)])
    note = f"A catch of {total_catch:,.6g} is {harvest_rate:.1%} of the starting stock."
    return MethodResult(
        rows,
        [Chart([panel], series.x_label, y_label, "Catch rates, and their fitted decline.")],
        notes=[note] if initial_stock >= total_catch and not failures else [],
        warnings=warnings,
        failures=failures,
        tables={"fitted": pd.DataFrame({"cumulative": cumulative, "rate": cpue, "fitted": fitted})},
        statistics={"n": int(series.is_fitted.sum()), "sigma": np.sqrt(line.dispersion)},
    )


def _read(settings: DepletionSettings, periods: Records, logged: bool) -> _DepletionSeries:
    """The series to fit, after checking that it has the contrast for a line."""
    catch = periods.not_negative("catch")
    q_multiplier = periods.positive(settings.q_multiplier) if settings.q_multiplier else 1.0
    if settings.rate is None:
        cpue = catch / periods.positive("effort")
    else:
        cpue = np.full(len(periods), np.nan)
        has_rate = ~periods.blank(settings.rate)
        cpue[has_rate] = periods.where(has_rate).not_negative(settings.rate)
    is_fitted = cpue > 0 if logged else cpue >= 0
    fitted = periods.where(is_fitted)
    weights = np.ones(len(periods))
    if len(periods) and not catch.any():
        raise InputError(
            "there is no contrast, since no catch was taken.",
            code="insufficient_data",
            place=periods.name,
        )
    fitted.need(3 + len(settings.covariates), "a depletion line")
    if settings.weights == "effort":
        weights[is_fitted] = fitted.positive("effort")
        weights *= q_multiplier
    elif settings.weights == "se":
        weights[is_fitted] = fitted.positive("se") ** -2
        weights *= (cpue if logged else q_multiplier) ** 2
    cpue = cpue / q_multiplier
    if np.ptp(cpue[is_fitted]) <= 1e-12 * cpue[is_fitted].max():
        raise InputError(
            "there is no contrast, since the catch rate is the same in every period. The stock's "
            "size can be estimated only if fishing depletes it.",
            code="insufficient_data",
            place=periods.name,
        )
    if strays := [column for column in settings.reference if column not in settings.covariates]:
        advice = choices(strays[0], settings.covariates)
        raise InputError(f"reference.{strays[0]}: it is not a column of 'covariates'.", advice)
    covariates = {
        name: (x := periods.numbers(name)) - settings.reference.get(name, x[is_fitted].mean())
        for name in settings.covariates
    }
    if constant := [name for name, x in covariates.items() if np.ptp(x[is_fitted]) == 0]:
        raise InputError(
            f"the design is singular, since there is no contrast in {listing(constant)}.",
            "Leave that out of 'covariates'.",
            code="insufficient_data",
            place=periods.name,
        )
    taken = periods.not_negative("effort") * q_multiplier if logged else catch
    return _DepletionSeries(
        periods.name, logged, settings.accumulate_to, taken, cpue, weights, is_fitted, covariates
    )


def _fit(series: _DepletionSeries) -> tuple[Regression, Floats, list[Message]]:
    """The line and the effects of the environment, by Gauss-Newton steps."""
    effects = np.zeros(len(series.covariates))
    line = series.line(effects, None)
    if not series.covariates:
        return line, effects, []
    spans = np.array([np.ptp(x) for x in series.covariates.values()])
    for _ in range(_MAX_STEPS):
        line = series.line(effects, line)
        step = line.coefficients[2:]
        if (size := np.abs(step * spans).max()) < 1e-9:
            return line, effects, []
        effects = effects + step / max(size, 1.0)
    problem = f"the effects of {listing(series.covariates)} did not settle."
    return line, effects, [Message("not_converged", problem)]


def _catch_before(settings: DepletionSettings, periods: Records) -> float:
    """The catch taken before the first period, from the setting or the column that it names."""
    source = settings.catch_before
    if isinstance(source, str):
        filled = periods.where(~periods.blank(source))
        filled.need(1, f"the column '{source}'")
        values = filled.not_negative(source)
        filled.refuse(values != values[0], source, "it differs from the first.", "Give one value.")
        return float(values[0])
    if source < 0:
        raise InputError("The setting 'catch_before' cannot be negative.")
    if source and settings.by:
        raise InputError("With 'by', set 'catch_before' to a column that holds each group's.")
    return source


def _order_warnings(periods: Records) -> list[Message]:
    """A warning, if the rows are not in order of time.

    Rows accumulate as they stand, so two seasons or a shuffled table would mislead.
    """
    warnings = []
    for column in _TIMES:
        try:
            times = periods.dates(column) if column == "date" else periods.numbers(column)
        except InputError:  # The column is absent, or holds labels that have no order.
            continue
        if (is_back := np.diff(times.astype(float)) <= 0).any():
            place = periods.sheet.place([*periods.sheet.rows][is_back.argmax() + 1], column)
            warnings.append(
                Message(
                    "out_of_order",
                    "it does not follow the row above, but rows accumulate in the order given.",
                    "Sort them, with one for each period, or split them with "
                    f"{override('by', 'COLUMN')}.",
                    place=place,
                )
            )
    return warnings[:1]
