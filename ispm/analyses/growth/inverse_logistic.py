"""Inverse logistic growth from tags (Haddon et al. 2008; de Lestang et al. 2021)."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field, NonNegativeFloat

from ispm.analyses.framework.method import Method, MethodResult, should_be
from ispm.analyses.framework.records import Records
from ispm.analyses.growth import _increments as increments
from ispm.analyses.statistics.fixed_parameters import fix_parameters
from ispm.analyses.statistics.maximum_likelihood import MLEParameter, NamedArrays, maximise
from ispm.numerics.arrays import Values

_Minimum = Annotated[
    NonNegativeFloat | Literal["estimated"], should_be("0 or more, or 'estimated'")
]


class InverseLogisticSettings(increments.CurveSettings):
    """The settings of `inverse_logistic`."""

    compound: Literal["none", "monthly"] = Field(
        "none", description="Scale a year's increment by the time, or add up each month's."
    )
    minimum: _Minimum = Field(0.0, description="Large animals' increment, or 'estimated'.")


def inverse_logistic(settings: InverseLogisticSettings, tags: Records) -> MethodResult:
    """Fit the inverse logistic curve to increments, with normal errors of constant sd."""
    is_monthly = settings.compound == "monthly"
    has_minimum = settings.minimum == "estimated"
    n_curve_parameters = 4 if has_minimum else 3
    tags, data = increments.read_increments(settings, tags, n_curve_parameters + 1)
    tags.need_contrast(data.length, n_curve_parameters, "length at release")
    if is_monthly:
        data = data._replace(years=increments.whole_months(data.years) / 12)
    max_months = int(np.ceil(12 * max(data.years.max(), settings.matrix_years, 1)))

    def increment(p: NamedArrays, length: Values, years: Values) -> Values:
        if is_monthly:
            return increments.compounded(
                lambda x: increments.logistic_rate(p, x), length, 12 * years, max_months
            )
        return years * increments.logistic_rate(p, length)

    parameters = increments.logistic_parameters(data, 1 / 12 if is_monthly else 1)
    if not settings.minimum:
        del parameters["minimum"]
    elif not has_minimum:
        parameters["minimum"] = MLEParameter(settings.minimum, fixed=True)
    parameters["sigma"] = MLEParameter(data.sd, log=True)
    mle = maximise(
        lambda p, x: increments.normal_nll(
            x.increment - increment(p, x.length, x.years), p["sigma"]
        ),
        fix_parameters(parameters, settings.fixed),
        data,
        counts=data.counts,
        derived=increments.with_one_sigma(increment, settings, data),
    )
    return increments.curve_result(settings, tags, data, mle, list(parameters))


METHOD = Method(
    "Inverse logistic growth",
    {"tags": increments.COLUMNS},
    InverseLogisticSettings,
    inverse_logistic,
)
