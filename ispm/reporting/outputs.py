"""Show each output with its intervals: the total, then the zones and the areas."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np
import pandas as pd

from ispm.charts import Chart, PageTable, Panel, Section, Trace
from ispm.reporting import labels
from ispm.reporting.display import Displays
from ispm.reporting.labels import between, number, with_unit
from ispm.runs.frames import BIAS_CORRECTED
from ispm.runs.labels import axes_of, floats, totals
from ispm.spec.population.outputs import ALL
from ispm.spec.roles import foremost_first

_MOST_PANELS = 32
_AT_A_GLANCE = 4
_SHADING = "Shading is the 95% interval."


def each_output(
    series: pd.DataFrame, headline: str | None
) -> Iterator[tuple[str, str, pd.DataFrame]]:
    """The name, the name with its unit, and the rows of each output, the foremost first."""
    by_name = {str(name): rows for name, rows in series.groupby("quantity", sort=False)}
    for name in foremost_first(by_name, headline):
        yield name, with_unit(name, by_name[name]["unit"].iloc[0]), by_name[name]


def estimates(
    rows: pd.DataFrame, along: str = "year", name: str = "", shaded: bool = True
) -> Trace:
    """A line of estimates along an axis, with their 95% intervals if it is `shaded`."""
    x = labels.positions(rows[along])[0]
    order = np.argsort(x)
    estimate = floats(rows["estimate"])[order]
    interval = (
        (floats(rows["lower_95"])[order], floats(rows["upper_95"])[order]) if shaded else None
    )
    return Trace(x[order], estimate, name=name, interval=interval)


def status(series: pd.DataFrame, displays: Displays) -> Section | None:
    """The last year's totals, against the stock's own history."""
    lines = []
    panels = []
    for name, title, rows in each_output(totals(series), displays.headline):
        display = displays.of_rows(name, rows)
        year, value, lower, upper = rows.iloc[-1][["year", "estimate", "lower_95", "upper_95"]]
        shares = [np.divide(value, x) for x in (rows["estimate"].iloc[0], rows["estimate"].mean())]
        interval = between(lower * display.factor, upper * display.factor)
        lines.append([display.text, str(year), number(value * display.factor), interval])
        lines[-1] += [number(x, 3) for x in shares]
        if BIAS_CORRECTED in rows:
            lines[-1].append(number(rows[BIAS_CORRECTED].iloc[-1] * display.factor))
        panels.append(Panel(title, [estimates(rows)], y_display=display))
    if not lines:
        return None
    columns = [
        "whole stock",
        "year",
        "value",
        "95% interval",
        "ratio to first year",
        "ratio to mean",
        *(["bias-corrected value"] if BIAS_CORRECTED in series else []),
    ]
    caption = f"The whole stock. {_SHADING}" if series["se"].notna().any() else "The whole stock."
    chart = Chart(panels[:_AT_A_GLANCE], "year", "value", caption, name="stock/summary")
    return Section("Stock status", charts=[chart], tables=[PageTable(columns, lines, columns[1:])])


def output_sections(
    series: pd.DataFrame, zones: Collection[str], units: Mapping[str, str], displays: Displays
) -> list[Section]:
    """A section for each output.

    Args:
        zones: The labels of `area` that are groups of areas.
        units: The unit of each axis that has one.
    """
    sections = []
    for name, title, rows in each_output(series, displays.headline):
        display = displays.of_rows(name, rows)
        breadth = np.where(rows["area"] == ALL, 0, np.where(rows["area"].isin(zones), 1, 2))
        rows = rows.iloc[np.argsort(breadth, kind="stable")]
        is_zone = rows["area"].isin(zones)
        rows = rows.assign(
            area=rows["area"].astype(str).mask(is_zone, "zone " + rows["area"].astype(str))
        )
        axes = [axis for axis in axes_of(rows, "quantity", "estimate") if axis != "area"]
        if not axes:
            values = {x: rows[x] * display.factor for x in ("estimate", "se")}
            table = labels.as_table(rows[["area"]].assign(**values), "")
            sections.append(Section(display.text, tables=[table]))
            continue
        along = "year" if "year" in axes else axes[-1]
        others = [axis for axis in axes if axis != along]
        total = rows[rows["area"] == ALL]
        parts = rows[rows["area"] != ALL]
        regions = "zone and area" if is_zone.any() else "area"
        x_label = with_unit(along, units.get(along, ""))
        charts: list[Chart] = []
        for part, by, what in (
            (total, others, "for the whole stock"),
            (parts, ["area", *others], f"by {regions}, each on its own scale"),
        ):
            if len(part):
                panels, ending = _panels(part, along, by)
                chart = Chart(
                    panels,
                    x_label,
                    title,
                    f"{display.text}, {what}. {ending}",
                    name=f"{name}/areas" if charts else name,
                    y_display=display,
                    wording=labels.wording(part, by, displays),
                )
                charts.append(chart)
        sections.append(Section(display.text, charts=charts, stem=title))
    return sections


def _panels(rows: pd.DataFrame, along: str, by: list[str]) -> tuple[list[Panel], str]:
    """The panels of one output, and the end of their caption."""
    panels = [
        Panel(title, [estimates(part, along)], labels.positions(part[along])[1])
        for title, part in labels.groups(rows, by, _MOST_PANELS)
    ]
    has_errors = rows["se"].notna().any()
    ending = _SHADING if has_errors else "There are no standard errors, so no intervals."
    ending += labels.left_out(len(panels), labels.count_groups(rows, by), "series.csv")
    return panels, ending
