"""The keys of events, fleets and equilibria."""

from typing import Literal

from pydantic import (
    Field,
)

from ispm.spec.document.schema.base import (
    Closure,
    Displayed,
    Label,
    Labels,
    SpecSection,
    Value,
)


class AnyEvent(SpecSection):
    name: str
    steps: Labels | None = None


class RecruitmentSettings(AnyEvent):
    kind: Literal["recruitment"]
    recruits: Value = "recruits"
    sex_share: Value | None = None
    length_share: Value | None = None
    state: dict[str, Label] = {}


class StateChange(SpecSection):
    axis: str
    source: Label = Field(alias="from")
    to: Label
    share: Value = 1.0


class TransitionSettings(AnyEvent, StateChange):
    kind: Literal["transition"]


class GrowthSettings(AnyEvent):
    kind: Literal["growth"]
    matrix: Value = "growth"
    moult: Value | None = None
    moulted: list[StateChange] = []
    not_moulted: list[StateChange] = []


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
    | TransitionSettings
)


class Driving(SpecSection):
    driven_by: Literal["catch", "effort", "F", "harvest_rate"] | None = None
    driver: Value | None = None


class FleetSettings(Displayed, Driving):
    event: str | None = None
    steps: Labels | None = None
    catch_in: Literal["weight", "numbers"] = "weight"
    catchability: Value | None = None
    selectivity: Value = "selectivity"
    relative_F: Value | None = None  # noqa: N815
    retention: Value | None = None
    high_grading: Value | None = None
    discard_mortality: Value | None = None
    closed: Closure | None = None


class Equilibrium(SpecSection):
    quantities: dict[str, Value] = {}
    fleets: dict[str, Driving] = {}


class Initial(Equilibrium):
    numbers: Value | None = None
