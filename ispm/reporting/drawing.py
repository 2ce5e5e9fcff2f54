"""Draw a chart with matplotlib, at the width of a page's text. Lengths are in points."""

import io
import math
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from typing import Any, Literal

import matplotlib
import numpy as np
from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ispm.charts import Chart, Panel, Trace
from ispm.reporting.layout import (
    LABEL,
    LETTER,
    TICK,
    TITLE,
    WIDTH,
    Layout,
    largest_size,
    lay_out,
    shortened,
    wrapped,
)
from ispm.reporting.limits import map_limits, x_limits, y_limits
from ispm.reporting.marks import PALE, Pen, draw_marks, literal
from ispm.reporting.ticks import longest_y_tick, x_ticks, y_ticks

Format = Literal["svg", "png", "pdf"]

_DPI = 200
_LONGEST_KEY = 60
_COLOURS = (
    *("#222222", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7a4fbf"),
    *("#8c6d31", "#999933", "#e7298a", "#888888"),
)
# For the scripts that matplotlib's own font lacks: those that Windows, macOS and Linux supply.
_OTHER_FONTS = (
    *("Microsoft YaHei", "Yu Gothic", "Malgun Gothic", "Nirmala UI", "Leelawadee UI"),
    *("Arial Unicode MS", "Noto Sans CJK JP"),
)
_STYLE = {
    "font.size": TITLE,
    "font.sans-serif": ["DejaVu Sans"],
    "axes.edgecolor": "#666666",
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "svg.fonttype": "none",  # Labels stay text.
    "svg.hashsalt": "ispm",  # The same chart gives the same file.
    "pdf.fonttype": 42,
}
_UNDATED: dict[str, Any] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}
_ONE_AT_A_TIME = threading.RLock()  # Matplotlib's settings are shared by all threads.


class ChartFigure(Figure):
    """A matplotlib figure that shows in a notebook without pyplot."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with warnings.catch_warnings():
            # There would be one for each letter. An SVG file is shown in its viewer's fonts.
            warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        file = io.BytesIO()
        self.savefig(file, format="png", dpi=_DPI)
        return file.getvalue(), {"width": round(self.get_figwidth() * 110)}


class _PanelsInTurn(Artist):
    """Draws every panel with one set of axes. Making axes and ticks is most of a panel's cost."""

    def __init__(self, axes: Axes, fill: Callable[[Axes, int], None], count: int) -> None:
        super().__init__()
        self._shared, self._fill, self._count = axes, fill, count

    def draw(self, renderer: RendererBase) -> None:
        axes = self._shared
        for k in range(self._count):
            self._fill(axes, k)
            axes.draw(renderer)
            for mark in (*axes.lines, *axes.collections, *axes.patches, *axes.texts):
                mark.remove()


def image(chart: Chart, format: Format, note: str = "") -> bytes:
    """A chart as the contents of a file. The arguments are those of `figure`."""
    file = io.BytesIO()
    with _house_style():
        drawn = _draw(_as_displayed(chart), note, is_kept=False)
        drawn.savefig(file, format=format, dpi=_DPI, metadata=_UNDATED.get(format))
    return file.getvalue()


def figure(chart: Chart, note: str = "") -> Figure:
    """A chart as a figure 16 cm wide, in display units. It is as tall as its panels need.

    Args:
        chart: One of `layout.pages`, if it must fit on a page.
        note: A few words for its corner, such as "simulated data".
    """
    with _house_style():
        return _draw(_as_displayed(chart), note, is_kept=True)


@contextmanager
def _house_style() -> Iterator[None]:
    """Matplotlib's defaults and ispm's own, whatever the user's, which are put back after."""
    with _ONE_AT_A_TIME, matplotlib.rc_context(), np.errstate(all="ignore"):
        matplotlib.rcParams.update(_settings())
        yield


