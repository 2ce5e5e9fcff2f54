"""Mortality from tag recaptures (Brownie et al. 1985; Hoenig et al. 1998)."""

from typing import Literal, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from pydantic import Field, model_validator

from ispm.analyses.framework.method import Findings, Method
from ispm.analyses.framework.records import Records
from ispm.analyses.framework.seasons import months_of, whole_years
from ispm.analyses.statistics.fixed_parameters import HoldingSettings, holding
from ispm.analyses.statistics.maximum_likelihood import Maximum, Named, Unknown, maximise
from ispm.analyses.tagging._release_matrix import read_releases, residual_chart
from ispm.dynamics.catch_equation import mean_survival
from ispm.errors import InputError
from ispm.layout import Chart, Panel, Trace
from ispm.numerics.arrays import Floats, Integers, Values

_INSTANTANEOUS = (
    "reporting_rate",
    "initial_retention",
    "shedding_rate",
    "high_grading",
    "mean_catch",
)


class BrownieSettings(HoldingSettings):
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


def brownie(settings: BrownieSettings, table: Records, effort: Records | None = None) -> Findings:
    yearly = 12 if "release_month" in table else 1
    unit = "month" if yearly > 1 else "year"
    times = [_periods(table, f"{x}_", yearly) for x in ("release", "recapture")]
    tags = read_releases(table, times[0], times[1], unit)
    seen = tags.matrix(table.numbers("n_recaptured"))
    why = "more of this release were recaptured than released. Correct one of them."
    table.refuse((seen.sum(axis=1) > tags.released)[tags.cohort], "n_released", why)
    calendar, mixing = tags.first + np.arange(tags.periods), settings.mixing_steps
    # Tags die and are caught while they mix, as in a spec: those recaptures are only not scored.
    open_cells = np.arange(tags.periods) >= tags.start[:, None] + mixing
    table.without(times[1] - times[0] < mixing, "the tags had not yet mixed")
    seen = seen * open_cells
    never = tags.released - seen.sum(axis=1)
    if not seen.any():
        raise InputError(f"{table.name} has too few rows: none has a recapture after mixing.")
    last = int(tags.start[open_cells.any(axis=1)][-1])
    if settings.model == "classic":
        settings.refuse_given(*_INSTANTANEOUS, when="on the classic model")
        if effort is not None:
            raise InputError("The classic model takes no effort. Leave out the second table.")
        unknowns, rates = _classic(tags.periods, last, mixing), None
    else:
        if effort is not None and "F" in settings.fixed:
            raise InputError("fixed.F: with effort, F is q times it. Leave out one or the other.")
        scale = np.ones(tags.periods) if effort is None else _effort(effort, calendar, yearly)
        why = f"tags were recaptured in a {unit} that has no effort. Correct one of them."
        table.refuse(((seen > 0) & (scale == 0))[tags.cohort, tags.period], "n_recaptured", why)
        which = np.arange(tags.periods) if effort is None else calendar % yearly
        rates = _Rates(settings, calendar, yearly, scale, which)
        unknowns = rates.unknowns(seen.sum() / (tags.released @ open_cells.sum(axis=1)))
    unknowns = holding(unknowns, settings.fixed)
    free = sum(np.sum(~np.broadcast_to(x.fixed, np.shape(x.start))) for x in unknowns.values())
    if free > open_cells.sum():
        raise InputError(
            f"{table.name} has too few rows: {open_cells.sum()} pairs of release and recapture "
            f"cannot give {free} parameters. Add releases or effort, or set fixed.M."
        )
    seen_share = settings.reporting_rate * settings.initial_retention

    def chances(p: Named) -> Values:
        deaths, recaptured = rates.each(p) if rates else (-jnp.log(p["S"]), p["f"])
        before = jnp.append(0.0, jnp.cumsum(deaths))
        alive = jnp.exp(
            jnp.where(open_cells, before[tags.start, None] - before[None, :-1], -jnp.inf)
        )
        return seen_share * recaptured[None] * alive

    def terms(p: Named, _: None) -> Array:
        cells = chances(p)
        return -jnp.log(jnp.column_stack([cells, 1 - cells.sum(axis=1)]) + 1e-300)

    found = maximise(
        terms,
        unknowns,
        None,
        counts=np.column_stack([seen, never]),
        derived=lambda p, _: {"chances": chances(p), **(rates.results(p) if rates else {})},
        positive=["q", "legal_biomass"],
    )
    fitted = (seen.sum(axis=1) + never)[:, None] * found.values["chances"]
    if rates:
        rows, doubts = rates.rows(found, effort is not None), rates.doubts(found)
    else:
        rows, doubts = _classic_rows(found, _labels(calendar, yearly), last, mixing)
    cohort, period = np.nonzero(open_cells)
    cells = {
        **{f"release_{k}": x for k, x in _labels(calendar[tags.start[cohort]], yearly).items()},
        **{f"recapture_{k}": x for k, x in _labels(calendar[period], yearly).items()},
    }
    notes = [f"{seen.sum():g} of {seen.sum() + never.sum():g} tags were recaptured."]
    if "mean_harvest_rate" in set(rows["name"]):
        notes.append(f"The mean harvest rate is {found.values['mean_harvest_rate']:.3g}.")
    years = calendar / yearly
    totals = [Trace(years, seen.sum(axis=0), "dots"), Trace(years, fitted.sum(axis=0))]
    return Findings(
        rows,
        [
            Chart([Panel("", totals)], "year", "tags", "Recaptures, and those expected."),
            residual_chart(years, tags.start, seen, fitted, unit),
        ],
        notes,
        [*found.warnings, *doubts],
        found.failures,
        {
            "fitted": pd.DataFrame(
                {**cells, "n_recaptured": seen[open_cells], "fitted": fitted[open_cells]}
            )
        },
        {**found.statistics, "n": seen.sum() + never.sum()},
    )


