"""How far, how fast and which way tagged animals moved (Prescott et al. 1997)."""

from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field, PositiveFloat

from ispm.analyses.framework import time_at_liberty
from ispm.analyses.framework.method import ONE_OR_MORE, Method, MethodResult, Settings, estimates
from ispm.analyses.framework.records import Records
from ispm.analyses.tagging._glm import exact_share
from ispm.charts import Chart, Panel, Trace
from ispm.errors import Message
from ispm.numerics.arrays import Floats

_EARTH_KM = 6371.0088
_POSITIONS = [f"{x}_{y}" for x in ("release", "recapture") for y in ("latitude", "longitude")]
_COMPASS = ["N", "NE", "E", "SE", "S", "SW", "W", "NW"]


class DistanceSettings(Settings):
    """The settings of `tag_distance`."""

    min_days: float = Field(0.0, ge=0, description="Leave out shorter times at liberty.")
    beyond_km: Annotated[list[PositiveFloat], ONE_OR_MORE] = Field(
        [5.0, 20.0], min_length=1, description="Give the share that moved further than each."
    )
    direction_km: float = Field(0.0, ge=0, description="Directions count only beyond this.")


def tag_distance(settings: DistanceSettings, tags: Records) -> MethodResult:
    """Estimate the distance, speed and direction of movement between release and recapture."""
    has_positions = "distance_km" not in tags or all(column in tags for column in _POSITIONS)
    if not has_positions:
        settings.refuse_given("direction_km", when="without positions")
    tags = tags.complete(*(_POSITIONS if has_positions else ["distance_km"])).counted()
    times = time_at_liberty.time_columns(tags)
    if is_timed := times[0] in tags or settings.min_days > 0:
        tags = tags.complete(*times)
        days = np.round(time_at_liberty.years_at_liberty(tags) * time_at_liberty.DAYS_A_YEAR, 6)
        reason = f"they were at liberty for under {settings.min_days:g} days"
        tags = tags.without(days < settings.min_days, reason)
        days = days[days >= settings.min_days]
    tags.need(2, "a mean distance")
    counts = tags.counts()
    km, bearing = _great_circle(tags) if has_positions else (tags.not_negative("distance_km"), None)
    beyond = np.unique(settings.beyond_km)
    further = np.array([counts[km > x].sum() for x in beyond])
    rows = [
        _mean("mean_distance_km", km, counts),
        estimates(
            "median_distance_km", np.quantile(km, 0.5, weights=counts, method="inverted_cdf")
        ),
        exact_share("share_beyond", further, counts.sum(), beyond_km=beyond),
    ]
    if is_timed and (days > 0).any():
        rows.append(_mean("km_per_week", 7 * km[days > 0] / days[days > 0], counts[days > 0]))
    moves = pd.DataFrame({"row": list(tags.sheet.rows), "distance_km": km})
    names = [f"up to {x:g}" for x in beyond] + [f"over {beyond[-1]:g}"]
    classes = -np.diff(further, prepend=counts.sum(), append=0)
    charts = [_bars(classes, names, "km", "Distances moved.")]
    statistics = {"n": counts.sum()}
    if bearing is not None and (went := km > settings.direction_km).sum() > 1:
        moves["bearing"] = np.where(km > 0, bearing, np.nan)
        direction, statistics["rayleigh_p"] = _direction(bearing[went], counts[went])
        rows.append(direction)
        sectors = np.bincount(((bearing[went] + 22.5) // 45 % 8).astype(int), counts[went], 8)
        charts.append(_bars(sectors.astype(float), _COMPASS, "direction", "Directions taken."))
    problem = "The directions may well be uniform (Rayleigh's test), so their mean says little."
    return MethodResult(
        pd.concat(rows),
        charts,
        [f"{further[0] / counts.sum():.1%} of {counts.sum():g} moved over {beyond[0]:g} km."],
        [Message("doubtful_estimate", problem)] if statistics.get("rayleigh_p", 0) > 0.05 else [],
        tables={"moves": moves},
        statistics=statistics,
    )


def _great_circle(tags: Records) -> tuple[Floats, Floats]:
    """Kilometres, and the initial bearing in degrees clockwise from north."""
    degrees = [tags.numbers(column) for column in _POSITIONS]
    for column, x, limit in zip(_POSITIONS, degrees, [90, 360] * 2, strict=True):
        why = f"it should be in degrees, from -{limit} to {limit}."
        tags.refuse(np.abs(x) > limit, column, why)
    lat, lon, to_lat, to_lon = np.radians(degrees)
    east = np.cos(to_lat) * np.sin(to_lon - lon)
    north = np.cos(lat) * np.sin(to_lat) - np.sin(lat) * np.cos(to_lat) * np.cos(to_lon - lon)
    along = np.sin(lat) * np.sin(to_lat) + np.cos(lat) * np.cos(to_lat) * np.cos(to_lon - lon)
    km = np.round(_EARTH_KM * np.arctan2(np.hypot(east, north), along), 6)
    return km, np.degrees(np.arctan2(east, north)) % 360


def _mean(name: str, values: Floats, counts: Floats) -> pd.DataFrame:
    """A row of estimates.csv for a mean that is weighted by counts."""
    mean = np.average(values, weights=counts)
    n = counts.sum()
    se = np.sqrt(counts @ (values - mean) ** 2 / (n * (n - 1))) if n > 1 else np.nan
    return estimates(name, mean, se)


def _direction(bearings: Floats, counts: Floats) -> tuple[pd.DataFrame, float]:
    """The mean direction and its concentration, and the p of Rayleigh's test of uniformity."""
    arrows = np.exp(1j * np.radians(bearings))
    n = counts.sum()
    mean = np.average(arrows, weights=counts)
    length = abs(mean)
    turned = arrows * np.exp(-1j * np.angle(mean))
    across, along = (np.sqrt(counts @ x**2) / n for x in (turned.imag, turned.real - length))
    rows = estimates(
        ["mean_bearing", "concentration"],
        [np.degrees(np.angle(mean)) % 360, length],
        np.array([np.degrees(across / max(length, 1e-12)), along]),
    )
    return rows, float(np.exp(np.sqrt(1 + 4 * n + 4 * n**2 * (1 - length**2)) - 1 - 2 * n))


def _bars(counts: Floats, names: list[str], label: str, caption: str) -> Chart:
    """A bar chart of the animals in each named class."""
    bars = Trace(np.arange(len(names), dtype=float), counts, "vertical_bars")
    return Chart([Panel("", [bars], names)], label, "animals", caption)


METHOD = Method(
    "Distance and direction moved",
    {"tags": f"{', '.join(_POSITIONS)} (or distance_km); perhaps dates, and count"},
    DistanceSettings,
    tag_distance,
)
