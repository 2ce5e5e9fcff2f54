"""Show the areas, and the movement between them."""

import re

import numpy as np
import pandas as pd

from ispm.charts import Chart, Display, Panel, Trace
from ispm.fields.axes import Axes
from ispm.numerics.arrays import Floats
from ispm.reporting.labels import number
from ispm.spec.document.display_keys import COORDINATES
from ispm.spec.document.schema import Spec

_EAST = Display("Longitude", "\N{DEGREE SIGN}E")
_NORTH = Display("Latitude", "\N{DEGREE SIGN}N")


def area_map(curves: pd.DataFrame, spec: Spec, axes: Axes) -> Chart | None:
    """A map of the areas; None if there is one, or they have neither places nor movement."""
    if axes.size("area") < 2:
        return None
    areas = [str(label) for label in axes["area"].labels]
    routes = _routes(curves[curves["curve"] == "movement"], areas)
    places = _places(spec, axes, areas)
    if places is None and not routes:
        return None
    turns = 2 * np.pi * np.arange(len(areas)) / len(areas)
    x, y = places or (-np.cos(turns), np.sin(turns))
    traces = [Trace(x, y, "points", texts=areas)]
    caption = "The areas." if places else "The areas, in no true places: the spec gives none."
    if routes:
        ends = np.ravel(list(routes))
        shares = np.repeat(list(routes.values()), 2)
        traces.insert(0, Trace(x[ends], y[ends], "arrows", size=shares))
        caption += (
            " An arrow's width shows the share of animals that take its route in one step, for the "
            f"lengths and ages that move most. The widest is {number(shares.max(), 2)}."
        )
    if places is None:
        return Chart([Panel("", traces, aspect=1.0)], "", "", caption, name="biology/map")
    # A degree of longitude shortens towards the poles.
    panel = Panel("", traces, from_zero=False, aspect=1 / np.cos(np.radians(y.mean())))
    return Chart(
        [panel], *COORDINATES, caption, name="biology/map", x_display=_EAST, y_display=_NORTH
    )


def _routes(movement: pd.DataFrame, areas: list[str]) -> dict[tuple[int, int], float]:
    """The largest share that takes each route, by the positions of its two ends."""
    pairs = {f"{a} to {b}": (i, j) for i, a in enumerate(areas) for j, b in enumerate(areas)}
    routes: dict[tuple[int, int], float] = {}
    for name, share in movement.groupby("of", sort=False)["highest"].max().items():
        i, j = pairs.get(str(name)) or pairs[re.sub(", step .*", "", str(name))]
        if i != j and share > 0:
            routes[i, j] = max(share, routes.get((i, j), 0.0))
    return routes


def _places(spec: Spec, axes: Axes, areas: list[str]) -> tuple[Floats, Floats] | None:
    """Longitudes and latitudes, from the spec's keys or the columns of its file of areas."""
    declared = spec.axes["area"]
    columns = axes["area"].attributes
    if declared.longitude:
        x, y = (np.array([getattr(declared, key)[a] for a in areas], float) for key in COORDINATES)
    elif all(key in columns for key in COORDINATES):
        x, y = (columns[key] for key in COORDINATES)
    else:
        return None
    if not ((np.abs(x) <= 360) & (np.abs(y) < 90)).all():
        return None
    # Areas on both sides of the date line are then drawn together.
    return (x % 360 if np.ptp(x % 360) < np.ptp(x) - 1 else x), y
