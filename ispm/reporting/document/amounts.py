"""Write a column of amounts to one precision."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from ispm.charts import Display
from ispm.reporting.labels import MISSING

_DIGITS = 4
_MOST_IN_FULL = 1e9
_TIMES = "\N{MULTIPLICATION SIGN}"
_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True)
class Amounts:
    """How the values of one quantity are written.

    Attributes:
        factor: What a value in the model's unit is multiplied by.
    """

    label: str
    unit: str
    factor: float
    decimals: int

    @staticmethod
    def of(display: Display, values: Iterable[float], decimals: int | None = None) -> "Amounts":
        """The way that gives the largest of some values a few significant figures."""
        sizes = [abs(x * display.factor) for x in values if math.isfinite(x)]
        largest = max(sizes, default=0.0) or 1.0
        power = 3 * int(math.log10(largest) // 3) if largest >= _MOST_IN_FULL else 0
        scale = f"{_TIMES} 10{str(power).translate(_SUPERSCRIPTS)} " if power else ""
        if decimals is None:
            decimals = max(_DIGITS - 1 - math.floor(math.log10(largest) - power), 0)
        unit = f"{scale}{display.unit}".strip()
        return Amounts(display.label, unit, display.factor / 10**power, decimals)

    @property
    def heading(self) -> str:
        return f"{self.label} ({self.unit})" if self.unit else self.label

    def text(self, value: float) -> str:
        """A value in the model's unit. One that is too small to show is not written as 0."""
        if not math.isfinite(value):
            return MISSING
        shown = value * self.factor
        least = 10.0**-self.decimals
        if 0 < shown < least / 2:
            return f"<{least:.{self.decimals}f}"
        return f"{shown:,.{self.decimals}f}" if shown else "0"

    def interval(self, lower: float, upper: float) -> str:
        """An interval; or nothing, if there is none."""
        is_known = math.isfinite(lower + upper) and lower < upper
        return f"{self.text(lower)} to {self.text(upper)}" if is_known else ""
