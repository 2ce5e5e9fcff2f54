"""Fix some of a method's parameters at values that the user gives."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from pydantic import Field

from ispm.analyses.framework.method import Settings
from ispm.analyses.statistics.maximum_likelihood import MLEParameter
from ispm.errors import InputError, choices


class FixedParameterSettings(Settings):
    """The settings of a method whose parameters the user may fix."""

    fixed: dict[str, float] = Field({}, description="Parameters to hold: fixed.NAME=VALUE.")


def fix_parameters(
    parameters: Mapping[str, MLEParameter], fixed: Mapping[str, float]
) -> dict[str, MLEParameter]:
    """The parameters, with those named in `fixed` fixed at its values."""
    result = dict(parameters)
    for name, value in fixed.items():
        if name not in parameters:
            raise InputError(
                f"fixed.{name}: it cannot be held here.",
                choices(name, parameters),
                code="unknown_name",
            )
        if (parameter := parameters[name]).fixed is True:
            raise InputError(f"fixed.{name}: it is not estimated.", f"Use the setting '{name}'.")
        if (
            np.any(value < parameter.lower)
            or np.any(value > parameter.upper)
            or (parameter.log and value <= 0)
        ):
            allowed = (
                "above 0"
                if parameter.log
                else f"from {np.max(parameter.lower):g} to {np.min(parameter.upper):g}"
            )
            raise InputError(f"fixed.{name}: {value:g} is impossible. It must be {allowed}.")
        result[name] = replace(
            parameter, start=np.full(np.shape(parameter.start), value), fixed=True
        )
    return result
