"""Show reference points, the stock's status against them, and results per recruit."""

from collections.abc import Iterator, Mapping
from typing import Any

import contourpy
import numpy as np
import pandas as pd

from ispm.charts import Chart, Display, PageTable, Panel, Section, Trace
from ispm.reporting.display import Displays
from ispm.reporting.labels import as_table, number
from ispm.runs.labels import floats
from ispm.runs.study import Study
from ispm.spec.population.outputs import ALL

_F = Display("Fishing mortality", "per year")
_WHOLE = {ALL: "whole stock"}
_ISOPLETHS = {
    "yield_per_recruit": "Yield per recruit",
    "spr": "Eggs per recruit, as a share of unfished",
    "value_per_recruit": "Value per recruit",
}


def reference_point_sections(study: Study, displays: Displays) -> list[Section]:
    """The sections of the page of reference points."""
    tables = study.tables
    summary = study.summary
    points = tables["reference_points"]
    has_errors = points["se"].notna().any()
    errors = ", with its standard errors" if has_errors else ""
    intervals = ", with 95% intervals" if has_errors else ""
    year = f" for {summary['year']}" if "year" in summary else ""  # The first release saved none.
    leading = ["F", summary["quantity"], "indicator", "catch", "dead_catch", "profit", "spr"]
    if summary.get("tier"):
        leading += ["relative_to_target", summary["limit_quantity"], "buffer"]
    listed = [
        as_table(
            _wide(points[points["quantity"].isin(leading)], ["point", "area"]),
            f"Each point{year}{errors}. spr is eggs per recruit as a share of unfished",
        ),
        as_table(points, f"Every quantity at each point{intervals}", folded=True),
        as_table(tables["assumptions"], "The inputs that vary by year", folded=True),
    ]
    if "by_fleet" in tables:
        by_fleet = _wide(tables["by_fleet"], ["point", "fleet", "area"])
        listed.insert(1, as_table(by_fleet, f"Each fleet at each point{year}{errors}", folded=True))
    if summary.get("tier"):
        limits = _limits(points, summary, ["year"])
        listed.insert(0, as_table(limits, f"The Tier {summary['tier']} limit{year}{errors}"))
    notes = summary.get("notes", summary["findings"])  # The first release saved no notes.
    target = "MSY proxy" if summary.get("tier") == 4 else f"spr_{100 * summary['share'][0]:g}"
    status = _status(tables["status"], target, displays.output(summary["quantity"]).label)
    sections = [Section("", notes, list(status), listed)]
    if "sensitivity" in tables:
        runs = _across_runs(tables["sensitivity"], summary, leading)
        sections.append(Section("Across the sensitivity runs", [], [], runs))
    if "curves" in tables:
        units = points[points["quantity"] == "catch"].reindex(columns=["unit"])["unit"].dropna()
        catch = displays.catch(next(iter(units), ""), tables["curves"].get("catch", ()))
        charts = [*_curves(tables["curves"], catch), *_isopleths(tables["per_recruit"])]
        sections.append(Section("Equilibria and results per recruit", charts=charts))
    return sections


def _wide(rows: pd.DataFrame, labels: list[str]) -> pd.DataFrame:
    """A column for each quantity, with any standard errors in brackets."""
    cells = [
        number(x) + (f" ({number(se, 2)})" if se > 0 else "")
        for x, se in zip(rows["estimate"], rows["se"], strict=True)
    ]
    wide = rows.assign(text=cells).pivot_table("text", labels, "quantity", "first", sort=False)
    return wide.reset_index()


def _limits(points: pd.DataFrame, summary: Mapping[str, Any], labels: list[str]) -> pd.DataFrame:
    """The figures that an overfishing limit is reported with, under their usual names."""
    names = {
        ("msy_proxy", summary["quantity"]): "Bmsy",
        ("msy_proxy", "indicator"): "Bmsy",
        ("msy_proxy", "F"): "Fmsy",
        ("ofl", "relative_to_target"): "B / Bmsy",
        ("ofl", "F"): "F at the limit",
        ("ofl", "dead_catch"): "dead catch at the limit",
        ("ofl", summary["limit_quantity"]): "overfishing limit",
        ("abc", summary["limit_quantity"]): "acceptable catch",
    }
    keys = zip(points["point"], points["quantity"], strict=True)
    rows = points.assign(quantity=[names.get(key, "") for key in keys]).query("quantity != ''")
    return _wide(rows, labels)


def _across_runs(
    points: pd.DataFrame, summary: Mapping[str, Any], leading: list[str]
) -> list[PageTable]:
    """Each run's overfishing limit, if there is one, and its points for the whole stock."""
    shown = points[points["quantity"].isin(leading) & (points["area"] == ALL)]
    order = {name: k for k, name in enumerate(shown["point"].unique())}
    each = _wide(shown, ["point", "run", "year"])
    each = each.sort_values("point", key=lambda x: x.map(order), kind="stable")
    has_limit = bool(summary["tier"])
    caption = "Each point in each run, with any standard errors in brackets"
    listed = [as_table(each, caption, folded=has_limit)]
    if has_limit:
        limits = _limits(points, summary, ["run", "year"])
        listed.insert(0, as_table(limits, "Each run's limit, with any standard errors in brackets"))
    return listed


def _line(x: list[float], y: list[float], name: str) -> Trace:
    return Trace(np.array(x, float), np.array(y, float), name=name)


