"""What the removal methods share: their warnings, and results for each pair of surveys."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from ispm.analyses.framework.method import MethodResult
from ispm.analyses.framework.records import Records
from ispm.charts import Chart, Panel, Trace
from ispm.errors import Message


def estimate_warnings(rows: pd.DataFrame, why: str) -> list[Message]:
    """Warnings of impossible estimates, given why the stock might seem not to have fallen."""
    warnings = []
    for row in rows.to_dict("records"):
        name = row["name"]
        value = row["estimate"]
        is_rate = name.startswith("harvest_rate")
        if value < 0:
            problem = f"{name} is negative ({value:.4g}), which is impossible: {why}."
            warnings.append(Message("impossible_estimate", problem))
        elif is_rate and value > 1:
            problem = (
                f"{name} is above 1 ({value:.4g}), which is impossible: the estimated stock is "
                "below the catch that was taken from it."
            )
            warnings.append(Message("impossible_estimate", problem))
        elif name == "N0" and np.isinf(row["upper"]):
            problem = "N0 has no upper limit: the change is too slight to tell from none at all."
            warnings.append(Message("unbounded_interval", problem))
    return warnings


def each_pair(
    pairs: Records,
    solve: Callable[[Records], tuple[pd.DataFrame, Sequence[float]]],
    measure: str,
    why: str,
) -> MethodResult:
    """Solve each row for its estimates, and for a `measure` before and after the removal."""
    numbers = np.array(list(pairs.sheet.rows))
    frames = []
    warnings = []
    traces = []
    for number in numbers:
        rows, observed = solve(pairs.where(numbers == number))
        name = f"row {number}" if len(pairs) > 1 else ""
        frames.append(rows.assign(row=number) if name else rows)
        warnings += [x.at(name) if name else x for x in estimate_warnings(rows, why)]
        traces.append(Trace(np.arange(2.0), np.array(observed), name=name))
    panel = Panel("", traces, x_names=["before", "after"])
    chart = Chart([panel], "survey", measure, f"The {measure} before and after the removal.")
    return MethodResult(pd.concat(frames), [chart], warnings=warnings, statistics={"n": len(pairs)})


def optional_values(row: Records, *columns: str) -> list[float] | None:
    """The values of optional columns that go together, unless they are all absent or blank."""
    if all(column not in row or row.blank(column).all() for column in columns):
        return None
    return [float(row.not_negative(column)[0]) for column in columns]
