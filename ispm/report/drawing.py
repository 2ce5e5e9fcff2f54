"""Draw a grid of small plots.

A large model needs some two hundred panels, and a matplotlib `Axes` for each would take longer than
the fit. So the panels are laid out here, in inches, and share a few collections on a bare figure.
"""

import base64
import io
import math
import textwrap
import warnings
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator

from ispm.numerics.arrays import Floats
from ispm.report.parts import Chart, Panel

_WIDTH = 10.0
_MARGIN = 0.25  # For the names of the axes.
_LEFT, _RIGHT, _ABOVE, _BELOW = 0.48, 0.12, 0.12, 0.26  # Around each panel.
_TITLE_LINE = 0.14
_LETTERS_PER_INCH = 14
_MOST_NAMES = 12
_MODEL, _PALE, _DATA, _INK = "#1f5f99", "#c5daec", "#b4460f", "#333333"
_STYLE: Any = {"svg.fonttype": "none", "svg.hashsalt": "ispm", "font.sans-serif": ["DejaVu Sans"]}


def image(chart: Chart) -> str:
    """A chart as the address of an SVG image, in which labels stay text."""
    file = io.BytesIO()
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        # The browser sets the text, so it has letters that matplotlib's font lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        FigureCanvasSVG(draw(chart)).print_svg(file, metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(file.getvalue()).decode()


def draw(chart: Chart) -> Figure:
    count = len(chart.panels)
    columns = 2 if count == 4 else min(count, 4)
    width = (_WIDTH - _MARGIN) / columns
    titles = [_wrapped(panel.title, width - 0.2) for panel in chart.panels]
    above = _ABOVE + _TITLE_LINE * max(map(len, titles))
    height = above + _BELOW + {1: 2.0, 2: 1.6}.get(columns, 1.0)
    top = math.ceil(count / columns) * height + _MARGIN
    sheet = _Sheet(Figure((_WIDTH, top), layout="none"))  # type: ignore[arg-type]
    x_limits = _x_limits(chart)
    for i, panel in enumerate(chart.panels):
        left, upper = _MARGIN + i % columns * width, top - i // columns * height
        x = _Scale(*x_limits, left + _LEFT, left + width - _RIGHT)
        y = _Scale(*_y_limits(panel), upper - height + _BELOW, upper - above)
        for line, text in enumerate(reversed(titles[i])):
            sheet.text(x.start - 0.3, y.end + 0.07 + line * _TITLE_LINE, text, size=8.5)
        sheet.frame(panel, x, y)
        sheet.contents(panel, x, y)
    sheet.text((_WIDTH + _LEFT) / 2, 0.06, chart.x_label, ha="center", size=9)
    label = _shortened(chart.y_label, top)
    sheet.text(0.12, (top + _MARGIN) / 2, label, ha="center", va="center", rotation=90, size=9)
    return sheet.finished()


@dataclass(frozen=True)
class _Scale:
    """Maps values from `low` to `high` onto inches from `start` to `end`."""

    low: float
    high: float
    start: float
    end: float

    def __call__(self, values: Any) -> Any:
        share = (np.clip(values, self.low, self.high) - self.low) / (self.high - self.low)
        return self.start + share * (self.end - self.start)

    def ticks(self, inches_apart: float, whole: bool = False) -> list[float]:
        most = max(round((self.end - self.start) / inches_apart), 2)
        locator = MaxNLocator(most, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=2 - whole)
        return [x for x in locator.tick_values(self.low, self.high) if self.low <= x <= self.high]


def _drawable(values: Floats) -> Any:
    """Finite, and far enough from overflow to take differences."""
    return np.abs(values) < 1e300


def _extent(*arrays: Floats) -> tuple[float, float] | None:
    values = np.concatenate(arrays)
    values = values[_drawable(values)]
    return (float(values.min()), float(values.max())) if len(values) else None


def _x_limits(chart: Chart) -> tuple[float, float]:
    low, high = _extent(*(panel.x for panel in chart.panels)) or (0.0, 1.0)
    pad = 0.5 if chart.panels[0].names or low == high else 0.02 * (high - low)
    return low - pad, high + pad


def _y_limits(panel: Panel) -> tuple[float, float]:
    values = [panel.line, *(panel.dots or ())[1:], np.zeros(int(panel.from_zero))]
    low, high = _extent(*values) or (0.0, 1.0)
    if panel.interval and (reach := _extent(*panel.interval)):
        # One vast interval would otherwise flatten everything else.
        room = (high - low) or math.inf
        low, high = min(low, max(reach[0], low - room)), max(high, min(reach[1], high + room))
    pad = max(0.05 * (high - low), 1e-4 * max(abs(low), abs(high)))
    pad = pad if pad > 1e-280 else 1.0
    return low - pad * (low != 0), high + pad


def _tick(value: float) -> str:
    for size, suffix in ((1e6, "M"), (1e3, "k")):
        if size <= abs(value) < 1000 * size:
            return f"{value / size:g}{suffix}"
    return f"{value + 0.0:g}".replace("e+0", "e").replace("e+", "e").replace("e-0", "e-")


