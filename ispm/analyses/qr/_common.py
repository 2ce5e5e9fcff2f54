"""What the qR methods share: catches in weight and in number, and a stock by age."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.optimize
from pydantic import Field

from ispm.analyses.framework.method import Settings, series_trace
from ispm.analyses.framework.records import Records
from ispm.charts import Chart, Panel, Trace
from ispm.errors import InputError
from ispm.numerics.arrays import Floats, Values, namespace

CATCHES = ("catch_numbers", "catch")
AGES = "age, from 1 at legal size, and weight; optionally fecundity and maturity"


@dataclass(frozen=True)
class AgeSchedule:
    """The mean weight and, if they are known, the eggs of an animal of either sex at each age."""

    weight: Floats
    eggs: Floats | None

    @staticmethod
    def read(ages: Records) -> "AgeSchedule":
        """The schedule in a table with a row for each age."""
        ages.need(2, "qR")
        labels, order = in_sequence(ages, "age")
        if labels[0] != 1:
            raise InputError("ages must start at 1, the first year at legal size.", place=ages.name)
        weight = ages.positive("weight")[order]
        if (np.diff(weight) < 0).any() or weight[1] == weight[0]:
            raise InputError(
                "weights must rise with age, or there is no contrast from which the catch's mean "
                "weight can tell the mortality.",
                code="insufficient_data",
                place=ages.name,
            )
        if "fecundity" not in ages:
            return AgeSchedule(weight, None)
        mature = ages.not_negative("maturity", 1.0)
        ages.refuse(mature > 1, "maturity", "it is a share, so cannot be above 1.")
        return AgeSchedule(weight, (mature * ages.not_negative("fecundity") / 2)[order])

    def check_mean_weight(self, mean_weight: float, place: str) -> None:
        """Raise an error if no mix of ages could have this mean weight."""
        if not self.weight[0] < mean_weight < self.weight[-1]:
            raise InputError(
                f"the catch's mean weight is {mean_weight:.4g}, which no mix of ages weighing "
                f"{self.weight[0]:g} to {self.weight[-1]:g} can give.",
                "Check that catch and the weights at age share a unit, and that catch_numbers "
                "counts single animals.",
                place=place,
            )


def in_sequence(table: Records, column: str) -> tuple[Values, Values]:
    """A column's whole numbers in order, and the position of the row that has each."""
    values = table.whole(column)
    table.refuse_repeats(column)
    order = np.argsort(values)
    labels = values[order].astype(int)
    if (gaps := np.flatnonzero(np.diff(labels) > 1)).size:
        raise InputError(
            f"{table.name} has no row for {column} {labels[gaps[0]] + 1}.",
            "Add it.",
            code="missing",
            place=table.name,
        )
    return labels, order


class DiscreteSettings(Settings):
    """The settings and dynamics of the qR methods whose deaths are yearly shares."""

    natural_death_share: float = Field(
        ge=0, lt=1, description="The share of the stock that dies naturally each year (Md)."
    )
    recruit_vulnerability: float = Field(
        1.0, gt=0, le=1, description="Of age 1, relative to older animals (v1)."
    )
    recruit_legal_share: float = Field(
        0.5, gt=0, le=1, description="The share of age 1 that is of legal size (fR)."
    )
    discard_mortality: float = Field(
        0.0, ge=0, le=1, description="The share of released undersize animals that dies (mr)."
    )

    def landed(self, n_ages: int) -> Floats:
        """The share of each age that is landed, per unit of exploitation."""
        return np.append(self.recruit_vulnerability * self.recruit_legal_share, np.ones(n_ages - 1))

    def killed(self, n_ages: int) -> Floats:
        """The share of each age that is landed or dies on release, per unit of exploitation."""
        released = self.recruit_vulnerability * (1 - self.recruit_legal_share)
        shares = self.landed(n_ages)
        shares[0] += released * self.discard_mortality
        return shares

    def per_recruit(self, harvest_rate: float, n_ages: int) -> Floats:
        """The equilibrium numbers at age per recruit, at this harvest rate."""
        survival = 1 - self.natural_death_share - harvest_rate * self.killed(n_ages)
        return np.append(1.0, np.cumprod(survival[:-1]))

    def equilibrium_harvest_rate(self, mean_weight: float, weight: Floats) -> float:
        """The harvest rate that gives the catch this mean weight, even if impossible; or NaN."""
        n_ages = len(weight)
        max_rate = 1 - self.natural_death_share

        def excess(harvest_rate: float) -> float:
            caught = self.per_recruit(harvest_rate, n_ages) * self.landed(n_ages)
            return float(caught @ (weight - mean_weight))

        # Beyond `max_rate`, more die than there are, until at last no recruit survives.
        if excess(max_rate) > 0:
            low = max_rate
            high = max_rate / self.killed(n_ages)[0]
        else:
            low = -100.0
            high = max_rate
        if not excess(low) >= 0 >= excess(high):
            return np.nan
        return float(scipy.optimize.brentq(excess, low, high, xtol=1e-14))

    def equilibrium_numbers(self, harvest_rate: float, catch_numbers: float, n_ages: int) -> Floats:
        """The equilibrium numbers at age that yield this catch at this harvest rate."""
        shape = self.per_recruit(harvest_rate, n_ages)
        numbers: Floats = shape * catch_numbers / (harvest_rate * shape @ self.landed(n_ages))
        return numbers


def equilibrium_per_recruit(z: Values, n_ages: int) -> Values:
    """The equilibrium numbers at age per recruit, under Z. The last age is a plus group."""
    xp = namespace(z)
    age = np.arange(n_ages)
    return xp.exp(-z * age) / xp.where(age == n_ages - 1, -xp.expm1(-z), 1.0)


def equilibrium_f(mean_weight: float, weight: Floats, natural_mortality: float) -> float:
    """The F that gives an equilibrium stock this mean weight. It may be negative."""

    def excess(z: float) -> float:
        return float(equilibrium_per_recruit(z, len(weight)) @ (weight - mean_weight))

    return float(scipy.optimize.brentq(excess, 1e-14, 40.0)) - natural_mortality


def fitted_catches(years: Values, observed: Floats, fitted: Floats) -> tuple[pd.DataFrame, Chart]:
    """The table and chart of observed and fitted catches, in number and then in weight."""
    columns = {"year": years}
    panels = []
    x = years.astype(float)
    for name, catch, expected in zip(CATCHES, observed, fitted, strict=True):
        columns |= {name: catch, f"fitted_{name}": expected}
        panels.append(Panel(name.replace("_", " "), [Trace(x, catch, "dots"), Trace(x, expected)]))
    return pd.DataFrame(columns), Chart(panels, "year", "catch", "The catches, and their fit.")


def series_chart(rows: pd.DataFrame, caption: str) -> Chart:
    """A chart with a panel for each quantity that is estimated by year."""
    panels = []
    for name, part in rows.dropna(subset="year").groupby("name", sort=False):
        panels.append(Panel(str(name).replace("_", " "), [series_trace(part)]))
    return Chart(panels, "year", "estimate", caption)
