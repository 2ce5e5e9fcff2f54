"""Show each output with its intervals: the total, then the zones and the areas."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np
import pandas as pd

from ispm.report import labels
from ispm.report.labels import floats, number
from ispm.report.parts import Z95, Chart, Panel, Section, Table
from ispm.spec.outputs import ALL

_FIRST = ("biomass", "egg", "harvest", "recruit")
_MOST_PANELS = 32


def _outputs(series: pd.DataFrame) -> Iterator[tuple[str, str, pd.DataFrame]]:
    """The name, unit and rows of each output, with those that managers ask for first."""

    def rank(name: str) -> int:
        return next((i for i, word in enumerate(_FIRST) if word in name), len(_FIRST))

    found = {str(name): rows for name, rows in series.groupby("quantity", sort=False)}
    for name in sorted(found, key=rank):
        unit = found[name]["unit"].iloc[0]
        yield name, "" if pd.isna(unit) else str(unit), found[name]


def _interval(estimate: float, se: float) -> str:
    if not np.isfinite([estimate, se]).all():
        return labels.MISSING
    return f"{number(estimate - Z95 * se)} to {number(estimate + Z95 * se)}"


def latest_totals(series: pd.DataFrame) -> Table | None:
    """The last year's value of each output that has a single total."""
    lines = []
    for name, unit, rows in _outputs(series):
        totals = rows[(rows["area"] == ALL) & rows["year"].notna()]
        if len(totals) and totals["year"].is_unique:
            year, estimate, se = totals.iloc[-1][["year", "estimate", "se"]]
            lines.append([name, str(year), number(estimate), _interval(estimate, se), unit])
    columns = ["output", "year", "value", "95% interval", "unit"]
    return Table(columns, lines, columns[1:4], "Totals in the last year") if lines else None


def output_sections(
    series: pd.DataFrame, zones: Collection[str], units: Mapping[str, str]
) -> list[Section]:
    """A section for each output.

    Args:
        zones: The labels of `area` that are groups of areas.
        units: The unit of each axis that has one.
    """
    sections = []
    for name, unit, rows in _outputs(series):
        breadth = np.where(rows["area"] == ALL, 0, np.where(rows["area"].isin(zones), 1, 2))
        rows = rows.iloc[np.argsort(breadth, kind="stable")]
        is_zone = rows["area"].isin(zones)
        rows = rows.assign(
            area=rows["area"].astype(str).mask(is_zone, "zone " + rows["area"].astype(str))
        )
        axes = [axis for axis in labels.axes_of(rows, "quantity", "estimate") if axis != "area"]
        title = labels.with_unit(name, unit)
        if not axes:
            sections.append(Section(title, table=_table(rows)))
            continue
        along = "year" if "year" in axes else axes[-1]
        others = [axis for axis in axes if axis != along]
        total, parts = rows[rows["area"] == ALL], rows[rows["area"] != ALL]
        regions = "zone and area" if is_zone.any() else "area"
        x_label = labels.with_unit(along, units.get(along, ""))
        charts = [
            _chart(part, along, by, x_label, title, f"{name}, {what}.")
            for part, by, what in (
                (total, others, "for the whole stock"),
                (parts, ["area", *others], f"by {regions}, each on its own scale"),
            )
            if len(part)
        ]
        sections.append(Section(title, charts=charts))
    return sections


def _table(rows: pd.DataFrame) -> Table:
    lines = [
        [str(area), number(estimate), number(se), _interval(estimate, se)]
        for area, estimate, se in zip(rows["area"], rows["estimate"], rows["se"], strict=True)
    ]
    columns = ["area", "value", "se", "95% interval"]
    return Table(columns, lines, columns[1:])


def _chart(
    rows: pd.DataFrame, along: str, by: list[str], x_label: str, y_label: str, caption: str
) -> Chart:
    panels = []
    for title, part in labels.groups(rows, by, _MOST_PANELS):
        x, names = labels.positions(part[along])
        order = np.argsort(x)
        estimate, reach = floats(part["estimate"])[order], Z95 * floats(part["se"])[order]
        panels.append(
            Panel(title, x[order], estimate, (estimate - reach, estimate + reach), names=names)
        )
    if rows["se"].notna().any():
        caption += " Shading is the 95% interval: the estimate \N{PLUS-MINUS SIGN} 1.96 se."
    else:
        caption += " There are no standard errors, so no intervals."
    caption += labels.left_out(len(panels), labels.count_groups(rows, by), "series.csv")
    return Chart(panels, x_label, y_label, caption)
