"""The manual's two diagrams of boxes and arrows."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch

INK, BLUE, ORANGE = "#263238", "#dcebf5", "#fde6d5"


def _canvas(width: float, height: float) -> tuple[Figure, Axes]:
    """A blank figure whose coordinates are in inches."""
    figure = Figure(figsize=(width, height))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(0, height))
    axes.set_axis_off()
    return figure, axes


def _box(axes: Axes, x: float, y: float, width: float, title: str, text: str, colour: str) -> None:
    corner = (x - width / 2, y - 0.42)
    style = "round,pad=0,rounding_size=0.06"
    axes.add_patch(FancyBboxPatch(corner, width, 0.84, boxstyle=style, fc=colour, ec=INK, lw=0.8))
    axes.text(x, y + 0.22, title, ha="center", va="center", size=10, weight="bold", color=INK)
    axes.text(x, y - 0.13, text, ha="center", va="center", size=8.5, color=INK)


def _arrow(axes: Axes, start: tuple[float, float], end: tuple[float, float]) -> None:
    style = {"arrowstyle": "-|>", "color": INK, "shrinkA": 0, "shrinkB": 0}
    axes.annotate("", end, start, arrowprops=style)


def year() -> Figure:
    """The events of the bundled example, in order."""
    figure, axes = _canvas(8, 1.75)
    events = [
        ("Recruitment", "into the\nsmallest bins", ORANGE),
        ("Mortality", "natural and\nfishing", ORANGE),
        ("Mortality", "natural and\nfishing", BLUE),
        ("Growth", "by a size-\ntransition matrix", BLUE),
        ("Movement", "from inshore\nto offshore", BLUE),
    ]
    for k, event in enumerate(events):
        x = 0.8 + 1.6 * k
        _box(axes, x, 0.95, 1.3, *event)
        if k:
            _arrow(axes, (x - 0.95, 0.95), (x - 0.65, 0.95))
    for x, step in ((1.6, "Step 1: summer"), (5.6, "Step 2: winter")):
        axes.text(x, 1.5, step, ha="center", size=10, color=INK)
    axes.plot([7.2, 7.2, 0.8], [0.53, 0.27, 0.27], color=INK, lw=1)
    _arrow(axes, (0.8, 0.27), (0.8, 0.53))
    axes.text(4, 0.08, "next year", ha="center", size=8.5, color=INK)
    return figure


def mse_loop() -> Figure:
    """One year of a management strategy evaluation."""
    figure, axes = _canvas(8, 3)
    _box(axes, 1.3, 2.2, 2.1, "Implementation", "the fleets take the TAC,\nwith error", BLUE)
    _box(axes, 4, 2.2, 2.1, "Stock", "a year of the\npopulation dynamics", BLUE)
    _box(axes, 6.7, 2.2, 2.1, "Observation", "catch, CPUE, surveys and\nlengths, with error", BLUE)
    _box(axes, 6.7, 0.8, 2.1, "Estimation model", "refitted to the data,\nif there is one", ORANGE)
    _box(axes, 1.3, 0.8, 2.1, "Harvest control rule", "sets the total\nallowable catch", ORANGE)
    _box(axes, 4, 0.8, 2.1, "Indicator", "estimated biomass,\nor an index such as CPUE", ORANGE)
    for x in (2.35, 5.05):
        _arrow(axes, (x, 2.2), (x + 0.6, 2.2))
        _arrow(axes, (x + 0.6, 0.8), (x, 0.8))
    _arrow(axes, (6.7, 1.78), (6.7, 1.22))
    _arrow(axes, (1.3, 1.22), (1.3, 1.78))
    axes.text(6.8, 1.5, "data", va="center", size=8.5, color=INK)
    axes.text(1.4, 1.5, "TAC", va="center", size=8.5, color=INK)
    for y, side in ((2.75, "Operating model"), (0.12, "Management procedure")):
        axes.text(4, y, side, ha="center", size=11, color=INK)
    return figure
