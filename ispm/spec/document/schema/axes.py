"""The keys of axes and tables."""

from typing import Annotated

from pydantic import (
    Field,
)

from ispm.spec.document.schema.base import Label, Labels, SourceSettings, Value


class AxisSettings(SourceSettings):
    labels: Labels | None = None
    distinct: bool = False
    total: Label | None = None
    first: Value | None = None
    last: Value | None = None
    width: Value | None = None
    bins: Value | None = None
    edges: list[float] | None = None
    unit: str = ""
    last_bin: dict[str, Label] = {}
    stock: bool = False
    of: str | None = None
    starts: Labels | None = None
    groups: dict[str, Labels] | None = None
    through: int | None = None
    next_start: bool = False
    longitude: dict[str, Annotated[float, Field(ge=-180, le=360)]] = {}
    latitude: dict[str, Annotated[float, Field(gt=-90, lt=90)]] = {}


class TableSettings(SourceSettings):
    value: str | None = None
    wide: str | None = None
    default: float | None = None
    ahead: int = Field(default=0, ge=0, le=100)
    carry_back: bool = False
    carry_forward: bool = False
    by: str | None = None
    values: dict[str, float] | None = None
