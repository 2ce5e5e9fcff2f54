"""Show projections, advice and closed loops."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ispm.advice.operating_model.units import amount_format
from ispm.advice.simulation.wording import share_of_draws
from ispm.charts import Chart, Display, PageTable, Panel, Section, Trace
from ispm.reporting import labels
from ispm.reporting.display import Displays
from ispm.reporting.labels import as_table, with_unit
from ispm.reporting.profit import profit_sections
from ispm.reporting.rebuilding import rebuilding_sections
from ispm.runs.labels import axes_of, floats
from ispm.runs.study import Study
from ispm.spec.population.outputs import ALL
from ispm.spec.roles import foremost_first

_YEARS_SHOWN = 45
_MOST_PANELS = 12
_UNSHOWN = ("catch_requested", "catch_limit", "revenue")
_MOST_INNER_BANDS = 2
_AMOUNTS = (
    "mean_catch",
    "mean_profit",
    "net_present_value",
    "catch_limit",
    "monte_carlo_se",
    "current_limit",
    "other_catch",
)
_RISKS = (
    "final_ratio",
    "p_decline",
    "final_status",
    "p_above_threshold",
    "p_above_limit",
    "p_ever_below_limit",
)
_OF_THE_STOCK = (
    "the stock in the last year, or for 'ever' in any. The final ratio is to the year before the "
    "projection, and status is to the threshold. p is a share of the draws, and the rest are means"
)
_METRICS = {
    "p_ever_below_limit": "Probability of falling below the limit",
    "final_ratio": "Ratio of the final stock to the first",
    "catch_variability": "Catch variability",
    "net_present_value": "Net present value",
}
_WORKINGS = "What the rule read, and what it asked for before any limit on change"
_OF_THE_FISHERY = (
    "the fishery over all the years. p is a share of the draws, and the rest are means"
)


def _table(rows: pd.DataFrame, caption: str, *, folded: bool = False) -> PageTable:
    formats = dict.fromkeys(map(str, rows.select_dtypes(float)), ".2f")
    for name in formats.keys() & _AMOUNTS:  # A catch in thousands of tonnes needs its decimals.
        formats[name] = amount_format(rows[name].abs().max())
    # A probability is written out, so that none is shown as a certainty.
    shares = {
        name: rows[name].map(share_of_draws, na_action="ignore")
        for name in formats
        if name.startswith("p_")
    }
    formats = {name: x for name, x in formats.items() if name not in shares}
    table = as_table(rows.assign(**shares), caption, formats, folded=folded)
    return replace(table, numeric=[*table.numeric, *(x.replace("_", " ") for x in shares)])


def _catch_unit(study: Study) -> str:
    rows = study.tables["projection"]
    units = rows["unit"][rows["quantity"] == "catch_taken"].dropna()
    return str(units.iloc[0]) if len(units) else ""


def _decision(
    rows: pd.DataFrame, title: str, study: Study, *, folded: bool = False
) -> list[PageTable]:
    keys = list(rows.select_dtypes(exclude="number"))
    risks = [x for x in _RISKS if x in rows]
    unit = f". The unit of catch is {_catch_unit(study)}" if _catch_unit(study) else ""
    return [
        _table(rows[[*keys, *risks]], f"{title}: {_OF_THE_STOCK}", folded=folded),
        _table(rows.drop(columns=risks), f"{title}: {_OF_THE_FISHERY}{unit}", folded=folded),
    ]


def _by_zone(rows: pd.DataFrame, zones: Sequence[str]) -> pd.DataFrame:
    """The rows of the zones and the total that have no further axis."""
    further = [x for x in axes_of(rows, "quantity", "mean") if x not in ("year", "area")]
    return rows[rows["area"].astype(str).isin(zones) & rows[further].isna().all(axis=1)]


def _fan(rows: pd.DataFrame, name: str, *, is_alone: bool) -> list[Trace]:
    x = floats(rows["year"])
    middle = floats(rows["q50"])
    bands = [("q05", "q95"), *([("q25", "q75")] if is_alone else [])]
    return [
        Trace(x, middle, name=name, interval=(floats(rows[a]), floats(rows[b]))) for a, b in bands
    ]


def _level(years: np.ndarray, level: float, name: str) -> Trace:
    return Trace(np.array([years.min(), years.max()]), np.full(2, level), name=name)


def _display(name: str, rows: pd.DataFrame, study: Study, displays: Displays) -> Display:
    if name == "status":
        return Display(f"{displays.output(study.summary['quantity']).label} / threshold")
    return displays.of_rows(name, rows, "q50")


def fans(
    study: Study, future: pd.DataFrame, by: str, zones: Sequence[str], displays: Displays
) -> Iterator[Chart]:
    """A chart for each quantity, the foremost first, with a panel for each zone."""
    future, past = _by_zone(future, zones), study.tables.get("history", future.iloc[:0])
    past = _by_zone(past[past["year"] >= future["year"].min() - _YEARS_SHOWN], zones)
    first = [
        x
        for x in ("status", study.summary["quantity"], "catch_taken")
        if x in set(future["quantity"])
    ]
    is_alone = future[by].nunique() <= _MOST_INNER_BANDS
    bands = "50% and 90% of the draws" if is_alone else "90% of the draws, and in the past 50% too"
    names = dict.fromkeys([*first, *foremost_first(future["quantity"].unique(), None)])
    for k, name in enumerate(x for x in names if x not in _UNSHOWN):
        rows = future[future["quantity"] == name]
        panels = []
        for zone, part in rows.groupby("area", sort=False):
            before = past[(past["quantity"] == name) & (past["area"].astype(str) == str(zone))]
            traces = _fan(before, "fitted", is_alone=True) if len(before) else []
            for scenario, scenario_rows in part.groupby(by, sort=False):
                traces += _fan(
                    pd.concat([before.tail(1), scenario_rows]), str(scenario), is_alone=is_alone
                )
            if name == "status":
                years = np.concatenate([trace.x for trace in traces])
                traces += [
                    _level(years, 1.0, "threshold"),
                    _level(years, study.summary["limit"], "limit"),
                ]
            panels.append(Panel(_zone(zone), traces))
        display = _display(name, rows, study, displays)
        caption = f"{display.text}. Lines are medians. Shading holds the middle {bands}."
        caption += labels.left_out(_MOST_PANELS, len(panels), "projection.csv")
        yield Chart(
            panels[:_MOST_PANELS],
            "year",
            name,
            caption,
            folded=k >= len(first),
            name=name,
            y_display=display,
        )


def _zone(label: object) -> str:
    return "whole stock" if label == ALL else f"zone {label}"


def _assumptions(study: Study) -> Section:
    return Section(
        "Assumptions",
        tables=[as_table(study.tables["assumptions"], "What each input does in the future")],
    )


def projection_sections(study: Study, displays: Displays) -> list[Section]:
    """The sections of a projection's page."""
    decision = study.tables["decision"]
    zones = list(decision["area"].unique())
    charts = list(fans(study, study.tables["projection"], "scenario", zones, displays))
    title = f"Projection over {study.summary['years']} years"
    return [
        Section(title, tables=_decision(decision, "Decision table", study), charts=charts),
        *rebuilding_sections(study, displays, "scenario"),
        *profit_sections(study, displays),
        _assumptions(study),
    ]


