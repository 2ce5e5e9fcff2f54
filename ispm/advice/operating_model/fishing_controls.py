"""Say how hard each fleet fishes in a scenario, and build the year in which they do."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ispm.advice.operating_model.fleet_accounts import FleetAccounts, chosen_fleets
from ispm.advice.plan import schema
from ispm.advice.plan.regions import Geography, Regions
from ispm.dynamics.fishing import Fleet
from ispm.dynamics.harvest import Harvest
from ispm.dynamics.mortality import Mortality
from ispm.dynamics.year import Schedule, ScheduledEvent
from ispm.errors import choices, listing
from ispm.fields.graph import Input, Node
from ispm.fields.operations import product
from ispm.fields.specialise import at
from ispm.numerics.arrays import Flags, Floats
from ispm.spec.document.schema import Driving
from ispm.spec.population.events import build_schedule
from ispm.spec.population.fleets import landable_bins
from ispm.spec.resolve.ranges import RangeCheck

KINDS = ("catch", "effort", "relative_effort", "F", "harvest_rate")
BY_CATCH = ("catch", "harvest_rate", "rule", "recent")
SPLIT = ("catch", "effort", "harvest_rate", "rule")
CONTROL = "_control"


@dataclass(frozen=True, eq=False)
class FishingControl:
    """The catch, effort or F that a scenario sets for some fleets together.

    Attributes:
        kind: One of `KINDS`, or "rule", "recent" for their recent catch, or "formula".
        key: Where it was given; empty for a fleet that goes on as it did, for want of any.
        amounts: By year and region. The last year's hold after it, as do a quota's.
    """

    kind: str
    key: str
    fleets: list[int]
    regions: Regions
    amounts: Floats
    quota: tuple[Regions, Floats] | None = None
    formula: Driving | None = None

    @property
    def orders_fishing(self) -> bool:
        """Whether it may ask for any fishing at all."""
        return self.kind in ("rule", "recent", "formula") or bool(self.amounts.any())


def fishing_controls_of(
    scenario: schema.ScenarioSettings,
    key: str,
    accounts: FleetAccounts,
    geography: Geography,
    lands: Flags,
) -> list[FishingControl]:
    """A scenario's fishing controls, which between them cover every fleet that fishes.

    Args:
        key: What the scenario's keys begin with.
        lands: Which fleets keep any of what they catch.
    """
    plan = accounts.plan
    fleets = accounts.fleets
    controls = []
    for name, fleet_settings in scenario.fleets.items():
        if name not in fleets:
            raise plan.error(
                f"{key}fleets.{name}",
                "it is not a fleet that fishes.",
                choices(name, fleets),
                code="unknown_name",
            )
        fleet_control = _control(
            fleet_settings, f"{key}fleets.{name}.", [fleets.index(name)], geography
        )
        if (fleet_control is None) == (fleet_settings.driven_by is None) or (
            fleet_control and fleet_settings.driver is not None
        ):
            raise plan.error(
                f"{key}fleets.{name}", f"give one of {listing(KINDS)}; or driven_by and driver."
            )
        formula = Driving(driven_by=fleet_settings.driven_by, driver=fleet_settings.driver)
        nothing = np.zeros((1, 1))
        controls.append(
            fleet_control
            or FishingControl(
                "formula",
                f"{key}fleets.{name}",
                [fleets.index(name)],
                geography.whole,
                nothing,
                None,
                formula,
            )
        )
    if searched := _searched(scenario, key, controls, accounts, geography):
        controls.append(searched)
    if rule := scenario.rule:
        landers = [x for x, does in zip(fleets, lands, strict=True) if does]
        chosen = chosen_fleets(plan, landers, rule.fleets, f"{key}rule.fleets")
        under_rule = [fleets.index(landers[k]) for k in chosen]
        if twice := [fleets[k] for control in controls for k in control.fleets if k in under_rule]:
            raise plan.error(
                f"{key}fleets.{twice[0]}",
                "the rule sets its catch.",
                "Remove one.",
                code="conflict",
            )
        regions = geography.zones if rule.by == "zone" else geography.whole
        controls.append(
            FishingControl("rule", f"{key}rule", under_rule, regions, np.zeros((1, len(regions))))
        )
    left = [k for k in range(len(fleets)) if all(k not in control.fleets for control in controls)]
    if common := _control(scenario, key, [k for k in left if lands[k]], geography):
        if not common.fleets or scenario.rule:
            raise plan.error(
                common.key,
                "a rule or a fleet's own order says that too.",
                "Give it for the fleet that it concerns, as in fleets.NAME.catch.",
                code="conflict",
            )
        controls.append(common)
    for k in left:
        if not lands[k]:
            controls.append(
                FishingControl("relative_effort", "", [k], geography.whole, np.ones((1, 1)))
            )
        elif common is None:
            controls.append(FishingControl("recent", "", [k], geography.whole, np.zeros((1, 1))))
    _check(controls, accounts, lands)
    return controls


def _control(
    settings: schema.FishingSettings, key: str, fleets: list[int], geography: Geography
) -> FishingControl | None:
    def laid_out(name: str) -> tuple[Regions, Floats]:
        paths: dict[str, list[float]] = getattr(settings, name)
        years = range(max(map(len, paths.values())))
        amounts = [[x[min(year, len(x) - 1)] for x in paths.values()] for year in years]
        return geography.named(paths, key + name), np.array(amounts)

    kinds = [kind for kind in KINDS if getattr(settings, kind) is not None]
    if len(kinds) > 1:
        raise geography.plan.error(
            key + kinds[1], f"{kinds[0]} is given too.", "Keep one.", code="conflict"
        )
    if settings.quota is not None and (not kinds or kinds[0] in BY_CATCH):
        raise geography.plan.error(
            f"{key}quota",
            "it ends a season that effort, relative_effort or F drives.",
            "Give one of those, or call it 'catch'.",
            code="conflict",
        )
    quota = None if settings.quota is None else laid_out("quota")
    return (
        FishingControl(kinds[0], key + kinds[0], fleets, *laid_out(kinds[0]), quota)
        if kinds
        else None
    )


def _searched(
    scenario: schema.ScenarioSettings,
    key: str,
    others: Sequence[FishingControl],
    accounts: FleetAccounts,
    geography: Geography,
) -> FishingControl | None:
    """The control whose most profitable amount is sought, at the top of its range."""
    if not isinstance(scenario, schema.ProjectedScenario) or scenario.maximise_profit is None:
        return None
    plan = accounts.plan
    own_key = f"{key}maximise_profit"
    if accounts.economics is None:
        raise plan.error(
            own_key,
            "the plan has no prices or costs.",
            "Add [economics], with a price, a cost_per_lift and a discount_rate.",
            code="missing",
        )
    if len(ranges := scenario.maximise_profit.ranges) != 1:
        raise plan.error(
            own_key, f"give the range of one of {listing(KINDS)}, as in relative_effort = [0, 2]."
        )
    rivals = [key + x for x in (*KINDS, "quota", "rule") if getattr(scenario, x) is not None]
    rivals += [x.key for x in others if set(x.fleets) & set(accounts.earners)]
    if rivals:
        earners = listing(accounts.fleets[k] for k in accounts.earners)
        raise plan.error(
            rivals[0],
            f"maximise_profit sets the fishing of {earners}.",
            "Remove it. Another fleet may have its own, as in fleets.NAME.catch.",
            code="conflict",
        )
    ((kind, ends),) = ranges.items()
    return FishingControl(
        kind, f"{own_key}.{kind}", accounts.earners, geography.whole, np.array([ends[-1:]])
    )


def _check(controls: Sequence[FishingControl], accounts: FleetAccounts, lands: Flags) -> None:
    for control in controls:
        if control.kind == "effort" and not accounts.by_effort[control.fleets].all():
            others = [accounts.fleets[k] for k in control.fleets if not accounts.by_effort[k]]
            raise accounts.plan.error(
                control.key,
                "only a fleet with driven_by = 'effort' has a catchability, and "
                f"{listing(others)} has none.",
                "Give relative_effort, a multiple of the recent rate of fishing; or give one "
                "fleet's effort as fleets.NAME.effort.",
            )
        if control.kind in BY_CATCH and not lands[control.fleets].all():
            raise accounts.plan.error(
                control.key, "the fleet lands nothing.", "Give it F or relative_effort."
            )
    if len(rates := [control for control in controls if control.kind == "harvest_rate"]) > 1:
        raise accounts.plan.error(
            rates[1].key, f"'{rates[0].key}' sets the same output.", "Keep one.", code="conflict"
        )


def in_effort(control: FishingControl, accounts: FleetAccounts) -> Flags:
    """Which fleets' drivers under a control would be efforts, and not rates."""
    return np.asarray(accounts.by_effort & (control.kind in ("effort", "relative_effort")))


