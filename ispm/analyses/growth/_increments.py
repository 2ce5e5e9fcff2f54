"""What the methods that fit a curve to tagged animals' increments share."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from pydantic import Field

from ispm.analyses.framework import time_at_liberty as recaptures
from ispm.analyses.framework.length_bins import BINS, Bins, beyond_the_data, matrix_table, middles
from ispm.analyses.framework.method import Findings
from ispm.analyses.framework.records import Records
from ispm.analyses.statistics.fixed_parameters import HoldingSettings
from ispm.analyses.statistics.maximum_likelihood import Maximum, Named, Unknown
from ispm.dynamics.growth import growth_matrix, logistic_growth
from ispm.errors import InputError
from ispm.layout import Chart, Panel, Trace
from ispm.numerics.arrays import Floats, Values

COLUMNS = f"{recaptures.SIZES}; {recaptures.LIBERTY}; perhaps count"

_LONGEST_YEARS = 60
_OUTLYING = 5.0


class CurveSettings(HoldingSettings):
    length: Bins | None = Field(None, description=f"{BINS} They ask for growth.csv.")
    matrix_years: float = Field(
        1.0, gt=0, le=10, description="The time that the matrix in growth.csv spans."
    )


class Increments(NamedTuple):
    length: Floats
    grown: Floats
    years: Floats
    counts: Floats

    def mean(self, values: Floats) -> float:
        return float(np.average(values, weights=self.counts))

    @property
    def rate(self) -> float:
        """The mean growth in a year, or a small positive number, to start from."""
        return max(self.mean(self.grown) / self.mean(self.years), 1e-3 * self.mean(self.length))

    @property
    def spread(self) -> float:
        return max(float(self.grown.std()), 1e-3 * self.mean(self.length))


def read_increments(
    settings: CurveSettings, tags: Records, parameters: int
) -> tuple[Records, Increments]:
    if settings.length is None:
        settings.refuse_given("matrix_years", when="without the bins of 'length'")
    tags = recaptures.measured(tags)
    tags = tags.without(recaptures.years_at_liberty(tags) == 0, "they had no time at liberty")
    tags = tags.counted()
    tags.need(parameters + 1, "this curve")
    before, after = (tags.positive(column) for column in recaptures.LENGTHS)
    years = recaptures.years_at_liberty(tags)
    why = f"it was at liberty for over {_LONGEST_YEARS} years. Check its dates, or their unit."
    tags.refuse(years > _LONGEST_YEARS, None, why)
    tags.need_contrast(before, 2, "length at release")
    if (after <= before).all():
        raise InputError(f"{tags.name}: there is no contrast, since no animal grew.")
    return tags, Increments(before, after - before, years, tags.counts())


def normal_misfit(residual: Values, sd: Values) -> Values:
    return jnp.log(sd * np.sqrt(2 * np.pi)) + (residual / sd) ** 2 / 2


def compounded(
    monthly: Callable[[Array], Array], length: Values, months: Values, most: int
) -> Array:
    """The increment over some months, each taken from the length then reached."""

    def month(size: Array, k: Array) -> tuple[Array, None]:
        return size + jnp.clip(months - k, 0, 1) * monthly(size), None

    start = jnp.asarray(length, float)
    return jax.lax.scan(month, start, jnp.arange(most))[0] - start


def logistic_rate(p: Named, length: Values) -> Values:
    """The inverse logistic's increment, which falls from `maximum` to any `minimum`."""
    least = p.get("minimum", 0.0)
    return least + logistic_growth(length, p["maximum"] - least, p["inflection"], p["scale"])


def logistic_unknowns(data: Increments, years: float) -> dict[str, Unknown]:
    """Those of `logistic_rate`, for an increment that spans this time."""
    return {
        "maximum": Unknown(2 * data.rate * years, log=True),
        "minimum": Unknown(data.rate * years / 10, lower=0.0),
        "inflection": Unknown(data.mean(data.length + data.grown / 2)),
        "scale": Unknown(max(float(np.ptp(data.length)) / 5, data.spread), log=True),
    }


