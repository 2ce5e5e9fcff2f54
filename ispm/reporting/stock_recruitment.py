"""Show recruits against the stock that spawned them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ispm.charts import Chart, Panel, Trace
from ispm.reporting.display import Displays
from ispm.reporting.outputs import each_output
from ispm.runs.labels import floats, totals

_OF_SPAWNERS = ("egg", "spawn", "mature", "ssb", "mmb")
_USUAL_LAG = 1


def stock_recruitment(series: pd.DataFrame, lag: int | None, displays: Displays) -> Chart | None:
    """A chart of the whole stock's recruits; None without outputs of them and of the stock.

    Args:
        lag: The years from spawning to recruitment, if the spec states them.
    """
    outputs = {x[0]: x[1:] for x in each_output(totals(series), displays.headline)}
    others = [name for name in outputs if "recruit" not in name]
    spawning = [x for x in others if any(word.startswith(_OF_SPAWNERS) for word in x.split("_"))]
    stocks = spawning or [x for x in others if x == displays.headline or "biomass" in x]
    if "recruits" not in outputs or not stocks:
        return None
    (x_label, stock), (y_label, recruits) = outputs[stocks[0]], outputs["recruits"]
    years = _USUAL_LAG if lag is None else lag
    spawned = stock.assign(year=stock["year"] + years)[["year", "estimate"]]
    pairs = recruits.merge(spawned, on="year", suffixes=("", "_stock")).sort_values("year")
    if len(pairs) < 2:
        return None

    x, y = floats(pairs["estimate_stock"]), floats(pairs["estimate"])
    marked = {0, len(x) - 1, int(np.argmax(y))}
    texts = [str(year) if k in marked else "" for k, year in enumerate(pairs["year"])]
    interval = floats(pairs["lower_95"]), floats(pairs["upper_95"])
    dots = Trace(x, y, "dots", interval=interval, texts=texts)
    across = displays.of_rows(stocks[0], stock)
    up = displays.of_rows("recruits", recruits)
    when = {0: "in the same year", 1: "1 year earlier"}.get(years, f"{years} years earlier")
    bars = ", with 95% intervals," if pairs["se"].notna().any() else ""
    caption = (
        f"{up.label}{bars} against the stock {when}. The first, last and strongest years of "
        "recruitment are marked."
    )
    if lag is None:
        caption += " The lag is assumed, since the spec gives no roles.recruitment_lag."
    return Chart(
        [Panel("", [dots], x_from_zero=True)],
        f"{x_label}, {when}",
        y_label,
        caption,
        name="stock/recruitment",
        x_display=replace(across, label=f"{across.label} {when}"),
        y_display=up,
    )