def _status(status: pd.DataFrame, target: str, label: str) -> Iterator[Chart]:
    known = set(status["quantity"])
    stock = next(
        (
            x
            for x in ("stock_over_threshold", "stock_over_target", "stock_over_unfished")
            if x in known
        ),
        None,
    )
    if stock is None:
        return
    fishing = "F_over_target" if "F_over_target" in known else "F"
    has_errors = status["se"].notna().any()
    phases = []
    series = []
    for area, rows in status.groupby("area", sort=False):
        across, up = (rows[rows["quantity"] == x] for x in (stock, fishing))
        x = floats(across["estimate"])
        years = floats(across["year"])
        if not len(x):
            continue
        series.append(
            Panel(
                str(area),
                [
                    Trace(years, x, interval=(floats(across["lower"]), floats(across["upper"]))),
                    _line([years[0], years[-1]], [1, 1], "reference level"),
                ],
            )
        )
        if len(up) != len(across):
            continue
        y = floats(up["estimate"])
        last = across.iloc[-1]
        effort = up.iloc[-1]
        upright = (
            [1, 1, np.nan, 0, max(x.max(), 1.1)],
            [0, max(y.max(), 1.1), np.nan, *[1 if fishing != "F" else np.nan] * 2],
        )
        cross = (
            [last["lower"], last["upper"], np.nan, x[-1], x[-1]],
            [y[-1], y[-1], np.nan, effort["lower"], effort["upper"]],
        )
        end = f"{last['year']}{', with 95% intervals' if has_errors else ''}"
        phases.append(
            Panel(
                str(area),
                [
                    _line(*upright, "reference levels"),
                    Trace(x, y, name="each year"),
                    Trace(x[:1], y[:1], "points", str(across["year"].iloc[0])),
                    _line(*cross, end),
                    Trace(x[-1:], y[-1:], "points", end),
                ],
            )
        )
    percent = f"{target.removeprefix('spr_')}%" if target.startswith("spr_") else "msy"
    level = stock.removeprefix("stock_over_").replace("target", f"B{percent}")
    of_stock = Display(f"{label} / {level}")
    of_fishing = _F if fishing == "F" else Display(f"F / F{percent}")
    stock, fishing = (name.replace("_", " ").replace("target", target) for name in (stock, fishing))
    if phases:
        yield Chart(
            phases,
            stock,
            fishing,
            "Status. To the right and low down, the stock is large and lightly fished.",
            same_x=False,
            name="phase",
            x_display=of_stock,
            y_display=of_fishing,
            wording=_WHOLE,
        )
    interval = ", with the 95% interval of their ratio" if has_errors else ""
    yield Chart(
        series,
        "year",
        stock,
        f"The stock against its reference level{interval}.",
        name="status",
        y_display=of_stock,
        wording=_WHOLE,
    )


def _curves(curves: pd.DataFrame, catch: Display) -> Iterator[Chart]:
    displays = {
        "catch": catch,
        "spr": Display("Spawning potential ratio"),
        "profit": Displays().output("profit", "", curves.get("profit", ())),
    }
    panels = [
        Panel(
            name,
            [
                Trace(floats(x["F"]), floats(x[name]), name=str(area))
                for area, x in curves.groupby("area", sort=False)
            ],
            y_display=display,
        )
        for name, display in displays.items()
        if name in curves
    ]
    yield Chart(
        panels,
        "F",
        "at equilibrium",
        "Each zone at equilibrium, as fishing rises everywhere in its recent pattern.",
        name="equilibrium",
        x_display=_F,
        wording=_WHOLE,
    )


def _isopleths(rows: pd.DataFrame) -> Iterator[Chart]:
    for name, title in ((n, x) for n, x in _ISOPLETHS.items() if n in rows):
        if rows["minimum_size"].nunique() < 2:
            lines = [
                Trace(floats(x["F"]), floats(x[name]), name=str(area))
                for area, x in rows.groupby("area", sort=False)
            ]
            yield Chart(
                [Panel("", lines)],
                "F",
                name,
                f"{title}.",
                folded=True,
                name=name,
                x_display=_F,
                y_display=Display(title),
                wording=_WHOLE,
            )
            continue
        levels = _round_levels(float(np.nan_to_num(rows[name].max())) or 1.0)
        panels = [
            Panel(str(area), _contours(area_rows, name, levels), from_zero=False)
            for area, area_rows in rows.groupby("area", sort=False)
        ]
        yield Chart(
            panels,
            "F",
            "minimum size",
            f"{title}, along lines of equal value.",
            same_x=False,
            name=name,
            x_display=_F,
            wording=_WHOLE,
        )


def _round_levels(highest: float) -> list[float]:
    """Up to eleven round numbers, evenly spaced above zero."""
    decade = 10.0 ** np.floor(np.log10(abs(highest) / 11))
    step = next(decade * x for x in (1, 2, 5, 10) if decade * x >= abs(highest) / 11)
    return [step * k for k in range(1, int(highest / step) + 1)]


def _contours(rows: pd.DataFrame, name: str, levels: list[float]) -> list[Trace]:
    shape = (rows["minimum_size"].nunique(), -1)
    x, y, z = (floats(rows[column]).reshape(shape) for column in ("F", "minimum_size", name))
    generator = contourpy.contour_generator(x, y, np.ma.masked_invalid(z), line_type="Separate")
    gap = np.full((1, 2), np.nan)
    traces = []
    for level in levels:
        path = np.concatenate(
            [gap, *(part for line in generator.lines(level) for part in (np.asarray(line), gap))]
        )
        traces.append(Trace(path[:, 0], path[:, 1], name=number(level, 3)))
    return traces