def future_schedule(
    controls: Sequence[FishingControl], accounts: FleetAccounts, history: Schedule | None
) -> tuple[Schedule, list[RangeCheck]]:
    """The events of a future year, in which each fleet reads its part of the driver input.

    Args:
        history: If given, a fleet is left out of the steps in which it never fished then.
    """
    scope = accounts.scope
    context = accounts.scope.context
    driver_input = context.supplied[CONTROL]
    positions = list(context.spec.fleets)
    assert isinstance(driver_input, Input)
    by_fleet = {accounts.fleets[k]: (control, k) for control in controls for k in control.fleets}
    driving = {}
    for name, (control, k) in by_fleet.items():
        is_instant = context.spec.events[context.event_of(name)].kind == "harvest"
        way: Literal["effort", "harvest_rate", "F"] = "harvest_rate" if is_instant else "F"
        way = "effort" if in_effort(control, accounts)[k] else way
        driving[name] = control.key, control.formula or Driving(driven_by=way, driver=CONTROL)
    schedule, rates = build_schedule(scope, driving)

    def controlled(fleet: Fleet, step: int) -> Fleet:
        name = positions[fleet.position]
        control = by_fleet[name][0]
        if control.formula is not None:  # Its control is the share of each cell that is open.
            is_open: Node = at(scope.at_fleet(driver_input, name), "step", step)
            return replace(fleet, driver=product(fleet.driver, is_open))
        weight = at(accounts.weight(name), "step", step) if control.kind in BY_CATCH else None
        return replace(fleet, weight=weight)

    def rebuilt(moment: ScheduledEvent, before: ScheduledEvent | None) -> ScheduledEvent:
        if not isinstance(event := moment.event, Mortality | Harvest):
            return moment
        fished = [x.position for x in getattr(before and before.event, "fleets", ())]
        fleets = tuple(
            controlled(x, moment.step)
            for x in event.fleets
            if before is None or x.position in fished or by_fleet[positions[x.position]][0].formula
        )
        if isinstance(event, Harvest):
            return replace(moment, event=replace(event, fleets=fleets))
        return replace(
            moment, event=replace(event, fleets=fleets, landable=landable_bins(rates, fleets))
        )

    return tuple(map(rebuilt, schedule, history or [None] * len(schedule))), rates.limits
