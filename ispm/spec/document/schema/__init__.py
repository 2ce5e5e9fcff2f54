"""The keys of a spec. `docs/spec.md` says what each means."""

from typing import Annotated, Literal

from pydantic import Discriminator, Field

from ispm.spec.document.schema.axes import AxisSettings, TableSettings
from ispm.spec.document.schema.base import (
    Displayed,
    Label,
    Labels,
    Names,
    SourceSettings,
    SpecSection,
    Value,
    listed,
)
from ispm.spec.document.schema.observations import (
    Catch,
    Composition,
    Data,
    Increments,
    Index,
    Lengths,
    Observation,
    Proportions,
    Samples,
    Settlement,
    SolvedCatchability,
    SolvedSigma,
    TagGrowth,
    TagMovement,
    TagRecaptures,
    Values,
)
from ispm.spec.document.schema.parameters import Parameter, Penalty
from ispm.spec.document.schema.population import (
    AgeingSettings,
    Driving,
    Equilibrium,
    Event,
    FleetSettings,
    GrowthSettings,
    HarvestSettings,
    Initial,
    MortalitySettings,
    MovementSettings,
    RecruitmentSettings,
    StateChange,
    TransitionSettings,
)

__all__ = [
    "FORMAT",
    "AgeingSettings",
    "AxisSettings",
    "Catch",
    "Composition",
    "Data",
    "Driving",
    "Equilibrium",
    "Event",
    "FitSettings",
    "FleetSettings",
    "GrowthSettings",
    "HarvestSettings",
    "Increments",
    "Index",
    "Label",
    "Labels",
    "Lengths",
    "MortalitySettings",
    "MovementSettings",
    "Names",
    "Observation",
    "OutputSettings",
    "Parameter",
    "Penalty",
    "Proportions",
    "RecruitmentSettings",
    "Samples",
    "Settlement",
    "SolvedCatchability",
    "SolvedSigma",
    "SourceSettings",
    "Spec",
    "SpecSection",
    "StateChange",
    "TableSettings",
    "TagGrowth",
    "TagMovement",
    "TagRecaptures",
    "TransitionSettings",
    "Value",
    "Values",
    "listed",
]

FORMAT = 1


class OutputSettings(Displayed):
    value: str | None = None
    per: str | None = None
    unit: str | None = None
    step: Label | None = None
    by: Names = []
    totals: bool | None = None
    scale: Literal["linear", "log", "logit"] | None = None


class RoleSettings(SpecSection):
    status: str | None = None
    recruitment_deviations: Names | None = None
    random_walk_steps: Names | None = None
    catch_unit: str | None = None
    recruitment_lag: int | None = Field(default=None, ge=0, le=100)


class FitSettings(SpecSection):
    tolerance: float = Field(default=1e-4, gt=0)
    max_iterations: int = Field(default=2000, ge=1)
    hessian: Literal["differences", "exact", "none"] = "differences"
    random: Literal["laplace", "fixed_point"] = "laplace"
    bias_correct: bool = False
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