@cache
def _settings() -> dict[Any, Any]:
    installed = set(font_manager.get_font_names())
    fonts = ["sans-serif", *(x for x in _OTHER_FONTS if x in installed)]
    drawn = ("axes", "font", "text", "figure", "savefig", "svg", "pdf", "legend", "lines", "patch")
    drawn_too = ("xtick", "ytick", "grid", "markers", "path", "xaxis", "yaxis")
    defaults = {
        key: value
        for key, value in matplotlib.rcParamsDefault.items()
        if key.partition(".")[0] in (*drawn, *drawn_too)
    }
    return {**defaults, **_STYLE, "font.family": fonts}


def _as_displayed(chart: Chart) -> Chart:
    """The chart with its numbers in display units, and its titles and names as they are worded."""
    across = chart.x_display.factor if chart.x_display else 1.0

    def displayed(panel: Panel) -> Panel:
        display = panel.y_display or chart.y_display
        up = display.factor if display else 1.0
        traces = [
            replace(
                x,
                x=x.x * across,
                y=x.y * up,
                name=chart.worded(x.name),
                interval=x.interval and (x.interval[0] * up, x.interval[1] * up),
            )
            for x in panel.traces
        ]
        return replace(
            panel,
            title="" if panel.y_display else chart.worded(panel.title),
            traces=traces,
            x_names=[chart.worded(x) for x in panel.x_names],
            y_names=[chart.worded(x) for x in panel.y_names],
        )

    return replace(chart, panels=[displayed(panel) for panel in chart.panels])


