"""Refit with the last years removed, to see whether new data keep revising the old estimates."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd

from ispm.diagnostics import hindcast
from ispm.diagnostics.comparison import BASE, stacked_series, usable
from ispm.errors import InputError, Message, counted
from ispm.option_names import option
from ispm.runs.borrowing import Lender
from ispm.runs.doubts import doubts_of_runs
from ispm.runs.labels import axes_of, floats, totals
from ispm.runs.parallel.batch import Batch
from ispm.runs.parallel.jobs import Job, Worker, fits_of
from ispm.runs.result import Fit, finite, without_bulk
from ispm.runs.study import Study, identity, summarise
from ispm.spec.document.document import ResolvedSpec, revise
from ispm.spec.model import Model
from ispm.spec.roles import stock_size_outputs

_USUAL_RHO = (-0.15, 0.20)
_FEWEST_PEELS = 3  # Fewer show a revision, but not that it keeps happening.
_FEWEST_TO_BORROW = 3  # The gradient that peels share may itself have to be compiled.


def through(document: ResolvedSpec, year: int) -> ResolvedSpec:
    """The spec cut off after a year."""
    if document.tree["axes"]["year"].get("through") == year:
        return document
    return revise(document, None, [("axes.year.through", year)])


def _peel(base: Fit, year: int, borrows: bool, worker: Worker) -> Fit:
    """The fit through a year.

    It begins at the spec's starts, so that the years removed have no say, unless that fails.
    """
    model = worker.build(through(base.document, year))
    fit = partial(worker.fit, model, lender=_lender(base, worker) if borrows else None)
    fresh = fit()
    return fresh if fresh.converged else fit(base)


def _hindcast(base: Fit, peel: Fit, year: int, borrows: bool, worker: Worker) -> Fit:
    lender = _lender(base, worker) if borrows else None
    return hindcast.forecast(peel, through(base.document, year + 1), worker, lender)


def _lender(base: Fit, worker: Worker) -> Lender:
    return Lender(worker.build(base.document).starting_at(floats(base.parameters["estimate"])))


def check_peels(model: Model, peels: int) -> None:
    """Refuse more peels than would leave a year."""
    if peels >= model.axes.years:
        raise InputError(
            f"the model has only {model.axes.years} years.",
            "Give fewer.",
            place=option("peels", peels),
        )


def retro(base: Fit, batch: Batch, peels: int) -> Study:
    """The retrospective analysis of a fit, with a hindcast from each peel."""
    model = batch.here.build(base.document)
    light = without_bulk(base, to_rerun=True)
    check_peels(model, peels)
    years = {f"peel_{k}": model.axes.last_year - k for k in range(1, peels + 1)}
    borrows = peels >= _FEWEST_TO_BORROW
    jobs = {
        name: Job(["peel", identity(base), year], partial(_peel, light, year, borrows))
        for name, year in years.items()
    }
    fits = fits_of(batch.run(jobs))
    converged = usable(fits)
    named = {f"hindcast_{name.removeprefix('peel_')}": name for name in converged}
    jobs = {
        run: Job(
            ["hindcast", identity(fits[name])],
            partial(
                _hindcast, light, without_bulk(fits[name], to_rerun=True), years[name], borrows
            ),
        )
        for run, name in named.items()
        if hindcast.indices(model.spec)
    }
    hindcasts = fits_of(batch.run(jobs))
    forecasts = hindcast.forecast_table(
        hindcasts, {run: fits[x] for run, x in named.items()}, model.spec
    )
    series = stacked_series({BASE: base, **converged})
    runs = batch.statuses()
    rho = mohns_rho(series, years)
    skill = hindcast.skill(forecasts)
    whole_stock = totals(rho.rename(columns={"rho": "estimate"}).assign(year=0))
    by_quantity = {x["quantity"]: finite(x["estimate"]) for x in whole_stock.to_dict("records")}
    rho_findings, warnings = judge_rho(whole_stock, peels, model.spec.roles.status)
    findings = [*rho_findings, *hindcast.findings(skill)]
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

    For an output that runs to the start of the next year, it is in that year.

    Args:
        years: The last year of each peel, by the name of its run.
    """
    labels = ["quantity", *(x for x in axes_of(series, "quantity", "estimate") if x != "year")]
    base = series[series["run"] == BASE]
    ends = series.groupby(["run", "quantity"])["year"].transform("max")
    last = series[((series["year"] == ends) & (ends >= series["run"].map(years))).fillna(False)]
    pairs = last.merge(base, on=[*labels, "year"], suffixes=("", "_base"))
    change = pairs["estimate"] / pairs["estimate_base"] - 1
    pairs["rho"] = change.where(np.isfinite(change) & np.isfinite(pairs["estimate_base"]))
    groups = pairs.groupby(labels, sort=False, dropna=False)["rho"]
    return groups.agg(rho="mean", peels="count").reset_index()


def judge_rho(
    whole_stock: pd.DataFrame, peels: int, status: str | None
) -> tuple[list[str], list[Message]]:
    """A finding for each output's rho, and a warning if that of the stock's size is large.

    Args:
        whole_stock: Each `quantity`, with rho as its `estimate`, and the `peels` that gave it.
        peels: How many were asked for.
        status: The status output that the spec declares.
    """
    rows = whole_stock.dropna(subset="estimate").to_dict("records")
    judged = stock_size_outputs([row["quantity"] for row in rows], status)
    low, high = _USUAL_RHO
    findings = []
    large = []
    for row in rows:
        over = counted(peels, "peel")
        if row["peels"] < peels:
            over = f"{row['peels']} of the {over}"
        result = f"{row['quantity']} is {row['estimate']:+.3f} over {over}"
        findings.append(f"Mohn's rho of {result}.")
        if row["quantity"] in judged and not low <= row["estimate"] <= high:
            large.append((result, row["peels"]))
    if rows and not judged:
        findings.append(
            "No rho was tested, since no output is known to be a biomass. Name one in roles.status."
        )
    if not large:
        return findings, []
    is_pattern = max(count for _, count in large) >= _FEWEST_PEELS
    warning = Message(
        "retrospective_pattern",
        f"There {'is' if is_pattern else 'may be'} a retrospective pattern: Mohn's rho of "
        f"{', and that of '.join(result for result, _ in large)}. The rule of thumb for the "
        f"spawning biomass of a long-lived stock is {low:g} to {high:g}.",
        "Look for a change in catchability, natural mortality or the reporting of catch."
        if is_pattern
        else f"It takes {_FEWEST_PEELS} or more peels to tell.",
    )
    return findings, [warning]
