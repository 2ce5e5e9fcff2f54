"""Draw a grid of small plots.

A large model needs hundreds of panels, for which a plotting library takes a good part of the time
of the fit. So they are laid out here and written straight to SVG.
"""

import math
import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np

from ispm.charts import Chart, Panel, Trace
from ispm.numerics.arrays import Floats
from ispm.reporting.scales import AxisScale, drawable, tick_text, x_limits, y_limits
from ispm.reporting.svg import Canvas

_WIDTH = 960
_MARGIN = 24  # For the names of the axes.
_LEFT, _RIGHT, _ABOVE, _BELOW = 46, 12, 12, 25  # Around each panel.
_LINE = 14
_ROW = 16
_LETTER = 6.2
_MOST_NAMES = 12
_WIDEST_BAR = 60
_MODEL, _DATA, _MANY = "#1f5f99", "#b4460f", "#9fb4c7"
_COLOURS = (
    *("#222222", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7a4fbf"),
    *("#8c6d31", "#999933", "#e7298a", "#888888"),
)


def draw(chart: Chart, stamp: str = "") -> str:
    """A chart as SVG, in which labels stay text, with perhaps a stamp in its corner."""
    count = len(chart.panels)
    rows = max(len(panel.y_names) for panel in chart.panels)
    is_dense = any(t.style == "bubbles" for panel in chart.panels for t in panel.traces)
    columns = min(count, 2 if rows or is_dense or count == 4 else 4)
    width = (_WIDTH - _MARGIN) / columns
    names = [name for panel in chart.panels for name in panel.y_names]
    left = max(_LEFT, min(10 + _LETTER * max(map(len, names), default=0), width / 2))
    titles = [_wrapped(panel.title, width - 20) for panel in chart.panels]
    above = _ABOVE + _LINE * max(map(len, titles))
    usual = 230 if is_dense else {1: 190, 2: 150, 3: 135}.get(columns, 100)
    height = above + _BELOW + (_ROW * (rows + 1) if rows else usual)
    colours = _colours(chart)
    legend = list(_legend(colours))
    top = _LINE + legend[-1][1] if legend else 0
    canvas = Canvas(_WIDTH, top + math.ceil(count / columns) * height + _MARGIN)
    for x, y, name in legend:
        canvas.lines([(np.array([x, x + 18]), np.array([y, y]))], colours[name], 4)
        canvas.text(x + 23, y + 4, name, 12)
    sizes = [t.size for p in chart.panels for t in p.traces if t.size is not None]
    full = chart.full_size or np.nanmax(np.abs(np.concatenate([[1e-300], *sizes])))
    for i, panel in enumerate(chart.panels):
        corner = _MARGIN + i % columns * width
        upper = top + i // columns * height
        limits = x_limits(chart.panels if chart.same_x else [panel])
        across = AxisScale(*limits, corner + left, corner + width - _RIGHT)
        ends = (upper + height - _BELOW, upper + above)
        up = AxisScale(*y_limits(panel), *(ends[::-1] if panel.y_names else ends))
        for line, text in enumerate(reversed(titles[i])):
            canvas.text(across.start - 30, ends[1] - 7 - line * _LINE, text, 12)
        _frame(canvas, panel, across, up, left)
        for trace in panel.traces:
            _interval(canvas, panel, trace, across, up, colours.get(trace.name, _MODEL))
        for trace in panel.traces:
            plain = _DATA if trace.style == "dots" else _MODEL
            _marks(canvas, panel, trace, across, up, colours.get(trace.name, plain), full)
        if not any(drawable(trace.y).any() for trace in panel.traces):
            canvas.text((across.start + across.end) / 2, sum(ends) / 2, "not finite", 11, "middle")
    canvas.text((_WIDTH + left) / 2, canvas.height - 6, chart.x_label, 12, "middle")
    label = _shortened(chart.y_label, canvas.height - top)
    canvas.text(14, (top + canvas.height - _MARGIN) / 2, label, 12, "middle", -90)
    canvas.text(_WIDTH - _RIGHT, canvas.height - 6, stamp, 10, "end")
    return str(canvas)


def _colours(chart: Chart) -> dict[str, str]:
    """By name. Where there are too many to tell apart, all but the first are alike."""
    names = list(dict.fromkeys(t.name for panel in chart.panels for t in panel.traces if t.name))
    if len(names) > len(_COLOURS):
        return {**dict.fromkeys(names, _MANY), names[0]: _COLOURS[0]}
    colours = _COLOURS[chart.first_colour :] + _COLOURS[: chart.first_colour]
    return dict(zip(names, colours, strict=False))


def _legend(colours: dict[str, str]) -> Iterator[tuple[float, float, str]]:
    x = _MARGIN + 16.0
    y = 10.0
    for name in (name for name, colour in colours.items() if colour != _MANY):
        width = 42 + 1.1 * _LETTER * len(name)
        if x + width > _WIDTH:
            x = _MARGIN + 16.0
            y = y + _ROW
        yield x, y, name
        x += width


def _shortened(text: str, pixels: float) -> str:
    """Cut from the middle, since titles that are alike differ at either end."""
    half = max(int(pixels / _LETTER) // 2, 2)
    fits = len(text) <= 2 * half + 1
    return text if fits else f"{text[:half]}\N{HORIZONTAL ELLIPSIS}{text[-half:]}"


def _wrapped(title: str, pixels: float) -> list[str]:
    """A title on at most two lines."""
    lines = textwrap.wrap(title, int(pixels / _LETTER))
    return lines if len(lines) <= 2 else [lines[0], _shortened(" ".join(lines[1:]), pixels)]


def _frame(canvas: Canvas, panel: Panel, x: AxisScale, y: AxisScale, left: float) -> None:
    def piece(*ends: float) -> tuple[Floats, Floats]:
        return np.array(ends[:2]), np.array(ends[2:])

    bottom = max(y.start, y.end)
    axis = [piece(x.start, x.end, bottom, bottom)]
    grid = list[tuple[Floats, Floats]]()
    levels = [(float(i), _shortened(name, left - 6)) for i, name in enumerate(panel.y_names)]
    for value, name in levels or [(value, tick_text(value)) for value in y.ticks(28)]:
        (grid if value or levels else axis).append(piece(x.start, x.end, y(value), y(value)))
        canvas.text(x.start - 4, y(value) + 4, name, anchor="end")
    if panel.x_names:
        every = math.ceil(len(panel.x_names) / _MOST_NAMES)
        room = (x.end - x.start) * every / len(panel.x_names) - 8
        ticks = [(float(i), _shortened(n, room)) for i, n in enumerate(panel.x_names)][::every]
    else:
        whole = all((trace.x == np.round(trace.x)).all() for trace in panel.traces)
        ticks = [(v, f"{v:g}" if abs(v) < 1e4 else tick_text(v)) for v in x.ticks(44, whole)]
    for value, name in ticks:
        axis.append(piece(x(value), x(value), bottom, bottom + 3))
        canvas.text(x(value), bottom + 15, name, anchor="middle")
    canvas.lines(grid, "#e6e6e6", 0.8)
    canvas.lines(axis, "#888888", 0.9)


def _interval(
    canvas: Canvas, panel: Panel, trace: Trace, x: AxisScale, y: AxisScale, colour: str
) -> None:
    if trace.interval is None:
        return
    low, high = map(y, trace.interval)
    # Beside data, an interval belongs to one observation, so is not joined to the next.
    joined = not panel.x_names and not any(other.style == "dots" for other in panel.traces)
    outlines = []
    for run in _runs(trace.x, drawable(trace.y) & ~np.isnan(low + high), joined):
        at = x(trace.x[run]) if len(run) > 1 else x(trace.x[run]) + np.array([-1.2, 1.2])
        ends = run if len(run) > 1 else run.repeat(2)
        outlines.append((np.r_[at, at[::-1]], np.r_[low[ends], high[ends][::-1]]))
    canvas.areas(outlines, colour, 0.25 if colour == _MODEL else 0.16)


def _marks(
    canvas: Canvas, panel: Panel, trace: Trace, x: AxisScale, y: AxisScale, colour: str, full: float
) -> None:
    present = drawable(trace.y) & drawable(trace.x)
    across = x(trace.x)
    up = y(trace.y)
    if trace.style == "dots":
        canvas.dots(across[present], up[present], colour, 3.5 if present.sum() < 400 else 2.25)
    elif trace.style == "points":
        canvas.dots(across[present], up[present], colour, 10)
    elif trace.size is not None:
        gaps = [np.diff(np.unique(v)).min(initial=12) for v in (across, up)]
        largest = float(np.clip(1.3 * min(gaps), 5, 13))
        diameter = largest * np.sqrt(np.minimum(np.abs(trace.size) / full, 1))
        for side, shade in ((trace.size > 0, _MODEL), (trace.size < 0, _DATA)):
            canvas.dots(across[side], up[side], shade, np.maximum(diameter[side], 1))
    elif trace.style == "bars":
        for side, shade in ((trace.x > 0, _MODEL), (trace.x <= 0, _DATA)):
            ends = zip(across[side & present], up[side & present], strict=True)
            canvas.lines([(np.array([x(0), a]), np.array([b, b])) for a, b in ends], shade, 11)
        canvas.lines([(np.full(2, x(0)), np.array([y.start, y.end]))], "#555555", 1)
    elif trace.style == "vertical_bars":
        ends = zip(across[present], up[present], strict=True)
        bars = [(np.array([a, a]), np.array([y(0), b])) for a, b in ends]
        # They are pale, so that dots show on them.
        canvas.lines(bars, _MANY, min(0.7 * (x.end - x.start) / (x.high - x.low), _WIDEST_BAR))
    else:
        runs = _runs(trace.x, present, not panel.x_names)
        width = 1.7 if len(trace.x) < 200 and colour != _MANY else 0.7
        canvas.lines([(across[run], up[run]) for run in runs if len(run) > 1], colour, width)
        alone = [run[0] for run in runs if len(run) == 1]
        canvas.dots(across[alone], up[alone], colour, 5)


def _runs(x: Floats, present: Any, joined: bool) -> list[Any]:
    """The positions of each unbroken stretch, or of each value alone."""
    at = np.flatnonzero(present)
    if len(at) < 2:
        return [at] if len(at) else []
    # A line across many years without data would show predictions that were never made.
    gaps = np.diff(x[at])
    is_yearly = bool((gaps == np.round(gaps)).all())
    breaks = (np.diff(at) > int(joined)) | (is_yearly & (gaps > 3 * max(np.median(gaps), 1)))
    return np.split(at, np.flatnonzero(breaks) + 1)