def advice_sections(study: Study, displays: Displays) -> list[Section]:
    """The sections of the page of catch advice."""
    summary = study.summary
    tables = study.tables
    fleets = ", ".join(displays.fleet(name).label for name in summary["fleets"])
    stock = displays.output(summary["quantity"]).label
    caption = (
        f"{with_unit('Limits', summary['unit'])} for {fleets} in "
        f"{summary['year']}, by the {summary['rule'].replace('_', ' ')} rule. Other fleets' catch "
        f"is set apart. p is a share of the draws, for {stock} in "
        f"{summary['final_year']}, if the limits are kept until then. p joint is of both "
        "ending above the threshold and taking the limit in every year; for the whole stock, it "
        "and p catch taken are of every zone at once"
    )
    workings = as_table(tables["workings"], _WORKINGS)
    charts = list(
        fans(study, tables["projection"], "scenario", list(tables["advice"]["area"]), displays)
    )
    sections = [
        Section(
            f"Catch limits for {summary['year']}",
            summary["findings"],
            tables=[_table(tables["advice"], caption), *([workings] if workings.rows else [])],
            charts=charts,
        )
    ]
    views = tables["risk"].assign(view=lambda x: x["run"] + ", " + x["uncertainty"])
    panels = [
        Panel(
            _zone(zone),
            [
                Trace(floats(x["year"]), floats(x["p_above_threshold"]), name=str(view))
                for view, x in rows.groupby("view", sort=False)
            ],
        )
        for zone, rows in views.groupby("area", sort=False)
    ]
    chart = Chart(
        panels,
        "year",
        "probability",
        "The chance of being above the threshold, under the advised limits.",
        name="risk",
    )
    caption = "The limit that each run would set, and its probabilities under the advised limits"
    notes = []
    kinds = set(views["uncertainty"])
    if kinds == {"none"}:
        notes.append("These risks leave out the uncertainty of the parameters.")
    elif "mcmc" not in kinds:
        notes.append("No MCMC of this fit was found, so these risks rest on the Hessian alone.")
    sections.append(
        Section(
            "Other views of the stock", notes, [chart], [_table(tables["sensitivity"], caption)]
        )
    )
    return [*sections, _assumptions(study)]


