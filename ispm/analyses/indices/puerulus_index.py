"""Settlement per collector over a season (de Lestang et al. 2012, section 4.1)."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field
from scipy.special import logsumexp, softmax

from ispm.analyses.framework.method import Findings, Method, series_trace
from ispm.analyses.framework.records import Records
from ispm.analyses.framework.seasons import SeasonSettings, SeasonStart, months_of, source_of
from ispm.analyses.indices._cpue_glm import index_table
from ispm.analyses.statistics.glm import Regression
from ispm.analyses.statistics.sparse_glm import Factor, effects, fit_factors
from ispm.errors import InputError, listing
from ispm.fields.labels import fold
from ispm.layout import Chart, Panel, Trace
from ispm.numerics.arrays import Floats


class PuerulusSettings(SeasonSettings):
    season_start: SeasonStart = "05-01"
    fibres: dict[str, Annotated[float, Field(gt=0)]] = Field(
        {"tanikalon": 1.0, "boral_kinnears": 0.85},
        description="The relative efficiency of each label in the column fibre.",
    )


def puerulus_index(settings: PuerulusSettings, collections: Records) -> Findings:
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
    index, model, months = _seasons(means, "index", rows.name)
    found, warnings, failures = [index], [], list(model.failures)
    if none := sorted(set(means["year"]) - set(index["year"])):
        warnings.append(f"Nothing settled in {listing(none)}, so the index leaves that out.")
    for site, part in means.groupby("site", sort=False) if means["site"].nunique() > 1 else ():
        try:
            own, fit, _ = _seasons(part, "site_index", rows.name)
        except InputError as fault:
            warnings.append(f"Site {site} has no index of its own. {fault}")
            continue
        found.append(own.assign(site=site))
        failures += [f"at site {site}, {text}" for text in fit.failures]
        if unseen := sorted(set(means["month"]) - set(part["month"]), key=str):
            warnings.append(f"Site {site}'s own index lacks month {listing(unseen)} in all years.")
    cells = means.groupby(["site", "year"], sort=False)["mean"].agg(["sum", "size"]).reset_index()
    gaps = int((means["month"].nunique() - cells["size"]).sum())
    sums = Trace(cells["year"].to_numpy(float), cells["sum"].to_numpy(), "dots", "sums at sites")
    panel = Panel("", [series_trace(index, "index"), sums])
    caption = "The index with its 95% intervals, and each site's sum over the months sampled."
    return Findings(
        pd.concat([*found, months]),
        [Chart([panel], "year", "puerulus per collector", caption)],
        notes=[f"{len(means):,} monthly means were observed, and {gaps:,} were filled in."],
        warnings=warnings,
        failures=failures,
        tables={"index": index_table(index)},
        statistics={"n": len(means), "dispersion": model.dispersion},
    )


def _efficiency(settings: PuerulusSettings, rows: Records) -> Floats | float:
    if "fibre" not in rows:
        if "fibres" in settings.model_fields_set:
            rows.sheet.require("fibre", "which the setting 'fibres' needs")
        return 1.0
    known = {fold(name): value for name, value in settings.fibres.items()}
    values = np.array([known.get(fold(str(x)), np.nan) for x in rows.labels("fibre")])
    why = f"it is not among {listing(known)}. Give every fibre with --set fibres.NAME=EFFICIENCY."
    rows.refuse(np.isnan(values), "fibre", why)
    return values


def _seasons(
    means: pd.DataFrame, name: str, place: str
) -> tuple[pd.DataFrame, Regression, pd.DataFrame]:
    """Each season's sum over all months, averaged over sites; and each month's share of it."""
    terms = ("year", "month", "site")
    sites = means["site"].nunique()
    # The effect of a level with only zeros is minus infinity, and it informs no other.
    means = means[np.all([means.groupby(x)["mean"].transform("sum") > 0 for x in terms], axis=0)]
    if means.empty:
        raise InputError(f"{place} has too few rows: none has a count above 0.")
    factors: Sequence[Factor] = [Factor.of({x: means[x].to_numpy()}) for x in terms]
    model = fit_factors(means["mean"].to_numpy(), factors, place, power=1.0)
    slopes, month, site = (effects(model, factors, k) for k in range(3))
    logs = slopes @ model.coefficients - np.log(sites)
    for picks in (month, site):
        logs = logs + logsumexp(picks @ model.coefficients)
        slopes = slopes + softmax(picks @ model.coefficients) @ picks
    shares = softmax(month @ model.coefficients)
    return (
        model.from_logs(name, logs, slopes, **factors[0].labels),
        model,
        model.from_logs("month_share", np.log(shares), month - shares @ month, **factors[1].labels),
    )


METHOD = Method(
    "Puerulus settlement index",
    {"collections": "year and month, or date; count; and perhaps site, collectors and fibre"},
    PuerulusSettings,
    puerulus_index,
)
