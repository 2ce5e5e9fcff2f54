"""Show the results of each diagnostic."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np
import pandas as pd

from ispm.charts import Chart, PageTable, Panel, Section, Trace
from ispm.diagnostics.comparison import BASE
from ispm.inference.intervals import ANY
from ispm.reporting import labels
from ispm.reporting.labels import as_table, percent, with_unit
from ispm.reporting.outputs import each_output, estimates
from ispm.runs.intervals import with_ends
from ispm.runs.labels import axes_of, final_totals, floats, totals
from ispm.runs.study import Study

Parts = Iterator[Chart | PageTable]

_MOST_PANELS = 8
_RECENT = 20


def _overlaid(headline: str | None, series: pd.DataFrame, caption: str) -> Parts:
    """A chart of each output's total, with a line for each run."""
    if "lower_95" not in series:  # The first release saved none, and drew them symmetric.
        series = with_ends(series, [ANY] * len(series))
    panels = [
        Panel(
            title,
            [
                estimates(x, name=str(run), shaded=k == 0)
                for k, (run, x) in enumerate(rows.groupby("run", sort=False))
            ],
        )
        for _, title, rows in each_output(totals(series), headline)
    ]
    if panels:
        first = series[series["run"] == series["run"].iloc[0]]
        if first["se"].notna().any():
            caption += f" Shading is the 95% interval of {first['run'].iloc[0]}."
        yield Chart(panels[:_MOST_PANELS], "year", "value", caption)


def _tornado(
    headline: str | None, comparison: pd.DataFrame, column: str, caption: str, *, by_size: bool
) -> Parts:
    """A bar for each run after the first, of the relative change in `column`."""
    panels = []
    for name, _, rows in each_output(comparison, headline):
        rows = rows.iloc[1:].dropna(subset=column)
        rows = rows.sort_values(column, key=abs, ascending=False) if by_size else rows
        bars = Trace(100 * floats(rows[column]), np.arange(float(len(rows))), "bars")
        if len(rows):
            panels.append(
                Panel(f"{name} in {rows['year'].iloc[0]}", [bars], y_names=list(rows["run"]))
            )
    if panels:
        yield Chart(panels[:_MOST_PANELS], "change (%)", "run", caption)


def _wide(rows: pd.DataFrame, index: str, columns: str, values: str) -> pd.DataFrame:
    wide = rows.pivot(index=index, columns=columns, values=values)
    return wide.reindex(index=rows[index].unique(), columns=rows[columns].unique()).reset_index(
        allow_duplicates=True
    )


def _cross_validated(tables: Mapping[str, pd.DataFrame]) -> Parts:
    formats = dict.fromkeys(["elpd", "se", "elpd_diff", "se_diff", "p_loo"], ",.1f")
    caption = (
        "Leave-one-out cross-validation. A higher expected log predictive density (elpd) is "
        "better, and elpd_diff is against the best model. It tests filling gaps, not forecasting"
    )
    yield as_table(tables["loo"], caption, formats)
    yield as_table(tables["loo_by_observation"], "The same for each data set", formats)


def _compared(study: Study, headline: str | None) -> Parts:
    tables = study.tables
    rows = tables["comparison"]
    if "loo" in tables:
        yield from _cross_validated(tables)
    if "steps" in tables:
        yield as_table(tables["steps"], "The change made in each step")
        caption = "What each step did to the whole stock, against the step before."
        yield from _tornado(headline, rows, "step_change", caption, by_size=False)
    else:
        yield as_table(tables["differences"], "How each run's inputs differ from the first's")
        yield from _tornado(
            headline,
            rows,
            "change",
            "The whole stock in each run, against the first.",
            by_size=True,
        )
    yield from _overlaid(
        headline, tables["series"], "The whole stock in each run that did not fail."
    )
    cells = rows.assign(
        output=[
            f"{with_unit(*x[:2])}, {x[2]}" for x in rows[["quantity", "unit", "year"]].to_numpy()
        ],
        text=[
            labels.number(x)
            + (f" ({percent(change)})" if change != 0 and np.isfinite(change) else "")
            for x, change in zip(rows["estimate"], rows["change"], strict=True)
        ],
    )
    yield as_table(_wide(cells, "run", "output", "text"), "The last year that the runs share")
    caption = (
        "Components of the objective. They are comparable only where data and weights are the same"
    )
    components = _wide(tables["components"], "run", "component", "value")
    yield as_table(components, caption, dict.fromkeys(components.columns[1:], ",.2f"))


