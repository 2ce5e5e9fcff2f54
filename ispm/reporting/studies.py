"""Show the results of each diagnostic."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ispm.charts import Chart, Display, PageTable, Panel, Section, Trace
from ispm.diagnostics.comparison import BASE
from ispm.errors import counted
from ispm.inference.intervals import ANY
from ispm.reporting import labels
from ispm.reporting.display import Displays
from ispm.reporting.labels import as_table, percent, with_unit
from ispm.reporting.outputs import each_output, estimates
from ispm.runs.intervals import with_ends
from ispm.runs.labels import axes_of, cell_names, final_totals, floats, totals
from ispm.runs.study import Study
from ispm.spec.population.outputs import ALL

Parts = Iterator[Chart | PageTable]

_MOST_PANELS = 8
_RECENT = 20


def _overlaid(
    displays: Displays, series: pd.DataFrame, caption: str, wording: Mapping[str, str] = {}
) -> Iterator[Chart]:
    """Charts of each output's total, with a line for each run."""
    if "lower_95" not in series:  # The first release saved none, and drew them symmetric.
        series = with_ends(series, [ANY] * len(series))
    panels = {
        name: Panel(
            title,
            [
                estimates(x, name=str(run), shaded=k == 0)
                for k, (run, x) in enumerate(rows.groupby("run", sort=False))
            ],
            y_display=displays.of_rows(name, rows),
        )
        for name, title, rows in each_output(totals(series), displays.headline)
    }
    if panels:
        first = series[series["run"] == series["run"].iloc[0]]
        if first["se"].notna().any():
            caption += f" Shading is the 95% interval of {first['run'].iloc[0]}."
        yield from _together_and_alone(panels, caption, wording)


def _together_and_alone(
    panels: Mapping[str, Panel], caption: str, wording: Mapping[str, str] = {}
) -> Iterator[Chart]:
    """A chart with a panel for each output, and then each at full size, on demand."""
    together = list(panels.values())[:_MOST_PANELS]
    chart = Chart(together, "year", "value", caption, name="summary", wording=dict(wording))
    yield chart
    for name, panel in panels.items():
        assert panel.y_display is not None
        yield replace(
            chart,
            panels=[replace(panel, title="", y_display=None)],
            y_label=panel.title,
            y_display=panel.y_display,
            caption=f"{panel.y_display.text}. {caption}",
            name=name,
            on_demand=True,
        )


def _labels(names: Iterable[str], displays: Displays) -> dict[str, str]:
    return {name: displays.output(name).label for name in names}


def _tornado(
    displays: Displays, comparison: pd.DataFrame, column: str, caption: str, *, by_size: bool
) -> Parts:
    """A bar for each run after the first, of the relative change in `column`."""
    panels = []
    wording = {}
    for name, _, rows in each_output(comparison, displays.headline):
        rows = rows.iloc[1:].dropna(subset=column)
        rows = rows.sort_values(column, key=abs, ascending=False) if by_size else rows
        bars = Trace(100 * floats(rows[column]), np.arange(float(len(rows))), "bars")
        if len(rows):
            year = rows["year"].iloc[0]
            panels.append(Panel(f"{name} in {year}", [bars], y_names=list(rows["run"])))
            wording[f"{name} in {year}"] = f"{displays.output(name).label} in {year}"
    if panels:
        yield Chart(
            panels[:_MOST_PANELS], "change (%)", "run", caption, name="change", wording=wording
        )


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


def _compared(study: Study, displays: Displays) -> Parts:
    tables = study.tables
    rows = tables["comparison"]
    if "loo" in tables:
        yield from _cross_validated(tables)
    if "steps" in tables:
        yield as_table(tables["steps"], "The change made in each step")
        caption = "What each step did to the whole stock, against the step before."
        yield from _tornado(displays, rows, "step_change", caption, by_size=False)
    else:
        yield as_table(tables["differences"], "How each run's inputs differ from the first's")
        yield from _tornado(
            displays,
            rows,
            "change",
            "The whole stock in each run, against the first.",
            by_size=True,
        )
    yield from _overlaid(
        displays, tables["series"], "The whole stock in each run that did not fail."
    )
    # Runs that have an output in another unit get a column of their own.
    keys = [f"{with_unit(*x[:2])}, {x[2]}" for x in rows[["quantity", "unit", "year"]].to_numpy()]
    rows = rows.assign(output=keys)
    shown = {}
    headings = ["run"]
    for key, part in rows.groupby("output", sort=False):
        shown[key] = displays.of_rows(part["quantity"].iloc[0], part)
        headings.append(f"{shown[key].text}, {part['year'].iloc[0]}")
    cells = rows.assign(
        text=[
            labels.number(x * shown[key].factor)
            + (f" ({percent(change)})" if change != 0 and np.isfinite(change) else "")
            for x, change, key in zip(rows["estimate"], rows["change"], keys, strict=True)
        ],
    )
    table = as_table(_wide(cells, "run", "output", "text"), "The last year that the runs share")
    yield replace(table, columns=headings)
    caption = (
        "Components of the objective. They are comparable only where data and weights are the same"
    )
    components = _wide(tables["components"], "run", "component", "value")
    yield as_table(components, caption, dict.fromkeys(components.columns[1:], ",.2f"))


