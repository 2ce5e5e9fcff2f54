"""The increment of one moult, as a straight line in the size before it."""

import numpy as np
import pandas as pd

from ispm.analyses.framework import time_at_liberty
from ispm.analyses.framework.method import Method, MethodResult, Settings, estimates
from ispm.analyses.framework.records import Records
from ispm.analyses.statistics.glm import regress
from ispm.charts import Chart, Panel, Trace


def moult_increment(_: Settings, moults: Records) -> MethodResult:
    """Regress the increment of a moult on the length before it."""
    columns = ("premoult_length", "postmoult_length")
    moults = moults.complete(*columns)
    moults.refuse_counts()
    before, after = (moults.positive(column) for column in columns)
    line = regress(after - before, {"the intercept": 1.0, columns[0]: before}, moults.name)
    rows = line.derived(["intercept", "slope"], line.coefficients, np.eye(2))
    order = np.argsort(before)
    shown = time_at_liberty.thinned(len(moults))
    traces = [
        Trace(before[shown], (after - before)[shown], "dots"),
        Trace(before[order[[0, -1]]], line.fitted[order[[0, -1]]]),
    ]
    sigma = np.sqrt(line.dispersion)
    return MethodResult(
        pd.concat([rows, estimates("sigma", sigma, sigma / np.sqrt(2 * line.degrees_of_freedom))]),
        [Chart([Panel("", traces)], "size before the moult", "increment", "The fitted line.")],
        statistics={"n": len(moults)},
    )


METHOD = Method(
    "The increment of a moult",
    {"moults": "premoult_length and postmoult_length"},
    Settings,
    moult_increment,
)
