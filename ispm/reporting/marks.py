"""Draw the lines, dots, bars and arrows of one panel, on axes whose limits are set."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch

from ispm.charts import Floats, Panel, Trace
from ispm.reporting.limits import bar_spacing, drawable

MODEL, DATA, PALE = "#1f5f99", "#b4460f", "#9fb4c7"
_BUBBLE_SIZES = 12


@dataclass(frozen=True)
class Pen:
    """What the marks of a panel are drawn with.

    Attributes:
        colours: By the names of traces.
        full_size: The size that the largest bubble or widest arrow stands for.
        box: The width and height of the axes, in points.
    """

    colours: Mapping[str, str]
    full_size: float
    box: tuple[float, float]

    def colour(self, trace: Trace) -> str:
        return self.colours.get(trace.name, DATA if trace.style == "dots" else MODEL)

    @property
    def is_small(self) -> bool:
        return self.box[0] < 150


def literal(text: str) -> str:
    """Text that matplotlib draws as it is: with no mathematics, and nothing that XML forbids."""
    printable = "".join(x if x.isprintable() or x == "\n" else " " for x in text)
    return printable.replace("$", r"\$")


def draw_marks(axes: Axes, panel: Panel, pen: Pen) -> None:
    """Draw a panel's traces. Each artist's label is its trace's name, or else its style."""
    for trace in panel.traces:
        if trace.interval is not None:
            _interval(axes, panel, trace, pen)
    for trace in panel.traces:
        if trace.style == "line":
            _line(axes, panel, trace, pen)
        else:
            _MARKS[trace.style](axes, trace, pen)
        _texts(axes, trace)
    if not any(drawable(trace.y).any() for trace in panel.traces):
        axes.text(0.5, 0.5, "not finite", ha="center", transform=axes.transAxes)


def _texts(axes: Axes, trace: Trace) -> None:
    """Write each mark's text on the side that is away from the nearest other mark."""
    for k, text in enumerate(trace.texts):
        if not (text and _present(trace)[k]):
            continue
        points = axes.transData.transform(np.c_[trace.x, trace.y])
        distances = np.nan_to_num(np.hypot(*(points - points[k]).T), nan=np.inf)
        distances[k] = np.inf
        offset, side = (-6, "right") if trace.x[distances.argmin()] > trace.x[k] else (6, "left")
        at = trace.x[k], trace.y[k]
        axes.annotate(literal(text), at, (offset, 1), textcoords="offset points", ha=side, size=7)


def _present(trace: Trace) -> Any:
    return drawable(trace.x) & drawable(trace.y)


def _add_line(axes: Axes, trace: Trace, x: Floats, y: Floats, **style: Any) -> None:
    axes.add_artist(Line2D(x, y, label=literal(trace.name or trace.style), **style))


def _add_dots(axes: Axes, trace: Trace, at: Any, colour: str, diameter: float) -> None:
    style = {"linestyle": "", "marker": "o", "markeredgewidth": 0, "zorder": 1.8}
    _add_line(axes, trace, trace.x[at], trace.y[at], color=colour, markersize=diameter, **style)


def _interval(axes: Axes, panel: Panel, trace: Trace, pen: Pen) -> None:
    """A band where the trace is a line of its own, and otherwise a bar at each value."""
    assert trace.interval is not None
    bottom, top = axes.get_ylim()
    # Infinite ends are brought in, but stay well outside the panel.
    low, high = (
        np.clip(x, bottom - 1e3 * (top - bottom), top + 1e3 * (top - bottom))
        for x in trace.interval
    )
    colour = pen.colour(trace)
    # Beside data, an interval belongs to one observation, so is not joined to the next.
    joined = not panel.x_names and not any(other.style == "dots" for other in panel.traces)
    runs = _runs(trace.x, _present(trace) & ~np.isnan(low + high), joined)
    bands = [
        np.c_[np.r_[trace.x[at], trace.x[at][::-1]], np.r_[low[at], high[at][::-1]]]
        for at in runs
        if len(at) > 1
    ]
    if bands:
        alpha = 0.25 if colour == MODEL else 0.16
        shading = PolyCollection(
            bands, facecolor=colour, linewidth=0, alpha=alpha, label="interval"
        )
        axes.add_collection(shading, autolim=False)
    if alone := [at[0] for at in runs if len(at) == 1]:
        # One line with gaps is far quicker to draw, and smaller to save, than many.
        x = np.repeat(trace.x[alone], 3)
        y = np.c_[low[alone], high[alone], np.full(len(alone), np.nan)].ravel()
        width, alpha = (0.5 if pen.is_small else 0.8, 0.6) if trace.style == "dots" else (1.6, 0.3)
        style = {"linewidth": width, "alpha": alpha, "solid_capstyle": "butt", "zorder": 1.5}
        axes.add_artist(Line2D(x, y, color=colour, label="interval", **style))  # type: ignore[arg-type]