def _reweighted(study: Study, displays: Displays) -> Parts:
    yield as_table(study.tables["weights"], "Mean weights, and the factor that each round asks for")
    yield from _compared(study, displays)


def _retro(study: Study, displays: Displays) -> Parts:
    series = totals(study.tables["series"])
    caption = "The whole stock, with each peel ending a year earlier."
    peels = {
        f"peel_{k}": f"{counted(k, 'year')} removed" for k in range(1, study.summary["peels"] + 1)
    }
    for k, chart in enumerate(_overlaid(displays, series, caption, peels)):
        # The foremost output is on the page at full size.
        yield _full_retro(chart, study, on_demand=k > 1) if k else chart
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
        for name, _, rows in each_output(paired, displays.headline)
    ]
    if panels:
        caption = "Each peel against the base fit. Mohn's rho is the mean of the lines' ends."
        wording = peels | _labels((x.title for x in panels), displays)
        yield Chart(
            panels[:_MOST_PANELS],
            "year",
            "difference (%)",
            caption,
            name="difference",
            wording=wording,
        )
    yield as_table(study.tables["mohns_rho"], "Mohn's rho by zone and area", folded=True)
    forecasts = study.tables["hindcast"]
    panels = []
    wording = {}
    by = ["observation", *(["fleet"] if "fleet" in forecasts else [])]
    for title, rows in labels.groups(
        forecasts.fillna({"fleet": ""}) if "fleet" in forecasts else forecasts, by
    ):
        naive, ours = (np.abs(floats(rows[f"{x}_error"])) for x in ("naive", "forecast"))
        line = np.array([0, naive.max()])
        panels.append(Panel(title.rstrip(", "), [Trace(line, line), Trace(naive, ours, "dots")]))
        names = [displays.data_set(str(rows["observation"].iloc[0])).label]
        if "fleet" in rows and (fleet := str(rows["fleet"].iloc[0])):
            names.append(displays.fleet(fleet).label)
        wording[panels[-1].title] = ", ".join(names)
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
            name="hindcast",
            wording=wording,
        )


def _full_retro(chart: Chart, study: Study, *, on_demand: bool) -> Chart:
    """The chart of one output, with a dot at the end of each peel, and Mohn's rho."""
    (panel,) = chart.panels
    ends = [Trace(x.x[-1:], x.y[-1:], "points", x.name) for x in panel.traces if x.name != BASE]
    rho = study.summary["mohns_rho"].get(chart.name)
    caption = chart.caption + ("" if rho is None else f" Mohn's rho is {rho:+.3f}.")
    panels = [replace(panel, traces=[*panel.traces, *ends])]
    return replace(chart, panels=panels, caption=caption, on_demand=on_demand)


def _jitter(study: Study, displays: Displays) -> Parts:
    yield from _overlaid(
        displays,
        study.tables["series"],
        "The whole stock from each start that converged. One line means one optimum.",
    )
    yield as_table(
        study.tables["jitter"],
        "The objective from each start",
        {"objective": ",.4f", "change": "+.4f"},
        folded=True,
    )


def _profile(study: Study, displays: Displays) -> Parts:
    rows = study.tables["profile"]
    rows = rows[rows.groupby("component")["change"].transform(lambda x: x.abs().max()) > 0]
    parts = sorted(rows.groupby("component", sort=False), key=lambda x: x[0] != "objective")
    traces = [Trace(floats(x["held_at"]), floats(x["change"]), name=str(name)) for name, x in parts]
    caption = (
        "The objective and its components, against the base fit. The 95% interval is where the "
        "objective rises by less than 1.92. Components that slope opposite ways are in conflict."
    )
    label = with_unit(study.summary["profiled"], study.summary["unit"])
    display = _profiled(study, displays)
    data_sets = displays.settings.get("observations", {})
    if traces:
        yield Chart(
            [Panel("", traces)],
            label,
            "change in negative log-likelihood",
            caption,
            name="likelihood",
            x_display=display,
            wording={x: displays.data_set(x).label for x in data_sets},
        )
    held = {run: labels.number(x) for run, x in zip(rows["run"], rows["held_at"], strict=True)}
    series = study.tables["series"].replace({"run": {**held, BASE: BASE}})
    wording = {labels.number(x): labels.number(x * display.factor) for x in rows["held_at"]}
    caption = f"The whole stock, with {display.text} fixed at each value."
    yield from _overlaid(displays, series, caption, wording)


