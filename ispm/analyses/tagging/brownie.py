"""Mortality from tag recaptures (Brownie et al. 1985; Hoenig et al. 1998)."""

from typing import Literal, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from pydantic import Field, model_validator

from ispm.analyses.framework.method import Method, MethodResult
from ispm.analyses.framework.records import Records
from ispm.analyses.framework.seasons import months_of, whole_years
from ispm.analyses.statistics.fixed_parameters import FixedParameterSettings, fix_parameters
from ispm.analyses.statistics.maximum_likelihood import (
    MLEParameter,
    MLEResult,
    NamedArrays,
    maximise,
)
from ispm.analyses.tagging._release_matrix import read_release_matrix, residual_chart
from ispm.charts import Chart, Panel, Trace
from ispm.dynamics.catch_equation import mean_survival
from ispm.errors import InputError, Message
from ispm.numerics.arrays import Floats, Integers, Values

_INSTANTANEOUS = (
    "reporting_rate",
    "initial_retention",
    "shedding_rate",
    "high_grading",
    "mean_catch",
)


class BrownieSettings(FixedParameterSettings):
    """The settings of `brownie`."""

    model: Literal["instantaneous", "classic"] = Field(
        "instantaneous", description="F and M; or survival S and recapture rate f."
    )
    reporting_rate: float = Field(1.0, gt=0, le=1, description="The share of tags reported.")
    initial_retention: float = Field(1.0, gt=0, le=1, description="The share kept at first.")
    shedding_rate: float = Field(0.0, ge=0, description="Later tag loss, per year.")
    mixing_steps: int = Field(0, ge=0, description="Each release's first periods, not scored.")
    high_grading: float = Field(0.0, ge=0, lt=1, description="The share of the catch put back.")
    mean_catch: float | None = Field(None, gt=0, description="A year's, for legal biomass.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.by and self.mean_catch:
            raise ValueError("mean_catch cannot be every group's. Pick one with 'only', not 'by'")
        return self


def brownie(
    settings: BrownieSettings, table: Records, effort: Records | None = None
) -> MethodResult:
    """Estimate F and M, or survival and recapture rates, from recaptures by release and period."""
    periods_a_year = 12 if "release_month" in table else 1
    unit = "month" if periods_a_year > 1 else "year"
    times = [_periods(table, f"{x}_", periods_a_year) for x in ("release", "recapture")]
    tags = read_release_matrix(table, times[0], times[1], unit)
    observed = tags.matrix(table.numbers("n_recaptured"))
    table.refuse(
        (observed.sum(axis=1) > tags.released)[tags.cohort],
        "n_released",
        "more of this release were recaptured than released.",
        "Correct one of them.",
    )
    calendar = tags.first + np.arange(tags.periods)
    mixing = settings.mixing_steps
    # Tags die and are caught while they mix, as in a spec: those recaptures are only not scored.
    is_scored = np.arange(tags.periods) >= tags.start[:, None] + mixing
    table.without(times[1] - times[0] < mixing, "the tags had not yet mixed")
    observed = observed * is_scored
    never_recaptured = tags.released - observed.sum(axis=1)
    if not observed.any():
        raise InputError(
            f"{table.name} has too few rows: none has a recapture after mixing.",
            code="insufficient_data",
            place=table.name,
        )
    last_release = int(tags.start[is_scored.any(axis=1)][-1])
    if settings.model == "classic":
        settings.refuse_given(*_INSTANTANEOUS, when="on the classic model")
        if effort is not None:
            raise InputError(
                "The classic model takes no effort.", "Leave out the second table.", code="conflict"
            )
        parameters = _classic_parameters(tags.periods, last_release, mixing)
        rates = None
    else:
        if effort is not None and "F" in settings.fixed:
            raise InputError(
                "fixed.F: with effort, F is q times it.",
                "Leave out one or the other.",
                code="conflict",
            )
        scale = (
            np.ones(tags.periods) if effort is None else _effort(effort, calendar, periods_a_year)
        )
        table.refuse(
            ((observed > 0) & (scale == 0))[tags.cohort, tags.period],
            "n_recaptured",
            f"tags were recaptured in a {unit} that has no effort.",
            "Correct one of them.",
            code="conflict",
        )
        f_index = np.arange(tags.periods) if effort is None else calendar % periods_a_year
        rates = _InstantaneousRates(settings, calendar, periods_a_year, scale, f_index)
        parameters = rates.parameters(observed.sum() / (tags.released @ is_scored.sum(axis=1)))
    parameters = fix_parameters(parameters, settings.fixed)
    n_estimated = sum(
        np.sum(~np.broadcast_to(x.fixed, np.shape(x.start))) for x in parameters.values()
    )
    if n_estimated > is_scored.sum():
        raise InputError(
            f"{table.name} has too few rows: {is_scored.sum()} pairs of release and recapture "
            f"cannot give {n_estimated} parameters.",
            "Add releases or effort, or set fixed.M.",
            code="insufficient_data",
            place=table.name,
        )
    detection = settings.reporting_rate * settings.initial_retention

    def probabilities(p: NamedArrays) -> Values:
        z, recaptured = rates.by_period(p) if rates else (-jnp.log(p["S"]), p["f"])
        cumulative_z = jnp.append(0.0, jnp.cumsum(z))
        alive = jnp.exp(
            jnp.where(is_scored, cumulative_z[tags.start, None] - cumulative_z[None, :-1], -jnp.inf)
        )
        return detection * recaptured[None] * alive

    def terms(p: NamedArrays, _: None) -> Array:
        cells = probabilities(p)
        return -jnp.log(jnp.column_stack([cells, 1 - cells.sum(axis=1)]) + 1e-300)

    mle = maximise(
        terms,
        parameters,
        None,
        counts=np.column_stack([observed, never_recaptured]),
        derived=lambda p, _: {"chances": probabilities(p), **(rates.results(p) if rates else {})},
        positive=["q", "legal_biomass"],
    )
    fitted = (observed.sum(axis=1) + never_recaptured)[:, None] * mle.values["chances"]
    if rates:
        rows = rates.rows(mle, effort is not None)
        warnings = rates.warnings(mle)
    else:
        rows, warnings = _classic_rows(mle, _labels(calendar, periods_a_year), last_release, mixing)
    cohort, period = np.nonzero(is_scored)
    cells = {
        **{
            f"release_{k}": x
            for k, x in _labels(calendar[tags.start[cohort]], periods_a_year).items()
        },
        **{f"recapture_{k}": x for k, x in _labels(calendar[period], periods_a_year).items()},
    }
    n_recaptured = table.numbers("n_recaptured").sum()
    notes = [f"{n_recaptured:.0f} of {tags.released.sum():.0f} tags were recaptured."]
    if mixing:
        notes.append(f"{observed.sum():.0f} of those were after mixing, and only they are fitted.")
    if "mean_harvest_rate" in set(rows["name"]):
        notes.append(f"The mean harvest rate is {mle.values['mean_harvest_rate']:.3g}.")
    years = calendar / periods_a_year
    caption = f"Recaptures{' after mixing' if mixing else ''}, and those expected."
    totals = [Trace(years, observed.sum(axis=0), "dots"), Trace(years, fitted.sum(axis=0))]
    return MethodResult(
        rows,
        [
            Chart([Panel("", totals)], "year", "tags", caption),
            residual_chart(years, tags.start, observed, fitted, unit),
        ],
        notes,
        [*mle.warnings, *warnings],
        mle.failures,
        {
            "fitted": pd.DataFrame(
                {**cells, "n_recaptured": observed[is_scored], "fitted": fitted[is_scored]}
            )
        },
        {**mle.statistics, "n": observed.sum() + never_recaptured.sum()},
    )


class _InstantaneousRates:
    """The rates of the instantaneous model (Hoenig et al. 1998).

    F in each period is its `scale`, of effort or 1, times the element of F that `f_index` names.
    """

    def __init__(
        self,
        settings: BrownieSettings,
        calendar: Integers,
        periods_a_year: int,
        scale: Floats,
        f_index: Integers,
    ) -> None:
        self.settings = settings
        self.calendar = calendar
        self.periods_a_year = periods_a_year
        self.f_index = f_index
        self.unit = float(scale[scale > 0].mean())
        self.scale = scale / self.unit
        self.informed = np.bincount(f_index, scale) > 0
        years, periods = np.unique(calendar // periods_a_year, return_counts=True)
        self.years = years[periods == periods_a_year]

    def parameters(self, recaptured: float) -> dict[str, MLEParameter]:
        """M and F, started from the share of tags that is recaptured in a period."""
        settings = self.settings
        start = min(recaptured / (settings.reporting_rate * settings.initial_retention), 1.0)
        return {
            # A negative M is flagged, and not hidden by a bound.
            "M": MLEParameter(0.2, lower=-1.0),
            "F": MLEParameter(start * self.informed, lower=0.0, fixed=~self.informed),
        }

    def by_period(self, p: NamedArrays) -> tuple[Array, Array]:
        """Deaths and tag loss in each period, and the share of its starters that is caught."""
        fishing = p["F"][self.f_index] * self.scale
        z = fishing + (p["M"] + self.settings.shedding_rate) / self.periods_a_year
        return z, fishing * mean_survival(z, jnp.exp(-z))

    def results(self, p: NamedArrays) -> NamedArrays:
        """q, F by period, the harvest rates and the legal biomass."""
        fishing = p["F"][self.f_index] * self.scale
        kept = 1 - self.settings.high_grading
        in_year = 1.0 * (self.calendar // self.periods_a_year == self.years[:, None])
        month = self.calendar % self.periods_a_year
        mean_rate = -kept * jnp.expm1(-fishing @ (1 / np.bincount(month)[month]))
        return {
            "q": p["F"] / self.unit,
            "fishing": fishing,
            "harvest_rate": -kept * jnp.expm1(-in_year @ fishing),
            "mean_harvest_rate": mean_rate,
            "legal_biomass": (self.settings.mean_catch or 1.0) / mean_rate,
        }

    def rows(self, mle: MLEResult, has_effort: bool) -> pd.DataFrame:
        """The rows of estimates.csv."""
        fishing = mle.rows("fishing", **_labels(self.calendar, self.periods_a_year)).assign(
            name="F"
        )
        rows = [mle.rows("M")]
        if has_effort:
            months = {"month": np.arange(len(self.informed)) + 1} if self.periods_a_year > 1 else {}
            rows.append(mle.rows("q", **months)[self.informed])
        if len(self.years):
            rows.append(mle.rows("harvest_rate", year=self.years))
        if len(self.calendar) >= self.periods_a_year:
            rows.append(mle.rows("mean_harvest_rate"))
            if self.settings.mean_catch:
                rows.append(mle.rows("legal_biomass"))
        return pd.concat([*rows, fishing])

    def warnings(self, mle: MLEResult) -> list[Message]:
        """Warnings of impossible estimates, and of doubtful assumptions."""
        warnings = []
        settings = self.settings
        if mle.values["M"] < 0:
            fix = "reporting_rate may be set too low."
            warnings.append(
                Message("impossible_estimate", "M is negative, which is impossible.", fix)
            )
        if "reporting_rate" not in settings.model_fields_set:
            is_kept = settings.initial_retention == 1 and not settings.shedding_rate
            biases = {"F": "F may be far too low", "M": "M may be too high"}
            effects = " and ".join(x for name, x in biases.items() if name not in settings.fixed)
            problem = f"Every tag is taken to be {'kept and reported' if is_kept else 'reported'}"
            problem += f", so {effects}." if effects else "."
            warnings.append(Message("full_reporting", problem, "Set reporting_rate."))
        if len(self.calendar) < self.periods_a_year:
            problem = "The recaptures span under a year, so there is no harvest rate."
            warnings.append(Message("partial_season", problem))
        return warnings


def _classic_parameters(periods: int, last: int, mixing: int) -> dict[str, MLEParameter]:
    """The parameters of the classic model: survival S and recapture rate f, by period.

    From the `last` release on, survival cannot be told from recapture, so it is fixed at 1.
    """
    known = np.arange(periods) < last
    scored = np.arange(periods) >= mixing
    return {
        "S": MLEParameter(np.where(known, 0.6, 1.0), log=True, fixed=~known),
        "f": MLEParameter(scored * min(0.05, 0.5 / periods), lower=0.0, upper=1.0, fixed=~scored),
    }


def _classic_rows(
    mle: MLEResult, labels: dict[str, Integers], last: int, mixing: int
) -> tuple[pd.DataFrame, list[Message]]:
    """The classic model's rows of estimates.csv, and any warning."""
    rows = [mle.rows("S", **labels)[:last], mle.rows("f", **labels)[mixing : last + 1]]
    warning = Message("impossible_estimate", "A survival is above 1, which is impossible.")
    return pd.concat(rows), [warning] if (mle.values["S"] > 1).any() else []


def _periods(table: Records, prefix: str, periods_a_year: int) -> Integers:
    """Each row's period, in years or months since year 0."""
    years = whole_years(table, f"{prefix}year")
    return years if periods_a_year == 1 else 12 * years + months_of(table, f"{prefix}month") - 1


def _labels(calendar: Integers, periods_a_year: int) -> dict[str, Integers]:
    """The year of each period, and its month if periods are months."""
    labels = {"year": calendar // periods_a_year}
    if periods_a_year > 1:
        labels["month"] = calendar % 12 + 1
    return labels


def _effort(table: Records, calendar: Integers, periods_a_year: int) -> Floats:
    """The effort in each period. Rows of the same period, as of several areas, are added up."""
    outside = ~np.isin(_periods(table, "", periods_a_year), calendar)
    table = table.without(outside, "they are before the first release or after the last recapture")
    periods = _periods(table, "", periods_a_year)
    if len(missing := np.setdiff1d(calendar, periods)):
        when = ", ".join(f"{key} {x[0]}" for key, x in _labels(missing, periods_a_year).items())
        raise InputError(
            f"{table.name} has no row for {when}.",
            "Add one, with 0 if none fished.",
            code="missing",
            place=table.name,
        )
    return np.bincount(periods - calendar[0], table.not_negative("effort")).astype(float)


METHOD = Method(
    "The Brownie model",
    {
        "recaptures": "release_year, n_released, recapture_year and n_recaptured; perhaps "
        "release_month and recapture_month",
        "effort": "year and effort, and month if the recaptures have it",
    },
    BrownieSettings,
    brownie,
    optional=1,
)
