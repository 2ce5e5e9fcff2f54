"""What all the sections of a spec are made of."""

import math
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    WithJsonSchema,
    model_validator,
)
from pydantic_core import PydanticCustomError

from ispm.errors import choices
from ispm.fields.axes import Label as AnyLabel
from ispm.fields.axes import as_label
from ispm.fields.labels import UnquotedLabel


def _value(setting: object) -> float | str:
    if isinstance(setting, str):
        return setting
    if (isinstance(setting, int | float) and abs(setting) < 1e300) or setting in (
        math.inf,
        -math.inf,
    ):
        return float(setting)
    raise ValueError("it should be a number, or a formula in quotes")


def _label(setting: object) -> AnyLabel:
    if isinstance(setting, str | int | float) and not isinstance(setting, bool):
        label = as_label(setting)
        is_unquoted = isinstance(label, float) and not isinstance(setting, str)
        return UnquotedLabel(label) if is_unquoted else label
    raise ValueError("it should be a label: a number, or a word in quotes")


def _closure(setting: object) -> list[int] | str:
    years = listed(setting)
    if isinstance(setting, str):
        return setting
    if isinstance(years, list) and all(type(year) is int for year in years):
        return years
    raise ValueError("it should be a list of years, or a formula in quotes")


def listed(setting: object) -> object:
    return setting if isinstance(setting, list) else [setting]


def _in_json(*types: str) -> WithJsonSchema:
    return WithJsonSchema({"type": list(types)})


Value = Annotated[float | str, PlainValidator(_value), _in_json("string", "number", "boolean")]
Label = Annotated[AnyLabel, PlainValidator(_label), _in_json("string", "number")]
Labels = Annotated[list[Label], Field(min_length=1), BeforeValidator(listed, list[Label] | Label)]
Names = Annotated[list[str], BeforeValidator(listed, list[str] | str)]
Closure = Annotated[
    list[int] | str, PlainValidator(_closure), _in_json("array", "integer", "string")
]
Pair = Annotated[list[Value], Field(min_length=2, max_length=2)]


class SpecSection(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False, defer_build=True)

    @classmethod
    def written_keys(cls) -> list[str]:
        """Its keys as a spec writes them, which for a word that Python reserves is an alias."""
        return [field.alias or name for name, field in cls.model_fields.items()]

    @classmethod
    def advice_on(cls, key: str) -> str:
        """What to write in place of a key that is not known."""
        return choices(key, cls.written_keys())

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, setting: Any) -> Any:
        for key in setting if isinstance(setting, dict) else ():
            if key not in cls.written_keys():
                context = {"key": key, "fix": cls.advice_on(key)}
                raise PydanticCustomError("unknown_key", "it is not a key here.", context)
        return setting


class Labelled(SpecSection):
    label: str | None = Field(default=None, min_length=1)


class Displayed(Labelled):
    display_unit: str | None = Field(default=None, min_length=1)
    display_factor: float | None = Field(default=None, gt=0)


class SourceSettings(SpecSection):
    file: str | None = None
    sheet: str | None = None
    rename: dict[str, str] = {}
    recode: dict[str, dict[str, Label]] = {}
    only: dict[str, Labels] = {}
    exclude: dict[str, Labels] = {}
    at: dict[str, Label] = {}


Distribution = Literal["lognormal", "normal", "sqrt_normal"]
