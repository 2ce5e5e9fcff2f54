"""Warn of numbers in a plan, and of catch limits, that look like slips of a unit or a decimal."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ispm.advice.operating_model.closed_fleets import years_not_zero
from ispm.advice.operating_model.fishing_controls import FishingControl
from ispm.advice.operating_model.model import OperatingModel
from ispm.advice.operating_model.stock_status import StockStatus
from ispm.advice.operating_model.trajectories import Trajectories
from ispm.advice.operating_model.units import amount, catch_unit
from ispm.advice.plan import schema
from ispm.advice.plan.regions import Regions
from ispm.advice.shapes import RegionCatches
from ispm.advice.simulation.wording import in_zone, recent_years, years_of
from ispm.errors import Message
from ispm.fields.graph import walk
from ispm.numerics.arrays import Floats

_MANY_TIMES = 4
_LOW_FOR_A_RULE = 1 / 5
_LOW_FOR_A_SCENARIO = 1 / 20  # A deep cut is a usual thing to try.
_HIGH_RATE = 10
_FAR_FROM_THE_STOCK = 5


@dataclass(frozen=True)
class _Past:
    """The least and greatest yearly amounts of some fleets in a region, leaving out closures."""

    least: float
    greatest: float
    years: str
    zone: str

    def __str__(self) -> str:
        amounts = " to ".join(dict.fromkeys(map(amount, (self.least, self.greatest))))
        return f"{amounts}{self.zone} in {self.years}"


def _past(
    trajectories: Trajectories, control: FishingControl, regions: Regions, kind: str = "catch"
) -> dict[int, _Past]:
    """By region, the recent catches or efforts; those of all years if it was closed then."""
    om = trajectories.om
    records = trajectories.between(0, om.period.start)
    cells = om.accounts.effort(records) if kind == "effort" else om.accounts.read("landed", records)
    yearly = regions.total(cells[0][:, :, control.fleets].sum(axis=(1, 2)))
    pasts = {}
    for r, label in enumerate(regions.labels):
        recent = recent_years(om)
        years = recent if (yearly[recent, r] > 0).any() else range(om.period.start)
        if len(fished := [x for x in yearly[years, r] if x > 0]):
            zone = in_zone(label, regions.labels)
            pasts[r] = _Past(min(fished), max(fished), years_of(om, years), zone)
    return pasts


def amount_slips(trajectories: Trajectories) -> Iterator[Message]:
    """A warning for each catch, quota, effort or current limit that is far from any recent one.

    Args:
        trajectories: At the estimates, at the start of the projection.
    """
    om = trajectories.om
    for control in om.controls:
        for key, kind, regions, amounts, low in _amounts(om, control):
            for r, past in _past(trajectories, control, regions, kind).items():
                if odd := [
                    x
                    for x in amounts[:, r]
                    if x > _MANY_TIMES * past.greatest or 0 < x < low * past.least
                ]:
                    unit = catch_unit(om) if kind == "catch" else ""
                    yield Message(
                        "amount_out_of_scale",
                        f"{amount(odd[0])} is far from the yearly {kind} of its fleets, which was "
                        f"{past}.",
                        f"Check that it is in the model's unit of {kind}"
                        + (f" ({unit})." if unit else "."),
                        place=om.plan.place(key),
                    )


def _amounts(
    om: OperatingModel, control: FishingControl
) -> Iterator[tuple[str, str, Regions, Floats, float]]:
    """Each key that is an amount: its kind, regions and values, and the least usual share."""
    if control.kind in ("catch", "effort"):
        yield control.key, control.kind, control.regions, control.amounts, _LOW_FOR_A_SCENARIO
    if control.quota is not None:
        key = f"{control.key.removesuffix(control.kind)}quota"
        yield key, "catch", *control.quota, _LOW_FOR_A_SCENARIO
    if control.kind != "rule":
        return
    for name in ("current", "catch", "levels"):
        if (setting := getattr(om.scenario.rule, name, None)) is not None:
            key = f"{control.key}.{name}"
            by_region = om.geography.each(setting, control.regions, key, is_amount=True)
            greatest = np.array([[np.max(x) for x in by_region]])
            yield key, "catch", control.regions, greatest, _LOW_FOR_A_RULE


def high_limit(
    trajectories: Trajectories, control: FishingControl, asked: RegionCatches
) -> Iterator[Message]:
    """A warning if a rule asks for many times any recent catch, before any limit on change."""
    om = trajectories.om
    unit = f" {catch_unit(om)}".rstrip()
    for r, past in _past(trajectories, control, control.regions).items():
        if asked[r] > _MANY_TIMES * past.greatest:
            yield Message(
                "limit_far_above_catches",
                f"it asks for {amount(asked[r])}{unit}{past.zone}, which is "
                f"{asked[r] / past.greatest:.3g} times the largest catch of {past.years} "
                f"({amount(past.greatest)}).",
                "Look for a slip in the data, the fit's scale, or the units of the rule's numbers.",
                place=om.plan.place(control.key),
            )


def low_limit(
    trajectories: Trajectories,
    control: FishingControl,
    full: RegionCatches,
    current: RegionCatches,
) -> Iterator[Message]:
    """A warning if a rule's full harvest is a small part of the current limit and recent catches.

    Args:
        full: What it asks for before it cuts that for a small stock.
    """
    om = trajectories.om
    is_opaque = isinstance(om.scenario.rule, schema.Function)  # Its own cut cannot be told apart.
    low = _LOW_FOR_A_SCENARIO if is_opaque else _LOW_FOR_A_RULE
    when = "at its full rate, " if isinstance(om.scenario.rule, schema.HockeyStick) else ""
    for r, past in _past(trajectories, control, control.regions).items():
        if 0 < full[r] < low * min(past.least, current[r]):
            yield Message(
                "limit_far_below_catches",
                f"{when}it asks for {full[r] / current[r]:.3g} times the current limit{past.zone}.",
                "Check that its numbers, and what it reads, are in the model's unit of catch.",
                place=om.plan.place(control.key),
            )


def lost_discard_mortality(trajectories: Trajectories) -> Iterator[Message]:
    """A warning for each fleet whose discards died when it last fished, and would no longer."""
    om = trajectories.om
    inputs = om.context.inputs
    start = om.extended.layout.settings
    recent = om.accounts.read("rate", trajectories.between(0, om.period.start))[0].sum(axis=(1, 3))
    switches = {x for change, x in om.scope.switches.items() if not change.is_random}
    for control in om.controls:
        for k in control.fleets:
            name = om.accounts.fleets[k]
            fished = np.flatnonzero(recent[:, k] > 0)
            curve = om.scope.unchanged.fleet_curve(name, "discard_mortality")
            is_changed = switches & set(walk([om.scope.fleet_curve(name, "discard_mortality")]))
            if not len(fished) or is_changed or "year" not in curve.shape or curve.reads_stock:
                continue
            goes_on = control.orders_fishing if control.key else fished[-1] in recent_years(om)
            kills = years_not_zero(curve, inputs, start)
            if goes_on and kills[fished[-1]] and not kills[om.period.start : om.period.end].all():
                yield Message(
                    "discard_mortality_lost",
                    f"The discard mortality of {name} is 0 in the projection, but was not in "
                    f"{om.year(fished[-1])}, when it last fished.",
                    f"Give the scenario changes.fleets.{name}.discard_mortality.",
                    place=f"fleets.{name}.discard_mortality",
                )


def threshold_slips(trajectories: Trajectories) -> Iterator[Message]:
    """A warning if a stated threshold is far beyond every past value of the stock."""
    om = trajectories.om
    status = StockStatus(om)
    if status.values is None:
        return
    past = status.indicator(trajectories)[0]
    zones = om.geography.zones.labels
    for zone, value, series in zip(zones, status.values, past.T, strict=False):
        if not series.min() / _FAR_FROM_THE_STOCK < value < series.max() * _FAR_FROM_THE_STOCK:
            yield Message(
                "threshold_out_of_scale",
                f"it is {amount(value)}{in_zone(zone, zones)}, and {status.quantity} has been from "
                f"{amount(series.min())} to {amount(series.max())}.",
                "Check that it is of that output, and in its unit.",
                place=om.plan.place("reference.value"),
            )


def setting_slips(om: OperatingModel) -> Iterator[Message]:
    """A warning for each share that looks like a percentage, and each size far from the bins."""
    for key, value, most, meaning in _shares(om):
        if value > most:
            yield Message(
                "share_out_of_scale",
                f"it is {value:,.10g}, and is read as {meaning}.",
                "If it is a percentage or an amount, convert it.",
                place=om.plan.place(key),
            )
    edges = om.axes.edges
    for key, size in _sizes(om).items():
        if 0 < size < edges[0] / 3 or (size > 3 * edges[-1] and not key.endswith("maximum_size")):
            yield Message(
                "size_out_of_scale",
                f"it is {size:g}, and the length bins run from {edges[0]:g} to {edges[-1]:g}.",
                "Check its unit.",
                place=om.plan.place(key),
            )


def _shares(om: OperatingModel) -> Iterator[tuple[str, float, float, str]]:
    """Each key that is a share or a multiple: its value, its usual maximum, and its meaning."""
    settings = om.plan.settings
    threshold = max(settings.reference.threshold.values())
    yield "reference.threshold", threshold, _MANY_TIMES, "a multiple of the reference years' mean"
    if (rule := om.scenario.rule) is not None:
        key = f"{om.period.key}rule"
        yield f"{key}.max_increase", rule.max_increase or 0, 1, "a share, so 0.1 is 10% more"
        yield f"{key}.fallback", rule.fallback, 2, "a multiple of the last limit"
    meanings = {"relative_effort": "a multiple of the recent effort", "F": "a yearly rate"}
    for control in om.controls:
        if control.kind in meanings:
            yield control.key, control.amounts.max(), _HIGH_RATE, meanings[control.kind]
    for name, variation in om.period.variation.items():
        yield f"variation.{name}", variation.sd, 1.5, "the sd of a logarithm"
    if settings.economics is not None:
        yield "economics.discount_rate", settings.economics.discount_rate, 0.5, "a share a year"
    if isinstance(settings, schema.MSEPlan):
        yield "errors.overrun", settings.errors.overrun, 1, "a share, so 0.1 is 10% more"
        yield "errors.implementation", settings.errors.implementation, 1.5, "the sd of a logarithm"


def _sizes(om: OperatingModel) -> Mapping[str, float]:
    """The size limits that are given as numbers, by key."""
    sizes = {
        om.period.key + name: size
        for name in ("minimum_size", "maximum_size")
        if isinstance(size := getattr(om.scenario, name), int | float)
    }
    if tried := getattr(om.plan.settings, "minimum_sizes", None):
        sizes["minimum_sizes"] = max(tried)
    return sizes
