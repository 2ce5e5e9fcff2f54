"""The keys of a spec. `docs/spec.md` says what each means."""

import math
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    PlainValidator,
    Tag,
    WithJsonSchema,
    model_validator,
)
from pydantic_core import PydanticCustomError

from ispm.errors import choices
from ispm.fields.axes import Label as AnyLabel
from ispm.fields.axes import as_label
from ispm.fields.labels import UnquotedLabel

FORMAT = 1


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
    def advice_on(cls, key: str) -> str:
        """What to write in place of a key that is not known."""
        return choices(key, cls.model_fields)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, setting: Any) -> Any:
        for key in setting if isinstance(setting, dict) else ():
            if key not in cls.model_fields:
                context = {"key": key, "fix": cls.advice_on(key)}
                raise PydanticCustomError("unknown_key", "it is not a key here.", context)
        return setting


class SourceSettings(SpecSection):
    file: str | None = None
    sheet: str | None = None
    rename: dict[str, str] = {}
    recode: dict[str, dict[str, Label]] = {}
    only: dict[str, Labels] = {}
    exclude: dict[str, Labels] = {}
    at: dict[str, Label] = {}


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
    of: str | None = None
    starts: Labels | None = None
    groups: dict[str, Labels] | None = None
    through: int | None = None


class TableSettings(SourceSettings):
    value: str | None = None
    wide: str | None = None
    default: float | None = None
    ahead: int = Field(default=0, ge=0, le=100)
    carry_back: bool = False
    carry_forward: bool = False
    by: str | None = None
    values: dict[str, float] | None = None


class Prior(SpecSection):
    normal: Pair | None = None
    lognormal: Pair | None = None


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
    ahead: int = Field(default=0, ge=0, le=100)


class AnyEvent(SpecSection):
    name: str
    steps: Labels | None = None


class RecruitmentSettings(AnyEvent):
    kind: Literal["recruitment"]
    recruits: Value = "recruits"
    sex_share: Value | None = None
    length_share: Value | None = None


class GrowthSettings(AnyEvent):
    kind: Literal["growth"]
    matrix: Value = "growth"


class MovementSettings(AnyEvent):
    kind: Literal["movement"]
    share: Value | None = None
    matrix: Value | None = None
    routes: str | None = None
    order: Literal["together", "listed"] = "together"


class Mixture(SpecSection):
    axis: str
    shares: Value


class MortalitySettings(AnyEvent):
    kind: Literal["mortality"]
    natural: Value = "M"
    duration: Value | None = None
    mixture: Mixture | None = None
    max_F: float = Field(default=5.0, gt=0)  # noqa: N815


class HarvestSettings(AnyEvent):
    kind: Literal["harvest"]
    max_H: float = Field(default=0.9, gt=0, lt=1)  # noqa: N815


class AgeingSettings(AnyEvent):
    kind: Literal["ageing"]


Event = (
    RecruitmentSettings
    | GrowthSettings
    | MovementSettings
    | MortalitySettings
    | HarvestSettings
    | AgeingSettings
)


class Driving(SpecSection):
    driven_by: Literal["catch", "effort", "F", "harvest_rate"] | None = None
    driver: Value | None = None


class FleetSettings(Driving):
    event: str | None = None
    steps: Labels | None = None
    catch_in: Literal["weight", "numbers"] = "weight"
    catchability: Value | None = None
    selectivity: Value = "selectivity"
    retention: Value | None = None
    high_grading: Value | None = None
    discard_mortality: Value | None = None
    closed: Closure | None = None


class Equilibrium(SpecSection):
    quantities: dict[str, Value] = {}
    fleets: dict[str, Driving] = {}


class Initial(Equilibrium):
    numbers: Value | None = None


class Solved(SpecSection):
    solved_by: Names


class SolvedCatchability(Solved):
    using: Value = 1.0


class SolvedSigma(Solved):
    floor: Value = 0.0


def _how(setting: object) -> str:
    return "<solved>" if isinstance(setting, dict | Solved) else "<given>"