class _Rates:
    """F in each period is its `scale`, of effort or 1, times the `level` that `which` names."""

    def __init__(
        self,
        settings: BrownieSettings,
        calendar: Integers,
        yearly: int,
        scale: Floats,
        which: Integers,
    ) -> None:
        self.settings, self.calendar, self.yearly, self.which = settings, calendar, yearly, which
        self.unit = float(scale[scale > 0].mean())
        self.scale = scale / self.unit
        self.informed = np.bincount(which, scale) > 0
        years, periods = np.unique(calendar // yearly, return_counts=True)
        self.years = years[periods == yearly]

    def unknowns(self, recaptured: float) -> dict[str, Unknown]:
        given = self.settings
        start = min(recaptured / (given.reporting_rate * given.initial_retention), 1.0)
        return {
            "M": Unknown(0.2, lower=-1.0),  # A negative M is flagged, and not hidden by a bound.
            "F": Unknown(start * self.informed, lower=0.0, fixed=~self.informed),
        }

    def each(self, p: Named) -> tuple[Array, Array]:
        """Deaths and tag loss in each period, and the share of its starters that is caught."""
        fishing = p["F"][self.which] * self.scale
        z = fishing + (p["M"] + self.settings.shedding_rate) / self.yearly
        return z, fishing * mean_survival(z, jnp.exp(-z))

    def results(self, p: Named) -> Named:
        fishing, kept = p["F"][self.which] * self.scale, 1 - self.settings.high_grading
        in_year = 1.0 * (self.calendar // self.yearly == self.years[:, None])
        month = self.calendar % self.yearly
        mean_rate = -kept * jnp.expm1(-fishing @ (1 / np.bincount(month)[month]))
        return {
            "q": p["F"] / self.unit,
            "fishing": fishing,
            "harvest_rate": -kept * jnp.expm1(-in_year @ fishing),
            "mean_harvest_rate": mean_rate,
            "legal_biomass": (self.settings.mean_catch or 1.0) / mean_rate,
        }

    def rows(self, found: Maximum, has_effort: bool) -> pd.DataFrame:
        fishing = found.rows("fishing", **_labels(self.calendar, self.yearly)).assign(name="F")
        rows = [found.rows("M")]
        if has_effort:
            months = {"month": np.arange(len(self.informed)) + 1} if self.yearly > 1 else {}
            rows.append(found.rows("q", **months)[self.informed])
        if len(self.years):
            rows.append(found.rows("harvest_rate", year=self.years))
        if len(self.calendar) >= self.yearly:
            names = ["mean_harvest_rate", "legal_biomass"][: 1 + bool(self.settings.mean_catch)]
            rows += [found.rows(name) for name in names]
        return pd.concat([*rows, fishing])

    def doubts(self, found: Maximum) -> list[str]:
        doubts = {
            "M is negative, which is impossible. The reporting rate may be too low.": (
                found.values["M"] < 0
            ),
            "Every tag is taken to be kept and reported, so F may be far too low and M too high. "
            "Set reporting_rate.": "reporting_rate" not in self.settings.model_fields_set,
            "The recaptures span under a year, so there is no harvest rate.": (
                len(self.calendar) < self.yearly
            ),
        }
        return [text for text, holds in doubts.items() if holds]


def _classic(periods: int, last: int, mixing: int) -> dict[str, Unknown]:
    """From the `last` release on, survival cannot be told from recapture, so it is held at 1."""
    known, scored = np.arange(periods) < last, np.arange(periods) >= mixing
    return {
        "S": Unknown(np.where(known, 0.6, 1.0), log=True, fixed=~known),
        "f": Unknown(scored * min(0.05, 0.5 / periods), lower=0.0, upper=1.0, fixed=~scored),
    }


def _classic_rows(
    found: Maximum, labels: dict[str, Integers], last: int, mixing: int
) -> tuple[pd.DataFrame, list[str]]:
    rows = [found.rows("S", **labels)[:last], found.rows("f", **labels)[mixing : last + 1]]
    doubt = "A survival is above 1, which is impossible."
    return pd.concat(rows), [doubt] * bool((found.values["S"] > 1).any())


def _periods(table: Records, prefix: str, yearly: int) -> Integers:
    years = whole_years(table, f"{prefix}year")
    return years if yearly == 1 else 12 * years + months_of(table, f"{prefix}month") - 1


def _labels(calendar: Integers, yearly: int) -> dict[str, Integers]:
    return {"year": calendar // yearly, **({"month": calendar % 12 + 1} if yearly > 1 else {})}


def _effort(table: Records, calendar: Integers, yearly: int) -> Floats:
    """Rows of the same period, as of several areas, are added up."""
    outside = ~np.isin(_periods(table, "", yearly), calendar)
    table = table.without(outside, "they are before the first release or after the last recapture")
    periods = _periods(table, "", yearly)
    if len(missing := np.setdiff1d(calendar, periods)):
        when = ", ".join(f"{key} {x[0]}" for key, x in _labels(missing, yearly).items())
        raise InputError(f"{table.name} has no row for {when}. Add one, with 0 if none fished.")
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
