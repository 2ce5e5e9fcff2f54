"""Show growth, movement, selectivity and retention at the estimates."""

import numpy as np
import pandas as pd

from ispm.charts import Chart, Panel, Section, Trace
from ispm.reporting import labels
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


def curve_sections(curves: pd.DataFrame, unit: str) -> list[Section]:
    """A section for each kind of curve, given the unit of length."""
    sections = []
    for kind, (title, y_label, caption) in _KINDS.items():
        rows = curves[curves["curve"] == kind]
        if rows.empty:
            continue
        by_length = rows["length"].notna() if "length" in rows else rows["of"].isna()
        y_label = labels.with_unit(y_label, unit if kind == "growth" else "")
        charts = [_chart(rows[by_length], unit, y_label, caption)] if by_length.any() else []
        flat = rows[~by_length].drop(columns="curve").rename(columns={"of": _OF.get(kind, "fleet")})
        flat = flat[flat["highest"] != 0] if kind == "movement" else flat
        if np.allclose(flat["lowest"], flat["highest"]):
            flat = flat.drop(columns=["lowest", "highest"]).rename(columns={"mean": y_label})
        note = f"{caption} These are the same at all lengths."
        tables = [labels.as_table(flat, note, folded=len(flat) > 20)] if len(flat) else []
        sections.append(Section(title, charts=charts, tables=tables))
    return sections


def _chart(rows: pd.DataFrame, unit: str, y_label: str, caption: str) -> Chart:
    """A chart of one kind of curve, in which those that are alike share a panel."""
    alike: dict[tuple[object, ...], tuple[list[str], list[str], list[Trace]]] = {}
    for of, curves in rows.groupby("of", sort=False):
        axes = axes_of(curves, "of", "mean")
        lines = sorted((x for x in axes if x not in ("area", "length")), key=lambda x: x == "year")
        for area, part in labels.groups(curves, ["area"] if "area" in axes else []):
            traces = [
                Trace(
                    floats(x["length"]),
                    floats(x["mean"]),
                    name=name,
                    interval=(floats(x["lowest"]), floats(x["highest"])),
                )
                for name, x in labels.groups(part, lines)
            ]
            key = tuple((t.name, np.round([t.y, *(t.interval or ())], 9).tobytes()) for t in traces)
            owners, areas, _ = alike.setdefault(key, ([], [], traces))
            owners.append(str(of))
            areas.append(area)
    names = [["; ".join(dict.fromkeys(x)) for x in panel[:2]] for panel in alike.values()]
    if len(names) > 1 and len({owners for owners, _ in names}) == 1:
        caption += f" Each panel is of: {names[0][0]}."
        names = [[areas] for _, areas in names]
    panels = [
        Panel(": ".join(filter(None, title)), traces)
        for title, (*_, traces) in zip(names, alike.values(), strict=True)
    ]
    if not np.allclose(rows["lowest"], rows["highest"]):
        caption += " Lines are means, and shading is the range, over steps and any mixture."
    if "year" in axes_of(rows, "of", "mean"):
        caption += " The first and last years are shown."
    caption += labels.left_out(_MOST_PANELS, len(panels), "curves.csv")
    return Chart(
        panels[:_MOST_PANELS], labels.with_unit("lower edge of length bin", unit), y_label, caption
    )
