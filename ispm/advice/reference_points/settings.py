"""Check a plan's keys and numbers, and turn its years into positions and changes."""

from collections.abc import Iterator

from ispm.advice.operating_model.changes import Change
from ispm.advice.operating_model.management_measures import check_target
from ispm.advice.plan.plan import Plan
from ispm.advice.plan.reference_schema import ReferencePoints
from ispm.errors import Message, choices
from ispm.spec.resolve.scope import BuildContext

FISHING = "F"
RECRUITS = "recruits"
"""The two keys of `averaging_years` that are results of the past, and not names of the model."""

_CURVES = ("selectivity", "retention", "discard_mortality")
_OF_TIER_4 = ("gamma", "natural_mortality", "biomass_years")
_WANT_EQUILIBRIA = ("share", "max_F", "minimum_sizes", "economics", "closed_at_equilibrium")


def is_tier_4(settings: ReferencePoints) -> bool:
    return settings.overfishing_limit is not None and settings.overfishing_limit.tier == 4


def needs_equilibria(settings: ReferencePoints) -> bool:
    """Whether any are solved: under Tier 4, only if the plan has a key that concerns them."""
    is_asked = settings.msy or not settings.model_fields_set.isdisjoint(_WANT_EQUILIBRIA)
    return is_asked or not is_tier_4(settings)


def check_plan(plan: Plan[ReferencePoints]) -> None:
    """Refuse keys that contradict each other, or that would have no effect."""
    settings = plan.settings
    given = settings.model_fields_set | {f"averaging_years.{x}" for x in settings.averaging_years}
    for rivals in (
        ("recent_years", f"averaging_years.{FISHING}"),
        ("recruitment_years", f"averaging_years.{RECRUITS}", "recruits"),
    ):
        if len(both := [key for key in rivals if key in given]) > 1:
            raise plan.error(both[1], f"'{both[0]}' is given too.", "Keep one.", code="conflict")
    if twice := [name for name in settings.held_at_catch if name in settings.fleets]:
        raise plan.error(
            "held_at_catch",
            f"'{twice[0]}' is in 'fleets' too, whose fishing is scaled.",
            "Keep it in one.",
            code="conflict",
        )
    _check_limit(plan)
    _check_acceptable_catch(plan)


def _check_limit(plan: Plan[ReferencePoints]) -> None:
    rule = plan.settings.overfishing_limit
    if rule is None:
        return
    if rule.tier == 3 and (idle := [key for key in _OF_TIER_4 if key in rule.model_fields_set]):
        raise plan.error(
            f"overfishing_limit.{idle[0]}",
            "it is for Tier 4, and this limit is of Tier 3.",
            "Remove it, or give tier = 4.",
            code="no_effect",
        )
    if rule.tier == 4 and rule.biomass_years is None:
        raise plan.error(
            "overfishing_limit.biomass_years",
            "it is missing.",
            "Give the years whose mean biomass stands for Bmsy, as in [1978, 2023].",
            code="missing",
        )


def _check_acceptable_catch(plan: Plan[ReferencePoints]) -> None:
    rule = plan.settings.acceptable_catch
    if rule is None:
        return
    if plan.settings.overfishing_limit is None:
        raise plan.error(
            "acceptable_catch",
            "it is a share of the overfishing limit, and the plan has none.",
            "Add [overfishing_limit].",
            code="missing",
        )
    if (rule.buffer is None) == (rule.p_star is None):
        raise plan.error("acceptable_catch", "give either 'buffer' or 'p_star'.")
    if rule.p_star is None and "extra_sd" in rule.model_fields_set:
        raise plan.error(
            "acceptable_catch.extra_sd",
            "it goes with 'p_star', and not with 'buffer'.",
            "Remove it.",
            code="no_effect",
        )


def outdated_years(plan: Plan[ReferencePoints], last_year: int) -> Iterator[Message]:
    """A warning if the plan looks like an earlier year's: none of its ranges reaches the last."""
    spans = plan.settings.averaging_years
    if FISHING in spans and (latest := max(span[-1] for span in spans.values())) < last_year:
        yield Message(
            "outdated_years",
            f"its years end by {latest}, but the fit runs through {last_year}.",
            "If the plan is that of an earlier assessment, move its years on.",
            place=plan.place("averaging_years"),
        )


def limit_slips(plan: Plan[ReferencePoints]) -> Iterator[Message]:
    """A warning for each number of the two limits that looks like a percentage or a multiplier."""
    rule, acceptable = plan.settings.overfishing_limit, plan.settings.acceptable_catch
    numbers: list[tuple[str, float | str, float, str]] = []
    if rule is not None:
        numbers += [
            ("overfishing_limit.gamma", rule.gamma, 4, "a multiple of natural mortality"),
            ("overfishing_limit.natural_mortality", rule.natural_mortality, 2, "a yearly rate"),
        ]
    if acceptable is not None:
        numbers.append(("acceptable_catch.extra_sd", acceptable.extra_sd, 1.5, "a log sd"))
        if (buffer := acceptable.buffer or 0) > 0.5:
            yield Message(
                "share_out_of_scale",
                f"it is {buffer:g}, and is read as the share that is held back, so the acceptable "
                f"biological catch is {100 * (1 - buffer):.3g}% of the overfishing limit.",
                f"If you meant {100 * buffer:.3g}% of the limit, give {1 - buffer:.3g}.",
                place=plan.place("acceptable_catch.buffer"),
            )
    for key, value, most, meaning in numbers:
        if not isinstance(value, str) and value > most:
            yield Message(
                "share_out_of_scale",
                f"it is {value:g}, and is read as {meaning}.",
                "If it is a percentage, convert it.",
                place=plan.place(key),
            )


def averaged_years(plan: Plan[ReferencePoints], context: BuildContext, name: str) -> range | None:
    """The positions of the years that `averaging_years` gives for a name, if it gives any."""
    years = plan.settings.averaging_years.get(name)
    if years is None:
        return None
    first = int(context.axes["year"].labels[0])
    last = first + context.axes.history - (name in (FISHING, RECRUITS))
    if years[0] < first or years[1] > last:
        raise plan.error(f"averaging_years.{name}", f"give years from {first} to {last}.")
    return range(years[0] - first, years[1] - first + 1)


def averages_of(plan: Plan[ReferencePoints], context: BuildContext) -> Iterator[Change]:
    """The changes that replace inputs by their means, from the year after the fit."""
    averages = plan.settings.averaging_years
    fleets = [name for name, fleet in context.spec.fleets.items() if fleet.driven_by]
    for name, years in averages.items():
        key = f"averaging_years.{name}"
        section, _, fleet = name.partition(".")
        if name in (FISHING, RECRUITS):
            continue
        if section != "fleets":
            check_target(plan, context, name, key)
            targets = [name]
        elif not fleet or fleet in fleets:
            chosen = [fleet] if fleet else [x for x in fleets if f"fleets.{x}" not in averages]
            targets = [f"fleets.{x}.{curve}" for x in chosen for curve in _CURVES]
        else:
            raise plan.error(
                key,
                f"'{fleet}' is not a fleet that fishes.",
                choices(fleet, fleets),
                code="unknown_name",
            )
        words = f"its mean of {'-'.join(dict.fromkeys(map(str, years)))}"
        span = averaged_years(plan, context, name)
        yield from (Change(x, key, words, context.axes.history, mean_of=span) for x in targets)
