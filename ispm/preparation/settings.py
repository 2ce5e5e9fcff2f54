"""The keys of prepare.toml. `docs/prepare.md` says what each means."""

from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from ispm.analyses.framework.length_bins import Bins
from ispm.analyses.framework.length_weight import WeighingSettings
from ispm.analyses.framework.method import Settings
from ispm.analyses.framework.seasons import MonthDay, order_in_season
from ispm.spec.document.schema import Label, SpecSection
from ispm.tables.dates import Order

ROLES = ("areas", "landings", "logbooks", "measurements")


class Source(Settings):
    """A file of raw records, and how to read it."""

    file: str | None = None
    at: dict[str, Label] = Field(default={})

    @field_validator("by")
    @classmethod
    def _refuse_groups(cls, _: list[str]) -> list[str]:
        raise ValueError("it should be left out, since tables are made by area, sex and fleet")


class Landings(Source):
    """A file of landings."""

    monthly: bool = False


class Measurements(Source, WeighingSettings):
    """A file of measured animals, and how to raise its samples."""

    raise_to: list[Literal["trip", "landings"]] | None = None
    per_trip: float = Field(default=1.0, gt=0)
    joint_sexes: bool = False


class Years(SpecSection):
    """The first and last years to prepare."""

    first: int = Field(ge=0)
    last: int = Field(le=9999)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.first > self.last:
            raise ValueError("first should not be after last")
        return self


class PrepareSettings(SpecSection):
    """The keys of the settings file of `prepare`."""

    year: Years | None = None
    season_start: MonthDay | None = None
    step: dict[str, MonthDay] = Field(default={})
    length: Bins | None = None
    date_order: Order | None = None
    areas: Source = Field(default_factory=Source.model_construct)
    landings: Landings = Field(default_factory=Landings.model_construct)
    logbooks: Source = Field(default_factory=Source.model_construct)
    measurements: Measurements = Field(default_factory=Measurements.model_construct)

    @field_validator("step")
    @classmethod
    def _refuse_disorder(cls, step: dict[str, str]) -> dict[str, str]:
        days = list(step.values())
        offsets = [order_in_season(day, days[0]) for day in days]
        if offsets != sorted(set(offsets)):
            raise ValueError("it should give each step's first day, in order from the first step")
        return step

    def source(self, role: str) -> Source:
        """A table's settings, with the common order of dates unless it has its own."""
        source: Source = getattr(self, role)
        return source.model_copy(update={"date_order": source.date_order or self.date_order})

    @property
    def starts(self) -> list[str]:
        """The first day of each step."""
        return list(self.step.values()) or [self.season_start or "01-01"]