def _profiled(study: Study, displays: Displays) -> Display:
    """The display of an output's cell, such as "biomass[2020, all]"; a parameter is as named."""
    name, _, cell = study.summary["profiled"].partition("[")
    series = study.tables["series"]
    rows = series[series["quantity"] == name]
    if rows.empty or study.summary["profiled"] not in set(cell_names(rows)):
        return Display(study.summary["profiled"], study.summary["unit"])
    display = displays.of_rows(name, rows)
    where = [x for x in cell.removesuffix("]").split(", ") if x not in ("", ALL)]
    return replace(display, label=", ".join([display.label, *where]))


def _selftest(study: Study, displays: Displays) -> Parts:
    rows = study.tables["outputs"].rename(columns={"truth": "estimate"}).assign(unit="")
    wording = _labels(rows["quantity"].unique(), displays)
    errors = []
    coverage = []
    for name, _, part in each_output(totals(rows).dropna(subset="median_error"), displays.headline):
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
        yield Chart(
            errors[:_MOST_PANELS],
            "year",
            "error (% of the truth)",
            caption,
            name="error",
            wording=wording,
        )
        caption = (
            "Simulated data: how often the 95% interval covers the truth. A failed fit is a miss."
        )
        yield Chart(
            coverage[:_MOST_PANELS],
            "year",
            "coverage (%)",
            caption,
            name="coverage",
            wording=wording,
        )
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
        yield Chart(
            panels[:_MOST_PANELS],
            "stated probability",
            "observed share",
            caption,
            name="calibration",
            wording=wording,
        )
    yield as_table(
        study.tables["parameters"], "Simulated data: errors in the parameters", folded=True
    )


def _mcmc(study: Study, displays: Displays) -> Parts:
    tables = study.tables
    outputs = {}
    for name, title, rows in (
        each_output(totals(tables["series"]), displays.headline) if "series" in tables else ()
    ):
        interval = (floats(rows["lower"]), floats(rows["upper"]))
        posterior = Trace(
            floats(rows["year"]), floats(rows["median"]), name="posterior", interval=interval
        )
        by_hessian = rows.assign(lower_95=rows["hessian_lower"], upper_95=rows["hessian_upper"])
        traces = [estimates(by_hessian, name="Hessian"), posterior]
        outputs[name] = Panel(title, traces, y_display=displays.of_rows(name, rows))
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
    if outputs:
        caption = "The whole stock: the fit and the posterior's median, each with its 95% interval."
        yield from _together_and_alone(outputs, caption)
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
            y_display=outputs[title.partition("[")[0]].y_display,
        )
        for title, rows in (
            labels.groups(tables["traces"], ["quantity"], _MOST_PANELS) if outputs else ()
        )
    ]
    if panels:
        yield Chart(
            panels,
            "draw",
            "value (the output's unit)",
            "The chains of the last year's values, which should overlap with no trend.",
            name="chains",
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


_SHOWN: dict[str, tuple[str, Callable[[Study, Displays], Parts]]] = {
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


def study_sections(studies: list[Study], displays: Displays) -> list[Section]:
    """A section for each study."""
    sections = []
    for command, (title, show) in _SHOWN.items():
        for study in (x for x in studies if x.summary["command"] == command):
            parts = list(show(study, displays))
            runs = study.tables["runs"]
            notes = [] if show is _compared else study.summary["findings"]
            parts.append(as_table(runs, "The status of each run", folded=True))
            charts = [x for x in parts if isinstance(x, Chart)]
            tables = [x for x in parts if isinstance(x, PageTable) and x.rows]
            sections.append(named_within(command, Section(title, notes, charts, tables)))
    return sections


def named_within(command: str, section: Section) -> Section:
    """A study's section, with the command before the name of each chart."""
    return replace(section, charts=[replace(x, name=f"{command}/{x.name}") for x in section.charts])
