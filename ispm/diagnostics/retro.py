"""Refit with the last years removed, to see whether new data keep revising the old estimates."""

from collections.abc import Mapping
from functools import partial

import pandas as pd

from ispm.diagnostics import hindcast
from ispm.diagnostics.comparison import BASE, stacked_series, usable
from ispm.errors import InputError
from ispm.option_names import option
from ispm.runs.doubts import doubts_of_runs
from ispm.runs.labels import axes_of, totals
from ispm.runs.parallel.batch import Batch
from ispm.runs.parallel.jobs import Job, Worker, fits_of
from ispm.runs.result import Fit, finite, without_bulk
from ispm.runs.study import Study, identity, summarise
from ispm.spec.document.document import ResolvedSpec, revise
from ispm.spec.model import Model

_LARGE_RHO = (-0.15, 0.20)


def through(document: ResolvedSpec, year: int) -> ResolvedSpec:
    if document.tree["axes"]["year"].get("through") == year:
        return document
    return revise(document, None, [("axes.year.through", year)])


def _peel(base: Fit, year: int, worker: Worker) -> Fit:
    """From the spec's starts, so that the years removed have no say, unless that fails."""
    model = worker.build(through(base._document, year))
    fresh = worker.fit(model)
    return fresh if fresh.converged else worker.fit(model, base)


def check_peels(model: Model, peels: int) -> None:
    if peels >= model.axes.years:
        raise InputError(
            f"the model has only {model.axes.years} years.",
            "Give fewer.",
            place=option("peels", peels),
        )


def retro(base: Fit, batch: Batch, peels: int) -> Study:
    model = batch.here.build(base._document)
    light = without_bulk(base, to_rerun=True)
    check_peels(model, peels)
    years = {f"peel_{k}": model.axes.last_year - k for k in range(1, peels + 1)}
    jobs = {n: Job(["peel", identity(base), y], partial(_peel, light, y)) for n, y in years.items()}
    fits = fits_of(batch.run(jobs))
    good = usable(fits)
    jobs = {
        f"hindcast_{name.removeprefix('peel_')}": Job(
            ["hindcast", identity(peel)],
            partial(
                hindcast.forecast,
                without_bulk(peel, to_rerun=True),
                through(base._document, years[name] + 1),
            ),
        )
        for name, peel in good.items()
        if hindcast.indices(model.spec)
    }
    hindcasts = fits_of(batch.run(jobs))
    forecasts = hindcast.forecast_table(hindcasts, model.spec)
    series = stacked_series({BASE: base, **good})
    runs = batch.statuses()
    rho = mohns_rho(series, years)
    skill = hindcast.skill(forecasts)
    whole = totals(rho.rename(columns={"rho": "estimate"}).assign(year=0))
    by_quantity = {x["quantity"]: finite(x["estimate"]) for x in whole.to_dict("records")}
    findings = [
        f"Mohn's rho of {name} is {x:+.3f} over {len(good)} peels."
        for name, x in by_quantity.items()
        if x is not None
    ]
    findings += hindcast.findings(skill)
    warnings = [
        f"{name} has a retrospective pattern: Mohn's rho is {x:+.2f}, outside the usual "
        f"{_LARGE_RHO[0]:g} to {_LARGE_RHO[1]:g}."
        for name, x in by_quantity.items()
        if x is not None and not _LARGE_RHO[0] <= x <= _LARGE_RHO[1]
    ]
    warnings += doubts_of_runs(fits, base)
    warnings += doubts_of_runs(hindcasts, base, *fits.values())
    mase = {
        x["observation"]: finite(x["mase"])
        for x in skill.query("fleet == 'all'").to_dict("records")
    }
    summary = summarise(
        "retro", base, runs, findings, warnings, mohns_rho=by_quantity, mase=mase, peels=peels
    )
    tables = {"mohns_rho": rho, "series": series, "hindcast": forecasts, "mase": skill}
    return Study(summary, {**tables, "runs": runs}, fits)


def mohns_rho(series: pd.DataFrame, years: Mapping[str, int]) -> pd.DataFrame:
    """The mean over peels of (peel - base) / base, in each peel's last year.

    Args:
        years: The last year of each peel, by the name of its run.
    """
    labels = ["quantity", *(x for x in axes_of(series, "quantity", "estimate") if x != "year")]
    base = series[series["run"] == BASE]
    last = series[(series["year"] == series["run"].map(years)).fillna(False)]
    pairs = last.merge(base, on=[*labels, "year"], suffixes=("", "_base"))
    pairs["rho"] = pairs["estimate"] / pairs["estimate_base"].where(pairs["estimate_base"] != 0) - 1
    groups = pairs.groupby(labels, sort=False, dropna=False)["rho"]
    return groups.agg(rho="mean", peels="count").reset_index()
