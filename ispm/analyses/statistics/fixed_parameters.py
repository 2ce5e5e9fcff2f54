"""Hold some of a method's parameters at values that the user gives."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from pydantic import Field

from ispm.analyses.framework.method import Settings
from ispm.analyses.statistics.maximum_likelihood import Unknown
from ispm.errors import InputError, choices


class HoldingSettings(Settings):
    fixed: dict[str, float] = Field({}, description="Parameters to hold: fixed.NAME=VALUE.")


def holding(unknowns: Mapping[str, Unknown], fixed: Mapping[str, float]) -> dict[str, Unknown]:
    result = dict(unknowns)
    for name, value in fixed.items():
        if name not in unknowns:
            raise InputError(f"fixed.{name}: it cannot be held here. {choices(name, unknowns)}")
        if (x := unknowns[name]).fixed is True:
            raise InputError(f"fixed.{name}: it is not estimated. Use the setting '{name}'.")
        if np.any(value < x.lower) or np.any(value > x.upper) or (x.log and value <= 0):
            least = "above 0" if x.log else f"from {np.max(x.lower):g} to {np.min(x.upper):g}"
            raise InputError(f"fixed.{name}: {value:g} is impossible. It must be {least}.")
        result[name] = replace(x, start=np.full(np.shape(x.start), value), fixed=True)
    return result
