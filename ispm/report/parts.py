"""What a page is made of, before any of it is drawn."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from ispm.numerics.arrays import Floats

Z95 = 1.959964


@dataclass(frozen=True)
class Panel:
    """One plot. Each array is along `x`, and values that are not finite are left out.

    Attributes:
        line: What the model gives.
        interval: The lower and upper limits around the line.
        dots: What was observed, with positions of its own along the x axis.
        names: The label at each x, if the axis is not one of numbers.
        from_zero: Whether the y axis reaches to zero.
    """

    title: str
    x: Floats
    line: Floats
    interval: tuple[Floats, Floats] | None = None
    dots: tuple[Floats, Floats] | None = None
    names: Sequence[str] = ()
    from_zero: bool = True


@dataclass(frozen=True)
class Chart:
    """A grid of panels that have the same quantities on their axes."""

    panels: Sequence[Panel]
    x_label: str
    y_label: str
    caption: str


@dataclass(frozen=True)
class Table:
    """Rows of text, of which the columns in `numeric` are set to the right."""

    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: Sequence[str] = ()
    caption: str = ""


@dataclass(frozen=True)
class Section:
    """All that is shown of one output, data set or parameter."""

    title: str
    note: str = ""
    charts: Sequence[Chart] = field(default_factory=tuple)
    table: Table | None = None
