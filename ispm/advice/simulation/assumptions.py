"""The table of assumptions: what each input, fleet and rule does in the future."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np
import pandas as pd

from ispm.advice.operating_model.allocation import FleetAllocator
from ispm.advice.operating_model.conditioning import ConditionedModel
from ispm.advice.operating_model.fishing_controls import BY_CATCH, SPLIT, FishingControl
from ispm.advice.operating_model.management_measures import first_year
from ispm.advice.operating_model.model import OperatingModel
from ispm.advice.operating_model.stock_status import StockStatus, status_name
from ispm.advice.operating_model.trajectories import Trajectories
from ispm.advice.plan import schema
from ispm.advice.plan.regions import Regions
from ispm.advice.procedures.control_rules import sources_of
from ispm.advice.simulation.input_assumptions import input_assumptions
from ispm.advice.simulation.recruitment_statement import mean_recruitment
from ispm.advice.simulation.wording import in_zone, recent_years, spans_of, years_of
from ispm.errors import listing
from ispm.numerics.arrays import Floats
from ispm.spec.population.outputs import ALL


def assumption_table(
    conditioned: ConditionedModel,
    operating_models: Mapping[str, OperatingModel],
    central: Callable[[str], Trajectories] | None = None,
    *,
    is_random: bool = True,
) -> pd.DataFrame:
    """A row for each input and rule; `scenario` lists those that it holds in, unless all.

    Args:
        central: Gives a scenario's history at the estimates. Without it, fishing and mean
            recruitment are not stated.
        is_random: Whether deviations are drawn, as they are everywhere but at equilibrium.
    """
    holders: dict[tuple[str, str], dict[str, None]] = {}
    for name, om in operating_models.items():
        inputs = input_assumptions(conditioned, om, is_random=is_random)
        history = central(name) if central else None
        fishing = _fishing(FleetAllocator(history)) if history else ()
        mean = mean_recruitment(conditioned, history) if history else ()
        rest = (*_threshold(om), *_projected_rule(om), *_closed_loop(om)) if central else ()
        for line in (*inputs, *mean, *fishing, *_scenario(om), *rest):
            holders.setdefault(line, {})[name] = None
    rows = [
        (None if len(names) == len(operating_models) else ", ".join(names), *line)
        for line, names in sorted(holders.items(), key=lambda x: -len(x[1]))
    ]
    table = pd.DataFrame(rows, columns=["scenario", "input", "rule"])
    return table.astype("str").where(table.notna())


def in_words(table: pd.DataFrame) -> list[str]:
    """Each row of a table of assumptions as a sentence."""
    return [": ".join(filter(pd.notna, row)) + "." for row in table.to_numpy()]


def _fishing(allocator: FleetAllocator) -> Iterator[tuple[str, str]]:
    om = allocator.om
    for control in om.controls:
        yield listing(om.accounts.fleets[k] for k in control.fleets), _control(allocator, control)


def _threshold(om: OperatingModel) -> Iterator[tuple[str, str]]:
    status = StockStatus(om)
    zones = om.geography.zones.labels
    if status.values is not None:
        levels = [f"{x:,.10g}" for x in status.values]
        source = "as stated, and so without uncertainty"
    else:
        levels = [f"the mean of {years_of(om, span)}" for span in status.spans]
        source = "in each draw's own history"
    if status.has_threshold:
        parts = [
            x if k == 1 else f"{k:g} times {x}" for x, k in zip(levels, status.factors, strict=True)
        ]
        by_zone = [f"{x}{in_zone(zone, zones)}" for x, zone in zip(parts, zones, strict=True)]
        text = parts[0] if len(set(parts)) == 1 and status.spans else " and ".join(by_zone)
        yield "threshold", f"{status_name(om)} at {text}, {source}"


def _scenario(om: OperatingModel) -> Iterator[tuple[str, str]]:
    for change in om.scope.changes:
        if not change.is_random:
            yield (
                change.target,
                f"{'times ' if change.scales else ''}{change.value} from {om.year(change.first)}",
            )
    if (closed := om.scenario.closed) is not None:
        extent = f"where {closed}" if isinstance(closed, str) else f"a share of {closed:g}"
        first = om.year(first_year(om.context, om.scenario, om.period.start))
        yield (
            "closed",
            f"{extent}, from {first}; catch moves to anything that is open in its zone, and "
            "effort is lost",
        )
    if power := om.scenario.follow_catch_rates:
        yield (
            "fishing",
            f"moves within each zone with last year's catch rates, to the power {power:g}",
        )


def _is_set_once(om: OperatingModel) -> bool:
    """Whether a rule's first limit is held: in advice, and by the egg rule outside an MSE."""
    settings = om.plan.settings
    is_egg_rule = isinstance(om.scenario.rule, schema.EggProduction)
    return isinstance(settings, schema.Advice) or (
        is_egg_rule and not isinstance(settings, schema.MSEPlan)
    )


def _projected_rule(om: OperatingModel) -> Iterator[tuple[str, str]]:
    rule = om.scenario.rule
    if not isinstance(om.plan.settings, schema.Projection) or rule is None or _is_set_once(om):
        return
    if sources_of(rule) or isinstance(rule, schema.Function):
        yield "rule", "it reads each draw's true outputs, and future data that have no error"
    if om.sampled:
        yield "fallback", f"with no data, {rule.fallback:g} times the last limit"


