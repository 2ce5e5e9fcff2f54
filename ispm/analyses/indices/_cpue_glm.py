"""Standardise CPUE into an index, by the least-squares means of a GLM."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Literal

import numpy as np
import pandas as pd
import scipy.special
from pydantic import BeforeValidator, Field

from ispm.analyses.framework.method import MethodResult, Window, estimates, series_trace
from ispm.analyses.framework.records import Records
from ispm.analyses.framework.seasons import SeasonSettings, months_of, source_of
from ispm.analyses.indices._delta_lognormal import fit_delta_lognormal
from ispm.analyses.statistics.glm import Regression
from ispm.analyses.statistics.sparse_glm import Factor, fit_factors, least_squares_means
from ispm.charts import Chart, Panel, Trace
from ispm.errors import Message, listing
from ispm.fields.axes import as_label
from ispm.numerics.arrays import Floats, Integers, Values
from ispm.option_names import override
from ispm.spec.document.schema import Names

ErrorDistribution = Annotated[
    Literal["lognormal", "gamma", "poisson", "tweedie", "delta_lognormal"],
    Field(
        description="'lognormal' or 'gamma'; with zeros, 'delta_lognormal', 'poisson' or 'tweedie'."
    ),
]
Weights = Annotated[
    Literal["equal", "effort"],
    Field(description="Of the rows: 'equal', or 'effort' as they always are for 'poisson'."),
]
_Year = Annotated[int, BeforeValidator(as_label)]
_Creep = Annotated[
    dict[_Year, Annotated[float, Field(gt=-100)]],
    BeforeValidator(lambda value: value if isinstance(value, dict) else {0: value}),
]
_POWERS = {"lognormal": None, "delta_lognormal": None, "poisson": 1.0, "tweedie": 1.5, "gamma": 2.0}


class IndexSettings(SeasonSettings):
    """The settings of an index that is standardised by GLM."""

    factors: Names = Field([], description="Columns of labels; 'a/b' is b nested within a.")
    covariates: Names = Field([], description="Columns of numbers; 'depth^2' is a square.")
    per: Names = Field([], description="Columns besides year that the index has a value for.")
    distribution: ErrorDistribution = "lognormal"
    weights: Weights = "equal"
    creep: _Creep = Field(
        {}, description="Yearly rise in efficiency, in percent; or creep.YEAR=RISE from each year."
    )
    rescale_before: dict[_Year, Annotated[float, Field(gt=0)]] = Field(
        {}, description="For a change of gear: rescale_before.YEAR=FACTOR for earlier years."
    )
    smooth_years: Window = Field(1, description="Years in a centred mean of the index.")

    @property
    def columns(self) -> list[str]:
        """The columns that the model's terms read."""
        nested = [x.strip() for factor in self.factors for x in factor.split("/")]
        return ["year", *self.per, *nested, *(x.removesuffix("^2") for x in self.covariates)]


def usable_rows(settings: IndexSettings, rows: Records, also: Sequence[str]) -> Records:
    """The rows that lack nothing, and have some effort."""
    rows = rows.complete(*(source_of(rows, x) for x in [*settings.columns, "effort", *also]))
    rows = rows.without(rows.not_negative("effort") == 0, "their effort is 0")
    rows.need(2, "an index")
    return rows


