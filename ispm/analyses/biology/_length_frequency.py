"""A sample of lengths and the growth that turns them into ages, for the length-based methods."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from pydantic import Field

from ispm.analyses.framework.method import Settings
from ispm.analyses.framework.records import Records
from ispm.errors import InputError
from ispm.numerics.arrays import Floats, Values, namespace
from ispm.option_names import override

TABLES = {
    "lengths": "length of each animal; or length, the lower edge of each bin, and count",
    "biology": "l_inf, k or other such settings, with a row for each group",
}

_BIOLOGY = ("l_inf", "k", "M", "legal_size")
MATURE_GROWTH = ("mature_l_inf", "mature_k", "maturity_l50", "maturity_l95")
_DEFAULT_WIDTH = 2.0
_MAX_BINS = 5000
_ROUNDING = 1e-6  # In bins.


class LengthSettings(Settings):
    """The growth, mortality and bins that the length-based methods share."""

    l_inf: float | None = Field(None, gt=0, description="Of von Bertalanffy growth. Needed.")
    k: float | None = Field(None, gt=0, description="Its rate, per year. Needed.")
    M: float = Field(0.1, gt=0, description="Natural mortality, per year.")
    legal_size: float | None = Field(None, gt=0, description="The least length that is kept.")
    bin_width: float | None = Field(
        None, gt=0, description="By default the table's, or 2 for single animals."
    )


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

    @staticmethod
    def read(lengths: Records, settings: LengthSettings) -> "LengthFrequency":
        """The length frequency of a table of single animals, or of counts by bin."""
        length = lengths.not_negative("length")
        counts = lengths.counts()
        if len(np.unique(length[counts > 0])) < 2:
            raise InputError(
                f"{lengths.name} has too few rows, or no contrast: the animals must be of two "
                "lengths or more.",
                code="insufficient_data",
                place=lengths.name,
            )
        steps = np.diff(length)
        if not lengths.has_counts and len(steps) > 4 and steps[0] and np.allclose(steps, steps[0]):
            raise InputError(
                "its lengths are evenly spaced, like bins, but it has no column 'count' of the "
                "animals in each.",
                f"Name that with {override('rename.OLD', 'count')}.",
                code="missing",
                place=lengths.name,
            )
        if lengths.has_counts:
            width = settings.bin_width or float(np.diff(np.unique(length)).min())
            position = (length - length.min()) / width
            lengths.refuse(
                np.abs(position - position.round()) > _ROUNDING,
                "length",
                f"it is not the lower edge of a bin {width:g} wide.",
                "Correct it or bin_width.",
            )
            origin = length.min()
        else:
            width = settings.bin_width or _DEFAULT_WIDTH
            origin = settings.legal_size or 0.0
        bins = np.floor((length - origin) / width + _ROUNDING)[counts > 0]
        if np.ptp(bins) > _MAX_BINS:
            raise InputError(
                f"lengths from {length.min():g} to {length.max():g} make too many bins {width:g} "
                "wide.",
                "Look for a slip, or widen the bins.",
                place=lengths.name,
            )
        totals = np.bincount((bins - bins.min()).astype(int), counts[counts > 0]).astype(float)
        return LengthFrequency(
            origin + width * (bins.min() + np.arange(len(totals))), width, totals
        )


def harvest_rate(f: Values) -> Values:
    """The share that fishing alone would take in a year, as Prescott et al. (1997) tabulate it."""
    return -namespace(f).expm1(-f)


def mortality_warnings(z: float, natural_mortality: float) -> list[str]:
    """A warning, if total mortality is below natural mortality."""
    if z < natural_mortality:
        return [
            f"F is negative, which is impossible: Z is {z:.3g}, below M. The animals are "
            "larger than this growth and natural mortality allow."
        ]
    return []
