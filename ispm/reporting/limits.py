"""Choose the limits of a plot's axes."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ispm.charts import Floats, Panel

_AROUND_A_MAP = 0.18


def drawable(values: Floats) -> Any:
    """Which values are finite, and far enough from overflow to take differences."""
    return np.abs(values) < 1e300


def _extent(arrays: Iterable[Floats]) -> tuple[float, float] | None:
    values = np.concatenate([np.zeros(0), *arrays])
    values = values[drawable(values)]
    return (float(values.min()), float(values.max())) if len(values) else None


def x_limits(panels: Sequence[Panel]) -> tuple[float, float]:
    """The range of the horizontal axis that some panels share."""
    traces = [trace for panel in panels for trace in panel.traces]
    from_zero = panels[0].x_from_zero
    origin = np.zeros(int(from_zero or any(trace.style == "bars" for trace in traces)))
    low, high = _extent([origin, *(trace.x for trace in traces)]) or (0.0, 1.0)
    if panels[0].x_names or low == high:
        pad = max(0.5, 1e-4 * abs(low))
    else:
        columns = [bar_spacing(x.x) for x in traces if x.style == "vertical_bars"]
        share = 0.06 if any(trace.texts for trace in traces) else 0.025
        pad = max(columns) / 2 if columns else share * (high - low)
    return low - pad * (low != 0 or not from_zero), high + pad


def y_limits(panels: Sequence[Panel]) -> tuple[float, float]:
    """The range of the vertical axis that some panels share."""
    first = panels[0]
    if first.y_names:
        return len(first.y_names) - 0.4, -0.6
    traces = [trace for panel in panels for trace in panel.traces]
    low, high = _extent([np.zeros(int(first.from_zero)), *(x.y for x in traces)]) or (0, 1)
    if reach := _extent(limit for trace in traces for limit in trace.interval or ()):
        # One vast interval would otherwise flatten everything else.
        room = 3 * (high - low) if not first.from_zero else (high - low)
        room = room or math.inf
        low = min(low, max(reach[0], low - room))
        high = max(high, min(reach[1], high + room))
    pad = max(0.05 * (high - low), 1e-4 * max(abs(low), abs(high)))
    pad = pad if pad > 1e-280 else 1.0
    return low - pad * (low != 0 or not first.from_zero), high + pad


def map_limits(panel: Panel, shape: float) -> tuple[tuple[float, float], tuple[float, float]]:
    """The ranges of x and y that draw a map to scale in a box `shape` times as wide as tall."""
    aspect = panel.aspect or 1.0
    left, right = _extent(trace.x for trace in panel.traces) or (0, 0)
    bottom, top = _extent(trace.y for trace in panel.traces) or (0, 0)
    span = max((right - left) / shape, (top - bottom) * aspect) or 1.0
    half = span * (0.5 + _AROUND_A_MAP)
    x, y = (left + right) / 2, (bottom + top) / 2
    return (x - half * shape, x + half * shape), (y - half / aspect, y + half / aspect)


def bar_spacing(x: Floats) -> float:
    """The least distance between the centres of bars."""
    gaps = np.diff(np.unique(x[drawable(x)]))
    return float(gaps.min()) if len(gaps) else 1.0
