"""The yearly series and the performance metrics of a block of replicates."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ispm.advice.operating_model.stock_status import StockStatus
from ispm.advice.operating_model.trajectories import Trajectories
from ispm.advice.operating_model.units import catch_unit
from ispm.advice.plan.regions import Regions
from ispm.advice.procedures.egg_draws import TAKEN
from ispm.advice.procedures.feedback_loop import ManagementLog, rule_control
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
        """The series in some regions only."""
        labels = self.labels["area"]
        position = 2 + list(self.labels).index("area")
        kept = [labels.index(label) for label in regions.labels if label in labels]
        kept_labels = {**self.labels, "area": tuple(labels[k] for k in kept)}
        return replace(self, labels=kept_labels, values=self.values.take(kept, position))


class Performance:
    """The series and performance metrics of trajectories that have run to their end."""

    def __init__(self, trajectories: Trajectories, log: ManagementLog) -> None:
        self.trajectories = trajectories
        self.log = log
        self.om = trajectories.om
        self.start = self.om.period.start
        accounts = self.om.accounts
        records = trajectories.between(0)
        self.landed = accounts.read("landed", records)
        self.taken = self.landed.sum(axis=(2, 3))
        self.status = StockStatus(self.om)
        self.money = {}
        if accounts.economics is not None:
            self.money = accounts.money(records, np.expand_dims(catch_rate_scale(trajectories), 1))

    def series(self) -> Iterator[Series]:
        """Each series over all years. What only the future has is NaN in the past."""
        om = self.om
        every = self.om.geography.every
        unit = catch_unit(self.om)

        def by_region(name: str, unit: str, values: Floats, regions: Regions = every) -> Series:
            padding = [(0, 0), (self.trajectories.year - values.shape[1], 0), (0, 0)]
            return Series(
                name,
                unit,
                {"area": regions.labels},
                np.pad(values, padding, constant_values=np.nan),
            )

        for name, values in self.trajectories.outputs().items():
            output = om.outputs[name]
            labels = {axis: x for axis, x in output.labels.items() if axis != "year"}
            if "area" not in labels:
                labels = {**labels, "area": (ALL,)}
                values = values[..., None]
            yield Series(f"{name}_output" if name in _OURS else name, output.unit, labels, values)
        yield by_region("catch_requested", unit, every.total(self.log.requested))
        yield by_region("catch_taken", unit, every.total(self.taken))
        if (control := rule_control(om)) is not None and (limits := self.log.limits) is not None:
            regions = (
                om.geography.whole if control.regions.labels == (ALL,) else om.geography.reported
            )
            if len(regions) > len(control.regions):
                limits = np.concatenate([limits, limits.sum(axis=2, keepdims=True)], axis=2)
            yield by_region("catch_limit", unit, limits, regions)
        if self.status.has_threshold:
            yield by_region(
                STATUS,
                f"{self.status.quantity} over its threshold",
                self.status.relative(self.trajectories),
                self.status.regions,
            )
        if self.money:
            money = {name: every.total(x) for name, x in self.money.items()}
            rate = ratio(money.pop("landed"), money["pot_lifts"], np.nan)
            yield by_region("catch_rate", f"{unit} per pot lift".strip(), rate)
            yield from (by_region(name, "", values) for name, values in money.items())

    def performance_metrics(self) -> dict[str, Floats]:
        """Each metric by replicate, and by zone and total. Those named `p_` are 1 or 0."""
        regions = self.status.regions
        start = self.start
        allocator = self.log.allocator
        taken = regions.total(self.taken[:, start:])
        requested = regions.total(self.log.requested)
        rate = self.om.accounts.read("rate", self.trajectories.between(start)) * (
            self.landed[:, start:] > 0
        )
        recent = [
            regions.total(x.sum(axis=(1, 2)))
            for x in (allocator.landed, allocator.rate * (allocator.landed > 0))
        ]
        indicator = self.status.indicator(self.trajectories)
        metrics = {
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
        if self.status.has_threshold:
            status = self.status.relative(self.trajectories)[:, start:]
            limit = self.status.settings.limit
            metrics |= {
                "final_status": status[:, -1],
                "p_above_threshold": status[:, -1] > 1,
                "p_above_limit": status[:, -1] > limit,
                "p_ever_below_limit": (status <= limit).any(axis=1),
            }
        if self.money:
            money = {name: regions.total(x[:, start:]) for name, x in self.money.items()}
            metrics |= {
                "catch_rate": ratio(
                    money["landed"].sum(axis=1), money["pot_lifts"].sum(axis=1), np.nan
                ),
                "mean_profit": money["profit"].mean(axis=1),
                "net_present_value": self.discounted_profit().sum(axis=1),
            }
        return {name: np.asarray(values, float) for name, values in metrics.items()}

    def discounted_profit(self) -> Floats:
        """By replicate, projected year, and zone and total. The first year is not discounted."""
        economics = self.om.accounts.economics
        assert economics is not None
        profit = self.status.regions.total(self.money["profit"][:, self.start :])
        return np.asarray(
            profit * (1 + economics.discount_rate) ** -np.arange(profit.shape[1])[:, None]
        )

    def fails_history(self) -> Floats:
        """Whether each replicate's stock was too small for a catch that was really taken."""
        gaps = self.om.accounts.read("shortfall", self.trajectories.between(0, self.start))
        past = self.landed[:, : self.start]
        whole = (past * np.exp(np.minimum(gaps, 50))).sum(axis=(2, 3, 4))
        return np.asarray((past.sum(axis=(2, 3, 4)) < TAKEN * whole).any(axis=1), float)


def catch_rate_scale(trajectories: Trajectories) -> Floats:
    """The factor from recorded catch rates to catch per pot lift, by replicate and cell."""
    om = trajectories.om
    if om.index is None:
        return np.ones((trajectories.size, 1, 1, 1))
    data = om.extended.designs[om.index].data
    predicted = trajectories.details[om.index]["predicted"]
    return om.accounts.calibration(data, predicted, trajectories.between(0, om.period.start))
