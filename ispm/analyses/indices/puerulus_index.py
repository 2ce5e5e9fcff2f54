"""Settlement per collector over a season (de Lestang et al. 2012, section 4.1)."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field
from scipy.special import logsumexp, softmax

from ispm.analyses.framework.method import Method, MethodResult, series_trace
from ispm.analyses.framework.records import Records
from ispm.analyses.framework.seasons import SeasonSettings, SeasonStart, months_of, source_of
from ispm.analyses.indices._cpue_glm import index_table
from ispm.analyses.statistics.glm import Regression
from ispm.analyses.statistics.sparse_glm import Factor, fit_factors, level_contrasts
from ispm.charts import Chart, Panel, Trace
from ispm.errors import InputError, Message, listing
from ispm.fields.labels import fold
from ispm.numerics.arrays import Floats
from ispm.option_names import override


class PuerulusSettings(SeasonSettings):
    """The settings of `puerulus_index`."""

    season_start: SeasonStart = "05-01"
    fibres: dict[str, Annotated[float, Field(gt=0)]] = Field(
        {"tanikalon": 1.0, "boral_kinnears": 0.85},
        description="The relative efficiency of each label in the column fibre.",
    )


def puerulus_index(settings: PuerulusSettings, collections: Records) -> MethodResult:
    """Estimate each season's settlement per collector, with missing months filled in by a GLM."""
    rows = collections.complete("count")
    is_dated = source_of(rows, "month") == "date"
    counts = pd.DataFrame(
        {
            "site": rows.labels("site") if "site" in rows else "all",
            "year": settings.years_of(rows),
            "month": months_of(rows) if is_dated else rows.labels("month"),
            "count": rows.not_negative("count") / _efficiency(settings, rows),
            "collectors": rows.positive("collectors", 1.0),
        }
    )
    means = counts.groupby(["site", "year", "month"], sort=False, as_index=False).sum()
    means["mean"] = means["count"] / means["collectors"]
    index, model, months = _seasonal_index(means, "index", rows.name)
    estimate_rows = [index]
    warnings = []
    failures = list(model.failures)
    if empty_years := sorted(set(means["year"]) - set(index["year"])):
        problem = f"Nothing settled in {listing(empty_years)}, so the index leaves that out."
        warnings.append(Message("left_out", problem))
    sites = list(means.groupby("site", sort=False)) if means["site"].nunique() > 1 else []
    for site, part in sites:
        try:
            site_index, fit, _ = _seasonal_index(part, "site_index", rows.name)
        except InputError as error:
            problem = f"Site {site} has no index of its own. {error.problem}"
            warnings.append(Message("left_out", problem, error.fix))
            continue
        estimate_rows.append(site_index.assign(site=site))
        failures += [failure.at(f"site {site}") for failure in fit.failures]
        if unseen := sorted(set(means["month"]) - set(part["month"]), key=str):
            problem = f"Site {site}'s own index lacks month {listing(unseen)} in all years."
            warnings.append(Message("partial_season", problem))
    cells = means.groupby(["site", "year"], sort=False)["mean"].agg(["sum"]).reset_index()
    # The index is of every site and month, even in a year when a site was never visited.
    n_cells = len(index) * means["site"].nunique() * means["month"].nunique()
    gaps = n_cells - int(means["year"].isin(index["year"]).sum())
    sums = Trace(cells["year"].to_numpy(float), cells["sum"].to_numpy(), "dots", "sums at sites")
    panel = Panel("", [series_trace(index, "index"), sums])
    caption = "The index with its 95% intervals, and each site's sum over the months sampled."
    return MethodResult(
        pd.concat([*estimate_rows, months]),
        [Chart([panel], "year", "puerulus per collector", caption)],
        notes=[f"{len(means):,} monthly means were observed, and {gaps:,} were filled in."],
        warnings=warnings,
        failures=failures,
        tables={"index": index_table(index)},
        statistics={"n": len(means), "dispersion": model.dispersion},
    )


def _efficiency(settings: PuerulusSettings, rows: Records) -> Floats | float:
    """The relative efficiency of each row's collectors, from their fibre."""
    if "fibre" not in rows:
        if "fibres" in settings.model_fields_set:
            rows.sheet.require("fibre", "which the setting 'fibres' needs")
        return 1.0
    known = {fold(name): value for name, value in settings.fibres.items()}
    values = np.array([known.get(fold(str(x)), np.nan) for x in rows.labels("fibre")])
    rows.refuse(
        np.isnan(values),
        "fibre",
        f"it is not among {listing(known)}.",
        f"Give every fibre with {override('fibres.NAME', 'EFFICIENCY')}.",
        code="unknown_name",
    )
    return values


def _seasonal_index(
    means: pd.DataFrame, name: str, place: str
) -> tuple[pd.DataFrame, Regression, pd.DataFrame]:
    """Each season's sum over all months, averaged over sites; and each month's share of it."""
    terms = ("year", "month", "site")
    sites = means["site"].nunique()
    # The effect of a level with only zeros is minus infinity, and it informs no other.
    means = means[np.all([means.groupby(x)["mean"].transform("sum") > 0 for x in terms], axis=0)]
    if means.empty:
        raise InputError(
            f"{place} has too few rows: none has a count above 0.",
            code="insufficient_data",
            place=place,
        )
    factors: Sequence[Factor] = [Factor.of({x: means[x].to_numpy()}) for x in terms]
    model = fit_factors(means["mean"].to_numpy(), factors, place, power=1.0)
    gradients, month, site = (level_contrasts(model, factors, k) for k in range(3))
    logs = gradients @ model.coefficients - np.log(sites)
    for contrasts in (month, site):
        logs = logs + logsumexp(contrasts @ model.coefficients)
        gradients = gradients + softmax(contrasts @ model.coefficients) @ contrasts
    shares = softmax(month @ model.coefficients)
    return (
        model.from_logs(name, logs, gradients, **factors[0].labels),
        model,
        model.from_logs("month_share", np.log(shares), month - shares @ month, **factors[1].labels),
    )


METHOD = Method(
    "Puerulus settlement index",
    {"collections": "year and month, or date; count; and perhaps site, collectors and fibre"},
    PuerulusSettings,
    puerulus_index,
)
