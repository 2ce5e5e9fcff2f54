"""What a block of replicates comes to: its series by year, and its measures of performance."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ispm.advice.operating_model.stock_status import Status
from ispm.advice.operating_model.trajectories import Course
from ispm.advice.operating_model.units import catch_unit
from ispm.advice.plan.regions import Regions
from ispm.advice.procedures.egg_production_rule import TAKEN
from ispm.advice.procedures.feedback_loop import Log, ruled
from ispm.fields.axes import Label
from ispm.numerics.arrays import Floats, ratio
from ispm.spec.population.outputs import ALL

STATUS = "status"
_OURS = (
    "catch_requested",
    "catch_taken",
    "catch_limit",
    "catch_rate",
    "pot_lifts",
    "revenue",
    "profit",
    STATUS,
)


@dataclass(frozen=True)
class Series:
    """Values by replicate and year, and then along the labelled axes, of which `area` is one."""

    name: str
    unit: str
    labels: dict[str, tuple[Label, ...]]
    values: Floats

    def years(self, first: int, stop: int | None = None) -> "Series":
        return replace(self, values=self.values[:, first:stop])

    def within(self, regions: Regions) -> "Series":
        """Only its zones and its total."""
        labels, position = self.labels["area"], 2 + list(self.labels).index("area")
        kept = [labels.index(label) for label in regions.labels if label in labels]
        own = {**self.labels, "area": tuple(labels[k] for k in kept)}
        return replace(self, labels=own, values=self.values.take(kept, position))


class Results:
    """Of a course that has run to its end."""

    def __init__(self, course: Course, log: Log) -> None:
        self.course, self.log, self.world = course, log, course.world
        self.start, accounts, records = (
            self.world.conditions.start,
            self.world.accounts,
            course.between(0),
        )
        self.landed = accounts.read("landed", records)
        self.taken = self.landed.sum(axis=(2, 3))
        self.status = Status(self.world)
        self.money = {}
        if accounts.economics is not None:
            self.money = accounts.money(records, np.expand_dims(catch_rate_scale(course), 1))

    def series(self) -> Iterator[Series]:
        """Over all years. What only the future has is NaN in the past."""
        world, every, unit = self.world, self.world.geography.every, catch_unit(self.world)

        def by_region(name: str, unit: str, values: Floats, regions: Regions = every) -> Series:
            padding = [(0, 0), (self.course.year - values.shape[1], 0), (0, 0)]
            return Series(
                name,
                unit,
                {"area": regions.labels},
                np.pad(values, padding, constant_values=np.nan),
            )

        for name, values in self.course.outputs().items():
            output = world.outputs[name]
            labels = {axis: x for axis, x in output.labels.items() if axis != "year"}
            if "area" not in labels:
                labels, values = {**labels, "area": (ALL,)}, values[..., None]
            yield Series(name + "_output" * (name in _OURS), output.unit, labels, values)
        yield by_region("catch_requested", unit, every.total(self.log.requested))
        yield by_region("catch_taken", unit, every.total(self.taken))
        if (order := ruled(world)) is not None and (limits := self.log.limits) is not None:
            regions = (
                world.geography.whole
                if order.regions.labels == (ALL,)
                else world.geography.reported
            )
            whole = [limits.sum(axis=2, keepdims=True)] * (len(regions) > len(order.regions))
            yield by_region("catch_limit", unit, np.concatenate([limits, *whole], axis=2), regions)
        if self.status.spans:
            yield by_region(
                STATUS,
                f"{self.status.quantity} over its threshold",
                self.status.relative(self.course),
                self.status.regions,
            )
        if self.money:
            money = {name: every.total(x) for name, x in self.money.items()}
            rate = ratio(money.pop("landed"), money["pot_lifts"], np.nan)
            yield by_region("catch_rate", f"{unit} per pot lift".strip(), rate)
            yield from (by_region(name, "", values) for name, values in money.items())

    def measures(self) -> dict[str, Floats]:
        """By replicate, and by zone and total. Those named `p_` are 1 or 0."""
        regions, start, fishery = self.status.regions, self.start, self.log.fishery
        taken, requested = regions.total(self.taken[:, start:]), regions.total(self.log.requested)
        rate = self.world.accounts.read("rate", self.course.between(start)) * (
            self.landed[:, start:] > 0
        )
        recent = [
            regions.total(x.sum(axis=(1, 2)))
            for x in (fishery.landed, fishery.rate * (fishery.landed > 0))
        ]
        indicator = self.status.indicator(self.course)
        found = {
            "mean_catch": taken.mean(axis=1),
            "catch_variability": ratio(
                np.abs(np.diff(taken, axis=1)).sum(axis=1), taken[:, 1:].sum(axis=1), np.nan
            ),
            "p_shortfall": (taken < TAKEN * requested).any(axis=1),
            "relative_catch_rate": ratio(
                taken.sum(axis=1) * recent[1],
                regions.total(rate.sum(axis=(1, 2, 3))) * recent[0],
                np.nan,
            ),
            "final_ratio": ratio(indicator[:, -1], indicator[:, start - 1], np.nan),
            "p_decline": indicator[:, -1] < indicator[:, start - 1],
        }
        if self.status.spans:
            status, limit = self.status.relative(self.course)[:, start:], self.status.given.limit
            found |= {
                "final_status": status[:, -1],
                "p_above_threshold": status[:, -1] > 1,
                "p_above_limit": status[:, -1] > limit,
                "p_ever_below_limit": (status <= limit).any(axis=1),
            }
        if (economics := self.world.accounts.economics) is not None:
            money = {name: regions.total(x[:, start:]) for name, x in self.money.items()}
            discount = (1 + economics.discount_rate) ** -np.arange(taken.shape[1])
            found |= {
                "catch_rate": ratio(
                    money["landed"].sum(axis=1), money["pot_lifts"].sum(axis=1), np.nan
                ),
                "mean_profit": money["profit"].mean(axis=1),
                "net_present_value": (money["profit"] * discount[:, None]).sum(axis=1),
            }
        return {name: np.asarray(values, float) for name, values in found.items()}

    def fails_history(self) -> Floats:
        """Whether each replicate's stock was too small for a catch that was really taken."""
        gaps = self.world.accounts.read("shortfall", self.course.between(0, self.start))
        past = self.landed[:, : self.start]
        whole = (past * np.exp(np.minimum(gaps, 50))).sum(axis=(2, 3, 4))
        return np.asarray((past.sum(axis=(2, 3, 4)) < TAKEN * whole).any(axis=1), float)


def catch_rate_scale(course: Course) -> Floats:
    """What turns the recorded catch rates into catch per pot lift, by replicate and cell."""
    world = course.world
    if world.index is None:
        return np.ones((course.size, 1, 1, 1))
    data, predicted = (
        world.model.designs[world.index].data,
        course.details[world.index]["predicted"],
    )
    return world.accounts.calibration(data, predicted, course.between(0, world.conditions.start))
