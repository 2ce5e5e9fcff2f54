"""Arrange a chart's panels to suit a printed page. Lengths are in points.

A large model has hundreds of panels. Matplotlib's layout engines measure every label several times
over, so the margins are worked out here from the lengths of the labels.
"""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ispm.charts import Chart, Panel

CM = 72 / 2.54
WIDTH = 16 * CM
TALLEST = 21 * CM
LABEL, TITLE, TICK = 9, 8, 7  # The sizes of text.
LETTER = 0.58  # The width of a letter, for its size.
_LINE = 1.25
_BELOW = 17  # For the label of the x axis.
_GRID = 18.5 * CM  # The rest is for the legend and the label of the x axis.
_SHORT_TITLE = 17  # Letters.
_NAMED_ROW = 12
_AROUND_NAMED_ROWS = 45


@dataclass(frozen=True)
class Grid:
    """How many panels go across, and the height of each with its title and ticks."""

    columns: int
    row_height: float

    @property
    def panels_per_page(self) -> int:
        return self.columns * max(int(_GRID // self.row_height), 1)


def grid_of(chart: Chart) -> Grid:
    """The grid that keeps a chart's panels legible."""
    count = len(chart.panels)
    if names := max(len(panel.y_names) for panel in chart.panels):
        return Grid(min(count, 2), min(_AROUND_NAMED_ROWS + _NAMED_ROW * names, _GRID))
    if count == 1:
        return Grid(1, (12 if chart.panels[0].aspect else 7.5) * CM)
    if count in (2, 4) or any(t.style == "bubbles" for x in chart.panels for t in x.traces):
        return Grid(2, (5.5 if count <= 6 else 4.6) * CM)
    if any(panel.y_display for panel in chart.panels):  # Each has a label up its side.
        return Grid(2, 4.6 * CM)
    if count <= 9:
        return Grid(3, 4.4 * CM)
    longest = max(len(chart.worded(panel.title)) for panel in chart.panels)
    if chart.same_y and longest <= _SHORT_TITLE:
        return Grid(5, 2.05 * CM)
    return Grid(4, (3.05 if longest <= 2 * _SHORT_TITLE else 3.7) * CM)


def largest_size(chart: Chart) -> float:
    """The size that a chart's largest bubble or widest arrow stands for."""
    sizes = [t.size for panel in chart.panels for t in panel.traces if t.size is not None]
    return chart.full_size or float(np.nanmax(np.abs(np.concatenate([[1e-300], *sizes]))))


def pages(chart: Chart) -> list[Chart]:
    """A chart in equal parts that each fit a page. The second is named "NAME/2", and so on."""
    grid = grid_of(chart)
    count = math.ceil(len(chart.panels) / grid.panels_per_page)
    if count == 1:
        return [chart]
    each = grid.columns * math.ceil(len(chart.panels) / count / grid.columns)
    return [
        replace(
            chart,
            panels=chart.panels[k * each : (k + 1) * each],
            name=f"{chart.name}/{k + 1}" if k else chart.name,
            caption=f"{chart.caption} Part {k + 1} of {count}.",
            full_size=largest_size(chart),
        )
        for k in range(count)
    ]


@dataclass(frozen=True)
class Layout:
    """Where a chart's parts go.

    Attributes:
        corners: The lower left corner of each panel's axes.
        box: The width and height of each panel's axes.
        ticks: The room at their left for the numbers or names on the y axis.
        overhang: How far to their left a long title may start.
        titles, y_label: The lines of each.
        has_x_ticks: For each panel.
    """

    height: float
    columns: int
    corners: Sequence[tuple[float, float]]
    box: tuple[float, float]
    ticks: float
    overhang: float
    titles: Sequence[Sequence[str]]
    title_size: float
    y_label: Sequence[str]
    has_x_ticks: Sequence[bool]


def lay_out(chart: Chart, tick_letters: int, legend_rows: int) -> Layout:
    """The layout of a chart, given the length of the longest label on its y axes."""
    panels = chart.panels
    grid = grid_of(chart)
    rows = math.ceil(len(panels) / grid.columns)
    # Panels that share both axes have numbers only at the left and the foot of the grid.
    is_close = chart.same_x and chart.same_y
    above = 4 + 12.5 * legend_rows
    below = _BELOW + 10 * is_close
    row_height = grid.row_height
    if len(panels) <= grid.panels_per_page:
        row_height = min(row_height, (TALLEST - above - below) / rows)

    has_own_labels = any(panel.y_display for panel in panels)
    y_label = [] if has_own_labels else wrapped(chart.y_text, rows * row_height, LABEL)
    margin = 4 + len(y_label) * _LINE * LABEL
    ticks = min(8 + 0.62 * TICK * tick_letters, 0.45 * WIDTH / grid.columns)
    margin, left = (margin + ticks - 4, 4.0) if chart.same_y else (margin, ticks)
    left += 2 * _LINE * TITLE * has_own_labels
    column_width = (WIDTH - margin - 6) / grid.columns
    width = column_width - left - 6
    size = TITLE if grid.columns < 3 else TICK
    lines = 3 if grid.columns > 3 else 4
    titles = [wrapped(panel.title, column_width - 8, size, lines) for panel in panels]
    under = 42 if any(is_crowded(x, width) for x in panels) else 3 if is_close else 14
    height = max(row_height - under - 6 - max(map(len, titles)) * _LINE * size, 20)
    corners = [
        (margin + column * column_width + left, below + (rows - 1 - row) * row_height + under)
        for row, column in (divmod(k, grid.columns) for k in range(len(panels)))
    ]
    # A grid that is longer than a page has them in every third row, to save time.
    every = 3 if len(panels) > grid.panels_per_page and chart.same_x else 1
    has_x_ticks = [
        k + grid.columns >= len(panels) or (not is_close and k // grid.columns % every == 0)
        for k in range(len(panels))
    ]
    total = above + rows * row_height + below
    return Layout(
        total,
        grid.columns,
        corners,
        (width, height),
        ticks,
        left - 4,
        titles,
        size,
        y_label,
        has_x_ticks,
    )


def is_crowded(panel: Panel, width: float) -> bool:
    """Whether the names on a panel's x axis are too long to stand side by side."""
    longest = max(map(len, panel.x_names), default=0)
    return (1 + longest) * LETTER * TICK * len(panel.x_names) > width


def shortened(text: str, points: float, size: float) -> str:
    """Text on one line. It is cut from the middle, since names that are alike differ at an end."""
    half = max(int(points / (LETTER * size)) // 2, 2)
    text = text.replace("\n", " ")
    fits = len(text) <= 2 * half + 1
    return text if fits else f"{text[:half]}\N{HORIZONTAL ELLIPSIS}{text[-half:]}"


def wrapped(text: str, points: float, size: float, most: int = 2) -> list[str]:
    """Text on a few lines."""
    lines = textwrap.wrap(text, max(int(points / (LETTER * size)), 4))
    if len(lines) <= most:
        return lines
    return [*lines[: most - 1], shortened(" ".join(lines[most - 1 :]), points, size)]