def standardise(settings: IndexSettings, rows: Records, catch: Floats, what: str) -> MethodResult:
    """The index of `catch` over the column `effort`, where `what` says what is caught."""
    power = _POWERS[settings.distribution]
    if power == 1 and settings.weights == "equal":
        settings.refuse_given("weights", when="on a poisson model, which weights by effort")
    if settings.distribution in ("lognormal", "gamma"):
        rows.refuse(
            catch == 0,
            None,
            f"it has no {what}, which a {settings.distribution} model cannot take.",
            f"Use {override('distribution', 'tweedie')} or delta_lognormal, or poisson for counts.",
        )
    terms = [["year", *settings.per], *(factor.split("/") for factor in settings.factors)]
    factors = [Factor.of({x.strip(): _labels(settings, rows, x.strip()) for x in t}) for t in terms]
    empty = [factor.total(catch) == 0 for factor in factors]
    empty_levels = [x for f, e in zip(factors, empty, strict=True) for x in np.array(f.names)[e]]
    kept = ~np.any([e[f.codes] for f, e in zip(factors, empty, strict=True)], axis=0)
    rows = rows.without(~kept, f"one of their levels has no {what} at all")
    catch = catch[kept]
    rows.need(2, f"an index of {what}")
    factors = [factor.where(kept) for factor in factors]
    effort = rows.numbers("effort")
    cpue = catch / effort
    periods = factors[0]
    weights = effort if settings.weights == "effort" or power == 1 else np.ones(len(rows))
    covariates = {
        name: rows.numbers(name.removesuffix("^2")) ** (2 if name.endswith("^2") else 1)
        for name in settings.covariates
    }
    delta = None
    if settings.distribution == "delta_lognormal":
        delta = fit_delta_lognormal(cpue, factors, rows.name, weights, covariates)
        model = delta.positive
        index_model = delta.log_index
        gradients = np.eye(len(periods.levels))
    else:
        model = index_model = fit_factors(
            cpue, factors, rows.name, power=power, weights=weights, covariates=covariates
        )
        gradients = least_squares_means(model, factors)
    years = periods.levels["year"].to_numpy()
    logs = gradients @ index_model.coefficients + _log_adjustment(settings, years)
    index = index_model.from_logs("index", logs, gradients, **periods.labels)
    nominal = periods.total(catch) / periods.total(effort)
    estimate_rows = [index]
    if settings.smooth_years > 1:
        estimate_rows.append(_smoothed(settings, index_model, periods, logs, gradients))

    if power is None:
        residuals = np.log(cpue[cpue > 0] / model.fitted) * np.sqrt(weights[cpue > 0])
    else:
        variance = np.maximum(model.fitted**power, np.finfo(float).tiny)
        residuals = (cpue - model.fitted) * np.sqrt(weights) / np.sqrt(variance)
    named = listing([*map("/".join, terms), *covariates], most=40)
    warnings = []
    if empty_levels:
        problem = f"Left out, since they have no {what} at all: {listing(empty_levels)}."
        fix = "Such a year's index is 0, which a lognormal likelihood cannot take."
        warnings.append(Message("left_out", problem, fix if empty[0].any() else ""))
    if len(terms) == 1 and not covariates:
        fix = "Name 'factors' or 'covariates'."
        warnings.append(Message("not_standardised", "The index is standardised for nothing.", fix))
    warnings += _idle_setting_warnings(settings, years)
    result = MethodResult(
        pd.concat([*estimate_rows, estimates("nominal", nominal, **periods.labels)]),
        [
            index_chart(index, settings.per, f"{what} per unit of effort", nominal),
            _residual_chart(
                residuals / np.sqrt(max(model.dispersion, 1e-300)), is_logged=power is None
            ),
        ],
        notes=[
            f"A {settings.distribution.replace('_', '-')} GLM of {len(rows):,} catch rates on "
            f"{named}.",
            *_adjustment_notes(settings, years),
        ],
        warnings=warnings,
        failures=index_model.failures,
        tables={"index": index_table(index), "effects": _effects_table(model, len(years))},
        statistics={
            "n": len(rows),
            "n_parameters": len(model.names),
            "dispersion": model.dispersion,
        },
    )
    return delta.added_to(result, settings.per) if delta else result


def index_table(rows: pd.DataFrame) -> pd.DataFrame:
    """Rows of estimates as the table of an observation."""
    labels = rows.drop(columns=["name", "estimate", "se", "lower", "upper"])
    return labels.assign(value=rows["estimate"], cv=rows["se"] / rows["estimate"])


