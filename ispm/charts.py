"""What a page is made of, before any of it is drawn."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

# As in `numerics`, which imports JAX. The process that draws does without it.
Floats: TypeAlias = NDArray[np.float64]
Style = Literal["line", "dots", "points", "bubbles", "bars", "vertical_bars", "arrows"]


@dataclass(frozen=True)
class Display:
    """How a quantity is shown: in `unit`, as its value in `model_unit` times `factor`."""

    label: str
    unit: str = ""
    factor: float = 1.0
    model_unit: str = ""

    @property
    def text(self) -> str:
        """The label with its unit, such as "Legal biomass (t)"."""
        return f"{self.label} ({self.unit})" if self.unit else self.label


@dataclass(frozen=True)
class Trace:
    """One set of marks, in the model's units. Values that are not finite are left out.

    Attributes:
        style: Dots are data. Points are larger, for a few results that each have a name.
            Bars run across from 0 to x, and vertical bars rise from 0 to y. Arrows run from the
            first point to the second, from the third to the fourth, and so on.
        name: Its entry in the legend; with none, a line is the model's and dots are the data.
        interval: The lower and upper limits of y: a band around a line, or error bars on dots.
        size: Of bubbles, whose colour shows its sign; or of arrows, at both their ends.
        texts: What is written beside each mark.
    """

    x: Floats
    y: Floats
    style: Style = "line"
    name: str = ""
    interval: tuple[Floats, Floats] | None = None
    size: Floats | None = None
    texts: Sequence[str] = ()


@dataclass(frozen=True)
class Panel:
    """One plot.

    Attributes:
        x_names: The label at each whole x from 0, if the axis is not one of numbers.
        y_names: Likewise for y, from the top down.
        from_zero: Whether the y axis reaches to zero.
        x_from_zero: Whether the x axis does.
        y_display: Of a panel that has a quantity of its own. It is shown in place of the title.
        aspect: Of a map: how much longer a unit of y is than one of x.
    """

    title: str
    traces: Sequence[Trace]
    x_names: Sequence[str] = ()
    y_names: Sequence[str] = ()
    from_zero: bool = True
    x_from_zero: bool = False
    y_display: Display | None = None
    aspect: float | None = None


@dataclass(frozen=True)
class Chart:
    """A grid of panels.

    Its labels, titles and numbers are the model's own, as its CSV file has them. Its displays
    and `wording` say how they are drawn.

    Attributes:
        full_size: The size of the largest bubble; by default, the largest that there is.
        folded: Whether it is detail, which a reader opens if they want it.
        same_x: Whether the panels share the limits of their x axes.
        first_colour: How many colours to pass over, so that names match those of another chart.
        name: What `plot` knows it by, such as "legal_biomass" or "retro/legal_biomass".
        wording: What is drawn in place of a panel's title, a trace's name or a name on an axis.
        same_y: Whether the panels share the limits of their y axes, and so can be small.
        on_demand: Whether report.html leaves it out, to save the time of drawing it.
    """

    panels: Sequence[Panel]
    x_label: str
    y_label: str
    caption: str
    full_size: float | None = None
    folded: bool = False
    same_x: bool = True
    first_colour: int = 0
    name: str = ""
    x_display: Display | None = None
    y_display: Display | None = None
    wording: Mapping[str, str] = field(default_factory=dict)
    same_y: bool = False
    on_demand: bool = False

    @property
    def x_text(self) -> str:
        """The label that is drawn on the x axis."""
        return self.x_display.text if self.x_display else capitalised(self.x_label)

    @property
    def y_text(self) -> str:
        """The label that is drawn on the y axis."""
        return self.y_display.text if self.y_display else capitalised(self.y_label)

    def worded(self, name: str) -> str:
        """A title or a name as it is drawn."""
        return self.wording.get(name, name)

    def numbers(self) -> pd.DataFrame:
        """All that is drawn, with a row for each mark, in the model's units."""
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
                    "text": np.array(trace.texts or None, object),
                    "x unit": _model_unit(self.x_display),
                    "y unit": _model_unit(panel.y_display or self.y_display),
                }
                for name, values in marks.items():
                    columns.setdefault(name, []).append(np.broadcast_to(values, len(trace.x)))
        frame = pd.DataFrame({name: np.concatenate(parts) for name, parts in columns.items()})
        frame = frame.dropna(axis=1, how="all")
        return frame.rename(columns={"x": f"x: {self.x_label}", "y": f"y: {self.y_label}"})


def capitalised(label: str) -> str:
    """A label with a capital letter, unless it begins with a symbol such as q or l50."""
    word = label.partition(" ")[0].rstrip(",")
    is_word = len(word) > 1 and word.isalpha() and word.islower() and word not in ("ln", "sd")
    return label[0].upper() + label[1:] if is_word else label


def _model_unit(display: Display | None) -> np.ndarray:
    return np.array((display and display.model_unit) or None, object)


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
    """All that is shown of one output, data set or parameter.

    Attributes:
        stem: What the files of its figures are named for, if not for its title, which may change.
    """

    title: str
    notes: Sequence[str] = ()
    charts: Sequence[Chart] = ()
    tables: Sequence[PageTable] = ()
    stem: str = ""


@dataclass(frozen=True)
class Chapter:
    """Sections under one heading of the page's contents."""

    title: str
    sections: Sequence[Section]
    note: str = ""
