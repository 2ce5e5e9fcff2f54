"""The keys of a plan for reference points. `docs/reference_points.md` says what each means."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from ispm.advice.plan.schema import Common, Measures, NotNegative, Share, Span
from ispm.spec.document.overrides import leaves
from ispm.spec.document.schema import Names, SpecSection, Value, listed


def _dotted(setting: object) -> object:
    """Nested keys as one level, so that `fleets.pot` and `rules.gap` are names."""
    if not isinstance(setting, dict):
        return setting
    return {".".join(key): value for key, value in leaves(setting)}


class Overfishing(SpecSection):
    tier: Literal[3, 4] = 3
    alpha: float = Field(default=0.1, ge=0, lt=1)
    beta: Share = 0.25
    gamma: float = Field(default=1.0, gt=0)
    natural_mortality: Value = "M"
    biomass_years: Span | None = None
    quantity: str = "dead_catch"


class AcceptableCatch(SpecSection):
    buffer: float | None = Field(default=None, ge=0, lt=1)
    p_star: float | None = Field(default=None, gt=0, le=0.5)
    extra_sd: NotNegative = 0.0


class ReferencePoints(Common, Measures):
    share: Annotated[list[Annotated[float, Field(gt=0, lt=1)]], BeforeValidator(listed)] = Field(
        default=[0.35], min_length=1
    )
    fleets: Names = Field(default=[])
    held_at_catch: Names = Field(default=[])
    fishing_pattern: str | None = None
    closed_at_equilibrium: str | None = None
    recruitment_years: Span | None = None
    recruits: Value | None = None
    averaging_years: Annotated[dict[str, Span], BeforeValidator(_dotted)] = Field(default={})
    msy: bool = False
    max_F: float | None = Field(default=None, gt=0)  # noqa: N815
    minimum_sizes: list[NotNegative] | None = None
    overfishing_limit: Overfishing | None = None
    acceptable_catch: AcceptableCatch | None = None