Given = Annotated[Value, Tag("<given>")]
Catchability = Annotated[
    Given | Annotated[SolvedCatchability, Tag("<solved>")], Discriminator(_how)
]
Sigma = Annotated[Given | Annotated[SolvedSigma, Tag("<solved>")], Discriminator(_how)]
Distribution = Literal["lognormal", "normal", "sqrt_normal"]
Part = Literal["landed", "discarded", "total"]


class Data(SourceSettings):
    value: str | None = None
    repeats: bool = False
    through: int | None = None


class AnyObservation(SpecSection):
    data: Data
    weight: Value = 1.0


class Values(AnyObservation):
    predicted: str | None = None
    distribution: Distribution = "lognormal"
    sd: Value | None = None
    sigma: Sigma | None = None
    student_t: Value | None = None


class Catch(Values):
    kind: Literal["catch"]
    part: Part = "landed"
    measure: Literal["weight", "numbers"] = "weight"


class Index(Values):
    kind: Literal["index"]
    catchability: Catchability | None = None
    part: Part = "landed"
    measure: Literal["weight", "numbers"] = "weight"
    timing: Value = 0.5
    average: Value | None = None


class Settlement(Values):
    kind: Literal["settlement"]
    catchability: Catchability | None = None
    lag: int = Field(default=0, ge=0)
    power: Value = 1.0


class Samples(AnyObservation):
    distribution: Literal["multinomial", "dirichlet_multinomial", "robust_normal"] = "multinomial"
    theta: Value | None = None
    sample_size: Value | None = None
    constant: Value = 1e-5
    constant_observed: Value | None = None


class Lengths(Samples):
    kind: Literal["lengths"]
    predicted: str | None = None
    part: Part = "landed"
    timing: Value = 0.5
    bins: Labels | None = None
    joint: Names = []


class TagGrowth(Samples):
    kind: Literal["tag_growth"]
    matrix: str = "growth"
    recapture_rate: Value = 1.0


class TagMovement(Samples):
    kind: Literal["tag_movement"]
    events: Names | None = None
    released: Value | None = None
    recapture_rate: Value = 1.0


class TagRecaptures(Samples):
    kind: Literal["tag_recaptures"]
    reporting_rate: Value
    initial_retention: Value = 1.0
    shedding_rate: Value = 0.0
    released: Value | None = None
    mixing_steps: int = Field(default=0, ge=0)
    longest: int | None = Field(default=None, ge=1)


Observation = Catch | Index | Settlement | Lengths | TagGrowth | TagMovement | TagRecaptures


class Penalty(SpecSection):
    value: str
    mean: Value = 0.0
    sd: Value = 1.0
    distribution: Distribution = "normal"
    student_t: Value | None = None
    weight: Value = 1.0


class OutputSettings(SpecSection):
    value: str | None = None
    per: str | None = None
    unit: str | None = None
    step: Label | None = None
    by: Names = []
    totals: bool | None = None


class RoleSettings(SpecSection):
    status: str | None = None
    recruitment_deviations: Names | None = None
    random_walk_steps: Names | None = None
    catch_unit: str | None = None


class FitSettings(SpecSection):
    tolerance: float = Field(default=1e-4, gt=0)
    max_iterations: int = Field(default=2000, ge=1)
    hessian: Literal["differences", "exact", "none"] = "differences"
    random: Literal["laplace", "fixed_point"] = "laplace"
    optimizer: Literal["bfgs", "lbfgsb"] = "bfgs"


class Spec(SpecSection):
    format: int
    title: str = ""
    description: str = ""
    axes: dict[str, AxisSettings]
    tables: dict[str, TableSettings] = {}
    parameters: dict[str, Parameter] = {}
    quantities: dict[str, Value] = {}
    events: Annotated[dict[str, Annotated[Event, Discriminator("kind")]], Field(min_length=1)]
    fleets: dict[str, FleetSettings] = {}
    initial: Initial = Initial()
    equilibria: dict[str, Equilibrium] = {}
    observations: dict[str, Annotated[Observation, Discriminator("kind")]] = {}
    penalties: dict[str, Penalty] = {}
    outputs: dict[str, OutputSettings] = {}
    roles: RoleSettings = RoleSettings()
    fit: FitSettings = FitSettings()
