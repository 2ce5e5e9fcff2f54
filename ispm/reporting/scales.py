"""Choose the limits and ticks of a plot's axes."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ispm.charts import Panel
from ispm.numerics.arrays import Floats


@dataclass(frozen=True)
class AxisScale:
    """Maps values from `low` to `high` onto pixels from `start` to `end`."""

    low: float
    high: float
    start: float
    end: float

    def __call__(self, values: Any) -> Any:
        share = (np.clip(values, self.low, self.high) - self.low) / (self.high - self.low)
        return self.start + share * (self.end - self.start)

    def ticks(self, pixels_apart: float, whole: bool = False) -> list[float]:
        """Round numbers, at least two unless they must be whole."""
        least = (self.high - self.low) / max(abs(self.end - self.start) / pixels_apart, 1)
        decade = 10.0 ** math.floor(math.log10(least))
        steps = [decade * x for x in (10, 5, 2, 1, 0.5, 0.2, 0.1)]
        for step in steps[sum(x >= least for x in steps) - 1 :]:
            step = max(step, 1.0) if whole else step
            counts = range(math.ceil(self.low / step), math.floor(self.high / step) + 1)
            if len(counts) > 1:
                break
        return [step * count for count in counts]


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
    origin = np.zeros(int(any(trace.style == "bars" for trace in traces)))
    low, high = _extent([origin, *(trace.x for trace in traces)]) or (0.0, 1.0)
    has_columns = any(trace.style == "vertical_bars" for trace in traces)
    pad = 0.5 if panels[0].x_names or has_columns or low == high else 0.02 * (high - low)
    return low - pad, high + pad


def y_limits(panel: Panel) -> tuple[float, float]:
    """The range of a panel's vertical axis."""
    if panel.y_names:
        return -0.6, len(panel.y_names) - 0.4
    low, high = _extent([np.zeros(int(panel.from_zero)), *(x.y for x in panel.traces)]) or (0, 1)
    if reach := _extent(limit for trace in panel.traces for limit in trace.interval or ()):
        # One vast interval would otherwise flatten everything else.
        room = 3 * (high - low) if not panel.from_zero else (high - low)
        room = room or math.inf
        low = min(low, max(reach[0], low - room))
        high = max(high, min(reach[1], high + room))
    pad = max(0.05 * (high - low), 1e-4 * max(abs(low), abs(high)))
    pad = pad if pad > 1e-280 else 1.0
    return low - pad * (low != 0 or not panel.from_zero), high + pad


def tick_text(value: float) -> str:
    """A tick's label, with k for thousands and M for millions."""
    for size, suffix in ((1e6, "M"), (1e3, "k")):
        if size <= abs(value) < 1000 * size:
            return f"{value / size:g}{suffix}"
    return f"{value + 0.0:g}".replace("e+0", "e").replace("e+", "e").replace("e-0", "e-")
