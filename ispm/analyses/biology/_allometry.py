"""Weight or eggs as a power of length."""

from typing import Annotated, Literal

import jax.numpy as jnp
import numpy as np
import pandas as pd
from pydantic import Field, PositiveFloat

from ispm.analyses.framework.method import ONE_OR_MORE, Findings, Settings, estimates
from ispm.analyses.framework.records import Records
from ispm.analyses.statistics.glm import Regression, regress
from ispm.analyses.statistics.maximum_likelihood import Unknown, maximise
from ispm.layout import Chart, Panel, Trace
from ispm.numerics.arrays import Floats, Values

_STRAY = 6.0  # In robust sds.
_Lengths = Annotated[list[PositiveFloat], ONE_OR_MORE]


class PowerSettings(Settings):
    distribution: Literal["lognormal", "normal"] = Field(
        "lognormal", description="Of the errors; 'normal' is least squares without logarithms."
    )
    predict_at: _Lengths = Field([], description="Lengths at which to give the mean.")


def power_curve(
    settings: PowerSettings, animals: Records, *, column: str, table: str, prefix: str
) -> Findings:
    animals = animals.complete("length", column)
    animals.refuse_counts()
    length, y = animals.positive("length"), animals.positive(column)
    design = {"the intercept": 1.0, "length": np.log(length)}
    line, failures = regress(np.log(y), design, animals.name), list[str]()
    warnings = _strays(animals, np.log(y) - line.fitted)
    coefficients, correction = line.coefficients, np.exp(line.dispersion / 2)
    if settings.distribution == "normal":
        (coefficients, failures), correction = _least_squares(length, y, line), 1.0
        # The curve's tangent at its optimum has the same covariance.
        fitted = np.exp(coefficients[0]) * length ** coefficients[1]
        line = regress(y - fitted, {name: x * fitted for name, x in design.items()}, animals.name)

    def curve(at: Floats) -> Floats:
        return np.asarray(correction * np.exp(coefficients[0]) * at ** coefficients[1])

    def logged(name: str, value: Floats, at: Floats, **labels: Values) -> pd.DataFrame:
        slopes = np.column_stack([np.ones(len(at)), np.log(at)])
        return line.from_logs(name, np.log(value), slopes, **labels)

    a, b, at = curve(np.ones(1)), coefficients[1], np.array(settings.predict_at)
    rows = [
        logged(f"{prefix}_a", a, np.ones(1)),
        line.derived(f"{prefix}_b", b, [0, 1]),
        estimates(["sigma", "bias_correction"], [np.sqrt(line.dispersion), correction]),
        *([logged(column, curve(at), at, length=at)] if at.size else []),
    ]
    if b <= 0:
        warnings.append(
            f"{prefix}_b is {b:.3g}, which is impossible: '{column}' falls with length."
        )
    grid = np.linspace(length.min(), length.max(), 60)
    panel = Panel("", [Trace(length, y, "dots"), Trace(grid, curve(grid))])
    return Findings(
        pd.concat(rows),
        [Chart([panel], "length", column, "The animals, and their fitted mean.")],
        notes=[f"Mean {column} = {a[0]:.5g} length^{b:.5g}."],
        warnings=warnings,
        failures=failures,
        tables={table: pd.DataFrame({f"{prefix}_a": a, f"{prefix}_b": b})},
        statistics={"n": len(animals)},
    )


def _least_squares(length: Floats, y: Floats, start: Regression) -> tuple[Floats, list[str]]:
    """ln a and b. They are sought about the middle length, where they are least correlated."""
    middle, b = np.log(length).mean(), start["length"]
    found = maximise(
        lambda p, data: data[1] - jnp.exp(p["level"] + p["b"] * data[0]),
        {"level": Unknown(np.log(10.0)), "b": Unknown(b)},
        (np.log(length) - middle, y / (unit := np.exp(np.log(y).mean()) / 10)),
        squared=True,
    )
    level, b = float(found.values["level"]), float(found.values["b"])
    return np.array([level + np.log(unit) - b * middle, b]), found.failures


def _strays(animals: Records, residuals: Floats) -> list[str]:
    distance = np.abs(residuals - np.median(residuals))
    # In a small sample the median is too rough a guide, so a stray must also be half out.
    is_stray = distance > max(_STRAY * 1.4826 * float(np.median(distance)), np.log(1.5))
    rows = animals.rows_among(is_stray)
    return [f"Far from the curve, but still fitted: row {rows}. Check for slips."] * bool(rows)
