"""The keys of the files that plan advice. `docs/plans.md` says what each means."""

from typing import Annotated, Any, Literal, TypeVar

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag

from ispm.spec.document.schema import Driving, Labels, Names, SpecSection, Value, listed
from ispm.spec.population.outputs import ALL

Item = TypeVar("Item")


def _zoned(setting: object) -> object:
    return setting if isinstance(setting, dict) else {ALL: setting}


def _span(years: list[int]) -> list[int]:
    if len(years) not in (1, 2) or years[0] > years[-1]:
        raise ValueError("it should be a year, or the first and the last, as in [1983, 1986]")
    return [years[0], years[-1]]


def _range(ends: list[float]) -> list[float]:
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise ValueError("it should be the least and the greatest to try, as in [0, 2]")
    return ends


Zoned = Annotated[dict[str, Item], BeforeValidator(_zoned), Field(min_length=1)]
NotNegative = Annotated[float, Field(ge=0)]
Share = Annotated[float, Field(ge=0, le=1)]
Yearly = Annotated[list[NotNegative], BeforeValidator(listed), Field(min_length=1)]
Amount = Zoned[Yearly]
Span = Annotated[list[int], BeforeValidator(listed), AfterValidator(_span)]
Range = Annotated[list[NotNegative], BeforeValidator(listed), AfterValidator(_range)]
Years = Annotated[int, Field(ge=1, le=1000)]
Count = Annotated[int, Field(ge=1, le=1_000_000)]
Uncertainty = Literal["hessian", "mcmc", "none"]


class FutureRecruitment(SpecSection):
    method: Literal["resample", "curve", "hold", "low"] = "resample"
    years: Span | None = None
    autocorrelation: float | None = Field(default=None, gt=-1, lt=1)


class Variation(SpecSection):
    sd: NotNegative
    of: Names = []


def _variation(setting: object) -> object:
    return setting if isinstance(setting, dict | Variation) else {"sd": setting}


Variations = dict[str, Annotated[Variation, BeforeValidator(_variation)]]


class Reference(SpecSection):
    quantity: str | None = None
    years: Zoned[Span] | None = None
    value: Zoned[Annotated[float, Field(gt=0)]] | None = None
    areas: dict[str, Labels] = {}
    threshold: Zoned[Annotated[float, Field(gt=0)]] = {ALL: 1.0}
    limit: Share = 0.8

    @property
    def has_threshold(self) -> bool:
        return self.years is not None or self.value is not None


class Rebuilding(SpecSection):
    probability: float = Field(default=0.5, gt=0, lt=1)
    bycatch: bool = False


class Economics(SpecSection):
    price: Value
    cost_per_lift: Value = 0.0
    catch_rate: str | None = None
    discount_rate: NotNegative = 0.0
    fleets: Names = []


class IndicatorSource(SpecSection):
    name: str
    only: dict[str, Labels] = {}
    total: bool = False


def _source(setting: object) -> object:
    return {"name": setting} if isinstance(setting, str) else setting


def _how(setting: object) -> str:
    is_named = isinstance(setting, str | IndicatorSource) or (
        isinstance(setting, dict) and "name" in setting
    )
    return "<named>" if is_named else "<given>"


Named = Annotated[IndicatorSource, BeforeValidator(_source)]
Indicator = Annotated[
    Annotated[Named, Tag("<named>")] | Annotated[Zoned[NotNegative], Tag("<given>")],
    Discriminator(_how),
]


class AnyRule(SpecSection):
    fleets: Names = []
    by: Literal["zone", "all"] = "zone"
    every: Years = 1
    current: Zoned[NotNegative] | None = None
    max_increase: NotNegative | None = None
    max_decrease: Share | None = None
    fallback: NotNegative = 1.0


class ConstantCatch(AnyRule):
    kind: Literal["constant_catch"]
    catch: Zoned[NotNegative]


class ConstantRate(AnyRule):
    kind: Literal["constant_rate"]
    rate: Zoned[NotNegative]
    biomass: Indicator = IndicatorSource(name="legal_biomass")
    average: Years = 1


class HockeyStick(AnyRule):
    kind: Literal["hockey_stick"]
    indicator: Indicator
    limit: Zoned[NotNegative]
    trigger: Zoned[NotNegative]
    relative_to: Span | None = None
    catch: Zoned[NotNegative] | None = None
    rate: Zoned[NotNegative] | None = None
    biomass: Indicator = IndicatorSource(name="legal_biomass")
    floor: Share = 0.0
    average: Years = 1


class TrafficLight(AnyRule):
    kind: Literal["traffic_light"]
    indicator: Indicator
    levels: Zoned[Yearly]
    breakpoints: Zoned[list[Annotated[list[NotNegative], Field(min_length=3, max_length=3)]]]
    pre_recruits: Indicator | None = None
    pre_recruit_limit: Zoned[NotNegative] | None = None
    average: Years = 1