def _line(axes: Axes, panel: Panel, trace: Trace, pen: Pen) -> None:
    runs = _runs(trace.x, _present(trace), not panel.x_names)
    colour = pen.colour(trace)
    if joined := [at for at in runs if len(at) > 1]:
        x, y = (
            np.concatenate([np.r_[values[at], np.nan] for at in joined])[:-1]
            for values in (trace.x, trace.y)
        )
        width = 0.5 if len(trace.x) >= 200 or colour == PALE else 0.9 if pen.is_small else 1.3
        _add_line(axes, trace, x, y, color=colour, linewidth=width)
    if alone := [at[0] for at in runs if len(at) == 1]:
        _add_dots(axes, trace, alone, colour, 2.5 if pen.is_small else 4)


def _dots(axes: Axes, trace: Trace, pen: Pen) -> None:
    at = _present(trace)
    _add_dots(axes, trace, at, pen.colour(trace), 2 if pen.is_small or at.sum() > 300 else 3.2)


def _points(axes: Axes, trace: Trace, pen: Pen) -> None:
    _add_dots(axes, trace, _present(trace), pen.colour(trace), 4 if pen.is_small else 6)
    axes.lines[-1].set_clip_on(False)  # One that lies on an axis is shown whole.


def _bubbles(axes: Axes, trace: Trace, pen: Pen) -> None:
    assert trace.size is not None
    gaps = [
        np.diff(np.unique(values)).min(initial=np.inf) * points / abs(high - low)
        for values, points, (low, high) in zip(
            (trace.x, trace.y), pen.box, (axes.get_xlim(), axes.get_ylim()), strict=True
        )
    ]
    largest = float(np.clip(1.3 * min(gaps), 3.5, 9))
    # Markers of one size are stamped from one outline, which a scatter plot would draw afresh.
    steps = np.ceil(_BUBBLE_SIZES * np.sqrt(np.minimum(np.abs(trace.size) / pen.full_size, 1)))
    signed = np.where(_present(trace), np.nan_to_num(steps * np.sign(trace.size)), 0)
    for step in np.unique(signed[signed != 0]):
        diameter = largest * abs(step) / _BUBBLE_SIZES
        _add_dots(axes, trace, signed == step, MODEL if step > 0 else DATA, diameter)


def _bars(axes: Axes, trace: Trace, pen: Pen) -> None:
    at = _present(trace)
    ends = zip(trace.x[at], trace.y[at], strict=True)
    outlines = [[(0, y - 0.35), (x, y - 0.35), (x, y + 0.35), (0, y + 0.35)] for x, y in ends]
    colours = [MODEL if x > 0 else DATA for x in trace.x[at]]
    bars = PolyCollection(outlines, facecolor=colours, linewidth=0, label=trace.style)
    axes.add_collection(bars, autolim=False)
    zero = LineCollection([[(0, y) for y in axes.get_ylim()]], color="#555555", linewidth=0.6)
    axes.add_collection(zero, autolim=False)


def _vertical_bars(axes: Axes, trace: Trace, pen: Pen) -> None:
    at = _present(trace)
    half = 0.4 * bar_spacing(trace.x)
    ends = zip(trace.x[at], trace.y[at], strict=True)
    outlines = [[(x - half, 0), (x - half, y), (x + half, y), (x + half, 0)] for x, y in ends]
    # They are pale, so that dots and lines show on them.
    bars = PolyCollection(outlines, facecolor=PALE, linewidth=0, label=trace.style)
    axes.add_collection(bars, autolim=False)


def _arrows(axes: Axes, trace: Trace, pen: Pen) -> None:
    assert trace.size is not None
    for k in range(0, len(trace.x), 2):
        width = 0.4 + 2.6 * np.nan_to_num(trace.size[k] / pen.full_size)
        arrow = FancyArrowPatch(
            (trace.x[k], trace.y[k]),
            (trace.x[k + 1], trace.y[k + 1]),
            arrowstyle="-|>",
            mutation_scale=9 + 1.5 * width,
            connectionstyle="arc3, rad=0.12",  # Routes both ways then lie apart.
            shrinkA=5,
            shrinkB=7,
            color="#7d9cb8",
            linewidth=width,
            joinstyle="miter",
            capstyle="butt",
            label=trace.style,
        )
        axes.add_artist(arrow)


_MARKS = {
    "dots": _dots,
    "points": _points,
    "bubbles": _bubbles,
    "bars": _bars,
    "vertical_bars": _vertical_bars,
    "arrows": _arrows,
}


def _runs(x: Floats, present: Any, joined: bool) -> list[Any]:
    """The positions of each unbroken stretch, or of each value alone."""
    at = np.flatnonzero(present)
    if len(at) < 2 or not joined:
        return list(at[:, None])
    # A line across many years without data would show predictions that were never made.
    gaps = np.diff(x[at])
    is_yearly = bool((gaps == np.round(gaps)).all())
    breaks = (np.diff(at) > 1) | (is_yearly & (gaps > 3 * max(np.median(gaps), 1)))
    return np.split(at, np.flatnonzero(breaks) + 1)
