"""Harvest control rules, which turn the available data into catch limits."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import TypeAlias

import numpy as np

from ispm.advice.operating_model.fishing_controls import FishingControl
from ispm.advice.plan import schema
from ispm.advice.procedures.evidence import AvailableData, Evidence
from ispm.advice.shapes import ByRegion, ByYearAndRegion
from ispm.errors import choices, listing
from ispm.fields.axes import as_label
from ispm.numerics.arrays import Floats, ratio
from ispm.spec.population.outputs import ALL

UserRules: TypeAlias = Mapping[str, Callable[[Evidence], object]]

CLOSURE_OVERRIDDEN = "closure_overridden"
"""The code of the warning that a limit on decreases has kept a fishery open."""


def hockey_stick(indicator: Floats, limit: Floats, trigger: Floats, floor: float = 0.0) -> Floats:
    """The share of the full harvest: 1 above the trigger, falling to `floor` at the limit."""
    return floor + (1 - floor) * np.clip((indicator - limit) / (trigger - limit), 0.0, 1.0)


def traffic_light(
    current: Floats, indicator: Floats, is_vetoed: np.ndarray, levels: Floats, breakpoints: Floats
) -> Floats:
    """Move between fixed catches (Linnane et al. 2015, section 1.3.3).

    Below the first breakpoint of the current level the catch falls two levels, and below the
    second, one. From there up to the third it holds; above that it rises one, unless vetoed.
    """
    level = np.abs(current[:, None] - levels).argmin(axis=1)
    red, yellow, blue = breakpoints[level].T
    move = 1 * ((indicator > blue) & ~is_vetoed) - (indicator < yellow) - (indicator < red)
    return np.where(np.isnan(indicator), np.nan, levels[(level + move).clip(0, len(levels) - 1)])


def within_limits(proposed: Floats, current: Floats, rule: schema.AnyRule) -> Floats:
    """The proposed catch, within the rule's limits on change.

    After a closure any catch may follow, since no share of nothing would reopen it.
    """
    if rule.max_increase is not None:
        highest = np.where(current > 0, current * (1 + rule.max_increase), np.inf)
        proposed = np.minimum(proposed, highest)
    return np.maximum(
        proposed, current * (1 - (1 if rule.max_decrease is None else rule.max_decrease))
    )


def sources_of(rule: schema.AnyRule) -> list[str]:
    """The names of the data sets and outputs that a rule reads."""
    return [x.name for _, x in rule if isinstance(x, schema.IndicatorSource)]


class RuleEvaluation:
    """One application of a harvest control rule.

    Attributes:
        indicators: The indicators and biomasses that it has read, by their keys.
        full_harvest: The rate times the biomass, before any cut for a small stock, if it has one.
    """

    def __init__(
        self, control: FishingControl, available: AvailableData, current: ByRegion
    ) -> None:
        self.control = control
        self.available = available
        self.current = current
        self.plan = available.om.plan
        self.geography = available.om.geography
        self.indicators: dict[str, Floats] = {}
        self.full_harvest: Floats | None = None

    def by(self, rule: schema.Rule, functions: UserRules) -> ByRegion:
        """The catch that a rule proposes, by replicate and region; NaN where it has no data."""
        match rule:
            case schema.ConstantCatch():
                return np.broadcast_to(
                    self._each(rule, "catch", is_amount=True), self.current.shape
                )
            case schema.ConstantRate():
                self.full_harvest = self._each(rule, "rate") * self._indicator(rule, "biomass")
                return self.full_harvest
            case schema.HockeyStick():
                return self._hockey_stick(rule)
            case schema.TrafficLight():
                return self._traffic_light(rule)
            case schema.Function():
                return self._function(rule, functions)
        raise AssertionError("the egg-production rule projects, so is solved elsewhere")

    def years_read(self, rule: schema.Rule, name: str) -> list[int]:
        """The positions of the years in which it has read a data set or an output."""
        return [*self._reference_years(rule, name), *self.last_years(rule, name)]

    def last_years(self, rule: schema.Rule, name: str) -> range:
        """The positions of the years over which a data set or an output is averaged."""
        known = self.available.years_known(getattr(rule, name))
        return range(max(known - getattr(rule, "average", 1), 0), known)

    def history(self, rule: schema.Rule, name: str) -> ByYearAndRegion:
        """An indicator that it has read, in every year so far. A number stands for one year."""
        source = getattr(rule, name)
        if not isinstance(source, schema.IndicatorSource):
            return self.indicators[name][:, None]
        years = range(self.available.years_known(source))
        series = self.available.series(source, self.key(name), self.control.regions, years)
        if reference := self._reference_years(rule, name):
            return ratio(series, np.nanmean(series[:, reference], axis=1, keepdims=True), np.nan)
        return series

    def _reference_years(self, rule: schema.Rule, name: str) -> range:
        years = getattr(rule, "relative_to", None) if name == "indicator" else None
        om = self.available.om
        return om.span(years, self.key("relative_to"), om.period.start) if years else range(0)

    def key(self, name: str) -> str:
        """The full key of one of the rule's settings."""
        return f"{self.control.key}.{name}"

    def _settings(self, rule: schema.Rule, name: str, is_amount: bool) -> list[object]:
        return self.geography.each(
            getattr(rule, name), self.control.regions, self.key(name), is_amount=is_amount
        )

    def _each(self, rule: schema.Rule, name: str, *, is_amount: bool = False) -> Floats:
        return np.array(self._settings(rule, name, is_amount), float)

    def _indicator(
        self, rule: schema.ConstantRate | schema.HockeyStick | schema.TrafficLight, name: str
    ) -> Floats:
        years = getattr(rule, "relative_to", None) if name == "indicator" else None
        self.indicators[name] = self.available.indicator(
            getattr(rule, name),
            self.key(name),
            self.control.regions,
            rule.average,
            years,
            is_amount=name == "biomass",
        )
        return self.indicators[name]

    def _hockey_stick(self, rule: schema.HockeyStick) -> Floats:
        limit = self._each(rule, "limit")
        trigger = self._each(rule, "trigger")
        if (trigger <= limit).any():
            raise self.plan.error(self.key("trigger"), "it should be above 'limit'.")
        if (rule.catch is None) == (rule.rate is None):
            raise self.plan.error(
                self.control.key, "give either the full 'catch', or the full 'rate' of harvest."
            )
        share = hockey_stick(self._indicator(rule, "indicator"), limit, trigger, rule.floor)
        if rule.catch is not None:
            return share * self._each(rule, "catch", is_amount=True)
        rate = self._each(rule, "rate")
        biomass = self._indicator(rule, "biomass")
        self.full_harvest = rate * biomass
        return share * rate * biomass

    def _traffic_light(self, rule: schema.TrafficLight) -> Floats:
        if (rule.pre_recruits is None) != (rule.pre_recruit_limit is None):
            raise self.plan.error(
                self.control.key,
                "give both 'pre_recruits' and 'pre_recruit_limit', or neither.",
                code="missing",
            )
        indicator = self._indicator(rule, "indicator")
        is_vetoed = np.zeros(self.current.shape, bool)
        if rule.pre_recruits is not None:  # With no index of pre-recruits, nothing allows a rise.
            is_vetoed = ~(
                self._indicator(rule, "pre_recruits") >= self._each(rule, "pre_recruit_limit")
            )
        steps = zip(
            self._settings(rule, "levels", True),
            self._settings(rule, "breakpoints", False),
            strict=True,
        )
        zone_limits = []
        for r, zone_steps in enumerate(steps):
            levels, breakpoints = (np.array(x, float) for x in zone_steps)
            if (np.diff(levels) <= 0).any():
                raise self.plan.error(
                    self.key("levels"), "they should increase.", "Put them in order."
                )
            if len(breakpoints) != len(levels) or (np.diff(breakpoints) < 0).any():
                raise self.plan.error(
                    self.key("breakpoints"),
                    f"give {len(levels)} lists, one for each level, each of the three catch rates "
                    "at which yellow, green and blue begin.",
                )
            zone_limits.append(
                traffic_light(
                    self.current[:, r], indicator[:, r], is_vetoed[:, r], levels, breakpoints
                )
            )
        return np.stack(zone_limits, axis=1)

    def _function(self, rule: schema.Function, functions: UserRules) -> Floats:
        if rule.name not in functions:
            raise self.plan.error(
                self.key("name"),
                f"pass it from Python, as rules={{'{rule.name}': ...}}.",
                choices(rule.name, functions),
                code="unknown_name",
            )
        labels = self.control.regions.labels
        zone_limits = []
        year = self.available.om.year(self.available.year)
        for replicate, current in enumerate(self.current.tolist()):
            returned = functions[rule.name](
                Evidence(year, dict(zip(labels, current, strict=True)), self.available, replicate)
            )
            answer = dict(returned.items()) if hasattr(returned, "items") else {ALL: returned}
            answer = {as_label(zone): x for zone, x in answer.items()}
            if answer.keys() != set(labels) or not all(
                isinstance(x, Real) and not (x < 0 or x == np.inf) for x in answer.values()
            ):
                raise self.plan.error(
                    self.control.key,
                    f"'{rule.name}' returned {returned!r} in {year}. It should return a catch, "
                    f"of 0 or more, for each of {listing(labels)}; or NaN for the fallback.",
                )
            zone_limits.append([answer[label] for label in labels])
        return np.array(zone_limits, float)
