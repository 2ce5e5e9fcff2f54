"""Leslie depletion: catch / effort = q (N0 - the catch so far)."""

import pandas as pd

from ispm.analyses.depletion import COLUMNS, DepletionSettings, accumulated
from ispm.analyses.method import Findings, Method
from ispm.analyses.records import Records
from ispm.analyses.regression import regress
from ispm.layout import Chart, Panel, Trace


def leslie(settings: DepletionSettings, periods: Records) -> Findings:
    catch = periods.not_negative("catch")
    rate, taken = catch / periods.positive("effort"), accumulated(catch, settings)
    line = regress(rate, {"the intercept": 1.0, "cumulative catch": -taken}, periods.name)
    intercept, q = line.coefficients
    rows = line.derived(["N0", "q"], [intercept / q, q], [[1 / q, -intercept / q**2], [0, 1]])
    traces = [Trace(taken, rate, "dots"), Trace(taken, line.fitted)]
    return Findings(
        rows,
        [Chart([Panel("", traces)], "cumulative catch", "catch rate", "The depletion line.")],
        warnings=["q and N0 are impossible: catch rates do not fall as catch builds up."]
        * int(q <= 0),
        tables={"fitted": pd.DataFrame({"cumulative": taken, "rate": rate, "fitted": line.fitted})},
        statistics={"n": len(periods)},
    )


METHOD = Method("Leslie depletion", {"periods": COLUMNS}, DepletionSettings, leslie)