def _draw(chart: Chart, note: str, *, is_kept: bool) -> Figure:
    """The figure. One that is kept has axes of its own for each panel, for its user to restyle."""
    panels = chart.panels
    colours = _colours(chart)
    traces = [trace for panel in panels for trace in panel.traces]
    listed = {
        name: _key([x for x in traces if x.name == name], colour)
        for name, colour in colours.items()
        if colour != PALE
    }
    if others := len(colours) - len(listed):
        listed[f"{others} others"] = _key(traces, PALE)
    longest = min(max(map(len, listed), default=0), _LONGEST_KEY)
    legend_columns = max(int((WIDTH - 20) // (30 + longest * LETTER * TITLE)), 1)
    all_x = x_limits(panels) if chart.same_x else None
    all_y = y_limits(panels) if chart.same_y else None
    ranges = [all_y or y_limits([panel]) for panel in panels]
    layout = lay_out(chart, longest_y_tick(panels, ranges), math.ceil(len(listed) / legend_columns))
    pen = Pen(colours, largest_size(chart), layout.box)

    def fill(axes: Axes, k: int) -> None:
        limits = all_x or x_limits([panels[k]]), ranges[k]
        if panels[k].aspect:
            limits = map_limits(panels[k], layout.box[0] / layout.box[1])
        _frame(axes, chart, k, layout, limits)
        draw_marks(axes, panels[k], pen)

    drawn = ChartFigure(figsize=(WIDTH / 72, layout.height / 72))
    if is_kept or len(panels) == 1:
        for k in range(len(panels)):
            fill(drawn.add_axes(_new_axes(drawn, layout)), k)
    else:
        drawn.add_artist(_PanelsInTurn(_new_axes(drawn, layout), fill, len(panels)))
    _label_axes(drawn, chart, layout, WIDTH - 150 * bool(note))
    if listed:
        drawn.legend(
            list(listed.values()),
            [literal(shortened(x, (_LONGEST_KEY + 1) * LETTER * TITLE, TITLE)) for x in listed],
            loc="upper center",
            ncols=legend_columns,
            frameon=False,
            borderaxespad=0,
            columnspacing=1.2,
            handlelength=1.4,
        )
    if note:
        corner = 1 - 4 / WIDTH, 5 / layout.height
        drawn.text(*corner, literal(note), size=TICK, ha="right", color="#555555")
    return drawn


def _new_axes(drawn: Figure, layout: Layout) -> Axes:
    axes = Axes(drawn, (0, 0, 1, 1))
    # Unlike the settings of the house style, these outlast it.
    axes.tick_params(labelsize=TICK, length=2.5, width=0.6, pad=2, color="#666666")
    if layout.columns > 3:  # Small panels have only the numbers.
        axes.tick_params(axis="y", left=False, length=1)
    axes.spines["bottom"].set_zorder(1)  # Under a line that lies at zero.
    return axes


def _frame(
    axes: Axes, chart: Chart, k: int, layout: Layout, limits: Sequence[tuple[float, float]]
) -> None:
    """Give axes the place, limits, ticks and title of panel `k`, in place of any that they had."""
    panel = chart.panels[k]
    (x, y), (width, height) = layout.corners[k], layout.box
    axes.set_position((x / WIDTH, y / layout.height, width / WIDTH, height / layout.height))
    axes.set_xlim(limits[0])
    axes.set_ylim(limits[1])
    axes.xaxis.set_visible(layout.has_x_ticks[k])
    axes.yaxis.set_visible(k % layout.columns == 0 or not chart.same_y)
    if axes.xaxis.get_visible():
        x_ticks(axes, panel, layout)
    if axes.yaxis.get_visible():
        y_ticks(axes, panel, layout)
    if limits[1][0] < 0 < limits[1][1] and not panel.aspect:
        across = axes.get_yaxis_transform()
        axes.add_artist(Line2D([0, 1], [0, 0], c="#bbbbbb", lw=0.5, transform=across, zorder=1))
    if not chart.x_label:  # Where its marks lie means nothing.
        axes.set_axis_off()

    # Labels and titles that are given their places are not moved to clear the ticks, which is slow.
    axes.xaxis.set_label_coords(0.5, -16 / height)
    axes.yaxis.set_label_coords(-layout.ticks / width, 0.5)
    is_long = max(map(len, layout.titles[k]), default=0) * LETTER * layout.title_size > width
    start = -layout.overhang / width if is_long else 0
    axes.set_title(_lines(layout.titles[k]), size=layout.title_size, x=start, y=1, ha="left", pad=4)
    y_label = panel.y_display.text if panel.y_display else ""
    axes.set_ylabel(_lines(wrapped(y_label, height + 10, TITLE)))


def _label_axes(drawn: Figure, chart: Chart, layout: Layout, room: float) -> None:
    (left, top), (width, height) = layout.corners[0], layout.box
    across = (left + layout.corners[layout.columns - 1][0] + width) / 2 / WIDTH
    up = (layout.corners[-1][1] + top + height) / 2 / layout.height
    x_label = literal(shortened(chart.x_text, room, LABEL))
    if len(chart.panels) > 1:
        drawn.supxlabel(x_label, x=across, y=4 / layout.height, size=LABEL)
        drawn.supylabel(_lines(layout.y_label), x=3 / WIDTH, y=up, size=LABEL, ma="center")
        return
    # A user who restyles the figure expects to find its labels on its axes.
    (axes,) = drawn.axes
    axes.set_xlabel(x_label, size=LABEL, va="bottom")
    axes.xaxis.set_label_coords(across, 4 / layout.height, drawn.transFigure)
    if layout.y_label:
        axes.set_ylabel(_lines(layout.y_label), size=LABEL)


def _colours(chart: Chart) -> dict[str, str]:
    """By name. Where there are too many to tell apart, all but the first are alike."""
    names = list(dict.fromkeys(t.name for panel in chart.panels for t in panel.traces if t.name))
    if len(names) > len(_COLOURS):
        return {**dict.fromkeys(names, PALE), names[0]: _COLOURS[0]}
    colours = _COLOURS[chart.first_colour :] + _COLOURS[: chart.first_colour]
    return dict(zip(names, colours, strict=False))


def _key(traces: Sequence[Trace], colour: str) -> Line2D:
    """The mark that stands for some traces in the legend."""
    if any(trace.style == "line" for trace in traces):
        return Line2D([], [], color=colour, linewidth=1.8)
    return Line2D([], [], color=colour, linestyle="", marker="o", markersize=5)


def _lines(lines: Sequence[str]) -> str:
    return literal("\n".join(lines))
