"""Tables with a row for each year, and regressions of one on another's earlier years."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from ispm.analyses.framework.method import MethodResult
from ispm.analyses.framework.records import Records
from ispm.analyses.framework.seasons import whole_years
from ispm.analyses.statistics.glm import regress
from ispm.charts import Chart, Panel, Trace
from ispm.numerics.arrays import Floats, Integers, Values

AnnualSeries: TypeAlias = Mapping[int, float]


def read_series(rows: Records, column: str, *, positive: bool = False) -> AnnualSeries:
    """A column by year, without its blanks."""
    rows.refuse_repeats("year")
    has_value = ~rows.blank(column)
    filled = rows.where(has_value)
    values = filled.positive(column) if positive else filled.numbers(column)
    return dict(zip(whole_years(rows)[has_value].tolist(), values.tolist(), strict=True))


def values_in(values: AnnualSeries, years: Integers) -> Floats:
    """The series' values in these years; NaN for a year that has none."""
    return np.array([values.get(year, np.nan) for year in years.tolist()], float)


def years_with(*needs: tuple[AnnualSeries, int]) -> Integers:
    """The years for which each series has a value so many years earlier."""
    years = set.intersection(*({year + lag for year in values} for values, lag in needs))
    return np.array(sorted(years), np.int64)


def leave_out_others(rows: Records, used: Iterable[int], reason: str) -> None:
    """Mark as unused the rows whose years are not among those `used`."""
    rows.without(~np.isin(whole_years(rows), list(used)), reason)


def log_linear(
    rows: Records,
    names: tuple[str, str, int],
    covariates: Sequence[str],
    shape: Callable[[Floats], tuple[Floats, Values]],
) -> MethodResult:
    """Fit ln(response) = ln a + b * term + offset + covariates.

    Args:
        names: The columns of the response and of its predictor, and the years between them.
        shape: The term and the offset, given the predictor.
    """
    response, predictor, lag = names
    later = read_series(rows, response, positive=True)
    earlier = read_series(rows, predictor, positive=True)
    others = {name: read_series(rows, name) for name in covariates}
    years = years_with((later, 0), (earlier, lag), *((x, 0) for x in others.values()))
    reason = f"they are in no complete pair of {response} and {predictor}"
    leave_out_others(rows, [*years, *(years - lag)], reason)
    x = values_in(earlier, years - lag)
    y = values_in(later, years)
    term, offset = shape(x)
    columns = {name: values_in(values, years) for name, values in others.items()}
    design = {"the intercept": 1.0, f"the term in {predictor}": term, **columns}
    model = regress(np.log(y) - offset, design, rows.name)
    contrasts = np.eye(len(design))
    fitted = np.exp(model.fitted + offset)
    estimate_rows = [
        model.from_logs("a", model.coefficients[0], contrasts[0]),
        model.derived("b", model.coefficients[1], contrasts[1]),
        *model.effects(list(columns)),
    ]
    grid = np.linspace(x.min(), x.max(), 50)
    intercept = model.coefficients[0] + sum(model[name] * v.mean() for name, v in columns.items())
    curve = np.exp(intercept + model.coefficients[1] * shape(grid)[0] + shape(grid)[1])
    against = Panel("", [Trace(x, y, "dots"), Trace(grid, curve)])
    times = years.astype(float)
    in_time = Panel("", [Trace(times, y, "dots"), Trace(times, fitted)])
    sigma = np.sqrt(model.dispersion)
    return MethodResult(
        pd.concat(estimate_rows),
        [
            Chart([against], predictor, response, "The curve, with any covariates at their means."),
            Chart([in_time], "year", response, "The fit, with each year's covariates."),
        ],
        notes=[f"Over {len(years)} years, the sd of ln({response}) about the fit is {sigma:.2g}."],
        tables={
            "fitted": pd.DataFrame({"year": years, predictor: x, response: y, "fitted": fitted})
        },
        statistics={"n": len(years), "sigma": sigma},
    )
