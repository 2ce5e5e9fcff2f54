"""The keys of parameters and penalties."""

from typing import Literal

from pydantic import (
    Field,
)

from ispm.spec.document.schema.base import Distribution, Names, Pair, SpecSection, Value


class Prior(SpecSection):
    normal: Pair | None = None
    lognormal: Pair | None = None
    gamma: Pair | None = None
    beta: Pair | None = None


class Parameter(SpecSection):
    by: Names = []
    start: Value | None = None
    bounds: Pair | None = None
    scale: Literal["linear", "log", "logit"] = "linear"
    prior: Prior | None = None
    fixed: Value = 0.0
    phase: Value = 1.0
    cells: str | None = None
    elsewhere: Value | None = None
    random: bool = False
    sum_to_zero: bool | str = False
    ahead: int = Field(default=0, ge=0, le=100)


class Penalty(SpecSection):
    value: str | None = None
    negative_log_likelihood: str | None = None
    mean: Value = 0.0
    sd: Value = 1.0
    distribution: Distribution = "normal"
    student_t: Value | None = None
    weight: Value = 1.0