def _closed_loop(om: OperatingModel) -> Iterator[tuple[str, str]]:
    settings = om.plan.settings
    procedure = om.scenario
    if not isinstance(settings, schema.MSEPlan) or not isinstance(procedure, schema.Procedure):
        return
    errors = settings.errors
    if errors.overrun or errors.implementation:
        fleets = [om.accounts.fleets[k] for x in om.controls_with_error for k in x.fleets]
        yield (
            "implementation",
            f"the fishing of {listing(fleets)} is on average {1 + errors.overrun:g} times what is "
            f"set, with a log sd of {errors.implementation:g}",
        )
    else:
        yield "implementation", "fishing is as it is set, with no error"
    for name, design in om.sampled.items():
        scaled = "" if design.data.bins[0] else f", with {errors.observation:g} times their sds"
        closed = ", and a fleet's latest rows stand in for the years that it was closed"
        gaps = closed if design.after_closures else ""
        yield name, f"the rows of the last {design.recent} years recur in turn{scaled}{gaps}"
    if (assessment := procedure.assessment) is not None and assessment.perfect:
        also = ", and those of the start of its own year" if om.axes.next_start else ""
        yield (
            "assessment",
            f"perfect, so the rule reads the true outputs up to the year before{also}",
        )
    elif assessment is not None:
        yield "assessment", "refitted for each decision, with catches up to the year before"
    if om.sampled:
        yield "lag", f"a limit is set from the data up to {procedure.lag} year(s) before its own"
    if early := [name for name, design in om.sampled.items() if design.is_early.any()]:
        yield (
            "next start",
            f"the surveys at the start of a year in {listing(early)} come in a year sooner, as the "
            f"real ones of {om.year(om.axes.history)} did",
        )
    if procedure.rule is not None and om.sampled:
        yield (
            "fallback",
            f"with no data or no fit, {procedure.rule.fallback:g} times the last limit",
        )


def _control(allocator: FleetAllocator, control: FishingControl) -> str:
    om = allocator.om
    recent = years_of(om, recent_years(om))
    if control.formula is not None:
        return (
            f"driven by {control.formula.driven_by} = "
            f"{control.formula.driver or control.formula.driven_by}"
        )
    if not control.key and not allocator.rate[0][:, control.fleets].any():
        return f"stays closed, as in {recent}"
    if not control.orders_fishing:
        return "no fishing"
    if not control.key:
        rate = "effort" if om.accounts.by_effort[control.fleets].all() else "rate of fishing"
        return f"goes on at its mean {'catch' if control.kind == 'recent' else rate} of {recent}"
    split = _split(allocator, control)
    if (rule := om.scenario.rule) is not None and control.kind == "rule":
        return f"{_rule(om, rule)}, {split}"
    fleets = [om.context.spec.fleets[om.accounts.fleets[k]] for k in control.fleets]
    is_relative = control.kind == "F" and any(x.relative_F is not None for x in fleets)
    where = " where relative_F is 1" if is_relative else ""
    text = f"{control.kind} of {_amounts(control.regions, control.amounts)}{where}, {split}"
    if control.quota is None:
        return text
    return f"{text}, until the quota of {_amounts(*control.quota)} is taken"


def _split(allocator: FleetAllocator, control: FishingControl) -> str:
    """The years, or the formula, by which a control is shared among steps, fleets and areas."""
    om = allocator.om
    formula = om.scenario.split
    if formula is not None and control.kind in SPLIT:
        return f"split by {formula}"
    recent = years_of(om, recent_years(om))
    pattern = allocator.patterns[control]
    zones = control.regions.labels
    lacked = "landings" if control.kind in BY_CATCH else "fishing"
    reopened = []
    if pattern.is_closed is not None and pattern.years is not None:
        for r in np.flatnonzero(pattern.is_closed[0]):
            years = spans_of(om, np.flatnonzero(pattern.years[0, :, r]).tolist())
            how = f"as in {years}" if formula is None else f"by {formula}"
            if (years or formula) and (control.kind == "rule" or control.amounts[:, r].any()):
                reopened.append(
                    f"reopened{in_zone(zones[r], zones)} after no {lacked} in {recent}, "
                    f"and split {how}"
                )
    if len(reopened) == len(zones):
        return "; ".join(reopened)
    text = "; ".join([f"split as in {recent}", *reopened])
    if idle := [om.accounts.fleets[k] for k in control.fleets if not pattern.rate[0, :, k].any()]:
        return f"{text}, so with none for {listing(idle)}"
    return text


def _rule(om: OperatingModel, rule: schema.Rule) -> str:
    if _is_set_once(om):
        parts = [f"catch set by the {rule.kind} rule for {om.year(om.period.start)} and then held"]
    else:
        interval = "each year" if rule.every == 1 else f"every {rule.every} years"
        parts = [f"catch set by the {rule.kind} rule {interval}"]
    if rule.max_increase is not None:
        parts.append(f"rising by at most {100 * rule.max_increase:g}% unless it was 0")
    if rule.max_decrease is not None and rule.max_decrease < 1:
        parts.append(f"falling by at most {100 * rule.max_decrease:g}% even if the rule asks for 0")
    return ", ".join(parts)


def _amounts(regions: Regions, amounts: Floats) -> str:
    """A control's amounts, by region and then by year."""
    paths = []
    for label, path in zip(regions.labels, amounts.T, strict=True):
        numbers = [f"{x:,.10g}" for x in path]
        if len(numbers) > 4:
            numbers[3:-1] = ["..."]
        years = " then ".join(numbers)
        paths.append(years if label == ALL else f"{label} {years}")
    return "; ".join(paths)