def mse_sections(study: Study, displays: Displays) -> list[Section]:
    """The sections of the page of a management strategy evaluation."""
    tables = study.tables
    decision = study.tables["decision"]
    whole = decision[decision["area"] == ALL].drop(columns="area")
    shown = _decision(whole, "Simulated, for the whole stock", study)
    if len(whole) < len(decision):
        shown += _decision(decision, "By zone", study, folded=True)
    catch = displays.catch(_catch_unit(study), floats(whole["mean_catch"]), "Mean catch")
    sections = [
        Section(
            "Performance in the closed loop",
            study.summary["findings"][:1],
            list(_trade_offs(whole, catch)),
            shown,
        ),
        *rebuilding_sections(study, displays, "procedure", ["operating_model"]),
    ]
    for model, rows in tables["projection"].groupby("operating_model", sort=False):
        worms = tables["worms"][tables["worms"]["operating_model"] == model]
        stock = "status" if "status" in set(rows["quantity"]) else study.summary["quantity"]
        names = (stock, "catch_taken")
        charts = [
            replace(chart, name=f"{model}/{name}")
            for name in names
            for chart in _worms(rows, worms, name, study, displays)
        ]
        sections.append(Section(f"Operating model: {model}", charts=charts))
    return [*sections, _assumptions(study)]


def _trade_offs(whole: pd.DataFrame, catch: Display) -> Iterator[Chart]:
    risk = "p_ever_below_limit" if "p_ever_below_limit" in whole else "final_ratio"
    for measure in (x for x in (risk, "catch_variability", "net_present_value") if x in whole):
        panels = [
            Panel(
                str(model),
                [
                    Trace(floats(x["mean_catch"]), floats(x[measure]), "points", str(name))
                    for name, x in rows.groupby("procedure", sort=False)
                ],
            )
            for model, rows in whole.groupby("operating_model", sort=False)
        ]
        label = measure.replace("_", " ")
        yield Chart(
            panels[:_MOST_PANELS],
            "mean catch",
            label,
            f"Simulated: {_METRICS[measure].lower()} against mean catch, in each operating model."
            + labels.left_out(_MOST_PANELS, len(panels), "decision.csv"),
            name=f"trade_off/{measure}",
            x_display=catch,
            y_display=Display(_METRICS[measure]),
        )


def _worms(
    spread: pd.DataFrame, worms: pd.DataFrame, name: str, study: Study, displays: Displays
) -> Iterator[Chart]:
    spread, worms = (x[(x["quantity"] == name) & (x["area"] == ALL)] for x in (spread, worms))
    panels = []
    for procedure, rows in spread.groupby("procedure", sort=False):
        replicate_rows = labels.groups(worms[worms["procedure"] == procedure], ["replicate"])
        lines = [
            Trace(floats(x["year"]), floats(x["value"]), name=title) for title, x in replicate_rows
        ]
        panels.append(Panel(str(procedure), [*_fan(rows, "median", is_alone=True), *lines]))
    if panels:
        display = _display(name, spread, study, displays)
        caption = (
            f"Simulated: {display.text}, for the whole stock. A "
            "replicate has the same random numbers under every procedure. Shading holds the "
            "middle 50% and 90% of them."
        )
        caption += labels.left_out(_MOST_PANELS, len(panels), "projection.csv")
        yield Chart(panels[:_MOST_PANELS], "year", name, caption, y_display=display)