def _reweighted(study: Study, headline: str | None) -> Parts:
    yield as_table(study.tables["weights"], "Mean weights, and the factor that each round asks for")
    yield from _compared(study, headline)


def _retro(study: Study, headline: str | None) -> Parts:
    series = totals(study.tables["series"])
    yield from _overlaid(headline, series, "The whole stock, with each peel ending a year earlier.")
    recent = series[
        series["year"] > series["year"].max() - max(_RECENT, 2 * study.summary["peels"])
    ]
    base = recent[recent["run"] == BASE]
    paired = recent.merge(base, on=["quantity", "year"], suffixes=("", "_base"))
    paired["estimate"] = 100 * (paired["estimate"] / paired["estimate_base"] - 1)
    panels = [
        Panel(
            name,
            [
                estimates(x, name=str(run), shaded=False)
                for run, x in rows.groupby("run", sort=False)
            ],
        )
        for name, _, rows in each_output(paired, headline)
    ]
    if panels:
        caption = "Each peel against the base fit. Mohn's rho is the mean of the lines' ends."
        yield Chart(panels[:_MOST_PANELS], "year", "difference (%)", caption)
    yield as_table(study.tables["mohns_rho"], "Mohn's rho by zone and area", folded=True)
    forecasts = study.tables["hindcast"]
    panels = []
    by = ["observation", *(["fleet"] if "fleet" in forecasts else [])]
    for title, rows in labels.groups(
        forecasts.fillna({"fleet": ""}) if "fleet" in forecasts else forecasts, by
    ):
        naive, ours = (np.abs(floats(rows[f"{x}_error"])) for x in ("naive", "forecast"))
        line = np.array([0, naive.max()])
        panels.append(Panel(title.rstrip(", "), [Trace(line, line), Trace(naive, ours, "dots")]))
    if panels:
        caption = (
            "Errors in forecasting each index a year ahead, on the log scale for lognormal data. "
            "Below the line, the model beats the last value seen."
        )
        yield Chart(
            panels,
            "absolute error of the last value",
            "absolute error of the model",
            caption,
            same_x=False,
        )


def _jitter(study: Study, headline: str | None) -> Parts:
    yield from _overlaid(
        headline,
        study.tables["series"],
        "The whole stock from each start that converged. One line means one optimum.",
    )
    yield as_table(
        study.tables["jitter"],
        "The objective from each start",
        {"objective": ",.4f", "change": "+.4f"},
        folded=True,
    )


def _profile(study: Study, headline: str | None) -> Parts:
    rows = study.tables["profile"]
    rows = rows[rows.groupby("component")["change"].transform(lambda x: x.abs().max()) > 0]
    parts = sorted(rows.groupby("component", sort=False), key=lambda x: x[0] != "objective")
    traces = [Trace(floats(x["held_at"]), floats(x["change"]), name=str(name)) for name, x in parts]
    caption = (
        "The objective and its components, against the base fit. The 95% interval is where the "
        "objective rises by less than 1.92. Components that slope opposite ways are in conflict."
    )
    label = with_unit(study.summary["profiled"], study.summary["unit"])
    if traces:
        yield Chart([Panel("", traces)], label, "change in negative log-likelihood", caption)
    held = {run: labels.number(x) for run, x in zip(rows["run"], rows["held_at"], strict=True)}
    series = study.tables["series"].replace({"run": {**held, BASE: BASE}})
    yield from _overlaid(headline, series, f"The whole stock, with {label} held at each value.")