def index_chart(index: pd.DataFrame, per: Sequence[str], unit: str, nominal: Floats) -> Chart:
    """The chart of the standardised index and the nominal CPUE, with a panel for each `per`."""
    parts = Factor.of({x: index[x].to_numpy() for x in per} or {"": np.full(len(index), "")})
    panels = []
    for k, title in enumerate(parts.names):
        line = series_trace(index[parts.codes == k], "standardised")
        dots = Trace(line.x, nominal[parts.codes == k], "dots", "nominal")
        panels.append(Panel(title.strip(), [line, dots]))
    return Chart(panels, "year", unit, "The index with its 95% intervals, and the raw rates.")


def _labels(settings: IndexSettings, rows: Records, column: str) -> Values:
    """Each row's label in a column, where a year or month may come from its date."""
    if column == "year":
        return settings.years_of(rows)
    return months_of(rows) if source_of(rows, column) == "date" else rows.labels(column)


def _log_adjustment(settings: IndexSettings, years: Integers) -> Floats:
    """The log of the factor by which `creep` and `rescale_before` scale each year's index."""
    span = np.arange(years.min(), years.max() + 1)
    rise = np.zeros(len(span))
    for first, percent in sorted(settings.creep.items()):
        rise[span >= first] = np.log1p(percent / 100)
    logs: Floats = (rise[0] - np.cumsum(rise))[years - span[0]]
    for first, factor in settings.rescale_before.items():
        logs[years < first] += np.log(factor)
    return logs


def _adjustment_notes(settings: IndexSettings, years: Integers) -> list[str]:
    """A finding, if the index is not the GLM's alone."""
    if not _log_adjustment(settings, years).any():
        return []
    keys = " and ".join(f"'{x}'" for x in ("creep", "rescale_before") if getattr(settings, x))
    return [f"The index is then adjusted by {keys}, and the nominal catch rates are not."]


def _idle_setting_warnings(settings: IndexSettings, years: Integers) -> list[Message]:
    """Warnings of the keys of `creep` and `rescale_before` that change nothing.

    They are not errors, since another group of `by` may have those years.
    """
    first = years.min()
    last = years.max()
    idle = [f"creep.{year}" for year in settings.creep if year > last]
    idle += [f"rescale_before.{x}" for x in settings.rescale_before if not first < x <= last]
    problem = f"does not change the trend, which is from {first} to {last}."
    return [Message("no_effect", f"{key} {problem}", place=key) for key in idle]


def _smoothed(
    settings: IndexSettings, model: Regression, periods: Factor, logs: Floats, gradients: Floats
) -> pd.DataFrame:
    """Rows of estimates.csv for the centred mean of the index."""
    labels: Mapping[str, Values] = periods.labels
    near = np.abs(labels["year"][:, None] - labels["year"]) <= settings.smooth_years // 2
    for column in settings.per:
        near &= labels[column][:, None] == labels[column]
    parts = near * np.exp(logs) / near.sum(axis=1, keepdims=True)
    means = parts.sum(axis=1)
    return model.from_logs("smoothed", np.log(means), parts / means[:, None] @ gradients, **labels)


def _effects_table(model: Regression, skipped: int) -> pd.DataFrame:
    """The table of the GLM's coefficients, bar the first `skipped`, which are the index's."""
    columns = {"term": model.names, "effect": model.coefficients}
    return pd.DataFrame({**columns, "se": np.sqrt(np.diag(model.covariance))})[skipped:]


def _residual_chart(residuals: Floats, *, is_logged: bool) -> Chart:
    """The normal quantile plot of the residuals."""
    count = min(len(residuals), 200)
    shares = (np.arange(count) + 0.5) / count
    normal = scipy.special.ndtri(shares)
    observed = np.quantile(residuals, shares, method="hazen")
    panel = Panel("", [Trace(normal, observed, "dots"), Trace(normal, normal)])
    caption = (
        "Quantiles of the residuals of the logarithms. Lognormal errors would lie along the line."
        if is_logged
        else "Quantiles of the Pearson residuals, which are skewed where the means are small."
    )
    return Chart([panel], "normal quantile", "residual", caption, folded=True)
