"""Show the profit curves of a projection, and the most profitable catch or effort."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ispm.charts import Chart, Panel, Section, Trace
from ispm.reporting import labels
from ispm.reporting.display import Displays
from ispm.runs.labels import floats
from ispm.runs.study import Study
from ispm.spec.population.outputs import ALL

_OWN_OPTIMA = {"q05": "own optimum, 5%", "q50": "own optimum, median", "q95": "own optimum, 95%"}


def profit_sections(study: Study, displays: Displays) -> list[Section]:
    """The section of the scenarios that maximise profit, if there are any."""
    if (optima := study.tables.get("profit_optimum")) is None:
        return []
    curves = study.tables["profit_curve"]
    whole = curves[curves["area"] == ALL]
    charts = [
        _chart(whole[whole["scenario"] == row["scenario"]], row, displays)
        for row in optima.to_dict("records")
    ]
    shown = optima.drop(columns=["q10", "q25", "q75", "q90"])
    table = labels.as_table(
        shown.rename(columns={"amount": "optimum", **_OWN_OPTIMA}),
        "The constant amount with the greatest expected net present value. A draw's own optimum "
        "is the best if its parameters and its future were known. A longer horizon ratio under 1 "
        "means that a longer projection would call for less fishing",
    )
    notes = study.summary["maximise_profit"]["notes"]
    return [Section("Maximum discounted profit", notes, charts, [table])]


def _chart(curve: pd.DataFrame, optimum: Mapping[Any, Any], displays: Displays) -> Chart:
    control = str(optimum["control"]).replace("_", " ")
    unit = optimum["unit"] if isinstance(optimum["unit"], str) else ""
    best = curve[curve["amount"] == optimum["amount"]]
    # The losses of a catch that cannot be taken would dwarf the peak.
    hides_losses = optimum["net_present_value"] > 0 and (curve["q05"] < 0).any()
    if hides_losses:
        curve = curve[curve["net_present_value"] >= 0].assign(q05=lambda x: x["q05"].clip(lower=0))
    interval = floats(curve["q05"]), floats(curve["q95"])
    traces = [
        Trace(
            floats(curve["amount"]),
            floats(curve["net_present_value"]),
            name="expected",
            interval=interval,
        ),
        Trace(floats(best["amount"]), floats(best["net_present_value"]), "points", "optimum"),
    ]
    return Chart(
        [Panel(str(optimum["scenario"]), traces)],
        control,
        "net present value",
        f"Net present value against a constant {control}, under {optimum['scenario']}. The line is "
        "the mean of the draws, and shading holds the middle 90% of them."
        + (" Losses are not drawn: profit_curve.csv has them." if hides_losses else ""),
        name=f"profit/{optimum['scenario']}",
        x_display=displays.output(optimum["control"], unit, curve["amount"]),
        y_display=displays.output("net_present_value", "", curve["net_present_value"]),
    )
