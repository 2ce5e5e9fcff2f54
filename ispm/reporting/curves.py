"""Show growth, movement, selectivity and retention at the estimates."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ispm.charts import Chart, Panel, Section, Trace
from ispm.reporting import labels
from ispm.reporting.display import Displays
from ispm.runs.labels import axes_of, floats

_MOST_PANELS = 32
_OF = {"growth": "event", "transition": "transition", "movement": "route"}
_KINDS = {
    "growth": ("Growth", "mean increment", "The mean increment in one growth event."),
    "transition": ("Transitions", "share that changes", "The share of a state that changes."),
    "movement": ("Movement", "share that moves", "The share of animals that takes each route."),
    "selectivity": (
        "Selectivity",
        "relative capture rate",
        "Selectivity over its peak in the area.",
    ),
    "retention": (
        "Legal share and retention",
        "share kept",
        "The share of the catch that is kept, after size limits, protection and high-grading.",
    ),
}


def curve_sections(curves: pd.DataFrame, unit: str, displays: Displays) -> list[Section]:
    """A section for each kind of curve, given the unit of length."""
    sections = []
    for kind, (title, y_label, caption) in _KINDS.items():
        rows = curves[curves["curve"] == kind]
        if rows.empty:
            continue
        by_length = rows["length"].notna() if "length" in rows else rows["of"].isna()
        y_label = labels.with_unit(y_label, unit if kind == "growth" else "")
        # The curves that are not of an event or a route are of a fleet.
        owners = [] if kind in _OF else map(str, rows["of"].unique())
        fleets = {fleet: displays.fleet(fleet).label for fleet in owners}
        charts = []
        if by_length.any():
            chart = _chart(rows[by_length], unit, y_label, caption, fleets)
            charts.append(replace(chart, name=f"biology/{kind}"))
        rows = rows.assign(of=rows["of"].replace(fleets))
        flat = rows[~by_length].drop(columns="curve").rename(columns={"of": _OF.get(kind, "fleet")})
        flat = flat[flat["highest"] != 0] if kind == "movement" else flat
        if np.allclose(flat["lowest"], flat["highest"]):
            flat = flat.drop(columns=["lowest", "highest"]).rename(columns={"mean": y_label})
        note = f"{caption} These are the same at all lengths."
        tables = [labels.as_table(flat, note, folded=len(flat) > 20)] if len(flat) else []
        sections.append(Section(title, charts=charts, tables=tables))
    return sections


def _chart(
    rows: pd.DataFrame, unit: str, y_label: str, caption: str, fleets: Mapping[str, str]
) -> Chart:
    """A chart of one kind of curve, in which those that are alike share a panel."""
    alike: dict[tuple[object, ...], tuple[list[str], list[str], list[Trace]]] = {}
    for of, curves in rows.groupby("of", sort=False):
        axes = axes_of(curves, "of", "mean")
        lines = sorted((x for x in axes if x not in ("area", "length")), key=lambda x: x == "year")
        for area, part in labels.groups(curves, ["area"] if "area" in axes else []):
            x, y, low, high = (floats(part[c]) for c in ("length", "mean", "lowest", "highest"))
            traces = [
                Trace(x[at], y[at], name=name, interval=(low[at], high[at]))
                for name, at in labels.group_positions(part, lines)
            ]
            key = tuple((t.name, np.round([t.y, *(t.interval or ())], 9).tobytes()) for t in traces)
            owners, areas, _ = alike.setdefault(key, ([], [], traces))
            owners.append(str(of))
            areas.append(area)
    all_owners = {_joined(owners, fleets) for owners, _, _ in alike.values()}
    is_of_one = len(alike) > 1 and len(all_owners) == 1
    if is_of_one:
        caption += f" Each panel is of: {all_owners.pop()}."
    panels = []
    wording = {}
    for owners, areas, traces in alike.values():
        named = [] if is_of_one else owners
        title, worded = (
            ": ".join(filter(None, [_joined(named, words), _joined(areas, {})]))
            for words in ({}, fleets)
        )
        wording[title] = worded
        panels.append(Panel(title, traces))
    if not np.allclose(rows["lowest"], rows["highest"]):
        caption += " Lines are means, and shading is the range, over steps and any mixture."
    if "year" in axes_of(rows, "of", "mean"):
        caption += " The first and last years are shown."
    caption += labels.left_out(_MOST_PANELS, len(panels), "curves.csv")
    x_label = labels.with_unit("lower edge of length bin", unit)
    return Chart(panels[:_MOST_PANELS], x_label, y_label, caption, wording=wording, same_y=True)


def _joined(names: list[str], words: Mapping[str, str]) -> str:
    return "; ".join(dict.fromkeys(words.get(name, name) for name in names))
