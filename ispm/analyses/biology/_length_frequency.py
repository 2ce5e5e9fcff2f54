"""What the length-based methods share: their settings, a length frequency and mortality."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from pydantic import Field

from ispm.analyses.framework.length_classes import LengthIs
from ispm.analyses.framework.method import Settings
from ispm.analyses.framework.records import Records
from ispm.errors import InputError, Message
from ispm.numerics.arrays import Floats, Values, namespace
from ispm.option_names import override

TABLES = {
    "lengths": "length of each animal; or length, of each bin, and count",
    "biology": "l_inf, k or other such settings, with a row for each group",
}

_BIOLOGY = ("l_inf", "k", "M", "legal_size")
MATURE_GROWTH = ("mature_l_inf", "mature_k", "maturity_l50", "maturity_l95")


class LengthSettings(Settings):
    """The growth, mortality and bins that the length-based methods share."""

    l_inf: float | None = Field(None, gt=0, description="Of von Bertalanffy growth. Needed.")
    k: float | None = Field(None, gt=0, description="Its rate, per year. Needed.")
    M: float = Field(0.1, gt=0, description="Natural mortality, per year.")
    legal_size: float | None = Field(None, gt=0, description="The least length that is kept.")
    bin_width: float | None = Field(
        None, gt=0, description="By default that of the table's classes, or 2 if it has none."
    )
    length_is: LengthIs = "lower_edge"


SettingsT = TypeVar("SettingsT", bound=LengthSettings)


def with_biology(settings: SettingsT, biology: Records | None) -> SettingsT:
    """The settings, with those that the second table gives for this group."""
    if biology is None:
        return settings
    biology.need(1, "this group's growth")
    biology.refuse(np.arange(len(biology)) > 0, None, "only one row is wanted for each group.")
    names = [x for x in (*_BIOLOGY, *MATURE_GROWTH) if x in type(settings).model_fields]
    in_table = [x for x in names if x in biology and not biology.blank(x).all()]
    if twice := [name for name in in_table if name in settings.model_fields_set]:
        raise InputError(
            f"{twice[0]} is both a setting and a column of {biology.name}.",
            "Keep one.",
            code="ambiguous",
        )
    return settings.model_copy(update={x: float(biology.positive(x)[0]) for x in in_table})


def required_settings(settings: LengthSettings, *names: str) -> list[float]:
    """The values of these settings, each of which must have been set."""
    for name in names:
        if getattr(settings, name) is None:
            raise InputError(
                f"{name} is needed.",
                f"Give {override(name, 'VALUE')}, or a column of it in a second table.",
                code="missing",
            )
    return [getattr(settings, name) for name in names]


@dataclass(frozen=True)
class LengthFrequency:
    """A length frequency: counts in even bins, from the first with any animals to the last."""

    lower: Floats
    width: float
    counts: Floats

    @property
    def middle(self) -> Floats:
        """The midpoint of each bin."""
        return self.lower + self.width / 2


def harvest_rate(f: Values) -> Values:
    """The share that fishing alone would take in a year, as Prescott et al. (1997) tabulate it."""
    return -namespace(f).expm1(-f)


def mortality_note(settings: LengthSettings) -> str:
    """A finding that says what natural mortality F rests on."""
    source = "as given" if "M" in settings.model_fields_set else "by default"
    return f"F is Z less M, which is {settings.M:g} {source}."


def mortality_warnings(z: float, natural_mortality: float) -> list[Message]:
    """A warning, if total mortality is below natural mortality."""
    if z < natural_mortality:
        return [
            Message(
                "impossible_estimate",
                f"F is negative, which is impossible: Z is {z:.3g}, below M.",
                "The animals are larger than this growth and natural mortality allow.",
            )
        ]
    return []
