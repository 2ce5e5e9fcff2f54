"""Weigh animals by their lengths."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from ispm.analyses.framework.method import Settings, should_be
from ispm.errors import InputError
from ispm.fields.labels import label_key
from ispm.numerics.arrays import Floats, Values

_Coefficient = Annotated[
    PositiveFloat | dict[str, PositiveFloat] | None,
    should_be("a number above 0, or one for each sex"),
]


class WeighingSettings(Settings):
    """The settings of a length-weight relationship, a length^b."""

    weight_a: _Coefficient = Field(
        default=None, description="a in a length^b: a number, or weight_a.SEX=VALUE."
    )
    weight_b: _Coefficient = Field(default=None, description="b, likewise.")

    @model_validator(mode="after")
    def _check_pair(self) -> Self:
        if (self.weight_a is None) != (self.weight_b is None):
            raise ValueError("give both weight_a and weight_b, or neither")
        return self

    @property
    def weighs_by_sex(self) -> bool:
        """Whether a coefficient differs by sex."""
        return isinstance(self.weight_a, dict) or isinstance(self.weight_b, dict)

    def weigh(self, length: Floats, sexes: Values, place: str) -> Floats:
        """The weight of each animal. `sexes` are read only if `weighs_by_sex`."""
        a, b = (self._for_each(key, sexes, place) for key in ("weight_a", "weight_b"))
        return np.asarray(a * length**b)

    def _for_each(self, key: str, sexes: Values, place: str) -> Values:
        """The coefficient `key`: one number, or each animal's if it differs by sex."""
        if (coefficient := getattr(self, key)) is None:
            raise InputError(
                f"{place} has lengths but no weights.",
                "Set weight_a and weight_b.",
                code="missing",
                place=place,
            )
        if not isinstance(coefficient, dict):
            return coefficient
        known = {label_key(sex, "sex"): x for sex, x in coefficient.items()}
        values = {sex: known.get(label_key(sex, "sex")) for sex in dict.fromkeys(sexes)}
        if lacking := [sex for sex, x in values.items() if x is None]:
            raise InputError(
                f"{place} has the sex '{lacking[0]}'.",
                f"Set {key}.{lacking[0]}.",
                code="missing",
                place=place,
            )
        return np.array([values[sex] for sex in sexes])
