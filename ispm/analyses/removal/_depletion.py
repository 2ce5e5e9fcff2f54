"""Leslie's and DeLury's regressions of catch rate on what has been taken so far."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from pydantic import Field

from ispm.analyses.framework.method import Findings, Settings
from ispm.analyses.framework.records import Records
from ispm.analyses.removal._common import flags
from ispm.analyses.statistics.fieller import Ratio, ratio_rows
from ispm.analyses.statistics.glm import Regression, regress
from ispm.errors import InputError, choices, listing
from ispm.layout import Chart, Panel, Trace
from ispm.numerics.arrays import Flags, Floats, Values
from ispm.spec.schema import Names

COLUMNS = "catch and effort, with a row for each period in order"

_MOST_STEPS = 100
_TIMES = ("period", "day", "week", "date")


class DepletionSettings(Settings):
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
class _Series:
    """The periods, with any known change in catchability taken out of rates and put into effort.

    Attributes:
        taken: What accumulates: catch for Leslie, and effort for DeLury.
        is_fitted: Whether a period has a rate to fit. All periods accumulate.
        conditions: Each covariate, less its reference.
    """

    place: str
    logged: bool
    accumulate_to: str
    taken: Floats
    rate: Floats
    weights: Floats
    is_fitted: Flags
    conditions: dict[str, Floats]

    def accumulated(self, values: Floats) -> Floats:
        return np.cumsum(values) - values * (1.0 if self.accumulate_to == "start" else 0.5)

    def multiplier(self, effects: Floats) -> Floats:
        terms = (b * x for b, x in zip(effects, self.conditions.values(), strict=True))
        return np.exp(sum(terms, np.zeros(len(self.rate))))

    def cumulative(self, effects: Floats) -> Floats:
        return self.accumulated(self.taken * (self.multiplier(effects) if self.logged else 1.0))

    @property
    def x_label(self) -> str:
        return "cumulative effort" if self.logged else "cumulative catch"

    def line(self, effects: Floats, last: Regression | None) -> Regression:
        """The regression at these effects; given the last, with the change that each needs."""
        factor, so_far = self.multiplier(effects), self.cumulative(effects)
        scale = np.ones_like(factor) if self.logged else factor
        design = {"the intercept": scale, self.x_label: -scale * so_far}
        if last is not None:
            a, q = last.coefficients[:2]
            for name, x in self.conditions.items():
                if self.logged:
                    design[name] = x - q * self.accumulated(self.taken * factor * x)
                else:
                    design[name] = x * factor * (a - q * so_far)
        at = self.is_fitted
        response = np.log(self.rate[at] / factor[at]) if self.logged else self.rate[at]
        columns = {name: x[at] for name, x in design.items()}
        return regress(response, columns, self.place, weights=self.weights[at])


def deplete(settings: DepletionSettings, periods: Records, *, logged: bool) -> Findings:
    """Fit DeLury's line if `logged`, and otherwise Leslie's."""
    before = _catch_before(settings, periods)
    if settings.rate is None:
        is_idle = (periods.not_negative("effort") == 0) & (periods.not_negative("catch") == 0)
        periods = periods.without(is_idle, "there was no fishing")
    series = _read(settings, periods, logged)
    line, effects, failures = _fit(series)
    total = before + periods.not_negative("catch").sum()

    def first_rate(intercept: Values) -> Values:
        return np.exp(intercept) if logged else intercept

    ratios: dict[str, Ratio] = {
        "N0": lambda a, q: (first_rate(a) + q * before, q),
        "q": lambda _, q: (q, 1.0),
        "harvest_rate": lambda a, q: (q * total, first_rate(a) + q * before),
    }
    rows = ratio_rows(ratios, line.coefficients[:2], line.covariance[:2, :2], line.quantile)
    stock, _, exploited = rows["estimate"]
    warnings = [*flags(rows, "catch rates do not fall as the stock is fished"), *_disorder(periods)]
    if logged and (empty := series.rate == 0).any():
        warnings.append(
            f"A rate of 0 has no logarithm, so row {periods.rows_among(empty)} "
            "adds its effort but is not fitted. That tends to overstate N0: prefer leslie."
        )
    measured = {"catch", "effort", "se", settings.rate, settings.q_multiplier, *settings.covariates}
    if {*_TIMES, "month"} & set(settings.exclude) or measured & set(settings.picking_columns):
        warnings.append(
            "Excluded periods do not accumulate, as if nothing had been caught in them. To keep a "
            "period out of the fit alone, leave it blank in a column that 'rate' names."
        )
    if series.conditions:
        names, slopes = list(series.conditions), np.eye(len(line.names))[2:]
        rows = pd.concat([rows, line.derived("effect", effects, slopes, term=names)])
    so_far, (intercept, q) = series.cumulative(effects), line.coefficients[:2]
    rate, fitted = series.rate / series.multiplier(effects), first_rate(intercept - q * so_far)
    so_far = so_far + before * (not logged)
    is_corrected = settings.q_multiplier or settings.covariates
    y_label = "catch rate" + ", corrected" * bool(is_corrected)
    panel = Panel("", [Trace(so_far, rate, "dots"), Trace(so_far, fitted)])
    note = f"A catch of {total:,.6g} is {exploited:.1%} of the starting stock."
    return Findings(
        rows,
        [Chart([panel], series.x_label, y_label, "Catch rates, and their fitted decline.")],
        notes=[note] * bool(stock >= total),
        warnings=warnings,
        failures=failures,
        tables={"fitted": pd.DataFrame({"cumulative": so_far, "rate": rate, "fitted": fitted})},
        statistics={"n": int(series.is_fitted.sum()), "sigma": np.sqrt(line.dispersion)},
    )


def _read(settings: DepletionSettings, periods: Records, logged: bool) -> _Series:
    catch = periods.not_negative("catch")
    known = periods.positive(settings.q_multiplier) if settings.q_multiplier else 1.0
    if settings.rate is None:
        rate = catch / periods.positive("effort")
    else:
        rate, has_rate = np.full(len(periods), np.nan), ~periods.blank(settings.rate)
        rate[has_rate] = periods.where(has_rate).not_negative(settings.rate)
    is_fitted = rate > 0 if logged else rate >= 0
    fitted, weights = periods.where(is_fitted), np.ones(len(periods))
    if len(periods) and not catch.any():
        raise InputError(f"{periods.name}: there is no contrast, since no catch was taken.")
    fitted.need(3 + len(settings.covariates), "a depletion line")
    if settings.weights == "effort":
        weights[is_fitted] = fitted.positive("effort")
        weights *= known
    elif settings.weights == "se":
        weights[is_fitted] = fitted.positive("se") ** -2
        weights *= (rate if logged else known) ** 2
    rate = rate / known
    if np.ptp(rate[is_fitted]) <= 1e-12 * rate[is_fitted].max():
        raise InputError(
            f"{periods.name}: there is no contrast, since the catch rate is the same in every "
            "period. The stock's size can be estimated only if fishing depletes it."
        )
    for column in settings.reference.keys() - set(settings.covariates):
        advice = choices(column, settings.covariates)
        raise InputError(f"reference.{column}: it is not a column of 'covariates'. {advice}")
    conditions = {
        name: (x := periods.numbers(name)) - settings.reference.get(name, x[is_fitted].mean())
        for name in settings.covariates
    }
    if steady := [name for name, x in conditions.items() if np.ptp(x[is_fitted]) == 0]:
        raise InputError(
            f"{periods.name}: the design is singular, since there is no contrast in "
            f"{listing(steady)}. Leave that out of 'covariates'."
        )
    taken = periods.not_negative("effort") * known if logged else catch
    return _Series(
        periods.name, logged, settings.accumulate_to, taken, rate, weights, is_fitted, conditions
    )


def _fit(series: _Series) -> tuple[Regression, Floats, list[str]]:
    """The line and the effects of the environment, by Gauss-Newton steps."""
    effects = np.zeros(len(series.conditions))
    line = series.line(effects, None)
    if not series.conditions:
        return line, effects, []
    spans = np.array([np.ptp(x) for x in series.conditions.values()])
    for _ in range(_MOST_STEPS):
        line = series.line(effects, line)
        step = line.coefficients[2:]
        if (size := np.abs(step * spans).max()) < 1e-9:
            return line, effects, []
        effects = effects + step / max(size, 1.0)
    return line, effects, [f"the effects of {listing(series.conditions)} did not settle"]


def _catch_before(settings: DepletionSettings, periods: Records) -> float:
    source = settings.catch_before
    if isinstance(source, str):
        filled = periods.where(~periods.blank(source))
        filled.need(1, f"the column '{source}'")
        values = filled.not_negative(source)
        filled.refuse(values != values[0], source, "it differs from the first. Give one value.")
        return float(values[0])
    if source < 0:
        raise InputError("The setting 'catch_before' cannot be negative.")
    if source and settings.by:
        raise InputError("With 'by', set 'catch_before' to a column that holds each group's.")
    return source


def _disorder(periods: Records) -> list[str]:
    """Rows accumulate as they stand, so two seasons or a shuffled table would mislead."""
    found = []
    for column in _TIMES:
        try:
            times = periods.dates(column) if column == "date" else periods.numbers(column)
        except InputError:  # The column is absent, or holds labels that have no order.
            continue
        if (is_back := np.diff(times.astype(float)) <= 0).any():
            place = periods.sheet.place([*periods.sheet.rows][is_back.argmax() + 1], column)
            found.append(
                f"{place}: it does not follow the row above, but rows accumulate in the order "
                "given. Sort them, with one for each period, or split them with --set by=COLUMN."
            )
    return found[:1]
