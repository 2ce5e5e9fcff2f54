"""What a page is made of, before any of it is drawn."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from ispm.numerics.arrays import Floats

Style = Literal["line", "dots", "points", "bubbles", "bars", "vertical_bars"]


@dataclass(frozen=True)
class Trace:
    """One set of marks. Values that are not finite are left out.

    Attributes:
        style: Dots are data. Points are larger, for a few results that each have a name.
            Bars run across from 0 to x, and vertical bars rise from 0 to y.
        name: Its entry in the legend; with none, a line is the model's and dots are the data.
        interval: The lower and upper limits around a line.
        size: Of bubbles, whose colour shows its sign.
    """

    x: Floats
    y: Floats
    style: Style = "line"
    name: str = ""
    interval: tuple[Floats, Floats] | None = None
    size: Floats | None = None


@dataclass(frozen=True)
class Panel:
    """One plot.

    Attributes:
        x_names: The label at each whole x from 0, if the axis is not one of numbers.
        y_names: Likewise for y, from the top down.
        from_zero: Whether the y axis reaches to zero.
    """

    title: str
    traces: Sequence[Trace]
    x_names: Sequence[str] = ()
    y_names: Sequence[str] = ()
    from_zero: bool = True


@dataclass(frozen=True)
class Chart:
    """A grid of panels that have the same quantities on their axes.

    Attributes:
        full_size: The size of the largest bubble; by default, the largest that there is.
        folded: Whether it is detail, which a reader opens if they want it.
        same_x: Whether the panels share the limits of their x axes.
        first_colour: How many colours to pass over, so that names match those of another chart.
    """

    panels: Sequence[Panel]
    x_label: str
    y_label: str
    caption: str
    full_size: float | None = None
    folded: bool = False
    same_x: bool = True
    first_colour: int = 0

    def numbers(self) -> pd.DataFrame:
        """All that is drawn, with a row for each mark."""
        columns: dict[str, list[np.ndarray]] = {}
        for panel in self.panels:
            for trace in panel.traces:
                lower, upper = trace.interval or (np.nan, np.nan)
                marks = {
                    "panel": panel.title,
                    "series": trace.name or trace.style,
                    "x": _named(trace.x, panel.x_names),
                    "y": _named(trace.y, panel.y_names),
                    "lower": lower,
                    "upper": upper,
                    "size": np.nan if trace.size is None else trace.size,
                }
                for name, values in marks.items():
                    columns.setdefault(name, []).append(np.broadcast_to(values, len(trace.x)))
        frame = pd.DataFrame({name: np.concatenate(parts) for name, parts in columns.items()})
        frame = frame.dropna(axis=1, how="all")
        return frame.rename(columns={"x": f"x: {self.x_label}", "y": f"y: {self.y_label}"})


def _named(positions: Floats, names: Sequence[str]) -> np.ndarray:
    return np.array(names, object)[positions.astype(int)] if names else positions


@dataclass(frozen=True)
class PageTable:
    """Rows of text, of which the columns in `numeric` are set to the right."""

    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: Sequence[str] = ()
    caption: str = ""
    folded: bool = False


@dataclass(frozen=True)
class Section:
    """All that is shown of one output, data set or parameter."""

    title: str
    notes: Sequence[str] = ()
    charts: Sequence[Chart] = ()
    tables: Sequence[PageTable] = ()


@dataclass(frozen=True)
class Chapter:
    """Sections under one heading of the page's contents."""

    title: str
    sections: Sequence[Section]
    note: str = ""