def _shortened(text: str, inches: float) -> str:
    """Cut from the middle, since titles that are alike differ at either end."""
    half = max(int(inches * _LETTERS_PER_INCH) // 2, 2)
    fits = len(text) <= 2 * half + 1
    return text if fits else f"{text[:half]}\N{HORIZONTAL ELLIPSIS}{text[-half:]}"


def _wrapped(title: str, inches: float) -> list[str]:
    """A title on at most two lines."""
    lines = textwrap.wrap(title, int(inches * _LETTERS_PER_INCH))
    return lines if len(lines) <= 2 else [lines[0], _shortened(" ".join(lines[1:]), inches)]


class _Sheet:
    """Gathers the shapes of all the panels, by kind, to draw each kind at once."""

    def __init__(self, figure: Figure) -> None:
        self.figure = figure
        self.shapes: dict[str, list[Any]] = defaultdict(list)

    def text(self, x: float, y: float, text: str, size: float = 8, **style: Any) -> None:
        printable = "".join(letter if letter.isprintable() else " " for letter in text)
        plain = {"parse_math": False, "usetex": False, "family": "sans-serif", "color": _INK}
        self.add(Text(x, y, printable, size=size, **{**plain, **style}))

    def add(self, artist: Any) -> None:
        artist.set_transform(self.figure.dpi_scale_trans)
        self.figure.add_artist(artist)

    def frame(self, panel: Panel, x: _Scale, y: _Scale) -> None:
        across = x.end - x.start
        self.shapes["axis"].append([(x.start, y.start), (x.end, y.start)])
        for value in y.ticks(0.3):
            self.shapes["grid" if value else "axis"].append(
                [(x.start, y(value)), (x.end, y(value))]
            )
            self.text(x.start - 0.04, y(value) - 0.04, _tick(value), ha="right")
        if panel.names:
            every = math.ceil(len(panel.names) / _MOST_NAMES)
            room = across * every / len(panel.names) - 0.1
            ticks = [(float(i), _shortened(n, room)) for i, n in enumerate(panel.names)][::every]
        else:
            whole = bool((panel.x == np.round(panel.x)).all())
            ticks = [(value, f"{value:g}") for value in x.ticks(0.45, whole)]
        for value, name in ticks:
            self.shapes["axis"].append([(x(value), y.start), (x(value), y.start - 0.03)])
            self.text(x(value), y.start - 0.16, name, ha="center")

    def contents(self, panel: Panel, x: _Scale, y: _Scale) -> None:
        joined, drawn = not panel.names, _drawable(panel.line)
        for run in _runs(panel.x, drawn, joined):
            points = np.column_stack([x(panel.x[run]), y(panel.line[run])])
            self.shapes["line" if len(run) > 1 else "mark"].append(points)
        if not drawn.any():
            self.text((x.start + x.end) / 2, (y.start + y.end) / 2, "not finite", ha="center")
        if panel.interval:
            low, high = map(y, panel.interval)
            # Beside data, an interval belongs to one observation, so is not joined to the next.
            for run in _runs(panel.x, drawn & ~np.isnan(low + high), joined and not panel.dots):
                there_and_back = x(panel.x[np.concatenate([run, run[::-1]])])
                outline = np.column_stack([there_and_back, [*low[run], *high[run][::-1]]])
                self.shapes["band" if len(run) > 1 else "bar"].append(outline)
        if panel.dots:
            at, values = panel.dots
            self.shapes["dot"].append(np.column_stack([x(at), y(values)])[_drawable(values)])

    def finished(self) -> Figure:
        shapes = self.shapes
        self.add(PolyCollection(shapes["band"], facecolors=_PALE, linewidths=0, zorder=1.5))
        for kind, colour, width, order in (
            ("grid", "#e6e6e6", 0.6, 1),
            ("bar", _PALE, 2.0, 1.5),
            ("axis", "#888888", 0.7, 2),
            ("line", _MODEL, 1.4, 3),
        ):
            if shapes[kind]:
                # One broken path makes a far smaller file than a path for each piece.
                gap = [(np.nan, np.nan)]
                path = np.concatenate([part for piece in shapes[kind] for part in (piece, gap)])
                self.add(LineCollection([path], colors=colour, linewidths=width, zorder=order))
        for kind, colour, size in (("mark", _MODEL, 4.0), ("dot", _DATA, 2.8)):
            if shapes[kind]:
                x, y = np.concatenate(shapes[kind]).T
                self.add(Line2D(x, y, ls="", marker="o", ms=size, mew=0, color=colour, zorder=2.5))
        return self.figure


def _runs(x: Floats, present: Any, joined: bool) -> list[Any]:
    """The positions of each unbroken stretch, or of each value alone."""
    at = np.flatnonzero(present)
    if len(at) < 2:
        return [at] if len(at) else []
    # A line across many years without data would show predictions that were never made.
    gaps = np.diff(x[at])
    breaks = (np.diff(at) > int(joined)) | (gaps > 3 * max(np.median(gaps), 1))
    return np.split(at, np.flatnonzero(breaks) + 1)
