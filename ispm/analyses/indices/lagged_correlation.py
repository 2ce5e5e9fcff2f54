"""Correlate an index with another some years later (Linnane et al. 2015, section 3.1)."""

import numpy as np
import pandas as pd
import scipy.stats
from pydantic import Field

from ispm.analyses.framework.method import Method, MethodResult, Settings, estimates
from ispm.analyses.framework.records import Records
from ispm.analyses.indices._catch_forecasts import Lags
from ispm.analyses.statistics.annual_series import (
    leave_out_others,
    read_series,
    values_in,
    years_with,
)
from ispm.charts import Chart, Panel, Trace
from ispm.errors import InputError, Message, listing

_MIN_PAIRS = 4


class CorrelationSettings(Settings):
    """The settings of `lagged_correlation`."""

    lags: Lags = Field([0, 1, 2, 3, 4, 5, 6], description="Years from the first to the second.")
    log: bool = Field(False, description="Whether to correlate logarithms.")


def lagged_correlation(
    settings: CorrelationSettings, earlier: Records, later: Records
) -> MethodResult:
    """Estimate Pearson's correlation between two indices at each lag."""
    first, second = (read_series(x, "value", positive=settings.log) for x in (earlier, later))
    pairs = {lag: years_with((first, lag), (second, 0)) for lag in settings.lags}
    short = [lag for lag, years in pairs.items() if len(years) < _MIN_PAIRS]
    if len(short) == len(pairs):
        raise InputError(
            f"{earlier.name} and {later.name} have too few rows: a correlation needs {_MIN_PAIRS} "
            f"pairs of years, which none of the lags {listing(short)} gives.",
            code="insufficient_data",
        )
    pairs = {lag: years for lag, years in pairs.items() if lag not in short}
    reason = "the other table has no year to pair them with"
    leave_out_others(earlier, np.concatenate([x - lag for lag, x in pairs.items()]), reason)
    leave_out_others(later, np.concatenate(list(pairs.values())), reason)
    by_lag = []
    panels = []
    for lag, years in pairs.items():
        x = values_in(first, years - lag)
        y = values_in(second, years)
        if settings.log:
            x = np.log(x)
            y = np.log(y)
        for table, values in ((earlier, x), (later, y)):
            if np.ptp(values) == 0:
                raise InputError(
                    f"no contrast, as its values at lag {lag} are alike.",
                    code="insufficient_data",
                    place=table.name,
                )
        test = scipy.stats.pearsonr(x, y)
        by_lag.append((lag, len(x), test.statistic, test.pvalue, *test.confidence_interval()))
        ends = np.array([x.min(), x.max()])
        line = Trace(ends, y.mean() + test.statistic * y.std() / x.std() * (ends - x.mean()))
        title = f"lag {lag}: r = {test.statistic:.2f}"
        panels.append(Panel(title, [Trace(x, y, "dots"), line], from_zero=not settings.log))
    lags, n, r, p, lower, upper = map(np.array, zip(*by_lag, strict=True))
    best = r.argmax()
    scale = "ln " if settings.log else ""
    warnings = []
    if short:
        problem = f"Lag {listing(short)} has under {_MIN_PAIRS} pairs, so is left out."
        warnings.append(Message("left_out", problem))
    return MethodResult(
        estimates("correlation", r, (1 - r**2) / np.sqrt(n - 3), (lower, upper), lag=lags),
        [Chart(panels, f"{scale}earlier index", f"{scale}later index", "The pairs at each lag.")],
        notes=[f"The highest correlation is {r[best]:.2f}, at a lag of {lags[best]} years."],
        warnings=warnings,
        tables={
            "lags": pd.DataFrame({"lag": lags, "n": n, "correlation": r, "r_squared": r**2, "p": p})
        },
        statistics={"best_lag": int(lags[best])},
    )


METHOD = Method(
    "Lagged correlations of two indices",
    {"earlier": "year and value, as of puerulus", "later": "year and value, as of pre-recruits"},
    CorrelationSettings,
    lagged_correlation,
)
