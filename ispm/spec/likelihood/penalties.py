"""Build the terms of the objective that have no data."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from ispm.errors import Message
from ispm.fields.graph import Node, joint_shape, number, walk
from ispm.fields.operations import sum_over
from ispm.fields.specialise import unrolled
from ispm.observations.formula_penalty import FormulaPenalty, operands_of
from ispm.observations.values import ValueTerm
from ispm.spec.document import schema
from ispm.spec.population.initial_state import DynamicsBuilder
from ispm.spec.resolve import ranges
from ispm.spec.resolve.scope import Scope

SHORTFALL = "catch_shortfall"
_SHORTFALL_SD = 0.05  # Of ln(catch requested / catch taken).


def _term(
    name: str, distribution: str, value: Node, mean: Node, sd: Node, weight: Node
) -> ValueTerm:
    value, mean, sd, weight = map(unrolled, (value, mean, sd, weight))
    shape = tuple(joint_shape([value, mean, sd, weight]).items())
    one = number(1)
    return ValueTerm(name, shape, distribution, not sd.reads, mean, value, sd, one, weight, one)


def build_penalty(
    scope: Scope, name: str, settings: schema.Penalty
) -> tuple[ValueTerm | FormulaPenalty, list[ranges.RangeCheck]]:
    """A penalty's term of the objective, and the range checks of its settings."""
    key = f"penalties.{name}"
    if settings.negative_log_likelihood is not None:
        return _formula_penalty(scope, name, settings, settings.negative_log_likelihood)
    if settings.value is None:
        raise scope.context.error(
            f"{key}.value",
            "it is missing.",
            "Give the 'value' to penalise, or a 'negative_log_likelihood'.",
            code="missing",
        )
    value, mean, sd, weight = (
        scope.resolve(getattr(settings, part), f"{key}.{part}")
        for part in ("value", "mean", "sd", "weight")
    )
    checks = [
        ranges.RangeCheck(f"{key}.sd", "'sd'", unrolled(sd), ranges.POSITIVE),
        ranges.RangeCheck(f"{key}.weight", "'weight'", unrolled(weight), ranges.NOT_NEGATIVE),
    ]
    if settings.distribution == "lognormal":
        checks.append(ranges.RangeCheck(f"{key}.mean", "'mean'", unrolled(mean), ranges.POSITIVE))
    term = _term(name, settings.distribution, value, mean, sd, weight)
    if settings.student_t is None:
        return term, checks
    freedom = scope.resolve(settings.student_t, f"{key}.student_t")
    if freedom.shape:
        raise scope.context.error(f"{key}.student_t", "it should be a single number.")
    checks.append(ranges.RangeCheck(f"{key}.student_t", "'student_t'", freedom, ranges.FREEDOM))
    return replace(term, freedom=freedom), checks


def _formula_penalty(
    scope: Scope, name: str, settings: schema.Penalty, text: str
) -> tuple[FormulaPenalty, list[ranges.RangeCheck]]:
    key = f"penalties.{name}"
    given = settings.model_dump(exclude_defaults=True).keys()
    if extra := sorted(given - {"negative_log_likelihood", "weight"}):
        raise scope.context.error(
            f"{key}.{extra[0]}",
            "it has no effect where 'negative_log_likelihood' is given.",
            "Remove one.",
            code="no_effect",
        )
    formula = unrolled(scope.resolve(text, f"{key}.negative_log_likelihood"))
    weight = unrolled(scope.resolve(settings.weight, f"{key}.weight"))
    shape = tuple(joint_shape([formula, weight]).items())
    term = FormulaPenalty(name, shape, formula, weight, number(1), operands_of(formula))
    return term, [ranges.RangeCheck(f"{key}.weight", "'weight'", weight, ranges.NOT_NEGATIVE)]


def spreads_of(scope: Scope, terms: Iterable[ValueTerm | FormulaPenalty]) -> set[str]:
    """The parameters that set a penalty's sd.

    A formula does not say which do, so any that it reads beside a random effect is taken to.
    """
    context = scope.context
    declared = context.spec.parameters
    spreads = set[str]()
    for term in terms:
        nodes = set(walk([term.sd if isinstance(term, ValueTerm) else term.formula]))
        read = {name for name in declared if context.parameter(name) in nodes}
        if isinstance(term, ValueTerm):
            spreads |= read
        elif random := {name for name in read if declared[name].random}:
            spreads |= read - random
    return spreads


def repeated_parameters(scope: Scope, term: ValueTerm | FormulaPenalty) -> Iterator[Message]:
    """Warn where a penalty scores a value again for each of the labels that share it."""
    context = scope.context
    read = set(walk([term.predicted if isinstance(term, ValueTerm) else term.formula]))
    if "weight" in context.spec.penalties[term.name].model_fields_set:
        return
    for name, parameter in context.spec.parameters.items():
        for axis in (scope.axes[by] for by in parameter.by):
            if (
                axis.is_grouping
                and axis.base in dict(term.shape)
                and context.parameter(name) in read
            ):
                yield Message(
                    "repeated_penalty",
                    f"The penalty '{term.name}' counts '{name}' once for each {axis.base}, not "
                    f"once for each {axis.name}.",
                    "Give the parameter a prior instead, or give the penalty a 'weight'.",
                )


def shortfall_penalties(periods: DynamicsBuilder) -> Iterator[ValueTerm]:
    """Terms that push towards a stock that can supply its catches, and are zero once it can."""
    context = periods.context
    one = number(1)
    harvests = context.events("harvest")
    for name in (None, *periods.in_use):
        fleets = context.spec.fleets if name is None else periods.equilibria[name][1].fleets
        ways = [
            (context.event_of(fleet), fleet_settings.driven_by)
            for fleet, fleet_settings in fleets.items()
        ]
        limited = [event for event, way in ways if way == "catch" or (way and event in harvests)]
        for event in dict.fromkeys(limited):
            gap = sum_over(periods.scope.state(event, "shortfall"), ["fleet"])
            gap = gap if name is None else periods.at_equilibrium(name, gap)
            yield _term(SHORTFALL, "normal", gap, number(0), number(_SHORTFALL_SD), one)