def _selftest(study: Study, headline: str | None) -> Parts:
    rows = study.tables["outputs"].rename(columns={"truth": "estimate"}).assign(unit="")
    errors = []
    coverage = []
    for name, _, part in each_output(totals(rows).dropna(subset="median_error"), headline):
        x, low, middle, high = (
            floats(part[c]) for c in ("year", "error_5", "median_error", "error_95")
        )
        errors.append(Panel(name, [Trace(x, 100 * middle, interval=(100 * low, 100 * high))]))
        covered = Trace(x, 100 * floats(part["coverage"]), "dots")
        coverage.append(Panel(name, [Trace(x, np.full(len(x), 95.0)), covered]))
    if errors:
        caption = (
            "Simulated data: the median error for the whole stock, and where 90% of errors lie."
        )
        yield Chart(errors[:_MOST_PANELS], "year", "error (% of the truth)", caption)
        caption = (
            "Simulated data: how often the 95% interval covers the truth. A failed fit is a miss."
        )
        yield Chart(coverage[:_MOST_PANELS], "year", "coverage (%)", caption)
    if len(calibration := study.tables.get("calibration", rows.iloc[:0])):
        panels = []
        for quantity, part in calibration.groupby("quantity", sort=False):
            stated, reach = floats(part["stated"]), 2 * floats(part["se"])
            band = (stated - reach).clip(0, 1), (stated + reach).clip(0, 1)
            observed = Trace(stated, floats(part["observed"]), "dots")
            panels.append(Panel(str(quantity), [Trace(stated, stated, interval=band), observed]))
        caption = (
            "Simulated data: how often the last year's truth is above a level, against the "
            "probability that the fits state for that. The shading is what chance would allow."
        )
        yield Chart(panels[:_MOST_PANELS], "stated probability", "observed share", caption)
    yield as_table(
        study.tables["parameters"], "Simulated data: errors in the parameters", folded=True
    )


def _mcmc(study: Study, headline: str | None) -> Parts:
    tables = study.tables
    panels = []
    for _, title, rows in (
        each_output(totals(tables["series"]), headline) if "series" in tables else ()
    ):
        interval = (floats(rows["lower"]), floats(rows["upper"]))
        posterior = Trace(
            floats(rows["year"]), floats(rows["median"]), name="posterior", interval=interval
        )
        by_hessian = rows.assign(lower_95=rows["hessian_lower"], upper_95=rows["hessian_upper"])
        panels.append(Panel(title, [estimates(by_hessian, name="Hessian"), posterior]))
    shown = [
        "estimate",
        "hessian_lower",
        "hessian_upper",
        "median",
        "lower",
        "upper",
        "r_hat",
        "ess_bulk",
        "ess_tail",
    ]
    formats = {"r_hat": ".3f", "ess_bulk": ",.0f", "ess_tail": ",.0f"}
    if panels:
        caption = "The whole stock: the fit and the posterior's median, each with its 95% interval."
        yield Chart(panels[:_MOST_PANELS], "year", "value", caption)
        finals = final_totals(tables["series"])[["quantity", "unit", "year", *shown]]
        yield as_table(finals, "The last year: 95% intervals by the Hessian and by MCMC", formats)
    panels = [
        Panel(
            title,
            [
                Trace(floats(x["draw"]), floats(x["value"]), name=chain)
                for chain, x in labels.groups(rows, ["chain"])
            ],
            from_zero=False,
        )
        for title, rows in (
            labels.groups(tables["traces"], ["quantity"], _MOST_PANELS) if panels else ()
        )
    ]
    if panels:
        yield Chart(
            panels,
            "draw",
            "value (the output's unit)",
            "The chains, which should overlap with no trend.",
        )
    if "parameters" in tables:
        rows = tables["parameters"]
        columns = ["parameter", *axes_of(rows, "parameter", "estimate"), *shown]
        yield as_table(
            rows[columns],
            "Each parameter: 95% intervals by the Hessian and by MCMC",
            formats,
            folded=True,
        )


_SHOWN: dict[str, tuple[str, Callable[[Study, str | None], Parts]]] = {
    "retro": ("Retrospective and hindcast", _retro),
    "jitter": ("Jittered starts", _jitter),
    "profile": ("Likelihood profile", _profile),
    "sensitivity": ("Sensitivity runs", _compared),
    "reweight": ("Reweighting", _reweighted),
    "selftest": ("Self-test on simulated data", _selftest),
    "mcmc": ("MCMC", _mcmc),
    "bridge": ("Bridge from the earlier fit", _compared),
    "compare": ("Comparison", _compared),
}


def study_sections(studies: list[Study], headline: str | None) -> list[Section]:
    """A section for each study. Charts lead with `headline`, the declared status output."""
    sections = []
    for command, (title, show) in _SHOWN.items():
        for study in (x for x in studies if x.summary["command"] == command):
            parts = list(show(study, headline))
            runs = study.tables["runs"]
            notes = [] if show is _compared else study.summary["findings"]
            parts.append(as_table(runs, "The status of each run", folded=True))
            charts = [x for x in parts if isinstance(x, Chart)]
            tables = [x for x in parts if isinstance(x, PageTable) and x.rows]
            sections.append(Section(title, notes, charts, tables))
    return sections
