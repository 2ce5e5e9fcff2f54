"""Inverse logistic growth from tags (Haddon et al. 2008; de Lestang et al. 2021)."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field, NonNegativeFloat

from ispm.analyses.framework.method import Findings, Method, should_be
from ispm.analyses.framework.records import Records
from ispm.analyses.growth import _increments as curves
from ispm.analyses.statistics.fixed_parameters import holding
from ispm.analyses.statistics.maximum_likelihood import Named, Unknown, maximise
from ispm.numerics.arrays import Values

_Minimum = Annotated[
    NonNegativeFloat | Literal["estimated"], should_be("0 or more, or 'estimated'")
]


class InverseLogisticSettings(curves.CurveSettings):
    compound: Literal["none", "monthly"] = Field(
        "none", description="Scale a year's increment by the time, or add up each month's."
    )
    minimum: _Minimum = Field(0.0, description="Large animals' increment, or 'estimated'.")


def inverse_logistic(settings: InverseLogisticSettings, tags: Records) -> Findings:
    is_monthly, has_minimum = settings.compound == "monthly", settings.minimum == "estimated"
    tags, data = curves.read_increments(settings, tags, 4 + has_minimum)
    tags.need_contrast(data.length, 3 + has_minimum, "length at release")
    if is_monthly:
        data = data._replace(years=curves.whole_months(data.years) / 12)
    most = int(np.ceil(12 * max(data.years.max(), settings.matrix_years, 1)))

    def increment(p: Named, length: Values, years: Values) -> Values:
        if is_monthly:
            return curves.compounded(lambda x: curves.logistic_rate(p, x), length, 12 * years, most)
        return years * curves.logistic_rate(p, length)

    unknowns = curves.logistic_unknowns(data, 1 / 12 if is_monthly else 1)
    if not settings.minimum:
        del unknowns["minimum"]
    elif not has_minimum:
        unknowns["minimum"] = Unknown(settings.minimum, fixed=True)
    unknowns["sigma"] = Unknown(data.spread, log=True)
    found = maximise(
        lambda p, x: curves.normal_misfit(x.grown - increment(p, x.length, x.years), p["sigma"]),
        holding(unknowns, settings.fixed),
        data,
        counts=data.counts,
        derived=curves.with_one_sigma(increment, settings, data),
    )
    return curves.curve_findings(settings, tags, data, found, list(unknowns))


METHOD = Method(
    "Inverse logistic growth", {"tags": curves.COLUMNS}, InverseLogisticSettings, inverse_logistic
)
