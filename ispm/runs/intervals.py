"""Give a fit's outputs and parameters their 95% intervals."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ispm.errors import InputError
from ispm.inference.intervals import ANY, Scale, Support, wald_interval
from ispm.runs.labels import floats
from ispm.runs.result import Fit
from ispm.spec.build import build_model


def with_intervals(fit: Fit, supports: Mapping[str, Support], scales: Mapping[str, Scale]) -> Fit:
    """The fit with the columns `lower_95` and `upper_95` in its series and parameters.

    Args:
        supports: Those of the outputs, by name.
        scales: The working scale of each parameter, by name.
    """
    of_outputs = [supports.get(name, ANY) for name in fit.series["quantity"]]
    settings = fit.parameters[["parameter", "lower_bound", "upper_bound"]].to_numpy()
    of_parameters = [Support(scales[name], low, high) for name, low, high in settings]
    return replace(
        fit,
        series=with_ends(fit.series, of_outputs),
        parameters=with_ends(fit.parameters, of_parameters),
    )


def with_ends(rows: pd.DataFrame, supports: Sequence[Support]) -> pd.DataFrame:
    """Rows of `estimate` and `se` with their 95% intervals, given the support of each."""
    scale, low, high = np.array(supports, object).reshape(-1, 3).T
    support = Support(scale, low.astype(float), high.astype(float))
    lower, upper = wald_interval(floats(rows["estimate"]), floats(rows["se"]), support)
    return rows.assign(lower_95=lower, upper_95=upper)


def with_missing_intervals(fit: Fit) -> Fit:
    """A saved fit with its intervals, which are worked out if it was saved without them."""
    if "lower_95" in fit.series:
        return fit
    try:
        model = build_model(fit.document)
    except InputError:  # As when it needs a user's functions. Nothing is then known of the ranges.
        return with_intervals(fit, {}, dict.fromkeys(fit.parameters["parameter"], "linear"))
    return with_intervals(fit, model.output_supports, model.parameter_scales)
