"""Allometry: weight or eggs as a power of length."""

from typing import Annotated, Literal

import jax.numpy as jnp
import numpy as np
import pandas as pd
from pydantic import Field, PositiveFloat

from ispm.analyses.framework.method import ONE_OR_MORE, MethodResult, Settings, estimates
from ispm.analyses.framework.records import Records
from ispm.analyses.statistics.glm import Regression, regress
from ispm.analyses.statistics.maximum_likelihood import MLEParameter, maximise
from ispm.charts import Chart, Panel, Trace
from ispm.errors import Message
from ispm.numerics.arrays import Floats, Values

_OUTLIER_SDS = 6.0  # In robust sds.
_Lengths = Annotated[list[PositiveFloat], ONE_OR_MORE]


class PowerSettings(Settings):
    """The settings of `fecundity` and `length_weight`."""

    distribution: Literal["lognormal", "normal"] = Field(
        "lognormal", description="Of the errors; 'normal' is least squares without logarithms."
    )
    predict_at: _Lengths = Field([], description="Lengths at which to give the mean.")


def fit_power_curve(
    settings: PowerSettings, animals: Records, *, column: str, table: str, prefix: str
) -> MethodResult:
    """Fit `column` = a length^b.

    `table` names the table of coefficients that is written, and `prefix` begins their names.
    """
    animals = animals.complete("length", column)
    animals.refuse_counts()
    length = animals.positive("length")
    y = animals.positive(column)
    design = {"the intercept": 1.0, "length": np.log(length)}
    line = regress(np.log(y), design, animals.name)
    failures: list[Message] = []
    warnings = _outlier_warnings(animals, np.log(y) - line.fitted)
    coefficients = line.coefficients
    correction = np.exp(line.dispersion / 2)
    if settings.distribution == "normal":
        coefficients, failures = _least_squares(length, y, line)
        correction = 1.0
        # The curve's tangent at its optimum has the same covariance.
        fitted = np.exp(coefficients[0]) * length ** coefficients[1]
        line = regress(y - fitted, {name: x * fitted for name, x in design.items()}, animals.name)

    def curve(lengths: Floats) -> Floats:
        return np.asarray(correction * np.exp(coefficients[0]) * lengths ** coefficients[1])

    def log_scale_rows(name: str, value: Floats, lengths: Floats, **labels: Values) -> pd.DataFrame:
        gradients = np.column_stack([np.ones(len(lengths)), np.log(lengths)])
        return line.from_logs(name, np.log(value), gradients, **labels)

    a = curve(np.ones(1))
    b = coefficients[1]
    lengths = np.array(settings.predict_at)
    rows = [
        log_scale_rows(f"{prefix}_a", a, np.ones(1)),
        line.derived(f"{prefix}_b", b, [0, 1]),
        estimates(["sigma", "bias_correction"], [np.sqrt(line.dispersion), correction]),
    ]
    if lengths.size:
        rows.append(log_scale_rows(column, curve(lengths), lengths, length=lengths))
    if b <= 0:
        problem = f"{prefix}_b is {b:.3g}, which is impossible: '{column}' falls with length."
        warnings.append(Message("impossible_estimate", problem))
    grid = np.linspace(length.min(), length.max(), 60)
    panel = Panel("", [Trace(length, y, "dots"), Trace(grid, curve(grid))])
    return MethodResult(
        pd.concat(rows),
        [Chart([panel], "length", column, "The animals, and their fitted mean.")],
        notes=[f"Mean {column} = {a[0]:.5g} length^{b:.5g}."],
        warnings=warnings,
        failures=failures,
        tables={table: pd.DataFrame({f"{prefix}_a": a, f"{prefix}_b": b})},
        statistics={"n": len(animals)},
    )


def _least_squares(length: Floats, y: Floats, start: Regression) -> tuple[Floats, list[Message]]:
    """ln a and b by least squares, and any failures.

    They are estimated about the middle length, where they are least correlated.
    """
    middle = np.log(length).mean()
    unit = np.exp(np.log(y).mean()) / 10
    b = start["length"]
    mle = maximise(
        lambda p, data: data[1] - jnp.exp(p["level"] + p["b"] * data[0]),
        {"level": MLEParameter(np.log(10.0)), "b": MLEParameter(b)},
        (np.log(length) - middle, y / unit),
        squared=True,
    )
    level = float(mle.values["level"])
    b = float(mle.values["b"])
    return np.array([level + np.log(unit) - b * middle, b]), mle.failures


def _outlier_warnings(animals: Records, residuals: Floats) -> list[Message]:
    """A warning, if any animal lies far from the curve."""
    distance = np.abs(residuals - np.median(residuals))
    # In a small sample the median is too rough a guide, so an outlier must also be half out.
    is_outlier = distance > max(_OUTLIER_SDS * 1.4826 * float(np.median(distance)), np.log(1.5))
    if not is_outlier.any():
        return []
    rows = animals.rows_among(is_outlier)
    problem = f"Far from the curve, but still fitted: row {rows}."
    return [Message("outlying_residual", problem, "Check for slips.")]
