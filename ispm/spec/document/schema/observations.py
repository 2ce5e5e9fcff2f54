"""The keys of data sets."""

from typing import Annotated, Literal

from pydantic import (
    Discriminator,
    Field,
    Tag,
)

from ispm.fields.axes import in_order
from ispm.spec.document.schema.base import (
    Displayed,
    Distribution,
    Labelled,
    Labels,
    Names,
    SourceSettings,
    SpecSection,
    Value,
)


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
Part = Literal["landed", "discarded", "total"]


class Data(SourceSettings):
    value: str | None = None
    repeats: bool = False
    through: int | None = None


class AnyObservation(Labelled):
    data: Data
    weight: Value = 1.0


class Values(Displayed, AnyObservation):
    unit: str | None = None
    predicted: str | None = None
    distribution: Distribution = "lognormal"
    sd: Value | None = None
    sigma: Sigma | None = None
    student_t: Value | None = None


class Catch(Values):
    kind: Literal["catch"]
    effort: str | None = None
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
    distribution: Literal[
        "multinomial", "dirichlet_multinomial", "robust_normal", "dirichlet", "logistic_normal"
    ] = "multinomial"
    theta: Value | None = None
    sample_size: Value | None = None
    constant: Value = 1e-5
    constant_observed: Value | None = None


class Composition(Samples):
    predicted: str | None = None
    part: Part = "landed"
    timing: Value = 0.5
    sigma: Value | None = None
    correlation: Value | None = None

    @property
    def binned(self) -> tuple[str, ...]:
        """The axes of a sample's bins, in the order in which arrays hold them."""
        raise NotImplementedError


class Lengths(Composition):
    kind: Literal["lengths"]
    bins: Labels | None = None
    joint: Names = []
    first_bin: Value | None = None
    last_bin: Value | None = None
    pool_tails: float | None = Field(default=None, ge=0, lt=0.5)

    @property
    def binned(self) -> tuple[str, ...]:
        return in_order([*self.joint, "length"])


class Proportions(Composition):
    kind: Literal["proportions"]
    over: Names

    @property
    def binned(self) -> tuple[str, ...]:
        return in_order(self.over)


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


class Increments(AnyObservation):
    kind: Literal["increments"]
    predicted: str
    sd: Value
    measurement_sd: Value = 0.0
    distribution: Literal["normal", "lognormal", "gamma"] = "normal"
    robust: Value = 0.0
    quantities: dict[str, Value] = {}


Observation = (
    Catch
    | Index
    | Settlement
    | Lengths
    | Proportions
    | TagGrowth
    | TagMovement
    | TagRecaptures
    | Increments
)