class EggProduction(AnyRule):
    kind: Literal["egg_production"]
    probability: float = Field(default=0.75, gt=0, lt=1)
    years: Years = 5
    monte_carlo_error: float = Field(default=0.02, gt=0, lt=1)
    max_draws: Count | None = None


class Function(AnyRule):
    kind: Literal["function"]
    name: str


Rule = ConstantCatch | ConstantRate | HockeyStick | TrafficLight | EggProduction | Function


class FishingSettings(SpecSection):
    catch: Amount | None = None
    effort: Amount | None = None
    relative_effort: Amount | None = None
    F: Amount | None = None
    harvest_rate: Amount | None = None
    quota: Amount | None = None


class FleetControl(FishingSettings, Driving):
    pass


class Changes(SpecSection):
    changes: dict[str, Any] = {}
    from_year: int | None = None


class Measures(Changes):
    minimum_size: Value | None = None
    maximum_size: Value | None = None
    escape_gap: Value | None = None
    protected: Value | None = None


class ScenarioSettings(FishingSettings, Measures):
    fleets: dict[str, FleetControl] = {}
    rule: Annotated[Rule, Discriminator("kind")] | None = None
    closed: Value | None = None
    split: str | None = None
    follow_catch_rates: NotNegative = 0.0
    recruitment: FutureRecruitment | None = None


class ProfitSearch(SpecSection):
    catch: Range | None = None
    effort: Range | None = None
    relative_effort: Range | None = None
    F: Range | None = None
    harvest_rate: Range | None = None

    @property
    def ranges(self) -> dict[str, list[float]]:
        """Those that are given, by the kind of fishing control."""
        return self.model_dump(exclude_none=True)


class ProjectedScenario(ScenarioSettings):
    maximise_profit: ProfitSearch | None = None


class Common(SpecSection):
    format: Literal[1] = 1
    recent_years: Years = 5
    reference: Reference = Reference()
    economics: Economics | None = None
    axes: dict[str, Any] = {}
    tables: dict[str, Any] = {}
    quantities: dict[str, Any] = {}
    outputs: dict[str, Any] = {}

    @classmethod
    def advice_on(cls, key: str) -> str:
        for section, kind in (("scenarios", ProjectedScenario), ("procedures", Procedure)):
            if section in cls.model_fields and key in kind.model_fields:
                return f"Give it to one of the {section}, as {section}.NAME.{key}."
        if key == "maximise_profit":
            return "It is for a scenario of ispm project. Remove it, or run that."
        commands = [name for name, kind in _commands().items() if key in kind.model_fields]
        if commands:
            return f"It is for a plan of ispm {' or '.join(commands)}. Remove it, or run that."
        return super().advice_on(key)


class Random(Common):
    seed: int = Field(default=1, ge=0, lt=2**63)
    uncertainty: Uncertainty = "hessian"
    variation: Variations = {}


class Projection(Random):
    years: Years = 10
    first_year: int | None = None
    draws: Count = 500
    worms: int = Field(default=5, ge=0)
    recruitment: FutureRecruitment = FutureRecruitment()
    rebuilding: Rebuilding | None = None
    scenarios: dict[str, ProjectedScenario] = {}


class Advice(Random, ScenarioSettings):
    years: Years | None = None
    draws: Count = 500
    pool: dict[str, Annotated[float, Field(gt=0)]] = {}


class AnyModel(SpecSection):
    model: str | None = None
    data: str | None = None
    set: dict[str, Any] = {}


class OperatingModelSettings(AnyModel, Changes):
    uncertainty: Uncertainty | None = None
    recruitment: FutureRecruitment | None = None
    variation: Variations | None = None


class Assessment(AnyModel):
    perfect: bool = False
    draws: Count = 100


class Procedure(ScenarioSettings):
    lag: Years = 1
    assessment: Assessment | None = None


class Errors(SpecSection):
    observation: NotNegative = 1.0
    implementation: NotNegative = 0.0
    overrun: float = Field(default=0.0, gt=-1)


class MSEPlan(Random):
    years: Years = 20
    replicates: Count = 200
    worms: int = Field(default=5, ge=0)
    recruitment: FutureRecruitment = FutureRecruitment()
    rebuilding: Rebuilding | None = None
    errors: Errors = Errors()
    operating_models: dict[str, OperatingModelSettings] = {}
    procedures: dict[str, Procedure] = Field(min_length=1)


def _commands() -> dict[str, type[Common]]:
    from ispm.advice.plan.reference_schema import ReferencePoints  # It builds on this module.

    return {"refpoints": ReferencePoints, "project": Projection, "advise": Advice, "mse": MSEPlan}
