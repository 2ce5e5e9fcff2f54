"""Give a panel's axes a few round numbers, or their names. Each tick is slow to draw."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, MaxNLocator

from ispm.charts import Panel
from ispm.reporting.layout import TICK, Layout, is_crowded, shortened
from ispm.reporting.marks import literal

_STEPS = (1, 2, 5, 10)
_MOST_ON_Y = 6


def longest_y_tick(panels: Sequence[Panel], ranges: Iterable[tuple[float, float]]) -> int:
    """About how many letters the longest label on the y axes will have."""
    if names := [name for panel in panels for name in panel.y_names]:
        return max(map(len, names))
    locator = MaxNLocator(_MOST_ON_Y, steps=_STEPS)
    values = (x for low, high in set(ranges) for x in locator.tick_values(low, high)[1:-1])
    return max((len(tick_text(x)) for x in values), default=1)


def x_ticks(axes: Axes, panel: Panel, layout: Layout) -> None:
    """Put ticks on the x axis."""
    width = layout.box[0]
    if not panel.x_names:
        is_whole = all((trace.x == np.round(trace.x)).all() for trace in panel.traces)
        _numbers(axes.xaxis, min(width / 32, 9), is_whole and not panel.aspect)
        if layout.columns > 3:  # A number at the very end would run into the next panel's.
            low, high = axes.get_xlim()
            last = high - (high - low) * TICK / width
            axes.set_xticks([x for x in axes.get_xticks() if low <= x <= last])
        return
    every = math.ceil(len(panel.x_names) * 1.8 * TICK / width)
    names = panel.x_names[::every]
    at = range(0, len(panel.x_names), every)
    if is_crowded(panel, width):
        shown = [literal(shortened(name, 58, TICK)) for name in names]
        axes.set_xticks(at, shown, rotation=35, ha="right", rotation_mode="anchor")
    else:
        shown = [literal(shortened(name, width, TICK)) for name in names]
        axes.set_xticks(at, shown, rotation=0, ha="center", rotation_mode="default")


def y_ticks(axes: Axes, panel: Panel, layout: Layout) -> None:
    """Put ticks on the y axis."""
    height = layout.box[1]
    if not panel.y_names:
        _numbers(axes.yaxis, min(height / 14, _MOST_ON_Y), False)
        return
    every = math.ceil(len(panel.y_names) * TICK / height)
    names = [literal(shortened(x, layout.ticks - 4, TICK)) for x in panel.y_names[::every]]
    axes.set_yticks(range(0, len(panel.y_names), every), names)


def _numbers(axis: Axis, most: float, is_whole: bool) -> None:
    axis.set_major_locator(MaxNLocator(max(round(most), 2), steps=_STEPS, integer=is_whole))
    low, high = axis.get_view_interval()
    are_years = is_whole and low > 1000 and high < 3000
    axis.set_major_formatter(FuncFormatter(_year_text if are_years else tick_text))


def _year_text(value: float, _position: int | None = None) -> str:
    return f"{value:g}"


def tick_text(value: float, _position: int | None = None) -> str:
    """A tick's number in full, unless it is very large or very small."""
    text = f"{value + 0.0:,.10g}" if abs(value) < 1e9 else f"{value:.6g}"
    text = text.replace("e+0", "e").replace("e+", "e").replace("e-0", "e-")
    return text.replace("-", "\N{MINUS SIGN}")