def whole_months(years: Floats) -> Floats:
    return np.round(12 * years)


def lengths_shown(data: Increments) -> Floats:
    return np.linspace(data.length.min(), data.length.max(), 50)


def lengths_of_matrix(settings: CurveSettings) -> Floats:
    return middles(settings.length.all_edges) if settings.length else np.zeros(0)


def curve_findings(
    settings: CurveSettings,
    tags: Records,
    data: Increments,
    found: Maximum,
    names: Sequence[str],
    warnings: Sequence[str] = (),
) -> Findings:
    """`found` also holds what `one_curve` reads."""
    tables, panel, doubts = one_curve(settings, tags, data, found.values, found.errors["annual"])
    shown = recaptures.thinned(len(tags))
    residuals = Trace(data.years[shown], tables["fitted"]["residual"].to_numpy()[shown], "dots")
    return Findings(
        pd.concat(found.rows(name) for name in names),
        [
            curve_chart([panel]),
            Chart([Panel("", [residuals])], "years at liberty", "residual (sd)", "Residuals."),
        ],
        [f"{data.counts.sum():g} recaptures."],
        [*found.warnings, *warnings, *doubts],
        found.failures,
        tables,
        {**found.statistics, "n": data.counts.sum()},
    )


def one_curve(
    settings: CurveSettings,
    tags: Records,
    data: Increments,
    values: Mapping[str, Floats],
    annual_se: Floats,
) -> tuple[dict[str, pd.DataFrame], Panel, list[str]]:
    """The tables, the plot and the warnings of a curve.

    Args:
        values: Each animal's `fitted` increment and its `fitted_sd`; the `annual` increment at
            `lengths_shown`; and `matrix_mean` and `matrix_sd` at `lengths_of_matrix`.
    """
    grid, annual, gap = lengths_shown(data), values["annual"], data.grown - values["fitted"]
    fitted = {
        "row": list(tags.sheet.rows),
        "release_length": data.length,
        "liberty_years": data.years,
        "increment": data.grown,
        "fitted": values["fitted"],
        "residual": gap / values["fitted_sd"],
    }
    tables = {
        "fitted": pd.DataFrame(fitted),
        "curve": pd.DataFrame({"length": grid, "annual_increment": annual, "se": annual_se}),
    }
    warnings = []
    if (odd := np.abs(gap) > _OUTLYING * values["fitted_sd"]).any():
        rows = tags.rows_among(odd)
        warnings.append(f"Row {rows} lies over {_OUTLYING:g} sd from the curve. Check the records.")
    if settings.length:
        edges = settings.length.all_edges
        matrix = np.asarray(growth_matrix(edges, values["matrix_mean"], values["matrix_sd"]))
        tables["growth"] = matrix_table(edges, matrix)
        warnings += beyond_the_data(edges, data.length)
    shown = recaptures.thinned(len(tags))
    as_annual = np.interp(data.length, grid, annual) + gap / np.maximum(data.years, 1)
    traces = [
        Trace(data.length[shown], as_annual[shown], "dots"),
        Trace(grid, annual, interval=(annual - 2 * annual_se, annual + 2 * annual_se)),
    ]
    return tables, Panel("", traces), warnings


def curve_chart(panels: Sequence[Panel]) -> Chart:
    caption = (
        "The mean growth in a year, within two standard errors. Each dot is the curve plus an "
        "animal's residual, which is per year if it was at liberty for longer."
    )
    return Chart(panels, "length at release", "annual increment", caption)


def with_one_sigma(
    increment: Callable[[Named, Values, Values], Values], settings: CurveSettings, data: Increments
) -> Callable[[Named, Increments], Named]:
    """What `one_curve` reads, given the mean increment by length and years."""

    def derived(p: Named, x: Increments) -> Named:
        return {
            "fitted": increment(p, x.length, x.years),
            "annual": increment(p, lengths_shown(data), 1.0),
            "matrix_mean": increment(p, lengths_of_matrix(settings), settings.matrix_years),
            "fitted_sd": p["sigma"],
            "matrix_sd": p["sigma"],
        }

    return derived
